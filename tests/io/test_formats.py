"""Files written by MNE, EEGLAB, FieldTrip, BrainVision and BIDS tools, against their known answers."""

import shutil
from collections import Counter

import mne
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.io import savemat

import xlmm
from tests.support import shared
from xlmm._io.table import read_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

BV = "eeglab/bv_export_bv_txt_bin_multi_epoched"
THREE = {"s10": 4, "s11": 4, "s12": 4}
# shape, first time, rate, unit, events, and the channel and value of element [1, 2, 3]
ANSWERS = {
    "mne/preproc_S1-epo.fif": ((33, 31, 501), -0.5, 500, "V", None, "F7", -4.434092e-07),
    "eeglab/eeglab_data_epochs_ica.set": ((80, 32, 384), -1, 128, "uV", {"square": 80}, "F3", -36.436153),
    f"{BV}.set": ((12, 34, 102), -0.099609375, 512, "uV", THREE, "Fp2", -3048.584),
    f"{BV}_1.set": ((12, 34, 102), -0.099609375, 512, "uV", THREE, "Fp2", -3048.584),
    f"{BV}_one.set": ((4, 34, 614), -0.599609375, 512, "uV", {"s11": 4}, "Fp2", -3021.1094),
    "eeglab/eeglab_hdf5.set": (
        (5, 64, 512),
        -0.2001953125,
        1024,
        "uV",
        {"3": 1, "4": 2, "5": 2},
        "AF3",
        -8.075453,
    ),
    "eeglab/small_test_hdf5.set": (
        (6, 68, 153),
        -0.19921875,
        256,
        "uV",
        {"60": 4, "62": 2},
        "AF3",
        -3.908059,
    ),
    "fieldtrip/cnt_epoched_v7.mat": ((3, 125, 8), -0.01, 400, None, {"7": 2, "109": 1}, "3", -2.349854),
    "fieldtrip/cnt_epoched_v73.mat": ((3, 125, 8), -0.01, 400, None, {"7": 2, "109": 1}, "3", -2.349854),
    "fieldtrip/fieldtrip_matrix.mat": ((4, 34, 358), -0.19921875, 512, "uV", None, "Fp2", -3077.860840),
    "brainvision/bv_segexport_bin.vhdr": ((12, 34, 256), 0, 512, "uV", THREE, "Fp2", -3051.4895),
    "brainvision/bv_segexport_ascii.vhdr": ((12, 34, 256), 0, 512, "uV", THREE, "Fp2", -3051.490),
    "csv/mne_to_data_frame_wide.csv": ((12, 34, 102), -0.099609375, 512, None, None, "Fp2", -3048.583984375),
}


def sample(name):
    return shared(f"formats/{name}")


def copied(name, folder):
    """A file and its companions, writable."""
    for file in sample(name).parent.glob(sample(name).stem + ".*"):
        shutil.copyfile(file, folder / file.name)
    return folder / sample(name).name


@pytest.mark.parametrize("name", ANSWERS)
def test_each_file_gives_its_known_answer(name):
    shape, start, rate, unit, events, channel, value = ANSWERS[name]
    data = xlmm.read_epochs(sample(name))
    assert data.dims == ("trial", "channel", "time")
    assert data.shape == shape
    np.testing.assert_allclose(data["time"], start + np.arange(shape[2]) / rate, atol=1e-9)
    assert data.attrs.get("units") == unit
    assert data["channel"].values[2] == channel
    assert data.values[1, 2, 3] == pytest.approx(value, rel=3e-7, abs=0)
    if events:
        assert Counter(data["event"].values) == events


def test_fif_events_and_subject():
    data = xlmm.read_epochs(sample("mne/preproc_S1-epo.fif"))
    assert list(data["event"].values[:3]) == ["27", "54", "58"]
    assert set(data["subject"].values) == {"preproc_S1"}


def test_eeglab_keeps_the_fields_of_the_locking_event_and_agrees_with_mne():
    path = sample("eeglab/eeglab_data_epochs_ica.set")
    data, peer = xlmm.read_epochs(path), mne.read_epochs_eeglab(path, verbose="error")
    assert Counter(data["position"].values) == {1: 40, 2: 40}
    np.testing.assert_allclose(data * 1e-6, peer.get_data(), rtol=1e-6)
    places = np.array([channel["loc"][:3] for channel in peer.info["chs"]])
    np.testing.assert_allclose(np.column_stack([data[axis] for axis in "xyz"]), places, atol=1e-6)
    assert xlmm.read_epochs(path, picks="eeg").sizes["channel"] == 30


