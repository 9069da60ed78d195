"""Every type of coordinate, and every kind of statistic, is shown as what it is."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.text import Text

from xlmm import plot
from xlmm._report.tables import cluster_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DAYS = pd.date_range("2024-01-01", periods=4)
# The labels, and how the second is written.
COORDINATES = {
    "dates": (pd.date_range("2024-01-01", periods=4, freq="100ms"), "2024-01-01 00:00:00.1"),
    "zoned dates": (DAYS.tz_localize("Asia/Tokyo"), "2024-01-02 JST"),
    "date objects": (np.array([datetime.date(2024, 1, day) for day in range(1, 5)]), "2024-01-02"),
    "periods": (pd.period_range("2024-01", periods=4, freq="M"), "2024-02"),
    "timedeltas": (pd.to_timedelta([-200, -100, 0, 100], unit="ms"), "0.1 s"),
    "categories": (pd.CategoricalIndex(list("dcba")), "c"),
    "ordered categories": (pd.CategoricalIndex(list("dcba"), list("cdab"), ordered=True), "c"),
    "numbered categories": (pd.CategoricalIndex([4, 8, 16, 32]), "8"),
    "booleans": (np.array([False, True]), "True"),
    "bytes": (np.array([b"one", "tw\u00f6".encode(), b"three", b"four"]), "tw\u00f6"),
    "intervals": (pd.interval_range(0.0, 2.0, 4), "(0.5, 1"),
    "intervals of time": (pd.IntervalIndex.from_breaks(pd.to_timedelta([-2, -1, 0, 1, 2], unit="s")), "1"),
    "two levels": (pd.MultiIndex.from_product([["l", "r"], [1, 2]], names=["side", "depth"]), "l / 2"),
    "no index": (None, "1"),
    "descending": (np.array([0.3, 0.25, 0.1, 0.0], "f4"), "0.25"),
    "unsigned": (np.array([9, 7, 5, 3], "u1"), "7"),
    "objects": (np.array([1, 2.5, 3, 4], object), "2.5"),
    "mixed": (np.array([1, "b", None, 4.5], object), "b"),
    "with a gap": (np.array([0, 1.5, np.nan, 3]), "1.5"),
    "with no date": (pd.DatetimeIndex(["2024-01-01", "2024-01-02", None, "2024-01-04"]), "2024-01-02"),
    "repeated": (np.array([0, 7, 7, 9]), "7"),
    "complex": (np.array([1j, 2j, 3j, 4j]), "2j"),
}


def trials(labels=None, dim="time"):
    """Eight subjects, with an effect that is largest at the second label."""
    n, size = 96, 4 if labels is None else len(labels)
    level = np.arange(n) % 3
    values = np.random.default_rng(0).normal(size=(n, 2, size))
    values += (level == 1)[:, None, None] * np.array([3, 30, 3, 3])[:size]
    other = "channel" if dim == "time" else "time"
    coords = {"subject": ("trial", np.arange(n) // 12), "a": ("trial", np.array(list("xyz"))[level])}
    data = xr.DataArray(values, coords | {other: ["Cz", "Pz"] if dim == "time" else [0.0, 0.1]}, ("trial", other, dim))
    if isinstance(labels, pd.MultiIndex):
        return data.assign_coords(xr.Coordinates.from_pandas_multiindex(labels, dim))
    return data if labels is None else data.assign_coords({dim: labels})


def words(figure):
    return {text.get_text() for text in figure.findobj(Text)}


@pytest.mark.parametrize("kind", COORDINATES)
def test_any_coordinate_can_be_chosen_and_is_readable(kind):
    labels, written = COORDINATES[kind]
    data = trials(labels)
    result = data[data["a"] != "z"].lmm.test("~ a + (1|subject)", n_resamples=99, seed=1)
    second = result.get_index("time")[1]
    for wanted in second, [second], result["time"][1], data.get_index("time")[1]:
        assert written in plot._scene.stage(result, None, 0.05, {"time": wanted}).place()
    table = cluster_table(result, 0.05)
    assert written in table and not any(raw in table for raw in ("days +", "b&#x27;", "Timestamp", "Interval"))
    assert not any(raw in result.lmm.summary() for raw in ("days +", "b'", "Timestamp", "Interval"))
    scene = plot._scene.stage(result, None, 0.05, {"time": second})
    trials_there, _ = plot._place.local_fit(scene, plot._place.in_focus(scene), data[data["a"] != "z"], None)
    assert trials_there.max() > 20
    assert plot.raster(result, colorbar=False).collections[1].get_array().count() == result["p"].size


@pytest.mark.parametrize("kind", ["dates", "two levels"])
def test_the_explorer_jumps_to_a_peak_on_any_axis(kind):
    result = trials(COORDINATES[kind][0]).lmm.test("~ a + (1|subject)", n_resamples=99, seed=1)
    explorer = result.lmm.explore(time=result["time"][0])
    explorer.regions.index = 1
    assert explorer.places["time"].value == 1 and COORDINATES[kind][1] in explorer.table.value
    assert "(+)" not in explorer.regions.options[1][0] and "√F" in explorer.table.value


def test_windows_of_dates_and_of_durations():
    def chosen(kind, window):
        return plot._scene.dimension(trials(COORDINATES[kind][0]), "time").locate(window).tolist()

    assert chosen("zoned dates", ("2024-01-02", "2024-01-03")) == [1, 2]
    assert chosen("periods", slice("2024-03", None)) == [2, 3]
    assert chosen("timedeltas", ("-100ms", 0)) == [1, 2]
    assert chosen("intervals", 1.2) == [2]
    assert chosen("ordered categories", slice("d", "b")) == [0, 3, 2]
    with pytest.raises(ValueError, match="not a date; it runs from 2024-01-01"):
        chosen("dates", "noon")


def test_a_contrast_is_drawn_as_itself_whatever_its_name():
    data = trials(np.arange(4) / 10).sel(channel="Pz")
    terms = {"both": [[0, 1, 0], [0, 0, 1]], "a": [0, 1, -1]}
    result = data.lmm.test("~ a + (1|subject)", terms=terms, n_resamples=99, seed=1)
    joint = words(result.lmm.plot("both"))
    assert {"√F", "both, row 2"} <= joint and "t" not in joint
    assert plot.raster(result, "a").get_ylabel() == "t"
    expected = result["beta"].sel(coef="a[T.y]") - result["beta"].sel(coef="a[T.z]")
    np.testing.assert_allclose(plot.coefficients(result, "a").lines[0].get_ydata(), expected)


def test_wald_tests_and_one_sided_tests_say_so():
    data = trials(np.arange(4) / 10).sel(channel="Pz", time=[0, 0.2])
    fit = (data > 1.5).astype(float).lmm.fit("~ a", family="binomial")
    assert [plot.raster(fit, name).get_ylabel() for name in ("a", "a[T.y]")] == ["√(χ²/df)", "z"]
    result = data.lmm.test("~ a + (1|subject)", terms={"y": [0, 1, 0]}, tail="greater", n_resamples=19, seed=1)
    assert plot._style.criterion(plot._scene.stage(result, None, 0.05, {})) == "p ≤ 0.05, TFCE, one-sided"


def test_a_term_that_an_empty_cell_leaves_untestable_is_passed_over():
    data = trials()
    data = data.assign_coords(b=("trial", np.array(list("uv"))[np.arange(len(data)) % 2]))
    fit = data[(data["a"] != "z") | (data["b"] != "v")].lmm.fit("~ b * a + (1|subject)")
    assert plot.raster(fit).get_title() == "a"
    with pytest.raises(ValueError, match="'b' cannot be tested"):
        fit.lmm.plot("b")


def test_bytes_name_sensors_and_durations_name_conditions():
    data = trials(np.array([b"Fz", b"Cz", b"Pz", b"C3"]), "channel")
    data = data.assign_coords(lag=("trial", pd.to_timedelta(np.arange(len(data)) % 2 - 0.5, unit="s")))
    fit = data.lmm.fit("~ factor(lag)")
    assert len(plot.scalp_map(fit).collections[0].get_offsets()) == 4
    assert [text.get_text() for text in plot.waveforms(fit).get_legend().get_texts()] == ["-0.5 s", "0.5 s"]
