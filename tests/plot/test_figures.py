import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.text import Text
from scipy import stats

import xlmm
from xlmm import plot

FORMULA = "~ condition + (1|subject)"


def texts(figure):
    """Every piece of text that is drawn, with its box."""
    figure.draw_without_rendering()
    found = list(figure.texts)
    for ax in figure.axes:
        found += [ax.title, *ax.texts, *(ax.get_legend().get_texts() if ax.get_legend() else [])]
        for axis in (ax.xaxis, ax.yaxis) if ax.axison else ():
            low, high = sorted(axis.get_view_interval())
            places = [at for at in axis.get_majorticklocs() if low <= at <= high]
            found += [axis.label]
            found += [t for t in axis.get_majorticklabels() if t.get_position()[axis is ax.yaxis] in places]
    return [(t.get_text(), t.get_window_extent().padded(-0.8)) for t in found if t.get_text() and t.get_visible()]


def assert_tidy(figure):
    boxes = texts(figure)
    assert [(a, b) for (a, one), (b, other) in itertools.combinations(boxes, 2) if one.overlaps(other)] == []
    assert [text for text, box in boxes if figure.bbox.count_contains(box.corners()) < 4] == []


def band(ax, index=0):
    """The lower and upper edge of a shaded interval."""
    x, y = ax.collections[index].get_paths()[0].vertices.T
    return np.array([[y[x == at].min(), y[x == at].max()] for at in np.unique(x)]).T


def test_the_overview_is_tidy_and_names_all_64_channels(result):
    figure = result.lmm.plot()
    assert_tidy(figure)
    assert {label.get_text() for label in figure.axes[0].get_yticklabels()} == set(result["channel"].values)
    assert {"Time (s)", "Coefficient (µV)", "Estimate (µV)"} <= {text for text, _ in texts(figure)}


def test_the_raster_colours_what_is_significant_in_scalp_order(result):
    ax = plot.raster(result.transpose("time", ...).sortby("channel").sortby("time", ascending=False), alpha=0.02)
    ax.figure.draw_without_rendering()
    names = [label.get_text() for label in ax.get_yticklabels()]
    expected = result.sel(term="condition", channel=names)
    grey, colour = (mesh.get_array() for mesh in ax.collections)
    assert 0 < colour.count() < colour.size
    np.testing.assert_array_equal(colour.filled(np.nan), expected["stat"].where(expected["p"] <= 0.02))
    np.testing.assert_array_equal(grey.mask, ~colour.mask)
    assert ax.collections[1].norm(0) == 0.5 and ax.yaxis_inverted()
    landmarks = ["Fp1", "C3", "O1", "Fz", "Cz", "Pz", "Fp2", "C4", "O2"]
    assert [name for name in names if name in landmarks] == landmarks


def test_coefficients_and_their_intervals(result):
    ax = plot.coefficients(result, channel=["Cz", "Pz"], level=0.9)
    part = result.sel(coef="condition[T.unrelated]", channel=["Cz", "Pz"])
    lower, upper = stats.t.interval(0.9, part["df"], part["beta"], part["se"])
    np.testing.assert_allclose(ax.lines[0].get_ydata(), part["beta"].mean("channel"), atol=1e-5)
    np.testing.assert_allclose(band(ax), [lower.mean(axis=0), upper.mean(axis=0)], atol=1e-5)


def test_the_bar_covers_the_significant_times(result):
    bars = plot.coefficients(result, channel="Pz").collections[-1].get_segments()
    covered = [any(bar[0, 0] < time < bar[1, 0] for bar in bars) for time in result["time"].values]
    assert any(covered)
    np.testing.assert_array_equal(covered, result["p"].sel(term="condition", channel="Pz") <= 0.05)


def test_waveforms_without_random_effects_are_the_condition_means(eeg):
    ax = plot.waveforms(eeg.lmm.fit("~ condition"), channel="Pz")
    means = eeg.sel(channel="Pz").groupby("condition").mean().transpose("condition", "time")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(means["condition"].values)
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines[:2]], means, atol=1e-4)


def test_the_scalp_map_shows_the_window_and_marks_its_sensors(result):
    ax = plot.scalp_map(result, time=(0.3, 0.5))
    window = result.sel(term="condition", time=slice(0.3, 0.5))
    marked = ((window["p"] <= 0.05).mean("time") >= 0.5).values
    plain, ringed = (dots.get_offsets() for dots in ax.collections)
    assert 0 < len(ringed) == marked.sum() and len(plain) == (~marked).sum()
    assert np.corrcoef(ringed[:, 0], window["x"][marked])[0, 1] > 0.9
    assert np.corrcoef(ringed[:, 1], window["y"][marked])[0, 1] > 0.9
    field, (left, right, *_) = ax.images[0].get_array(), ax.images[0].get_extent()
    column, row = ((ringed - left) / (right - left) * len(field)).astype(int).T
    np.testing.assert_allclose(field[row, column], window["stat"].mean("time")[marked], atol=0.6)


