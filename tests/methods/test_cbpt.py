import itertools
import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import xarray as xr
from scipy import ndimage, stats

import xlmm
from xlmm._methods.intracranial.clusters import Trials, aggregate
from xlmm._methods.intracranial.published_null import permutations
from xlmm._model.prepare import prepare
from xlmm._resampling import weighting

pytestmark = pytest.mark.filterwarnings("ignore::xlmm.ConvergenceWarning")
FORMULA = "~ category + novelty + (1|image)"
MAPS = ["stat", "p", "cluster_p", "cluster_stat", "cluster_t", "null_max"]


@pytest.fixture(scope="module")
def power():
    return xlmm.datasets.broadband(3, category=[3, 0, -2], novelty=[0, 1, 0], sfreq=50)


def smooth_noise(rng, *shape):
    return ndimage.gaussian_filter1d(rng.normal(size=shape), 2, axis=-1, mode="wrap") * 2.6


def within_subjects(seed, n_subjects=8, features=(40,)):
    """A balanced 2 x 2 design, whose noise grows with time so that weighting the samples would show."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(itertools.product(range(n_subjects), "xy", "uv", range(3)), columns=["subject", *"abr"])
    y = smooth_noise(rng, len(table), *features) + smooth_noise(rng, n_subjects, *features)[table["subject"]]
    y *= np.linspace(1, 3, 40)
    y[(table["a"] == "y").to_numpy(), ..., 8:18] += 1.5
    y[(table["b"] == "v").to_numpy(), ..., 15:22] -= 1.5
    coords = {name: ("trial", table[name].to_numpy()) for name in table} | {"time": np.arange(40) / 100}
    return xr.DataArray(y, coords, ("trial", *["frequency"] * (len(features) - 1), "time"))


def paired_clusters(differences, threshold, min_samples):
    """Clusters and their Σt² from (term, subject, ..., time) differences, by paired t-tests."""
    t = stats.ttest_1samp(differences, 0, axis=1).statistic
    numbers, count = ndimage.label((np.abs(t) > threshold).any(axis=0))
    masks = [numbers == i + 1 for i in range(count)]
    masks = [mask for mask in masks if len(set(np.nonzero(mask)[-1])) >= min_samples]
    return [(mask, stats.ttest_1samp(differences[:, :, mask].mean(axis=2), 0, axis=1)) for mask in masks]


@pytest.mark.parametrize("features", [(40,), (3, 40)])
def test_the_flip_is_a_sign_flip_of_paired_differences_that_selects_again(features):
    data = within_subjects(0, 7, features)
    result = data.lmm.cbpt("~ a + b + (1|subject)", min_length=0.03, alpha=0.1)
    cells = data.values.reshape(7, 2, 2, 3, *features)
    differences = np.stack([np.diff(cells.mean(axis=axes), axis=1)[:, 0] for axes in [(2, 3), (1, 3)]])
    threshold, null = stats.t.isf(0.1 / 4, 6), []
    for signs in itertools.product([1, -1], repeat=7):
        flipped = differences * np.reshape(signs, (7, *[1] * len(features)))
        null.append(max((np.sum(own.statistic**2) for _, own in paired_clusters(flipped, threshold, 3)), default=0))
    assert result.attrs["n_resamples"] == 128 and np.count_nonzero(null) > 20
    np.testing.assert_allclose(np.sort(result["null_max"][0]), np.sort(null), rtol=1e-4)
    expected, found = np.ones(result["p"].shape), paired_clusters(differences, threshold, 3)
    for mask, own in found:
        p = np.mean(np.array(null) >= np.sum(own.statistic**2) - 1e-9)
        expected[:, mask] = np.where(own.pvalue < 0.05, p, 1)[:, None]
        np.testing.assert_allclose(result["cluster_t"].values[:, mask][:, 0], own.statistic, rtol=1e-4)
        np.testing.assert_allclose(result["cluster_p_term"].values[:, mask][:, 0], own.pvalue, rtol=1e-3)
    assert int(result["cluster"].max()) == len(found) and expected.min() < 0.1
    np.testing.assert_allclose(result["p"], expected)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_cluster_of_copies_has_the_flip_of_one_with_crossed_factors_and_a_wide_term(family, monkeypatch):
    rng = np.random.default_rng(1)
    subject, item = np.divmod(rng.permutation(12 * 15)[:160], 15)
    coords = {"subject": subject, "item": item, "c": rng.choice(list("abc"), 160), "x": rng.normal(size=15)[item]}
    y = rng.normal(size=12)[subject] + rng.normal(size=15)[item] + (coords["c"] == "b") * rng.normal(1, 1, 12)[subject]
    y = y + rng.normal(size=160) if family == "gaussian" else rng.poisson(np.exp(y / 2))
    one = xr.DataArray(y, {name: ("trial", values) for name, values in coords.items()}, "trial")
    formula = "~ c + x + (1|subject) + (1|item)"
    fit = one.lmm.fit(formula, family=family)
    null = one.lmm.permute(fit, n_resamples=200, seed=2).compute()
    with monkeypatch.context() as patch:  # a cluster's statistic is Wald's, with no floor
        weigh = weighting.weigh
        patch.setattr(weighting, "weigh", lambda own, pooled: without_floor(own, weigh(own, pooled)))
        plain = one.lmm.permute(fit, n_resamples=200, seed=2).compute()
    copies = one * xr.DataArray([1, 5, 0.1] if family == "gaussian" else [1, 1, 1], dims="time")
    result = copies.lmm.cbpt(formula, alpha=0.9, n_resamples=200, seed=2, family=family)
    thresholds = np.sqrt(stats.f.isf(0.45, [2, 1], null["df_stat"]))
    selected = (abs(null["null"].values) > thresholds).any(axis=1)
    np.testing.assert_allclose(result["null_max"][0], selected * (plain["null"].values ** 2 @ [2, 1]), rtol=1e-3)
    np.testing.assert_allclose(result["cluster_t"][:, 0], plain["stat"], rtol=1e-4)
    np.testing.assert_allclose(result["cluster_p_term"][:, 0], plain["p_tail"], rtol=1e-3)


def without_floor(own, weighed):
    parts, spread = weighed.weight**2 * own.v, np.einsum("fu,fuab->fab", weighed.weight**2, own.spread)
    tail = weighting.combined_tail(parts, np.minimum(own.df, 1 / own.concentration), spread)
    stat = weighed.stat / own.gain * np.sqrt(weighed.variance / parts.sum(axis=1))
    return weighed._replace(stat=stat, floor=0 * weighed.floor, tail=tail)


def test_a_wide_term_does_not_depend_on_its_coding():
    data = within_subjects(2)[np.random.default_rng(0).permutation(96)[:80]]
    formulas = [f"~ {term} + a + (1|subject)" for term in ("factor(r)", "relevel(factor(r), 2)")]
    one, other = (data.lmm.cbpt(formula, alpha=0.3, min_length=0.02) for formula in formulas)
    for name in MAPS:
        np.testing.assert_allclose(one[name], other[name], rtol=1e-3)


def test_the_flip_holds_its_level_and_the_published_null_does_not():
    coords = {"a": ("trial", np.tile(["x", "y"], 30)), "g": ("trial", np.arange(60) // 3)}
    noise = xr.DataArray(smooth_noise(np.random.default_rng(0), 60, 300, 60), coords, ("trial", "channel", "time"))
    result = noise.lmm.cbpt("~ a + (1|g)", n_resamples=99, seed=0)
    assert stats.binomtest(int((result["p"].min("time") <= 0.05).sum()), 300, 0.05).pvalue > 0.01
    with pytest.warns(xlmm.ValidityWarning, match="without selecting again"):
        result = noise[:, :30].lmm.cbpt("~ a", null="manly", n_resamples=99, seed=0)
    assert (result["p"].min("time") <= 0.05).mean() > 0.3


@pytest.mark.filterwarnings("ignore::xlmm.ValidityWarning")
class TestPublished:
    def test_the_seven_steps_match_statsmodels(self):
        data = within_subjects(3)[:90]
        result = data.lmm.cbpt("~ a + b", null="manly", min_length=0.03, n_resamples=30, seed=1)
        x = np.column_stack([np.ones(90), data["a"] == "y", data["b"] == "v"])
        numbers, count = ndimage.label([(sm.OLS(y, x).fit().pvalues[1:] < 0.025).any() for y in data.values.T])
        masks = [numbers == i + 1 for i in range(count) if np.sum(numbers == i + 1) >= 3]
        refits = [sm.OLS(data.values[:, mask].mean(axis=1), x).fit() for mask in masks]
        np.testing.assert_array_equal(result["cluster"][0] > 0, np.any(masks, axis=0))
        largest = max(refits, key=lambda refit: np.sum(refit.tvalues[1:] ** 2)).model.endog
        trials = Trials(largest[:, None].copy(), None, "gaussian")
        (permuted,) = permutations("manly", prepare(data, "~ a + b", "trial").design, trials, True, 30, 1)
        np.testing.assert_allclose(np.sort(permuted.y.T), np.tile(np.sort(largest), (30, 1)))
        null = np.array([np.sum(sm.OLS(y, x).fit().tvalues[1:] ** 2) for y in permuted.y.T])
        np.testing.assert_allclose(result["null_max"][0], null)
        for mask, refit in zip(masks, refits):
            own, p = result.isel(time=np.argmax(mask)), (1 + np.sum(null >= np.sum(refit.tvalues[1:] ** 2))) / 31
            np.testing.assert_allclose(own["cluster_beta"], refit.params)
            np.testing.assert_allclose(own["p"], np.where(refit.pvalues[1:] < 0.025, p, 1))

    @pytest.mark.parametrize("null, fixed", [("ter_braak", "a + b"), ("freedman_lane", "1")])
    def test_residuals_are_those_of_statsmodels_mixed_model(self, null, fixed):
        data = within_subjects(4).isel(time=12)
        data[5] = np.nan
        model = smf.mixedlm(f"y ~ {fixed}", data.to_dataframe("y").dropna(), groups="subject").fit(method="powell")
        design, trials = (
            prepare(data, "~ a + b + (1|subject)", "trial").design,
            Trials(data.values[:, None].copy(), None, "gaussian"),
        )
        (permuted,) = permutations(null, design, trials, True, 3, 0)
        assert np.isnan(permuted.y[5]).all()
        moved = np.delete(permuted.y, 5, axis=0).T - (null == "freedman_lane") * model.fittedvalues.to_numpy()
        np.testing.assert_allclose(np.sort(moved), np.tile(np.sort(model.resid), (3, 1)), atol=2e-3)
        assert not np.allclose(moved[0], model.resid, atol=0.1)

    def test_bursts_are_logistic_then_poisson_with_scaled_errors(self):
        bursts = within_subjects(5) > 0.5
        result = bursts.lmm.cbpt("~ a + b", family="binomial", null="manly", n_resamples=19)
        x = np.column_stack([np.ones(96), bursts["a"] == "y", bursts["b"] == "v"])
        sample = sm.GLM(bursts.values[:, 10].astype(int), x, sm.families.Binomial()).fit(scale="X2")
        np.testing.assert_allclose(result["stat"][:, 10], sample.tvalues[1:], rtol=1e-4)
        mask = result["cluster"].values[0] == result["cluster"].values[0, int(result["cluster_stat"].argmax("time"))]
        refit = sm.GLM(bursts.values[:, mask].sum(axis=1), x, sm.families.Poisson()).fit(scale="X2")
        assert abs(refit.scale - 1) > 0.1  # so that leaving it out would show
        np.testing.assert_allclose(result["cluster_se"][:, mask][:, 0], refit.bse, rtol=1e-4)
        np.testing.assert_allclose(result["cluster_stat"][mask], np.sum(refit.tvalues[1:] ** 2), rtol=1e-4)

    def test_totals_are_summed_and_travel_with_their_counts(self):
        data = within_subjects(5)
        totals = np.random.default_rng(0).integers(5, 30, 96)
        counts = np.rint(totals[:, None] / (1 + np.exp(-data / 3)))
        result = counts.lmm.cbpt("~ a", family="binomial", totals=totals, null="manly", n_resamples=19)
        mask = result["cluster"].values[0] == 1
        hits = counts.values[:, mask].sum(axis=1)
        outcome, x = (
            np.column_stack([hits, mask.sum() * totals - hits]),
            sm.add_constant(1.0 * (data["a"].values == "y")),
        )
        np.testing.assert_allclose(
            result["cluster_beta"][:, mask][:, 0], sm.GLM(outcome, x, sm.families.Binomial()).fit().params, rtol=1e-4
        )
        assert np.isfinite(result["null_max"]).all()


def test_it_finds_the_simulated_effects(power):
    result = power.lmm.cbpt(FORMULA, min_length=0.055, n_resamples=199, seed=1)
    found = result.lmm.clusters().sort_values("peak_channel")
    expected = [["category", 1, ["E1"]], ["novelty", 1, ["E2"]], ["category", -1, ["E3"]]]
    assert found[["term", "sign", "channels"]].to_numpy().tolist() == expected
    assert ((found["start"] <= 0.3) & (found["end"] >= 0.3)).all()
    assert "selects clusters again" in result.lmm.summary() and "0.055 s" in result.lmm.summary()


def test_a_channel_does_not_depend_on_the_others_or_on_layout(power):
    options = {"n_resamples": 99, "seed": 3}
    result = power.lmm.cbpt(FORMULA, **options)[MAPS]
    xr.testing.assert_allclose(power.sel(channel="E2").lmm.cbpt(FORMULA, **options)[MAPS], result.sel(channel="E2"))
    shuffled = power.transpose("time", "trial", "channel").isel(time=np.random.default_rng(0).permutation(40))
    other = (shuffled.astype(float) * 1e-13).chunk(time=7, trial=100).lmm.cbpt(FORMULA, **options)[MAPS]
    xr.testing.assert_allclose(other.sortby("time").transpose(..., "channel", "time"), result, rtol=1e-4)


def test_across_channels_takes_the_largest_of_all(power):
    each, joint = (power.lmm.cbpt(FORMULA, across_channels=own, n_resamples=99, seed=3) for own in (False, True))
    np.testing.assert_array_equal(joint["null_max"], each["null_max"].max("channel"))
    assert (joint["p"] >= each["p"]).all() and (joint["cluster_p"] > each["cluster_p"]).any()


def test_clusters_span_channels_that_adjacency_connects(power):
    alike = power * np.array([[1], [1], [-1]])
    result = alike.lmm.cbpt(FORMULA, adjacency={"channel": {"E1": ["E3"], "E2": []}}, n_resamples=99, seed=3)
    assert sorted(result.lmm.clusters()["channels"]) == [["E1", "E3"], ["E2"]]
    assert json.loads(result.attrs["correction_parameters"])["over"] == ["channel", "time"]


def test_the_minimum_length_is_in_the_units_of_time(power):
    one = power.isel(channel=0).sel(time=slice(0.1, 0.5))

    def longest(data, length):
        numbers = data.lmm.cbpt("~ category", min_length=length, n_resamples=1)["cluster"].values
        return np.bincount(numbers[numbers > 0], minlength=1).max()

    size, ms = longest(one, 0), np.rint(one["time"].values * 1000).astype(int)
    for times, step in [(one["time"].values.astype("f4"), 0.02), (ms, 20), (ms.astype("m8[ms]"), pd.Timedelta("20ms"))]:
        data = one.assign_coords(time=times)
        assert (longest(data, size * step), longest(data, (size + 0.1) * step)) == (size, 0)


def test_missing_values_spoil_nothing_else(power):
    data = power.copy()
    data[:, 1], data[:20, 0], data[:, 0, 3] = np.nan, np.nan, 0
    with pytest.warns(xlmm.ConvergenceWarning, match="too few trials"):
        result = data.lmm.cbpt("~ category + novelty", min_length=0.04, n_resamples=99, seed=1)
    assert result["p"][:, 1].isnull().all() and result["p"][:, 0, 3].isnull().all()
    assert result.lmm.clusters().query("term == 'category'")["channels"].sum() in (["E1", "E3"], ["E3", "E1"])
    assert float(result["cluster_n_obs"].sel(channel="E1").max()) == 280


def test_a_gap_does_not_shift_a_trials_mean():
    y = np.array([[0, 100.0], [2, 102], [np.nan, 101], [np.nan, np.nan]])
    np.testing.assert_array_equal(aggregate(Trials(y, None, "gaussian"), [np.arange(2)]).y[:, 0], [50, 52, 51, np.nan])


def test_a_saved_result_still_works(power, tmp_path):
    result = power.lmm.cbpt(FORMULA, n_resamples=99, seed=1)
    result.to_netcdf(tmp_path / "result.nc")
    again = xr.load_dataset(tmp_path / "result.nc")
    pd.testing.assert_frame_equal(again.lmm.clusters(), result.lmm.clusters())
    assert again.lmm.summary() == result.lmm.summary()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"null": "shuffle"}, "not known"),
        ({"alpha": 5}, "significance level"),
        ({"min_length": 55}, "longer than the epoch"),
        ({"min_length": -1}, "zero or more"),
        ({"over": "frequency"}, "feature dimensions are"),
        ({"over": "time", "adjacency": {"channel": "chain"}}, "span only"),
        ({"null": "manly", "across_channels": True}, "one cluster of one channel"),
        ({"null": "manly", "terms": "Intercept"}, "leaves their mean"),
        ({"null": "ter_braak", "family": "binomial"}, "permutes residuals"),
        ({"family": "binomial"}, "0 or 1"),
    ],
)
def test_bad_options(power, options, message):
    with pytest.raises(ValueError, match=message):
        power.lmm.cbpt(FORMULA, **options)
