"""From one array per patient to one array whose trials come from many channels."""

from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import xarray as xr

from xlmm._arguments import as_list
from xlmm._model.prepare import refuse_marginal
from xlmm._schema.storable import with_storable_coords
from xlmm._warnings import warn

Recordings = xr.DataArray | Mapping[str, xr.DataArray]


def stack_channels(
    recordings: Recordings, channels: Iterable[str] | None = None, *, dim: str = "trial"
) -> xr.DataArray:
    """Stack channels along the trials, so that `channel` and `patient` can be grouping factors.

    Parameters
    ----------
    recordings
        A mapping from each patient's name to an array over (trial, channel, ...), or one such array.
        Patients may differ in channels and in trials, but must share the other dimensions.
    channels
        The channels to keep, all by default. A patient's channel is named `"patient/channel"`.
    dim
        The dimension of trials.

    Returns
    -------
    xarray.DataArray
        A row for each trial of each channel, less the rows with no finite value. Along them are `channel`,
        `patient` (for a mapping), and the trial and channel coordinates that every patient has. The trials'
        own labels become `source_trial`. Lazy input stays lazy, and keeps its empty rows.

    Examples
    --------
    >>> import xlmm
    >>> patients = {name: xlmm.datasets.broadband(n, sfreq=50, seed=n) for name, n in [("a", 2), ("b", 3)]}
    >>> group = xlmm.stack_channels(patients, ["a/E1", "b/E1", "b/E3"])
    >>> dict(group.sizes)
    {'trial': 900, 'time': 40}
    """
    return stack_named(name_channels(recordings, dim), channels, dim)


def stack_named(named: list[xr.DataArray], channels: Iterable[str] | None, dim: str) -> xr.DataArray:
    """Stack some or all channels of the arrays from `name_channels`."""
    if channels is not None:
        named = _select(named, as_list(channels))
    return _concatenate([_stack_one(array, dim) for array in named], dim)


def join_stacks(stacks: Mapping[str, xr.DataArray], dim: str) -> xr.DataArray:
    """Stacked groups end to end, with the coordinates that all of them have."""
    arrays = _alike({f"the {name} group": stack for name, stack in stacks.items()}, dim)
    everywhere = set.intersection(*(set(array.coords) for array in arrays))
    return _concatenate([array.drop_vars(set(array.coords) - everywhere) for array in arrays], dim)


def _concatenate(parts: list[xr.DataArray], dim: str) -> xr.DataArray:
    everywhere = set.intersection(*(set(part.coords) for part in parts))
    if lost := sorted({str(name) for part in parts for name in part.coords if name not in everywhere}):
        warn(f"Not every patient has the coordinates {lost}, so the stacked array leaves them out.")
    parts = [part.drop_vars(set(part.coords) - everywhere) for part in parts]
    # Numbers beside text would become levels that look alike and never match.
    for name in everywhere:
        if len({part[name].dtype.kind in "OUST" for part in parts}) > 1:
            raise ValueError(f"{name!r} is text for some patients and numeric for others; make it one type.")
    return with_storable_coords(xr.concat(parts, dim, coords="minimal", compat="override", join="override"))


def name_channels(recordings: Recordings, dim: str) -> list[xr.DataArray]:
    """Each patient's array, checked, with `patient` along its channels and names that are unique."""
    if isinstance(recordings, xr.DataArray):
        named = {"the recording": _named(recordings, None, dim)}
    elif isinstance(recordings, Mapping) and len(recordings):
        named = {f"patient {name!r}": _named(array, str(name), dim) for name, array in recordings.items()}
    else:
        raise ValueError(
            f"Got {type(recordings).__name__} with no recordings by name; "
            "pass a DataArray, or a mapping from each patient's name to a DataArray."
        )
    names, counts = np.unique(np.concatenate([a["channel"].values for a in named.values()]), return_counts=True)
    if (counts > 1).any():
        raise ValueError(f"The channel names {names[counts > 1].tolist()} are used twice; make them unique.")
    return _alike(named, dim)


