"""MATLAB files of any version, with the shapes that squeezing loses put back."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from xlmm._io.messages import optional, parsing


def load(path: Path, kind: str) -> dict[str, Any]:
    pymatreader = optional("pymatreader", f"Reading {kind}")
    with parsing(path, kind), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of MATLAB objects in fields that we do not use
        content = pymatreader.read_mat(path, ignore_fields=["cfg", "icaact", "etc", "history"])
    return {name: value for name, value in content.items() if not name.startswith("__")}


def scalar(value: Any) -> Any:
    """A number or text; None for an empty field and for anything larger."""
    if isinstance(value, np.ndarray | list):
        return scalar(np.ravel(np.asarray(value, dtype=object))[0]) if np.size(np.asarray(value, object)) == 1 else None
    if isinstance(value, str):
        return value.strip() or None
    return value.item() if isinstance(value, np.generic) else value if isinstance(value, int | float) else None


def numbers(value: Any) -> np.ndarray:
    """A numeric field as floats; empty if it is absent or holds something else."""
    try:
        return np.atleast_1d(np.asarray([] if value is None else value, dtype=float))
    except (TypeError, ValueError):
        return np.empty(0)


def as_list(value: Any) -> list[Any]:
    """The items of a cell array or of a struct array's field, even if there is only one."""
    if isinstance(value, list | np.ndarray):
        return list(np.atleast_1d(value)) if isinstance(value, np.ndarray) else value
    return [] if value is None else [value]


def field(struct: Any, name: str, length: int) -> list[Any]:
    """One scalar for each element of a struct array."""
    items = as_list(struct.get(name)) if isinstance(struct, dict) else []
    return [scalar(item) for item in items] if len(items) == length else [None] * length
