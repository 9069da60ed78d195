import dask
import numpy as np
import pytest
import xarray as xr

import xlmm
from tests.designs import crossed, paired

pytestmark = pytest.mark.filterwarnings("ignore::xlmm.ConvergenceWarning")
CROSSED = "~ a + group + kind + x + (1 + a|subject) + (1|item)"


def gls(data, fit, kept):
    """The coefficients of CROSSED from dense matrices, at the fit's variances."""
    a, x = (data["a"] == "a2").values, data["x"].values
    design = np.column_stack([np.ones(len(a)), a, data["group"] == "g2", data["kind"] == "k2", x])
    (intercept, slope, item), z = fit["sd"].values, design[:, :2]
    shared = intercept * slope * np.nan_to_num(fit["corr"].item())
    same = {name: np.equal.outer(data[name].values, data[name].values) for name in ("subject", "item")}
    v = same["subject"] * (z @ [[intercept**2, shared], [shared, slope**2]] @ z.T) + same["item"] * item**2
    v += np.eye(len(a)) * fit["sigma"].item() ** 2
    kept = kept & data.notnull().values
    weighted = np.linalg.solve(v[np.ix_(kept, kept)], design[kept])
    return np.linalg.solve(weighted.T @ design[kept], weighted.T @ data.values[kept])[1:]


@pytest.mark.parametrize("by", ["subject", "item", "session"])
def test_the_change_is_exact_at_the_fitted_variances(by):
    data = crossed(3, {"time": 2}, lost=0.4)
    data[::7, 1] = np.nan
    fit = data.lmm.fit(CROSSED)
    found = data.lmm.influence(fit, by=by)
    assert found["change"].dims == (by, "term", "time") and found["n_trials"].sum() == len(data)
    for time in range(2):
        one, own = data[:, time], fit.isel(time=time)
        whole = gls(one, own, np.ones(len(one), bool))
        expected = [gls(one, own, (one[by] != level).values) - whole for level in found[by].values]
        np.testing.assert_allclose(found["change"][..., time], expected, atol=1e-10)


# A refit also moves the variances, and log odds grow with those: at this size that is a fifth of the change.
@pytest.mark.parametrize(("family", "worst"), [("gaussian", 0.1), ("binomial", 0.3), ("poisson", 0.15)])
def test_the_change_follows_real_refits(family, worst):
    data = crossed(1, {"time": 3}, slope=0.2, n_subjects=14, n_items=12)
    if family != "gaussian":
        rng = np.random.default_rng(0)
        data = data.copy(data=rng.poisson(np.exp(data / 2)) if family == "poisson" else data > 0)
    formula = "~ a + x + (1|subject) + (1|item)"
    fit = data.lmm.fit(formula, family=family)
    change = data.lmm.influence(fit)["change"]
    refits = [data[data["subject"] != s].lmm.fit(formula, family=family)["beta"] for s in change["subject"].values]
    expected = (np.array(refits) - fit["beta"].values)[:, 1:]
    assert np.sqrt(np.mean((change.values - expected) ** 2)) < worst * expected.std()


def test_a_subjects_own_effect_is_its_mean_difference():
    data, differences = paired(n_times=4)
    data = data.assign_coords(group=("trial", np.where(data["subject"] < 5, "g1", "g2")))
    for formula in "~ a", "~ a + (1 + a|subject)", "~ group * a + (1|subject)":
        found = data.lmm.influence(data.lmm.fit(formula))
        np.testing.assert_allclose(found["effect"].sel(term="a"), differences, atol=1e-10)
    assert found["effect"].sel(term=["group", "group:a"]).isnull().all() and found["change"].notnull().all()
    fit = data.lmm.fit(formula)
    simple = data.lmm.influence(fit, terms=fit.lmm.contrast("a", by="group"))["effect"].sel(term="a2 - a1 | group=g1")
    np.testing.assert_allclose(simple, np.where(np.arange(12)[:, None] < 5, differences, np.nan), atol=1e-10)


def test_a_wide_term_gives_pairs_and_a_missing_cell_gives_nan():
    data = crossed(2, {})
    data = data[(data["subject"] != "s00") | (data["b"] != "b1")]
    found = data.lmm.influence(data.lmm.fit("~ b + (1|subject)"))
    assert found["term"].values.tolist() == ["b2 - b1", "b3 - b1", "b3 - b2"]
    means = data[data["subject"] == "s00"].groupby("b").mean().values
    np.testing.assert_allclose(found["effect"][0], [np.nan, np.nan, means[1] - means[0]])


def test_a_level_that_alone_determines_a_term_cannot_be_left_out():
    data = crossed(2, {})
    data = data.assign_coords(group=("trial", np.where(data["subject"] == "s03", "g2", "g1")))
    change = data.lmm.influence(data.lmm.fit("~ a + group + (1|subject) + (1|item)"))["change"]
    assert np.argwhere(change.isnull().values).tolist() == [[3, 1]]


def test_lazy_data_failed_features_and_saving(tmp_path):
    data = crossed(4, {"channel": 2, "time": 3}).transpose("time", "trial", "channel").copy()
    data[0, :, 0] = 1
    fit = data.lmm.fit(CROSSED)
    expected = data.lmm.influence(fit, by="item")
    assert expected["change"][..., 0, 0].isnull().all() and expected["change"][..., 1:, :].notnull().all()
    lazy = data.chunk(time=2).lmm.influence(fit, by="item")
    assert dask.is_dask_collection(lazy["change"])
    lazy.to_netcdf(tmp_path / "influence.nc")
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "influence.nc"), expected)


@pytest.mark.parametrize(
    ("by", "message"),
    [("subjects", "Did you mean 'subject'"), (["subject"], "not a name"), ("one", "only one"), ("gaps", "have no")],
)
def test_bad_groupings(by, message):
    data = crossed(0, {})
    data = data.assign_coords(one=1, gaps=data["x"].where(data["x"] > 0))
    with pytest.raises(ValueError, match=message):
        xlmm.influence(data, data.lmm.fit("~ a + (1|subject)"), by=by)


def test_whole_weights_count_as_repeated_trials():
    data = crossed(6, {})
    counts = np.random.default_rng(0).integers(0, 4, len(data))
    repeated, formula = data[np.repeat(np.arange(len(data)), counts)], "~ a + x"
    fit, plain = data.lmm.fit(formula, weights=counts), repeated.lmm.fit(formula)
    for name in "effect", "change":
        np.testing.assert_allclose(data.lmm.influence(fit)[name], repeated.lmm.influence(plain)[name], atol=1e-6)
    np.testing.assert_allclose(np.repeat(data.lmm.residuals(fit).values, counts), repeated.lmm.residuals(plain))
