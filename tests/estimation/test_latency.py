"""Latencies of effects, against closed forms and the jackknife."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xlmm
from benchmarks.validation import latency as study
from xlmm._estimation.timing import MEASURES

FORMULA = "~ x + z + (1|subject)"
TIMES = ["latency", "lower", "upper"]
OPTIONS = {"n_resamples": 499, "seed": 1}


@pytest.fixture(scope="module")
def data():
    return study.two_effects(np.random.default_rng(0), 0.03, repeats=10, size=1.5)


@pytest.mark.parametrize("fraction", [0.2, 0.5, 0.9])
def test_measures_lie_between_uneven_samples(fraction):
    times = np.array([0.0, 0.7, 1.5, 2.0, 3.1, 4.0])
    triangle, parabola = 2 - np.abs(times - 2), 9 - (times - 1.8) ** 2
    assert MEASURES["area"].of(triangle, times, fraction) == pytest.approx(stats.triang.ppf(fraction, 0.5, scale=4))
    assert MEASURES["onset"].of(triangle, times, fraction) == pytest.approx(2 * fraction)
    assert MEASURES["peak"].of(parabola, times, 0.5) == pytest.approx(1.8)


@pytest.mark.parametrize("versus", [None, "z"])
def test_without_items_the_area_interval_is_near_the_jackknifes(data, versus):
    found = data.lmm.latency(FORMULA, term="x", versus=versus, seed=1)
    other = study.jackknife(data, "area", "xz" if versus else "x")
    assert found["latency"] == pytest.approx((other["lower"] + other["upper"]) / 2, abs=1e-9)
    assert 0.9 < (found["upper"] - found["lower"]) / (other["upper"] - other["lower"]) < 1.3


def test_a_difference_has_a_p_that_agrees_with_its_interval(data):
    found = data.lmm.latency(FORMULA, term="x", versus="z", measure="peak", **OPTIONS)
    assert found["latency"] == found["term_latency"][0] - found["term_latency"][1]
    assert found["lower"] < -0.03 < found["upper"] < 0 and found["p"] <= 0.05
    assert "difference in peak latency of x minus z was −0.0" in found.lmm.summary()


def test_intervals_cover_the_truth():
    rng, true = np.random.default_rng(1), study.truth(study.population(0.123), "onset")
    runs = [study.two_effects(rng, 0, n_subjects=12, repeats=4, size=2.5) for _ in range(100)]
    found = xr.concat(runs, "run").lmm.latency(FORMULA, measure="onset", **OPTIONS)
    assert found["clear"].all() and (found["upper"] - found["lower"]).median() < 0.04
    assert ((found["lower"] <= true) & (true <= found["upper"])).mean() >= 0.9


def test_an_effect_that_is_not_clear_gets_the_whole_window(data):
    noise = data.copy(data=np.random.default_rng(2).normal(size=data.shape))
    with pytest.warns(xlmm.ValidityWarning, match="'x' is not clear in 1 of 2 time courses"):
        found = xr.concat([data, noise], "channel").lmm.latency(FORMULA, window=(0.05, 0.25), **OPTIONS)
    assert found["clear"].values.tolist() == [True, False]
    assert (found["lower"][1], found["upper"][1]) == pytest.approx((0.05, 0.25))
    assert "at 1 is unknown, as the effect was not clear" in found.lmm.summary()


def test_a_peak_beyond_the_window_is_no_latency(data):
    with pytest.warns(xlmm.ValidityWarning, match="at an end of the window"):
        assert data.lmm.latency(FORMULA, measure="peak", window=(0, 0.1), **OPTIONS)["latency"].isnull()


@pytest.mark.parametrize(
    "change",
    [
        lambda data: -1e-6 * data,
        lambda data: data.chunk(time=7),
        lambda data: data.T.isel(time=slice(None, None, -1)),
        lambda data: data.assign_coords(time=(1000 * data["time"].values).round().astype("timedelta64[ms]")),
    ],
    ids=["sign and unit", "lazy", "order", "durations"],
)
def test_the_form_of_the_data_changes_nothing(data, change):
    first, second = (own.lmm.latency(FORMULA, **OPTIONS)[TIMES].to_array() for own in (data, change(data)))
    np.testing.assert_allclose(first, second, rtol=1e-5)


def test_contrasts_counts_and_missing_values_are_timed(data):
    labelled = data.assign_coords(c=("trial", np.where(data["x"] > 0, "b", "a")))
    contrast = labelled.lmm.fit("~ c + z + (1|subject)").lmm.contrast("c")
    found = labelled.lmm.latency("~ c + z + (1|subject)", term=contrast, **OPTIONS)
    expected = data.lmm.latency(FORMULA, **OPTIONS)
    np.testing.assert_allclose(found[TIMES].to_array(), expected[TIMES].to_array(), rtol=1e-5)
    gappy = data.where(np.random.default_rng(3).random(data.shape) > 0.1).lmm.latency(FORMULA, **OPTIONS)
    counts = (data > 0).lmm.latency(FORMULA, family="binomial", **OPTIONS)
    for other in gappy, counts:
        assert other["lower"] < expected["latency"] < other["upper"] < other["lower"] + 0.04


def test_a_saved_latency_is_worded_and_drawn_as_before(data, tmp_path):
    found = data.expand_dims(channel=["Cz", "Pz"]).lmm.latency(FORMULA, versus="z", **OPTIONS)
    found.to_netcdf(tmp_path / "latency.nc")
    again = xr.load_dataset(tmp_path / "latency.nc")
    assert again.lmm.summary() == found.lmm.summary()
    (ax,) = again.lmm.plot(channel="Pz").axes
    marks = [bar.lines[2][0].get_segments()[0][:, 0] for bar in ax.containers]
    np.testing.assert_allclose(marks, found[["term_lower", "term_upper"]].sel(channel="Pz").to_array().T)
    with pytest.raises(ValueError, match="one whole time course"):
        found.lmm.plot(channel=["Cz", "Pz"])
    with pytest.raises(ValueError, match="cut along term or time"):
        found.isel(term=0).lmm.summary()


def test_the_report_and_the_explorer_show_latencies(data, tmp_path):
    both = xr.concat([data, data.roll(time=3)], xr.DataArray(["<b>", "late"], dims="channel"))
    result, found = both.lmm.test(FORMULA, terms="x", correction="max", **OPTIONS), both.lmm.latency(FORMULA, **OPTIONS)
    page = result.lmm.report(tmp_path / "report.html", latency=found).read_text()
    assert "50% area latency of x at &lt;b&gt; was 0.1" in page and "<b>" not in page
    table = result.lmm.explore(latency=found, channel="late").table.value
    assert [f"{value:.4g}" in table for value in found["latency"].values] == [False, True]
    with pytest.raises(ValueError, match="This needs a latency"):
        result.lmm.explore(latency=result)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"measure": "mean"}, "measure='mean' is not known"),
        ({"fraction": 50}, "between 0 and 1"),
        ({"measure": "peak", "fraction": 0.3}, "A peak has no fraction"),
        ({"window": (100, 200)}, "holds 0 samples"),
        ({"window": 0.2}, "not a .start, end. pair"),
        ({"versus": "x"}, "the same effect"),
        ({"term": ["x", "z"]}, "must be one effect"),
        ({"along": "sample"}, "at least three times"),
        ({"n_resamples": 5}, "too few"),
    ],
)
def test_bad_options(data, options, message):
    with pytest.raises(ValueError, match=message):
        data.lmm.latency(FORMULA, **options)
