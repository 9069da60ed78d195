"""Long and wide tables of a signal, as labelled single trials."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._io.columns import is_number, label, stray_text, warn_of_slips
from xlmm._io.messages import examples
from xlmm._io.metadata import Metadata, flat, join_tables
from xlmm._io.names import names_subject, plain
from xlmm._io.recording import AXIS_UNITS, check, coordinate_values, with_subject, with_trials, with_units
from xlmm._warnings import warn

Names = str | Sequence[str]
_DIMENSIONS = {
    "channel": r"channel|chan|ch|electrode|sensor|chname|channelname|sensorposition",
    "freq": r"(freq|frequency)(hz)?",
    "time": r"times?(s|sec|ms|msec)?",
}
_VALUE = re.compile(r"(sensor)?value|(amplitude|voltage|signal|power)([uµμ]v)?")
_IDENTIFIER = re.compile(r"(trial|epoch|segment|session|run|block)(id|nr|no|num|number|index)?|item")
_SECONDS = {"s": 1, "ms": 1000}
_MNE_UNITS = {"eeg": "uV", "eog": "uV", "ecog": "uV", "seeg": "mV", "mag": "fT", "grad": "fT/cm"}


class NoColumnError(ValueError):
    """A table lacks the column that an option names."""

    column = ""


def from_dataframe(
    frame: pd.DataFrame,
    *,
    value: Names | None = None,
    trial: Names | None = None,
    dims: Sequence[str] | Mapping[str, str] | None = None,
    units: str | None = None,
    time_unit: str | None = None,
    metadata: Metadata | None = None,
    on: Names | None = None,
) -> xr.DataArray:
    """Turn a long or wide table into single trials.

    The layouts of MNE's ``to_data_frame()`` need no options. Columns that are constant within each
    trial become coordinates along ``trial``; trials and channels keep the order of their first rows.

    Parameters
    ----------
    frame : DataFrame
        Long (a row per value), wide with a column per channel, or wide with a column per time
        (column names that are numbers).
    value : str or list of str, optional
        The signal's column, or several that become channels. By default a column called ``value``,
        ``amplitude``, ``voltage``, ``signal`` or ``power``; else the numeric columns that vary within trials.
    trial : str or list of str, optional
        The columns that together tell trials apart, such as ``["subject", "epoch"]``. Found by default.
    dims : list of str, or mapping of dimension to column, optional
        The columns that are feature dimensions. By default those called ``channel`` (or ``electrode``,
        ``sensor``), ``freq`` and ``time``.
    units : str, optional
        The signal's unit, such as ``"uV"``.
    time_unit : {"s", "ms"}, optional
        The unit of the times, which are converted to seconds. By default ``"ms"`` for a column called
        like ``time_ms``, else ``"s"``.
    metadata, on : optional
        Trial tables to join and their key columns, as in `read_epochs`.

    Returns
    -------
    DataArray
        Over ``trial`` and the feature dimensions. A value without a row is NaN, with a warning.

    Examples
    --------
    >>> import pandas as pd, xlmm
    >>> frame = pd.DataFrame({
    ...     "subject": ["05", "05", "07", "07"], "time": [0.0, 0.1, 0.0, 0.1],
    ...     "Cz": [1.5, 2.5, 0.5, 1.0], "Pz": [0.1, 0.2, 0.3, 0.4]})
    >>> eeg = xlmm.from_dataframe(frame, units="uV")
    >>> dict(eeg.sizes), eeg["subject"].values.tolist()
    ({'trial': 2, 'channel': 2, 'time': 2}, ['05', '07'])
    """
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(f"Expected a pandas DataFrame, got {type(frame).__name__}. For a file use read_epochs.")
    data = table_to_array(flat(frame), "The table", value=value, trial=trial, dims=dims, time_unit=time_unit)
    if units is not None:
        data = with_units(data, [units])
    return join_tables(data, metadata, on)


def table_to_array(
    frame: pd.DataFrame,
    source: str,
    *,
    value: Names | None,
    trial: Names | None,
    dims: Sequence[str] | Mapping[str, str] | None,
    time_unit: str | None,
) -> xr.DataArray:
    if frame.empty:
        raise ValueError(f"{source} is empty: it has {len(frame)} rows and {frame.shape[1]} columns.")
    if time_unit not in (None, *_SECONDS):
        raise ValueError(f"time_unit must be 's' or 'ms', not {time_unit!r}.")
    frame = frame.drop(columns=[name for name in frame if name.startswith("Unnamed: ")])
    signals, keys = _find(frame, value, source), _find(frame, trial, source)
    axes = _feature_columns(frame, dims, [*signals, *keys], source)
    signals = signals or _signals_by_name(frame, axes, keys, source)
    positions, coords = _axes(frame, axes, time_unit, source)
    others = [name for name in frame if name not in (*signals, *axes.values())]
    cell = _codes(list(positions.values()), len(frame))
    rows = _trial_of_each_row(frame, keys, others, cell, source)
    first = np.unique(rows, return_index=True)[1]
    constant = [name for name in others if _follows(frame[name], rows) or name in keys]
    described = _axis_columns(frame, [name for name in others if name not in keys], constant, positions, signals)
    varying = [name for name in others if name not in constant and name not in described]
    signals = signals or _wide_signals(frame, varying, [name for name in constant if name not in keys], source)
    _warn_of_varying(frame, [name for name in varying if name not in signals], rows, source)
    data = _fill(frame, signals, rows, positions, coords, time_unit, source)
    for name, dim in described.items():
        along = frame[name].iloc[np.unique(positions[dim], return_index=True)[1]]
        data = data.assign_coords({f"{name}_number" if name in data.dims else name: (dim, coordinate_values(along))})
    trials = frame[[name for name in constant if name not in (*signals, *described)]].iloc[first]
    warn_of_slips(trials, source)
    if "ch_type" in data.coords and "epoch" in trials and "freq" not in data.dims and signals == ["value"]:
        data = with_units(data, [_MNE_UNITS.get(kind, "") for kind in data["ch_type"].values])
    return check(with_subject(with_trials(data, trials)), source)


def _find(frame: pd.DataFrame, names: Names | None, source: str) -> list[str]:
    found = []
    for name in map(str, [names] if isinstance(names, str) else [] if names is None else names):
        matches = [name] if name in frame else [own for own in frame if own.casefold() == name.casefold()]
        if len(matches) != 1:
            error = NoColumnError(f"{source} has no column {name!r}. Its columns are {examples(frame, 20)}.")
            error.column = name
            raise error
        found += matches
    return found


def _identifies(name: str) -> bool:
    return names_subject(name) or _IDENTIFIER.fullmatch(plain(name)) is not None


def _codes(columns: Sequence[Any], length: int) -> np.ndarray:
    """Number the distinct combinations of the columns, in the order of their first rows."""
    codes = np.zeros(length, dtype=np.int64)
    for column in columns:
        own, distinct = pd.factorize(column, use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return codes


def _departures(column: pd.Series, groups: np.ndarray) -> np.ndarray:
    """The rows whose value is not that of one chosen row of their group."""
    codes = pd.factorize(column)[0]
    chosen = np.empty(groups.max() + 1, dtype=codes.dtype)
    chosen[groups] = codes
    return np.flatnonzero(codes != chosen[groups])


def _follows(column: pd.Series, groups: np.ndarray) -> bool:
    return _departures(column, groups).size == 0


def _feature_columns(
    frame: pd.DataFrame, dims: Sequence[str] | Mapping[str, str] | None, taken: list[str], source: str
) -> dict[str, str]:
    if dims is not None:
        names = [dims] if isinstance(dims, str) else list(dims)
        return dict(zip(names, _find(frame, list(dims.values()) if isinstance(dims, Mapping) else names, source)))
    axes = {}
    for dim, pattern in _DIMENSIONS.items():
        found = [name for name in frame if name not in taken and re.fullmatch(pattern, plain(name))]
        if found:  # channel names rather than channel numbers
            axes[dim] = min(found, key=lambda name: (frame[name].dtype.kind == "O") != (dim == "channel"))
    if "freq" in axes:  # a word's frequency is constant within a trial
        labels = [frame[name] for name in frame if _identifies(name) or frame[name].dtype.kind == "O"]
        alone = len(axes) == 1 and not plain(axes["freq"]).endswith("hz")  # perhaps a row per trial
        if alone or _follows(frame[axes["freq"]], _codes(labels, len(frame))):
            del axes["freq"]
    return axes


def _signals_by_name(frame: pd.DataFrame, axes: dict[str, str], keys: list[str], source: str) -> list[str]:
    """The signal's columns where their names tell; none where they must be told by how they vary."""
    free = [name for name in frame if name not in (*axes.values(), *keys)]
    if "time" not in axes and len(times := [name for name in free if is_number(name)]) > 1:
        return times
    if "channel" not in axes and set(axes) & {"time", "freq"}:
        return []
    named = [name for name in free if _VALUE.fullmatch(plain(name))]
    if len(named) == 1:
        return named
    if not named and axes:
        return []
    numeric = named or [name for name in free if frame[name].dtype.kind == "f"]
    raise ValueError(
        f"{source} does not say which columns hold the signal: it has no time or channel column and no "
        "single column called 'value'. Name them with value="
        + (f" (perhaps {examples(numeric, 8)})." if numeric else ".")
    )


