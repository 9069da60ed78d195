import warnings

import mne
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import io, sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import ConvexHull

import xlmm
from tests.support import shared
from xlmm._adjacency import scalp
from xlmm._adjacency.graphs import from_variables, product, resolve, to_variables

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def sensors(names, points=None, **coords):
    names = names.split() if isinstance(names, str) else list(names)
    if points is not None:
        coords |= dict(zip("xyz", np.asarray(points, float).T))
    coords = {"channel": names} | {key: ("channel", value) for key, value in coords.items()}
    return xr.DataArray(np.zeros(len(names)), coords, "channel")


def placed(points, **coords):
    return sensors([f"s{i}" for i in range(len(points))], points, **coords)


def cap(name):
    montage = mne.channels.make_standard_montage(name)
    info = mne.create_info(montage.ch_names, 100, "eeg").set_montage(montage)
    return sensors(info.ch_names, [ch["loc"][:3] for ch in info["chs"]]), info


def links(matrix, labels):
    return {frozenset((labels[i], labels[j])) for i, j in zip(*sparse.triu(matrix, 1).nonzero())}


def found(data, *value, dim="channel"):
    graph = resolve(data, [dim], {dim: value[0]} if value else None)[dim]
    assert graph.dtype == bool and (graph != graph.T).nnz == 0 and not graph.diagonal().any()
    return links(graph, list(data[dim].values))


def pairs(text):
    return {frozenset(pair.split("-")) for pair in text.split()}


@pytest.mark.parametrize(
    "labels",
    [
        [0.3, 0.1, 0.2, 0.4],
        np.array([3, 1, 2, 4], object),
        pd.to_timedelta([3, 1, 2, 4], "ms"),
        pd.to_datetime([3, 1, 2, 4], unit="D"),
        pd.IntervalIndex.from_breaks(range(5))[[2, 0, 1, 3]],
        pd.CategoricalIndex(["beta", "theta", "alpha", "gamma"], ["theta", "alpha", "beta", "gamma"], True),
    ],
)
@pytest.mark.parametrize("step", [1, -1])
def test_a_chain_follows_the_coordinate(labels, step):
    graph = resolve(xr.DataArray(np.zeros(4), {"t": labels[::step]}, "t"), ["t"], None)["t"]
    assert links(graph, "cabd"[::step]) == pairs("a-b b-c c-d")


def test_a_chain_without_a_coordinate_or_on_request():
    assert found(xr.DataArray(np.zeros(3), dims="t"), dim="t") == {frozenset((0, 1)), frozenset((1, 2))}
    assert found(sensors("c a b"), "chain") == pairs("c-a a-b")


def test_numbered_sensors_are_a_chain_until_told_otherwise():
    data = sensors([1, 2, 3], [[0, 0], [2, 0], [1, 0]])
    with pytest.warns(UserWarning, match="'positions'"):
        assert found(data) == {frozenset((1, 2)), frozenset((2, 3))}
    assert found(data, "positions") == {frozenset((1, 3)), frozenset((2, 3))}


@pytest.mark.parametrize("name", ["biosemi32", "biosemi64", "easycap-M1", "GSN-HydroCel-256"])
def test_caps_are_connected_by_short_edges_in_any_order(name):
    data, _ = cap(name)
    graph = resolve(data, ["channel"], None)["channel"]
    points = scalp.positions(data, "channel")
    i, j = graph.nonzero()
    assert connected_components(graph)[0] == 1 and graph.sum(axis=0).min() >= 2
    assert np.linalg.norm(points[i] - points[j], axis=1).max() < 0.1
    assert found(data[np.random.default_rng(0).permutation(len(data))]) == found(data)


def test_triangulation_agrees_with_fieldtrip_and_mne():
    data, info = cap("biosemi64")
    ours = found(data)
    for other in found(data, "biosemi64"), links(*mne.channels.find_ch_adjacency(info, "eeg")):
        assert len(ours & other) > 0.8 * max(len(ours), len(other))
    assert len(ours & found(data, "biosemi64")) > 0.9 * len(ours)
    assert found(placed(1000 * scalp.positions(data, "channel"))) == found(
        placed(100 * scalp.positions(data, "channel"))
    )


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("Cz", ""),
        ("Cz Pz", "Cz-Pz"),
        ("Fpz Oz", ""),
        ("Fz Pz Cz", "Fz-Cz Cz-Pz"),
        ("Fz C3 Cz", "Fz-Cz Cz-C3 C3-Fz"),
        ("FPZ fz Cz Pz Oz", "FPZ-fz fz-Cz Cz-Pz Pz-Oz"),
        ("TP9 AF7 AF8 TP10", "TP9-AF7 AF7-AF8 AF8-TP10"),
    ],
)
def test_a_few_channels_known_by_name(names, expected):
    assert found(sensors(names)) == pairs(expected)


