"""Source estimates and label time courses in, and results back out."""

import gc
import tracemalloc

import dask
import mne
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xlmm
from tests.io.brains import estimates, hemisphere, source_spaces, volume
from tests.io.files import noise
from xlmm._adjacency.graphs import resolve
from xlmm._io import stream
from xlmm._parallel.spill import Parked
from xlmm._resampling import steps

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::xlmm.ConvergenceWarning")
mne.set_log_level("error")
SURFACE = source_spaces("surface")
VALUES = noise(6, 84, 3)


def read(src, n_trials=2):
    return xlmm.from_mne(list(estimates(src, noise(n_trials, sum(s["nuse"] for s in src), 3))), src=src)


def links(data, **options):
    return xlmm.neighbours(data, "source", **options).values


def of_mne(src):
    return (mne.spatial_src_adjacency(src).toarray() != 0) & ~np.eye(sum(s["nuse"] for s in src), dtype=bool)


def test_subjects_tables_and_positions():
    given = {"05": list(estimates(SURFACE, VALUES[:2])), 7: [list(estimates(SURFACE, VALUES[2:]))]}
    tables = {"05": pd.DataFrame({"word": list("ab")}), 7: pd.DataFrame({"word": list("cdef")})}
    data = xlmm.from_mne(given, src=SURFACE, metadata=tables)
    np.testing.assert_array_equal(data, VALUES)
    assert (data.dims, "".join(data["word"].values)) == (("trial", "source", "time"), "abcdef")
    assert data["subject"].values.tolist() == ["05"] * 2 + ["7"] * 4
    np.testing.assert_allclose(data["time"], [-0.1, -0.05, 0], atol=1e-12)
    assert data["y"].sel(source="rh_6") == SURFACE[1]["rr"][6, 1]
    assert set(xlmm.from_mne(list(given.values()))["subject"].values) == {"1", "2"}


def test_surface_neighbours_are_mnes_and_survive_selection_and_saving(tmp_path):
    data, expected = read(SURFACE), of_mne(SURFACE)
    np.testing.assert_array_equal(links(data), expected)
    assert not expected[:42, 42:].any()
    kept = np.random.default_rng(0).permutation(84)[:50]
    data.isel(source=kept).to_netcdf(tmp_path / "a.nc")
    for again in (xr.load_dataarray(tmp_path / "a.nc"), xlmm.read_epochs(tmp_path / "a.nc")):
        np.testing.assert_array_equal(links(again), expected[np.ix_(kept, kept)])
    bare = xlmm.from_mne(list(estimates(SURFACE, VALUES)))
    np.testing.assert_array_equal(links(bare[:, kept], adjacency=SURFACE), expected[np.ix_(kept, kept)])
    with pytest.warns(UserWarning, match="unconnected. Give from_mne their source space"):
        assert not links(bare).any()
    part = estimates(SURFACE, VALUES[:, :10], vertices=[np.arange(0, 20, 2), np.array([], int)])
    np.testing.assert_array_equal(links(xlmm.from_mne(list(part), src=SURFACE)), expected[:10, :10])


def test_voxels_share_a_face_and_spaces_never_join():
    points = volume()["rr"][volume()["vertno"]]
    faces = np.isclose(np.linalg.norm(points[:, None] - points, axis=2), 0.01)
    np.testing.assert_array_equal(links(read(source_spaces("volume"))), faces)
    np.testing.assert_array_equal(links(read(mne.SourceSpaces([volume()]))[:, ::-1]), faces[::-1, ::-1])
    data = read(source_spaces("mixed"))
    np.testing.assert_array_equal(links(data)[84:], np.hstack([np.zeros((len(faces), 84), bool), faces]))
    assert data["structure"].values[[0, 42, 84]].tolist() == ["lh", "rh", "Brain-Stem"]


def test_a_grid_without_an_mri_and_a_surface_thinned_by_distance():
    src = mne.setup_volume_source_space(pos=25.0, sphere=(0, 0, 0, 0.07))
    data = xlmm.from_mne([mne.VolSourceEstimate(noise(src[0]["nuse"], 2), [src[0]["vertno"]], 0, 1)], src=src)
    points = src[0]["rr"][src[0]["vertno"]]
    np.testing.assert_array_equal(links(data), np.isclose(np.linalg.norm(points[:, None] - points, axis=2), 0.025))
    whole = hemisphere(-1, 300)
    thinned = whole | {"tris": whole["use_tris"], "use_tris": None, "vertno": whole["vertno"][::5], "nuse": 60}
    # Patches that tile a sphere, three at each corner, have 3 n - 6 borders.
    assert links(read(mne.SourceSpaces([thinned, thinned]))).sum() / 4 == pytest.approx(3 * 60 - 6, abs=6)


def test_a_large_source_space_is_never_a_dense_matrix():
    src = source_spaces("surface", 2562)
    tracemalloc.start()
    data = read(src)
    matrix = xlmm.neighbours(data, "source")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5124**2 / 2
    expected = mne.spatial_src_adjacency(src).tocsr().astype(bool)
    expected.setdiag(False)
    assert (resolve(data, ["source"], matrix)["source"] != expected).nnz == 0


