import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from scipy import signal

from xlmm.datasets import crossed_erp
from xlmm.sim import Component, Design, Noise, epochs

AB = ["a", "b"]


def test_statsmodels_recovers_the_mixed_model():
    component = Component(
        formula="~ c + (1 + c|subject)",
        beta=[2, -1],
        sd={"subject": [1.5, 0.8]},
        corr={"subject": -0.6},
        sigma=0.5,
    )
    frame = epochs(Design(400, 4, within={"c": AB}), component, times=None, seed=0).to_dataframe()
    fit = smf.mixedlm("signal ~ c", frame, groups="subject", re_formula="~c").fit()
    assert np.abs((fit.fe_params - [2, -1]) / fit.bse_fe).max() < 3.5
    sd = np.sqrt(np.diag(fit.cov_re))
    np.testing.assert_allclose([*sd, fit.scale**0.5], [1.5, 0.8, 0.5], rtol=0.12)
    assert fit.cov_re.iloc[0, 1] / sd.prod() == pytest.approx(-0.6, abs=0.12)


def test_coefficients_by_order_and_by_name_agree():
    design = Design(2, 2, within={"c": AB, "x": [0.0, 2.0]})
    ordered = epochs(design, Component(formula="~ c * x", beta=[1, 2, 0, 4]), times=None, seed=0)
    named = Component(formula="~ c * x", beta={"c:x": 4, "c[T.b]": 2, "Intercept": 1})
    xr.testing.assert_identical(ordered, epochs(design, named, times=None, seed=0))
    np.testing.assert_allclose(ordered, 1 + (ordered["c"] == "b") * (2 + 4 * ordered["x"]))


@pytest.mark.parametrize(
    ("name", "peak", "sign", "places"),
    [
        ("P100", 0.1, 1, ["O1", "O2"]),
        ("N170", 0.17, -1, ["PO7", "PO8"]),
        ("P300", 0.3, 1, ["Pz"]),
        ("N400", 0.4, -1, ["CPz"]),
    ],
)
def test_named_waves_peak_where_and_when_they_should(name, peak, sign, places):
    erp = sign * epochs(Design(1, 1), Component(name, beta=3), channels=64).isel(trial=0)
    np.testing.assert_allclose(erp.sel(channel=places, time=peak), 3, rtol=1e-6)
    assert erp.max() <= 3 and erp.min() == 0
    assert (erp.sel(channel="Fpz") == 0).all()


def test_hanning_is_scipys_window_and_any_array_serves():
    window = signal.windows.hann(125)
    for waveform in ("hanning", window):
        eeg = epochs(Design(1, 1), Component(waveform, pattern={"Pz": 2}), times=(0, 1.24), channels=["Cz", "Pz"])
        np.testing.assert_allclose(eeg[0], [0 * window, 2 * window], atol=1e-6)


def test_latency_jitter_by_trial_and_by_subject():
    component = Component("P300", jitter={"trial": 0.02, "subject": 0.04})
    eeg = epochs(Design(300, 10), component, seed=0)
    latency = ((eeg * eeg["time"]).sum("time") / eeg.sum("time")).groupby("subject")
    assert float(latency.var(ddof=1).mean()) ** 0.5 == pytest.approx(0.02, rel=0.05)
    assert float(latency.mean().std()) == pytest.approx(0.04, rel=0.12)


def test_a_seed_fixes_the_data_and_the_noise_does_not_depend_on_the_components():
    xr.testing.assert_identical(crossed_erp(3, n_subjects=4), crossed_erp(3, n_subjects=4))
    assert not np.allclose(crossed_erp(3, n_subjects=4), crossed_erp(4, n_subjects=4))
    design, wave = Design(3, 4, lost=0.2), Component("P300", sigma=1)
    parts = epochs(design, wave, seed=1) + epochs(design, noise=Noise("pink"), seed=1)
    xr.testing.assert_allclose(epochs(design, wave, Noise("pink"), seed=1), parts, atol=1e-6)


def test_positions_match_mnes_template():
    mne = pytest.importorskip("mne")
    eeg = epochs(Design(1, 1), channels=64)
    template = mne.channels.make_standard_montage("biosemi64").get_positions()["ch_pos"]
    theirs = np.array([template[name] for name in eeg["channel"].values])
    ours = np.column_stack([eeg["x"], eeg["y"], eeg["z"] - 0.04])

    def ranks(places):
        return np.argsort(np.argsort(np.linalg.norm(places[:, None] - places, axis=-1).ravel()))

    assert np.corrcoef(ranks(ours), ranks(theirs))[0, 1] > 0.98
    assert all(np.corrcoef(ours[:, axis], theirs[:, axis])[0, 1] > 0.98 for axis in range(3))


def test_own_table_channels_and_dtype():
    table = pd.DataFrame({"patient": pd.Categorical(["q", "p", "q"], ["q", "p"])}, index=[7, 8, 9])
    like = epochs(Design(1, 1), channels=100)
    eeg = epochs(
        table,
        Component(formula="~ patient", beta=[0, 1], pattern="E1"),
        channels=like,
        times=None,
        dtype="f8",
    )
    assert eeg.dims == ("trial", "channel") and eeg.dtype == np.float64
    np.testing.assert_array_equal(eeg.sel(channel="E1"), [0, 1, 0])
    np.testing.assert_array_equal(eeg["x"], like["x"])


def test_large_data_are_built_in_place():
    noise = [Noise("ar", spatial=0.1), Noise(per="subject")]
    tracemalloc.start()
    eeg = epochs(Design(30, 100), Component("P300"), noise, channels=64)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.3 * eeg.nbytes


@pytest.mark.parametrize(
    ("component", "options", "message"),
    [
        ({"formula": "~ c", "beta": [1]}, {}, "one finite number for each"),
        ({"formula": "~ c", "beta": {"d": 1}}, {}, "the formula has"),
        ({"formula": "~ 1 + (1|subject)"}, {}, "Give sd for each"),
        ({"sd": {"subject": 1}}, {}, "Give sd for each"),
        ({"formula": "~ 1 + (1|subject)", "sd": {"subject": -1}}, {}, "positive"),
        ({"formula": "~ (c|subject)", "sd": {"subject": [1, 1]}, "corr": {"subject": 2}}, {}, "impossible"),
        ({"waveform": "P9000"}, {}, "unknown"),
        ({"waveform": [1, 2]}, {}, "one per time"),
        ({"pattern": {"Oz": 1}}, {"channels": 2}, "not among"),
        ({"pattern": [1, 2, 3]}, {"channels": 2}, "one per channel"),
        ({"jitter": 0.1}, {"times": None}, "time axis"),
        ({}, {"channels": ["Q7"]}, "No position"),
        ({}, {"times": (1, 0)}, "first and last"),
        ({}, {"dtype": int}, "float32 or float64"),
    ],
)
def test_bad_input_is_refused(component, options, message):
    with pytest.raises(ValueError, match=message):
        epochs(Design(3, 3, within={"c": AB}), Component(**component), **options)
