"""The true effects of simulated data, and how well a result recovers them."""

import json
from collections.abc import Sequence

import numpy as np
import xarray as xr

from xlmm.sim._component import ComponentSource
from xlmm.sim._space import Space

TRUTH = "xlmm_truth"


def term_sizes(source: ComponentSource) -> dict[str, list[float]]:
    """Each term's Type III contrasts of the coefficients, without rounding error where they cancel."""
    sizes = {}
    for term in source.model.coding.hypotheses:
        rows = source.model.hypothesis(term)
        values = rows @ source.beta
        sizes[term] = np.where(np.abs(values) > 1e-10 * (np.abs(rows) @ np.abs(source.beta)), values, 0).tolist()
    return sizes


def record_truth(sources: Sequence[ComponentSource], space: Space) -> str:
    """The truth in factored form, as JSON: small enough for an attribute, and safe in any file format."""
    components = [
        {
            "beta": dict(zip(source.model.coding.coefs, source.beta.tolist())),
            "terms": term_sizes(source),
            "pattern": source.pattern.tolist(),
            "waveform": source.mean_waveform().tolist(),
        }
        for source in sources
    ]
    times = None if space.times is None else space.times.tolist()
    return json.dumps({"channel": space.names, "time": times, "components": components})


def truth(data: xr.DataArray) -> xr.Dataset:
    """The population effects behind simulated data.

    They travel in the attribute ``xlmm_truth``, and so survive saving and any selection of trials, channels
    or times. They describe the data as simulated: not after filtering or baseline correction, and without the
    overlap of neighbouring events in a continuous signal.

    Parameters
    ----------
    data
        Trials from `xlmm.sim` or `xlmm.datasets`.

    Returns
    -------
    Dataset
        ``beta`` over (coef, features), and ``effect`` over (term, features): whether the term's Type III
        hypothesis is false there.

    Examples
    --------
    >>> from xlmm import datasets, sim
    >>> true = sim.truth(datasets.crossed_erp(n_subjects=4, n_items=4))
    >>> true["effect"].sel(term="condition", channel="Pz", time=[0.1, 0.4]).values
    array([False,  True])
    """
    if TRUTH not in getattr(data, "attrs", {}):
        raise ValueError("These data carry no truth; pass an array from xlmm.sim or xlmm.datasets with its attrs.")
    record = json.loads(data.attrs[TRUTH])
    axes = {dim: record[dim] for dim in ("channel", "time") if record[dim] is not None}
    shape = tuple(len(labels) for labels in axes.values())
    betas: dict[str, np.ndarray] = {}
    sizes: dict[str, np.ndarray] = {}
    for component in record["components"]:
        field = np.outer(component["pattern"], component["waveform"]).reshape(shape)
        for name, value in component["beta"].items():
            betas[name] = betas.get(name, 0.0) + value * field
        for name, values in component["terms"].items():
            sizes[name] = sizes.get(name, 0.0) + np.multiply.outer(values, field)
    effects = [np.abs(size).max(axis=0) > 1e-9 * np.abs(size).max() for size in sizes.values()]
    true = xr.Dataset(
        {
            "beta": (("coef", *axes), np.reshape(list(betas.values()), (len(betas), *shape))),
            "effect": (("term", *axes), np.reshape(effects, (len(sizes), *shape)).astype(bool)),
        },
        coords={
            "coef": np.array(list(betas), dtype=object),
            "term": np.array(list(sizes), dtype=object),
            **axes,
        },
    )
    return _on_features_of(true, data, list(axes))


def _padded_to(true: xr.Dataset, times: np.ndarray) -> xr.Dataset:
    """An epoch may be cut wider than the response, and there is no effect outside it."""
    true_times = true["time"].values
    wider = np.union1d(true_times, times[(times < true_times[0]) | (times > true_times[-1])])
    return true.reindex(time=wider, fill_value={"beta": 0.0, "effect": False})


def _on_features_of(true: xr.Dataset, data: xr.DataArray, dims: list[str]) -> xr.Dataset:
    for dim in dims:
        if dim == "time" and dim in data.coords:
            true = _padded_to(true, data[dim].values)
        if dim not in data.coords or not np.isin(data[dim].values, true[dim].values).all():
            raise ValueError(
                f"The data's {dim} is no longer the simulated one. Take the truth first, and average or "
                "resample it in the same way."
            )
        true = true.sel({dim: data[dim].values})
    features = {
        name: coord.variable for name, coord in data.coords.items() if coord.dims and set(coord.dims) <= set(dims)
    }
    return true.assign_coords(features)


def scores(result: xr.Dataset | xr.DataArray, data: xr.DataArray | xr.Dataset, *, alpha: float = 0.05) -> xr.Dataset:
    """Score a result against the truth, feature by feature.

    Parameters
    ----------
    result
        A result, or p-values over (term, features). Any other dimension, such as runs, is kept. A missing p
        is not significant.
    data
        The simulated data, or their `truth`. A term that no component has is truly zero.
    alpha
        A feature is found when its p is at most this.

    Returns
    -------
    Dataset
        Per term: ``power`` (the share of true features found), ``precision`` (the share of found features
        that are true), ``false_positive_rate``, ``mcc`` (Matthews' correlation) and ``familywise_error``
        (whether any false feature was found; its mean over runs is the rate). A ratio without cases is NaN.

    Examples
    --------
    >>> import xarray as xr
    >>> from xlmm import datasets, sim
    >>> eeg = datasets.crossed_erp(n_subjects=4, n_items=4)
    >>> perfect = xr.where(sim.truth(eeg)["effect"], 0.001, 1.0)
    >>> float(sim.scores(perfect, eeg)["mcc"].sel(term="condition"))
    1.0
    """
    p = result if isinstance(result, xr.DataArray) else result.get("p_term", result.get("p"))
    effect = (data if isinstance(data, xr.Dataset) else truth(data))["effect"].reset_coords(drop=True)
    if p is None or not set(effect.dims) <= set(p.dims):
        raise ValueError(f"scores needs p-values over {effect.dims}; pass a result of the same data.")
    features = [dim for dim in effect.dims if dim != "term"]
    known = {frozenset(str(term).split(":")): term for term in effect["term"].values}
    terms = [known.get(frozenset(str(term).split(":")), term) for term in p["term"].values]
    effect = effect.reindex(term=terms, fill_value=False).assign_coords(term=p["term"].values)
    effect = effect.sel({dim: p[dim].values for dim in features})
    found = p <= alpha
    tp, fp, fn, tn = (
        (a & b).sum(features).astype(float)
        for a, b in ((found, effect), (found, ~effect), (~found, effect), (~found, ~effect))
    )

    def ratio(top: xr.DataArray, bottom: xr.DataArray) -> xr.DataArray:
        return top / bottom.where(bottom > 0)

    return xr.Dataset(
        {
            "power": ratio(tp, tp + fn),
            "precision": ratio(tp, tp + fp),
            "false_positive_rate": ratio(fp, fp + tn),
            "mcc": ratio(tp * tn - fp * fn, ((tp + fp) * (tp + fn) * (tn + fp) * (tn + fn)) ** 0.5),
            "familywise_error": fp > 0,
        }
    )
