import dask
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from scipy import stats
from statsmodels.multivariate.manova import MANOVA

import xlmm
from tests.support import recording
from xlmm.sim import Design, Noise, epochs

AB, ABC = ["a", "b"], ["a", "b", "c"]


def simulate(n_subjects=12, lost=0.2, **factors):
    noise = [Noise(), Noise(per="subject"), Noise(sd=0.5, per="subject", slope="c")]
    design = Design(n_subjects, 8, lost=lost, **{"within": {"c": AB}} | factors)
    return epochs(design, noise=noise, times=(0, 0.02), dtype=float, seed=0)


def cell_means(eeg, *between):
    return eeg.isel(time=0).to_dataframe().pivot_table("signal", ["subject", *between], "c").reset_index()


def test_one_factor_is_the_paired_t_test():
    eeg = simulate()
    means, fit = cell_means(eeg), xlmm.two_stage(eeg, "~ c").isel(time=0)
    expected, found = stats.ttest_rel(means["b"], means["a"]), fit.sel(coef="c[T.b]")
    np.testing.assert_allclose([found["t"], found["p"], found["df"]], [*expected, 11])
    np.testing.assert_allclose(fit["subject_beta"].sel(effect="c[T.b]"), means["b"] - means["a"])
    np.testing.assert_allclose(fit["sd"], [means["a"].std(), (means["b"] - means["a"]).std()])


def test_balanced_data_give_the_mixed_models_answer():
    eeg, formula = simulate(30, lost=0), "~ c + (1 + c|subject)"
    two, mixed = xlmm.two_stage(eeg, formula), xlmm.fit(eeg, formula)
    regular = ~mixed["singular"].values
    assert regular.any()
    for name in ("beta", "se", "df", "p_term", "sigma"):
        np.testing.assert_allclose(two[name][..., regular], mixed[name][..., regular], rtol=1e-3)


@pytest.mark.parametrize("formula", ["~ c * g", "~ g * c", "~ c + g"])
def test_a_mixed_design_is_two_sample_tests_of_means_and_differences(formula):
    eeg = simulate(between_subjects={"g": {"a": 5, "b": 7}})
    means, p = cell_means(eeg, "g"), xlmm.two_stage(eeg, formula)["p_term"].isel(time=0)
    first = means["g"] == "a"
    # Without the interaction, a subject's level is the mean at the overall share of each condition.
    share = 0.5 if "*" in formula else float((eeg["c"] == "b").mean())
    level, difference = (1 - share) * means["a"] + share * means["b"], means["b"] - means["a"]
    assert float(p.sel(term="g")) == pytest.approx(stats.ttest_ind(level[first], level[~first]).pvalue)
    if "*" in formula:
        assert float(p[-1]) == pytest.approx(stats.ttest_ind(difference[first], difference[~first]).pvalue)


def test_wide_terms_match_statsmodels_manova():
    eeg = simulate(17, within={"c": ABC}, between_subjects={"g": ABC})
    means = cell_means(eeg, "g").eval("first = b - a").eval("second = c - a")
    theirs = MANOVA.from_formula("first + second ~ C(g, Sum)", means).mv_test()
    ours = xlmm.two_stage(eeg, "~ c * g").isel(time=0)
    for term, name in (("c", "Intercept"), ("c:g", "C(g, Sum)")):
        row = theirs[name]["stat"].loc["Hotelling-Lawley trace", ["F Value", "Den DF", "Pr > F"]]
        np.testing.assert_allclose(ours[["F", "df_den", "p_term"]].sel(term=term).to_dataarray(), row.astype(float))
    anova = stats.f_oneway(*(part[ABC].mean(axis=1) for _, part in means.groupby("g")))
    assert float(ours["p_term"].sel(term="g")) == pytest.approx(anova.pvalue)


def test_covariates_match_a_loop_of_regressions_with_missing_values():
    eeg = simulate(covariates={"x": "trial"}) + 1e4
    eeg.values[::7, 1] = np.nan
    eeg.values[(eeg["subject"] == "s03") & (eeg["c"] == "a"), 2] = np.nan
    with pytest.warns(UserWarning, match="leave some out at 1 features"):
        fit = xlmm.two_stage(eeg, "~ c + x")
    assert fit["n_subjects"].values.tolist() == [12, 12, 11]
    for time in range(3):
        parts = [part for _, part in eeg.isel(time=time).to_dataframe().dropna().groupby("subject")]
        betas = pd.DataFrame([smf.ols("signal ~ c + x", p).fit().params for p in parts if p["c"].nunique() == 2])
        np.testing.assert_allclose(fit["t"].isel(time=time), stats.ttest_1samp(betas, 0).statistic, rtol=1e-7)


def test_flat_and_empty_features_spoil_nothing_else():
    eeg = simulate()
    whole = xlmm.two_stage(eeg, "~ c")
    eeg.values[:, 0], eeg.values[:, 1] = 3.0, np.nan
    with pytest.warns(UserWarning) as caught:
        fit = xlmm.two_stage(eeg, "~ c")
    assert any(item.category is xlmm.ConvergenceWarning for item in caught)
    assert fit["p_term"][:, :2].isnull().all()
    np.testing.assert_allclose(fit["t"][:, 2], whole["t"][:, 2])


def test_lazy_data_stay_lazy_and_the_fit_can_be_saved(tmp_path):
    eeg = simulate(between_subjects={"g": AB})

    def refuse(*args, **kwargs):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        lazy = xlmm.two_stage(eeg.copy(data=eeg.variable.chunk({"trial": 50, "time": 2}).data), "~ c * g")
    with dask.config.set(scheduler="synchronous"):
        lazy.to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "fit.nc"), xlmm.two_stage(eeg, "~ c * g"))


def test_what_it_cannot_do_is_said():
    eeg = simulate()
    with pytest.warns(xlmm.ValidityWarning, match=r"ignores \['item'\]"):
        xlmm.two_stage(eeg, "~ c + (1|item) + (1|subject)")
    lacking = eeg[((eeg["subject"] != "s02") | (eeg["c"] == "a")).values]
    with pytest.warns(UserWarning, match=r"\['s02'\] are left out"):
        assert xlmm.two_stage(lacking, "~ c")["df"].values.round().max() == 10
    with pytest.raises(ValueError, match="too few for a group test"):
        xlmm.two_stage(simulate(2, lost=0, within={"c": ABC}), "~ c")
    with pytest.raises(ValueError, match="'person'"):
        xlmm.two_stage(eeg, "~ c", by="person")
    assert xlmm.two_stage(eeg, "~ c", by="item").sizes["item"] == 8


def test_the_known_mismatch_negativity():
    eeg = recording("jager_mmn").sel(channel="Fz", time=slice(0.15, 0.25)).mean("time")
    found = xlmm.two_stage(eeg, "~ condition").isel(coef=1)
    assert float(found["beta"]) == pytest.approx(2.10, abs=0.005)
    assert float(found["t"]) == pytest.approx(7.9, abs=0.05)


def test_a_fits_methods_work_or_refuse():
    eeg = simulate(within={"c": ABC})
    fit, means = xlmm.two_stage(eeg, "~ c"), cell_means(eeg)
    predicted = xlmm.predict(fit).isel(time=0)
    np.testing.assert_allclose([predicted["estimate"], predicted["se"]], [means[ABC].mean(), means[ABC].sem()])
    np.testing.assert_allclose(xlmm.contrast(fit, "c")["df"], 11)
    assert "two stages" in xlmm.summary(fit) and "mixed model" not in xlmm.summary(fit)
    with pytest.raises(ValueError, match="lmm.fit"):
        xlmm.permute(eeg, fit)
