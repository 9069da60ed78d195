import json
import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xlmm
from tests.support import recording

pytestmark = pytest.mark.filterwarnings("error")
TIME = np.arange(100) * 0.004
RULE = {"peak": "max", "search": {"time": (0.08, 0.32)}, "conditions": "condition"}


def bump(centre=0.2, width=0.03, height=3.0):
    return height * np.exp(-0.5 * ((TIME - centre) / width) ** 2)


def experiment(a=None, b=None, *, noise=(1, 1), trials=(20, 20), subjects=12, seed=0):
    """Two conditions within subjects; the waveforms are strongest at Cz."""
    second = np.tile(np.repeat([0, 1], trials), subjects)
    waves = np.array([bump() if a is None else a, bump() if b is None else b])
    values = np.random.default_rng(seed).normal(size=(second.size, 3, TIME.size))
    values = values * np.array(noise)[second, None, None] + waves[second, None] * np.array([[0.5], [1], [0.2]])
    coords = {
        "subject": ("trial", np.repeat(np.arange(subjects), sum(trials))),
        "condition": ("trial", np.array(["a", "b"], object)[second]),
        "channel": ["Fz", "Cz", "Oz"],
        "x": ("channel", [0.0, 0.0, 0.0]),
        "y": ("channel", [0.05, 0.0, -0.1]),
        "time": TIME,
    }
    return xr.DataArray(values, dims=("trial", "channel", "time"), coords=coords, attrs={"units": "µV"})


def test_peak_and_window_match_mne_on_a_recording():
    import mne

    eeg = recording("uci_alcoholism").sel(channel=["PO7", "PO8", "O1", "O2"])
    info = mne.create_info(list(eeg["channel"].values), 256, "eeg")
    epochs = mne.EpochsArray(eeg.values.astype(float), info, verbose="error")
    channel, latency = epochs.average().get_peak(tmin=0.12, tmax=0.24, mode="neg")
    values = eeg.lmm.roi(peak="min", search={"time": slice(0.12, 0.24)}, window={"time": 4 / 256})
    assert (values["channel"].item(), values["time"].item()) == (channel, pytest.approx(latency))
    expected = epochs.pick([channel]).crop(latency - 2 / 256, latency + 2 / 256).get_data().mean(axis=(1, 2))
    np.testing.assert_allclose(values, expected, atol=1e-9)
    xr.testing.assert_equal(values["subject"].variable, eeg["subject"].variable)


@pytest.mark.parametrize("kind", ["eeg", "mag"])
def test_global_field_power_peaks_where_mne_draws_it(kind):
    import matplotlib.pyplot as plt
    import mne

    eeg = (
        recording("uci_alcoholism").isel(channel=slice(0, 60, 4)).sel(time=slice(0.05, 0.6)).assign_coords(ch_type=kind)
    )
    evoked = mne.EvokedArray(eeg.mean("trial").values, mne.create_info(15, 256, kind), verbose="error")
    figure = evoked.plot(gfp="only", spatial_colors=False, show=False, verbose="error")
    curve = max((line.get_ydata() for line in figure.axes[0].lines), key=np.nanstd)
    plt.close(figure)
    values = eeg.lmm.roi(peak="gfp")
    assert values["time"] == eeg["time"][np.argmax(curve)]
    np.testing.assert_allclose(values, eeg.sel(time=values["time"], channel=values["channel"]))


def test_global_field_power_ignores_the_reference_and_takes_channels_and_gaps():
    eeg = experiment() + bump(0.1, 0.01, 20)  # the same at every channel
    assert eeg.lmm.roi(peak="abs")["time"] == pytest.approx(0.1)
    values = eeg.transpose("time", "trial", "channel").lmm.roi(peak="gfp", conditions="condition")
    assert (values["channel"].item(), values["time"].item()) == ("Cz", pytest.approx(0.2, abs=0.009))
    pooled = eeg.chunk(trial=100).lmm.roi(peak="gfp", channels=["Fz", "Oz"], window=0.008)
    around = eeg.sel(channel=["Fz", "Oz"], time=slice(values["time"] - 0.005, values["time"] + 0.005))
    np.testing.assert_allclose(pooled, around.mean(["channel", "time"]))
    assert pooled["channel"] == "Oz"
    eeg.values[:, 0] = np.nan
    assert eeg.lmm.roi(peak="gfp")["time"] == pytest.approx(0.2, abs=0.009)
    for text, (data, rule) in {
        "needs a dimension 'channel'": (eeg[:, 1], {}),
        "two channels or more": (eeg, {"search": {"channel": "Cz"}}),
        "leaves out of the field": (eeg, {"search": {"channel": ["Cz", "Oz"]}, "channels": "Fz"}),
        "no values at the peak": (eeg, {"channels": "Fz"}),
        "Give one of them": (eeg, {"channels": "Cz", "window": {"channel": 0.1}}),
        "belongs to peak='gfp'": (eeg, {"channels": "Cz", "peak": "max"}),
    }.items():
        with pytest.raises(ValueError, match=text):
            data.lmm.roi(**{"peak": "gfp"} | rule)


