"""Bands, influence, residuals and the first look at trials."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.designs import crossed, paired
from tests.plot.test_figures import assert_tidy, band
from tests.plot.test_pages import Page, pictures
from xlmm import plot

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BAND = ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def data():
    return paired(effect=1.5)[0].assign_attrs(units="uV")


@pytest.fixture(scope="module")
def tested(data):
    return data.lmm.test("~ a + (1|subject)", n_resamples=199, seed=1)


def test_the_band_is_drawn_where_there_is_one_and_the_caption_says_which(tested):
    figure = tested.lmm.plot(sesoi=1)
    np.testing.assert_allclose(band(figure.axes[1]), [tested["lower"][0], tested["upper"][0]])
    assert "95% simultaneous band" in figure.get_supxlabel()
    assert_tidy(figure)
    bars = figure.axes[1].collections[1].get_segments()
    covered = [any(bar[0, 0] < time < bar[1, 0] for bar in bars) for time in tested["time"].values]
    assert 0 < sum(covered) < len(covered) and covered == tested.lmm.negligible(1)[0].values.tolist()
    for other in tested.drop_vars(BAND).lmm.plot(), tested.lmm.plot(level=0.9):
        assert "simultaneous" not in other.get_supxlabel() and "model-based" in other.get_supxlabel()
    with pytest.raises(ValueError, match="Leave out coefs= and level="):
        plot.coefficients(tested, sesoi=1, level=0.9)


def test_own_effects_are_the_subjects_differences_in_the_region(data, tested):
    region = tested.lmm.clusters().iloc[1]
    inside = (data["time"] >= region["start"]) & (data["time"] <= region["end"])
    differences = paired(effect=1.5)[1][:, inside].mean(axis=1)
    figure = plot.influence(data.sortby("time", ascending=False), tested, region=1)
    assert_tidy(figure)
    own, without = figure.axes
    np.testing.assert_allclose(own.lines[-1].get_ydata(), np.sort(differences))
    np.testing.assert_allclose(own.lines[0].get_ydata(), region["estimate"])
    farthest = np.abs(differences - differences.mean()).argmax()
    assert without.get_yticklabels()[0].get_text() == str(farthest)
    assert without.lines[-1].get_xdata()[0] == pytest.approx(np.delete(differences, farthest).mean())
    stored = data.lmm.influence(data.lmm.fit("~ a + (1|subject)")).lmm.plot(time=(region["start"], region["end"]))
    np.testing.assert_allclose(stored.axes[0].lines[-1].get_ydata(), np.sort(differences))


def test_influence_of_wide_terms_weights_totals_and_single_features():
    data = crossed(0, {"channel": 2, "time": 2})
    weights, formula = np.linspace(1, 3, len(data)), "~ b + group + (1|subject) + (1|item)"
    result = data.lmm.test(formula, weights=weights, n_resamples=19, seed=1)
    titles = [ax.get_title() for ax in plot.influence(data, result.isel(channel=1, time=0), "b").axes]
    assert [title.split(":")[0] for title in titles[::2]] == ["Each subject", "Each item"] and " - " in titles[0]
    assert plot.influence(data, result, "group", by="subject").axes[0].get_title().startswith("Without one subject")
    counts, options = (data > 0) * 1 + (data > 1), {"family": "binomial", "totals": 2}
    result = counts.lmm.test("~ a + (1|subject)", n_resamples=19, seed=1, **options)
    with pytest.raises(ValueError, match="fit="):
        plot.residuals(counts, result)
    assert len(plot.residuals(counts, result, fit=counts.lmm.fit("~ a + (1|subject)", **options)).axes) == 3


def test_other_data_and_absent_regions_are_refused(data, tested):
    for wrong, options, message in [
        (data * 2, {}, "do not give this result"),
        (data[:, :5], {}, "labels along 'time'"),
        (data, {"region": 9}, "count from 0"),
        (data, {"region": 0, "time": 0.1}, "not both"),
    ]:
        with pytest.raises(ValueError, match=message):
            plot.influence(wrong, tested, **options)
    assert not plt.get_fignums()


def test_the_residuals_that_are_drawn(data):
    fit = data.lmm.fit("~ a + (1|subject)")
    figure = plot.residuals(data, fit, time=0.1, order="r")
    assert_tidy(figure)
    left, there = data.lmm.residuals(fit).sel(time=0.1), data.sel(time=0.1)
    np.testing.assert_allclose(figure.axes[0].lines[0].get_data(), [there - left, left / fit["sigma"].sel(time=0.1)])
    np.testing.assert_array_equal(figure.axes[2].lines[0].get_xdata(), data["r"])


def test_the_report_and_the_explorer_show_it_all(data, tested, tmp_path):
    page = Page(tested.lmm.report(tmp_path / "r.html", sesoi=1, data=data).read_text(encoding="utf-8"))
    assert len(page.links) == 4 and {"estimate", "lower", "upper", "d"} <= set(page.text)
    assert any("smallest effect of interest (±1 µV)" in text for text in page.text)
    explorer = tested.lmm.explore(sesoi=1, data=data)
    before = pictures(explorer)
    explorer.places["time"].value = 3
    assert len(before) == 5 and all(old != new for old, new in zip(before, pictures(explorer)))
    assert {"most influential", "95% band from"} <= set(Page(explorer.table.value).text)
    assert "µV (" in explorer.regions.options[1][0]


def test_a_glance_counts_trials_finds_gaps_and_averages_subjects():
    data = crossed(0, {"channel": 3, "time": 4}).assign_coords(channel=["Fz", "Cz", "Pz"])
    data = data[(data["subject"] != "s01") | (data["a"] == "a1")].copy()
    data[(data["subject"] == "s02").values, 1] = np.nan
    figure = data.chunk(trial=50).lmm.glance("a")
    assert_tidy(figure)
    counts, missing, average = figure.axes[:3]
    np.testing.assert_array_equal(counts.images[0].get_array(), pd.crosstab(data["subject"].values, data["a"].values))
    assert "1 empty" in counts.get_title() and [t.get_text() for t in missing.get_xticklabels()] == ["Cz"]
    np.testing.assert_allclose(missing.images[0].get_array().filled(0)[:, 0], 100 * (np.arange(10) == 2))
    expected = data.groupby("subject").mean().mean("subject")
    np.testing.assert_allclose([line.get_ydata() for line in average.lines], expected)
    with pytest.raises(ValueError, match="Did you mean 'group'"):
        data.lmm.glance("groups")


@pytest.mark.parametrize("dims", [(), ("channel",), ("time", "frequency", "channel")])
def test_a_glance_at_other_shapes_and_without_subjects(dims):
    values = np.random.default_rng(0).normal(size=(6, *[2] * len(dims)))
    values[0] = np.nan
    data = xr.DataArray(values, {"channel": ["A", "B"]} if dims else {}, ("trial", *dims))
    figure = data.lmm.glance()
    assert figure.axes[0].get_title() == "6 trials"
    np.testing.assert_allclose(figure.axes[1].images[0].get_array(), 100 / 6)
    assert np.mean([line.get_ydata() for line in figure.axes[2].lines]) == pytest.approx(np.nanmean(values))


def test_intervals_are_drawn_at_their_own_level(data):
    found = data.lmm.intervals(data.lmm.fit("~ a + (1|subject)"), level=0.9, simultaneous=False, seed=1)
    figure = found.lmm.plot(sesoi=1)
    assert_tidy(figure)
    np.testing.assert_allclose(band(figure.axes[1]), [found["lower"][0], found["upper"][0]])
    assert "90% robust pointwise band" in figure.get_supxlabel().replace("\n", " ")
    with pytest.raises(ValueError, match="as they were made"):
        plot.coefficients(found, level=0.5)


def test_a_covariate_over_channels_reaches_influence_and_residuals():
    data = crossed(0, {"channel": 2, "time": 3}, effect=2)
    data = data.assign_coords(baseline=data.isel(time=0, drop=True))[..., 1:]
    formula = "~ a + scale(baseline) + (1|subject) + (1|item)"
    result, fit = data.lmm.test(formula, n_resamples=99, seed=1), data.lmm.fit(formula)
    alone = data.isel(channel=1, time=0)
    expected = alone.lmm.influence(alone.lmm.fit(formula))["effect"].sel(term="a")
    for ds in result, fit:
        figure = plot.influence(data, ds, "a", by="subject", channel=0.1, time=0.1)
        np.testing.assert_allclose(figure.axes[0].lines[-1].get_ydata(), np.sort(expected), atol=1e-5)
    left = alone.lmm.residuals(alone.lmm.fit(formula))
    np.testing.assert_allclose(data.lmm.residuals(fit)[:, 1, 0], left, atol=1e-5)


def test_panels_that_share_an_axis_keep_each_others_bands_in_sight(tested):
    _, (left, right) = plt.subplots(1, 2, sharey=True)
    plot.coefficients(tested.assign(lower=tested["lower"] - 50), ax=left)
    plot.coefficients(tested, ax=right)
    assert left.get_ylim()[0] < tested["lower"].min() - 50


def test_a_figure_keeps_what_the_backend_set_when_it_started(tested, monkeypatch):
    """A notebook's backend turns `interactive` on at the first figure, and shows none while it is off."""
    start = plt.figure
    monkeypatch.setattr(plt, "figure", lambda **options: (plt.rcParams.update(interactive=True), start(**options))[1])
    with plt.rc_context({"font.size": 13}):
        tested.lmm.plot()
        assert plt.rcParams["interactive"] and plt.rcParams["font.size"] == 13


def test_discoveries_and_inflation_reach_the_report_and_the_explorer(tmp_path):
    data = crossed(0, {"time": 4}, effect=2)
    data = data.assign_coords(z=data["x"] + 0.1 * data["session"])
    null = data.lmm.permute(data.lmm.fit("~ a + x + z + (1|subject)"), terms="a", n_resamples=99, seed=1)
    result = null.lmm.tfce()
    bounds = null.lmm.discoveries(result)
    text = Page(result.lmm.report(tmp_path / "r.html", discoveries=bounds).read_text("utf-8")).text
    assert "true at least" in text and any(line.startswith("Variance inflation factors") for line in text)
    assert any(line.startswith("z overlaps") for line in text) and "z overlaps" in result.lmm.summary()._repr_html_()
    explorer = result.lmm.explore(discoveries=bounds)
    assert f"at least {bounds['true_at_least'][0]} of 4 features" in explorer.regions.options[1][0]
    assert "Variance inflation factors (VIF): a 1." in explorer.table.value
    explorer.alpha.value = 0.1
    assert "at least" not in explorer.regions.options[1][0]
    with pytest.raises(ValueError, match="does not describe this result's 1 regions"):
        result.isel(time=[0, 1]).lmm.explore(discoveries=bounds)
