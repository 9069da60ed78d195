"""Long and wide tables of a signal, as labelled single trials."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._arguments import as_list
from xlmm._io.columns import is_number, label, stray_text, warn_of_slips, whole
from xlmm._io.messages import examples
from xlmm._io.metadata import Metadata, flat, join_tables
from xlmm._io.names import plain
from xlmm._io.recording import AXIS_UNITS, check, with_subject, with_trials, with_units
from xlmm._io.sampling import Numbered, numbered, on_grid
from xlmm._io.structure import (
    codes_of,
    departures,
    follows,
    identifies,
    place,
    trial_of_each_row,
    with_hidden_dimensions,
)
from xlmm._io.units import PER_SECOND
from xlmm._schema.storable import storable_name, stored_column
from xlmm._warnings import warn

Names = str | Sequence[str]
_DIMENSIONS = {
    "channel": r"channel|chan|ch|electrode|sensor|chname|channelname|sensorposition",
    "freq": r"(freq|frequency)(hz)?",
    "time": r"times?(s|sec|ms|msec)?",
}
_VALUE = re.compile(r"(sensor)?value|(amplitude|voltage|signal|power)([uµμ]v)?")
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
        (column names that are numbers, or numbered like ``Y.1``).
    value : str or list of str, optional
        The signal's column, or several that become channels. By default a column called ``value``,
        ``amplitude``, ``voltage``, ``signal`` or ``power``; else the numeric columns that vary within trials.
    trial : str or list of str, optional
        The columns that together tell trials apart, such as ``["subject", "epoch"]``. Found by default.
    dims : list of str, or mapping of dimension to column, optional
        The columns that are feature dimensions. By default those called ``channel`` (or ``electrode``,
        ``sensor``), ``freq`` and ``time``, and those whose values all come again in each trial.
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
        Over ``trial`` and the feature dimensions. A value without a row is NaN, with a warning. Times
        that jitter about a regular grid are moved onto it, with a warning.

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
    if time_unit not in (None, *PER_SECOND):
        raise ValueError(f"time_unit must be 's' or 'ms', not {time_unit!r}.")
    frame = frame.drop(columns=[name for name in frame if name.startswith("Unnamed: ")])
    signals, keys = _find(frame, value, source), _find(frame, trial, source)
    axes = _feature_columns(frame, dims, [*signals, *keys], source)
    named = signals or _signals_by_name(frame, axes, keys)
    if dims is None or len(dims):
        timed = time_unit is not None and not (len(named) > 1 and numbered(named, may_be_channels=False))
        axes = with_hidden_dimensions(frame, axes, keys, named, fixed=dims is not None, timed=timed, source=source)
    axes = {storable_name(dim): name for dim, name in axes.items()}
    signals = signals or _signals_by_name(frame, axes, keys)
    if not signals and not axes:
        _refuse_unnamed_signal(frame, keys, source)
    frame = _with_regular_times(frame, axes, keys, signals, source)
    positions, coords = _axes(frame, axes, time_unit, source)
    others = [name for name in frame if name not in (*signals, *axes.values())]
    cell = codes_of(list(positions.values()), len(frame))
    rows = trial_of_each_row(frame, keys, others, cell, source)
    first = np.unique(rows, return_index=True)[1]
    constant = [name for name in others if follows(frame[name], rows) or name in keys]
    described = _axis_columns(frame, [name for name in others if name not in keys], constant, positions, signals)
    varying = [name for name in others if name not in constant and name not in described]
    signals = signals or _wide_signals(frame, varying, [name for name in constant if name not in keys], source)
    _warn_of_varying(frame, [name for name in varying if name not in signals], rows, source)
    data = _fill(frame, signals, rows, positions, coords, time_unit, source)
    for name, dim in described.items():
        along = frame[name].iloc[np.unique(positions[dim], return_index=True)[1]]
        data = data.assign_coords(
            {f"{name}_number" if name in data.dims else storable_name(name): (dim, *stored_column(along))}
        )
    trials = frame[[name for name in constant if name not in (*signals, *described)]].iloc[first]
    warn_of_slips(trials, source)
    if "ch_type" in data.coords and "epoch" in trials and "freq" not in data.dims and signals == ["value"]:
        data = with_units(data, [_MNE_UNITS.get(kind, "") for kind in data["ch_type"].values])
    return check(with_subject(with_trials(data, trials)), source)


def _find(frame: pd.DataFrame, names: Names | None, source: str) -> list[str]:
    found = []
    for name in map(str, [] if names is None else as_list(names)):
        matches = [name] if name in frame else [column for column in frame if column.casefold() == name.casefold()]
        if len(matches) != 1:
            error = NoColumnError(f"{source} has no column {name!r}. Its columns are {examples(frame, 20)}.")
            error.column = name
            raise error
        found += matches
    return found


def _feature_columns(
    frame: pd.DataFrame, dims: Sequence[str] | Mapping[str, str] | None, taken: list[str], source: str
) -> dict[str, str]:
    if dims is not None:
        names = as_list(dims)
        return dict(zip(names, _find(frame, list(dims.values()) if isinstance(dims, Mapping) else names, source)))
    axes = {}
    for dim, pattern in _DIMENSIONS.items():
        found = [name for name in frame if name not in taken and re.fullmatch(pattern, plain(name))]
        if found:  # channel names rather than channel numbers
            axes[dim] = min(found, key=lambda name: (frame[name].dtype.kind == "O") != (dim == "channel"))
    if "freq" in axes:  # a word's frequency is constant within a trial
        labels = [frame[name] for name in frame if identifies(name) or frame[name].dtype.kind == "O"]
        alone = len(axes) == 1 and not plain(axes["freq"]).endswith("hz")  # perhaps a row per trial
        if alone or follows(frame[axes["freq"]], codes_of(labels, len(frame))):
            del axes["freq"]
    return axes


def _signals_by_name(frame: pd.DataFrame, axes: dict[str, str], keys: list[str]) -> list[str]:
    """The signal's columns where their names tell; none where they must be told by how they vary."""
    free = [name for name in frame if name not in (*axes.values(), *keys)]
    if "time" not in axes and len(times := [name for name in free if is_number(name)]) > 1:
        return times
    if "channel" not in axes and set(axes) & {"time", "freq"}:
        return []
    named = [name for name in free if _VALUE.fullmatch(plain(name))]
    if not named and "time" not in axes:
        families: dict[str, list[str]] = {}
        for name in (name for name in free if frame[name].dtype.kind == "f"):
            families.setdefault(plain(re.sub(r"\d", "", name)), []).append(name)
        long = [
            family for family in families.values() if len(family) >= 5 and numbered(family, may_be_channels=not axes)
        ]
        return long[0] if len(long) == 1 else []
    return named if len(named) == 1 else []


