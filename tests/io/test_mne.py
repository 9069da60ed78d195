"""MNE's objects in, and results back out."""

import json

import mne
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xlmm

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
mne.set_log_level("error")


def make(names=("Fz", "Cz", "Pz"), types="eeg", seed=0, rate=100.0, scale=1e-6, **options):
    values = np.random.default_rng(seed).normal(size=(4, len(names), 40)) * scale
    events = np.column_stack([np.arange(4), np.zeros(4, int), [1, 2, 2, 1]])
    info = mne.create_info(list(names), rate, types)
    info.set_montage("biosemi64", on_missing="ignore")
    return mne.EpochsArray(values, info, events, -0.1, {"go": 1, "stop/late": 2}, **options)


def test_labels_positions_and_units():
    epochs = make(metadata=pd.DataFrame({"rt": [0.1, 0.2, 0.3, 0.4], "word": list("abcd")})).drop([1])
    data = xlmm.from_mne(epochs)
    np.testing.assert_array_equal(data, epochs.get_data())
    assert data["event"].values.tolist() == data["condition"].values.tolist() == ["go", "stop/late", "go"]
    assert data["epoch"].values.tolist() == [0, 2, 3]
    assert data["word"].values.tolist() == list("acd")
    assert data["z"].values.tolist() == [channel["loc"][2] for channel in epochs.info["chs"]]
    assert (data.attrs["units"], data["time"].attrs["units"]) == ("V", "s")


def test_the_users_condition_is_not_shadowed_by_the_event():
    data = xlmm.from_mne(make(), metadata=pd.DataFrame({"condition": list("xxyy")}))
    assert data["condition"].values.tolist() == list("xxyy")
    assert "condition" not in xlmm.from_mne(make(metadata=pd.DataFrame({"Condition": list("xxyy")}))).coords


def test_channels_align_by_name_and_bad_or_absent_ones_are_nan_for_that_subject():
    first, second = make(), make(["PZ", "Oz", "Fz"], seed=1)
    first.info["bads"] = ["Fz"]
    with pytest.warns(UserWarning, match="2 of 4 channels are absent .*'Cz', 'Oz'"):
        data = xlmm.from_mne({"05": first, 7: second})
    assert data["subject"].values.tolist() == ["05"] * 4 + ["7"] * 4
    np.testing.assert_array_equal(data.sel(channel=["Pz", "Oz", "Fz"])[4:], second.get_data())
    assert data.isnull().any("time").values[[0, 4]].tolist() == [[1, 0, 0, 1], [0, 1, 0, 0]]
    assert data["x"].notnull().all()
    assert np.isfinite(first.get_data()).all()


def test_a_list_is_one_subject_each_unless_the_metadata_say():
    assert xlmm.from_mne([make(), make()])["subject"].values[::4].tolist() == ["1", "2"]
    run = make(metadata=pd.DataFrame({"participant": ["p"] * 4}))
    assert set(xlmm.from_mne([run, run])["subject"].values) == {"p"}


def test_categories_keep_their_order_across_subjects():
    def subject(levels):
        return make(metadata=pd.DataFrame({"load": pd.Categorical(levels * 2, ["low", "mid", "high"])}))

    data = xlmm.from_mne([subject(["mid", "high"]), subject(["low", "high"])])
    assert json.loads(data["load"].attrs["levels"]) == ["low", "mid", "high"]


