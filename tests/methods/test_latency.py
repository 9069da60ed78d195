import numpy as np
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import signal, stats

import xlmm

FORMULA = "~ category + novelty"


def group(n, effect, latency, seed):
    power = xlmm.datasets.broadband(n, category=effect, category_latency=latency, sfreq=100, seed=seed)
    return power.sel(time=slice(0.1, 0.5))


@pytest.fixture(scope="module")
def groups():
    return group(6, -4, np.linspace(0.25, 0.27, 6), 1), group(9, 4, np.linspace(0.29, 0.31, 9), 2)


def test_peaks_by_sign_and_none_at_an_edge_or_a_gap():
    courses = [[0, 1, 0, -2, 0], [1, 2, 3, 4, 5], [0, 1, 3, np.nan, 0], [np.nan] * 5]
    data = xr.DataArray(courses, {"time": ("time", [0, 10, 20, 30, 40], {"units": "ms"})}, ("channel", "time"))
    np.testing.assert_array_equal(xlmm.peak_latency(data), [30, np.nan, np.nan, np.nan])
    latest = xlmm.peak_latency(data[:, ::-1].T, peak="max")
    np.testing.assert_array_equal(latest, [10, np.nan, np.nan, np.nan])
    assert latest.attrs == {"units": "ms"} and xlmm.peak_latency(data[0], peak="min") == 30


def test_a_known_lag_is_found_and_matches_scipy(groups):
    found = xlmm.compare_latencies(*groups, FORMULA, n_resamples=199, seed=0)
    assert float(found["lag"]) == pytest.approx(-0.04, abs=0.004) and found["p"] <= 0.01
    first, second = found["beta"].values
    lag = signal.correlation_lags(len(first), len(second))[np.argmax(signal.correlate(-first, second))]
    assert abs(found["lag"] - lag / 100) <= 0.005
    latencies = [xlmm.peak_latency(own.lmm.fit(FORMULA)).sel(coef="category[T.house]").values for own in groups]
    np.testing.assert_allclose(found["latency"], np.concatenate(latencies))
    assert found["ks_p"] == stats.ks_2samp(*latencies).pvalue < 0.01
    swapped = xlmm.compare_latencies(*map(xlmm.stack_channels, groups[::-1]), FORMULA, n_resamples=1)
    assert float(swapped["lag"]) == pytest.approx(-float(found["lag"]))


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_groups_course_is_statsmodels_pooled_fit(groups, family):
    stacks = [xlmm.stack_channels(own)[::7] for own in groups]
    outcome = {"gaussian": lambda y: y, "binomial": lambda y: 1.0 * (y > 0.5), "poisson": lambda y: np.rint(y.clip(0))}
    stacks = [outcome[family](own) for own in stacks]
    stacks[0][:9, 17] = np.nan
    with pytest.warns(UserWarning) as caught:
        found = xlmm.compare_latencies(*stacks, FORMULA, family=family, permute="trials", n_resamples=2)
    assert caught[0].category is xlmm.ValidityWarning
    first = found.isel(channel=found["channel_group"] == "first")
    own = stacks[0][stacks[0]["channel"].isin(first["channel"].values[first["latency"].notnull()])]
    x = np.column_stack([np.ones(len(own)), own["category"] == "house", own["novelty"] == "novel"])
    expected = sm.GLM(own.values[:, 17], x, getattr(sm.families, family.title())(), missing="drop").fit().params[1]
    assert float(found["beta"][0, 17]) == pytest.approx(expected, rel=1e-4)


def test_permuting_channels_gives_the_lags_of_all_their_splits():
    first, second = group(2, 5, [0.2, 0.24], 1), group(1, -5, 0.34, 2)
    null = xlmm.compare_latencies(first, second, FORMULA, n_resamples=50, seed=0)["null_lag"]
    turned = second.assign_coords(
        category=second["category"].copy(data=np.where(second["category"] == "face", "house", "face"))
    )
    channels = {"a": first[:, :1], "b": first[:, 1:], "c": turned}
    splits = [
        xlmm.compare_latencies({k: v for k, v in channels.items() if k != name}, own, FORMULA, n_resamples=1)["lag"]
        for name, own in channels.items()
    ]
    np.testing.assert_allclose(np.unique(null.round(8)), np.sort(splits), atol=1e-6)


def test_permuting_trials_ignores_how_channels_vary():
    first, second = group(4, 5, [0.2, 0.24, 0.28, 0.32], 1), group(4, 5, [0.22, 0.26, 0.30, 0.34], 2)
    by_channel = xlmm.compare_latencies(first, second, FORMULA, n_resamples=99, seed=0)
    with pytest.warns(xlmm.ValidityWarning, match="permute='channels'"):
        by_trial = xlmm.compare_latencies(first, second, FORMULA, permute="trials", n_resamples=99, seed=0)
    assert by_trial["lag"] == by_channel["lag"]
    assert by_channel["null_lag"].std() > 3 * by_trial["null_lag"].std()


def test_a_channel_without_a_peak_is_left_out_and_named(groups):
    first = groups[0].copy()
    first[:, 0] = -(first["category"] == "house").astype(float) * first["time"]
    with pytest.warns(UserWarning, match="left out: E1"):
        found = xlmm.compare_latencies(first, groups[1], FORMULA, n_resamples=9, seed=0)
    without = xlmm.compare_latencies(first[:, 1:], groups[1], FORMULA, n_resamples=9, seed=0)
    xr.testing.assert_allclose(found.isel(channel=slice(1, None)), without)


def test_bad_input(groups):
    first, second = groups
    for arguments, options, message in [
        ((first, second, FORMULA + " + (1|image)"), {}, "without random effects"),
        ((first, second, "~ factor(block)"), {}, "one column"),
        ((first, second[..., 1:], FORMULA), {}, "'time' coordinates"),
        ((first[..., [0, 1, 5]], second[..., [0, 1, 5]], FORMULA), {}, "evenly spaced"),
        ((first[:, 0], second, FORMULA), {}, "stack_channels"),
        ((first, second, FORMULA), {"permute": "patients"}, "not known"),
        ((first, second, FORMULA), {"family": "binomial"}, "0 or 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            xlmm.compare_latencies(*arguments, **options)
