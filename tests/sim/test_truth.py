import numpy as np
import pytest
import xarray as xr

from xlmm.datasets import crossed_erp
from xlmm.sim import Component, Design, epochs, scores, truth

AB = ["a", "b"]


def test_the_truth_is_the_mean_difference_even_with_jitter():
    components = [Component("N400", "~ c", beta=[1, 2], jitter=0.05), Component("P300", "~ c", beta=[3, 1])]
    eeg = epochs(Design(50, 100, within={"c": AB}), components, channels=3, seed=0)
    means, beta = eeg.groupby("c").mean(), truth(eeg)["beta"]
    np.testing.assert_allclose(means.sel(c="a"), beta.sel(coef="Intercept"), atol=0.03)
    np.testing.assert_allclose(means.diff("c").squeeze(), beta.sel(coef="c[T.b]"), atol=0.06)


@pytest.mark.parametrize(("beta", "expected"), [([0, 0, 0, 2], True), ([0, -1, 0, 2], False)])
def test_effects_are_type_three(beta, expected):
    eeg = epochs(Design(2, 2, within={"c": AB, "d": AB}), Component(formula="~ c * d", beta=beta), times=None)
    assert truth(eeg)["effect"].sel(term=["c", "c:d"]).values.tolist() == [expected, True]


def test_the_truth_survives_saving_and_selection(tmp_path):
    eeg = crossed_erp(n_subjects=4, n_items=4)
    eeg.to_netcdf(tmp_path / "eeg.nc")
    part = {"channel": ["Pz", "Fz"], "time": slice(0.1, 0.5)}
    found = truth(xr.load_dataarray(tmp_path / "eeg.nc").sel(part))
    xr.testing.assert_equal(found, truth(eeg).sel(part))
    assert float(truth(eeg.sel(channel="Pz", time=0.4))["beta"].sel(coef="condition[T.unrelated]")) == -4
    with pytest.raises(ValueError, match="no longer the simulated one"):
        truth(eeg.mean("time", keep_attrs=True))
    with pytest.raises(ValueError, match="carry no truth"):
        truth(eeg.drop_attrs())


def test_scores_against_counts_and_pearsons_correlation():
    eeg = crossed_erp(n_subjects=4, n_items=4)
    true = truth(eeg)["effect"].sel(term="condition")
    draws = np.random.default_rng(0).uniform(size=true.shape)
    p = true.copy(data=np.where(true, draws / 10, draws)).drop_vars("term").expand_dims(term=["condition", "group"])
    result = scores(xr.Dataset({"p": p.transpose("time", ...)}), eeg)
    found, real = p.values[0].ravel() <= 0.05, true.values.ravel()
    expected = [
        found[real].mean(),
        real[found].mean(),
        found[~real].mean(),
        np.corrcoef(found, real)[0, 1],
        1,
    ]
    np.testing.assert_allclose(result.sel(term="condition").to_dataarray(), expected)
    null = result.sel(term="group")
    assert np.isnan(null["power"]) and null["precision"] == 0 and null["false_positive_rate"] == found.mean()
    assert not scores(p * np.nan, eeg)["familywise_error"].any()
