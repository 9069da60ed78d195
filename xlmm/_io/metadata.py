"""Joining trial tables to trials: by key columns, or by order where the counts match."""

import os
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._io.columns import label, warn_of_slips
from xlmm._io.combine import stack_tables
from xlmm._io.messages import examples
from xlmm._io.names import RECORDING_KEYS, PathLike, bids_entities, expand, plain, stem, subject_column
from xlmm._io.recording import trial_table, with_subject, with_trials
from xlmm._io.table import read_table
from xlmm._warnings import warn

OneTable: TypeAlias = PathLike | pd.DataFrame
Metadata: TypeAlias = OneTable | Sequence[OneTable] | Mapping[Any, OneTable]
_COUNTERS = re.compile(r"(trial|epoch)(number|nr|no|num|index)?")


class Table(NamedTuple):
    source: str
    rows: pd.DataFrame


def flat(frame: pd.DataFrame) -> pd.DataFrame:
    """A user's DataFrame with its named index as columns, and text for column names and for cells that hold lists."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = (frame.reset_index(named) if named else frame).rename(columns=str).reset_index(drop=True)
    if frame.columns.has_duplicates:
        repeated = examples(frame.columns[frame.columns.duplicated()].unique())
        raise ValueError(f"The table has duplicate columns called {repeated}. Give each its own name.")
    for name, column in frame.items():
        if column.dtype == object and pd.api.types.infer_dtype(column).startswith("mixed"):
            frame[name] = column.map(lambda cell: cell if isinstance(cell, Hashable) else str(cell))
    return frame


def load_tables(metadata: Metadata, subjects: Iterable[Any], **reading: Any) -> list[Table]:
    """The tables to join, one after another. Those with the same columns are stacked into one."""
    if isinstance(metadata, Mapping):
        if not all(isinstance(one, str | os.PathLike | pd.DataFrame) for one in metadata.values()):
            raise ValueError("A mapping as metadata must be {subject: table}. Make columns a DataFrame.")
        given = [(str(subject), one) for subject, one in metadata.items()]
    else:
        several = [metadata] if isinstance(metadata, str | os.PathLike | pd.DataFrame) else metadata
        given = [("", one) for one in several]
    kinds: dict[frozenset[str], list[tuple[Path | None, pd.DataFrame]]] = {}
    for subject, one in given:
        for path in [None] if isinstance(one, pd.DataFrame) else expand(one):
            rows = flat(one) if path is None else read_table(path, **reading)
            rows = rows.drop(columns=[name for name in rows if name.startswith("Unnamed: ")])
            labels = (bids_entities(path) if path else {}) | ({"subject": subject} if subject else {})
            kind = frozenset(map(plain, rows))
            kinds.setdefault(kind, []).append((path, _labelled(rows, labels, overrule=bool(subject))))
    return [_stacked(group, [str(subject) for subject in subjects]) for group in kinds.values()]


def _labelled(rows: pd.DataFrame, labels: Mapping[str, str], overrule: bool) -> pd.DataFrame:
    present = {*map(plain, rows), *(["subject"] if subject_column(rows) else [])}
    return rows.assign(**{k: v for k, v in labels.items() if k not in present or (overrule and k == "subject")})


def _stacked(group: list[tuple[Path | None, pd.DataFrame]], subjects: list[str]) -> Table:
    first, columns = group[0][0], {plain(name): name for name in group[0][1]}
    source = "The trial table" if first is None else str(first)
    if len(group) == 1:
        return Table(source, group[0][1])
    tables = []
    for path, rows in group:
        rows = rows.rename(columns=lambda name: columns.get(plain(name), name))
        if path is not None and subjects and not subject_column(rows):
            rows = rows.assign(subject=_label_within(stem(path), subjects) or stem(path))
        tables.append(rows)
    return Table(f"{source} (with {len(group) - 1} more like it)", stack_tables(tables))


def _label_within(name: str, labels: Iterable[str]) -> str | None:
    """The one label that is a whole word of a file's name: s01 in s01_clean, or 1 in s01."""
    labels = list(dict.fromkeys(labels))
    if name in labels:
        return name
    words = [one for one in labels if not one.isdecimal()]
    found = [one for one in words if re.search(rf"(?<![^\W_]){re.escape(one)}(?![^\W_])", name)]
    if not found and len(numbers := re.findall(r"\d+", name)) == 1:
        found = [one for one in labels if one.isdecimal() and int(one) == int(numbers[0])]
    return found[0] if len(found) == 1 else None


