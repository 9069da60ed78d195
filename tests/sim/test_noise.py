import numpy as np
import pytest
from scipy import signal, stats
from statsmodels.tsa.arima_process import arma_acf

from xlmm.sim import Design, Noise, continuous, cut, epochs

AB = ["a", "b"]


@pytest.mark.parametrize(("kind", "exponent"), [("white", 0), ("pink", -1), ("red", -2)])
def test_spectra_have_their_slope_and_sd(kind, exponent):
    eeg = epochs(Design(20, 20), noise=Noise(kind, 3.0), times=(0, 4), seed=0)
    frequency, power = signal.welch(eeg.values, 100, nperseg=400)
    band = (frequency >= 2) & (frequency <= 40)
    slope = np.polyfit(np.log(frequency[band]), np.log(power.mean(axis=0)[band]), 1)[0]
    assert slope == pytest.approx(exponent, abs=0.05)
    assert float(eeg.std()) == pytest.approx(3, rel=0.03)


@pytest.mark.parametrize("cut_from_a_recording", [False, True])
def test_ar_noise_has_the_autocorrelation_of_statsmodels(cut_from_a_recording):
    design, noise = Design(10, 100), Noise("ar", ar=[1.2, -0.5])
    eeg = cut(continuous(design, noise=noise, seed=0)) if cut_from_a_recording else epochs(design, noise=noise, seed=0)
    found = [np.mean(eeg.values[:, : 101 - lag] * eeg.values[:, lag:]) for lag in range(8)]
    np.testing.assert_allclose(found, arma_acf([1, -1.2, 0.5], [1], 8), atol=0.03)


def test_smoothing_is_a_gaussian_filter():
    values = epochs(Design(20, 50), noise=Noise(smooth=0.03), seed=0).values
    found = [np.mean(values[:, : 101 - lag] * values[:, lag:]) for lag in range(10)]
    np.testing.assert_allclose(found, np.exp(-(np.arange(10) ** 2) / (4 * 3**2)), atol=0.04)


def test_channels_correlate_by_distance_or_as_given():
    eeg = epochs(Design(20, 20), noise=Noise(spatial=0.1), channels=8, seed=0)
    places = np.column_stack([eeg[axis] for axis in "xyz"])
    expected = np.exp(-np.linalg.norm(places[:, None] - places, axis=-1) / 0.1)
    for data in (eeg, cut(continuous(Design(20, 20), noise=Noise(spatial=expected), channels=8, seed=0))):
        np.testing.assert_allclose(np.cov(np.moveaxis(data.values, 1, 0).reshape(8, -1)), expected, atol=0.03)


@pytest.mark.parametrize("levels", [AB, ["a", "b", "c"], [-0.5, 0.5]])
def test_a_slope_has_the_stated_sd_and_leaves_the_subject_mean_alone(levels):
    noise = Noise(sd=2.0, per="subject", slope="c")
    eeg = epochs(Design(100, 2, within={"c": levels}), noise=noise, seed=0)
    cells = eeg.to_dataframe().groupby(["c", "subject", "time"])["signal"]
    assert cells.std().max() == 0
    assert (cells.mean()[levels[1]] - cells.mean()[levels[0]]).std() == pytest.approx(2, rel=0.03)
    assert cells.mean().groupby(["subject", "time"]).mean().abs().max() < 1e-5


def test_heavy_tails_are_students():
    values = epochs(Design(100, 100), noise=Noise(df=4), times=None, seed=0).values
    assert stats.kstest(values, stats.t(4, scale=np.sqrt(2 / 4)).cdf).pvalue > 0.001
    assert stats.kstest(values, "norm").pvalue < 1e-6


@pytest.mark.parametrize("scale", [{"c": {"b": 3}}, lambda table: np.where(table["c"] == "b", 3, 1)])
def test_unequal_noise(scale):
    eeg = epochs(Design(10, 10, within={"c": AB}), noise=Noise(sd=2, scale=scale), seed=0)
    np.testing.assert_allclose(eeg.groupby("c").std(...), [2, 6], rtol=0.03)


def test_noise_from_a_function():
    eeg = epochs(Design(2, 2), noise=Noise(lambda rng, shape, sfreq: np.full(shape, sfreq), 2), channels=3)
    assert (eeg == 200).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "blue"}, "unknown"),
        ({"sd": -1}, "positive"),
        ({"kind": "ar", "ar": 1.0}, "stationary"),
        ({"slope": "c"}, "needs per"),
        ({"per": "school"}, "no column 'school'"),
        ({"df": 2}, "more than 2"),
        ({"scale": {"c": {"z": 2}}}, "has the levels"),
        ({"scale": lambda table: [1, 2]}, "per trial"),
        ({"spatial": np.eye(3)}, "2 x 2"),
        ({"spatial": np.array([[1, 2], [2, 1]])}, "impossible"),
    ],
)
def test_bad_noise_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        epochs(Design(2, 2, within={"c": AB}), noise=Noise(**options), channels=2)
