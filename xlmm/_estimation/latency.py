"""When an effect comes, with an interval over subjects and items. docs/latency.md gives the method."""

from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from xlmm._arguments import check_choice, check_level, check_share
from xlmm._design.coding import Coding
from xlmm._estimation.intervals import band_dataset, check_enough
from xlmm._estimation.timing import MEASURES, check_time, polarity, sample_times, time_unit
from xlmm._model.fit import fit_prepared
from xlmm._model.pairing import with_fit
from xlmm._model.prepare import prepare, weighed
from xlmm._parallel.graph import run, single_threaded_blas
from xlmm._parallel.memory import require_memory
from xlmm._parallel.tiles import check_data
from xlmm._resampling import draws, steps, validity
from xlmm._resampling.plan import make_plan, resolve_terms
from xlmm._resampling.schemes import Flipper
from xlmm._schema.layout import check_names, stamp, with_term_dim
from xlmm._warnings import ValidityWarning, warn

_SIGNS: dict[Any, float] = {1: 1.0, -1: -1.0, "positive": 1.0, "negative": -1.0}
_BAND = {"lower": "band_lower", "upper": "band_upper"}
_BAND_LEVEL = 0.95
_TIMES = ("latency", "lower", "upper")


def latency(
    data: xr.DataArray,
    formula: str,
    *,
    term: Any = None,
    measure: str = "area",
    fraction: float = 0.5,
    window: tuple[Any, Any] | None = None,
    sign: int | str | None = None,
    along: str = "time",
    versus: Any = None,
    level: float = 0.95,
    n_resamples: int = 2000,
    seed: int | None = None,
    generalize_over: str | Sequence[str] | None = None,
    weights: Any = None,
    family: str = "gaussian",
    totals: Any = None,
    dim: str = "trial",
) -> xr.Dataset:
    """Estimate when an effect comes, with an interval for new subjects and items.

    An effect is clear if its 95% simultaneous band excludes zero somewhere in the window. One that is not gets the
    whole window as its interval, with a warning.

    Parameters
    ----------
    data, formula, weights, family, totals, dim
        As in `fit`. Each channel, or label of any other dimension, gets its own latency.
    term
        A term of one column, or one contrast from `contrast`; by default the first term.
    measure
        ``"area"`` is the time by which `fraction` of the effect's area has passed, ``"peak"`` that of its extreme,
        and ``"onset"`` the time at which it first reaches `fraction` of that. All lie between samples.
    fraction
        Between 0 and 1.
    window
        The first and the last time to use; by default all. Choose it before you see the effect.
    sign
        1 or ``"positive"``, -1 or ``"negative"``: the side of zero that counts. By default that of the largest value.
    along
        The dimension of time.
    versus
        A second term or contrast, whose latency is subtracted.
    level
        The interval's coverage, for each latency on its own.
    n_resamples, seed, generalize_over
        As for `permute`.

    Returns
    -------
    xarray.Dataset
        `latency`, `lower`, `upper` and `clear`. With `versus` they are of the difference, which has a two-sided `p`.
        Each term's own are `term_latency`, `term_lower` and `term_upper`, and its time course is `estimate`. Times
        that are durations give seconds, and dates give seconds into the window. Lazy data are computed.

    Examples
    --------
    >>> import xlmm
    >>> pz = xlmm.datasets.crossed_erp(n_channels=4).sel(channel="Pz")
    >>> found = pz.lmm.latency("~ condition + (1|subject) + (1|item)", window=(0.2, 0.6), seed=1)
    >>> bool(found["lower"] < 0.4 < found["upper"])
    True
    """
    level, n_resamples, seed = check_level(level), draws.check_n_resamples(n_resamples), draws.settle_seed(seed)
    check_enough(n_resamples, level, "an interval")
    _check_options(measure, fraction, sign)
    data = cropped(data, dim, along, window)
    prepared = prepare(data, formula, dim, family=family, totals=totals, weights=weights, defer=True, varying=True)
    for kind in ("intervals", "latency"):
        check_names(data, prepared.feature_dims, kind)
    hypotheses = _effects(prepared.design.coding, term, versus)
    prepared = weighed(prepared)
    plan = make_plan(prepared.design, hypotheses, generalize_over)
    size = 8 * len(hypotheses) * data.size // data.sizes[dim] * (sum(plan.levels) + n_resamples // data.sizes[along])
    require_memory(2 * size, "Resampling this many time courses", "Select or average channels first.")
    validity.warn_of_ignored_subjects(plan, prepared.table)
    paired = with_fit(prepared, fit_prepared(prepared, True))
    flipper = steps.flipper_for(plan, paired, n_resamples, seed)
    work = steps.scored(flipper, paired)
    band = steps.banded(work, _BAND_LEVEL, n_resamples, [[place] for place in range(len(hypotheses))])
    errors = work.scheme.map(Flipper.errors, work.tiles, work.pooled)
    bands, parts = run(band, errors, description="Resampling", in_memory=not paired.lazy)
    out = band_dataset(paired, flipper, bands).rename(_BAND)

    def by_course(values: np.ndarray) -> np.ndarray:
        """With one axis for the courses and one for time, in place of the features."""
        lead = values.ndim - len(paired.tiles.dims)
        values = np.moveaxis(values, lead + paired.tiles.dims.index(along), -1)
        return values.reshape(*values.shape[:lead], -1, values.shape[-1])

    courses = Courses(
        *(by_course(out[name].values) for name in ("estimate", *_BAND.values())),
        *(by_course(paired.tiles.assemble([part[name] for part in parts])) for name in ("errors", "df")),
    )
    times = sample_times(data[along])
    timer = partial(MEASURES[measure].of, times=times, fraction=fraction)
    found = _timed(courses, timer, times[[0, -1]], _SIGNS.get(sign), level, n_resamples, seed)
    _warn_of_gaps(found, list(hypotheses), courses)
    sizes, unit = {d: data.sizes[d] for d in paired.tiles.dims if d != along}, time_unit(data[along])
    for name, values in found.items():
        own = {"term": len(hypotheses)} | sizes if name.startswith("term_") else sizes
        out[name] = list(own), values.reshape(tuple(own.values())), unit if name.endswith(_TIMES) else {}
    options = {"measure": measure, "fraction": float(fraction), "along": along, "level": level}
    return out.assign_attrs(stamp("latency") | options | {"n_resamples": n_resamples, "exact": 0})


