"""Paths, and arrays saved by xarray."""

import mne
import numpy as np
import pytest
import xarray as xr

import xlmm
from xlmm._io import arrays

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def eeg():
    coords = {
        "trial": [3, 4, 5],
        "subject": ("trial", np.array(["05", "05", "07"], dtype=object)),
        "channel": np.array(["Cz", "Pz"], dtype=object),
        "time": [0.0, 0.1],
    }
    values = np.arange(12, dtype=np.float32).reshape(3, 2, 2)
    return xr.DataArray(values, coords, ("trial", "channel", "time"), "signal", {"units": "uV"})


def test_netcdf_and_zarr(eeg, tmp_path, monkeypatch):
    eeg.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    eeg.transpose().to_netcdf(tmp_path / "classic.NC", engine="scipy")
    eeg.to_dataset().reset_coords("subject").to_zarr(tmp_path / "store", consolidated=False)
    for name in ("a.nc", "classic.NC", "store"):
        xr.testing.assert_identical(xlmm.read_epochs(tmp_path / name).transpose(*eeg.dims), eeg)
    monkeypatch.setattr(arrays, "_LOADED_BYTES", 0)
    lazy = xlmm.read_epochs(tmp_path / "a.nc")
    assert lazy.chunks
    xr.testing.assert_identical(lazy.compute(scheduler="synchronous"), eeg)


def test_arrays_are_aligned_converted_and_naturally_ordered(eeg, tmp_path):
    folder = tmp_path / "copy [2]"
    folder.mkdir()
    bare = eeg.drop_vars("subject")
    bare.assign_coords(group="old").to_netcdf(folder / "s2.nc")
    other = (bare[:, ::-1] / 1000).assign_attrs(units="mV").assign_coords(time=("time", [0, 100], {"units": "ms"}))
    other.assign_coords(group="young").transpose().to_netcdf(folder / "s10.nc")
    data = xlmm.read_epochs(folder / "s*.nc")
    np.testing.assert_allclose(data, np.concatenate([eeg, eeg]), rtol=1e-6)
    assert data["subject"].values[::3].tolist() == ["s2", "s10"]
    assert data["group"].values[::3].tolist() == ["old", "young"]
    assert set(xlmm.read_epochs({"a": list(folder.iterdir())})["subject"].values) == {"a"}


def test_the_pieces_of_a_split_fif_file_are_read_once(tmp_path):
    epochs = mne.EpochsArray(np.ones((8, 2, 30000)), mne.create_info(2, 100.0, "eeg"), verbose="error")
    epochs.save(tmp_path / "s1-epo.fif", split_size="2MB", verbose="error")
    assert len(list(tmp_path.iterdir())) > 1
    assert xlmm.read_epochs(tmp_path / "*.fif").sizes["trial"] == 8


@pytest.mark.parametrize(
    "spoil, reason",
    [
        (lambda d: d.rename(trial="epoch"), "no 'trial' dimension, only 'epoch', 'channel', 'time'"),
        (lambda d: d.assign_coords(channel=["Cz", "Cz"]), "duplicate channel names: 'Cz'"),
        (lambda d: d.where(d != 7, -np.inf), "1 infinite values, the first at trial 4, channel Pz, time 0.1"),
        (lambda d: d.drop_vars("subject")[:0], "it has no trials"),
        (lambda d: xr.Dataset({"a": d, "b": d}), "arrays 'a', 'b'. Choose one with variable="),
        (lambda d: d.to_dataset().assign_attrs(xlmm_kind="result"), "is a saved result"),
    ],
)
def test_refusals(eeg, tmp_path, spoil, reason):
    spoil(eeg).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(ValueError, match=f"a.nc .*{reason}"):
        xlmm.read_epochs(tmp_path / "a.nc")


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_truncated_netcdf(eeg, tmp_path, engine):
    eeg.to_netcdf(tmp_path / "a.nc", engine=engine)
    (tmp_path / "cut.nc").write_bytes((tmp_path / "a.nc").read_bytes()[:-20])
    with pytest.raises(ValueError, match="cut.nc .*cut short"):
        xlmm.read_epochs(tmp_path / "cut.nc")


def test_bad_paths_and_options(eeg, tmp_path):
    path = tmp_path / "a.nc"
    eeg.to_netcdf(path)
    for paths, options, reason in [
        (tmp_path / "*.fif", {}, "No file matches"),
        ([], {}, "no paths"),
        (tmp_path, {}, "is a folder"),
        ([path, tmp_path / "*.nc"], {}, "given twice"),
        (eeg, {}, "Expected a path, got DataArray"),
        (path, {"picks": "Oz"}, "no channel or type 'Oz'"),
        (path, {"tmin": 100}, "no times from 100"),
        (path, {"pattern": "{subject}.set"}, "does not fit the pattern"),
    ]:
        with pytest.raises(ValueError, match=reason):
            xlmm.read_epochs(paths, **options)
