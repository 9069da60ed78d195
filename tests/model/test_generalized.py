"""Binomial and Poisson fits: statsmodels' GLM, a dense Laplace approximation, totals, failures and bad input."""

import warnings

import dask
import numpy as np
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import optimize, stats
from scipy.special import expit

import xlmm
from xlmm._model.maps import Status

CROSSED = "~ condition + (1|subject) + (1|item)"
pytestmark = pytest.mark.filterwarnings("ignore:Of .* features, .* are singular")


def counts(family="binomial", size=1, n_features=3, seed=0, intercept=0.0, trial_sd=0.0):
    rng = np.random.default_rng(seed)
    subject, item = np.indices((12, 10)).reshape(2, -1)
    second, x, duration = (subject + item) % 2, rng.normal(size=120), rng.uniform(0.5, 2, 120)
    eta = (intercept + 0.4 * second + 0.3 * x)[:, None] + rng.normal(0, trial_sd, (120, n_features))
    eta += rng.normal(0, 0.7, (12, n_features))[subject] + rng.normal(0, 0.5, (10, n_features))[item]
    size = rng.integers(1, size + 1, 120)
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(size[:, None], expit(eta))
    columns = {"subject": subject, "item": item, "x": x, "duration": duration, "size": size, "row": np.arange(120)}
    coords = {name: ("trial", values) for name, values in columns.items()}
    coords |= {"condition": ("trial", np.array(["a", "b"])[second]), "time": np.arange(n_features) / 10}
    return xr.DataArray(y, dims=("trial", "time"), coords=coords)


def fixed_matrix(data):
    return np.column_stack([np.ones(120), data["condition"] == "b", data["x"]])


def assert_same_fit(a, b, rtol=1e-5):
    for name in ("beta", "se", "sd", "loglik", "dispersion", "status"):
        np.testing.assert_allclose(a[name], b[name], rtol=rtol, atol=rtol / 10, err_msg=name)


@pytest.mark.filterwarnings("ignore::xlmm.ValidityWarning")
@pytest.mark.parametrize("family, size", [("binomial", 1), ("binomial", 20), ("poisson", 1)])
def test_without_a_random_part_it_is_statsmodels_glm(family, size):
    data, totals = counts(family, size), "size" if size > 1 else None
    fit = xlmm.fit(data, "~ condition + x + offset(log(duration))", family=family, totals=totals)
    for i, y in enumerate(data.values.T):
        poisson, ours = family == "poisson", fit.isel(time=i)
        model = sm.GLM(
            y if poisson else np.column_stack([y, data["size"] - y]),
            fixed_matrix(data),
            family=sm.families.Poisson() if poisson else sm.families.Binomial(),
            offset=np.log(data["duration"].values),
        ).fit(tol=1e-12)
        np.testing.assert_allclose(ours["beta"], model.params, atol=1e-5)
        np.testing.assert_allclose(ours["vcov"], model.cov_params(), rtol=1e-4, atol=1e-8)
        np.testing.assert_allclose(ours["p"], model.pvalues, rtol=1e-3)
        np.testing.assert_allclose(ours["p_term"], model.pvalues[1:], rtol=1e-3)
        assert ours["loglik"] == pytest.approx(model.llf, abs=1e-8)
        assert ours["dispersion"] == pytest.approx(model.pearson_chi2 / model.df_resid, rel=1e-5)
    assert np.isinf(fit["df"]).all() and (fit["sigma"] == 1).all() and fit.attrs["reml"] == 0


def dense_laplace(data, parameters):
    """Poisson, with subjects' and items' SDs first."""
    z = np.hstack([sd * np.eye(12)[data[g].values] for g, sd in zip(("subject", "item"), parameters)])
    fixed, u = fixed_matrix(data) @ parameters[2:], np.zeros(24)
    for _ in range(30):
        mean = np.exp(fixed + z @ u)
        information = z.T @ (mean[:, None] * z) + np.eye(24)
        u = u + np.linalg.solve(information, z.T @ (data.values - mean) - u).clip(-1, 1)
    return stats.poisson.logpmf(data.values, mean).sum() - u @ u / 2 - np.linalg.slogdet(information)[1] / 2


