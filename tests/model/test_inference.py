"""Contrasts, predictions and comparisons, against refits, statsmodels and lme4's published figures."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr

import xlmm
from tests.designs import as_data, crossed
from tests.support import shared

pytestmark = pytest.mark.filterwarnings("ignore::xlmm.ConvergenceWarning")


def test_pairwise_contrasts_are_the_coefficients_of_a_relevelled_fit():
    data = crossed()
    pairs = data.lmm.fit("~ b + x + (1 + a|subject) + (1|item)").lmm.contrast(pairwise="b")
    refit = data.lmm.fit("~ relevel(b, 'b2') + x + (1 + a|subject) + (1|item)").isel(coef=2)
    assert pairs["contrast"].values.tolist() == ["b2 - b1", "b3 - b1", "b3 - b2"]
    for ours, theirs in {"estimate": "beta", "se": "se", "df": "df", "p": "p"}.items():
        np.testing.assert_allclose(pairs[ours].sel(contrast="b3 - b2"), refit[theirs], rtol=1e-6)


def test_every_way_to_give_weights_agrees():
    fit = crossed().lmm.fit("~ a * b + (1|subject)")
    expected = fit.lmm.contrast("a", by="b").sel(contrast="a2 - a1 | b=b3")["t"]
    named = {"a[T.a2]": 1, "a[T.a2]:b[T.b3]": 1}
    for weights in (named, {"mine": named}, [0, 1, 0, 0, 0, 1], np.array([[0, 1, 0, 0, 0, 1]]), pd.Series(named)):
        np.testing.assert_allclose(fit.lmm.contrast(weights)["t"][0], expected)
    np.testing.assert_allclose(fit.lmm.contrast("a")["t"][0] ** 2, fit["F"].sel(term="a"))
    for weights, message in [({"a": 1}, "no coefficient 'a'"), ([1, 2], "a number for each"), ("x", "not a factor")]:
        with pytest.raises(ValueError, match=message):
            fit.lmm.contrast(weights)


def test_predictions_and_intervals_are_statsmodels():
    data = crossed(shape={})
    fit, ols = data.lmm.fit("~ a * poly(x, 2) + b"), smf.ols("y ~ a * (x + I(x**2)) + b", data.to_dataframe("y")).fit()
    new = pd.DataFrame({"a": ["a2", "a1"], "x": [0.5, -2], "b": ["b1", "b3"]})
    expected = ols.get_prediction(new).summary_frame(alpha=0.1)[["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]]
    ours = fit.lmm.predict(new, level=0.9)
    np.testing.assert_allclose(ours[["estimate", "se", "lower", "upper"]].to_array().T, expected)
    grid = fit.lmm.predict(at={"x": [0.5, 1]})["estimate"]
    assert grid.sizes == {"a": 2, "b": 3, "x": 2}
    assert grid.sel(a="a2", b="b1", x=0.5) == pytest.approx(expected["mean"][0])
    np.testing.assert_allclose(fit.lmm.predict("a", at={"x": 1})["estimate"], grid.sel(x=1).mean("b"))
    with pytest.raises(ValueError, match="no level 'b9'"):
        fit.lmm.predict(at={"b": "b9"})


def test_sleepstudys_likelihood_ratio_is_the_one_that_lme4_prints():
    table = pd.read_csv(shared("data/classic/sleepstudy.csv"))
    data = as_data(table.drop(columns="Reaction"), table["Reaction"].to_numpy())
    full, small = (data.lmm.fit(f"~ Days + (Days {bar} Subject)", reml=False) for bar in ("|", "||"))
    both = full.lmm.compare(small)
    np.testing.assert_allclose(both[["aic", "bic"]].to_array(), [[1762.0, 1763.9], [1778.0, 1783.1]], atol=0.05)
    np.testing.assert_allclose([both["chi2"], both["df"], both["p"]], [0.0639, 1, 0.8004], atol=5e-5)
    xr.testing.assert_identical(small.lmm.compare(full), both)


def test_compare_refuses_what_cannot_be_compared():
    data = crossed()
    fit, ml = (data.lmm.fit("~ a + x + (1|subject)", reml=reml) for reml in (True, False))
    assert fit.lmm.compare(data.lmm.fit("~ x + a + (1|subject) + (1|item)"))["p"].notnull().all()
    for first, other, message in [
        (fit, data.lmm.fit("~ a + (1|subject)"), "fixed parts differ.*reml=False"),
        (fit, ml, "One fit is by REML"),
        (ml, (data + 1).lmm.fit("~ a + (1|subject)", reml=False), "different trials or values"),
        (ml, data[:, 1:].lmm.fit("~ a + (1|subject)", reml=False), "different features"),
    ]:
        with pytest.raises(ValueError, match=message):
            first.lmm.compare(other)
    with pytest.warns(xlmm.ValidityWarning, match="not a special case"):
        assert ml.lmm.compare(data.lmm.fit("~ a + b + (1|subject)", reml=False))["p"].isnull().all()


def test_a_predictor_may_be_stored_as_bytes_and_named_like_an_output():
    data = crossed()
    expected = data.lmm.fit("~ a + (1|subject)").lmm.predict()
    odd = data.assign_coords(df=data["a"].astype("S"), subject=data["subject"].astype("S"))
    xr.testing.assert_equal(odd.lmm.fit("~ df + (1|subject)").lmm.predict(), expected.rename(a="df_"))
