"""When coefficients peak, and whether one group of channels leads another (König et al.)."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import fft

from xlmm._adjacency.forms import listing
from xlmm._arguments import check_choice, check_count
from xlmm._correction.pvalues import Counter
from xlmm._design.weights import by_name
from xlmm._estimation.timing import check_time, peak_positions, polarity, sample_times, time_unit, vertex
from xlmm._methods.intracranial.courses import Pool, make_pool
from xlmm._methods.intracranial.stacking import join_stacks, stack_channels
from xlmm._model.gaussian import checked_survey
from xlmm._model.prepare import prepare
from xlmm._parallel.graph import single_threaded_blas
from xlmm._parallel.tiles import as_matrix
from xlmm._resampling import draws
from xlmm._resampling.plan import make_plan, resolve_terms
from xlmm._schema.layout import check_kind, labels, stamp
from xlmm._warnings import ValidityWarning, warn

_GROUPS = ("first", "second")


def peak_latency(courses: xr.Dataset | xr.DataArray, *, peak: str = "abs", dim: str = "time") -> xr.DataArray:
    """The time at which each coefficient's time course peaks.

    Parameters
    ----------
    courses
        A fit or a result, whose `beta` is used, or any array of time courses. Select the window first.
    peak
        ``"max"``, ``"min"``, or ``"abs"`` for the larger of the two.
    dim
        The dimension of time.

    Returns
    -------
    xarray.DataArray
        Latencies over the other dimensions. A course whose extreme lies at an end of the window, or beside a
        missing value, has no peak and gives NaN.

    Examples
    --------
    >>> import xlmm
    >>> power = xlmm.datasets.broadband(2, category=[6, -6], category_latency=[0.2, 0.3], sfreq=50)
    >>> xlmm.peak_latency(power.lmm.fit("~ category")).sel(coef="category[T.house]").values
    array([0.2, 0.3])
    """
    if not isinstance(courses, xr.DataArray):
        check_kind(courses, "fit", "result")
        courses = courses["beta"]
    check_choice("peak", peak, ("max", "min", "abs"))
    check_time(courses, dim)
    courses = courses.sortby(dim).transpose(..., dim)
    values = courses.values.astype(float)
    place = peak_positions(np.abs(values) if peak == "abs" else values if peak == "max" else -values)
    times = courses.isel({dim: 0}, drop=True).copy(data=courses[dim].values[place])
    return times.where(place >= 0).rename("latency").drop_attrs(deep=False).assign_attrs(courses[dim].attrs)


def compare_latencies(
    first: Any,
    second: Any,
    formula: str,
    *,
    term: Any = None,
    permute: str = "channels",
    n_trials: int = 1000,
    n_resamples: int = 1000,
    seed: int | None = None,
    family: str = "gaussian",
    dim: str = "trial",
    weights: str | None = None,
) -> xr.Dataset:
    """Test whether an effect comes earlier in one group of channels than in another.

    Each group's effect is turned so that its largest value is positive. Channels' peak latencies are compared by
    the Kolmogorov-Smirnov test, and the groups' pooled time courses by the lag of their cross-correlation's peak.
    Channels without a peak are left out of both, with a warning.

    Parameters
    ----------
    first, second
        The groups, from `xlmm.stack_channels`, or as that function takes them. Time is their only feature.
    formula
        Fixed effects only, such as ``"~ category + novelty"``.
    term
        A term of one column, by default the first.
    permute
        ``"channels"`` moves whole channels between the groups. ``"trials"`` moves single trials, as published; it
        ignores that channels differ in latency, and warns.
    n_trials
        How many trials each group draws when trials are permuted, or all its trials if they are fewer.
    n_resamples, seed, family, dim
        As for `xlmm.test`.
    weights
        The name of a coordinate along both groups' trials, or ``"noise"``, as for `xlmm.fit`.

    Returns
    -------
    xarray.Dataset
        `lag`, negative if the first group leads, with its two-sided `p` and `null_lag`; each group's `beta` and
        `peak`; each channel's `latency`, with their `median_difference`, `ks` and `ks_p`.

    Examples
    --------
    >>> import xlmm
    >>> faces = xlmm.datasets.broadband(8, category=-3, category_latency=0.25, sfreq=100, seed=1)
    >>> houses = xlmm.datasets.broadband(8, category=3, category_latency=0.28, sfreq=100, seed=2)
    >>> found = xlmm.compare_latencies(faces, houses, "~ category + novelty", n_resamples=199, seed=1)
    >>> round(float(found["lag"]), 2), bool(found["p"] < 0.05)
    (-0.03, True)
    """
    n_resamples, seed = draws.check_n_resamples(n_resamples), draws.settle_seed(seed)
    _check_permute(permute, n_trials)
    data, sides, along = _join(first, second, dim)
    design = prepare(data, formula, dim, family=family, weights=by_name(weights)).design
    terms = make_plan(design, resolve_terms(design.coding, term)).terms
    if design.factors or terms[0].k > 1 or (term is not None and len(terms) > 1):
        raise ValueError(
            f"Latencies are of one coefficient in a model without random effects, but got {formula!r} and the terms "
            f"{[own.name for own in terms]}. Remove random terms, and name one term of one column, or a contrast."
        )
    y, sides = as_matrix(data.values), sides[design.rows]
    checked_survey(y, design.rows)
    codes, channels = pd.MultiIndex.from_arrays([sides, data["channel"].values[design.rows].astype(str)]).factorize()
    group, times = channels.get_level_values(0).to_numpy(), sample_times(data[along])
    pool, members = partial(make_pool, design, terms[0], y, family=family), group == np.arange(2)[:, None]
    with single_threaded_blas():
        signs = polarity(pool(np.ones(len(codes)), codes).courses(members))
        units = pool(signs[sides], codes)
        peaks = peak_positions(units.courses(np.eye(len(group), dtype=bool)))
        members &= _with_peaks(channels, peaks)
        courses = units.courses(members)
        if permute == "trials":
            null = _null_lags(pool(signs[sides], np.arange(len(codes))), members[:, codes], n_trials, n_resamples, seed)
        else:
            null = _null_lags(units, members, len(group), n_resamples, seed)
    lag, step, unit = _lag(*courses), np.ptp(times) / (len(times) - 1), time_unit(data[along])
    latency, peak = (np.where(at >= 0, times[at], np.nan) for at in (peaks, peak_positions(courses)))
    variables = {
        "lag": ((), lag * step, unit),
        "p": ((), Counter(n_resamples, False).against(np.abs(lag), np.abs(null))),
        "null_lag": ("resample", null * step, unit),
        "beta": (("group", along), courses * signs[:, None]),
        "peak": ("group", peak, unit),
        "latency": ("channel", latency, unit),
    }
    coords = {
        "group": labels(_GROUPS),
        "channel": labels(channels.get_level_values(1)),
        "channel_group": ("channel", labels(_GROUPS)[group]),
        along: data[along].variable,
    }
    attrs = {"formula": formula, "term": terms[0].name, "permute": permute, "n_resamples": n_resamples, "seed": seed}
    return xr.Dataset(
        variables | _compare_peaks(latency[members[0]], latency[members[1]], unit), coords, stamp("latencies") | attrs
    )


def _check_permute(permute: str, n_trials: int) -> None:
    check_choice("permute", permute, ("channels", "trials"))
    check_count("n_trials", n_trials)
    if permute == "trials":
        warn(
            "Permuting trials ignores that channels differ in latency, and rejects too often where they do. "
            "Use permute='channels'.",
            ValidityWarning,
        )


def _join(first: Any, second: Any, dim: str) -> tuple[xr.DataArray, np.ndarray, str]:
    """Both groups as one (trial, time) array in order of time, each trial's group, and the name of time."""
    stacks = [
        own if isinstance(own, xr.DataArray) and "channel" not in own.dims else stack_channels(own, dim=dim)
        for own in (first, second)
    ]
    for name, stack in zip(_GROUPS, stacks):
        if stack.ndim != 2 or "channel" not in stack.coords or stack["channel"].dims != (dim,):
            raise ValueError(
                f"The {name} group is over {stack.dims}, but must be over {dim!r} and time, with `channel` along the "
                "trials. Make it with xlmm.stack_channels, and select or average any other dimension."
            )
    along = str(next(d for d in stacks[0].dims if d != dim))
    check_time(stacks[0], along)
    data = join_stacks(dict(zip(_GROUPS, stacks)), dim).transpose(dim, along)
    if not data.get_index(along).is_monotonic_increasing:
        data = data.sortby(along)
    steps = np.diff(sample_times(data[along]))
    if np.ptp(steps) > 0.01 * steps.mean():
        raise ValueError(f"A cross-correlation needs evenly spaced times, and {along!r} is not. Resample it.")
    return data, np.repeat([0, 1], [stack.sizes[dim] for stack in stacks]), along