@pytest.mark.parametrize("turn", [None, np.eye(3), np.linalg.qr(np.arange(9.0).reshape(3, 3) ** 2)[0]])
def test_a_flat_grid_has_eight_neighbours(turn):
    grid = np.argwhere(np.ones((4, 5)))
    data = placed(grid if turn is None else np.column_stack([grid, np.zeros(20)]) @ turn)
    expected = np.abs(grid[:, None] - grid).max(axis=2) == 1
    np.testing.assert_array_equal(xlmm.neighbours(data), expected)


def test_depth_electrodes_are_linked_along_their_shafts():
    depth = np.arange(8)[:, None] * 0.004
    shafts = [start + depth * way for start, way in [([0.02, 0, 0], [1, 0, 0]), ([0, 0.05, 0.03], [0, 0.6, 0.8])]]
    expected = " ".join(f"s{i}-s{i + 1}" for i in range(15) if i != 7)
    assert found(placed(np.concatenate(shafts))) == pairs(expected)


def test_sensors_at_one_site_and_of_different_types():
    data, _ = cap("biosemi16")
    single = xlmm.neighbours(data).values
    points = np.repeat(scalp.positions(data, "channel"), 3, axis=0)
    triple = xlmm.neighbours(placed(points, ch_type=["grad", "grad", "mag"] * 16)).values
    np.testing.assert_array_equal(triple[2::3, 2::3], single)
    np.testing.assert_array_equal(triple[0::3, 0::3], single)
    np.testing.assert_array_equal(triple[0::3, 1::3], single | np.eye(16, dtype=bool))
    assert not triple[0::3, 2::3].any()


def test_one_warning_names_all_that_have_no_position():
    data = xr.open_dataarray(shared("data/uci_alcoholism.nc")).expand_dims(band=["low", "high"])
    for version in (
        data,
        data.drop_vars(["x", "y", "z"]),
        data.assign_coords({a: data[a].fillna(0) for a in "xyz"}),
    ):
        with pytest.warns(UserWarning, match="X, nd, Y.*low, high") as caught:
            graphs = resolve(version, ["channel", "time", "band"], None)
        assert len(caught) == 1 and list(graphs) == ["channel", "time", "band"]
        assert set(data.channel.values[graphs["channel"].sum(axis=0) == 0]) == {"X", "nd", "Y"}


def test_names_that_match_the_standard_by_accident_are_not_placed():
    with pytest.warns(UserWarning, match="A1, A2"):
        assert not found(sensors(cap("biosemi128")[1].ch_names))


def test_without_mne(monkeypatch):
    monkeypatch.setattr(scalp, "find_spec", lambda name: None)
    with pytest.warns(UserWarning, match="Cz, Pz"):
        assert not found(sensors("Cz Pz"))


@pytest.mark.parametrize(("name", "count"), [("biosemi64", 211), ("elec1020", 60)])
def test_fieldtrip_templates(name, count):
    path = shared(f"formats/neighbours/{name}_neighb.mat")
    matrix, names = mne.channels.read_ch_adjacency(str(path))
    assert len(links(matrix, names)) == count
    subset = list(np.random.default_rng(1).permutation(names)[:15])
    for value in path, str(path), name, f"{name}_neighb.mat", (matrix, names):
        assert found(sensors(names), value) == links(matrix, names)
        assert found(sensors(subset), value) == {link for link in links(matrix, names) if link <= set(subset)}


def test_a_fieldtrip_file_with_one_or_no_neighbour(tmp_path):
    rows = [("a", np.array(["bb"], object)), ("bb", np.array(["a"], object)), ("c", np.empty(0, object))]
    io.savemat(tmp_path / "n.mat", {"mine": np.array(rows, [("label", object), ("neighblabel", object)])})
    assert found(sensors("c bb a"), tmp_path / "n.mat") == pairs("a-bb")
    io.savemat(tmp_path / "other.mat", {"x": 1})
    (tmp_path / "text.mat").write_text("no")
    for name in "other.mat", "text.mat":
        with pytest.raises(ValueError, match=name):
            found(sensors("a"), tmp_path / name)


def test_every_form_gives_the_same_graph():
    data, mapping = sensors("c a d b"), {"a": ["b", "a"], "b": "c", "c": ["z"], "d": []}
    matrix = xlmm.neighbours(data, adjacency=mapping)
    frame = matrix.to_pandas()
    forms = [mapping, matrix, matrix.sortby("channel"), frame, frame.sort_index(axis=1), matrix.values]
    forms += [
        matrix.values.astype(int).tolist(),
        sparse.triu(matrix.values),
        sparse.csr_matrix(matrix.values),
    ]
    for value in forms:
        assert found(data, value) == pairs("a-b b-c")
    assert found(data, None) == set()
    assert resolve(data, ["channel"], matrix)["channel"].nnz == 4