def join_tables(
    data: xr.DataArray,
    metadata: Metadata | None,
    on: str | Sequence[str] | None,
    *,
    file_names: Mapping[str, str] | None = None,
    trial_is_key: bool = False,
    **reading: Any,
) -> xr.DataArray:
    """Add the tables' columns to the trials. The subjects in `file_names` give way to a table's spelling of them.

    `file_names` maps each subject that the user has not named to its file's stem.
    `trial_is_key` says that the `trial` labels are the user's own, and not a count that a reader made.
    """
    keys = [on] if isinstance(on, str) else on
    if metadata is None:
        if keys:
            raise ValueError(f"on={on!r} names the keys of a trial table, but no metadata was given.")
        return data
    tables = load_tables(metadata, pd.unique(data["subject"].values) if "subject" in data.coords else [], **reading)
    if unknown := [key for key in keys or [] if not any(_column(table.rows, key) for table in tables)]:
        raise ValueError(
            f"The key {examples(unknown)} is no column of the trial table, which has "
            f"{examples((name for table in tables for name in table.rows), 20)}."
        )
    for table in tables:
        warn_of_slips(table.rows, table.source)
        if file_names and (column := subject_column(table.rows)):
            data, file_names = _adopt_subjects(data, table.rows[column], file_names), None
        data = with_subject(_join(data, table, keys, trial_is_key))
    return data


def _adopt_subjects(data: xr.DataArray, column: pd.Series, file_names: Mapping[str, str]) -> xr.DataArray:
    labels = [str(label(value)) for value in column.dropna().unique()]
    renamed = {name: _label_within(str(name), labels) for name in pd.unique(data["subject"].values)}
    if not all(renamed.values()):
        renamed = {name: _label_within(file_names.get(name, str(name)), labels) for name in renamed}
    if len(renamed) == 1 and len(column) == data.sizes["trial"]:
        return data.drop_vars("subject")  # one file, of any number of subjects
    numbers = [new for new in renamed.values() if new and new.isdecimal()]
    # A number that two files share is more likely a run's than a subject's.
    if all(renamed.values()) and len(set(numbers)) == len(numbers):
        new = np.array([renamed[name] for name in data["subject"].values], dtype=object)
        return data.assign_coords(subject=("trial", new))
    return data


def _column(table: pd.DataFrame, name: str) -> str | None:
    if name in table:
        return name
    if subject_column([name]):
        return subject_column(table)
    return next((other for other in table if other.casefold() == name.casefold()), None)


def _join(data: xr.DataArray, table: Table, on: Sequence[str] | None, trial_is_key: bool) -> xr.DataArray:
    trials, rows = trial_table(data), table.rows
    if trial_is_key and "trial" in rows and set(data["trial"].values) <= set(rows["trial"]):
        trials["trial"] = data["trial"].values
    shared = {name: coord for name in rows if (coord := _column(trials, name))}
    shared = {name: coord for name, coord in shared.items() if coord != "subject" or name == subject_column(rows)}
    ours, theirs = pd.DataFrame(index=trials.index), pd.DataFrame(index=range(len(rows)))
    for name, coord in shared.items():
        ours[name], theirs[name] = _comparable(trials[coord], rows[name])
    if on is None:
        named = [name for name in shared if not _measured(rows[name])]
    else:
        named = [name for key in on if (name := _column(rows, key))]
    keys = [name for name in named if name in shared]
    if keys and keys == named and not theirs.duplicated(keys).any():
        index = _by_keys(ours[keys], theirs[keys], table)
    else:
        groups = [name for name in keys if on is not None or shared[name] in RECORDING_KEYS]
        sort_by = [name for name in named if name not in shared]
        index = _by_order(ours[groups], theirs[groups], table, sort_by, checked=on is None)
    joined = rows.iloc[index].reset_index(drop=True)
    for name, coord in shared.items():
        differs = _differs(trials[coord], joined[name], ours[name], theirs[name].to_numpy()[index])
        if differs.any():
            _report_conflict(table.source, trials[coord], joined[name], differs, refuse=on is None)
            joined[coord] = joined[name]
        elif name == coord and not isinstance(rows[name].dtype, pd.CategoricalDtype):
            joined = joined.drop(columns=name)
    return with_trials(data, joined)


def _measured(column: pd.Series) -> bool:
    return column.dtype.kind == "f" and bool((column.dropna() % 1 != 0).any())


