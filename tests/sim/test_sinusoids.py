import numpy as np
import pytest

from xlmm.sim import sinusoids


def test_each_series_holds_fifty_frequencies_of_the_stated_spectrum():
    series = 17.7 * sinusoids(np.random.default_rng(0), (100, 4, 1000), 1000).reshape(400, 1000)
    amplitude = np.abs(np.fft.rfft(series)) / 500
    present = amplitude > 0.01
    assert (present.sum(axis=1) == 50).all()
    assert np.flatnonzero(present.any(axis=0)).tolist() == list(range(1, 126))
    power = 1 / (1 + (np.arange(1, 126) / 2.5) ** 2)
    np.testing.assert_allclose(amplitude.max(axis=0)[1:126], 20 * np.sqrt(power / power[0]), rtol=2e-3)


def test_a_mean_of_fifty_trials_has_the_papers_noise():
    means = 17.7 * sinusoids(np.random.default_rng(0), (400, 50, 100), 100).mean(axis=1)
    assert means.std() == pytest.approx(2.5, rel=0.04)


def test_a_long_series_is_seamless():
    series = sinusoids(np.random.default_rng(0), (2, 5000), 500)
    np.testing.assert_allclose(series[:, 4000:4500], series[:, :500], atol=1e-4)
