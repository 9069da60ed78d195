"""The score flip on binomial and Poisson fits."""

import numpy as np
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import optimize
from scipy.special import expit

import xlmm
from benchmarks.validation.glmm_flip import CROSSED, Case, simulate
from xlmm._model.families import family_of
from xlmm._model.pairing import pair
from xlmm._resampling.plan import make_plan
from xlmm._resampling.schemes import Flipper

pytestmark = pytest.mark.filterwarnings("ignore::xlmm.ConvergenceWarning", "ignore:.*overdispersed")
N_RUNS = 400


@pytest.mark.parametrize(
    "case",
    [
        Case("bursts with slopes", "binomial", slopes=(0.7, 0.7)),
        Case("bursts in one channel", "binomial", formula="~ condition", shape=(1, 200)),
        Case("overdispersed spikes with slopes", "poisson", intercept=0.5, slopes=(0.4, 0.4), trial_sd=0.5),
    ],
    ids=lambda case: case.name,
)
def test_the_family_wise_error_rate_holds(case):
    # Each run is five successive samples, and runs lie far enough apart to be independent.
    long = simulate(case, np.random.default_rng(0), n_samples=20 * N_RUNS)
    data = long.coarsen(time=20).construct(time=("run", "sample")).isel(sample=slice(5))
    null = data.lmm.permute(xlmm.fit(data, case.formula, family=case.family), n_resamples=199, seed=0)
    beyond = abs(null["null"]).max("sample") >= abs(null["stat"]).max("sample")
    assert null["stat"].notnull().all()
    assert 0.01 <= float(((1 + beyond.sum("resample")) / 200 <= 0.05).mean()) <= 0.09


@pytest.mark.parametrize("family, effect", [("binomial", 2.0), ("poisson", 1.2)])
def test_an_effect_is_found_where_it_is(family, effect):
    data = simulate(Case("", family, intercept=0), np.random.default_rng(1), effect)
    result = data.lmm.test(CROSSED, family=family, correction="max", n_resamples=499, seed=1).isel(term=0)
    assert (result["p"][8:] < 0.05).all() and (result["stat"][8:] > 0).all() and (result["p"][:8] > 0.05).all()


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_the_statistic_is_the_dense_working_models(family):
    case = Case("", family, "~ condition + (1|subject) + offset(exposure)", totals=7 if family == "binomial" else None)
    rng = np.random.default_rng(2)
    data = simulate(case, rng)[:, 0].assign_coords(exposure=("trial", rng.normal(0, 0.3, 224))).astype(float)
    data[::9] = np.nan
    fit = xlmm.fit(data, case.formula, family=family, totals=case.totals)
    stat, data = data.lmm.permute(fit, seed=0)["stat"].item(), data.dropna("trial")
    x, z = np.column_stack([np.ones(len(data)), data["condition"] == "b"]), np.eye(14)[data["subject"].values]
    eta = x @ fit["beta"].values + z @ fit["modes"].values + data["exposure"].values
    mean = np.exp(eta) if family == "poisson" else 7 * expit(eta)
    weight = mean if family == "poisson" else mean * expit(-eta)
    precision = np.linalg.inv(np.diag(1 / weight) + fit["sd"].item() ** 2 * z @ z.T)
    c = np.linalg.inv(x.T @ precision @ x)
    a, e = precision @ x @ c, (data.values - mean) / weight + z @ fit["modes"].values
    scores, h = z.T @ (a[:, 1] * (e - x @ a.T @ e)), z.T @ (a[:, [1]] * x)
    leverage = np.sum(h @ c * h, axis=1) / (h @ c[1])
    b, modes, sd = fit["beta"].values[1], fit["modes"].values, fit["sd"].item()
    follow = -(sd**2) * z.T @ precision @ x  # how the modes move with beta

    def deviance(change):
        own = eta + (x + z @ follow) @ change
        fitted = np.exp(own) if family == "poisson" else 7 * np.logaddexp(0, own)
        moved = modes + follow @ change
        slope = (data.values - mean) @ (own - eta) - modes @ (moved - modes) / sd**2  # what Laplace's term cancels
        return -2 * (np.sum(data.values * own - fitted) - slope) + moved @ moved / sd**2

    ratio = optimize.minimize_scalar(lambda shift: deviance(np.array([shift, -b]))).fun - deviance(np.zeros(2))
    robust = np.sum(scores**2 / (1 - leverage)) / c[1, 1]
    assert stat == pytest.approx(np.sign(b) * np.sqrt(ratio / robust), rel=1e-8)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("formula", ["~ condition + z", "~ three + z"])
