"""Trial weights, given or estimated from the noise."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from statsmodels.api import WLS

import xlmm
from benchmarks.validation import awkward
from tests.designs import crossed
from tests.model.lmer_at import assert_like_lmer

pytestmark = pytest.mark.filterwarnings("ignore::xlmm.ConvergenceWarning", "ignore::xlmm.ValidityWarning")
FORMULA = "~ a + x + (1|subject) + (1|item)"
QUICK = {"n_resamples": 49, "seed": 1}


@pytest.fixture(scope="module")
def data():
    data = crossed(shape={"time": 4})
    data[:7, 1] = np.nan
    return data.assign_coords(w=("trial", np.random.default_rng(1).lognormal(2, 0.8, len(data))))


@pytest.fixture(scope="module")
def noisy():
    """The first subject and every 30th trial are much noisier than the rest."""
    data = crossed(shape={"channel": 3, "time": 12}, slope=0, n_subjects=12, n_items=16)
    sd = np.where(np.arange(len(data)) % 30 == 29, 10, np.where(data["subject"] == "s00", 4, 0))
    data = data + sd[:, None, None] * np.random.default_rng(2).normal(size=data.shape)
    data[:40, 1] = np.nan
    return data.assign_coords(extra=("trial", sd))


def test_against_lme4(data, tmp_path):
    data = data.assign_coords(w=data["w"].where(data["subject"] != "s03", 0))
    models = [(FORMULA, True), ("~ a * b + offset(x) + (1 + a|subject)", False), ("~ scale(x) + (1|item)", True)]
    with pytest.warns(UserWarning, match=f"{int((data['w'] == 0).sum())} of {len(data)} trials .* weight is zero"):
        fits = [data.lmm.fit(formula, reml=reml, weights="w") for formula, reml in models]
    assert_like_lmer(tmp_path, [(data.isel(time=t), fit.isel(time=t)) for fit in fits for t in (0, 1)])


def test_least_squares_against_statsmodels(data):
    fit, y = data.lmm.fit("~ x", weights="w", reml=False).isel(time=0), data.values[:, 0]
    theirs = WLS(y, np.column_stack([np.ones(len(y)), data["x"]]), data["w"].values).fit()
    np.testing.assert_allclose([*fit["beta"].values, fit["loglik"]], [*theirs.params, theirs.llf], rtol=1e-10)
    explained = theirs.ess / (len(y) - 1)
    np.testing.assert_allclose(fit["r2_marginal"], explained / (explained + theirs.ssr / len(y)), rtol=1e-10)


def test_in_two_stages_a_weight_of_two_is_a_trial_that_is_there_twice(data):
    twice = np.arange(len(data)) % 3 == 0
    doubled = data.isel(trial=np.r_[np.arange(len(data)), np.flatnonzero(twice)])
    ours, theirs = data.lmm.two_stage("~ a + x", weights=1 + twice), doubled.lmm.two_stage("~ a + x")
    np.testing.assert_allclose(ours["t"], theirs["t"], rtol=1e-9)


def test_the_flip_is_that_of_scaled_rows(data):
    root = np.sqrt(data["w"].variable)
    scaled = (data * root).assign_coords(one=root, x=data["x"].variable * root)
    ours = data.lmm.test("~ x + (1|subject)", weights="w", **QUICK)
    theirs = scaled.lmm.test("~ 0 + one + x + (0 + one|subject)", terms="x", **QUICK)
    for name in ("stat", "null_max"):
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-20, 1, 1e12])
def test_equal_weights_change_sigma_alone(data, unit):
    plain, weighted = (data.lmm.test(FORMULA, weights=w, **QUICK) for w in (None, np.full(len(data), unit)))
    for name in ("stat", "beta", "se", "df", "sd", "null_max"):
        np.testing.assert_allclose(weighted[name], plain[name], rtol=1e-4, atol=1e-8, err_msg=name)
    np.testing.assert_allclose(weighted["sigma"], plain["sigma"] * np.sqrt(unit), rtol=1e-6)


def test_every_form_gives_the_same(data):
    data = data.assign_coords(trial=np.arange(len(data)) + 100)
    expected = data.lmm.fit(FORMULA, weights="w")
    for weights in (data["w"].values.tolist(), data["w"][::-1], data["w"].to_series(), data["w"].chunk(trial=50)):
        xr.testing.assert_identical(data.lmm.fit(FORMULA, weights=weights), expected)


@pytest.mark.parametrize(("value", "text"), [(-1, "-1"), (np.inf, "inf"), (np.nan, "missing")])
def test_a_bad_weight_names_its_trial(data, value, text):
    data = data.assign_coords(trial=np.arange(len(data)) + 100)
    with pytest.raises(ValueError, match=rf"position 5 \(trial 105\) is {text}"):
        data.lmm.fit(FORMULA, weights=np.where(np.arange(len(data)) == 5, value, 1))


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda d: d.lmm.fit(FORMULA, weights="W"), "Did you mean 'w'"),
        (lambda d: d.lmm.fit(FORMULA, weights="a"), "real numbers"),
        (lambda d: d.lmm.fit(FORMULA, weights=[1, 2]), "one number per trial"),
        (lambda d: d.lmm.fit(FORMULA, weights=d**2), "one number per trial"),
        (lambda d: d.lmm.fit(FORMULA, weights=np.ma.masked_greater(d["w"].values, 9)), "missing"),
        (lambda d: d.lmm.fit(FORMULA, weights=0 * d["w"]), "Every weight is zero"),
        (lambda d: d.assign_coords(weights=d["time"]).lmm.fit(FORMULA, weights="w"), "Rename"),
        (lambda d: (d > 0).lmm.fit(FORMULA, weights="w", family="binomial"), "totals="),
        (lambda d: d.lmm.test(FORMULA, weights="w", scheme="labels"), "exchanges trials"),
        (lambda d: d.lmm.cbpt(FORMULA, weights="w", null="manly"), "exchanges trials"),
        (lambda d: d.lmm.meld(FORMULA, weights="w"), "exchanges trials"),
        (lambda d: d.lmm.fit(FORMULA, weights="w").lmm.compare(d.lmm.fit(FORMULA)), "different weights"),
        (lambda d: d.lmm.permute(d.lmm.fit(FORMULA, weights="w").drop_vars("weights")), "lost"),
        (lambda d: xlmm.plot.weights(d.lmm.fit(FORMULA)), "no weights"),
    ],
)
def test_refusals(data, call, text):
    with pytest.raises(ValueError, match=text):
        call(data)


@pytest.mark.filterwarnings("ignore:.*trials are dropped")
@pytest.mark.parametrize("weights", ["w", "noise"])
def test_a_saved_fit_is_resampled_with_its_weights(data, tmp_path, weights):
    data = data.assign_coords(w=data["w"].where(data["w"] > 3, 0), x=data["x"].where(data["x"] < 2))
    data.lmm.fit(FORMULA, weights=weights).to_netcdf(tmp_path / "fit.nc")
    fit, expected = xr.load_dataset(tmp_path / "fit.nc"), data.lmm.test(FORMULA, weights=weights, **QUICK)
    for source in (data.drop_vars("w"), data.lmm.marginalize(fit)):
        result = source.lmm.permute(fit, scheme="flip", **QUICK).lmm.correct()
        xr.testing.assert_allclose(result[["stat", "p", "weights"]], expected[["stat", "p", "weights"]])
    assert "weighted" in expected.lmm.summary()
    np.testing.assert_allclose(data.lmm.fit(FORMULA, weights=fit["weights"])["t"], fit["t"])


def test_marginal_data_lack_the_modes_themselves(data):
    fit = data.lmm.fit("~ a + (1|subject)", weights="w")
    removed = (data - data.lmm.marginalize(fit)).isel(time=0).groupby("subject").mean()
    np.testing.assert_allclose(removed, fit["modes"].isel(time=0), rtol=1e-10)


def test_noise_weights_are_the_inverse_variances_somewhat_shrunk(noisy):
    weights = noisy.lmm.fit(FORMULA, weights="noise")["weights"].assign_coords(extra=noisy["extra"])
    relative = weights.groupby("extra").median()
    shrinkage = (relative / relative[0] * (1 + relative["extra"] ** 2))[1:]
    assert ((shrinkage > 1) & (shrinkage < 2.5)).all()
    assert np.std(weights[noisy["extra"] == 0]) < 0.2


def test_noise_weights_do_not_depend_on_chunks_order_or_units(noisy):
    expected = noisy.lmm.fit(FORMULA, weights="noise")["weights"].values
    lazy = noisy.chunk(trial=100, channel=1, time=5).lmm.fit(FORMULA, weights="noise")
    assert lazy["beta"].chunks
    np.testing.assert_allclose(lazy["weights"], expected, rtol=1e-8)
    order = np.random.default_rng(0).permutation(len(noisy))
    other = (noisy * xr.DataArray([1e-13, 1, 1e5], dims="channel"))[order].transpose()
    np.testing.assert_allclose(other.lmm.fit(FORMULA, weights="noise")["weights"], expected[order], rtol=1e-6)


def test_the_trials_of_a_rare_noisy_condition_are_not_weighted_by_their_own_residuals():
    data, formula = awkward.design("oddball")
    weights = data.lmm.fit(formula, weights="noise")["weights"].to_series()
    deviants = (weights / weights.groupby(data["subject"].values).transform("max"))[data["x"].values > 0]
    assert (deviants < 1 - 1e-9).mean() < 0.1


def test_a_flat_subject_does_not_take_over(noisy):
    weights = noisy.where(noisy["subject"] != "s05", 0).lmm.fit("~ a + (1|subject)", weights="noise")["weights"]
    assert weights.max() < 9 * weights.median()


@pytest.mark.parametrize("chunks", [None, {"time": 1}])
def test_test_says_when_weights_would_help(noisy, chunks):
    data = noisy.chunk(chunks) if chunks else noisy
    with pytest.warns(UserWarning, match="weights='noise'"):
        result = data.lmm.test(FORMULA, correction="max", **QUICK)
    assert not [name for name in result.coords if "gain" in name]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message=".*weights='noise'")
        data.lmm.test(FORMULA, correction="max", weights="noise", **QUICK)
        data[noisy["extra"].values == 0].lmm.test(FORMULA, correction="max", **QUICK)


def test_the_cluster_test_refits_with_the_weights(data):
    data = data.fillna(0) + 3 * data["x"]
    result = data.lmm.cbpt(FORMULA, weights="w", **QUICK)
    expected = data.mean("time").lmm.fit(FORMULA, weights="w")["beta"]
    np.testing.assert_allclose(result["cluster_beta"].isel(time=0), expected, rtol=1e-6)


def test_groups_of_channels_take_weights():
    power = xlmm.datasets.broadband(6, category=3, novelty=0, sfreq=25)
    power = power.assign_coords(w=("trial", 1.0 + np.arange(power.sizes["trial"]) % 3))
    groups = [xlmm.stack_channels(power.isel(channel=slice(i, None, 2))) for i in (0, 1)]
    found = xlmm.compare_latencies(*groups, "~ category", weights="w", **QUICK)
    np.testing.assert_allclose(found["beta"][0], groups[0].lmm.fit("~ category", weights="w")["beta"][1], atol=1e-6)
    steps = xlmm.multi_step(power, "~ category + (1|image)", weights="w", n_resamples=199, seed=1)
    assert steps.groups and all(set(result["weights"].values) == {1, 2, 3} for result in steps.groups.values())


def test_the_figure_shows_every_weight(noisy):
    fit = noisy.lmm.fit(FORMULA, weights="noise")
    ax = xlmm.plot.weights(fit)
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1], fit["weights"])
    assert [label.get_text() for label in ax.get_xticklabels()] == sorted(set(noisy["subject"].values))
    assert "Weight" in [panel.get_ylabel() for panel in xlmm.plot.diagnostics(fit).axes]
    plt.close("all")
