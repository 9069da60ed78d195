"""Which columns of a table of signals tell trials apart, and which run within a trial."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from xlmm._design.subjects import surely_subjects
from xlmm._io.messages import examples
from xlmm._io.names import plain
from xlmm._warnings import warn

_NUMBER = r"(id|nr|no|num|number|idx|index|n)?"
_COUNTER = re.compile(rf"(trial|epoch|segment|sweep){_NUMBER}")
_IDENTIFIER = re.compile(rf"(trial|epoch|segment|sweep|session|run|block){_NUMBER}|item")
# These describe trials, and trial numbers often start again at each of their levels.
_OF_TRIALS = re.compile(
    r".*(cond|group|type|stim|word|task|event|item|categ|congru|target|prime|cue|list|session|block|file|recording"
    r"|subj|particip|patient|animal|mouse|person|visit|treat|phase|load|repetition|exp).*"
    rf"|(name|id|pp|ppt|vp|s|ss|sid|pid|rat|day|ses|rep|part|run){_NUMBER}"
)
_FEATURES = {
    "channel": rf"key|site|(channel|chan|ch|electrode|elec|sensor|contact|optode)s?(name|label|{_NUMBER})",
    "freq": r"(freq|frequency|frequencies)(hz|bins?)?|hz",
    "time": r"(?!r|.*(total|gaze|dwell|fixation))"
    r"(.*time|time.*|t|(t|lat|latency)?(ms|msec|s|sec|secs|seconds)|latency)",
    "": rf"(sample|bin|frame|lag|window|tr|volume|point|roi|region|area|band|eye|hemisphere|hemi|source|vertex|voxel"
    rf"|component|variable|neuron|unit|cell|cluster|aoi|muscle|chromophore)s?{_NUMBER}",
}
ELECTRODE = re.compile(r"(?i)(fp|af|fc|ft|cp|tp|po|[fctpoi])(z|[1-9]|10)")


def identifies(name: str) -> bool:
    return surely_subjects(name) or name == ".id" or _IDENTIFIER.fullmatch(plain(name)) is not None


def codes_of(columns: Sequence[Any], length: int) -> np.ndarray:
    """Number the distinct combinations of the columns, in the order of their first rows."""
    codes = np.zeros(length, dtype=np.int64)
    for column in columns:
        numbered, distinct = pd.factorize(column, use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + numbered)[0]
    return codes


def departures(column: pd.Series, groups: np.ndarray) -> np.ndarray:
    """The rows whose value is not that of one chosen row of their group."""
    codes = pd.factorize(column)[0]
    chosen = np.empty(groups.max() + 1, dtype=codes.dtype)
    chosen[groups] = codes
    return np.flatnonzero(codes != chosen[groups])


def follows(column: pd.Series, groups: np.ndarray) -> bool:
    return departures(column, groups).size == 0


def place(frame: pd.DataFrame, row: Any) -> str:
    return f"{frame.index.name or 'row'} {frame.index[row]}"


class _Rows:
    """Counts of distinct combinations, with each column numbered once."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self._own: dict[str, np.ndarray] = {}

    def codes(self, names: Sequence[str]) -> np.ndarray:
        for name in set(names) - set(self._own):
            self._own[name] = codes_of([self.frame[name]], len(self.frame))
        return codes_of([self._own[name] for name in names], len(self.frame))

    def count(self, *names: str) -> int:
        return int(self.codes(names).max()) + 1

    def coverage(self, name: str, groups: Sequence[str]) -> float:
        """The share of a column's values that the average group has."""
        return self.count(*groups, name) / (self.count(*groups) * self.count(name))

    def needed(self, given: list[str], spare: list[str]) -> list[str]:
        """Those of `spare` without which rows would be alike; the earlier ones are the first to go."""
        kept, distinct = list(spare), self.count(*given, *spare)
        for name in spare:
            if self.count(*given, *(other for other in kept if other != name)) == distinct:
                kept.remove(name)
        return kept


def _feature_kind(column: pd.Series) -> str | None:
    """The dimension that a column's name or values suggest; "" for one that keeps its name."""
    name, numeric = plain(column.name), column.dtype.kind in "iufm"
    if not numeric and np.mean([bool(ELECTRODE.fullmatch(str(level))) for level in column.unique()]) > 0.7:
        return None if _OF_TRIALS.fullmatch(name) else "channel"
    kinds = [kind for kind, pattern in _FEATURES.items() if re.fullmatch(pattern, name)]
    return next((kind for kind in kinds if numeric or kind not in ("time", "freq")), None)


