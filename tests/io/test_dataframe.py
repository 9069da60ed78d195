"""Long and wide tables, against the arrays that they were made from."""

import mne
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xlmm

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def eeg():
    coords = {
        "subject": ("trial", np.repeat(["05", "07"], 3)),
        "epoch": ("trial", [0, 1, 2] * 2),
        "condition": ("trial", list("aabbba")),
        "frequency": ("trial", np.arange(6) / 7),
        "channel": ["Pz", "Cz", "Fz"],
        "time": [-0.1, 0.0, 0.1, 0.2],
    }
    return xr.DataArray(np.random.default_rng(0).normal(size=(6, 3, 4)), coords, ("trial", "channel", "time"))


def long(eeg):
    return eeg.to_dataframe("value").reset_index().drop(columns="trial")


def wide(eeg, across="channel"):
    frame = long(eeg)
    return frame.pivot(index=list(frame.columns.drop([across, "value"])), columns=across, values="value")


def assert_same(data, eeg):
    data = data.sortby(["subject", "epoch"]).sel(channel=eeg["channel"].values).drop_vars("trial")
    xr.testing.assert_allclose(data, eeg, rtol=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_every_layout_in_any_order(eeg, seed, tmp_path):
    for frame in (long(eeg), wide(eeg).reset_index(), wide(eeg, "time").reset_index()):
        frame = frame.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
        assert_same(xlmm.from_dataframe(frame), eeg)
        frame.to_csv(tmp_path / "a.csv", sep=";", decimal=",", index=bool(seed))
        assert_same(xlmm.read_epochs(tmp_path / "a.csv"), eeg)
    assert_same(xlmm.from_dataframe(wide(eeg)), eeg)


def test_named_columns(eeg):
    frame = long(eeg).rename(columns={"value": "uv", "channel": "site", "time": "t"}).assign(t=lambda f: f.t * 1000)
    dims = {"channel": "site", "time": "t"}
    data = xlmm.from_dataframe(frame, value="uv", trial=["subject", "epoch"], dims=dims, time_unit="ms", units="µV")
    assert_same(data, eeg)
    assert data.attrs["units"] == "uV"


def test_milliseconds(eeg):
    frame = long(eeg).assign(time=lambda frame: frame["time"] * 1000)
    assert_same(xlmm.from_dataframe(frame.rename(columns={"time": "Time (ms)"})), eeg)
    with pytest.warns(UserWarning, match="from -100 to 200, which does not look like seconds"):
        assert "units" not in xlmm.from_dataframe(frame)["time"].attrs


@pytest.mark.parametrize(
    "options", [{}, {"long_format": True}, {"index": ["epoch", "time"], "time_format": "timedelta"}]
)
def test_mne_layouts(options):
    values = np.random.default_rng(0).normal(size=(4, 3, 50)) * [[1], [0], [1]]
    events = np.column_stack([np.arange(4), np.zeros(4, int), [1, 2, 2, 1]])
    info = mne.create_info(["Cz", "M1", "Pz"], 100.0, "eeg")
    epochs = mne.EpochsArray(values * 1e-6, info, events, -0.1, {"a": 1, "b": 2}, verbose="error")
    data = xlmm.from_dataframe(epochs.to_data_frame(**options, verbose="error"))
    np.testing.assert_allclose(data.sel(channel=epochs.ch_names), values)
    np.testing.assert_allclose(data["time"], epochs.times, atol=1e-9)
    assert list(data["condition"].values) == list("abba")
    power = epochs.compute_tfr("morlet", [20.0, 30.0], n_cycles=2, verbose="error")
    data = xlmm.from_dataframe(power.to_data_frame(**options, verbose="error"))
    assert data.dims == ("trial", "channel", "freq", "time")
    np.testing.assert_allclose(data.sel(channel=epochs.ch_names), power.data)


def test_averages_without_trial_numbers_and_integer_signals(eeg):
    counts = (eeg[[0, 2, 3, 5]].drop_vars(["epoch", "frequency"]) * 1000).astype(int)
    data = xlmm.from_dataframe(wide(counts).reset_index()).sortby(["subject", "condition"])
    np.testing.assert_array_equal(data.sel(channel=eeg["channel"]), counts.sortby(["subject", "condition"]))


def test_one_signal_over_time_or_none(eeg):
    pupil = eeg.sel(channel="Cz", drop=True)
    np.testing.assert_array_equal(xlmm.from_dataframe(long(pupil).rename(columns={"value": "size"})), pupil)
    means = xlmm.from_dataframe(pd.DataFrame({"subject": [1, 1, 2], "rt": [3.0, 3.0, 4.0]}), value="rt")
    assert (means.dims, means.values.tolist()) == (("trial",), [3, 3, 4])


def test_a_words_frequency_is_no_dimension():
    frame = pd.DataFrame({"subject": list("aabb"), "frequency": [1.5, 2.5] * 2, "value": [1.0, 2, 3, 4]})
    assert xlmm.from_dataframe(frame).dims == ("trial",)
    assert xlmm.from_dataframe(frame.rename(columns={"frequency": "freq_hz"})).dims == ("trial", "freq")


def test_absent_rows_are_nan_and_counted(eeg):
    with pytest.warns(UserWarning, match="has 71 of the 72 rows"):
        data = xlmm.from_dataframe(long(eeg).drop(5))
    assert np.argwhere(data.isnull().values).tolist() == [[0, 1, 1]]


def test_a_label_that_changes_within_a_trial_is_named(eeg):
    frame = long(eeg)
    frame.loc[3, "condition"] = "A"
    with pytest.warns(UserWarning, match="'condition' is 'a', 'A' in the trial of row 3"):
        assert "condition" not in xlmm.from_dataframe(frame).coords


def changed(frame, column, value):
    frame = frame.astype({column: object} if isinstance(value, str) else {})
    frame.loc[7, column] = value
    return frame


@pytest.mark.parametrize(
    "spoil, reason",
    [
        (lambda f: pd.concat([f, f[:2]]), "2 duplicate rows"),
        (lambda f: f[:0], "is empty"),
        (
            lambda f: changed(f, "value", np.inf),
            "1 infinite values, the first at trial 0, channel Cz, time 0.2",
        ),
        (lambda f: changed(f, "value", "bad"), r"'value' holds numbers, but 'bad' \(first at row 7\)"),
        (lambda f: changed(f, "time", np.nan), "'time' is empty at row 7"),
        (lambda f: changed(f, "time", np.inf), "'time' is infinite at row 7"),
        (lambda f: changed(f, "subject", None), "'subject' is empty at row 7"),
        (lambda f: f.assign(time=f["time"] + 0.05 * (f["subject"] == "05")), "share no time axis"),
        (lambda f: f.to_numpy(), "Expected a pandas DataFrame"),
    ],
)
def test_refusals(eeg, spoil, reason):
    with pytest.raises(ValueError, match=reason):
        xlmm.from_dataframe(spoil(long(eeg)))