def test_without_a_random_part_the_statistic_rests_on_the_likelihood_ratio(family, formula):
    rng = np.random.default_rng(6)
    data = simulate(Case("", family, "~ condition", intercept=-2, shape=(1, 200), share=0.25), rng, 1.0, 4)
    data = data.assign_coords(z=("trial", rng.normal(size=200)), three=("trial", rng.choice(list("abc"), 200)))
    fit = xlmm.fit(data, formula, family=family)
    paired = pair(data, fit)
    flipper = Flipper.of(make_plan(paired.design), 9, 0)
    y = data.values.astype(float)
    ((scores, _),) = flipper.score_blocks(y, family_of(family).fit(paired.design, y))
    x, model = paired.design.x, {"binomial": sm.families.Binomial, "poisson": sm.families.Poisson}[family]()
    full, reduced = ([sm.GLM(own, columns, model).fit(tol=1e-12).llf for own in y.T] for columns in (x, x[:, [0, -1]]))
    assert np.abs(scores.gain - 1).max() > 0.01
    np.testing.assert_allclose(scores.gain**2 * np.sum(scores.b**2, axis=1), 2 * np.subtract(full, reduced), rtol=1e-5)


@pytest.mark.parametrize("form", ["number", "name", "trials", "features"])
def test_a_reloaded_fit_knows_its_totals(form, tmp_path):
    data = simulate(Case("", "binomial", totals=6), np.random.default_rng(3), n_samples=4)
    data = data.assign_coords(time=np.arange(4), size=6 + data["item"] % 3)
    totals = {"number": 6, "name": "size", "trials": data["size"].values, "features": data["size"] + data["time"]}[form]
    xlmm.fit(data, CROSSED, family="binomial", totals=totals).to_netcdf(tmp_path / "fit.nc")
    fit = xr.load_dataset(tmp_path / "fit.nc")
    expected = xlmm.test(data, CROSSED, family="binomial", totals=totals, n_resamples=99, seed=1)
    for given in (data, data.chunk(time=3)):
        found = given.lmm.permute(fit, n_resamples=99, seed=1).lmm.tfce()
        xr.testing.assert_allclose(found[["stat", "p"]], expected[["stat", "p"]])
    part, own = data.isel(time=[3, 1]), totals.isel(time=[3, 1]) if form == "features" else totals
    refitted = xlmm.fit(part, CROSSED, family="binomial", totals=own)
    xr.testing.assert_allclose(*(part.lmm.permute(f, seed=1)["stat"] for f in (fit, refitted)))
    with pytest.raises(ValueError, match="lost its variable"):
        data.lmm.permute(fit.drop_vars("binomial_totals"))


def test_degenerate_features_leave_the_others_tests_alone():
    data = simulate(Case("", "binomial"), np.random.default_rng(4), n_samples=6)
    data[:, 4], data[:, 5] = False, data["condition"] == "b"
    whole, good = (xlmm.test(d, CROSSED, family="binomial", n_resamples=99, seed=1) for d in (data, data[:, :4]))
    assert whole["p"][:, 4:].isnull().all() and whole["stat"][:, 4:].isnull().all()
    np.testing.assert_allclose(whole["p"][:, :4], good["p"])
    np.testing.assert_allclose(whole["null_max"], good["null_max"], rtol=1e-5)


def test_a_lazy_fit_warns_of_overdispersion_at_the_correction():
    data = simulate(Case("", "poisson", intercept=1, trial_sd=1), np.random.default_rng(5), n_samples=4)
    null = data.lmm.permute(xlmm.fit(data.chunk(time=2), CROSSED, family="poisson"), n_resamples=99, seed=1)
    with pytest.warns(xlmm.ValidityWarning, match="4 are overdispersed"):
        null.lmm.tfce()
