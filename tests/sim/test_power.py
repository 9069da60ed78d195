import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xlmm
from xlmm import plot, sim
from xlmm._correction.corrector import Corrector
from xlmm.sim._epochs import Simulator
from xlmm.sim._replicates import Analysis
from xlmm.sim._space import Space

AB = ["a", "b"]
WITHIN = sim.Design(within={"c": AB})
SLOPES = sim.Component(formula="~ c + (1 + c|subject)", beta=[2, 0.5], sd={"subject": [1, 0.5]}, sigma=1)
CROSSED = "~ c + (1|subject) + (1|item)"
pytestmark = pytest.mark.filterwarnings("ignore::xlmm.ValidityWarning", "ignore::xlmm.ConvergenceWarning")


def crossed(levels=AB, **space):
    noise = [
        sim.Noise(),
        *(sim.Noise(sd=0.5, per=per, slope=slope) for per in ("subject", "item") for slope in (None, "c")),
    ]
    design = sim.Design(8, 8, within={"c": levels}, lost=0.1)
    eeg = sim.epochs(design, sim.Component(formula="~ c", beta={"c[T.b]": 1.2}), noise, seed=0, **space)
    return eeg, eeg["trial"].to_dataframe().reset_index(drop=True)


def test_power_of_the_two_stage_test_is_that_of_the_noncentral_t():
    grid = sim.power(WITHIN, SLOPES, subjects=[6, 15], items=[4, 30], tests="two_stage", n_runs=2000, seed=0)
    n, items = xr.broadcast(grid["n_subjects"], grid["n_items"])
    shift, critical = 0.5 / np.sqrt((0.25 + 2 / items) / n), stats.t.ppf(0.975, n - 1)
    expected = stats.ncf.sf(critical**2, 1, n - 1, shift**2)
    assert np.abs((grid["power"][0] - expected) / np.sqrt(expected * (1 - expected) / 2000)).max() < 3.5
    cell = grid.isel(test=0, n_subjects=0, n_items=0)
    interval = stats.binomtest(round(float(cell["power"]) * 2000), 2000).proportion_ci(method="wilson")
    np.testing.assert_allclose([cell["lower"], cell["upper"]], interval)


def test_few_subjects_inflate_z_but_not_the_flip():
    tests = ["z", "satterthwaite", "two_stage", "flip"]
    grid = sim.power(WITHIN, SLOPES, subjects=[4, 8], items=40, effect=0, tests=tests, seed=0).squeeze()
    assert not grid.attrs["has_effect"]
    assert grid["power"].sel(test="z", n_subjects=4) > 0.1
    assert grid["reachable"].all()
    assert abs(grid["power"].sel(test=tests[1:]) - 0.05).max() < 0.025


def test_a_replicate_in_a_batch_gets_the_p_that_it_gets_alone():
    eeg, table = crossed(times=(0, 0.07))
    analysis = Analysis(table, CROSSED, None, 199)
    batch = analysis.p_values(eeg.values, ["flip", "labels", "satterthwaite", "z", "two_stage"], 7)
    for run in range(eeg.sizes["time"]):
        alone = eeg.isel(time=run)
        fit = xlmm.fit(alone, CROSSED)
        expected = [
            xlmm.correct(xlmm.permute(alone, fit, n_resamples=199, scheme=scheme, seed=7), "none")["p"].item()
            for scheme in ("flip", "labels")
        ]
        expected += [fit["p"][1], 2 * stats.norm.sf(abs(fit["t"][1])), xlmm.two_stage(alone, "~ c")["p"][1]]
        np.testing.assert_allclose([p[run] for p in batch.values()], expected, rtol=1e-5)


@pytest.mark.parametrize("levels", [AB, ["a", "b", "c"]])
@pytest.mark.parametrize("scheme", ["flip", "labels"])
def test_a_map_gets_the_p_of_test(scheme, levels):
    eeg, table = crossed(levels, channels=4, times=(0, 0.09))
    corrections = ["tfce", "cluster", "depth", "max", "fdr", "holm"]
    results = xlmm.test(eeg, CROSSED, correction=corrections, scheme=scheme, n_resamples=99, seed=3)
    for name, result in results.items():
        analysis = Analysis(table, CROSSED, "c", 99, Corrector.of(name, eeg.isel(trial=0, drop=True)))
        p = analysis.p_values(eeg.values.reshape(len(eeg), -1), [scheme], 3)[scheme]
        np.testing.assert_allclose(p, result["p"].values.ravel(), rtol=1e-5, err_msg=name)


def test_a_two_stage_map_is_the_test_of_the_subjects_estimates():
    eeg, table = crossed(channels=4, times=(0, 0.09))
    estimates = xlmm.two_stage(eeg, "~ c")["subject_beta"].sel(effect="c[T.b]", drop=True)
    expected = xlmm.test(estimates, "~ 1", dim="subject", n_resamples=99, seed=3)["p"]
    analysis = Analysis(table, CROSSED, "c", 99, Corrector.of("tfce", eeg.isel(trial=0, drop=True)))
    p = analysis.p_values(eeg.values.reshape(len(eeg), -1), ["two_stage"], 3)["two_stage"]
    np.testing.assert_allclose(p, expected.values.ravel())


