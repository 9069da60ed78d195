"""What a file states about its own data beats a guess."""

import json

import mne
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xlmm
from tests.io.files import brainvision, cells, eeglab, events, fieldtrip, noise, structs
from xlmm._cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
mne.set_log_level("error")
VALUES = noise(4, 2, 5)
ERPLAB = {"item": [3, 5, 8, 9], "bini": [1, 2, 1, 2]}
SECOND = [0.0, 1, 0, 0]


@pytest.mark.parametrize(
    "fields",
    [
        *({"reject": {name: SECOND}} for name in ("rejmanual", "rejthresh", "rejglobal", "icarejkurt")),
        {"reject": {"rejmanual": [0.0, 1]}},
        {"reject": {"rejjp": [], "rejjpE": [[0.0] * 4, SECOND], "rejmanualcol": [1.0, 1, 0.8]}},
        {"event": events(**ERPLAB, flag=[256, 3, 0, 0])},
        {"event": events(**ERPLAB, enable=[1, -1, 1, 1])},
        {"event": events(**ERPLAB), "EVENTLIST": {"eventinfo": structs(item=[3, 4, 5], flag=[0, 1, 1])}},
        {"event": events(type=[*"abcd", "-99"], latency=[2, 7, 12, 17, 9], epoch=[1, 2, 3, 4, 2], bini=[1] * 5)},
    ],
)
def test_every_kind_of_mark(tmp_path, fields):
    path = eeglab(tmp_path / "s1.set", **fields)
    with pytest.warns(UserWarning, match="Left out 1 of 4 trials"):
        np.testing.assert_array_equal(xlmm.read_epochs(path), VALUES[[0, 2, 3]])
    assert xlmm.read_epochs(path, keep_marked=True)["marked"].values.tolist() == SECOND


def test_tables_are_joined_before_marked_trials_go_and_one_warning_counts_them(tmp_path, capsys):
    eeglab(tmp_path / "s1.set", reject={"rejmanual": SECOND})
    eeglab(tmp_path / "s2.set", reject={"rejmanual": [1.0, 0, 0, 1]})
    table = pd.DataFrame({"subject": ["s1"] * 4 + ["s2"] * 4, "word": list("abcdefgh")})
    for rows in (table, table.iloc[[0, 2, 3, 5, 6]]):
        with pytest.warns(UserWarning, match="Left out 3 of 8 trials.*1 in s1.set; 2 in s2.set") as caught:
            data = xlmm.read_epochs(tmp_path / "*.set", metadata=rows)
        assert (len(caught), "".join(data["word"].values)) == (1, "acdfg")
    with pytest.raises(ValueError, match="3 rows for 4 trials"):
        xlmm.read_epochs(tmp_path / "*.set", metadata=table[1:])
    assert main(["test", str(tmp_path / "*.set"), "--dry-run", "--keep-marked"]) == 0
    assert "8 trials" in capsys.readouterr().out


def test_marks_that_cannot_be_used_are_named(tmp_path):
    with pytest.warns(UserWarning, match="has 6 entries for 4 epochs"):
        assert len(xlmm.read_epochs(eeglab(tmp_path / "a.set", reject={"rejmanual": [1.0] * 6}))) == 4
    with pytest.warns(UserWarning, match="1 ICA components are marked"):
        xlmm.read_epochs(eeglab(tmp_path / "a.set", reject={"gcompreject": [0.0, 1]}))
    with pytest.raises(ValueError, match="All 4 trials are marked"):
        xlmm.read_epochs(eeglab(tmp_path / "a.set", reject={"rejmanual": [1.0] * 4}))


def test_erplab_bins(tmp_path):
    own = events(item=[3, 5, 8, 9], bini=[np.array([1, 3]), 2, 1, -1], codelabel=['""'] * 4)
    bins = {"bdf": structs(description=["rare", "frequent", "correct"])}
    data = xlmm.read_epochs(eeglab(tmp_path / "a.set", event=own, EVENTLIST=bins))
    assert data["bin"].fillna("").values.tolist() == ["1/3", "2", "1", ""]
    assert data["bin_label"].values[:3].tolist() == ["rare/correct", "frequent", "rare"]
    assert data["in_bin_1"].values.tolist() == [True, False, True, False]
    assert not {"item", "codelabel"} & set(data.coords)
    assert xlmm.read_epochs(eeglab(tmp_path / "a.set", event=events(item=[3, 5, 8, 9])))["item"][1] == 5


