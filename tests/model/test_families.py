"""The records of the families, and the two that estimate a shape."""

import pickle
import re
import threading
from pathlib import Path

import numba
import numpy as np
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import stats
from scipy.special import expit

import xlmm
from tests.model.test_generalized import CROSSED, assert_same_fit, counts, fixed_matrix
from xlmm._cli import main
from xlmm._kernels import stop
from xlmm._kernels.density import compiled
from xlmm._model.families import NAMES, family_of
from xlmm._model.maps import Status
from xlmm._model.prepare import prepare

pytestmark = pytest.mark.filterwarnings("ignore:Of .* features, .* are singular")
SHAPED = ["negative_binomial", "gamma"]
# scipy's distribution of the sum of n draws.
DISTRIBUTIONS = {
    "binomial": lambda eta, n, phi: stats.binom(n.astype(int), expit(eta)),
    "poisson": lambda eta, n, phi: stats.poisson(n * np.exp(eta)),
    "negative_binomial": lambda eta, n, phi: stats.nbinom(n / phi, 1 / (1 + phi * np.exp(eta))),
    "gamma": lambda eta, n, phi: stats.gamma(n / phi, scale=phi * np.exp(eta)),
}


@numba.njit
def rows(density, eta, y, totals, phi):
    out = np.zeros((4, len(y)))
    return density(eta, y, totals, phi, out), out


def skewed(family, n_features=3, effect=0.4, shape=2.0, seed=0):
    data, rng = counts(n_features=n_features), np.random.default_rng(seed)
    eta = (1 + effect * (data["condition"].values == "b") + 0.3 * data["x"].values)[:, None]
    for name, sd in (("subject", 0.7), ("item", 0.5)):
        eta = eta + rng.normal(0, sd, (12, n_features))[data[name].values]
    y = rng.gamma(shape, np.exp(eta) / shape)
    return data.copy(data=y if family == "gamma" else rng.poisson(y).astype(float))


def test_no_other_module_asks_for_a_family_by_name():
    name = f"[\"']({'|'.join(NAMES)})[\"']"
    asks = re.compile(rf"(==|!=| in [(\[{{]) ?{name}|{name} ?(==|!=|:| in )")
    package = Path(xlmm.__file__).parent
    # The simulator's "gaussian" is a shape of noise or of a component.
    sources = [path for path in package.rglob("*.py") if not {"families", "sim"} & set(path.relative_to(package).parts)]
    assert [path.name for path in sources if asks.search(path.read_text(encoding="utf-8"))] == []


@pytest.mark.parametrize("name", NAMES)
def test_a_record_travels_by_name(name):
    assert family_of(name).name == name and pickle.loads(pickle.dumps(family_of(name))) is family_of(name)


@pytest.mark.parametrize("phi", [2e-4, 0.02, 0.7, 6.0])
@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_a_likelihood_and_its_derivatives_are_scipys(name, phi):
    family, rng = family_of(name), np.random.default_rng(0)
    eta, totals = rng.uniform(-2, 6, 60), rng.integers(1, 4, 60).astype(float)
    y = DISTRIBUTIONS[name](eta, totals, phi).rvs(random_state=rng).astype(float)

    def loglik(eta=eta, phi=phi):
        own = DISTRIBUTIONS[name](eta, totals, phi)
        return own.logpdf(y) if name == "gamma" else own.logpmf(y)

    def by_eta(eta=eta, phi=phi):
        return rows(compiled(family.density), eta, y, totals, phi)[1]

    def assert_slope(found, function, **step):
        ((argument, h),), at = step.items(), {"eta": eta, "phi": phi}
        expected = (function(**{argument: at[argument] + h}) - function(**{argument: at[argument] - h})) / (2 * h)
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6 * np.abs(expected).max())

    total, (score, weight, weight_slope, fisher) = rows(compiled(family.density), eta, y, totals, phi)
    assert_slope(score, loglik, eta=1e-4)
    assert_slope(-weight, lambda eta: by_eta(eta)[0], eta=1e-4)
    assert_slope(weight_slope, lambda eta: by_eta(eta)[1], eta=1e-4)
    mean, variance = DISTRIBUTIONS[name](eta, totals, phi).stats()
    np.testing.assert_allclose(score**2 / fisher, (y - mean) ** 2 / variance, rtol=1e-8)
    if family.dispersion:
        more, by_phi = rows(compiled(family.dispersion.density), eta, y, totals, phi)
        total += more
        for found, function in zip(by_phi, [loglik, lambda phi: by_eta(phi=phi)[0], lambda phi: by_eta(phi=phi)[1]]):
            assert_slope(found, function, phi=1e-3 * phi)
    assert total + family.constant(y[None], totals[None])[0] == pytest.approx(loglik().sum(), abs=1e-8)


