"""What a fit and its test statistic must not depend on, and what missing or odd features do."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr

import xlmm
from tests.designs import crossed

pytestmark = pytest.mark.filterwarnings("ignore::xlmm.ConvergenceWarning", "ignore:Only", "ignore:The trials come")
FORMULA = "~ a * b + group * x + (1 + a|subject) + (1|item)"


def statistics(data, formula=FORMULA):
    fit = data.lmm.fit(formula)
    both = xr.merge([fit["F"], abs(data.lmm.permute(fit)["stat"])], combine_attrs="drop")
    names = [":".join(sorted(part.removeprefix("C(")[0] for part in term.split(":"))) for term in both["term"].values]
    return both.assign_coords(term=names).sortby("term")


def reversed_levels(data):
    return data.assign_coords(
        {n: ("trial", pd.Categorical(data[n].values, np.unique(data[n])[::-1])) for n in ("a", "b", "group", "subject")}
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("change", "formula"),
    [
        (lambda d: d.isel(trial=np.random.default_rng(0).permutation(len(d))), FORMULA),
        (reversed_levels, FORMULA),
        (lambda d: d, "~ (1|item) + x * group + (a|subject) + b * a"),
        (
            lambda d: d,
            "~ C(a, contr.sum) * C(b, contr.poly) + C(group, contr.helmert) * x + (0 + a|subject) + (1|item)",
        ),
        (lambda d: d * 1e-13, FORMULA),
        (lambda d: d + 1e4, FORMULA),
        (lambda d: d.assign_coords(x=d["x"] * 1e6), FORMULA),
    ],
    ids=["trials", "levels", "terms", "coding", "scale", "offset", "predictor's scale"],
)
def test_invariance(seed, change, formula):
    data = crossed(seed)
    xr.testing.assert_allclose(statistics(change(data), formula), statistics(data), rtol=1e-6, atol=1e-9)


def test_a_feature_gets_the_same_fit_alone():
    data = crossed(shape={"time": 70})
    xr.testing.assert_allclose(data.lmm.fit(FORMULA).isel(time=66), data.isel(time=66).lmm.fit(FORMULA), rtol=1e-7)


def test_without_random_terms_it_is_least_squares():
    data = crossed(shape={})
    fit, ols = (
        data.lmm.fit("~ a + x + offset(session)"),
        smf.ols("I(y - session) ~ a + x", data.to_dataframe("y")).fit(),
    )
    for ours, theirs in {"beta": ols.params, "se": ols.bse, "p": ols.pvalues, "df": ols.df_resid}.items():
        np.testing.assert_allclose(fit[ours], theirs)
    assert data.lmm.fit("~ a + x + offset(session)", reml=False)["loglik"] == pytest.approx(ols.llf)


def test_r_squared_follows_its_definition():
    data = crossed(shape={})
    fit = data.lmm.fit("~ a + x + (1 + x|subject) + (1|item)")
    fixed = np.var(np.column_stack([np.ones(len(data)), data["a"] == "a2", data["x"]]) @ fit["beta"].values, ddof=1)
    (intercept, slope, item), corr, x = fit["sd"].values, fit["corr"].item(), data["x"].values
    random = np.mean(intercept**2 + 2 * corr * intercept * slope * x + (slope * x) ** 2) + item**2
    total = fixed + random + fit["sigma"].item() ** 2
    assert fit["r2_marginal"] == pytest.approx(fixed / total)
    assert fit["r2_conditional"] == pytest.approx((fixed + random) / total)
    assert fit["r2_adjusted"] == pytest.approx(1 - (1 - (fixed + random) / total) * (len(x) - 1) / (len(x) - 3))


@pytest.mark.parametrize("formula", ["~ a + b + (1 + a|subject) + (1|item)", "~ a + (1|subject/session)", "~ b + x"])
def test_a_nan_drops_that_trial_at_that_feature_only(formula):
    complete = crossed()
    data = complete.copy()
    data[(data["subject"] == "s03").values, 1:3] = np.nan
    data[::6, 2] = np.nan
    fit = data.lmm.fit(formula)
    names = ["beta", "se", "df", "F", "sd", "loglik", "n_obs", "r2_conditional"]
    for time in range(4):
        alone = data.isel(time=time).dropna("trial").lmm.fit(formula)
        xr.testing.assert_allclose(fit[names].isel(time=time), alone[names], rtol=1e-5)
    if "item" not in formula:
        alone = data.isel(time=2).dropna("trial")
        expected = alone.lmm.permute(alone.lmm.fit(formula))["stat"]
        np.testing.assert_allclose(data.lmm.permute(fit)["stat"][:, 2], expected, rtol=1e-6)


def test_odd_features_give_nan_and_one_warning_and_spoil_nothing():
    clean = crossed(shape={"time": 9})
    data = clean.copy()
    data[:, 0], data[:, 1], data[:, 2] = 0, 7.3, np.nan
    data[((data["a"] == "a2") & (data["b"] == "b3")).values, 3] = np.nan
    data[:, 4] = 2.0 * (data["a"] == "a2")
    data[(data["subject"] != "s01").values, 5] = np.nan
    with pytest.warns(xlmm.ConvergenceWarning) as caught:
        result = data.lmm.test("~ a * b + (1|subject)", n_resamples=50, seed=1)
    (message,) = [str(warning.message) for warning in caught]
    assert "2 are flat" in message and "3 have too few trials" in message and "cell a=a2, b=b3 of a:b" in message
    assert result["status"].values.tolist() == [3, 2, 4, 4, 2, 4, 0, 0, 0]
    assert result[["p", "stat", "beta"]].isel(time=slice(6)).count().to_array().sum() == 0
    expected = clean.isel(time=slice(6, None)).lmm.test("~ a * b + (1|subject)", n_resamples=50, seed=1)
    xr.testing.assert_allclose(result["p"].isel(time=slice(6, None)), expected["p"])


def test_a_baseline_of_exactly_zero_is_no_cause_for_a_warning():
    data = crossed(n_subjects=16)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = (data - data.isel(time=0, drop=True)).lmm.test("~ a + (1|subject) + (1|item)", n_resamples=9)
    assert result["p"].isnull().values.tolist() == [[True] + [False] * 5]
    assert "At 1 of them every trial was zero" in result.lmm.summary()


def test_trials_without_a_predictor_are_dropped_and_counted():
    data = crossed()
    x, a = data["x"].values.copy(), data["a"].values.copy()
    x[:3], a[2:4] = np.nan, None
    gappy = data.assign_coords(x=("trial", x), a=("trial", a))
    with pytest.warns(UserWarning, match=f"4 of {len(data)} trials are dropped.*2 lack 'a', 3 lack 'x'"):
        result = gappy.lmm.test("~ a + x + (1|subject)", seed=1, n_resamples=99)
    xr.testing.assert_allclose(result, data[4:].lmm.test("~ a + x + (1|subject)", seed=1, n_resamples=99))


@pytest.mark.parametrize("sd", [30, 1e3, 1e5])
def test_huge_random_effects(sd):
    data = crossed(shape={"time": 5}, lost=0.0)
    offsets = np.random.default_rng(1).normal(size=10)[pd.factorize(data["subject"].values)[0]]
    fit = (data + sd * offsets[:, None]).lmm.fit("~ a + (1|subject)")
    assert fit["converged"].all()
    np.testing.assert_allclose(fit["t"][1], data.lmm.fit("~ a + subject")["t"][1], rtol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.rename(trial="epoch"), "no 'trial' dimension"),
        (lambda d: d.where(d < 2, np.inf), "infinite"),
        (lambda d: d.astype(complex), "real numbers"),
        (lambda d: d.isel(time=[]), "empty"),
        (lambda d: d.rename(time="t"), "Rename it"),
        (lambda d: d.to_dataset(name="y"), "not a Dataset"),
    ],
)
def test_bad_data(change, message):
    with pytest.raises(ValueError, match=message):
        xlmm.fit(change(crossed()), "~ a + (1|subject)")


@pytest.mark.parametrize("step", [xlmm.permute, xlmm.marginalize])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d[1:], "trials, but these data have"),
        (lambda d: d[::-1], "other predictors"),
        (lambda d: d.assign_coords(subject=d["subject"].roll(trial=1).variable), "other predictors"),
        (lambda d: d.copy(data=d.values[::-1]), "other values"),
        (lambda d: d.copy(data=d.values[:, ::-1]), "other values"),
        (lambda d: d * 1.001, "other values"),
        (lambda d: d.where(d > -3), "other values"),
        (lambda d: d.assign_coords(time=d["time"] + 5), "labels along 'time'"),
        (lambda d: d.lmm.marginalize(d.lmm.fit("~ a + (1|item)")), "marginal"),
    ],
)
def test_a_fit_refuses_other_data(step, change, message):
    data = crossed()
    with pytest.raises(ValueError, match=message):
        step(change(data), data.lmm.fit("~ a + (1|subject)"))


def test_a_fit_serves_any_subset_of_its_features_by_label():
    data = crossed(shape={"frequency": 3, "time": 4})
    fit = data.lmm.fit("~ a + (1|subject)")
    part = data.isel(time=[3, 1]).transpose("time", "trial", "frequency")
    xr.testing.assert_allclose(
        part.lmm.marginalize(fit), data.lmm.marginalize(fit).isel(time=[3, 1]).transpose(*part.dims)
    )
    one = data.isel(frequency=1)
    xr.testing.assert_allclose(one.lmm.permute(fit)["stat"], data.lmm.permute(fit)["stat"].isel(frequency=1))
