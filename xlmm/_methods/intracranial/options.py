"""The cluster test's options: checked, turned into a selection rule, and put into words."""

import json
from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._adjacency.graphs import product, resolve
from xlmm._arguments import as_list, check_positive
from xlmm._estimation.timing import sample_step, sample_times, time_unit
from xlmm._methods.intracranial.clusters import Selection
from xlmm._methods.intracranial.published_null import PUBLISHED
from xlmm._model.families import family_of
from xlmm._resampling.account import describe_flip
from xlmm._resampling.schemes import Flipper


class Settings(NamedTuple):
    """The options that every channel shares."""

    null: str
    alpha: float
    n_resamples: int
    seed: int
    exact: bool
    reml: bool
    family: str
    across_channels: bool


def spanned_dims(data: xr.DataArray, dim: str, over: str | Sequence[str] | None, adjacency: Any) -> list[str]:
    """The dimensions that clusters span, in the data's order."""
    dims = [str(d) for d in data.dims if d != dim]
    connected = [d for d in dims if isinstance(adjacency, Mapping) and adjacency.get(d) is not None]
    connected += [d for d in dims if isinstance(adjacency, xr.DataArray) and d in adjacency.dims]
    if over is None:
        over = [d for d in dims if d in connected or (d != "channel" and data.get_index(d).dtype.kind in "iufmM")]
    over = as_list(over)
    if not over or not set(over) <= set(dims):
        raise ValueError(
            f"Clusters need a dimension to span, such as time, but over={over} and the feature dimensions are {dims}. "
            "Name some of those, or use .lmm.fit for a single value per trial."
        )
    if unused := [d for d in connected if d not in over]:
        raise ValueError(f"adjacency connects {unused}, but clusters span only over={over}. Add them, or remove it.")
    return [d for d in dims if d in over]


def selection_for(
    data: xr.DataArray, dim: str, over: list[str], adjacency: Any, min_length: Any
) -> tuple[Selection, dict[str, Any], float]:
    """The rule for one channel's clusters, every feature dimension's graph, and the minimum length as a number."""
    dims = [str(d) for d in data.dims if d != dim]
    graphs = resolve(data, dims, dict.fromkeys(set(dims) - set(over)) | _by_dimension(adjacency, over))
    graph, shape = product([graphs[d] for d in over]), {d: data.sizes[d] for d in over}
    if isinstance(min_length, timedelta | np.timedelta64):
        if "time" in data.coords and data["time"].attrs.get("units", "s") != "s":
            raise ValueError(f"Times are in {data['time'].attrs['units']!r}, so give min_length as a number of those.")
        min_length = pd.Timedelta(min_length).total_seconds()
    check_positive("min_length", min_length)
    if not min_length:
        return Selection(graph, np.zeros(len(graph[0]) - 1), 0.0), graphs, 0.0
    along = _time_dim(over)
    if along not in data.coords or data[along].dtype.kind not in "iufmM":
        raise ValueError(f"min_length is in the units of the coordinate {along!r}, which must hold times. Assign them.")
    times = sample_times(data[along])
    step = sample_step(times)
    # A hundredth of a sample absorbs the rounding of times, in single precision too.
    min_span = min_length - 1.01 * step
    if min_span > np.ptp(times):
        raise ValueError(
            f"min_length={min_length:g} is longer than the epoch, which lasts {np.ptp(times) + step:g}. Give it in "
            f"the units of {along!r}, as 0.055 for 55 ms if those are seconds."
        )
    spread = xr.Variable(along, times).set_dims(shape).values.ravel()
    return Selection(graph, spread, min_span), graphs, float(min_length)


def _time_dim(over: list[str]) -> str:
    if "time" not in over and len(over) > 1:
        raise ValueError(f"min_length is a length of time, but clusters span {over}. Rename one of them 'time'.")
    return "time" if "time" in over else over[0]


def _by_dimension(adjacency: Any, over: list[str]) -> dict[str, Any]:
    if isinstance(adjacency, xr.DataArray):
        return {d: adjacency for d in over if d in adjacency.dims}
    if adjacency is not None and not isinstance(adjacency, Mapping):
        raise ValueError(f"adjacency is a {type(adjacency).__name__}, but must map a dimension to its neighbours.")
    return dict(adjacency or {})


def describe(
    flipper: Flipper, settings: Settings, data: xr.DataArray, dim: str, over: list[str], min_length: float
) -> dict[str, Any]:
    """A result's attrs, with the sentences of its methods paragraph."""
    plan, names = flipper.plan, [term.name for term in flipper.plan.terms]
    level = f"{settings.alpha / len(names):.3g}" + f" ({settings.alpha:.3g} over {len(names)} terms)" * (len(names) > 1)
    text = (
        f"Following König et al., samples at which {' or '.join(names)} had p < {level} were joined into clusters "
        f"over {' and '.join(over)}"
    )
    if min_length:
        unit = time_unit(data[_time_dim(over)]).get("units", "")
        text += f", and those shorter than {min_length:g} {unit}".rstrip() + " were discarded"
    family = family_of(settings.family)
    text += (
        f". A cluster's statistic was the sum of the terms' squared t for its {'sum' if family.sum_family else 'mean'}"
    )
    count = f"all {settings.n_resamples} sign patterns" if settings.exact else f"{settings.n_resamples} resamples"
    if settings.null == "flip":
        text += (
            f". It was compared with the largest of each of {count} (seed {settings.seed}) of a studentised wild "
            f"cluster bootstrap{describe_flip(json.loads(flipper.attrs['resampling']), names)} The test keeps the "
            "fitted variances and selects clusters again in every resample. "
        )
    else:
        text += ", with standard errors scaled by the dispersion" * family.fixed_dispersion
        text += (
            f". It was compared with {count} (seed {settings.seed}) of the largest cluster, in which "
            f"{PUBLISHED[settings.null]}; clusters were not selected again, so the p-values are too small. "
        )
    text += "A term was given a cluster's p where its own p in that cluster was below the same threshold."
    if separate := " and ".join(str(d) for d in data.dims if d != dim and d not in over):
        joint = "and p holds over all of them together" if settings.across_channels else "without correction over them"
        text += f" Each {separate} was tested on its own, {joint}."
    return {
        "scheme": settings.null,
        **(flipper.attrs if settings.null == "flip" else {"resampled_units": "trial"}),
        "n_resamples": settings.n_resamples,
        "seed": settings.seed,
        "exact": int(settings.exact),
        "hypotheses": plan.hypotheses,
        "method_summary": text,
    }
