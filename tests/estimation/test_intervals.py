"""Robust standard errors and bands, against clubSandwich and Student's t."""

import subprocess
from itertools import product

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xlmm
from benchmarks.validation import awkward
from tests.designs import crossed, paired
from tests.support import require_r
from xlmm._resampling.weighting import Tail

BAND = ["estimate", "se", "lower", "upper"]
CROSSED = "~ a + b + (1|subject) + (1|item)"
OPTIONS = {"n_resamples": 199, "seed": 1}
CR2 = """
suppressMessages(library(clubSandwich)); table <- read.csv(commandArgs(TRUE)[1])
model <- lme4::lmer(y ~ group + (1|subject), table)
cat(sprintf("%.12g", sqrt(vcovCR(model, type = "CR2")[2, 2])))
"""


def test_balanced_data_give_the_paired_t_interval():
    data, differences = paired()
    band = data.lmm.intervals(data.lmm.fit("~ a + (1|subject)"), level=0.9, simultaneous=False).isel(term=0)
    expected = stats.ttest_1samp(differences, 0).confidence_interval(0.9)
    np.testing.assert_allclose([band["lower"], band["upper"]], expected, atol=2e-6)


def test_unequal_groups_with_lost_trials_get_clubsandwichs_cr2(tmp_path):
    require_r("clubSandwich")
    data = crossed(3, {}, n_subjects=19, n_items=5, lost=0.4)
    data["group"] = data["subject"] < "s07"
    data.to_dataframe("y").to_csv(tmp_path / "trials.csv", float_format="%.17g")
    answer = subprocess.run(["Rscript", "-e", CR2, tmp_path / "trials.csv"], capture_output=True, text=True, check=True)
    band = data.lmm.intervals(data.lmm.fit("~ group + (1|subject)"), simultaneous=False)
    assert band["se"].item() == pytest.approx(float(answer.stdout), rel=1e-5)


@pytest.mark.parametrize("k, df, floor", [(1, 5, 0.0), (1, 11, 0.9), (1, 30, 0.5), (3, 8, 0.8)])
def test_the_tail_is_that_of_an_f_with_a_floor(k, df, floor):
    variance, stat = stats.chi2(k * df, scale=1 / (k * df)), np.array([1.5, 2.5, 4.0])
    draws = np.maximum(variance.ppf((np.arange(200_000) + 0.5) / 200_000), floor)
    expected = stats.chi2.sf(k * stat[:, None] ** 2 * draws, k).mean(axis=1)
    np.testing.assert_allclose(Tail(*np.array([k, df, floor])).p(stat), expected, rtol=0.1)


def test_a_simultaneous_band_takes_the_largest_t_of_all_sign_patterns():
    data, differences = paired()
    band = data.lmm.intervals(data.lmm.fit("~ a + (1|subject)"), n_resamples=2**12).isel(term=0)
    signs = np.array(list(product([-1, 1], repeat=12)))[:, :, None]
    maxima = np.abs(stats.ttest_1samp(signs * (differences - differences.mean(axis=0)), 0, axis=1).statistic).max(1)
    expected = np.quantile(maxima, 0.95, method="higher") * stats.sem(differences)
    np.testing.assert_allclose(band["upper"] - band["estimate"], expected, rtol=0.01)


@pytest.mark.parametrize("name, effect", [("plain", 5.0), ("skewed_trait", 0.0)])
def test_the_band_covers_where_either_kind_of_score_alone_fails(name, effect):
    covered = []
    for seed in range(100):
        data, formula = awkward.design(name, seed)
        data = data + effect * data["x"]
        band = data.lmm.intervals(data.lmm.fit(formula), terms="x", n_resamples=199, seed=seed)
        covered.append(((band["lower"] < effect) & (effect < band["upper"])).all())
    assert 0.88 <= np.mean(covered) < 1


def test_an_added_effect_moves_the_band_and_leaves_its_width():
    data = crossed(1)
    first, second = (
        own.lmm.intervals(own.lmm.fit(CROSSED), terms="a", **OPTIONS) for own in (data, data + 7 * (data["a"] == "a2"))
    )
    np.testing.assert_allclose(second["lower"] - first["lower"], 7, rtol=1e-4)


def test_lazy_data_with_gaps_give_the_same_band_as_the_test():
    data = crossed(2)
    data = data.where(np.random.default_rng(0).random(data.shape) > 0.1)
    band = data.lmm.intervals(data.lmm.fit(CROSSED), terms="a", **OPTIONS)
    lazy = data.chunk(time=4).lmm.intervals(data.chunk(time=4).lmm.fit(CROSSED), terms="a", **OPTIONS)
    assert lazy["lower"].chunks and np.isfinite(band["lower"]).all()
    xr.testing.assert_allclose(lazy[BAND].compute(), band[BAND])
    xr.testing.assert_allclose(data.lmm.test(CROSSED, terms="a", **OPTIONS)["lower"], band["lower"])


def test_a_factor_of_three_levels_gets_one_band_over_its_pairs():
    data = crossed(4)
    fit = data.lmm.fit(CROSSED)
    band, pairs = data.lmm.intervals(fit, terms="b", **OPTIONS), fit.lmm.contrast("b")
    np.testing.assert_allclose(band["estimate"], pairs["estimate"], rtol=1e-5)
    alone = data.lmm.intervals(fit, terms=pairs.isel(contrast=0), **OPTIONS)
    assert (band["upper"][0] > alone["upper"][0].values).all()


def test_a_glmm_has_its_band_on_the_scale_of_the_link():
    bursts = crossed(5, effect=2) > 0
    fit = bursts.lmm.fit("~ a + (1|subject)", family="binomial")
    band = bursts.lmm.intervals(fit, **OPTIONS)
    np.testing.assert_allclose(band["estimate"][0], fit["beta"][1], rtol=1e-5)
    assert (band["lower"] > 0).all()


def test_too_few_resamples_are_refused():
    data = crossed()
    with pytest.raises(ValueError, match="Use at least 99"):
        xlmm.intervals(data, data.lmm.fit(CROSSED), level=0.99, n_resamples=50)