def _looks_sampled(column: pd.Series) -> bool:
    """Evenly spaced numbers that are no mere count from 0 or 1."""
    if column.dtype.kind not in "iuf" or len(values := np.unique(column.dropna())) < 4:
        return False
    steps = np.diff(values)
    return bool(np.allclose(steps, steps[0], rtol=0.3)) and (values[0] < 0 or steps[0] != 1)


def _starts_again(column: pd.Series, trials: np.ndarray) -> bool:
    """Whether each trial covers much the same times, as against its own stretch of the recording's clock."""
    grouped = column.groupby(trials)
    return bool((grouped.max() - grouped.min()).median() >= 0.3 * (column.max() - column.min()))


def with_hidden_dimensions(
    frame: pd.DataFrame,
    axes: dict[str, str],
    keys: list[str],
    signals: list[str],
    *,
    fixed: bool,
    timed: bool,
    source: str,
) -> dict[str, str]:
    """Add to `axes` the columns whose values all come again in each trial, whatever they are called.

    Such a column may also be a condition within which trials are counted. Where neither its name nor its values tell,
    or the user has `fixed` the dimensions, it is named in a message. `timed` says that the user expects times.
    """
    rows, axes = _Rows(frame), dict(axes)
    free = [name for name in frame if name not in (*axes.values(), *keys, *signals)]
    ids = keys or [name for name in free if identifies(name)]
    known = [*ids, *axes.values()]
    if rows.count(*known) == len(frame) or (keys and fixed):
        return axes
    counted = bool(keys) or any(name == ".id" or _COUNTER.fullmatch(plain(name)) for name in ids)
    kinds = {name: _feature_kind(frame[name]) for name in free if name not in ids}
    labelled = rows.codes([*known, *(name for name in kinds if frame[name].dtype.kind == "O")])
    for name, kind in kinds.items():
        if kind in axes or (kind == "time" and not _starts_again(frame[name], labelled)):
            kinds[name] = None
    needed = _telling_rows_apart(rows, known, kinds, clock=counted and "time" not in axes)
    awaited = timed and "time" not in (kinds[name] for name in needed)
    # Rows that nothing tells apart are trials, and what comes again among them describes them.
    for name in needed if counted or axes or rows.count(*known, *needed) == len(frame) else []:
        groups, kind = [*known, *(other for other in needed if other != name)], kinds[name]
        coverage, column = rows.coverage(name, groups), frame[name]
        if kind is None and (coverage < 0.9 or _OF_TRIALS.fullmatch(plain(name))):
            continue
        if kind is not None and coverage <= 0.5 and not (kind == "time" and counted):
            continue
        if awaited and "time" not in axes and not kind and column.dtype.kind in "iuf":
            kind = "time"
        sampled = "time" not in axes and _looks_sampled(column)
        if counted:
            sure = bool(keys) or kind is not None or sampled
        else:  # averages have no trial numbers either, and their conditions may be a few delays or ERPLAB's bins
            many = rows.count(name) > 9
            named = kind is not None and plain(name) != "bin" and (column.dtype.kind == "O" or rows.count(name) > 3)
            sure = named or (kind == "time" and timed) or (many and (sampled or kind is not None))
        if sure and not fixed:
            axes[kind if kind and kind not in axes else name] = name
        # A table of trials without numbers has many columns that come again, and any few may tell its rows apart.
        elif sure or ((counted or axes or len(needed) == 1) and not _describes_trials(rows, name, groups, axes, kinds)):
            _name_doubt(frame, name, ids, axes, refuse=counted or sure, source=source)
    if counted and not axes and not fixed:
        _refuse_unshared_clock(rows, [*ids, *needed], [name for name in kinds if name not in needed], source)
    return axes