def test_drawing_a_window_mean_directly_equals_averaging_epochs():
    table, space = sim.Design(60, 100).table(0), Space.build(3, (0, 0.5), 100)
    wave, noise = (
        sim.Component("P300", beta=3, sigma=1, jitter=0.05),
        [sim.Noise("pink", 2, spatial=0.1), sim.Noise(sd=4)],
    )
    whole = sim.epochs(table, wave, noise, channels=3, times=(0, 0.5), seed=1)
    direct = Simulator(table, wave, noise, space.averaged((0.25, 0.35))).draw(np.random.default_rng(2)).ravel()
    averaged = whole.sel(time=slice(0.25, 0.35)).mean(["channel", "time"])
    assert stats.ks_2samp(direct, averaged).pvalue > 0.001
    assert direct.std() == pytest.approx(float(averaged.std()), rel=0.04)


def test_map_power_counts_true_features_and_errors_count_the_others(tmp_path):
    wave = sim.Component(sim.hanning(0.1, 0.1), "~ c + (1|subject)", beta=[0, 2], sd={"subject": 1})
    options = {"subjects": 8, "items": 6, "times": (0, 0.4), "tests": ["flip", "z"], "n_runs": 30, "seed": 0}
    grid = sim.power(WITHIN, wave, sim.Noise(), correction="none", **options)
    assert (grid["power"] == 1).all() and (grid["familywise_error"] > 0.5).all()
    grid = sim.power(WITHIN, wave, sim.Noise(), correction="tfce", **options | {"tests": "flip"})
    assert grid["power"] > 0.9 and grid["familywise_error"] < 0.4
    grid.to_netcdf(tmp_path / "power.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "power.nc"), grid)


def test_zeroing_a_main_effect_keeps_the_interaction_out_of_it():
    design = sim.Design(10, 5, within={"c": AB, "d": AB})
    model = sim.Component(formula="~ c * d + (1|subject)", beta=[0, 1, 1, 3], sd={"subject": 1}, sigma=1)
    grid = sim.power(design, model, term="c", effect=0, tests="satterthwaite", seed=0)
    assert not grid.attrs["has_effect"] and 0.025 < grid["power"] < 0.075


def test_a_cell_does_not_depend_on_the_grid():
    options = {"items": 6, "n_runs": 100, "seed": 5}
    both = sim.power(WITHIN, SLOPES, subjects=[9, 7], **options)
    xr.testing.assert_identical(both.sel(n_subjects=[9]), sim.power(WITHIN, SLOPES, subjects=9, **options))


def test_a_pilots_fit_gives_back_its_component():
    model = sim.Component(
        formula="~ c + x + (1 + c|subject) + (1|item)",
        beta=[2, 1, 0.1],
        sd={"subject": [1, 0.7], "item": 0.5},
        corr={"subject": -0.5},
        sigma=1,
    )
    design = sim.Design(150, 40, within={"c": AB}, covariates={"x": ("trial", 50, 10)})
    fit = xlmm.fit(sim.epochs(design, model, times=None, seed=0), model.formula)
    found = sim.from_fit(fit)
    np.testing.assert_allclose([*found.beta.values(), found.sigma], [2, 1, 0.1, 1], rtol=0.2)
    np.testing.assert_allclose([*found.sd["subject"].values(), found.corr["subject"][0, 1]], [1, 0.7, -0.5], rtol=0.3)
    options = {"subjects": 8, "items": 8, "tests": "two_stage", "n_runs": 5, "seed": 0}
    xr.testing.assert_identical(sim.power(design, fit, **options), sim.power(design, found, **options))
    with pytest.warns(UserWarning, match="in the pilot"):
        sim.power(sim.Design(within={"c": AB}, covariates={"x": "trial"}), fit, **options)
    with pytest.raises(ValueError, match="Select one feature"):
        sim.from_fit(xlmm.fit(crossed(times=(0, 0.01))[0], CROSSED))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tests": "bayes"}, "one or several of"),
        ({"tests": "z", "correction": "tfce", "times": (0, 0.1)}, "needs resamples"),
        ({"correction": "tfce"}, "give times or channels"),
        ({"window": (0, 1)}, "needs a time axis"),
        ({"window": (2, 3), "times": (0, 1)}, "holds no sample"),
        ({"term": "d"}, "no term 'd'"),
        ({"items": [1, 10]}, "With 20 subjects and 1 items"),
        ({"subjects": [2.5]}, "whole numbers"),
        ({"n_runs": 0}, "at least 1"),
        ({"alpha": 5}, "between 0 and 1"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sim.power(WITHIN, SLOPES, **options)


def test_figures_show_the_grid():
    from matplotlib.figure import Figure

    options = {"subjects": [4, 10, 30], "items": [4, 30], "tests": ["flip", "z"], "n_runs": 100, "seed": 0}
    grid = sim.power(WITHIN, SLOPES, **options)
    contours, difference, curve = Figure().subplots(3)
    plot.power_contours(grid.assign(reachable=grid["reachable"] & (grid["n_subjects"] > 4)), "flip", ax=contours)
    assert [text.get_text() for text in contours.texts] == ["80%"]
    assert contours.lines[0].get_xdata().tolist() == [4, 4]
    plot.power_difference(grid, "z", "flip", ax=difference)
    np.testing.assert_allclose(difference.collections[0].get_array(), grid["power"].diff("test")[0].T)
    plot.power_contours(grid.sel(test="z", n_items=30), ax=curve)
    np.testing.assert_array_equal(curve.lines[0].get_ydata(), grid["power"].sel(test="z", n_items=30))
    with pytest.raises(ValueError, match="choose one of"):
        plot.power_contours(grid)