def _named(array: xr.DataArray, patient: str | None, dim: str) -> xr.DataArray:
    whose = "The recording" if patient is None else f"Patient {patient!r}"
    if not isinstance(array, xr.DataArray) or not {dim, "channel"} <= set(array.dims):
        got = getattr(array, "dims", type(array).__name__)
        raise ValueError(f"{whose} must be a DataArray over {dim!r} and 'channel'; got {got}.")
    prefix = "" if patient is None else f"{patient}/"
    array = array.assign_coords(channel=np.array([f"{prefix}{c}" for c in array["channel"].values], object))
    if patient is None:
        return array
    return array.assign_coords(patient=("channel", np.full(array.sizes["channel"], patient, object)))


def _alike(arrays: Mapping[str, xr.DataArray], dim: str) -> list[xr.DataArray]:
    """The arrays on the first one's samples, which they must share up to rounding."""
    reference, first = next(iter(arrays.items()))
    others = [d for d in first.dims if d not in (dim, "channel")]
    for name, array in arrays.items():
        refuse_marginal(array)
        if set(array.dims) != set(first.dims):
            problems = [f"dimensions ({array.dims} against {first.dims})"]
        elif array.attrs.get("units") != first.attrs.get("units"):
            problems = [f"units ({array.attrs.get('units')!r} against {first.attrs.get('units')!r})"]
        else:
            problems = [f"{d!r} coordinates" for d in others if not _same_axis(array[d].values, first[d].values)]
        if problems:
            raise ValueError(f"The arrays of {name} and {reference} differ in their {problems[0]}; convert one.")
    shared = {d: first[d].variable for d in others if d in first.coords}
    return [array.transpose(*first.dims).assign_coords(shared) for array in arrays.values()]


def _same_axis(a: np.ndarray, b: np.ndarray) -> bool:
    if a.shape == b.shape and a.dtype.kind == b.dtype.kind == "f" and len(b) > 1:
        return np.allclose(a, b, rtol=0, atol=1e-3 * np.abs(np.diff(b)).min())
    return np.array_equal(a, b)


def _select(named: list[xr.DataArray], channels: list[str]) -> list[xr.DataArray]:
    known = [name for array in named for name in array["channel"].values]
    wanted = {str(name) for name in channels}
    if (unknown := sorted(wanted - set(known))) or not wanted:
        problem = f"There are no channels {unknown}" if unknown else "No channel was chosen"
        raise ValueError(f"{problem}; choose among names such as {known[:3]}.")
    chosen = [array.isel(channel=[name in wanted for name in array["channel"].values]) for array in named]
    return [array for array in chosen if array.sizes["channel"]]


def _stack_one(array: xr.DataArray, dim: str) -> xr.DataArray:
    array = array.transpose("channel", dim, ...)
    n_channels, n_trials = array.shape[:2]
    rows = {
        "channel": xr.Variable(dim, np.repeat(np.arange(n_channels), n_trials)),
        dim: xr.Variable(dim, np.tile(np.arange(n_trials), n_channels)),
    }
    coords: dict[Hashable, xr.Variable] = {}
    for name, coordinate in array.coords.items():
        variable = coordinate.variable.to_base_variable()
        if not variable.dims:
            # A scalar, such as a patient's age, may differ from one patient to the next.
            variable = variable.set_dims({dim: n_trials})
        coords["source_trial" if name == dim else name] = variable.isel(rows, missing_dims="ignore")
    values = array.data.reshape(n_channels * n_trials, *array.shape[2:])
    stacked = xr.DataArray(values, coords, array.dims[1:], name=array.name, attrs=array.attrs)
    if stacked.chunks is None:
        present = np.isfinite(stacked.values).reshape(len(stacked), -1).any(axis=1)
        return stacked if present.all() else stacked.isel({dim: present})
    return stacked