def test_brainvision_agrees_with_mne_and_with_the_same_recording_in_eeglab():
    path = sample("brainvision/bv_segexport_bin.vhdr")
    data, peer = xlmm.read_epochs(path), mne.io.read_raw_brainvision(path, verbose="error")
    np.testing.assert_allclose(np.hstack(data.values) * 1e-6, peer.get_data(), rtol=1e-6)
    other = xlmm.read_epochs(sample(f"{BV}.set"))
    for axis in "xyz":
        np.testing.assert_allclose(data[axis], other[axis], atol=1e-9)
    assert data["x"].sel(channel="T8") == pytest.approx(0.095)
    assert data["y"].sel(channel="Fpz") == pytest.approx(0.095)
    assert list(data["ch_type"].sel(channel=["M1", "HEOG"]).values) == ["eeg", "eog"]


def test_brainvision_multiplexed_integers_with_a_baseline(tmp_path):
    counts = np.arange(24, dtype="<i2").reshape(3, 4, 2)  # segment, sample, channel
    counts.tofile(tmp_path / "a.eeg")
    (tmp_path / "a.vhdr").write_text(
        "[Common Infos]\nDataFile=a.eeg\nMarkerFile=a.vmrk\nDataFormat=BINARY\nDataOrientation=MULTIPLEXED\n"
        "NumberOfChannels=2\nSamplingInterval=4000\nSegmentationType=MARKERBASED\nSegmentDataPoints=4\n"
        "[Binary Infos]\nBinaryFormat=INT_16\n[Channel Infos]\nCh1=Cz,,0.5,µV\nCh2=Pz,,0.1,mV\n"
        "[Comment]\ntext",
        encoding="cp1252",
    )
    marks = [f"Time 0,,{4 * i + 2},1,0" for i in range(3)] + ["Response,R1,1,1,0"]
    marks += [f"Stimulus,S {i},{4 * i + 2},1,0" for i in range(3)]
    (tmp_path / "a.vmrk").write_text("[Marker Infos]\n" + "\n".join(f"Mk{i}={m}" for i, m in enumerate(marks)))
    data = xlmm.read_epochs(tmp_path / "a.*")
    np.testing.assert_allclose(data, (counts * [0.5, 100]).transpose(0, 2, 1), rtol=1e-6)
    np.testing.assert_allclose(data["time"], [-0.004, 0, 0.004, 0.008])
    assert list(data["event"].values) == ["S 0", "S 1", "S 2"]
    assert data.attrs["units"] == "uV"


def test_fieldtrip_trialinfo():
    for version in ("v7", "v73"):
        data = xlmm.read_epochs(sample(f"fieldtrip/cnt_epoched_{version}.mat"))
        assert data["trialinfo"].values.tolist() == [7, 7, 109]


def cells(items):
    array = np.empty(len(items), dtype=object)
    for i, item in enumerate(items):
        array[i] = item
    return array


@pytest.mark.parametrize("n_channels", [1, 2])
def test_fieldtrip_raw_timelock_and_freq(tmp_path, n_channels):
    values, times = np.random.default_rng(0).normal(size=(3, n_channels, 2, 5)), np.arange(5) / 10
    elec = {"label": cells(["Pz", "Fz"]), "chanpos": [[-6.0, 0, 6], [6, 0, 6]], "unit": "cm"}
    common = {
        "label": cells(["Fz", "Pz"][:n_channels]),
        "trialinfo": [[1, 0.5], [2, 0.6], [1, 0.7]],
        "elec": elec,
    }
    raw = {"trial": cells(values[:, :, 0]), "time": cells([times] * 3)}
    locked = {"trial": values[:, :, 0], "time": times, "dimord": "rpt_chan_time"}
    power = {"powspctrm": values, "time": times, "freq": [4.0, 8.0], "dimord": "rpt_chan_freq_time"}
    savemat(tmp_path / "s.mat", {"raw": common | raw, "locked": common | locked, "power": common | power})
    with pytest.raises(ValueError, match="'raw', 'locked', 'power'. Choose one with variable="):
        xlmm.read_epochs(tmp_path / "s.mat")
    for variable, expected in (("raw", values[:, :, 0]), ("locked", values[:, :, 0]), ("power", values)):
        data = xlmm.read_epochs(tmp_path / "s.mat", variable=variable)
        np.testing.assert_array_equal(data, expected)
        assert data["trialinfo_2"].values.tolist() == [0.5, 0.6, 0.7]
        assert data["y"].sel(channel="Fz") == pytest.approx(0.06)