@pytest.mark.parametrize("family", SHAPED)
def test_without_a_random_part_it_is_statsmodels_fit(family):
    data = skewed(family)[:, 0]
    fit = xlmm.fit(data, "~ condition + x + offset(log(duration))", family=family)
    x, offset, shape = fixed_matrix(data), np.log(data["duration"].values), fit["shape_parameter"].item()
    if family == "gamma":
        model = sm.GLM(data.values, x, sm.families.Gamma(sm.families.links.Log()), offset=offset)
        theirs = model.fit(method="newton", scale=1 / shape, tol=1e-12)
        assert shape == pytest.approx(stats.gamma.fit(data.values / theirs.mu, floc=0)[0], rel=1e-5)
    else:
        model = sm.NegativeBinomial(data.values, x, offset=offset)
        theirs = model.fit(model.fit(disp=False).params, method="newton", disp=False)
        assert shape == pytest.approx(1 / theirs.params[-1], rel=1e-5)
    np.testing.assert_allclose(fit["beta"], theirs.params[:3], atol=1e-5)
    np.testing.assert_allclose(fit["se"], theirs.bse[:3], rtol=1e-5)
    assert fit["loglik"] == pytest.approx(theirs.llf, abs=1e-8)


def test_counts_without_overdispersion_get_the_poisson_fit():
    data, formula = counts("poisson", n_features=20), "~ condition + x + (1|subject) + (1|item)"
    wide, narrow = (xlmm.fit(data, formula, family=family) for family in ("negative_binomial", "poisson"))
    limit = np.isinf(wide["shape_parameter"].values)
    assert wide["converged"].all() and 5 < limit.sum() < 20 and (wide["loglik"] > narrow["loglik"])[~limit].all()
    for name in ("beta", "se", "sd", "loglik"):
        np.testing.assert_allclose(wide[name][..., limit], narrow[name][..., limit], atol=2e-5)
    stats_ = [data[:, limit].lmm.permute(fit, n_resamples=9, seed=0)["stat"] for fit in (wide, narrow)]
    np.testing.assert_allclose(*stats_, atol=1e-3)


@pytest.mark.parametrize("unit", [1e-26, 1e9])
def test_a_gamma_test_does_not_depend_on_the_unit(unit):
    data = skewed("gamma")
    a, b = (xlmm.test(own, CROSSED, family="gamma", n_resamples=19, seed=0) for own in (data, data * unit))
    b["beta"][0] -= np.log(unit)
    for name in ("beta", "se", "sd", "shape_parameter", "stat"):
        np.testing.assert_allclose(a[name], b[name], atol=1e-4, err_msg=name)


@pytest.mark.parametrize("family", SHAPED)
def test_missing_values_and_chunks_change_nothing_else(family):
    data = skewed(family)
    data[:9, 0] = np.nan
    fit = xlmm.fit(data.chunk(trial=70, time=2), CROSSED, family=family)
    assert fit["shape_parameter"].chunks is not None
    assert_same_fit(fit.isel(time=0), xlmm.fit(data[9:, 0], CROSSED, family=family))
    xr.testing.assert_allclose(fit.compute(), xlmm.fit(data, CROSSED, family=family), rtol=1e-9)