def _telling_rows_apart(rows: _Rows, known: list[str], kinds: dict[str, str | None], clock: bool) -> list[str]:
    """The fewest columns that do so besides the `known` ones. Signals would too, but their values seldom repeat."""

    def may(name: str) -> bool:
        kind = rows.frame[name].dtype.kind
        if kind == "O" or (clock and kinds[name] == "time"):  # a clock may be jittered
            return True
        return rows.count(name) <= len(rows.frame) / 2 and (kind != "f" or rows.coverage(name, known) > 0.5)

    def claim(name: str) -> tuple[bool, bool, bool, int]:
        return kinds[name] is not None, kinds[name] == "time", rows.frame[name].dtype.kind == "O", -rows.count(name)

    return rows.needed(known, sorted(filter(may, kinds), key=claim))


def _describes_trials(rows: _Rows, name: str, groups: list[str], axes: dict[str, str], others: dict[str, Any]) -> bool:
    """Whether something measured once a trial, such as a reaction time, differs between this column's levels."""
    if not axes:
        return False
    without = [one for one in groups if one not in axes.values()]
    trials, coarse, levels = rows.codes([*without, name]), rows.codes(without), rows.codes([name])
    columns = (rows.frame[other] for other in others if other != name and other not in groups)
    return any(follows(c, trials) and not follows(c, coarse) and not follows(c, levels) for c in columns)


def _name_doubt(
    frame: pd.DataFrame, name: str, ids: list[str], axes: dict[str, str], refuse: bool, source: str
) -> None:
    levels = frame[name].dropna().unique()
    dims = [*axes.values(), name] if all(dim == column for dim, column in axes.items()) else axes | {name: name}
    problem = (
        f"{source}: all {len(levels)} values of column {name!r} ({examples(levels, 3)}) come again within each "
        f"{' and '.join(ids) or 'group of rows'}. If they are a feature dimension, such as channels or times, give "
        f"dims={dims}; if they tell trials apart, give trial={[*ids, name]}."
    )
    if refuse:
        raise ValueError(problem)
    if ids and len(levels) > 3:
        warn(f"{problem} They were taken for trials.")


def _refuse_unshared_clock(rows: _Rows, keys: list[str], others: list[str], source: str) -> None:
    """Numbered trials of many rows, along which a column rises, are samples even if no two trials share a stamp."""
    for name in [*keys, *others]:
        column, groups = rows.frame[name], rows.codes([key for key in keys if key != name])
        if column.dtype.kind in "iuf" and not identifies(name) and np.median(np.bincount(groups)) >= 4:
            within = np.diff(groups) == 0
            if within.mean() > 0.5 and (np.diff(column.to_numpy(float, na_value=np.nan))[within] > 0).all():
                raise ValueError(
                    f"{source}: column {name!r} rises within each trial, like a clock. If it is one, count it from "
                    f"each trial's event and give dims={{'time': {name!r}}}; if each row is a trial, give dims=[]."
                )


def trial_of_each_row(
    frame: pd.DataFrame, keys: list[str], others: list[str], cell: np.ndarray, source: str
) -> np.ndarray:
    if not keys and cell.max() == 0:
        return np.arange(len(frame))

    def repeats(names: list[str]) -> np.ndarray:
        return pd.Series(codes_of([cell, *(frame[name] for name in names)], len(frame))).duplicated().to_numpy()

    chosen = keys or [name for name in others if identifies(name)]
    if not keys and repeats(chosen).any():
        extra = [name for name in others if name not in chosen and frame[name].dtype.kind != "f"]
        # Labels come before counts: integers with many values are more often a signal than a key.
        for name in sorted(extra, key=lambda name: (frame[name].dtype.kind == "O", -frame[name].nunique())):
            if not repeats(chosen + [other for other in extra if other != name]).any():
                extra.remove(name)
        chosen += extra
    if (twice := repeats(chosen)).any():
        raise ValueError(
            f"{source} has {twice.sum()} duplicate rows: the same channel and time come twice in a trial, "
            f"first at {place(frame, twice.argmax())} (trials told apart by "
            f"{examples(chosen) or 'no column'}). Remove them, or add a column that numbers the trials and "
            "name the trials' columns with trial=."
        )
    for name in chosen:
        if frame[name].hasnans and identifies(name) and plain(name) != "item" and frame[name].notna().any():
            raise ValueError(f"{source}: column {name!r} is empty at {place(frame, frame[name].isna().argmax())}.")
    return codes_of([frame[name] for name in chosen], len(frame))
