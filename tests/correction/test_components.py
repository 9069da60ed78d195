"""TFCE and cluster labels against a brute-force integral, the `tfce` package and scipy."""

import numpy as np
import pytest
import tfce
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from xlmm._adjacency.graphs import product, resolve
from xlmm._correction.components import cluster_labels, tfce_maps, tfce_maxima


def random_case(seed):
    """Sparse, often disconnected graphs; maps with ties, plateaus, zeros and NaN."""
    rng = np.random.default_rng(seed)
    size = int(rng.choice([1, 2, 30, 300]))
    graph = sparse.csr_array(np.triu(rng.random((size, size)) < rng.choice([0, 1, 3, 8]) / size, 1))
    values = rng.normal(size=size) * 2
    values = [values, np.round(values), np.sign(values)][seed % 3].astype(np.float32)
    values[rng.random(size) < 0.05] = np.nan
    return values, sparse.csr_array(graph + graph.T)


def integral(values, graph, e, h):
    values, out = values.astype(float), np.zeros(len(values))
    for sign in (1, -1):
        heights = np.unique(np.r_[0.0, (sign * values)[sign * values > 0]])
        for low, high in zip(heights, heights[1:]):
            inside = np.flatnonzero(sign * values >= high)
            numbers = connected_components(graph[inside][:, inside])[1]
            out[inside] += sign * np.bincount(numbers)[numbers] ** e * (high ** (h + 1) - low ** (h + 1)) / (h + 1)
    return out


@pytest.mark.parametrize("seed", range(30))
def test_tfce_is_the_exact_integral(seed):
    values, graph = random_case(seed)
    e, h = [(0.66, 2), (0.5, 1.5), (1, 0)][seed // 3 % 3]
    expected, links = integral(values, graph, e, h), (graph.indptr, graph.indices)
    for maps in (values[None], values[None].astype(float)):
        np.testing.assert_allclose(tfce_maps(maps, links, e, h)[0], expected, rtol=1e-13)
        np.testing.assert_allclose(tfce_maxima(maps, links, e, h), np.abs(expected).max(), rtol=1e-13)


@st.composite
def cases(draw):
    n = draw(st.integers(1, 12))
    heights = st.floats(-8, 8, width=32) | st.sampled_from([np.nan, 0, 1, -1, 1 + 2**-20, 1e6, -(2.0**-100)])
    graph = sparse.csr_array(np.triu(draw(arrays(bool, (n, n))), 1))
    return draw(arrays(np.float32, (2, n), elements=heights)), sparse.csr_array(graph + graph.T)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(cases(), st.sampled_from([0, 0.5, 2]), st.sampled_from([0, 1.5, 2]))
def test_tfce_of_any_map_on_any_graph(case, e, h):
    maps, graph = case
    expected, links = np.array([integral(values, graph, e, h) for values in maps]), (graph.indptr, graph.indices)
    np.testing.assert_allclose(tfce_maps(maps, links, e, h), expected, rtol=1e-13)
    np.testing.assert_allclose(tfce_maxima(maps, links, e, h), np.abs(expected).max(axis=1), rtol=1e-13)


@pytest.mark.parametrize("smoothness", [0, 1, 4])
@pytest.mark.parametrize("change", [np.positive, np.abs, np.round, lambda x: 1 + 1e-5 * x, lambda x: x**15])
def test_giving_up_on_a_sign_and_sorting_by_digits_never_change_a_maximum(smoothness, change):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(60, 20, 30)), (0, smoothness, smoothness))
    maps = change(noise / noise.std()).astype(np.float32)
    whole = abs(xr.DataArray(maps.astype(float), dims=("resample", "u", "v")).lmm.tfce()).max(["u", "v"])
    graph = product(list(resolve(xr.DataArray(maps[0], dims=("u", "v")), ["u", "v"]).values()))
    np.testing.assert_allclose(tfce_maxima(maps.reshape(60, -1), graph), whole, rtol=1e-13)
    maps[0, 3, 3:6] = -np.inf
    assert tfce_maxima(maps.reshape(60, -1), graph)[0] == np.inf


@pytest.mark.parametrize("seed", range(30))
def test_tfce_agrees_with_the_tfce_package(seed):
    values, graph = random_case(seed)
    values = np.nan_to_num(values)
    theirs = tfce.tfce(values, adjacency=(graph.indptr, graph.indices), E=0.66, H=2)
    np.testing.assert_allclose(tfce_maps(values[None], (graph.indptr, graph.indices))[0], theirs, rtol=1e-5, atol=1e-7)


def test_a_labelled_volume_agrees_with_the_tfce_package_and_keeps_nan():
    values = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(2, 7, 8, 9)), (0, 1, 1, 1)) * 9
    maps = xr.DataArray(values, dims=("term", "u", "v", "w")).transpose("u", "term", "w", "v")
    enhanced = maps.lmm.tfce()
    assert enhanced.dims == maps.dims
    for term in range(2):
        theirs = tfce.tfce(values[term], connectivity=6, E=0.66)
        np.testing.assert_allclose(enhanced.isel(term=term).transpose("u", "v", "w"), theirs, rtol=1e-4, atol=1e-6)
    xr.testing.assert_allclose(maps.chunk(u=2, term=1).lmm.tfce().compute(), enhanced)
    np.testing.assert_array_equal(xr.DataArray([3, np.nan, 3], dims="time").lmm.tfce(), [9, np.nan, 9])
    with pytest.raises(ValueError, match="infinite"):
        xr.DataArray([np.inf], dims="time").lmm.tfce()


@pytest.mark.parametrize("seed", range(20))
def test_clusters_are_scipys_components_of_each_sign(seed):
    values, graph = random_case(seed)
    numbers = cluster_labels(np.stack([-values, values]), (graph.indptr, graph.indices), 0.5)[1]
    side = np.sign(values) * (np.abs(values) > 0.5)
    expected = connected_components(graph.multiply(np.outer(side, side) == 1).toarray())[1]
    inside = np.abs(values) > 0.5
    assert np.array_equal(numbers > 0, inside)
    assert np.array_equal(np.equal.outer(*[numbers[inside]] * 2), np.equal.outer(*[expected[inside]] * 2))
    assert numbers.max() == len(set(expected[inside]))