def test_the_default_place_is_the_peak(result):
    strength = abs(result["stat"].sel(term="condition"))
    peak = strength[strength.argmax(...)]
    assert plot.waveforms(result).get_title() == f"Estimates at {peak['channel'].item()}"
    start, end = map(float, plot.scalp_map(result).get_title().removesuffix(" s").split(" to "))
    assert 0.2 <= start <= peak["time"] <= end <= 0.6


def test_a_fit_shows_its_type_three_test_or_a_coefficient(eeg):
    data = eeg.sel(channel="Pz")
    fit = data.lmm.fit("~ condition * group + (1|subject)")
    centred = data.assign_coords(c=(data["condition"] == "unrelated") - 0.5, g=(data["group"] == "older") - 0.5)
    expected = centred.lmm.fit("~ c * g + (1|subject)")["t"].sel(coef="c")
    np.testing.assert_allclose(plot.raster(fit, "condition").patches[-1].get_data().values, expected, atol=1e-3)
    name = "condition[T.unrelated]"
    averaged = centred.lmm.fit("~ c * g + (1|subject)")["beta"].sel(coef="c")
    np.testing.assert_allclose(plot.coefficients(fit).lines[0].get_ydata(), averaged, atol=1e-3)
    np.testing.assert_allclose(plot.coefficients(fit, coefs=name).lines[0].get_ydata(), fit["beta"].sel(coef=name))
    np.testing.assert_allclose(plot.raster(fit, name).patches[-1].get_data().values, fit["t"].sel(coef=name))
    assert "uncorrected" in fit.lmm.plot("condition:group").get_supxlabel()


def test_time_frequency(spectral):
    figure = spectral.lmm.plot(frequency=(6, 12), channel="Cz")
    assert_tidy(figure)
    ax = figure.axes[1]
    assert (ax.get_ylabel(), ax.get_yscale(), ax.get_title()) == ("Frequency (Hz)", "log", "condition at Cz")
    expected = spectral["stat"].sel(term="condition", channel="Cz").sortby("frequency")
    np.testing.assert_array_equal(ax.collections[1].get_array().data, expected)


SHAPES = {
    "time only": lambda eeg: eeg.sel(channel="Pz"),
    "channels only": lambda eeg: eeg.sel(time=0.4, method="nearest"),
    "no features": lambda eeg: eeg.sel(channel="Pz").sel(time=0.4, method="nearest"),
    "one time": lambda eeg: eeg.isel(time=[12], channel=slice(9)),
    "three channels": lambda eeg: eeg.sel(channel=["Fz", "Cz", "Pz"]),
    "bare field": lambda eeg: eeg.drop_vars(["channel", "time", "x", "y", "z"]).rename(channel="level", time="ax"),
    "timedelta": lambda eeg: eeg[:, :9].assign_coords(time=(eeg["time"] * 1000).round().astype("m8[ms]").values),
    "flat channel": lambda eeg: eeg[:, :9].where(eeg["channel"][:9] != eeg["channel"][0], 0),
}


@pytest.mark.filterwarnings("ignore::xlmm.ConvergenceWarning")
@pytest.mark.parametrize("shape", SHAPES)
def test_other_shapes_of_data(eeg, shape):
    result = SHAPES[shape](eeg).lmm.test(FORMULA, n_resamples=39, seed=1)
    assert_tidy(result.lmm.plot())
    counts = [text.get_text().split(": ")[1] for text in plot.convergence(result).get_legend().get_texts()]
    assert sum(int(count.replace(",", "")) for count in counts) == result["converged"].size
    assert len(plot.variances(result).lines) == 2
    explorer = result.lmm.explore(alpha=0.1)
    explorer.regions.index = len(explorer.regions.options) - 1
    assert "condition[T.unrelated]" in explorer.table.value


