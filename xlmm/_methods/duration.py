"""Roughly what the steps after a fit will cost, so that a long `test` can say so at its start.

The rates are CPU seconds on the machine of docs/performance.md.
"""

from xlmm._resampling.plan import Plan

_PER_SCORE = 2e-9  # for a trial, a feature and a tested column
_PER_STATISTIC = 2.5e-8  # to enhance a resampled value
_PER_LEVEL, _PER_SHUFFLED_TRIAL = 2e-11, 5e-11  # to resample it
SCORING_SHARE = 0.15  # of the fit's time, since scoring factorises each feature's equations once more


def scoring_seconds(plan: Plan, n_features: int) -> float:
    """For the passes over the trials."""
    return _PER_SCORE * len(plan.design.rows) * n_features * sum(term.k for term in plan.terms)


def resampling_seconds(plan: Plan, n_features: int, n_resamples: int, flips: bool) -> float:
    """For drawing the resamples and correcting with them."""
    drawing = _PER_LEVEL * sum(plan.levels) if flips else _PER_SHUFFLED_TRIAL * len(plan.design.rows)
    return n_features * n_resamples * sum(_PER_STATISTIC + drawing * term.k for term in plan.terms)
