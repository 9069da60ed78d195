"""The score flip against a dense, feature-by-feature version of its definition."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import xlmm
from tests.designs import crossed, paired
from xlmm._resampling import draws

pytestmark = pytest.mark.filterwarnings("ignore::xlmm.ConvergenceWarning", "ignore:Only", "ignore:The trials come")


def dummies(values):
    return pd.get_dummies(np.asarray(values)).to_numpy(float)


def dense_scores(y, x, rows, z_by_unit, covariance_by_unit, levels, slopes):
    """b, and per unit the free and restricted scores, H and c; then s."""
    v = np.eye(len(y)) + sum(z @ g @ z.T for z, g in zip(z_by_unit, covariance_by_unit))
    c = np.linalg.inv(x.T @ np.linalg.solve(v, x))
    a = np.linalg.solve(v, x) @ c
    contrast = rows.T @ np.linalg.inv(np.linalg.cholesky(rows @ c @ rows.T)).T
    beta = a.T @ y
    b, own, tilde = contrast.T @ beta, a @ contrast, x @ c @ contrast
    parts = [z @ g @ z.T @ np.linalg.solve(v, y - x @ beta) for z, g in zip(z_by_unit, covariance_by_unit)]
    units = []
    for part, member in zip(parts, levels):
        e = y - x @ beta - sum(parts) + part
        e -= x @ (a.T @ e)
        leverage = member.T @ np.sum(own * tilde, axis=1) / len(b)
        h = np.einsum("ig,ik,ip->gkp", member, own, x)
        units.append((member.T @ (a * e[:, None]), member.T @ (a * (e + tilde @ b)[:, None]), h, 1 / (1 - leverage)))
    wide = np.column_stack([x, *(member * slope[:, None] for member in levels for slope in slopes.T)])
    noise = y - sum(parts)
    noise -= wide @ np.linalg.lstsq(wide, noise, rcond=1e-9)[0]
    s = np.sum((own * noise[:, None]) ** 2) * len(y) / (len(y) - np.linalg.matrix_rank(wide))
    return b, contrast, units, s


def dense_null(data, fit, x, rows, units, slope_of, signs):
    found, slopes = [], np.column_stack([np.ones(len(x)), x @ np.linalg.solve(x.T @ x, rows.T)])
    for time in range(data.sizes["time"]):
        keep, one = np.isfinite(data.values[:, time]), fit.isel(time=time)
        levels = [dummies(data[unit])[keep] for unit in units]
        z, g = [], []
        for unit, member in zip(units, levels):
            effects = x[keep][:, : 2 if unit == slope_of else 1]
            sd = one["sd"].values[[label.startswith(unit) for label in one["random"].values]] / one["sigma"].item()
            corr = np.nan_to_num(one["corr"].values[0]) if len(sd) > 1 else 1
            z.append((member[:, :, None] * effects[:, None]).reshape(keep.sum(), -1))
            g.append(np.kron(np.eye(member.shape[1]), np.outer(sd, sd) * np.where(np.eye(len(sd)), 1, corr)))
        found.append(dense_scores(data.values[keep, time], x[keep], rows, z, g, levels, slopes[keep]))
    v = np.array([[c @ np.sum((free @ f[1]) ** 2, axis=1) for free, _, _, c in f[2]] for f in found])
    q = v / np.array([f[3] for f in found])[:, None]
    primary, memberships = np.argmax(q.mean(axis=0)), [dummies(data[unit]) for unit in units]
    between = [np.linalg.matrix_rank(x) + z.shape[1] - np.linalg.matrix_rank(np.hstack([x, z])) for z in memberships]
    df = np.array([[1 / np.sum((1 - 1 / c) ** 2) - 1 for *_, c in f[2]] for f in found])
    df = len(rows) * np.minimum(df, [z.shape[1] - n for z, n in zip(memberships, between)])
    w = np.sqrt(1 - 1 / np.maximum(np.maximum(q / (1 + np.sqrt(2 / df)), q.mean(axis=0)), 1) ** 2)
    w[:, primary] = 1
    stat, null = np.zeros(len(found)), np.zeros((signs[0].shape[1], len(found)))
    for time, (b, contrast, scores, s) in enumerate(found):
        least = s if len(units) > 1 else 0
        stat[time] = (b[0] if len(b) == 1 else np.linalg.norm(b)) / np.sqrt(max(w[time] ** 2 @ v[time], least))
        for r in range(len(null)):
            top, bottom = 0, 0
            for u, (free, restricted, h, c) in enumerate(scores):
                psi = signs[u][:, r, None] * (restricted if u == primary else free)
                top = top + w[time, u] * psi.sum(axis=0) @ contrast
                bottom += w[time, u] ** 2 * c @ np.sum((psi @ contrast - h @ psi.sum(axis=0)) ** 2, axis=1)
            null[r, time] = (top[0] if len(b) == 1 else np.linalg.norm(top)) / np.sqrt(max(bottom, least))
    return stat, null


@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize(
    ("random", "units", "slope_of", "term"),
    [
        ("(1|subject)", ["subject"], None, "b"),
        ("(1 + a|subject)", ["subject"], "subject", "a"),
        ("(1|subject) + (1|item)", ["item", "subject"], None, "a"),
        ("(1|subject) + (1|item)", ["item", "subject"], None, "b"),
        ("(1|subject) + (1|item)", ["item", "subject"], None, "group"),
        ("(1 + a|subject) + (1|item)", ["item", "subject"], "subject", "a"),
    ],
)
def test_matches_the_dense_definition(random, units, slope_of, term, missing):
    data = crossed(3, {"time": 4})
    if missing:
        data[::7, 1] = np.nan
        data[(data["subject"] == "s02").values, 2] = np.nan
    fit = data.lmm.fit(f"~ a + b + group + {random}")
    null = data.lmm.permute(fit, terms=term, n_resamples=20, seed=5)
    x = np.column_stack([np.ones(len(data)), *(dummies(data[name])[:, 1:] for name in ("a", "b", "group"))])
    rows = np.eye(5)[{"a": [1], "b": [2, 3], "group": [4]}[term]]
    signs = draws.signs(5, range(20), [len(np.unique(data[unit])) for unit in units])
    stat, expected = dense_null(data, fit, x, rows, units, slope_of, signs)
    np.testing.assert_allclose(null["stat"][0], stat, rtol=1e-6)
    np.testing.assert_allclose(null["null"][:, 0], expected, rtol=1e-4, atol=1e-5)


def test_balanced_data_give_the_paired_t_and_its_exact_permutation_p():
    data, differences = paired(n_subjects=8)
    null = data.lmm.permute(data.lmm.fit("~ a + (1|subject)"), seed=0)
    np.testing.assert_allclose(null["stat"][0], stats.ttest_1samp(differences, 0).statistic, rtol=1e-9)
    np.testing.assert_allclose(null["p_tail"][0], stats.ttest_1samp(differences, 0).pvalue, rtol=1e-7)
    patterns = np.array(list(itertools.product([1, -1], repeat=8)))
    t = stats.ttest_1samp(patterns[:, :, None] * differences, 0, axis=1).statistic
    assert null.sizes["resample"] == 256
    np.testing.assert_allclose(np.sort(null["null"][:, 0], axis=0), np.sort(t, axis=0), rtol=1e-4, atol=1e-5)
    counted, result = np.mean(np.abs(t) >= np.abs(t[0]) - 1e-12, axis=0), null.lmm.correct("none")
    np.testing.assert_array_equal(result["p"][0, counted > 2 / 256], counted[counted > 2 / 256])


@pytest.mark.parametrize("seed", range(8))
def test_unflipped_patterns_tie_exactly_however_large_the_effect(seed):
    data = crossed(seed, effect=30, n_subjects=6)
    data[(data["subject"] == "s01").values, 0] = np.nan
    null = data.lmm.permute(data.lmm.fit("~ a + x + (1|subject)"), terms="a")
    ties = np.abs(null["null"][:, 0].values) == np.abs(null["stat"][0].values).astype(np.float32)
    assert ties.sum(axis=0).tolist() == [4, 2, 2, 2, 2, 2]
    assert null.lmm.tfce()["p"].min() >= 2 / 64


def test_a_nested_factor_is_not_flipped_and_without_factors_trials_are():
    data = crossed()
    assert data.lmm.permute(data.lmm.fit("~ a + (1|subject/session)")).attrs["resampled_units"] == "subject"
    assert (
        data.lmm.permute(data.lmm.fit("~ a + (1|subject) + (1|item) + (1|subject:item)")).attrs["resampled_units"]
        == "item, subject"
    )
    null = data.lmm.permute(data.lmm.fit("~ a + x"), terms="x")
    x = np.column_stack([np.ones(len(data)), data["a"] == "a2", data["x"]])
    expected = sm.OLS(data.values[:, 0], x).fit()
    weights = np.linalg.pinv(x)[2]
    leverage = weights**2 / np.sum(weights**2)
    robust = np.sqrt(np.sum((weights * expected.resid) ** 2 / (1 - leverage)))
    assert null.attrs["resampled_units"] == "trial"
    assert null["stat"][0, 0] == pytest.approx(expected.params[2] / robust)


def test_a_contrast_is_tested_like_the_term_that_it_equals():
    data = crossed()
    fit = data.lmm.fit("~ a * b + (1|subject) + (1|item)")
    term = data.lmm.permute(fit, terms=["a", "b"], n_resamples=50, seed=1)
    pair = data.lmm.permute(fit, terms=fit.lmm.contrast("a"), n_resamples=50, seed=1)
    joint = data.lmm.permute(fit, terms={"all": fit.lmm.contrast("b")["weights"].values[1:]}, n_resamples=50, seed=1)
    assert pair["term"].values.tolist() == ["a2 - a1"]
    np.testing.assert_allclose(pair["null"][:, 0], term["null"][:, 0], atol=1e-4)
    np.testing.assert_allclose(joint["null"][:, 0], term["null"][:, 1], atol=1e-4)


def test_a_drawn_seed_is_recorded_and_more_resamples_extend_fewer():
    data = crossed()
    fit = data.lmm.fit("~ a + (1|subject) + (1|item)")
    first = data.lmm.permute(fit, n_resamples=70)
    longer = data.lmm.permute(fit, n_resamples=1500, seed=first.attrs["seed"])
    np.testing.assert_array_equal(first["null"], longer["null"][:70])
    assert len(np.unique(longer["null"][:, 0, 0])) > 1400


def test_warnings_for_few_levels_small_groups_and_untestable_features():
    data = crossed(n_subjects=5)
    with pytest.warns(xlmm.ValidityWarning, match="5 levels of 'subject'.*cannot reach 0.05"):
        result = (data + 9 * (data["a"] == "a2")).lmm.test("~ a + (1|subject)", correction="none")
    assert result["p"].min() == 2 / 32
    data = crossed(n_subjects=14)
    with pytest.warns(xlmm.ValidityWarning, match="Only 7 levels of 'subject' are in one group of group"):
        data.lmm.test("~ a * group + (1|subject)", n_resamples=9)
    data = data.assign_coords(alone=data["subject"] == "s00")
    with pytest.warns(xlmm.ValidityWarning) as caught:
        result = data.lmm.test("~ alone + (1|subject)", terms={"one subject's mean": [1, 1]}, n_resamples=9)
    assert any("a fit but no test" in str(warning.message) for warning in caught)
    assert result["p"].isnull().all()


@pytest.mark.parametrize(
    ("formula", "warns"),
    [("~ group", True), ("~ a + (1|item)", True), ("~ a + subject", False), ("~ a + (1|copy) + (1|item)", False)],
)
def test_warns_if_the_formula_ignores_the_subjects(formula, warns):
    data = crossed(n_subjects=16)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data.assign_coords(copy=data["subject"]).lmm.test(formula, n_resamples=9)
    assert any("Add (1|subject)" in str(warning.message) for warning in caught) == warns


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": "c"}, "no term 'c'"),
        ({"terms": []}, "empty"),
        ({"n_resamples": 0}, "positive whole number"),
        ({"n_resamples": 10.5}, "positive whole number"),
        ({"seed": -1}, "seed=-1"),
        ({"scheme": "boot"}, "not known"),
        ({"within": "subject"}, "scheme='labels'"),
        ({"terms": {"twice": [[0, 1], [0, 2]]}}, "linearly dependent"),
    ],
)
def test_bad_options(options, message):
    data = crossed()
    with pytest.raises(ValueError, match=message):
        data.lmm.permute(data.lmm.fit("~ a + (1|subject)"), **options)
