"""The score flip on binomial and Poisson fits."""

import numpy as np
import pytest
import xarray as xr
from scipy.special import expit

import xlmm
from benchmarks.validation.glmm_flip import CROSSED, Case, simulate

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
    scores, leverage = z.T @ (a[:, 1] * (e - x @ a.T @ e)), z.T @ (a[:, 1] * (x @ c[1])) / c[1, 1]
    assert stat == pytest.approx(fit["beta"].values[1] / np.sqrt(np.sum(scores**2 / (1 - leverage))), rel=1e-8)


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