def test_the_fit_is_the_peak_of_a_dense_laplace_approximation_and_has_its_curvature():
    data = counts("poisson").isel(time=0)
    fit = xlmm.fit(data, "~ condition + x + (1|subject) + (1|item)", family="poisson")
    peak, steps = np.r_[fit["sd"], fit["beta"]], 1e-3 * np.eye(5)

    def gradient(at):
        return np.array([dense_laplace(data, at + h) - dense_laplace(data, at - h) for h in steps]) / 2e-3

    assert fit["loglik"] == pytest.approx(dense_laplace(data, peak), abs=1e-8)
    np.testing.assert_allclose(gradient(peak), 0, atol=1e-3)
    hessian = np.array([gradient(peak + h) - gradient(peak - h) for h in steps]) / 2e-3
    np.testing.assert_allclose(fit["vcov"], np.linalg.inv(-hessian)[2:, 2:], rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("intercept", [9, 12])
def test_huge_counts_have_the_standard_errors_of_the_weighted_linear_model(intercept):
    data = counts("poisson", intercept=intercept, n_features=12)
    fit = xlmm.fit(data, "~ condition + x + (1|subject) + (1|item)", family="poisson")
    assert fit["converged"].all()
    x, (subject, item) = fixed_matrix(data), (np.equal.outer(*[data[g].values] * 2) for g in ("subject", "item"))
    for y, sd, se in zip(data.values.T, fit["sd"].values.T, fit["se"].values.T):
        covariance = np.diag(1 / y) + sd[0] ** 2 * subject + sd[1] ** 2 * item
        np.testing.assert_allclose(se**2, np.diag(np.linalg.inv(x.T @ np.linalg.solve(covariance, x))), rtol=1e-2)


def test_counts_of_successes_are_their_single_attempts():
    data = counts(size=5)
    rows = np.repeat(np.arange(120), data["size"])
    attempt = np.concatenate([np.arange(size) for size in data["size"].values])
    single = data.isel(trial=rows) > xr.DataArray(attempt, dims="trial")
    a, b = xlmm.fit(data, CROSSED, family="binomial", totals="size"), xlmm.fit(single, CROSSED, family="binomial")
    for name in ("beta", "se", "sd", "modes"):
        np.testing.assert_allclose(a[name], b[name], atol=1e-4)


def test_exchanging_success_and_failure_negates_beta():
    data = counts().astype(bool)
    a, b = (xlmm.fit(d, CROSSED, family="binomial") for d in (data, ~data))
    assert_same_fit(a, b.assign(beta=-b["beta"]))


def test_a_constant_offset_moves_only_the_intercept():
    data = counts("poisson").assign_coords(shift=("trial", np.full(120, 800.0)))
    a, b = (xlmm.fit(data, CROSSED + more, family="poisson") for more in ("", " + offset(shift)"))
    assert_same_fit(a, b.assign(beta=b["beta"] + 800 * (b["coef"] == "Intercept")))


def test_every_form_of_totals_gives_the_same_fit():
    data = counts(size=6).assign_coords(trial=np.arange(120))
    expected, whole = xlmm.fit(data, CROSSED, family="binomial", totals="size"), data["size"].broadcast_like(data)
    for totals in (data["size"], data["size"][::-1], data["size"].values.tolist(), whole.T, whole.values):
        assert_same_fit(xlmm.fit(data, CROSSED, family="binomial", totals=totals), expected, rtol=1e-12)
    assert_same_fit(*(xlmm.fit(data, CROSSED, family="binomial", totals=t) for t in (30, np.full(120, 30))))


@pytest.mark.parametrize("chunks", [None, {"trial": 50, "time": 2}])
def test_totals_may_differ_between_features(chunks):
    data = counts(size=6)
    totals = data["size"] + xr.DataArray([0, 2, 5], coords=[data["time"]])
    given = (data.chunk(chunks), totals.chunk(time=1)) if chunks else (data, totals[:, ::-1])
    fit = xlmm.fit(given[0], CROSSED, family="binomial", totals=given[1]).compute()
    for i in range(3):
        assert_same_fit(fit.isel(time=i), xlmm.fit(data[:, i], CROSSED, family="binomial", totals=totals[:, i]))


def test_a_missing_value_or_no_attempt_drops_the_trial_at_that_feature():
    data = counts(size=6).astype(float)
    totals = data["size"].broadcast_like(data).astype(float)
    data[:9, 0] = totals[:9, 0] = np.nan
    data[:9, 1] = totals[:9, 1] = 0
    fit = xlmm.fit(data, CROSSED, family="binomial", totals=totals)
    assert fit["n_obs"].values.tolist() == [111, 120, 120]
    assert_same_fit(fit.isel(time=[0, 1]), xlmm.fit(data[9:, :2], CROSSED, family="binomial", totals="size"))
    assert_same_fit(fit.isel(time=2), xlmm.fit(data[:, 2], CROSSED, family="binomial", totals="size"))


def test_totals_follow_trials_that_lack_a_predictor():
    data = counts(size=6)
    gappy = data.assign_coords(x=data["x"].where(data["row"] >= 7))
    with pytest.warns(UserWarning, match="7 of 120 trials"):
        fit = xlmm.fit(gappy, "~ x + (1|subject)", family="binomial", totals="size")
    assert_same_fit(fit, xlmm.fit(data[7:], "~ x + (1|subject)", family="binomial", totals="size"))


def test_lazy_data_give_a_lazy_fit_that_does_not_depend_on_the_chunks():
    def refuse(*_, **__):
        raise AssertionError("computed")

    data = counts("poisson", n_features=7)
    with dask.config.set(scheduler=refuse):
        lazy = xlmm.fit(data.chunk(trial=70, time=3), CROSSED, family="poisson")
    xr.testing.assert_allclose(lazy.compute(), xlmm.fit(data, CROSSED, family="poisson"), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("formula", ["~ condition + x", "~ condition + x + (1 + x|subject) + (1|item)"])
def test_degenerate_features_are_flagged_and_spoil_nothing_else(formula):
    good = counts(n_features=7).astype(float)
    data = good.copy()
    data[:, 1], data[:, 2], data[:, 3] = 0, 1, data["x"] > 0.2
    data[:, 4] = data[:, 4].where(data["condition"] == "a", 0)
    data[:, 5] = data[:, 5].where(data["condition"] == "a")
    with pytest.warns(xlmm.ConvergenceWarning, match="3 are separated.*1 are zero in every trial") as caught:
        fit = xlmm.fit(data, formula, family="binomial")
    assert len(caught) == 1
    expected = [Status.FITTED, Status.ALL_ZERO, *[Status.SEPARATED] * 3, Status.NOT_ESTIMABLE, Status.FITTED]
    assert fit["status"].values.tolist() == expected
    assert not fit["converged"][1:6].any()
    for name in ("beta", "se", "p", "p_term", "sd", "loglik", "dispersion", "r2_marginal"):
        assert fit[name].isel(time=slice(1, 6)).isnull().all()
    assert_same_fit(fit.isel(time=[0, 6]), xlmm.fit(good[:, [0, 6]], formula, family="binomial"), rtol=1e-12)


def test_subjects_who_all_give_one_answer_are_separated():
    data = counts()[:, 0]
    with pytest.warns(xlmm.ConvergenceWarning, match="separated"):
        fit = xlmm.fit(data.copy(data=data["subject"].values % 3 == 0), CROSSED, family="binomial")
    assert fit["status"] == Status.SEPARATED


@pytest.mark.filterwarnings("ignore::xlmm.ConvergenceWarning")
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_separation_is_flagged_exactly_where_a_linear_program_finds_it(family):
    data = counts(family, n_features=80, intercept=-4.2)
    x = fixed_matrix(data)

    def separable(y):
        signed = np.where(y > 0, -1, 1)[:, None] * x
        level = {"A_eq": x[y > 0], "b_eq": 0 * y[y > 0]} if family == "poisson" else {}
        return y.any() and optimize.linprog(signed.sum(0), signed, 0 * y, bounds=(-1, 1), **level).fun < -1e-7

    expected = [separable(y) for y in data.values.T]
    assert 10 < sum(expected) < 70
    status = xlmm.fit(data, "~ condition + x", family=family)["status"]
    np.testing.assert_array_equal(status == Status.SEPARATED, expected)
    assert (status != Status.NOT_CONVERGED).all()


@pytest.mark.parametrize("family, totals", [("poisson", None), ("binomial", "size")])
def test_overdispersion_warns_until_each_trial_has_an_intercept(family, totals):
    noisy, plain = (counts(family, 30, n_features=20, intercept=1, trial_sd=sd) for sd in (1, 0))
    with pytest.warns(xlmm.ValidityWarning, match="Of 20 features, 20 are overdispersed"):
        xlmm.fit(noisy, CROSSED, family=family, totals=totals)
    with warnings.catch_warnings():
        warnings.simplefilter("error", xlmm.ValidityWarning)
        xlmm.fit(plain, "~ condition + x + (1|subject) + (1|item)", family=family, totals=totals)
        fit = xlmm.fit(noisy, "~ condition + x + (1|subject) + (1|item) + (1|row)", family=family, totals=totals)
    assert fit["sd"].sel(random="row: Intercept").mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    "family, value, totals, message",
    [
        ("binomial", 2, None, "needs 0 or 1, but the data hold 2 in the trial at position 5"),
        ("binomial", -1, None, "needs 0 or 1"),
        ("binomial", 0.5, 4, "rather than proportions"),
        ("binomial", 5, 4, "hold 5 in the trial at position 5, whose total is 4"),
        ("binomial", 1, 2.5, "whole numbers from 0 up, but has 2.5"),
        ("binomial", 1, np.nan, "but has nan"),
        ("binomial", 1, -3, "but has -3"),
        ("binomial", 1, "sizes", "not a coordinate"),
        ("binomial", 1, "condition", "dtype"),
        ("binomial", 1, [3, 4], r"shape \(2,\)"),
        ("binomial", 1, xr.DataArray([3, 4], dims="channel"), "has sizes"),
        ("binomial", 1, xr.DataArray([3, 4, 5], coords={"time": [0, 1, 2]}), "labels of totals="),
        ("poisson", -1, None, "whole numbers from 0 up, but the data hold -1"),
        ("poisson", 1.5, None, "counts rather than rates"),
        ("poisson", np.inf, None, "infinite"),
        ("poisson", 1, 4, "totals= is for binomial"),
        ("negative_binomial", 1.5, None, "negative binomial model needs whole numbers from 0 up, but .* 1.5"),
        ("negative_binomial", 1, 4, "totals= is for binomial"),
        ("gamma", 1, None, "gamma model needs values above 0, but the data hold 0"),
        ("Gamma", 1, None, "not known.*'gamma'"),
    ],
)
def test_bad_values_are_refused(family, value, totals, message):
    data = counts().astype(float)
    data[5, 1] = value
    with pytest.raises(ValueError, match=message):
        xlmm.fit(data, CROSSED, family=family, totals=totals)


def test_variances_that_the_trials_cannot_determine_are_refused():
    with pytest.raises(ValueError, match="single 0 or 1"):
        xlmm.fit(counts(), "~ x + (1|row)", family="binomial")
    with pytest.raises(ValueError, match="only 120 trials"):
        xlmm.fit(counts(), "~ x + (1 + x|row)", family="poisson")