def test_non_data_channels_are_left_out_and_sensor_types_stay_apart():
    epochs = make(list("abcdefg"), ["mag", "grad", "mag", "grad", "stim", "eog", "misc"])
    for i, channel in enumerate(epochs.info["chs"][:4]):
        channel["loc"][:3] = [0.03 * (i // 2), 0.0, 0.1]
    epochs.info["dev_head_t"] = mne.Transform("meg", "head", mne.transforms.translation(0, 0.01, 0))
    data = xlmm.from_mne(epochs)
    assert data["ch_unit"].values.tolist() == ["T", "T/m", "T", "T/m"]
    np.testing.assert_allclose(data["y"], 0.01)
    assert np.argwhere(np.triu(xlmm.neighbours(data).values)).tolist() == [[0, 2], [1, 3]]
    assert xlmm.from_mne(epochs, picks=["eog"]).attrs["units"] == "V"
    assert xlmm.from_mne(epochs, picks="grad").attrs["units"] == "T/m"


def test_lazy_epochs_drop_their_rejected_trials():
    signal = np.zeros((1, 500))
    signal[0, 205] = 1
    raw = mne.io.RawArray(signal, mne.create_info(["Cz"], 100.0, "eeg"))
    events = np.column_stack([[100, 200, 300], [0, 0, 0], [1, 2, 3]])
    data = xlmm.from_mne(mne.Epochs(raw, events, reject={"eeg": 0.5}))
    assert data["event"].values.tolist() == ["1", "3"]


def test_spectral_data():
    epochs = make(metadata=pd.DataFrame({"word": list("abcd")}))
    epochs.info["bads"] = ["Cz"]
    power = epochs.compute_tfr("morlet", [20.0, 30.0], n_cycles=2, picks=epochs.ch_names)
    data = xlmm.from_mne({"a": power, "b": power})
    assert (data.dims, data.attrs["units"]) == (("trial", "channel", "freq", "time"), "V^2")
    np.testing.assert_array_equal(data[:4, [0, 2]], power.data[:, [0, 2]])
    assert data.sel(channel="Cz").isnull().all()
    assert data["word"].values.tolist() == list("abcd") * 2
    assert "units" not in xlmm.from_mne(power.apply_baseline((None, 0), "ratio")).attrs
    assert xlmm.from_mne(epochs.compute_psd()).dims == ("trial", "channel", "freq")
    with pytest.raises(ValueError, match="complex128. Take the power"):
        xlmm.from_mne(epochs.compute_tfr("morlet", [20.0], n_cycles=2, output="complex"))


def test_microvolts_passed_off_as_volts():
    with pytest.warns(xlmm.ValidityWarning, match="subject c are about 1.*e\\+06 times"):
        xlmm.from_mne({"a": make(), "b": make(seed=1), "c": make(scale=1)})


@pytest.mark.parametrize(
    "given, reason",
    [
        (lambda: [make(), make(rate=200.0)], "time axes differ: .* at 100 Hz, but .* at 200 Hz"),
        (lambda: make().average(), "got EvokedArray"),
        (lambda: [], "empty list"),
        (lambda: make().drop(range(4)), "all its epochs were dropped"),
        (lambda: make(types="misc"), "no data channels"),
        (lambda: make(scale=np.inf), "infinite values"),
    ],
)
def test_refusals(given, reason):
    with pytest.raises(ValueError, match=reason):
        xlmm.from_mne(given())


@pytest.fixture(scope="module")
def result():
    eeg = xlmm.datasets.crossed_erp(n_subjects=16, n_items=8, effect=12)
    return xlmm.test(
        eeg.assign_coords(time=eeg["time"] + 0.003),
        "~ condition + group + (1|subject)",
        n_resamples=99,
        seed=1,
    )


def test_a_result_becomes_an_evoked_that_mne_draws(result):
    from matplotlib import pyplot

    evoked, mask = result.transpose("time", ...).lmm.to_mne("condition")
    own = result.sel(term="condition")
    np.testing.assert_array_equal(evoked.data, own["stat"])
    np.testing.assert_array_equal(mask, own["p"] <= 0.05)
    np.testing.assert_allclose(evoked.times, own["time"], atol=1e-9)
    assert 0 < mask.sum() < mask.size
    assert evoked.ch_names == own["channel"].values.tolist()
    np.testing.assert_allclose([channel["loc"][1] for channel in evoked.info["chs"]], own["y"])
    pyplot.close(evoked.plot_topomap(0.4, mask=mask, scalings=1, show=False))


def test_to_mne_follows_the_recordings_info_and_other_shapes(result):
    info = mne.create_info(["EOG", *result["channel"].values[::-1]], 1000.0, "eeg")
    evoked, mask = xlmm.to_mne(result, "condition", info=info)
    assert (evoked.ch_names, evoked.info["sfreq"]) == (info.ch_names[1:], pytest.approx(50))
    np.testing.assert_array_equal(mask[::-1], xlmm.to_mne(result, "condition")[1])
    assert xlmm.to_mne(result.sel(channel="Pz", term="group"))[0].data.shape == (1, 41)
    assert xlmm.to_mne(result.isel(time=3), "group")[0].times == pytest.approx([-0.037])
    spectral = xr.concat([result, result], pd.Index([4.0, 8.0], name="freq"), data_vars=["stat", "p"])
    power, mask = xlmm.to_mne(spectral, "group")
    assert power.data.shape == mask.shape == (32, 2, 41)
    with pytest.raises(ValueError, match="Choose one of the result's terms: 'condition', 'group'"):
        xlmm.to_mne(result)
