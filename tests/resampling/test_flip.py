"""The score flip against a dense, feature-by-feature version of its definition."""

import itertools
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import linalg, spatial, stats

import xlmm
from tests.designs import crossed, paired
from xlmm._resampling import draws

pytestmark = pytest.mark.filterwarnings("ignore::xlmm.ConvergenceWarning", "ignore:Only", "ignore:The trials come")


def dummies(values):
    return pd.get_dummies(np.asarray(values)).to_numpy(float)


def dense_scores(y, x, rows, z_by_unit, covariance_by_unit, levels, sigma, emphasis, taken):
    """b, s and each unit's scores, from the covariance of all trials."""
    (n, p), k = x.shape, len(rows)
    random = [z @ g @ z.T for z, g in zip(z_by_unit, covariance_by_unit)]
    precision = np.linalg.inv(np.eye(n) + sum(random))
    c = sigma**2 * np.linalg.inv(x.T @ precision @ x)
    basis = np.vstack([rows, linalg.null_space(rows).T])
    influence = precision @ x @ c / sigma**2
    residual, scale = precision @ (y - x @ influence.T @ y), np.linalg.cholesky(rows @ c @ rows.T)
    tested, units = influence @ np.linalg.solve(scale, rows).T, []  # the tested estimates have unit variance
    for own, member, by_modes in zip(random, levels, taken):
        root = np.linalg.cholesky(sigma**2 * basis @ influence.T @ (np.eye(n) + own) @ influence @ basis.T)
        forward = np.linalg.solve(root, basis)
        a, white, e = influence @ forward.T, x @ np.linalg.inv(forward), residual + own @ residual
        free = member.T @ (a * (e - white @ (a.T @ e))[:, None])
        h = np.einsum("ig,ij,im->gjm", member, a, white)
        share = np.einsum("gaa->g", h[:, :k, :k]) / k
        left = 1 - by_modes - np.sum(h[:, :k] ** 2, axis=(1, 2)) / k / np.maximum(share, 0.1 / len(share))
        moments = np.einsum("g,gam->ma", share.clip(0), h[:, :k])
        restricted = free + h @ moments @ np.linalg.solve(moments[:k], a[:, :k].T @ y)
        resize = linalg.block_diag(np.linalg.solve(scale, root[:k, :k]), np.eye(p - k))
        free, restricted, h = free @ resize.T, restricted @ resize.T, resize @ h @ np.linalg.inv(resize)
        units.append(SimpleNamespace(free=free, restricted=restricted, h=h[:, :k], left=left, share=share))
        units[-1].c_resampled = (1 - by_modes) / left
        units[-1].v, units[-1].modelled = (
            np.sum(free[:, :k] ** 2 / left[:, None]),
            sigma**2 * np.trace(tested.T @ own @ tested),
        )
    n_modes = residual @ sum(random) @ residual / sigma**2
    raw = np.sum(tested**2) * np.average(residual**2, weights=emphasis) * n / (n - p - n_modes)
    return tested.T @ y, raw, units


def overlap(columns, member):
    within = columns - member @ np.linalg.lstsq(member, columns, rcond=None)[0]
    products = np.einsum("ig,ia,ib->gab", member, columns, columns)
    return np.sum(columns**2, axis=1) @ np.sum(within**2, axis=1) / np.sum(products**2)


def on_modes(x, columns, member, other, effects, covariance, keep):
    """Each level's leverage on the modes of a crossed factor, whose (trial, effect) columns have this covariance."""
    effects = effects @ np.linalg.inv(white := linalg.cholesky(effects.T @ effects / len(effects)))
    z = (other[:, :, None] * effects[:, None]).reshape(len(x), -1)
    both, alone = linalg.orth(np.hstack([x, z])), linalg.orth(x)
    own = member.T[:, :, None] * columns
    taken = np.einsum("gia,ij,gja->g", own, both @ both.T - alone @ alone.T, own) / np.sum(own**2, axis=(1, 2))
    cells = np.einsum("gia,ih,ie->gahe", own, other, effects)
    spread = np.einsum("gahe,gahd->ed", *[cells - cells.mean(axis=2, keepdims=True)] * 2)
    information = keep.sum() / other.shape[1] * white @ covariance @ white.T
    kept = information @ np.linalg.inv(np.eye(len(white)) + information)
    return taken * np.trace(kept @ spread) / np.trace(spread)


