"""One record per correction. Options, help texts and the methods sentence all come from here.

The command line imports this module for its help, so the code that needs numba is imported when it is used.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from xlmm._correction import adjustments

if TYPE_CHECKING:
    import xarray as xr

    from xlmm._correction.methods import Procedure
    from xlmm._correction.options import Options

# What a significant p vouches for: an effect somewhere, one at that feature, a share of the findings, or nothing.
Guarantee = Literal["region", "feature", "rate", "none"]


def _tfce(options: Options, template: xr.DataArray, graph: Any) -> Procedure:
    from xlmm._correction.components import padded
    from xlmm._correction.methods import Tfce

    return Tfce(padded(graph), options.e, options.h)


def _cluster_mass(options: Options, template: xr.DataArray, graph: Any) -> Procedure:
    from xlmm._correction.methods import ClusterMass

    return ClusterMass(graph, options.threshold, 1 + (options.mass == "squared"))


def _cluster_depth(options: Options, template: xr.DataArray, graph: Any) -> Procedure:
    from xlmm._correction.depth import ClusterDepth, lines_along

    return ClusterDepth(lines_along(template, options.along), options.threshold)


def _step_down(options: Options, template: xr.DataArray, graph: Any) -> Procedure:
    from xlmm._correction.methods import StepDownMax

    return StepDownMax()


def _pointwise(options: Options, template: xr.DataArray, graph: Any) -> Procedure:
    from xlmm._correction.methods import Pointwise

    return Pointwise()


@dataclass(frozen=True)
class Correction:
    """What is known of a correction before it meets any data."""

    title: str  # for captions and help
    sentence: str  # for the methods paragraph; its fields are the options, `thresholds` and `source`
    procedure: Callable[[Options, xr.DataArray, Any], Procedure] = _pointwise
    options: tuple[str, ...] = ("p_values",)  # those of its own
    variables: tuple[str, ...] = ("p_uncorrected",)  # what it adds to a result, beside any maxima
    needs_graph: bool = False
    maximum: str | None = None  # what `null_max` holds, if each resample is reduced to one value
    adjust: Callable[[np.ndarray], np.ndarray] | None = None  # from one family's own p-values to corrected ones
    guarantee: Guarantee = "feature"

    @property
    def pointwise(self) -> bool:
        """Whether it starts from each feature's own p."""
        return self.procedure is _pointwise

    @property
    def adds(self) -> tuple[str, ...]:
        """Its result's variables, beside those of every result."""
        return self.variables + ("null_max", "observed_max") * bool(self.maximum)

    @property
    def across_terms(self) -> str:
        """How several terms become one family."""
        if self.maximum:
            return "the least p of any term in each resample"
        return "pooling their p-values" if self.adjust else "Bonferroni's correction for their number"


_FAMILY_WISE = "The family-wise error rate was controlled by "
_FALSE_DISCOVERY = "The false discovery rate (FDR) was controlled by "
_MAX = Correction(
    "max-T",
    _FAMILY_WISE + "the step-down maximum statistic",
    _step_down,
    options=(),
    variables=(),
    maximum="largest statistic",
)

CORRECTIONS = {
    "tfce": Correction(
        "TFCE",
        _FAMILY_WISE + "exact threshold-free cluster enhancement (TFCE; E = {e:g}, H = {h:g}), against the largest "
        "enhanced value of each resample",
        _tfce,
        options=("e", "h"),
        variables=("tfce",),
        needs_graph=True,
        maximum="largest TFCE value",
        guarantee="region",
    ),
    "cluster": Correction(
        "cluster mass",
        _FAMILY_WISE + "cluster mass, the sum of {mass} statistics beyond {thresholds}, against the largest mass of "
        "each resample",
        _cluster_mass,
        options=("threshold", "mass"),
        variables=("cluster", "mass", "threshold"),
        needs_graph=True,
        maximum="largest cluster mass",
        guarantee="region",
    ),
    "depth": Correction(
        "cluster depth",
        _FAMILY_WISE + "cluster depth tests along {along}, with clusters beyond {thresholds}",
        _cluster_depth,
        options=("threshold", "along"),
        variables=("cluster", "threshold"),
    ),
    "max": _MAX,
    "stepdown": replace(_MAX, title="step-down max-T"),
    "fdr": Correction(
        "FDR",
        _FALSE_DISCOVERY + "Benjamini and Hochberg's procedure on {source}",
        adjust=adjustments.benjamini_hochberg,
        guarantee="rate",
    ),
    "fdr_by": Correction(
        "FDR under any dependence",
        _FALSE_DISCOVERY + "Benjamini and Yekutieli's procedure on {source}",
        adjust=adjustments.benjamini_yekutieli,
        guarantee="rate",
    ),
    "holm": Correction("Holm", _FAMILY_WISE + "Holm's procedure on {source}", adjust=adjustments.holm),
    "bonferroni": Correction(
        "Bonferroni", _FAMILY_WISE + "Bonferroni's correction of {source}", adjust=adjustments.bonferroni
    ),
    "none": Correction(
        "uncorrected", "No correction for the number of features was applied to {source}", guarantee="none"
    ),
}


def guarantee_of(result: xr.Dataset) -> Guarantee:
    """What a result's p vouches for. The methods that have no record here test regions."""
    record = CORRECTIONS.get(result.attrs.get("correction", ""))
    return record.guarantee if record else "region"


def added_by(methods: Iterable[str], has_graphs: bool) -> list[str]:
    """What `check_names` must be told of these corrections' results."""
    return [name for method in methods for name in CORRECTIONS[method].adds] + ["adjacency"] * has_graphs
