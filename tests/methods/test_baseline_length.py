"""The shortest cluster, as chosen from a baseline."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage, stats

import xlmm

FORMULA = "~ condition + (1|subject)"
pytestmark = pytest.mark.filterwarnings("ignore::xlmm.ConvergenceWarning")


@pytest.fixture(scope="module")
def noise():
    rng = np.random.default_rng(0)
    values = ndimage.gaussian_filter1d(rng.normal(size=(20, 6, 100)), 2) + rng.normal(0, 3, (10, 1, 1)).repeat(2, 0)
    coords = {"subject": ("trial", np.arange(20) // 2), "condition": ("trial", ["a", "b"] * 10)}
    return xr.DataArray(
        values, coords | {"channel": list("ABCDEF"), "time": np.arange(-400, 0, 4)}, ("trial", "channel", "time")
    )


def test_the_length_is_a_quantile_of_the_paired_t_tests_runs(noise):
    selected = stats.ttest_rel(noise[::2], noise[1::2]).pvalue < 0.2
    runs = 4 * np.bincount(ndimage.label(selected, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])[0].ravel())[1:]
    patients = {"p": noise[:, :2], "q": noise[:, 2:]}
    for given, quantile in [(noise, 0.5), (patients, 0.9)]:
        length = xlmm.baseline_cluster_length(given, FORMULA, quantile=quantile, alpha=0.2)
        assert np.mean(runs < length) < quantile <= np.mean(runs <= length)


def test_a_baseline_that_cannot_show_the_quantile_warns(noise):
    with pytest.warns(xlmm.ValidityWarning) as caught:
        length = xlmm.baseline_cluster_length(noise[:, 0, :5] + 9 * (noise["condition"] == "a"), FORMULA)
    said = " ".join(str(warning.message) for warning in caught)
    assert length == 20 and "only 1 cluster" in said and "the whole baseline" in said


def test_bad_input_is_refused(noise):
    with pytest.raises(ValueError, match="quantile=98"):
        xlmm.baseline_cluster_length(noise, FORMULA, quantile=98)
    with pytest.raises(ValueError, match="dimension 'time'"):
        xlmm.baseline_cluster_length(noise.drop_vars("time"), FORMULA)
    with pytest.raises(ValueError, match="no cluster"):
        xlmm.baseline_cluster_length(noise[:, 0, :5], FORMULA, alpha=1e-9)
