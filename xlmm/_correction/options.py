"""Check a correction's options, and make the correction that they describe."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xlmm._adjacency.graphs import product
from xlmm._correction.depth import ClusterDepth
from xlmm._correction.methods import ClusterMass, Correction, Pointwise, StepDownMax, Tfce

POINTWISE = {"fdr": "fdr_bh", "holm": "holm", "bonferroni": "bonferroni", "none": None}
TAILS = {"two-sided": 0, "greater": 1, "less": -1}
_OWN_OPTIONS = {
    "tfce": ("e", "h"),
    "cluster": ("threshold", "mass"),
    "depth": ("threshold", "along"),
    "max": (),
    **dict.fromkeys(POINTWISE, ("p_values",)),
}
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
        names = ("tail", "across_terms", *_OWN_OPTIONS[method])
        return {name: np.asarray(getattr(self, name)).item() for name in names}


def check_methods(method: str | Sequence[str], options: Options, dims: Sequence[Hashable]) -> list[str]:
    """The methods asked for, having refused unknown ones and options that none of them would use."""
    methods = list(dict.fromkeys(method)) if isinstance(method, list | tuple) else [method]
    if not methods or not all(isinstance(name, str) and name in _OWN_OPTIONS for name in methods):
        raise ValueError(f"The correction {method!r} is not known. Use one or several of {list(_OWN_OPTIONS)}.")
    names = [str(name) for name in methods]
    for name, choices in _CHOICES.items():
        if getattr(options, name) not in choices:
            raise ValueError(f"{name}={getattr(options, name)!r} is not known. Use one of {choices}.")
    for name in ("e", "h") if options.threshold is None else ("e", "h", "threshold"):
        check_positive(name, getattr(options, name))
    used = {option for name in names for option in options.of(name)}
    for field in fields(options):
        if field.name not in used and getattr(options, field.name) != field.default:
            users = [name for name, own in _OWN_OPTIONS.items() if field.name in own]
            raise ValueError(f"{field.name}= has no effect on the correction {method!r}. It is for {users}.")
    if "depth" in names and options.along not in dims:
        raise ValueError(
            f"Cluster depth runs along {options.along!r}, but the feature dimensions are {list(dims)}. "
            "Name one with along=."
        )
    return names


def check_positive(name: str, value: Any) -> None:
    """Refuse anything but a finite number that is not negative."""
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name}={value!r} cannot be used. Pass a number that is zero or more.")


def make_correction(method: str, options: Options, template: xr.DataArray, graphs: dict[str, Any]) -> Correction:
    """The correction for maps that are flattened from the features of `template`."""
    if method == "tfce":
        return Tfce(product(list(graphs.values())), options.e, options.h)
    if method == "cluster":
        return ClusterMass(product(list(graphs.values())), options.threshold, 1 + (options.mass == "squared"))
    if method == "depth":
        index = np.moveaxis(np.arange(template.size).reshape(template.shape), template.get_axis_num(options.along), -1)
        times = template.get_index(options.along)
        order = np.argsort(times.to_numpy(), kind="stable") if times.dtype.kind in "iufmM" else slice(None)
        return ClusterDepth(index.reshape(-1, len(times))[:, order], options.threshold)
    return StepDownMax() if method == "max" else Pointwise()