def test_eeglab_names_its_subject_and_run(tmp_path):
    for i, subject in enumerate(["S01", "S01", "S02"]):
        eeglab(tmp_path / f"rec{i}.set", subject=subject, run=i)
    data = xlmm.read_epochs(tmp_path / "*.set")
    assert (data["subject"].values[::4].tolist(), data["run"].values[-1]) == (["S01", "S01", "S02"], "2")
    assert xlmm.read_epochs({"mine": tmp_path / "rec0.set"})["subject"].values[0] == "mine"
    by_stem = pd.DataFrame({"subject": ["rec1", "rec2"], "age": [20, 30]})
    assert xlmm.read_epochs(tmp_path / "rec[12].set", metadata=by_stem)["age"].values[::4].tolist() == [20, 30]


@pytest.mark.parametrize(
    "own",
    [
        events(latency=[200, 517, 834, 1151]),
        structs(type=["go", "stop"] * 2, latency=[2, 7, 12, 17]),
        events(type=["TLE", "go", "stop", "go", "stop"], latency=[2, 2, 7, 12, 17], epoch=[1, 1, 2, 3, 4]),
    ],
)
def test_eeglab_events_as_other_programs_write_them(tmp_path, own):
    assert xlmm.read_epochs(eeglab(tmp_path / "a.set", event=own))["event"].values.tolist() == ["go", "stop"] * 2


@pytest.mark.parametrize(
    "labels, stated, expected",
    [
        (["Cz", "L-AREA", "Pulse", "Box"], ["EEG", "PUPIL", "PPG", "photodiode"], ["eeg", "pupil", "bio", "misc"]),
        (["EXG1", "EXG2", "EMG"], ["EEG", "VEOG", "EEG"], ["eeg", "eog", "eeg"]),
        (["Cz", "HEOG", "EXG1"], ["EEG"] * 3, ["eeg", "eog", "eeg"]),
        (["Cz", "Oz", "EXG1"], ["central", "occipital", ""], ["eeg", "eeg", "misc"]),
        (["a", "b", "c", "d"], ["megplanar", "refmag", "respiration", "unknown"], ["grad", "ref_meg", "resp", "eeg"]),
    ],
)
def test_stated_channel_types(tmp_path, labels, stated, expected):
    header = {"label": cells(labels), "chantype": cells(stated)}
    for path in (eeglab(tmp_path / "a.set", labels, stated), fieldtrip(tmp_path / "a.mat", labels, hdr=header)):
        assert xlmm.read_epochs(path)["ch_type"].values.tolist() == expected


def test_brainvision_headers(tmp_path):
    path = tmp_path / "a.vhdr"
    np.testing.assert_allclose(xlmm.read_epochs(brainvision(path, common="")), VALUES, rtol=1e-6)
    segments = np.frombuffer(path.with_suffix(".dat").read_bytes(), "u1").reshape(4, -1)
    brainvision(path, binary="DataOffset=3\nSegmentHeaderSize=2\nTrailerSize=5")
    path.with_suffix(".dat").write_bytes(b"abc" + b"".join(b"--" + one.tobytes() for one in segments) + b"12345")
    np.testing.assert_allclose(xlmm.read_epochs(path), VALUES, rtol=1e-6)
    sensors = brainvision(path, channels=["Cz,,1,µV", "x_dir,,1,mg", "GSR_MR,,1,µS"])
    assert xlmm.read_epochs(sensors)["ch_type"].values.tolist() == ["eeg", "misc", "misc"]
    with pytest.raises(ValueError, match="is an average"):
        xlmm.read_epochs(brainvision(path, "SegmentDataPoints=5\nAveraged=YES"))
    with pytest.raises(ValueError, match="share no time axis"):
        xlmm.read_epochs(brainvision(path, common="", marks=["New Segment,,9,1,0"]))


def test_brainvision_bad_intervals(tmp_path):
    path = brainvision(tmp_path / "a.vhdr", marks=["Bad Interval,,5,2,0", "Bad Interval,,17,1,2"])
    with pytest.warns(UserWarning, match="Left out 2 of 4 .* In 1 trials, .* NaN: 'Pz'"):
        data = xlmm.read_epochs(path)
    np.testing.assert_allclose(data, VALUES[2:] * [[[1], [1]], [[1], [np.nan]]], rtol=1e-6)
    np.testing.assert_allclose(xlmm.read_epochs(path, keep_marked=True), VALUES, rtol=1e-6)


