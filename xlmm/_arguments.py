"""Checks of the plain arguments that many functions take, so that all refuse them in the same words."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np


def as_list(names: Any) -> list[Any]:
    """One name, or several, as a list."""
    return [names] if isinstance(names, str) else list(names)


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Refuse anything but one of the words."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}={value!r} is not known. Use one of {list(choices)}.")


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Refuse anything but a whole number from `least` up."""
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name}={value!r} cannot be used. Pass a whole number of at least {least}.")
    return int(value)


def check_positive(name: str, value: Any) -> None:
    """Refuse anything but a finite number that is not negative."""
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name}={value!r} cannot be used. Pass a number that is zero or more.")


def check_share(name: str, value: Any, what: str, example: float, *, up_to_one: bool = False) -> float:
    """Refuse anything but a number between 0 and 1, which the message calls `what`."""
    is_number = isinstance(value, Real) or (np.ndim(value) == 0 and np.asarray(value).dtype.kind == "f")
    if not is_number or not (0 < value < 1 or (up_to_one and value == 1)):
        raise ValueError(f"{name}={value!r} is not {what}. Pass a number between 0 and 1, such as {example}.")
    return float(value)


def check_alpha(alpha: Any, name: str = "alpha", *, up_to_one: bool = False) -> float:
    """Refuse anything but a significance level. A table may be asked for everything, with `up_to_one`."""
    return check_share(name, alpha, "a significance level", 0.05, up_to_one=up_to_one)


def check_level(level: Any) -> float:
    """Refuse anything but an interval's coverage."""
    return check_share("level", level, "a coverage", 0.95)