def _with_peaks(channels: pd.MultiIndex, peaks: np.ndarray) -> np.ndarray:
    kept = peaks >= 0
    for side, name in enumerate(_GROUPS):
        if not kept[channels.get_level_values(0) == side].any():
            raise ValueError(f"No channel of the {name} group has a peak inside the epoch. Widen the window.")
    if not kept.all():
        warn(f"These channels have no peak and are left out: {listing(channels.get_level_values(1)[~kept])}.")
    return kept


def _lag(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """By how many samples `first` follows `second`: the top of a parabola through their cross-correlation's peak."""
    n = first.shape[-1]
    spectra = fft.rfft(np.nan_to_num([first, second]), 2 * n)
    correlation = fft.irfft(spectra[0] * spectra[1].conj(), 2 * n)
    place = np.argmax(correlation, axis=-1)
    around = np.take_along_axis(correlation, (place[..., None] + np.arange(-1, 2)) % (2 * n), axis=-1)
    return (place + n) % (2 * n) - n + vertex(around)


def _null_lags(pool: Pool, members: np.ndarray, limit: int, n_resamples: int, seed: int) -> np.ndarray:
    """Lags between groups of the original sizes, or of `limit`, drawn from the units in a (group, unit) mask."""
    units, sizes = np.flatnonzero(members.any(axis=0)), np.minimum(members.sum(axis=1), limit)
    lags = []
    for block in draws.blocks(n_resamples, len(units)):
        order = np.argsort(draws.uniforms(seed, block, len(units)), axis=1)[:, : sizes.sum()]
        drawn = np.full((len(block), members.shape[1]), -1, dtype=np.int8)
        np.put_along_axis(drawn, units[order], np.repeat([0, 1], sizes)[None], axis=1)
        lags.append(_lag(pool.courses(drawn == 0), pool.courses(drawn == 1)))
    return np.concatenate(lags)


def _compare_peaks(first: np.ndarray, second: np.ndarray, unit: dict[str, str]) -> dict[str, Any]:
    from scipy import stats

    test = stats.ks_2samp(first, second)
    difference = np.median(first) - np.median(second)
    return {"median_difference": ((), difference, unit), "ks": ((), test.statistic), "ks_p": ((), test.pvalue)}
