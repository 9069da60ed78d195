"""Sources are drawn as projections of their positions."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import xlmm
from tests.io.brains import estimates, source_spaces
from tests.io.files import noise
from xlmm.plot._sources import thinned


@pytest.fixture(scope="module")
def result():
    """An effect at the back of the left hemisphere, at the last time."""
    src = source_spaces("surface", 60)
    points = np.concatenate([space["rr"][space["vertno"]] for space in src])
    values = noise(120, 120, 3)
    values[::2, (points[:, 0] < 0) & (points[:, 1] < -0.05), 2] += 3
    table = pd.DataFrame({"subject": np.arange(120) // 12, "side": ["r", "l"] * 60})
    data = xlmm.from_mne(list(estimates(src, values)), src=src, metadata=table)
    yield data.lmm.test("~ side + (1|subject)", correction="max", n_resamples=99, seed=1)
    pyplot.close("all")


def test_an_effect_is_coloured_where_it_lies_in_each_view(result):
    ax = xlmm.plot.scalp_map(result, time=0, alpha=0.02)
    views = {text.get_text(): np.array(text.get_position()) for text in ax.texts}
    n_found = int((result["p"].isel(time=2) <= 0.02).sum())
    # Nothing on the right; then the left, from above and from behind.
    left, above, behind = np.asarray(ax.collections[-1].get_offsets()).reshape(3, n_found, 2)
    assert n_found > 5 and (views["left"][0] < left[:, 0]).all() and (left[:, 0] < 0).all()
    assert (above[:, 0] < views["from above"][0]).all() and (above[:, 1] < views["from above"][1] + 0.35).all()
    assert (behind[:, 0] < views["from behind"][0]).all() and (behind[:, 0] > 0).all()


def test_the_overview_and_the_explorer_show_the_brain_with_or_without_time(result):
    for own in (result, result.isel(time=2)):
        assert "from above" in [text.get_text() for ax in own.lmm.plot().axes for text in ax.texts]
    explorer = result.lmm.explore()
    before = explorer._head.image.value
    explorer.places["time"].value = 0
    assert explorer._head.image.value != before
    assert xlmm.plot.neighbour_graph(result, "source").get_title() == f"Neighbours: {2 * (3 * 60 - 6)} links"


def test_a_long_raster_keeps_a_single_significant_source():
    stat, marked = np.full((1001, 2), 3.0), np.zeros((1001, 2))
    stat[1000, 1], marked[1000, 1] = -2, 1
    stat, marked, edges = thinned(stat, marked, np.arange(1002))
    assert len(stat) == len(edges) - 1 <= 150
    assert (stat[-1].tolist(), marked.sum(), edges[-1]) == ([3, -2], 1, 1001)