def test_gamma_features_without_noise_are_flagged():
    data = skewed("gamma", 4)
    data[:, 1], data[:, 2], data[:, 3] = 3.3, np.exp(data["condition"] == "b"), np.nan
    with pytest.warns(xlmm.ConvergenceWarning, match="2 are flat or fitted perfectly"):
        fit = xlmm.fit(data, CROSSED, family="gamma")
    assert fit["status"].values.tolist() == [Status.FITTED, *[Status.NO_RESIDUAL_VARIANCE] * 2, Status.NOT_ESTIMABLE]
    assert fit["shape_parameter"][1:].isnull().all() and fit["beta"][:, 1:].isnull().all()


@pytest.mark.parametrize("family", SHAPED)
def test_a_level_per_trial_is_refused(family):
    with pytest.raises(ValueError, match="own dispersion"):
        xlmm.fit(skewed(family), "~ x + (1|row)", family=family)


@pytest.mark.parametrize("family", SHAPED)
def test_a_saved_fit_serves_every_later_step(family, tmp_path):
    data = skewed(family, 4, effect=1.5)
    xlmm.fit(data, CROSSED, family=family).to_netcdf(tmp_path / "fit.nc")
    fit, names = xr.load_dataset(tmp_path / "fit.nc"), ["stat", "p", "shape_parameter"]
    result = data.lmm.permute(fit, n_resamples=99, seed=1).lmm.tfce()
    xr.testing.assert_allclose(result[names], xlmm.test(data, CROSSED, family=family, n_resamples=99, seed=1)[names])
    assert (result["p"] <= 0.05).all()
    assert f"{family.replace('_', ' ')} generalised linear mixed model (log link)" in result.lmm.summary()
    rates = fit.lmm.predict(response=True)["estimate"]
    np.testing.assert_allclose(np.log(rates[1] / rates[0]), abs(fit.lmm.contrast("condition")["estimate"]).squeeze())
    comparison = fit.lmm.compare(xlmm.fit(data, "~ 1 + (1|subject) + (1|item)", family=family))
    assert comparison["n_parameters"].values.tolist() == [4, 5] and (comparison["p"] < 1e-6).all()
    with pytest.raises(ValueError, match="lacks variables"):
        data.lmm.permute(fit.drop_vars("shape_parameter"))


@pytest.mark.parametrize("family, pooled", [("negative_binomial", "sum"), ("gamma", "mean")])
def test_a_cluster_is_refitted_in_its_family(family, pooled):
    data = skewed(family, 4, effect=1.5)
    result = data.lmm.cbpt(CROSSED, family=family, n_resamples=99, seed=1).isel(time=0)
    refit = xlmm.fit(getattr(data, pooled)("time"), CROSSED, family=family)
    assert result["p"] <= 0.05 and f"for its {pooled}" in result.lmm.summary()
    np.testing.assert_allclose(result["cluster_beta"], refit["beta"], rtol=1e-6)
    np.testing.assert_allclose(result["cluster_se"], refit["se"], rtol=1e-5)


def test_the_command_line_takes_the_family(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    skewed("gamma", effect=1.5).rename("power").to_netcdf("power.nc")
    assert main(["test", "power.nc", "--formula", CROSSED, "--family", "gamma", "--n-resamples", "99"]) == 0
    result = xr.load_dataset(next(tmp_path.glob("*/result.nc")))
    assert result.attrs["family"] == "gamma" and (result["p"] <= 0.05).all()


def test_a_fit_obeys_the_stop_flag():
    data, flag, raised = counts(), stop.new_flag(), []
    design, flag[0] = prepare(data, CROSSED, "trial").design, 1

    def fit():
        stop.obey(flag)
        with pytest.raises(stop.Stopped) as caught:
            family_of("binomial").fit(design, data.values.astype(float))
        raised.append(caught.traceback[-2].locals["out"].deviance)

    family_of("binomial").fit(design, data.values.astype(float))  # a compilation would be stopped too
    thread = threading.Thread(target=fit)
    thread.start()
    thread.join()
    assert np.isinf(raised[0]).all()