@pytest.mark.parametrize(("peak", "time"), [("max", 0.1), ("min", 0.3), ("abs", 0.3)])
def test_rules(peak, time):
    wave = bump(0.1, 0.01, 3) + bump(0.3, 0.01, -5)
    values = experiment(wave, wave).lmm.roi(peak=peak, conditions="condition")
    assert values.dims == ("trial",) and values.attrs["units"] == "µV"
    assert (values["channel"].item(), values["time"].item()) == ("Cz", pytest.approx(time))


def test_the_agat_weighs_trials_and_the_comparisons_are_labelled():
    eeg = experiment(bump(0.1, 0.005, 3), bump(0.3, 0.005, 5) + bump(0.2, 0.005, -9), trials=(40, 10))
    assert eeg.lmm.roi(peak="max")["time"] == pytest.approx(0.1)
    for source, peak, time in [("agaga", "max", 0.3), ("difference", "min", 0.2)]:
        with pytest.warns(xlmm.ValidityWarning, match="biased"):
            values = eeg.lmm.roi(peak=peak, source=source, conditions="condition")
        assert values["time"] == pytest.approx(time) and "biased" in values.attrs["long_name"]


def test_windows():
    eeg = experiment(bump(width=0.005), bump(width=0.005))
    for window, channels, samples in [
        (None, [1], [50]),
        (0.016, [1], range(48, 53)),
        ({"time": (-0.004, 0.012)}, [1], range(49, 54)),
        ({"time": 0.008, "channel": 0.12}, [0, 1], range(49, 52)),
    ]:
        values = eeg.lmm.roi(peak="max", search=(0.196, 0.204), window=window)
        np.testing.assert_allclose(values, eeg[:, channels, list(samples)].mean(["channel", "time"]))
    assert json.loads(values.attrs["roi"])["window"] == {
        "channel": ["Fz", "Cz"],
        "time": pytest.approx([0.196, 0.204]),
    }
    with pytest.warns(UserWarning, match="not in samples"):
        eeg.lmm.roi(peak="max", window=20)


def test_layout_does_not_matter(tmp_path):
    eeg = experiment()
    rule = {**RULE, "window": {"time": 0.02}}
    expected = eeg.lmm.roi(**rule)
    shuffled = eeg.isel(time=np.random.default_rng(0).permutation(100)).transpose("time", "trial", "channel")
    for other in (shuffled, eeg.chunk(time=30), eeg.isel(time=slice(None, None, -1))):
        xr.testing.assert_allclose(other.lmm.roi(**rule), expected)
    np.testing.assert_allclose(eeg.rename(trial="epoch").lmm.roi(dim="epoch", **rule), expected)
    np.testing.assert_allclose((eeg * 1e-13).lmm.roi(**rule), expected * 1e-13)
    timed = eeg.assign_coords(time=np.arange(100) * np.timedelta64(4, "ms"))
    np.testing.assert_allclose(timed.lmm.roi(**{**rule, "window": np.timedelta64(20, "ms")}), expected)
    expected.to_netcdf(tmp_path / "roi.nc")
    assert xr.load_dataarray(tmp_path / "roi.nc").attrs == expected.attrs


def test_three_feature_dimensions():
    power = experiment() * xr.DataArray([0.2, 0.5, 1.0, 0.3], coords={"frequency": [4, 8, 12, 16]})
    values = power.lmm.roi(peak="max", search={"channel": ["Fz", "Oz"]}, window={"frequency": 8})
    assert (values["channel"].item(), values["frequency"].item()) == ("Fz", 12)
    expected = power.sel(channel="Fz", time=values["time"], frequency=[8, 12, 16]).mean("frequency")
    np.testing.assert_allclose(values, expected)