def _refuse_unnamed_signal(frame: pd.DataFrame, keys: list[str], source: str) -> None:
    numeric = [name for name in frame if name not in keys and frame[name].dtype.kind == "f"]
    raise ValueError(
        f"{source} does not say which columns hold the signal: it has no time or channel column and no "
        "single column called 'value'. Name them with value="
        + (f" (perhaps {examples(numeric, 8)})." if numeric else ".")
    )


def _with_regular_times(
    frame: pd.DataFrame, axes: dict[str, str], keys: list[str], signals: list[str], source: str
) -> pd.DataFrame:
    """An eye tracker's stamps scatter about its sampling grid."""
    name = axes.get("time")
    if name is None or frame[name].dtype.kind not in "iufm" or frame[name].hasnans:
        return frame
    lasting = frame[name].dtype.kind == "m"
    stamps = (frame[name] / pd.Timedelta(seconds=1) if lasting else frame[name]).to_numpy(dtype=float)
    labels = [*(keys or filter(identifies, frame)), *(column for column in axes.values() if column != name)]
    series = codes_of([frame[column] for column in labels], len(frame))
    found = on_grid(stamps, series)
    if found is None and not keys and np.unique(stamps).size >= np.bincount(series).max():
        # Trial numbers may start again in each condition.
        text = [
            frame[column] for column in frame if frame[column].dtype.kind == "O" and column not in (*labels, *signals)
        ]
        found = on_grid(stamps, codes_of([series, *text], len(frame)))
    if found is None:
        return frame
    warn(
        f"{source}: the times in {name!r} lie up to {np.abs(stamps - found[0]).max():.2g} from a grid with the step "
        f"{found[1]:.6g}, and were moved onto it."
    )
    return frame.assign(**{name: pd.to_timedelta(found[0], unit="s") if lasting else found[0]})


