import numpy as np
import pytest
import statsmodels.formula.api as smf

from xlmm import sim
from xlmm._model.gaussian import fit_gaussian
from xlmm._resampling import draws
from xlmm.sim._refit import Refits, inflated
from xlmm.sim._replicates import Analysis

FORMULA = "~ c + (1 + c|subject)"
DESIGN = sim.Design(10, 12, within={"c": [-0.5, 0.5]})
MODEL = sim.Component(formula=FORMULA, beta=[2, 0.6], sd={"subject": [1, 1]}, corr={"subject": 0.4}, sigma=1)


def prepared(n_runs, model=MODEL):
    table = DESIGN.table(0).iloc[7:]
    y = np.column_stack([sim.epochs(table, model, times=None, dtype=float, seed=run) for run in range(n_runs)])
    analysis = Analysis(table.reset_index(drop=True), FORMULA, None, 99)
    return table, y, Refits(analysis.design, analysis.rows, y, fit_gaussian(analysis.design, y))


def test_resamples_are_those_of_statsmodels_refits():
    def fit(values):
        model = smf.mixedlm("y ~ c", table.assign(y=values), groups="subject", re_formula="~c")
        return model.fit(method="bfgs", gtol=1e-8)

    def power(matrix, exponent):
        values, vectors = np.linalg.eigh(matrix)
        return vectors * values**exponent @ vectors.T

    table, y, refits = prepared(1)
    fitted, subject = fit(y[:, 0]), np.unique(table["subject"], return_inverse=True)[1]
    modes, root = np.array(list(fitted.random_effects.values())), power(fitted.cov_re.values, 0.5)
    spherical = modes @ np.linalg.inv(root)
    modes = spherical @ power(spherical.T @ spherical / 10, -0.5) @ root
    random = modes[subject, 0] + modes[subject, 1] * table["c"].values
    residuals = fitted.resid.values * np.sqrt(fitted.scale) / fitted.resid.values.std()
    levels, trials = draws.signs(3, range(2), [10, len(table)])
    expected = [fit(2 + random * a[subject] + residuals * b).tvalues["c"] for a, b in zip(levels, trials)]
    assert refits.observed[0] == pytest.approx(fitted.tvalues["c"], rel=2e-3)
    np.testing.assert_allclose(refits.resample(3, range(2), np.array([0]))[:, 0], expected, rtol=5e-3)


@pytest.mark.parametrize("rank", [0, 1, 2])
def test_inflated_modes_have_the_fitted_covariance_even_if_it_is_singular(rank):
    rng = np.random.default_rng(rank)
    roots = rng.normal(size=(5, 2, 2)) * (np.arange(2) < rank)
    modes = inflated(0.3 * rng.normal(size=(5, 8, 2)) @ roots.swapaxes(1, 2), roots, np.full(5, 2.0))
    np.testing.assert_allclose(modes.swapaxes(1, 2) @ modes / 8, 4 * roots @ roots.swapaxes(1, 2), atol=1e-9)


def test_stopping_early_changes_no_decision():
    refits = prepared(12)[2]
    full, early = refits.p(1, 99), refits.p(1, 99, 0.05)
    counted = (1 + np.sum(np.abs(refits.resample(1, range(99), np.arange(12))) >= np.abs(refits.observed), 0)) / 100
    np.testing.assert_allclose(full, counted)
    assert (early < full).any() and (full <= 0.05).any()
    np.testing.assert_array_equal(np.minimum(early, 0.051), np.minimum(full, 0.051))


def test_power_takes_it_for_one_value_and_for_a_map():
    design = sim.Design(10, 6, within={"c": list("abc")})
    model = sim.Component(formula="~ c + (1|subject) + (1|item)", beta=[0, 0, 1], sd={"subject": 1, "item": 0.5})
    options = {"tests": "permutation", "n_resamples": 39, "seed": 0}
    assert 0.02 < sim.power(design, model, sim.Noise(), effect=0, n_runs=400, **options)["power"].item() < 0.09
    on_map = sim.power(design, model, sim.Noise(), times=(0, 0.04), correction="max", n_runs=3, **options)
    assert on_map["power"].item() == 1