@pytest.mark.parametrize(
    "name, reason",
    [
        ("fieldtrip/not_uniform_time.mat", "share no time axis: trial 1 runs from 0 .* trial 2 from -1"),
        ("neighbours/elec1020_neighb.mat", "holds no FieldTrip epochs.*'neighbours'"),
        ("csv/trials.csv", "Name them with value= .*'N2', 'P3b'"),
        ("eeglab/eeglab_data_epochs_ica.fdt", "read through its header"),
        ("bids/sub-01/eeg/sub-01_coordsystem.json", "type that xlmm does not read"),
    ],
)
def test_refusals(name, reason):
    with pytest.raises(ValueError, match=reason):
        xlmm.read_epochs(sample(name))


def test_window_means():
    data = xlmm.read_epochs(sample("csv/trials.csv"), value=["N2", "P3b"])
    assert dict(data.sizes) == {"trial": 3840, "channel": 2}
    assert Counter(data["participant_id"].values) == Counter(data["subject"].values) == {"05": 1920, "07": 1920}
    assert Counter(data["n_b"].values) == {"normal": 1920, "blurr": 1920}
    assert data.isnull().sum("trial").values.tolist() == [7, 7]
    assert data.values[0, 0] == -1.0061


def test_long_files_of_one_trial_each():
    data = xlmm.read_epochs(sample("csv") / "Data*.csv")
    assert data.shape == (3, 64, 256)
    assert data.sel(channel="F7").values[:, 3].tolist() == [14.821, 8.464, 6.195]
    assert data["time"].values[:2].tolist() == [0, 1 / 256]
    assert data["name"].values.tolist() == ["co2a0000364", "co2a0000364", "co2c0000337"]
    assert data["trial number"].values.tolist() == [0, 2, 0]
    assert set(data["matching condition"].values) == {"S1 obj"}
    stacked = pd.concat(pd.read_csv(sample(f"csv/Data{n}.csv")) for n in (1, 2, 236))
    np.testing.assert_array_equal(xlmm.from_dataframe(stacked), data)


def test_bids_tables(tmp_path):
    events = sample("bids/sub-01/eeg/sub-01_task-facerecognition_run-1_events.tsv")
    participants = sample("bids/participants.tsv")
    assert (read_table(events).shape, read_table(participants).shape) == ((146, 6), (16, 3))
    assert Counter(read_table(participants)["sex"]) == {"M": 9, "F": 7}
    shutil.copyfile(events.with_name("sub-01_electrodes.tsv"), tmp_path / "sub-01_electrodes.tsv")
    path = tmp_path / "sub-01_task-facerecognition_run-01_epo.nc"
    xr.DataArray(np.ones((146, 2)), {"channel": ["EEG002", "EEG001"]}, ("trial", "channel")).to_netcdf(path)
    data = xlmm.read_epochs(path, metadata=[events, participants])
    assert Counter(data["trial_type"].values) == {"Famous": 49, "Unfamiliar": 47, "Scrambled": 50}
    assert [data[name].values[1] for name in ("onset", "stim_file", "age")] == [27.2473, "u032.bmp", 31]
    assert data["y"].values[0] == 0.112529
    assert xlmm.read_epochs(path, positions=events.with_name("sub-01_electrodes.tsv"))["y"].values[0] == 0.112529