def courses_of(found: xr.Dataset) -> xr.Dataset:
    """The time courses behind latencies, as `intervals` would give them."""
    bands = with_term_dim(found[["estimate", "se", *_BAND.values()]]).rename({b: a for a, b in _BAND.items()})
    return bands.assign_attrs(xlmm_kind="intervals", level=_BAND_LEVEL, simultaneous=1)


class Courses(NamedTuple):
    """One or two effects over (term, course, time)."""

    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    errors: np.ndarray  # (term, level, course, time): each level's part of the estimate's error
    df: np.ndarray


def _timed(
    courses: Courses,
    timer: Callable[[np.ndarray], np.ndarray],
    ends: np.ndarray,
    sign: float | None,
    level: float,
    n_resamples: int,
    seed: int,
) -> dict[str, np.ndarray]:
    """The Dataset's variables, over courses or over (term, course)."""
    whole = np.isfinite(courses.lower).all(axis=-1)
    signs = polarity(courses.estimate) if sign is None else np.full(whole.shape, sign)
    upright = np.nan_to_num(courses.estimate) * signs[..., None]
    clear = whole & np.where(signs[..., None] > 0, courses.lower > 0, courses.upper < 0).any(axis=-1)
    point = timer(upright)
    point = np.where(whole & (ends[0] < point) & (point < ends[1]), point, np.nan)
    drawn = _resampled(courses, upright, signs, timer, clear & np.isfinite(point), n_resamples, seed)
    lower, upper = _interval(point, drawn, clear | ~whole, ends, level)
    own = {"latency": point, "lower": lower, "upper": upper, "clear": clear}
    out = {f"term_{name}": values for name, values in own.items()} | {"term_sign": signs}
    if len(point) == 1:
        return {name: values[0] for name, values in own.items()} | out
    point, drawn, judged = point[0] - point[1], drawn[0] - drawn[1], clear.all(axis=0) | ~whole.all(axis=0)
    lower, upper = _interval(point, drawn, judged, np.ptp(ends) * np.array([-1, 1]), level)
    p = np.where(judged, _p(point, drawn), 1)
    return {"latency": point, "lower": lower, "upper": upper, "clear": clear.all(axis=0), "p": p} | out


def _resampled(
    courses: Courses,
    upright: np.ndarray,
    signs: np.ndarray,
    timer: Callable[[np.ndarray], np.ndarray],
    wanted: np.ndarray,
    n_resamples: int,
    seed: int,
) -> np.ndarray:
    """The (term, course, resample) latencies of the estimate plus errors with its robust covariance and t's tails."""
    out, n_levels = np.full((*wanted.shape, n_resamples), np.nan), courses.errors.shape[1]
    df = np.median(courses.df, axis=-1)
    for block in draws.blocks(n_resamples, max(n_levels, upright.shape[-1])):
        normal, uniform = draws.normals(seed, block, n_levels), draws.uniforms(seed, block, 1, 2).clip(1e-12)
        with single_threaded_blas():
            for term, course in np.argwhere(wanted):
                size = signs[term, course] * np.sqrt(df[term, course] / special.chdtri(df[term, course], uniform))
                errors = size * (normal @ courses.errors[term, :, course])
                out[term, course, block.start : block.stop] = timer(upright[term, course] + errors)
    return out


def _interval(point: np.ndarray, drawn: np.ndarray, judged: np.ndarray, ends: np.ndarray, level: float) -> np.ndarray:
    """What spans the percentile interval and the symmetric one, or all there is for an effect that is not clear.

    Noise pulls a latency towards one side, and more noise pulls the resamples further, away from the truth.
    """
    n = drawn.shape[-1]
    half = np.sort(np.abs(drawn - point[..., None]), axis=-1)[..., int(np.ceil(level * (n + 1) - 1e-9)) - 1]
    outside = max(int((1 - level) / 2 * (n + 1) + 1e-9), 1)
    low, high = np.moveaxis(np.sort(drawn, axis=-1)[..., [outside - 1, n - outside]], -1, 0)
    found = np.clip([np.minimum(low, point - half), np.maximum(high, point + half)], *ends)
    return np.where(judged, found, ends.reshape(2, *[1] * point.ndim))


