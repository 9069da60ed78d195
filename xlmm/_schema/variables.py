"""Every kind of Dataset that xlmm returns, with its variables and attributes. docs/format.md gives their meanings."""

from collections.abc import Iterable
from typing import NamedTuple

# Each kind, and what makes it.
KINDS = {
    "fit": ".lmm.fit",
    "null": ".lmm.permute",
    "result": ".lmm.test or a correction",
    "intervals": ".lmm.intervals",
    "contrast": ".lmm.contrast",
    "prediction": ".lmm.predict",
    "comparison": ".lmm.compare",
    "influence": ".lmm.influence",
    "latency": ".lmm.latency",
    "latencies": "xlmm.compare_latencies",
}


class Variable(NamedTuple):
    """A variable of one kind of Dataset."""

    name: str
    kind: str
    dims: tuple[str, ...]  # its own, which come before the features; `<dim>` stands for a dimension of the data
    features: bool  # whether it also runs over the feature dimensions
    carried: bool  # from a fit to its null, and from there to the result
    only: tuple[str, ...]  # the methods or options that add it; without any, every Dataset of the kind has it

    def comes_with(self, added_by: Iterable[str]) -> bool:
        """Whether these methods or options add it. A correction's record asks for its variables by their names."""
        return not self.only or not {self.name, *self.only}.isdisjoint(added_by)


def _rows(
    kind: str, names: str, dims: str = "", *, features: bool = True, carried: bool = False, only: str = ""
) -> list[Variable]:
    return [Variable(name, kind, tuple(dims.split()), features, carried, tuple(only.split())) for name in names.split()]


VARIABLES = (
    *_rows("fit", "beta se df", "coef", carried=True),
    *_rows("fit", "vcov", "coef coef2", carried=True),
    *_rows("fit", "vcov_spread", "variance_parameter coef coef2", carried=True),
    *_rows("fit", "sd", "random", carried=True),
    *_rows("fit", "corr", "random_pair", carried=True),
    *_rows("fit", "sigma", carried=True),
    *_rows("fit", "dispersion", carried=True, only="glmm"),
    *_rows("fit", "shape_parameter", carried=True, only="shape"),
    *_rows("fit", "converged singular n_obs status", carried=True),
    *_rows("fit", "t p", "coef"),
    *_rows("fit", "F df_num df_den p_term", "term"),
    *_rows("fit", "modes", "random_level"),
    *_rows("fit", "r2_marginal r2_conditional", carried=True),
    *_rows("fit", "loglik r2_adjusted checksum"),
    *_rows("fit", "binomial_totals", "binomial_trial", features=False, only="totals"),
    *_rows("fit", "weights weights_subject", "<dim>", features=False, carried=True, only="weights"),
    *_rows("fit", "covariates", "covariate", carried=True, only="covariates"),
    *_rows("fit", "subject_beta", "<dim> effect", only="two_stage"),
    *_rows("fit", "n_subjects", only="two_stage"),
    *_rows("null", "stat p_tail p_excess", "term"),
    *_rows("null", "p_outer", "term", only="outer"),
    *_rows("null", "null", "resample term"),
    *_rows("null", "df_stat", "term", features=False, carried=True),
    *_rows("null", "q_mean", "term resampled", features=False, carried=True),
    *_rows("null", "estimate lower upper", "term", carried=True, only="band"),
    *_rows("result", "stat p", "term"),
    *_rows("result", "tfce mass p_uncorrected", "term", only="correction"),
    *_rows("result", "cluster", "term", only="correction cbpt"),
    *_rows("result", "threshold", "term", features=False, only="correction"),
    *_rows("result", "null_max", "term resample", features=False, only="correction cbpt meld"),
    *_rows("result", "observed_max", "term", features=False, only="correction cbpt meld"),
    *_rows("result", "neighbours_<dim>", "<dim> slot_<dim>", features=False, only="adjacency"),
    *_rows("result", "cluster_p cluster_stat cluster_n_obs", only="cbpt"),
    *_rows("result", "cluster_t cluster_p_term", "term", only="cbpt"),
    *_rows("result", "cluster_beta cluster_se", "coef", only="cbpt"),
    *_rows("result", "stable", "term", only="meld"),
    *_rows("result", "components", "meld_component", only="meld"),
    *_rows("result", "singular_values", "meld_component", features=False, only="meld"),
    *_rows("result", "component_stat", "term meld_component", features=False, only="meld"),
    *_rows("intervals", "estimate se lower upper", "term"),
    *_rows("contrast", "estimate se t df p lower upper", "contrast"),
    *_rows("contrast", "weights", "contrast coef", features=False),
    *_rows("prediction", "estimate se df lower upper", "<dim>"),
    *_rows("comparison", "loglik aic bic", "model"),
    *_rows("comparison", "n_parameters", "model", features=False),
    *_rows("comparison", "chi2 df p"),
    *_rows("influence", "effect change", "<dim> term"),
    *_rows("influence", "estimate se", "term"),
    *_rows("influence", "n_trials", "<dim>", features=False),
    *_rows("latency", "latency lower upper clear", features=False),
    *_rows("latency", "p", features=False, only="versus"),
    *_rows("latency", "term_latency term_lower term_upper term_clear term_sign", "term", features=False),
    *_rows("latency", "estimate se band_lower band_upper", "term"),
    *_rows("latencies", "lag p median_difference ks ks_p", features=False),
    *_rows("latencies", "null_lag", "resample", features=False),
    *_rows("latencies", "beta", "group"),
    *_rows("latencies", "peak", "group", features=False),
    *_rows("latencies", "latency", "channel", features=False),
)

# Functions tell what a Dataset holds by these, so a coordinate of such a name would mislead them at any step.
TELLING = ("stat", "null", "null_max", "tfce", "cluster", "resample", "resampled", "contrast")

# The attributes that each kind may have, beside the three of `stamp`. A null has its fit's, and a result its null's.
ATTRIBUTES = {
    "fit": (
        *("formula", "family", "reml", "has_totals", "design", "trial_dim", "trials", "signal_units"),
        *("method", "method_summary", "weighting", "warnings_pending"),
    ),
    "null": (
        *("scheme", "resampled_units", "n_resamples", "seed", "exact", "hypotheses", "resampling"),
        *("resampling_rule", "null_warnings_pending"),
    ),
    "result": ("correction", "correction_parameters"),
    "intervals": (
        *("formula", "family", "design", "signal_units", "level", "simultaneous", "hypotheses"),
        *("resampled_units", "resampling", "resampling_rule", "n_resamples", "seed", "exact"),
    ),
    "contrast": ("formula", "family", "design", "level"),
    "prediction": ("formula", "family", "design", "level"),
    "comparison": (),
    "influence": ("formula", "family", "design", "signal_units", "hypotheses", "by"),
    "latency": (
        *("formula", "family", "design", "signal_units", "level", "hypotheses", "measure", "fraction", "along"),
        *("resampled_units", "resampling", "resampling_rule", "n_resamples", "seed", "exact"),
    ),
    "latencies": ("formula", "term", "permute", "n_resamples", "seed"),
}