METHODS = {
    "back-projected t": lambda eeg: eeg.lmm.meld(FORMULA, n_resamples=20, n_bootstraps=50, seed=1),
    "Largest cluster Σt²": lambda eeg: eeg.lmm.cbpt(FORMULA, n_resamples=39, seed=1),
    "Estimate (log odds)": lambda eeg: (eeg > 0).astype(float).lmm.fit(FORMULA, family="binomial"),
    "subject: condition[T.unrelated]": lambda eeg: eeg.lmm.two_stage(FORMULA),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("label", METHODS)
def test_other_methods_name_their_own_quantities(eeg, label):
    ds = METHODS[label](eeg.sel(channel=["Cz", "Pz"]))
    figures = ds.lmm.plot(), plot.diagnostics(ds)
    assert label in {text.get_text() for figure in figures for text in figure.findobj(Text)}


def test_a_wide_term_has_no_sign(eeg):
    third = ("trial", np.array(["a", "b", "c"])[np.arange(len(eeg)) % 3])
    result = eeg[:, :9].assign_coords(third=third).lmm.test("~ third + (1|subject)", n_resamples=19, seed=1)
    figure = result.lmm.plot()
    assert figure.axes[0].collections[1].norm.vmin == 0
    assert {"√F", "third[T.b]", "third[T.c]"} <= {text for text, _ in texts(figure)}


def test_a_saved_and_cut_result(result, tmp_path):
    result.to_netcdf(tmp_path / "r.nc")
    with xr.open_dataset(tmp_path / "r.nc", chunks={}) as saved:
        figure = saved.sel(term="group", time=slice(0.2, 0.5)).lmm.plot()
    assert figure.axes[0].get_title() == "group" and figure.axes[0].get_xlim()[0] > 0.15


def test_channels_in_different_units(result):
    grad = np.arange(64) % 2 == 0
    kinds = {"ch_type": np.where(grad, "grad", "mag"), "ch_unit": np.where(grad, "T/m", "T")}
    mixed = result.assign_coords({name: ("channel", values) for name, values in kinds.items()})
    first, second = result["channel"].values[:2]
    assert plot.waveforms(mixed, channel=second).get_ylabel() == "Estimate (T)"
    assert sum(len(dots.get_offsets()) for dots in plot.scalp_map(mixed).collections) == 32
    np.testing.assert_allclose(plot.variances(mixed).lines[-1].get_ydata(), result["sigma"][grad].median("channel"))
    with pytest.raises(ValueError, match="cannot be averaged"):
        mixed.lmm.plot(channel=[first, second])


@pytest.mark.parametrize(
    "panel",
    [
        "raster",
        "coefficients",
        "waveforms",
        "scalp_map",
        "variances",
        "convergence",
        "null_distribution",
        "neighbour_graph",
    ],
)
def test_a_panel_draws_on_the_given_axes_and_nothing_else(result, panel):
    before = dict(plt.rcParams)
    figure, ax = plt.subplots()
    assert getattr(plot, panel)(result, ax=ax) is ax and ax.has_data()
    assert plt.get_fignums() == [figure.number] and dict(plt.rcParams) == before


def test_diagnostics_show_the_stored_values(result):
    assert_tidy(plot.diagnostics(result))
    curves = [line.get_ydata() for line in plot.variances(result).lines]
    np.testing.assert_allclose(curves, [*result["sd"].median("channel"), result["sigma"].median("channel")], 1e-5)
    failed = result.assign(converged=result["converged"] & (result["channel"] != "Cz"))
    labels = [text.get_text() for text in plot.convergence(failed).get_legend().get_texts()]
    assert f"not converged: {result.sizes['time']}" in labels
    assert f"singular: {int((failed['singular'] & failed['converged']).sum())}" in labels
    links = plot.neighbour_graph(result).collections[0].get_segments()
    assert len(links) == xlmm.neighbours(result).sum() // 2


@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.2])
def test_the_critical_value_divides_the_significant_from_the_rest(result, alpha):
    ax = plot.null_distribution(result, alpha=alpha)
    critical, observed = (line.get_xdata()[0] for line in ax.lines)
    term = result.sel(term="condition")
    np.testing.assert_array_equal(abs(term["tfce"]) > critical, term["p"] <= alpha)
    assert observed == pytest.approx(float(abs(term["tfce"]).max()))
    assert sum(bar.get_height() for bar in ax.patches) == 99


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"term": "age"}, "condition, group"),
        ({"channel": "Qz"}, "no channel 'Qz'"),
        ({"channel": []}, "selects nothing"),
        ({"time": 400}, "runs from"),
        ({"time": (300, 500)}, "selects nothing"),
        ({"time": "late"}, "not a number"),
        ({"times": 0.3}, "channel, time"),
        ({"alpha": 5}, "between 0 and 1"),
        ({"level": 95}, "between 0 and 1"),
    ],
)
def test_bad_requests(result, options, message):
    with pytest.raises(ValueError, match=message):
        result.lmm.plot(**options)
    assert not plt.get_fignums()


def test_panels_that_do_not_apply(fit):
    with pytest.raises(ValueError, match="no null distribution"):
        plot.null_distribution(fit)
    with pytest.raises(ValueError, match="positions"):
        plot.scalp_map(fit.sel(channel="Cz"))