@pytest.mark.parametrize(
    "fields",
    [
        {"trial": VALUES},
        {"trial": VALUES, "trialdimord": "rpt_chan_time", "dimord": "chan_time"},
        {"trial": VALUES.transpose(1, 2, 0), "dimord": "chan_time_rpt"},
        {"trial": None, "individual": VALUES, "dimord": "subj_chan_time"},
        {"trial": None, "powspctrm": VALUES[:, :, None], "freq": 4.0},
    ],
)
def test_fieldtrip_matrices(tmp_path, fields):
    data = xlmm.read_epochs(fieldtrip(tmp_path / "a.mat", time=np.arange(5) / 100, **fields))
    np.testing.assert_array_equal(data.squeeze(), VALUES)
    assert len(set(data["subject"].values)) == (4 if "individual" in fields else 1)


def test_fieldtrip_trials_of_different_lengths_can_be_cropped(tmp_path):
    lengths = [5, 3, 4, 5]
    trials = cells([one[:, :n] for one, n in zip(VALUES, lengths)])
    path = fieldtrip(tmp_path / "a.mat", trial=trials, time=cells([np.arange(n) / 100 for n in lengths]))
    np.testing.assert_array_equal(xlmm.read_epochs(path, tmax=0.02), VALUES[..., :3])
    with pytest.raises(ValueError, match="is an average"):
        xlmm.read_epochs(fieldtrip(path, trial=None, avg=VALUES[0]))


def test_stated_units_of_positions(tmp_path):
    places = [[12.0, -13, -6], [12.5, -12, -4]]
    elec = {"label": cells(["Cz", "Pz"]), "chanpos": places, "unit": "mm", "coordsys": "acpc"}
    np.testing.assert_allclose(xlmm.read_epochs(fieldtrip(tmp_path / "a.mat", elec=elec))["x"], [0.012, 0.0125])
    table = pd.DataFrame(places, pd.Index(["A1", "A2"], name="name"), list("xyz"))
    table.to_csv(tmp_path / "sub-01_space-ACPC_electrodes.tsv", sep="\t")
    (tmp_path / "sub-01_space-ACPC_coordsystem.json").write_text(json.dumps({"iEEGCoordinateUnits": "mm"}))
    path = tmp_path / "sub-01_task-go+nogo_ieeg.set"
    data = xlmm.read_epochs(eeglab(path, ["A1", "A2"]))
    assert (data["x"].values.tolist(), data["task"].values[0]) == ([0.012, 0.0125], "go+nogo")
    assert "x" not in xlmm.read_epochs(eeglab(path, ["A1-A2", "A2-A3"])).coords


def test_a_bids_table_of_channels(tmp_path):
    rows = "name\ttype\tunits\tstatus\nA1\tSEEG\tuV\tgood\nA2\tSEEG\tuV\tbad\nDC\tTRIG\tn/a\tn/a\n"
    (tmp_path / "sub-01_task-a_channels.tsv").write_text(rows)
    with pytest.warns(UserWarning, match="marked bad are NaN: 'A2'"):
        data = xlmm.read_epochs(fieldtrip(tmp_path / "sub-01_task-a_ieeg.mat", ["A1", "A2", "DC"]))
    assert (data["ch_type"].values.tolist(), data.attrs["units"]) == (["seeg"] * 2, "uV")
    assert data.isnull().all(["trial", "time"]).values.tolist() == [False, True]
    assert xlmm.read_epochs(fieldtrip(tmp_path / "sub-01_task-b_ieeg.mat", ["A1", "A2"])).notnull().all()


def epochs(names, types="eeg", **options):
    return mne.EpochsArray(noise(4, len(names), 5), mne.create_info(list(names), 100.0, types), **options)


def test_projectors_are_applied_once_in_memory_and_in_files(tmp_path):
    pending = epochs("abc").set_eeg_reference(projection=True)
    expected = noise(4, 3, 5) - noise(4, 3, 5).mean(axis=1, keepdims=True)
    for own, values in ((pending, expected), (pending.copy().apply_proj().pick(["a", "b"]), expected[:, :2])):
        own.save(tmp_path / "a-epo.fif", fmt="double", overwrite=True)
        np.testing.assert_allclose(xlmm.from_mne(own), values, atol=1e-6)
        np.testing.assert_allclose(xlmm.read_epochs(tmp_path / "a-epo.fif"), values, atol=1e-6)
    assert not pending.proj


