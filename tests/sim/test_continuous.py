import numpy as np
import pytest
import xarray as xr

from xlmm.sim import Component, Design, Noise, continuous, cut, epochs, truth

DESIGN = Design(3, 6, within={"c": ["a", "b"]}, lost=0.1)
WAVE = Component("N400", "~ c + (1|subject)", beta=[2, 1], sd={"subject": 1}, sigma=1, jitter=0.01)


@pytest.mark.parametrize("channels", [None, 4])
def test_without_overlap_the_cut_epochs_are_the_direct_ones(channels, tmp_path):
    noise = Noise("pink", per="item")
    continuous(DESIGN, WAVE, noise, channels=channels, seed=2).to_netcdf(tmp_path / "raw.nc")
    found = cut(xr.load_dataset(tmp_path / "raw.nc"))
    direct = epochs(DESIGN, WAVE, noise, channels=channels, seed=2)
    xr.testing.assert_equal(found.drop_vars("onset"), direct)
    xr.testing.assert_equal(truth(found), truth(direct))


def test_overlapping_responses_are_a_convolution():
    raw = continuous(Design(2, 20), Component("N400", beta=2), interval=(0.1, 0.3), times=(0, 0.8), seed=0)
    response = epochs(Design(1, 1), Component("N400", beta=2), times=(0, 0.8)).values[0]
    for subject in raw["recording"].values:
        onsets = raw["onset"].values[raw["subject"].values == subject]
        assert 0.09 < np.diff(onsets).min() < np.diff(onsets).max() < 0.31
        sticks = np.bincount(np.rint(onsets * 100).astype(int), minlength=raw.sizes["time"])
        expected = np.convolve(sticks, response)[: len(sticks)]
        np.testing.assert_allclose(raw["signal"].sel(recording=subject), expected, atol=1e-5)


def test_baseline_wider_epochs_and_the_ends_of_the_recording():
    raw = continuous(DESIGN, WAVE, Noise("red"), seed=0)
    eeg = cut(raw, (-0.5, 1.0), baseline=(-0.5, 0))
    assert abs(eeg.sel(time=slice(None, 0)).mean("time")).max() < 1e-6
    assert truth(eeg)["effect"].sel(term="c", time=[-0.5, 0.4, 1.0]).values.tolist() == [False, True, False]
    with pytest.warns(UserWarning, match="3 epochs reach outside"):
        assert cut(raw, (-2.5, 0)).isnull().any("time").sum() == 3
    with pytest.raises(ValueError, match="outside the epoch"):
        cut(raw, (0, 1), baseline=(-0.4, -0.2))
    with pytest.raises(ValueError, match="interval"):
        continuous(DESIGN, interval=(2, 1))
