"""The kinds of event in a study, each with its predictors and the lags that its response lasts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from xlmm._design.design import build_design
from xlmm._design.factors import level_label, listed
from xlmm._design.formula import fixed_part, parse
from xlmm._warnings import warn

EVENT, KIND = "event", "event_kind"


@dataclass(frozen=True)
class Kind:
    """Events that share a formula. It is applied to all subjects' at once, as a later fit of the trials will do."""

    rows: np.ndarray  # of the study's events, ascending
    x: np.ndarray
    lags: np.ndarray


def all_lags(kinds: Sequence[Kind]) -> np.ndarray:
    """From the earliest lag of any kind to the latest."""
    return np.arange(min(kind.lags[0] for kind in kinds), max(kind.lags[-1] for kind in kinds) + 1)


def models_of(formula: Any, times: Any) -> dict[Any, tuple[Any, ...]]:
    """Each kind's key with its formula and times. The one key None stands for all events."""
    keys = list(formula if isinstance(formula, Mapping) else times if isinstance(times, Mapping) else [None])
    if not keys or (isinstance(times, Mapping) and set(times) != set(keys)):
        raise ValueError(
            f"The kinds of event are {keys}, and times= is {times!r}. Name at least one kind, and give one pair of "
            "times for all, or a pair for each."
        )
    models = {key: tuple(own[key] if isinstance(own, Mapping) else own for own in (formula, times)) for key in keys}
    for text, _ in models.values():
        if offsets := parse(text).offsets:
            raise ValueError(f"{offsets[0]} would be the same at every lag. Make it a predictor, or leave it out.")
    return models


def kind_codes(events: pd.DataFrame, keys: Sequence[Any]) -> np.ndarray:
    """Each event's place among the keys, or -1."""
    if list(keys) == [None]:
        return np.zeros(len(events), int)
    if EVENT not in events:
        raise ValueError(
            f"Several kinds of event need a column {EVENT!r} that says which is which; there are {list(events)}."
        )
    codes, seen = pd.factorize(events[EVENT].to_numpy())
    names = [level_label(name) for name in seen]
    matches = np.array([[_matches(name, key) for key in keys] for name in names] + [[False] * len(keys)])
    for key, found in zip(keys, matches.sum(axis=0)):
        if not found:
            raise ValueError(f"No event is called {key!r}. The events are {listed(sorted(names))}.")
    for name, own in zip(names, matches):
        if own.sum() > 1:
            raise ValueError(f"The event {name!r} belongs to {[k for k, m in zip(keys, own) if m]}. Give it one kind.")
    return np.where(matches.any(axis=1), matches.argmax(axis=1), -1)[codes]


def kind_name(key: Any) -> str:
    """A key as a label."""
    return "+".join(_names(key))


def make_kind(key: Any, formula: str, events: pd.DataFrame, rows: np.ndarray, lags: np.ndarray) -> Kind:
    """Events that lack a predictor still overlap their neighbours, so they share a response of their own."""
    whose = "" if key is None else f" of the kind {kind_name(key)!r}"
    try:
        design = build_design(fixed_part(formula), events.iloc[rows].reset_index(drop=True))
    except ValueError as error:
        raise ValueError(f"Cannot model the events{whose}. {error}") from None
    x = np.zeros((len(rows), design.x.shape[1] + 1))
    x[:, -1] = 1
    x[design.rows] = np.pad(design.x, ((0, 0), (0, 1)))
    if design.missing:
        warn(
            f"{len(rows) - len(design.rows)} of {len(rows)} events{whose} lack a value of {list(design.missing)}. "
            "They get a mean response of their own, and a fit with that predictor drops their trials."
        )
    return Kind(rows, x, lags)


def _names(key: Any) -> list[str]:
    return [level_label(name) for name in (key if isinstance(key, tuple) else [key])]


def _matches(name: str, key: Any) -> bool:
    """As in MNE, "face" also stands for "stimulus/face"."""
    return any(set(own.split("/")) <= set(name.split("/")) for own in _names(key))