def _axes(
    frame: pd.DataFrame, axes: dict[str, str], time_unit: str | None, source: str
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Each row's position along each dimension, and the dimensions' coordinates."""
    positions, coords = {}, {}
    for dim, name in axes.items():
        column = frame[name]
        if column.hasnans:
            raise ValueError(f"{source}: column {name!r} is empty at {place(frame, column.isna().argmax())}.")
        if column.dtype.kind == "m":
            column = column / pd.Timedelta(seconds=1)
        if dim in AXIS_UNITS and not (dim == "freq" and column.dtype.kind == "O" and not stray_text(column)):
            column = _numeric(frame, column, source)
        if dim != "channel" and column.dtype.kind in "iuf":
            rounded = column.to_numpy(dtype=float).round(9)  # 0.1 + 0.2 is 0.3
            _, first, positions[dim] = np.unique(rounded, return_index=True, return_inverse=True)
            axis = column.to_numpy()[first]
            if np.isinf(axis).any():
                where = place(frame, np.isinf(rounded).argmax())
                raise ValueError(f"{source}: column {name!r} is infinite at {where}. Correct the cell.")
            in_ms = plain(name).endswith(("ms", "msec"))
            unit = "s" if frame[name].dtype.kind == "m" else time_unit or ("ms" if in_ms else None)
            coords[dim] = _axis(dim, axis, unit, source, is_time=dim == _time_dim(frame, axes, time_unit))
        elif dim != "channel" and column.dtype.kind == "M":
            positions[dim], levels = pd.factorize(column, sort=True)
            coords[dim] = (dim, *stored_column(pd.Series(levels)))
        else:
            positions[dim], levels = pd.factorize(column)
            coords[dim] = (dim, np.array([label(level) for level in levels], dtype=object))
            warn_of_slips(pd.DataFrame({name: pd.Series(coords[dim][1], dtype=object)}), source)
    return positions, coords


def _time_dim(frame: pd.DataFrame, axes: dict[str, str], time_unit: str | None) -> str | None:
    """The dimension that `time_unit` is about: time, or the only one of numbers that could be."""
    numeric = [dim for dim, name in axes.items() if frame[name].dtype.kind in "iuf" and dim not in ("channel", "freq")]
    return "time" if "time" in axes or time_unit is None or len(numeric) != 1 else numeric[0]


def _axis(dim: str, axis: np.ndarray, time_unit: str | None, source: str, is_time: bool) -> tuple[Any, ...]:
    if dim == "time" and time_unit is None and np.ptp(axis) >= 50 and np.median(np.diff(np.sort(axis))) >= 0.4:
        warn(
            f"{source}: the times run from {axis.min():g} to {axis.max():g}, which does not look like "
            "seconds. They were left as they are; give time_unit='ms' or time_unit='s'."
        )
        return dim, axis
    if is_time:
        return dim, axis / PER_SECOND[time_unit or "s"], {"units": "s"}
    return (dim, axis, {"units": AXIS_UNITS[dim]}) if dim in AXIS_UNITS else (dim, axis)


def _numeric(frame: pd.DataFrame, column: pd.Series, source: str) -> pd.Series:
    if column.dtype.kind in "iufb":
        return column
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    if (bad := numbers.isna() & column.notna()).any():
        problem = stray_text(column) or (
            f"column {column.name!r} must hold numbers, but has {examples(column[bad].unique(), 3)} "
            f"(first at {place(frame, bad.argmax())})"
        )
        raise ValueError(f"{source}: {problem}. Correct or empty the cell, or name the columns (value=, dims=).")
    return numbers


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
            if (may_describe or (name, dim) == ("ch_type", "channel")) and follows(frame[name], along):
                described[name] = dim
    return described


def _wide_signals(frame: pd.DataFrame, varying: list[str], constant: list[str], source: str) -> list[str]:
    """Numbers that vary within trials, and channels that are all zero or all missing, like a reference."""
    moving = [name for name in varying if frame[name].dtype.kind in "iuf" or stray_text(frame[name])]
    if not moving:
        raise ValueError(f"{source} has no numeric column that varies within trials. Name the signal with value=.")
    numeric = [name for name in constant if frame[name].dtype.kind in "iuf" and not identifies(name)]
    still = [name for name in numeric if len(moving) > 1 and not frame[name].fillna(0).any()]
    return [name for name in frame if name in (*moving, *still)]


def _warn_of_varying(frame: pd.DataFrame, names: list[str], rows: np.ndarray, source: str) -> None:
    if names:
        row = departures(frame[names[0]], rows)[0]
        seen = frame[names[0]][rows == rows[row]].unique()
        warn(
            f"{source}: left out the columns {examples(names)}, which change within a trial ({names[0]!r} is "
            f"{examples(seen, 3)} in the trial of {place(frame, row)}). Correct them, or give trial= or "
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
    chain = _chain(signals, positions, time_unit)
    has_times = (chain and chain.dim == "time") or any(coords[dim][2:] == ({"units": "s"},) for dim in positions)
    if time_unit is not None and not has_times:
        raise ValueError(
            f"time_unit={time_unit!r} was given, but no times were found in {source}, whose columns are "
            f"{examples(frame, 20)}. Name their column, as in dims={{'time': ...}}."
        )
    if len(signals) == 1:
        return xr.DataArray(values[..., 0], coords, ("trial", *positions), name="signal")
    if chain:
        axis = whole(chain.numbers) if chain.dim == "sample" else chain.numbers
        coords[chain.dim] = _axis(chain.dim, axis, time_unit or chain.unit, source, is_time=chain.dim == "time")
        data = xr.DataArray(values, coords, ("trial", *positions, chain.dim), name="signal").sortby(chain.dim)
        return data.transpose(..., "time") if "time" in data.dims else data
    if "channel" in positions:
        raise ValueError(f"{source} has a channel column and several signals ({examples(signals)}). Give value=.")
    coords["channel"] = np.array(signals, dtype=object)
    data = xr.DataArray(values, coords, ("trial", *positions, "channel"), name="signal")
    return data.transpose("trial", "channel", ...)


def _chain(signals: list[str], dims: Collection[str], time_unit: str | None) -> Numbered | None:
    """The axis of numbered columns, unless the table has its samples in rows."""
    found = numbered(signals, may_be_channels="channel" not in dims) if len(signals) > 1 else None
    if found is None or found.dim in dims or (found.dim != "freq" and {"time", "sample"} & set(dims)):
        return None
    return found._replace(dim="time") if time_unit and found.dim == "sample" else found
