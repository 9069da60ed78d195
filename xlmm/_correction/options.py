"""A correction's options, and their checks."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields
from typing import Any, TypedDict

import numpy as np

from xlmm._arguments import check_choice, check_positive
from xlmm._correction.catalogue import CORRECTIONS

TAILS = {"two-sided": 0, "greater": 1, "less": -1}
_CHOICES = {"tail": tuple(TAILS), "mass": ("absolute", "squared"), "p_values": ("resampled", "satterthwaite")}


@dataclass(frozen=True)
class Options:
    """The keywords of `correct`, but for the adjacency."""

    tail: str = "two-sided"
    across_terms: bool = False
    e: float = 0.66
    h: float = 2
    threshold: float | None = None
    mass: str = "absolute"
    along: str = "time"
    p_values: str = "resampled"

    def of(self, method: str) -> dict[str, Any]:
        """The options that apply to a method, as plain values."""
        names = ("tail", "across_terms", *CORRECTIONS[method].options)
        return {name: np.asarray(getattr(self, name)).item() for name in names}


class Keywords(TypedDict, total=False):
    """`Options` as a type checker sees them in `**options`."""

    tail: str
    across_terms: bool
    e: float
    h: float
    threshold: float | None
    mass: str
    along: str
    p_values: str


def check_methods(method: str | Sequence[str], options: Options, dims: Sequence[Hashable]) -> list[str]:
    """The methods asked for, having refused unknown ones and options that none of them would use."""
    methods = list(dict.fromkeys(method)) if isinstance(method, list | tuple) else [method]
    if not methods or not all(isinstance(name, str) and name in CORRECTIONS for name in methods):
        raise ValueError(f"The correction {method!r} is not known. Use one or several of {list(CORRECTIONS)}.")
    names = [str(name) for name in methods]
    for name, choices in _CHOICES.items():
        check_choice(name, getattr(options, name), choices)
    for name in ("e", "h") if options.threshold is None else ("e", "h", "threshold"):
        check_positive(name, getattr(options, name))
    used = {option for name in names for option in options.of(name)}
    for field in fields(options):
        if field.name not in used and getattr(options, field.name) != field.default:
            users = [name for name, record in CORRECTIONS.items() if field.name in record.options]
            raise ValueError(f"{field.name}= has no effect on the correction {method!r}. It is for {users}.")
    if "along" in used and options.along not in dims:
        raise ValueError(
            f"Cluster depth runs along {options.along!r}, but the feature dimensions are {list(dims)}. "
            "Name one with along=."
        )
    return names
