import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xlmm

matplotlib.use("agg")
FORMULA = "~ condition + group + (1|subject) + (1|item)"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def eeg():
    return xlmm.datasets.crossed_erp(n_subjects=16, n_items=10, n_channels=64, sfreq=25, effect=7)


@pytest.fixture(scope="session")
def fit(eeg):
    return eeg.lmm.fit(FORMULA)


@pytest.fixture(scope="session")
def result(eeg):
    return eeg.lmm.test(FORMULA, n_resamples=99, seed=1)


@pytest.fixture(scope="session")
def spectral(eeg):
    """A result over (frequency, time, channel), with frequencies in falling, geometric order."""
    hertz = np.geomspace(32, 4, 5)
    gain = xr.DataArray([0.1, 0.3, 0.6, 1, 0.5], {"frequency": ("frequency", hertz, {"units": "Hz"})})
    channels = ["Fp1", "Fp2", "F3", "Fz", "F4", "T7", "C3", "Cz", "C4", "T8", "P3", "Pz", "P4", "O1", "O2"]
    power = eeg.drop_vars("frequency").sel(channel=channels) * gain
    power = power + np.random.default_rng(0).normal(0, 4, power.shape)
    power = power.transpose("trial", "frequency", "time", "channel").assign_attrs(units="dB")
    return power.lmm.test(FORMULA, n_resamples=99, seed=1)
