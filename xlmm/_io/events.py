"""The events of continuous recordings, as one table that says which recording each belongs to."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from xlmm._io.columns import label, warn_of_slips
from xlmm._io.combine import stack_tables
from xlmm._io.continuous import Continuous
from xlmm._io.messages import examples
from xlmm._io.metadata import load_tables
from xlmm._io.names import subject_column
from xlmm._warnings import warn


def events_of(recordings: Sequence[Continuous], events: Any) -> tuple[pd.DataFrame, np.ndarray]:
    """The events, recording after recording and with its labels, and the number of each one's recording."""
    tables = [one.events for one in recordings] if events is None else _given(recordings, events)
    for one, table in zip(recordings, tables):
        if table.empty:
            remedy = "Annotate them, or pass events=" if events is None else "Give events= rows for it, or leave it out"
            raise ValueError(f"There are no events for {one.source}. {remedy}.")
        inside = table["onset"].between(0, one.n_samples / one.sfreq)
        if inside.mean() < 0.5:
            raise ValueError(
                f"{(~inside).sum()} of the {len(table)} onsets of {one.source} lie outside its "
                f"{one.n_samples / one.sfreq:g} s; they run from {table['onset'].min():g} to {table['onset'].max():g}. "
                "Give them in seconds from the recording's first sample."
            )
    labelled = [
        table.assign(**{name: value for name, value in one.labels.items() if name not in table or name == "subject"})
        for one, table in zip(recordings, tables)
    ]
    table = stack_tables(labelled) if len(labelled) > 1 else labelled[0]
    return table.reset_index(drop=True), np.repeat(np.arange(len(tables)), [len(one) for one in tables])


def _given(recordings: Sequence[Continuous], events: Any) -> list[pd.DataFrame]:
    subjects = list(dict.fromkeys(str(one.labels["subject"]) for one in recordings))
    table = _table(recordings, events, subjects)
    owners = np.array([_belongs(table, one, recordings) for one in recordings])
    if (owners.sum(axis=0) > 1).any():
        one = recordings[int(owners[:, owners.sum(axis=0).argmax()].argmax())]
        keys = {name: value for name, value in one.labels.items() if name != "subject"}
        raise ValueError(
            f"Subject {one.labels['subject']} has several recordings. Give the events columns that tell which each "
            f"belongs to; the first has {keys}."
        )
    if len(stray := table["subject"][~owners.any(axis=0)]) and owners.any(axis=1).all():
        warn(f"{len(stray)} events have no recording and are left out; they are of {examples(stray.unique())}.")
    return [table[rows] for rows in owners]


def _table(recordings: Sequence[Continuous], events: Any, subjects: list[str]) -> pd.DataFrame:
    """Whatever `events` is, as one table with `subject` and `onset`."""
    if isinstance(events, np.ndarray):
        events = {subjects[0]: events}
    if isinstance(events, Mapping):
        events = {
            k: _from_array(one, k, recordings) if isinstance(one, np.ndarray) else one for k, one in events.items()
        }
    table = stack_tables([one.rows for one in load_tables(events, subjects)]).reset_index(drop=True)
    warn_of_slips(table, "The events")
    if "onset" not in table or table["onset"].dtype.kind not in "iuf" or table["onset"].isna().any():
        raise ValueError(
            f"The events need a column 'onset' with a number of seconds in every row; they have {examples(table, 12)}."
        )
    if (name := subject_column(table)) is None and len(subjects) > 1:
        raise ValueError(f"The events need a column 'subject' with {examples(subjects)}, or must be a mapping.")
    if "event" not in table and "trial_type" in table:  # BIDS's name for it
        table = table.assign(event=table["trial_type"])
    return table.assign(subject=subjects[0] if name is None else table[name])


def _belongs(table: pd.DataFrame, one: Continuous, recordings: Sequence[Continuous]) -> np.ndarray:
    """A table that was read from text may have 1 for "01"."""
    belongs = np.ones(len(table), bool)
    for name in set(one.labels) & set(table):
        known = {str(other.labels.get(name)) for other in recordings}
        if name == "subject" or len(known) > 1:
            codes, seen = pd.factorize(table[name])
            texts, wanted = [str(label(value)) for value in seen], str(one.labels[name])
            same = [text == wanted if text in known else _bare(text) == _bare(wanted) for text in texts]
            belongs &= np.array([*same, False])[codes]
    return belongs


def _bare(text: str) -> str:
    return text.removeprefix("sub-").lstrip("0")


def _from_array(events: np.ndarray, subject: Any, recordings: Sequence[Continuous]) -> pd.DataFrame:
    """MNE's events count samples from the start of the acquisition."""
    matching = [one for one in recordings if str(one.labels["subject"]) == str(subject)]
    if len(matching) != 1 or events.shape[1:] != (3,) or events.dtype.kind not in "iu":
        raise ValueError(
            "An array of events must be MNE's, with three columns of integers, and of a subject with one recording; "
            f"subject {subject} has {len(matching)}, and the array the shape {events.shape}. Otherwise pass a table."
        )
    onsets = (events[:, 0] - matching[0].first_sample) / matching[0].sfreq
    return pd.DataFrame({"onset": onsets, "event": events[:, 2].astype(str)})