def test_labels_match_across_spellings_and_absent_ones_are_named():
    with pytest.warns(UserWarning, match="not in its adjacency.*: EOG\\."):
        got = found(sensors(["MEG 0113", "MLC11-2908", "EOG"]), {"MEG0113": ["MLC11"]})
    assert got == {frozenset(("MEG 0113", "MLC11-2908"))}


def test_a_link_cleared_on_one_side_is_reported():
    data = sensors("Fz Cz Pz")
    matrix = xlmm.neighbours(data)
    matrix.loc["Fz", "Cz"] = False
    with pytest.warns(UserWarning, match="Cz-Fz"):
        assert found(data, matrix) == pairs("Fz-Cz Cz-Pz")


def test_a_mesh_agrees_with_mne():
    points = np.random.default_rng(2).normal(size=(50, 3))
    triangles = ConvexHull(points / np.linalg.norm(points, axis=1, keepdims=True)).simplices
    theirs = mne.spatial_tris_adjacency(triangles, verbose="error")
    for labels in np.arange(50), 1 + np.arange(50), 7 * np.arange(50):
        data = sensors(labels)
        assert found(data, triangles) == found(data, theirs) == links(theirs, labels)
    kept = np.arange(49, 10, -1)
    assert found(sensors(kept), triangles) == {link for link in links(theirs, range(50)) if min(link) > 10}


@pytest.mark.parametrize(
    ("adjacency", "message"),
    [
        ({"chanel": None}, "'chanel'.*'channel'"),
        ("biosemi64", "must map a dimension"),
        ({"channel": "biosemi65"}, "neither a file"),
        ({"channel": "biosemi64"}, "none of the data's labels"),
        ({"channel": sparse.eye_array(5)}, r"shape \(5, 5\)"),
        ({"channel": (np.eye(4), ["a", "b"])}, "2 labels"),
        ({"channel": (np.eye(2), ["a", "a"])}, "more than once"),
        ({"channel": xr.DataArray(np.eye(4))}, "both with labels"),
        ({"channel": pd.DataFrame(np.eye(2), ["a", "b"], ["a", "c"])}, "same labels"),
        ({"channel": [[0, 1, 4]]}, "vertices 0 to 4"),
        ({"channel": 3}, "is a int"),
    ],
)
def test_bad_input(adjacency, message):
    with pytest.raises(ValueError, match=message):
        resolve(sensors("a b c d"), ["channel"], adjacency)


@pytest.mark.parametrize("sizes", [(5,), (4, 6), (3, 1, 4), (2, 3, 4, 2)])
def test_the_product_agrees_with_mne(sizes):
    rng = np.random.default_rng(3)
    upper = [np.triu(rng.random((n, n)) < 0.5, 1) for n in sizes]
    graphs = [sparse.csr_array(half | half.T) for half in upper]
    indptr, indices = product(graphs)
    theirs = mne.stats.combine_adjacency(*[graph.astype(float) for graph in graphs]).toarray()
    np.fill_diagonal(theirs, 0)
    assert indptr.dtype == indices.dtype == np.int32
    ours = sparse.csr_array((np.ones(len(indices)), indices, indptr), theirs.shape)
    np.testing.assert_array_equal(ours.toarray(), theirs)


def test_the_product_of_nothing_is_one_feature():
    indptr, indices = product([])
    assert list(indptr) == [0, 0] and len(indices) == 0


def test_stored_graphs_survive_saving_and_selection(tmp_path):
    data = cap("biosemi32")[0].expand_dims(time=[0.0, 0.1, 0.2, 0.3])
    dims = ["channel", "time"]
    graphs = resolve(data, dims, {"channel": "biosemi32"})
    xr.Dataset({"stat": data, **to_variables(graphs)}).to_netcdf(tmp_path / "r.nc")
    saved = xr.load_dataset(tmp_path / "r.nc")
    picks = {"channel": np.random.default_rng(4).permutation(32)[:20], "time": np.array([3, 0, 1])}
    part = saved.isel(picks)
    for version in part, part.transpose(), part.where(part.time > -1):
        for dim, graph in from_variables(version, dims).items():
            np.testing.assert_array_equal(graph.toarray(), graphs[dim].toarray()[np.ix_(picks[dim], picks[dim])])
    np.testing.assert_array_equal(xlmm.neighbours(saved), graphs["channel"].toarray())
    with warnings.catch_warnings(action="error"):
        default = from_variables(saved[["stat"]], dims)
    assert (default["channel"] != resolve(data, dims, None)["channel"]).nnz == 0