def test_recordings_with_one_subject_code_are_one_subject(tmp_path):
    for codes, expected in (("ppq", list("ppq")), ("ppp", list("012"))):
        for i, code in enumerate(codes):
            own = epochs("ab")
            own.info["subject_info"] = {"his_id": code}
            own.save(tmp_path / f"{i}-epo.fif", overwrite=True)
        data = xlmm.read_epochs(tmp_path / "*.fif")
        assert (data["subject"].values[::4].tolist(), list(data.attrs)) == (expected, ["units"])


@pytest.mark.parametrize(
    "picks", ["meg", "data", "all", "fnirs", "eyetrack", "planar1", ["meg", "eog"], [0, 3], -1, slice(1, 3)]
)
def test_picks_mean_what_they_mean_in_mne(picks):
    names = ["MEG 0111", "MEG 0112", "MEG 0113", "Cz", "V", "S1_D1 hbo", "S1_D1 hbr", "size", "R"]
    own = epochs(names, ["mag", "grad", "grad", "eeg", "eog", "hbo", "hbr", "pupil", "ref_meg"])
    assert xlmm.from_mne(own, picks=picks)["channel"].values.tolist() == own.copy().pick(picks).ch_names


def test_no_picks_are_refused():
    with pytest.raises(ValueError, match="none of the 2 channels"):
        xlmm.from_mne(epochs("ab"), picks=[])


@pytest.mark.parametrize("column", ["Subject Name", "subj_num", "participants", "animal"])
def test_a_column_names_the_subjects_if_it_can_mean_nothing_else(tmp_path, column):
    (tmp_path / "study.csv").write_text(f"{column},sweep,tp,value\n" + "".join(
        f"{name},{sweep},{4 * k},{k}.5\n" for name in ("cat", "dog") for sweep in (1, 2) for k in range(4)
    ))  # fmt: skip
    data = xlmm.read_epochs(tmp_path / "study.csv")
    assert data.shape == (4, 4) and set(data["subject"].values) == ({"study"} if column == "animal" else {"cat", "dog"})


@pytest.mark.parametrize(
    "first, second, n_channels",
    [(["MEG 0111"], ["MEG0111"], 1), (["MLC11-2908"], ["MLC11-4408"], 1), (["A1-2", "A1-3"], ["A1-3", "A1-2"], 2)],
)
def test_spellings_of_one_sensor(first, second, n_channels):
    data = xlmm.from_mne([epochs(first, "mag"), epochs(second, "mag")], picks=second)
    assert data.sizes["channel"] == n_channels and data.notnull().all()


def test_spectra_without_events_and_metadata_with_lists():
    spectra = mne.time_frequency.EpochsSpectrumArray(VALUES**2, epochs("ab").info, np.arange(5.0))
    np.testing.assert_array_equal(xlmm.from_mne(spectra), VALUES**2)
    pressed = pd.DataFrame({"keys": [["f"], ["f", "j"]] * 2})
    with pytest.warns(UserWarning, match="'keys' is called 'keys_'"):
        assert (2 * xlmm.from_mne(epochs("ab", metadata=pressed)))["keys_"].values[1] == "['f', 'j']"


@pytest.mark.parametrize(
    "option", [{"time_unit": "ms"}, {"value": "a"}, {"variable": "a"}, {"units": "V"}, {"decimal": ","}]
)
def test_an_argument_without_effect_is_named(tmp_path, option):
    with pytest.warns(UserWarning, match=f"{next(iter(option))}=.* has no effect"):
        xlmm.read_epochs(eeglab(tmp_path / "a.set"), **option)


def test_units_of_an_arrays_axes(tmp_path):
    coords = {"time": [0, 4, 8, 12, 16], "x": ("channel", [10.0, 20], {"units": "mm"})}
    xr.DataArray(VALUES, coords, ("trial", "channel", "time")).to_netcdf(tmp_path / "a.nc")
    data = xlmm.read_epochs(tmp_path / "a.nc", time_unit="ms")
    assert (data["time"].values[1], data["x"].values[1]) == (0.004, 0.02)