def _p(point: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """One minus the highest level at which `_interval` excludes zero."""
    far = np.sum(np.abs(drawn - point[..., None]) >= np.abs(point[..., None]), axis=-1)
    across = np.minimum(np.sum(drawn <= 0, axis=-1), np.sum(drawn >= 0, axis=-1))
    return np.minimum(np.maximum(1 + far, 2 * (1 + across)) / (drawn.shape[-1] + 1), 1) + 0 * point


def _check_options(measure: Any, fraction: Any, sign: Any) -> None:
    check_choice("measure", measure, MEASURES)
    check_share("fraction", fraction, "a share", 0.5)
    if measure == "peak" and fraction != 0.5:
        raise ValueError(f"A peak has no fraction={fraction!r}. Leave it out, or use measure='onset'.")
    if sign is not None and not (isinstance(sign, str | Real) and sign in _SIGNS):
        raise ValueError(f"sign={sign!r} is not known. Use 1 or 'positive', -1 or 'negative', or None.")


def cropped(data: xr.DataArray, dim: str, along: str, window: Any) -> xr.DataArray:
    """The samples in the window, in order of time."""
    check_data(data, dim)
    if along == dim:
        raise ValueError(f"along={along!r} is the dimension of the trials. Name that of time.")
    check_time(data, along)
    axis, times = data[along], sample_times(data[along])
    if not np.isfinite(times).all() or len(np.unique(times)) < len(times):
        raise ValueError(f"Some times along {along!r} are missing or repeated. Give each sample a time of its own.")
    ends = (window.start, window.stop) if isinstance(window, slice) else (None, None) if window is None else window
    try:
        first, last = (
            far if end is None else _time(axis, end) for end, far in zip(ends, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise ValueError(f"window={window!r} is not a (start, end) pair of times along {along!r}.") from None
    slack, order = 1e-6 * np.ptp(times), np.argsort(times)
    kept = order[(times[order] >= first - slack) & (times[order] <= last + slack)]
    if len(kept) < 3:
        raise ValueError(
            f"window={window!r} holds {len(kept)} samples, and a latency needs three. Give it in the units of "
            f"{along!r}, which runs from {axis.values[order[0]]} to {axis.values[order[-1]]}."
        )
    return data.isel({along: slice(kept[0], kept[-1] + 1) if (np.diff(kept) == 1).all() else kept})


def _time(axis: xr.DataArray, value: Any) -> float:
    """One time on the scale of `sample_times`."""
    if axis.dtype.kind == "M":
        return (pd.Timestamp(value) - axis.values[0]) / pd.Timedelta(1, "s")
    if axis.dtype.kind == "m" and (isinstance(value, np.timedelta64) or not isinstance(value, Real)):
        return pd.Timedelta(value) / pd.Timedelta(1, "s")
    return float(value)


def _effects(coding: Coding, term: Any, versus: Any) -> dict[str, np.ndarray]:
    """The one row of weights of the term, and of the one that it is compared with."""
    out: dict[str, np.ndarray] = {}
    for argument, given in [("term", term), ("versus", versus)][: 1 + (versus is not None)]:
        found = resolve_terms(coding, given)
        name, rows = next(iter(found.items()))
        if len(rows) > 1 or (given is not None and len(found) > 1):
            what = f"{name!r} has {len(rows)} columns" if len(rows) > 1 else f"it holds {list(found)}"
            raise ValueError(
                f"{argument}= must be one effect, but {what}. Name a term of one column, or choose one contrast, as in "
                "fit.lmm.contrast(...).isel(contrast=0)."
            )
        if any(np.array_equal(rows, own) for own in out.values()):
            raise ValueError(f"versus= is the same effect as term=, {name!r}. Name another.")
        out[f"{name} (versus)" if name in out else name] = rows
    return out


def _warn_of_gaps(found: dict[str, np.ndarray], names: list[str], courses: Courses) -> None:
    """One warning for all that has no latency or no interval."""
    gaps, clear = np.isnan(courses.lower).any(axis=-1), found["term_clear"]
    reasons = {
        "is not clear{}: its band includes zero throughout the window, so its interval is the whole window": ~clear
        & ~gaps,
        "has no latency{}: it lies at an end of the window or beyond, so widen that": clear
        & np.isnan(found["term_latency"]),
        "has no latency{}: some times in the window have no estimate, so narrow that": gaps,
    }
    problems = [
        f"The effect {name!r} {text.format(f' in {own.sum():,} of {own.size:,} time courses' * (own.size > 1))}."
        for text, where in reasons.items()
        for name, own in zip(names, where)
        if own.any()
    ]
    if problems:
        warn(" ".join(problems), ValidityWarning)