def _comparable(ours: pd.Series, theirs: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Both sides as text, in which sub-05, 05 and 5 are equal unless one side tells them apart."""
    sides = [[label(value) or "" for value in column] for column in (ours, theirs)]
    if not set(sides[0]) <= set(sides[1]):
        loosen = partial(re.sub, r"^(?:sub-|ses-|run-)?(?:0+(?=\d+$))?", "")
        if all(len(set(map(loosen, set(side)))) == len(set(side)) for side in sides):
            sides = [list(map(loosen, side)) for side in sides]
    return np.array(sides[0], dtype=object), np.array(sides[1], dtype=object)


def _shown(keys: pd.DataFrame) -> str:
    distinct = keys.drop_duplicates()
    return examples(distinct.iloc[:, 0] if keys.shape[1] == 1 else map(tuple, distinct.to_numpy().tolist()), 3)


def _look_up(ours: pd.DataFrame, theirs: pd.DataFrame) -> np.ndarray:
    return pd.MultiIndex.from_frame(theirs).get_indexer(pd.MultiIndex.from_frame(ours))


def _require_rows(ours: pd.DataFrame, theirs: pd.DataFrame, table: Table) -> None:
    if (lost := _look_up(ours, theirs.drop_duplicates()) < 0).any():
        spare = _look_up(theirs, ours.drop_duplicates()) < 0
        none_match = (name := subject_column(ours)) and not ours[name].isin(theirs[name]).any()
        raise ValueError(
            f"{table.source} has no row for {lost.sum()} of {len(ours)} trials, matched on "
            f"{examples(ours.columns)}: {_shown(ours[lost])}. "
            + (f"{spare.sum()} of its {len(theirs)} rows match no trial: " if spare.any() else "It has ")
            + f"{_shown(theirs[spare] if spare.any() else theirs)}. "
            "Correct the keys, or choose others with on=."
            + (" If the subjects are part of the files' names, give pattern=." if none_match else "")
        )


def _by_keys(ours: pd.DataFrame, theirs: pd.DataFrame, table: Table) -> np.ndarray:
    _require_rows(ours, theirs, table)
    index = _look_up(ours, theirs)
    counters = [name for name in ours if _COUNTERS.fullmatch(plain(name))]
    if counters and (repeated := ours.duplicated()).any():
        raise ValueError(
            f"{table.source} has a row per trial, but {repeated.sum()} trials share their "
            f"{examples(ours.columns)} with another: {_shown(ours[repeated])}. Add the column that tells "
            "them apart, such as subject or run."
        )
    spare = ~np.isin(np.arange(len(theirs)), index)
    if subject := subject_column(ours):
        spare &= theirs[subject].isin(ours[subject]).to_numpy()
    if counters and spare.any():
        warn(
            f"{table.source}: {spare.sum()} of {len(theirs)} rows match no trial on "
            f"{examples(ours.columns)}: {_shown(theirs[spare])}. That is right if those epochs were rejected "
            "and both sides count from the same number (MNE counts epochs from 0)."
        )
    return index


def _by_order(ours: pd.DataFrame, theirs: pd.DataFrame, table: Table, sort_by: list[str], checked: bool) -> np.ndarray:
    """The n-th trial of each recording gets that recording's n-th row."""
    if ours.shape[1]:
        _require_rows(ours, theirs, table)
    mine, others = _groups(ours), _groups(theirs)
    if wrong := [key for key in mine if len(mine[key]) != len(others[key])]:
        counts = "; ".join(
            f"{len(others[key])} rows for {len(mine[key])} trials"
            + "".join(f" of {name} {value!r}" for name, value in zip(ours, key))
            for key in wrong[:3]
        )
        raise ValueError(
            f"{table.source} cannot be joined by order: it has {counts}"
            + (f" (and {len(wrong) - 3} more differ)" if len(wrong) > 3 else "")
            + ". Remove the rows of rejected epochs, or add key columns that the trials have too."
        )
    for name in sort_by:
        if table.rows[name].dtype.kind not in "iuf":
            raise ValueError(f"The key {name!r} is not a coordinate of the trials, nor a number to order by.")
    index = np.empty(len(ours), dtype=int)
    for key, places in mine.items():
        rows = table.rows.iloc[others[key]]
        if checked:
            _check_order(rows, table.source, list(ours))
        order = np.lexsort([rows[name] for name in sort_by[::-1]]) if sort_by else slice(None)
        index[places] = others[key][order]
    return index


def _groups(keys: pd.DataFrame) -> dict[tuple[str, ...], np.ndarray]:
    groups: dict[tuple[str, ...], list[int]] = {}
    for i, key in enumerate(keys.to_numpy().tolist()):
        groups.setdefault(tuple(key), []).append(i)
    return {key: np.array(places) for key, places in groups.items()}


def _check_order(rows: pd.DataFrame, source: str, groups: list[str]) -> None:
    """A table that was sorted in a spreadsheet still has the right count, but its trial numbers tell."""
    for name, column in rows.items():
        counts = _COUNTERS.fullmatch(plain(name)) or plain(name) == "onset"
        if counts and column.dtype.kind in "iuf" and column.is_unique and (column.diff() < 0).any():
            raise ValueError(
                f"{source} would be joined by order, but its column {name!r} is not in order "
                f"({examples(column)}). If the epochs follow that column, give on={[*groups, name]}; if they "
                f"follow the rows as they stand, on={groups}."
            )


def _differs(ours: pd.Series, theirs: pd.Series, our_text: pd.Series, their_text: np.ndarray) -> np.ndarray:
    if ours.dtype.kind in "iuf" and theirs.dtype.kind in "iuf" and (_measured(ours) or _measured(theirs)):
        return ~np.isclose(ours.astype(float), theirs.astype(float), rtol=1e-4, atol=0, equal_nan=True)
    return our_text.to_numpy() != their_text


def _report_conflict(source: str, ours: pd.Series, theirs: pd.Series, differs: np.ndarray, refuse: bool) -> None:
    first = int(differs.argmax())
    problem = (
        f"{source} and the data disagree on {theirs.name!r} in {differs.sum()} of {len(differs)} trials: "
        f"trial {first} has {label(ours.iloc[first])!r}, and its row has {label(theirs.iloc[first])!r}."
    )
    if refuse:
        raise ValueError(f"{problem} Check the rows' order, rename the column, or name the keys with on=.")
    warn(f"{problem} The table's values are used.")