def test_a_generator_is_streamed_to_a_file_that_goes_with_the_data(tmp_path, monkeypatch):
    monkeypatch.setattr(stream, "_BYTES", 4 * VALUES[0].nbytes)
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        data = xlmm.from_mne({"a": estimates(SURFACE, VALUES[:5]), "b": estimates(SURFACE, VALUES[5:])}, src=SURFACE)
        with pytest.raises(ValueError, match="infinite values in trial 6"):
            xlmm.from_mne(estimates(SURFACE, [*VALUES, VALUES[0] * np.inf]))
    assert data.chunks == ((6,), (56, 28), (3,))
    part = data[:, 50:]
    del data
    gc.collect()
    np.testing.assert_array_equal(part, VALUES[:, 50:])
    assert [file.stat().st_size for file in tmp_path.iterdir()] == [VALUES.nbytes]
    del part
    gc.collect()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "second, options, reason",
    [
        (estimates(SURFACE, VALUES, subject="other"), {}, "'average', and trial 0 of subject b on 'other'. Morph"),
        (estimates(SURFACE, VALUES, vertices=[np.arange(42)] * 2), {}, "vertices.*Morph"),
        (estimates(source_spaces("volume"), VALUES[:, :51]), {}, "a volume one. Morph"),
        (estimates(SURFACE, VALUES), {"src": source_spaces("surface", 30)}, "24 of their vertices .* Morph"),
        (estimates(SURFACE, VALUES), {"src": source_spaces("mixed")}, "not on src.*Morph"),
        (estimates(SURFACE, VALUES), {"src": {"a": SURFACE}}, "has their own: Morph"),
        (estimates(SURFACE, VALUES, tstep=0.1), {}, "time axes differ"),
        (estimates(SURFACE, VALUES * 1j), {}, "Take the power"),
        (estimates(SURFACE, []), {}, "Subject b has no trials"),
        ([mne.VectorSourceEstimate(noise(2, 3, 3), [[0], [0]], 0, 1)], {}, "magnitude"),
        (estimates(SURFACE, VALUES), {"picks": "eeg"}, "chooses channels"),
    ],
)
def test_refusals(second, options, reason):
    with pytest.raises(ValueError, match=reason):
        xlmm.from_mne({"a": list(estimates(SURFACE, VALUES)), "b": list(second)}, **options)


def analysed(src, **options):
    """Ten subjects, with an effect at the first 12 sources and the last time."""
    values = noise(120, sum(space["nuse"] for space in src), 3)
    values[::2, :12, 2] += 3
    table = pd.DataFrame({"subject": np.arange(120) // 12, "side": ["r", "l"] * 60})
    data = xlmm.from_mne(estimates(src, values), src=src, metadata=table, **options)
    return data.lmm.test("~ side + (1|subject)", n_resamples=99, seed=1).compute()


@pytest.mark.parametrize("kind", ["surface", "volume", "mixed"])
def test_a_saved_result_goes_back_to_mne_in_its_order(tmp_path, kind):
    src = source_spaces(kind)
    analysed(src).isel(source=slice(None, None, -1)).to_netcdf(tmp_path / "result.nc")
    result = xr.load_dataset(tmp_path / "result.nc")
    estimate, mask = result.lmm.to_mne("side")
    assert type(estimate) is type(next(estimates(src, [estimate.data]))) and estimate.subject == "average"
    assert [own.tolist() for own in estimate.vertices] == [space["vertno"].tolist() for space in src]
    np.testing.assert_array_equal(estimate.data, result["stat"][0, ::-1])
    np.testing.assert_allclose(estimate.times, result["time"], atol=1e-12)
    assert mask[:12, 2].all() and mask.sum() < 20
    one = result.isel(source=0, time=1).lmm.to_mne()[0]
    assert (one.vertices[-1].tolist(), one.data.shape) == ([src[-1]["vertno"][-1]], (1, 1))


def test_scores_that_wait_on_disk_give_the_same_result(tmp_path, monkeypatch):
    expected = analysed(SURFACE)
    written = []
    monkeypatch.setattr(steps, "_MOST_IN_MEMORY", 0)
    monkeypatch.setattr(steps, "Parked", lambda value: written.append(1) or Parked(value))
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        xr.testing.assert_identical(analysed(SURFACE), expected)
    gc.collect()
    assert len(written) == 2 and not list(tmp_path.iterdir())


def test_label_time_courses():
    spans = {"top-lh": (0, 24), "middle-lh": (24, 60), "bottom-lh": (60, 84), "top-rh": (0, 24)}
    labels = [mne.Label(np.arange(*span), hemi=name[-2:], name=name, subject="average") for name, span in spans.items()]
    stcs = list(estimates(SURFACE, VALUES))
    courses = mne.extract_label_time_course(stcs, labels, SURFACE)
    data = xlmm.from_mne(courses, labels=labels, times=stcs[0].times, src=SURFACE)
    np.testing.assert_array_equal(data, courses)
    xr.testing.assert_identical(xlmm.from_mne(stcs, labels=labels, src=SURFACE), data)
    assert np.argwhere(np.triu(links(data))).tolist() == [[0, 1], [1, 2]]
    assert xlmm.from_mne(courses, labels=spans, times=range(3))["structure"].values[-1] == "rh"
    with pytest.raises(ValueError, match="need labels= .* and times="):
        xlmm.from_mne(courses)
    result = analysed(SURFACE, labels=labels)
    assert result.lmm.to_mne()[0].ch_names == list(spans)
    estimate, mask = result.lmm.to_mne(labels=labels)
    np.testing.assert_array_equal(estimate.data[30], result["stat"].sel(source="middle-lh")[0])
    assert np.flatnonzero(mask[:, 2]).tolist() == list(range(24))