def test_mixed_units_are_converted_or_refused(tmp_path):
    microvolts = sample(f"{BV}.set")
    mne.read_epochs_eeglab(microvolts, verbose="error").save(tmp_path / "volts-epo.fif", verbose="error")
    with pytest.warns(UserWarning, match="columns .* are absent"):
        both = xlmm.read_epochs([microvolts, tmp_path / "volts-epo.fif"])
    assert both.attrs["units"] == "uV"
    np.testing.assert_allclose(both[12:], both[:12], rtol=1e-6)
    unstated = [microvolts, sample("csv/mne_to_data_frame_wide.csv")]
    with pytest.raises(ValueError, match="uV in .*set, but not stated in .*csv. Give the missing unit"):
        xlmm.read_epochs(unstated)
    with pytest.warns(UserWarning, match="columns .* are absent"):
        both = xlmm.read_epochs(unstated, units="µV")
    np.testing.assert_allclose(both[12:], both[:12], rtol=1e-6)


def test_differing_time_axes_are_refused_until_cropped():
    paths = {"a": sample(f"{BV}.set"), "b": sample(f"{BV}_one.set")}
    with pytest.raises(ValueError, match="102 values from -0.0996094 .* at 512 Hz, but .* 614 values"):
        xlmm.read_epochs(paths)
    assert xlmm.read_epochs(paths, tmin=-0.1, tmax=0.098).shape == (16, 34, 102)


@pytest.mark.parametrize("kept", [0, 0.02, 0.5, 0.97])
@pytest.mark.parametrize(
    "name, suffix",
    [
        ("mne/preproc_S1-epo.fif", ".fif"),
        (f"{BV}.set", ".set"),
        (f"{BV}.set", ".fdt"),
        (f"{BV}_one.set", ".set"),
        ("eeglab/eeglab_hdf5.set", ".set"),
        ("fieldtrip/cnt_epoched_v73.mat", ".mat"),
        ("fieldtrip/fieldtrip_matrix.mat", ".mat"),
        ("brainvision/bv_segexport_bin.vhdr", ".dat"),
        ("brainvision/bv_segexport_ascii.vhdr", ".dat"),
        ("csv/mne_to_data_frame_wide.csv", ".csv"),
    ],
)
def test_truncated_and_empty_files(tmp_path, name, suffix, kept):
    path = copied(name, tmp_path)
    damaged = path.with_suffix(suffix)
    content = damaged.read_bytes()
    damaged.write_bytes(content[: int(kept * len(content))])
    with pytest.raises(ValueError, match=f"{damaged.name} .*(cut short|is empty)"):
        xlmm.read_epochs(path)


def test_a_renamed_eeglab_dataset_reads_its_own_data(tmp_path):
    original = copied(f"{BV}.set", tmp_path)
    shutil.copyfile(original, tmp_path / "s02.set")
    (2 * np.fromfile(original.with_suffix(".fdt"), "<f4")).tofile(tmp_path / "s02.fdt")
    np.testing.assert_array_equal(xlmm.read_epochs(tmp_path / "s02.set"), 2 * xlmm.read_epochs(original))
    original.with_suffix(".fdt").unlink()
    with pytest.raises(ValueError, match="needs the file .*fdt in the same folder"):
        xlmm.read_epochs(original)


def test_eeglab_oddities(tmp_path):
    eeg = {"data": np.ones((2, 4, 3)), "nbchan": 2, "pnts": 4, "trials": 3, "srate": 10, "xmin": -0.1}
    events = [("cue", 1, 1), ("go", 2.4, 1), ("go", 6, 2), ("left", 6, 2), ("late", 12, 3)]
    eeg["event"] = np.array(events, dtype=[("type", "O"), ("latency", "O"), ("epoch", "O")])
    savemat(tmp_path / "a.set", {"EEG": eeg})
    with pytest.warns(UserWarning, match="no event at time zero"), pytest.warns(UserWarning, match="several"):
        events = xlmm.read_epochs(tmp_path / "a.set")["event"]
    assert events.fillna("?").values.tolist() == ["go", "go/left", "?"]
    twins = np.array([("Cz",), ("Cz",)], dtype=[("labels", "O")])
    savemat(tmp_path / "a.set", {"EEG": eeg | {"chanlocs": twins, "event": []}})
    with pytest.raises(ValueError, match="duplicate channel names: 'Cz'"):
        xlmm.read_epochs(tmp_path / "a.set")
    savemat(tmp_path / "a.set", {"EEG": eeg | {"data": np.ones((2, 4)), "trials": 1, "event": []}})
    with pytest.raises(ValueError, match="continuous recording"):
        xlmm.read_epochs(tmp_path / "a.set")
