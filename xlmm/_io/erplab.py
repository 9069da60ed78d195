"""What ERPLAB adds to an EEGLAB dataset: bins, artefact flags and disabled events."""

import re
from typing import Any

import numpy as np
import pandas as pd

from xlmm._io import matlab
from xlmm._io.columns import label

_ARTEFACT_FLAGS = 0xFF  # the upper eight bits are the user's own flags


def wrote(eeg: dict[str, Any], events: pd.DataFrame) -> bool:
    return isinstance(eeg.get("EVENTLIST"), dict) or bool({"bini", "binlabel", "bepoch"} & set(events))


def _numbers(events: pd.DataFrame, name: str, default: float) -> pd.Series:
    column = events[name] if name in events else pd.Series(default, events.index)
    return pd.to_numeric(column, errors="coerce").fillna(default)


def _event_list(eeg: dict[str, Any], name: str) -> Any:
    return eeg["EVENTLIST"].get(name) if isinstance(eeg.get("EVENTLIST"), dict) else None


def excluded(eeg: dict[str, Any], events: pd.DataFrame, locking: pd.Series, inside: pd.Series) -> pd.Series:
    """The events for whose sake ERPLAB's averager leaves an epoch out. `inside` is false at an epoch's edges."""
    flag, enable = _numbers(events, "flag", 0).astype(int), _numbers(events, "enable", 1)
    # Artefact detection sets its flags in the event list and in EEG.epoch, and not always in EEG.event.
    info = _event_list(eeg, "eventinfo")
    if isinstance(info, dict):
        flags = [matlab.scalar(one) or 0 for one in matlab.as_list(info.get("flag"))]
        items = [matlab.scalar(one) for one in matlab.as_list(info.get("item"))] or range(1, len(flags) + 1)
        flag |= _numbers(events, "item", 0).map(dict(zip(items, flags))).fillna(0).astype(int)
    boundary = events["type"].map(label).isin(["boundary", "-99"]) & inside
    return (locking & (((flag & _ARTEFACT_FLAGS) > 0) | (enable == 0))) | (enable == -1) | boundary


def bins_of_events(raw: dict[str, Any], events: pd.DataFrame) -> pd.Series:
    """Each event's bins, from `bini` or else from a label such as B1,3(go)."""
    stated = matlab.as_list(raw.get("bini")) if len(events) > 1 else [raw.get("bini", [])]
    if "bini" in raw and len(stated) == len(events):
        found = [[int(n) for n in np.ravel(listed) if isinstance(n, np.number) and n > 0] for listed in stated]
    else:
        labels = [re.match(r"B(\d+(?:,\d+)*)\(", str(one)) for one in events.get("binlabel", events["type"])]
        found = [list(map(int, match[1].split(","))) if match else [] for match in labels]
    return pd.Series(found, events.index, dtype=object)


def with_bins(trials: pd.DataFrame, bins: pd.Series, eeg: dict[str, Any]) -> pd.DataFrame:
    """Add `bin` and `bin_label` from each epoch's list of bins. ERPLAB's `item` counts events, and is no stimulus."""
    trials = trials.rename(columns={"item": "event_number"}).replace('""', None).dropna(axis=1, how="all")
    per_epoch = [sorted(set(numbers)) if isinstance(numbers, list) else [] for numbers in bins.reindex(trials.index)]
    if not any(per_epoch):
        return trials
    described = _event_list(eeg, "bdf")
    texts = matlab.as_list(described.get("description")) if isinstance(described, dict) else []
    names = {i: label(matlab.scalar(text)) for i, text in enumerate(texts, 1)}
    trials["bin"] = pd.Series(["/".join(map(str, numbers)) or None for numbers in per_epoch], dtype=object)
    labels = ["/".join(names.get(n) or f"B{n}" for n in numbers) or None for numbers in per_epoch]
    trials["bin_label"] = pd.Series(labels, dtype=object)
    if max(map(len, per_epoch)) > 1:
        for number in range(1, max(len(names), *(n for numbers in per_epoch for n in numbers)) + 1):
            trials[f"in_bin_{number}"] = [number in numbers for numbers in per_epoch]
    return trials
