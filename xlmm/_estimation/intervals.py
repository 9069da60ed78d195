"""Confidence bands that rest on the levels' scores, and so hold whatever slopes the data have."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xlmm._arguments import check_level
from xlmm._design.coding import Coding
from xlmm._estimation.effects import single_effects
from xlmm._model.pairing import Pair, pair
from xlmm._parallel.graph import run
from xlmm._resampling import draws, steps, untestable, validity
from xlmm._resampling.plan import make_plan
from xlmm._resampling.schemes import Flipper
from xlmm._schema.coords import with_labels
from xlmm._schema.layout import check_names, feature_coords, stamp

_FROM_FIT = ("formula", "family", "design", "signal_units")


def intervals(
    data: xr.DataArray,
    fit: xr.Dataset,
    *,
    terms: Any = None,
    level: float = 0.95,
    simultaneous: bool = True,
    n_resamples: int = 2000,
    seed: int | None = None,
    generalize_over: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """Estimate each effect with a confidence band for new subjects and items.

    Unlike the intervals of `contrast`, the band holds whether or not the formula has the slopes that the data have.

    Parameters
    ----------
    data
        The trials that were fitted. On a dask array the band stays lazy.
    fit
        Their fit.
    terms
        As for `permute`. A factor of more than two levels gives its pairwise contrasts, and any other term of several
        columns one effect per column; the band then holds for all of those together.
    level
        The band's coverage.
    simultaneous
        Whether a term's band covers its whole map, or each feature on its own.
    n_resamples, seed
        The resamples that set a simultaneous band's width, as for `permute`.
    generalize_over
        As for `permute`.

    Returns
    -------
    xarray.Dataset
        `estimate`, its robust `se`, `lower` and `upper` over (term, features). A GLMM's are on the link scale.

    Examples
    --------
    >>> import xlmm
    >>> eeg = xlmm.datasets.crossed_erp(n_channels=4)
    >>> band = eeg.lmm.intervals(eeg.lmm.fit("~ condition + (1|subject) + (1|item)"), seed=1)
    >>> bool(band["upper"].sel(term="condition", channel="Pz", time=0.4) < 0)
    True
    """
    level, n_resamples, seed = check_level(level), draws.check_n_resamples(n_resamples), draws.settle_seed(seed)
    paired = pair(data, fit, varying=True)
    check_names(paired.fit, paired.tiles.dims, "intervals")
    if simultaneous:
        check_enough(n_resamples, level, "a simultaneous band")
    families = _families(paired.design.coding, terms)
    hypotheses = {name: rows for family in families for name, rows in family.items()}
    plan = make_plan(paired.design, untestable.to_resample(hypotheses), generalize_over)
    names = [term.name for term in plan.terms]
    validity.warn_of_ignored_subjects(plan, paired.prepared.table)
    flipper = steps.flipper_for(plan, paired, n_resamples, seed)
    places = [[names.index(name) for name in family if name in names] for family in families]
    parts: Any = steps.banded(steps.scored(flipper, paired), level, n_resamples, places if simultaneous else None)
    if not paired.lazy:
        (parts,) = run(parts, description="Resampling", in_memory=True)
    out = band_dataset(paired, flipper, parts).assign_attrs(level=level, simultaneous=int(bool(simultaneous)))
    return untestable.restored(out, hypotheses)


def check_enough(n_resamples: int, level: float, what: str) -> None:
    """Refuse so few resamples that none would lie outside."""
    if (1 - level) * (n_resamples + 1) < 1 - 1e-9:
        raise ValueError(
            f"n_resamples={n_resamples} is too few for {what} at level={level}. Use at least "
            f"{int(np.ceil(level / (1 - level) - 1e-9))}."
        )


def band_dataset(paired: Pair, flipper: Flipper, parts: Any) -> xr.Dataset:
    """The tiles of `steps.banded`, with their labels and the record of the model and the resampling."""
    hypotheses = {term.name: term.rows.tolist() for term in flipper.plan.terms}
    attrs = {name: paired.fit.attrs[name] for name in _FROM_FIT} | stamp("intervals") | flipper.attrs
    attrs |= {"n_resamples": flipper.n_resamples, "seed": flipper.seed, "hypotheses": json.dumps(hypotheses)}
    coords = feature_coords(paired.fit.drop_vars("term", errors="ignore"), paired.tiles.dims)
    maps = steps.term_maps(paired, parts, steps.BAND, len(hypotheses))
    return xr.Dataset(maps, with_labels(coords, {"term": hypotheses}), attrs)


def _families(coding: Coding, terms: Any) -> list[dict[str, np.ndarray]]:
    """For each term its effects, each with one row of weights, which is zero if an empty cell rules it out."""
    families: list[dict[str, np.ndarray]] = []
    for name, rows in untestable.asked(coding, terms).items():
        effects = single_effects(coding, {name: rows}) if len(rows) > 1 else {name: rows[0]}
        taken = {own for family in families for own in family}
        families.append(
            {
                f"{name}: {own}" if own in taken else own: np.nan_to_num(row[None]) * np.isfinite(row).all()
                for own, row in effects.items()
            }
        )
    return families