def _axes(
    frame: pd.DataFrame, axes: dict[str, str], time_unit: str | None, source: str
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Each row's position along each dimension, and the dimensions' coordinates."""
    positions, coords = {}, {}
    for dim, name in axes.items():
        column = frame[name]
        if column.hasnans:
            raise ValueError(f"{source}: column {name!r} is empty at {_place(frame, column.isna().argmax())}.")
        if column.dtype.kind == "m":
            column, time_unit = column / pd.Timedelta(seconds=1), "s"
        if dim in AXIS_UNITS and not (dim == "freq" and column.dtype.kind == "O" and not stray_text(column)):
            column = _numeric(frame, column, source)
        if dim != "channel" and column.dtype.kind in "iuf":
            rounded = column.to_numpy(dtype=float).round(9)  # 0.1 + 0.2 is 0.3
            _, first, positions[dim] = np.unique(rounded, return_index=True, return_inverse=True)
            axis = column.to_numpy()[first]
            if np.isinf(axis).any():
                place = _place(frame, np.isinf(rounded).argmax())
                raise ValueError(f"{source}: column {name!r} is infinite at {place}. Correct the cell.")
            in_ms = plain(name).endswith(("ms", "msec"))
            coords[dim] = _axis(dim, axis, time_unit or ("ms" if in_ms else None), source)
        else:
            positions[dim], levels = pd.factorize(column)
            coords[dim] = (dim, np.array([label(level) for level in levels], dtype=object))
            warn_of_slips(pd.DataFrame({name: pd.Series(coords[dim][1], dtype=object)}), source)
    return positions, coords


def _axis(dim: str, axis: np.ndarray, time_unit: str | None, source: str) -> tuple[Any, ...]:
    if dim == "time" and time_unit is None and np.ptp(axis) >= 50 and np.median(np.diff(np.sort(axis))) >= 0.4:
        warn(
            f"{source}: the times run from {axis.min():g} to {axis.max():g}, which does not look like "
            "seconds. They were left as they are; give time_unit='ms' or time_unit='s'."
        )
        return dim, axis
    if dim not in AXIS_UNITS:
        return dim, axis
    return dim, axis / (_SECONDS[time_unit or "s"] if dim == "time" else 1), {"units": AXIS_UNITS[dim]}


def _place(frame: pd.DataFrame, row: Any) -> str:
    return f"{frame.index.name or 'row'} {frame.index[row]}"


def _numeric(frame: pd.DataFrame, column: pd.Series, source: str) -> pd.Series:
    if column.dtype.kind in "iufb":
        return column
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    if (bad := numbers.isna() & column.notna()).any():
        problem = stray_text(column) or (
            f"column {column.name!r} must hold numbers, but has {examples(column[bad].unique(), 3)} "
            f"(first at {_place(frame, bad.argmax())})"
        )
        raise ValueError(f"{source}: {problem}. Correct or empty the cell, or name the columns (value=, dims=).")
    return numbers


def _trial_of_each_row(
    frame: pd.DataFrame, keys: list[str], others: list[str], cell: np.ndarray, source: str
) -> np.ndarray:
    if not keys and cell.max() == 0:
        return np.arange(len(frame))

    def repeats(names: list[str]) -> np.ndarray:
        return pd.Series(_codes([cell, *(frame[name] for name in names)], len(frame))).duplicated().to_numpy()

    chosen = keys or [name for name in others if _identifies(name)]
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
            f"first at {_place(frame, twice.argmax())} (trials told apart by "
            f"{examples(chosen) or 'no column'}). Remove them, or add a column that numbers the trials and "
            "name the trials' columns with trial=."
        )
    for name in chosen:
        if frame[name].hasnans and _identifies(name) and plain(name) != "item" and frame[name].notna().any():
            raise ValueError(f"{source}: column {name!r} is empty at {_place(frame, frame[name].isna().argmax())}.")
    return _codes([frame[name] for name in chosen], len(frame))


def _axis_columns(
    frame: pd.DataFrame,
    names: list[str],
    constant: list[str],
    positions: dict[str, np.ndarray],
    signals: list[str],
) -> dict[str, str]:
    """The columns that describe a dimension, such as a channel's type or a time's sample number."""
    described = {}
    for name in names:
        for dim, along in positions.items():
            counter = plain(name).startswith(("sample", "time", "index")) or frame[name].dtype.kind == "O"
            may_describe = name not in constant and (bool(signals) or counter or dim == "channel")
            if (may_describe or (name, dim) == ("ch_type", "channel")) and _follows(frame[name], along):
                described[name] = dim
    return described


def _wide_signals(frame: pd.DataFrame, varying: list[str], constant: list[str], source: str) -> list[str]:
    """Numbers that vary within trials, and channels that are all zero or all missing, like a reference."""
    moving = [name for name in varying if frame[name].dtype.kind in "iuf" or stray_text(frame[name])]
    if not moving:
        raise ValueError(f"{source} has no numeric column that varies within trials. Name the signal with value=.")
    numeric = [name for name in constant if frame[name].dtype.kind in "iuf" and not _identifies(name)]
    still = [name for name in numeric if len(moving) > 1 and not frame[name].fillna(0).any()]
    return [name for name in frame if name in (*moving, *still)]


def _warn_of_varying(frame: pd.DataFrame, names: list[str], rows: np.ndarray, source: str) -> None:
    if names:
        row = _departures(frame[names[0]], rows)[0]
        seen = frame[names[0]][rows == rows[row]].unique()
        warn(
            f"{source}: left out the columns {examples(names)}, which change within a trial ({names[0]!r} is "
            f"{examples(seen, 3)} in the trial of {_place(frame, row)}). Correct them, or give trial= or "
            "value=."
        )


def _fill(
    frame: pd.DataFrame,
    signals: list[str],
    rows: np.ndarray,
    positions: dict[str, np.ndarray],
    coords: dict[str, Any],
    time_unit: str | None,
    source: str,
) -> xr.DataArray:
    shape = (rows.max() + 1, *(len(coords[dim][1]) for dim in positions))
    for dim, size in zip(positions, shape[1:]):
        present = len(pd.unique(rows * size + positions[dim]))
        if dim != "channel" and present <= 0.5 * shape[0] * size:
            raise ValueError(
                f"{source}: the trials share no {dim} axis; each has about {present // shape[0]} of {size} "
                "different values. Resample them to one axis, or name the right columns with dims= and "
                "trial=."
            )
    if absent := int(np.prod(shape)) - len(frame):
        warn(
            f"{source} has {len(frame)} of the {np.prod(shape)} rows of a full {' x '.join(map(str, shape))} "
            f"table; the other {absent} are NaN. If none should be, it is cut short or its trials' time axes "
            "differ."
        )
    values = np.full((*shape, len(signals)), np.nan)
    places: tuple[np.ndarray, ...] = (rows, *positions.values())
    for i, name in enumerate(signals):
        values[..., i][places] = _numeric(frame, frame[name], source).to_numpy(float, na_value=np.nan)
    coords = {"trial": np.arange(shape[0]), **coords}
    if len(signals) == 1:
        return xr.DataArray(values[..., 0], coords, ("trial", *positions), name="signal")
    if "time" not in positions and all(map(is_number, signals)):
        times = np.array([float(name.replace(",", ".")) for name in signals])
        coords["time"] = _axis("time", times, time_unit, source)
        return xr.DataArray(values, coords, ("trial", *positions, "time"), name="signal").sortby("time")
    if "channel" in positions:
        raise ValueError(f"{source} has a channel column and several signals ({examples(signals)}). Give value=.")
    coords["channel"] = np.array(signals, dtype=object)
    data = xr.DataArray(values, coords, ("trial", *positions, "channel"), name="signal")
    return data.transpose("trial", "channel", ...)