def test_missing_values_are_counted():
    eeg = experiment(bump(width=0.005), bump(width=0.005))
    eeg[0], eeg[1, :, 50], eeg[:, :, 30] = np.nan, np.nan, np.nan
    with pytest.warns(UserWarning, match="1 trials have none and are NaN, and 1 are"):
        values = eeg.lmm.roi(**RULE, window=0.008)
    np.testing.assert_allclose(values, eeg[:, 1, 49:52].mean("time"))


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ({"noise": (1, 1.6)}, "noise differs"),
        ({"noise": (1.6, 1), "trials": (1, 1), "subjects": 30}, "noise differs"),
        ({"a": bump(0.17), "b": bump(0.23)}, "latency"),
        ({"a": bump(0.17), "b": bump(0.23), "subjects": 1, "trials": (100, 100)}, "latency"),
        ({"a": bump(width=0.012), "b": bump(width=0.06)}, "shape"),
        ({"a": bump(0.36), "b": bump(0.36)}, "edge"),
    ],
)
def test_broken_assumptions_warn(arguments, text):
    with pytest.warns(xlmm.ValidityWarning, match=text):
        experiment(**arguments).lmm.roi(**RULE)


@pytest.mark.parametrize(
    "arguments",
    [{"noise": (1, 1.4)}, {"trials": (40, 5)}, {"b": bump(height=6)}, {"b": bump() + 2}, {"b": bump(0.204)}],
)
def test_an_effect_on_amplitude_and_unequal_counts_do_not_warn(arguments):
    assert experiment(**arguments).lmm.roi(**RULE)["channel"] == "Cz"


def test_offsets_of_subjects_do_not_hide_unequal_noise():
    eeg = experiment(noise=(1, 2))
    with pytest.warns(xlmm.ValidityWarning, match="noise differs"):
        (eeg + 5 * eeg["subject"]).lmm.roi(**RULE)


def test_unequal_counts_warn_when_the_effect_varies_between_subjects():
    eeg = experiment(trials=(10, 40), subjects=16)
    slopes = np.random.default_rng(1).normal(size=(16, 3, 100))[eeg["subject"]]
    with pytest.warns(xlmm.ValidityWarning, match="AGAT correlates"):
        (eeg + np.where(eeg["condition"] == "b", 0.5, -0.5)[:, None, None] * slopes).lmm.roi(**RULE)


def test_error_rates_under_unequal_counts():
    rejected = {"agat": 0, "agaga": 0, "difference": 0}
    alarms, runs = 0, 150
    for seed in range(runs):
        eeg = experiment(0 * TIME, 0 * TIME, trials=(8, 2), seed=seed)
        for source in rejected:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                values = eeg.lmm.roi(peak="max", source=source, conditions="condition").values.reshape(12, 10)
            alarms += any("differ" in str(w.message) for w in caught if source == "agat")
            rejected[source] += stats.ttest_rel(values[:, :8].mean(1), values[:, 8:].mean(1)).pvalue < 0.05
    assert stats.binomtest(int(rejected["agat"]), runs, 0.05).pvalue > 0.01
    assert rejected["difference"] > rejected["agaga"] > 0.2 * runs
    assert alarms < 0.1 * runs


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ({"peak": "largest"}, "peak=.* is not known"),
        ({"search": {"time": (150, 200)}}, "runs from 0.0"),
        ({"search": {"times": (0, 1)}}, "feature dimensions"),
        ({"search": {"channel": ["Pz"]}}, "has no"),
        ({"search": {"channel": slice("Fz", "Oz")}}, "no order"),
        ({"window": -0.1}, "width of 0 or more"),
        ({"window": "wide"}, "Expected a number"),
        ({"conditions": "mood"}, "not a coordinate"),
        ({"conditions": "rt"}, "continuous"),
        ({"source": "agaga"}, "conditions="),
        ({"source": "difference", "conditions": "subject"}, "two conditions"),
        ({"dim": "epoch"}, "dim="),
    ],
)
def test_bad_arguments(arguments, text):
    eeg = experiment().assign_coords(rt=("trial", np.arange(480.0)))
    with pytest.raises(ValueError, match=text):
        eeg.lmm.roi(**{"peak": "max", **arguments})


def test_bad_data():
    eeg = experiment()
    mixed = eeg.assign_coords(ch_unit=("channel", ["T", "V", "V"]))
    for data, text in [
        (eeg * np.nan, "missing"),
        (eeg * np.inf, "infinite"),
        (eeg * 1j, "real"),
        (mixed, "mixes"),
    ]:
        with pytest.raises(ValueError, match=text):
            data.lmm.roi(peak="max")
    assert mixed.lmm.roi(peak="max", search={"channel": "Cz"}).attrs["units"] == "V"