def dense_null(data, fit, x, rows, units, slope_of, signs):
    found, k, memberships = [], len(rows), [dummies(data[unit]) for unit in units]
    columns = linalg.orth(x @ np.linalg.solve(x.T @ x, rows.T))
    overlaps, emphasis = np.array([overlap(columns, own) for own in memberships]), np.sum(columns**2, axis=1)
    between = [np.linalg.matrix_rank(x) + z.shape[1] - np.linalg.matrix_rank(np.hstack([x, z])) for z in memberships]
    for time in range(data.sizes["time"]):
        keep, one = np.isfinite(data.values[:, time]), fit.isel(time=time)
        levels, z, g = [own[keep] for own in memberships], [], []
        for unit, member in zip(units, levels):
            effects = x[keep][:, : 2 if unit == slope_of else 1]
            sd = one["sd"].values[[label.startswith(unit) for label in one["random"].values]] / one["sigma"].item()
            corr = np.nan_to_num(one["corr"].values[0]) if len(sd) > 1 else 1
            z.append((member[:, :, None] * effects[:, None]).reshape(keep.sum(), -1))
            g.append(np.kron(np.eye(member.shape[1]), np.outer(sd, sd) * np.where(np.eye(len(sd)), 1, corr)))
        taken = [0]
        if len(units) > 1:
            widths = [1 + (unit == slope_of) for unit in units]
            others = [(own, x[:, :n], cov[:n, :n]) for own, n, cov in zip(memberships, widths, g)][::-1]
            taken = [on_modes(x, columns, own, *other, keep) for own, other in zip(memberships, others)]
        b, raw, scores = dense_scores(
            data.values[keep, time], x[keep], rows, z, g, levels, one["sigma"].item(), emphasis[keep], taken
        )
        rho = overlaps / keep.mean()
        s = max(raw - rho @ [own.v - own.modelled - raw for own in scores] / (1 - rho.sum()), raw / 5)
        df = [min(m.any(axis=0).sum() - n, 1 / np.sum(u.share**2) - 1) for u, m, n in zip(scores, levels, between)]
        found.append((b, s * (len(units) > 1), raw, scores, [own.v for own in scores], df))
    b, s, raw, scores, v, df = zip(*found)
    s, raw, v, df = map(np.array, (s, raw, v, df))
    w, restricted = np.ones(v.shape), [True]
    if len(units) > 1:
        pooled, mean_df = np.mean(v / raw[:, None], axis=0) / np.mean(s / raw), df.mean(axis=0)
        pooled /= min([1, *pooled[mean_df >= 8] / 0.7])
        carried = mean_df.clip(8, 20) * pooled.clip(1) ** 4
        carried /= carried.sum()
        maps = np.hstack([np.vstack([u.free[:, :k] / np.sqrt(u.left)[:, None] for u in own]) for own in scores])
        alike = np.mean((1 - spatial.distance.pdist(maps, "cosine")) ** 2).round(3)
        least = (pooled + 3.5 / mean_df.clip(8) * alike * (1 - alike)).clip(1)
        q = np.maximum(v / s[:, None] / (1 + 3 * np.sqrt(2 / (k * df).clip(8))), least)
        w, part = np.sqrt(1 - (1 - carried) / q**2), v.mean(axis=0) * (1 - (1 - carried) / pooled.clip(1) ** 2)
        restricted = (part > part.sum() / 4) & ((pooled > 1.5) | (mean_df < 8))
        chance = 1 + np.sqrt(2 / k * (part / part.sum()) ** 2 @ (1 / mean_df.clip(8)))
        expected = pooled @ (1 - (1 - carried) / pooled.clip(1) ** 2)
        s = s * (alike + (1 - alike) * chance * expected.clip(1, chance))
    stat, null = np.zeros(len(found)), np.zeros((len(signs[0]), len(found)))
    for time in range(len(found)):
        stat[time] = (b[time][0] if k == 1 else np.linalg.norm(b[time])) / np.sqrt(max(w[time] ** 2 @ v[time], s[time]))
        for r in range(len(null)):
            top, bottom = 0, 0
            for u, own in enumerate(scores[time]):
                psi = signs[u][r, :, None] * (
                    own.restricted if restricted[u] else own.free / np.sqrt(own.left)[:, None]
                )
                top = top + w[time, u] * psi.sum(axis=0)[:k]
                bottom += w[time, u] ** 2 * np.sum(
                    (psi[:, :k] - own.h @ psi.sum(axis=0)) ** 2 * own.c_resampled[:, None]
                )
            null[r, time] = (top[0] if k == 1 else np.linalg.norm(top)) / np.sqrt(max(bottom, s[time]))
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
    data = crossed(3, {"time": 4}, n_subjects=12)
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


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("per_item", [12, 4])
def test_without_slopes_counterbalanced_levels_vary_as_much_as_their_trials(per_item, family):
    rng, (item, turn) = np.random.default_rng(0), np.divmod(np.arange(288), per_item)
    subject = (item // 2 + turn) % 12
    noise = rng.normal(size=(288, 1000))
    y = noise + sum(rng.normal(size=(codes.max() + 1, 1000))[codes] for codes in (subject, item))
    y = y if family == "gaussian" else rng.poisson(np.exp(2 + 0.3 * (y - noise)))
    coords = {"subject": subject, "item": item, "x": (subject + item) % 2 - 0.5}
    data = xr.DataArray(y, {name: ("trial", values) for name, values in coords.items()}, ("trial", "time"))
    null = data.lmm.permute(data.lmm.fit("~ x + (1|subject) + (1|item)", family=family), n_resamples=1)
    # The standard error is 0.014. Were the items' modes not allowed for, it would be 0.92 and 0.8.
    assert null["q_mean"].sel(resampled="subject").item() == pytest.approx(1, abs=0.05)


def test_slopes_in_the_formula_do_not_hide_those_in_the_data():
    rng, (subject, item) = np.random.default_rng(0), np.divmod(np.arange(24 * 24), 24)
    x, sd = (subject + item) % 2 - 0.5, np.linspace(0, 1.2, 400)
    y = rng.normal(size=(len(x), 400)) + x[:, None] * (sd * rng.normal(size=(24, 400)))[subject]
    coords = {"subject": ("trial", subject), "item": ("trial", item), "x": ("trial", x)}
    data = xr.DataArray(y, coords, ("trial", "time"))
    null = data.lmm.permute(data.lmm.fit("~ x + (1 + x|subject) + (1|item)"), n_resamples=1)
    assert null["q_mean"].sel(resampled="subject").item() == pytest.approx(1 + 6 * np.mean(sd**2), rel=0.06)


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
    assert null.attrs["resampled_units"] == "trial"
    assert null["stat"][0, 0] == pytest.approx(expected.params[2] / expected.HC2_se[2], rel=1e-3)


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


def test_a_feature_that_one_level_determines_has_no_test():
    data = crossed(n_subjects=14)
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
