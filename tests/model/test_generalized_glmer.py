"""GLMMs against glmer and glmmTMB: stored fits of public data, and seeded designs run live.

Each tolerance is about ten times the largest difference found.
"""

import json
import re
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import expit

import xlmm
from tests.support import require_r, shared

pytestmark = pytest.mark.filterwarnings("ignore::xlmm.ConvergenceWarning", "ignore::xlmm.ValidityWarning")

FORMULAS = [
    "x + (1|subject)",
    "condition + (1|subject) + (1|item)",
    "condition + x + (1 + x|subject)",
    "condition + (1 + condition|subject) + (1|item)",
    "x + (1|site/subject)",
    "level + (1 + x||subject)",
    "condition * x + offset(log(duration)) + (1|item)",
    "x + (0 + x|item) + (1|subject)",
    "condition + (1|subject) + (1|item) + (1|site)",
    "x + (1 + x|subject) + (1 + x|item)",
]
KINDS = ["binary", "counts", "poisson"]
SHAPED = ["negative_binomial", "gamma"]
N_DESIGNS = 60


def as_array(table, outcome):
    coords = {name: ("trial", column.to_numpy()) for name, column in table.items() if name != outcome}
    return xr.DataArray(table[outcome].to_numpy(), dims="trial", coords=coords)


def r_name(coef):
    return "(Intercept)" if coef == "Intercept" else re.sub(r"\[T\.(.*?)\]", r"\1", coef)


def design(seed, kinds=KINDS):
    """An unbalanced table, with SDs from zero up, and its formula and kind."""
    rng, kind = np.random.default_rng(seed), kinds[seed % len(kinds)]
    n_subjects, n_items, n = rng.integers(8, 20), rng.integers(6, 16), rng.integers(120, 260)
    subject, item, x = rng.integers(n_subjects, size=n), rng.integers(n_items, size=n), rng.normal(size=n)
    second, duration = rng.random(n) < 0.5, rng.uniform(0.5, 2, n)
    eta = rng.uniform(-1, 1) + 0.5 * second + 0.3 * x + np.log(duration)
    for codes, z in [(subject, 1), (item, 1), (subject // 3, 1), (subject, 0.5 * x), (subject, 0.7 * second)]:
        eta += z * rng.normal(0, rng.choice([0, 0.4, 0.8]), codes.max() + 1)[codes]
    size = rng.integers(1, 12, n) if kind == "counts" else np.ones(n, int)
    if kind in SHAPED:
        shape = rng.choice([0.5, 2, 20])
        y = rng.gamma(shape, np.exp(eta + rng.uniform(0, 3)) / shape)
        y = y if kind == "gamma" else rng.poisson(y)
    else:
        y = rng.poisson(np.exp(eta)) if kind == "poisson" else rng.binomial(size, expit(eta))
    table = pd.DataFrame(
        {"y": np.where(rng.random(n) < 0.05, np.nan, y), "size": size, "x": x, "duration": duration}
        | {"subject": subject, "item": item, "site": subject // 3}
        | {"condition": np.where(second, "b", "a"), "level": rng.choice(["low", "mid", "top"], n)}
    )
    response = "cbind(y, size - y)" if kind == "counts" else "y"
    return table, f"{response} ~ {FORMULAS[seed % len(FORMULAS)]}", kind


def family_of(kind):
    return "binomial" if kind in ("binary", "counts") else kind


def fits_beside_r(script, designs, folder):
    """Our fit of each design, with the script's estimates."""
    cases = []
    for number, (table, formula, kind) in enumerate(designs):
        table.to_csv(folder / f"{number}.csv", index=False)
        cases.append({"csv": str(folder / f"{number}.csv"), "formula": formula, "family": family_of(kind)})
    (folder / "cases.json").write_text(json.dumps(cases))
    command = ["Rscript", Path(__file__).with_name(script), folder / "cases.json"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for (table, formula, kind), theirs in zip(designs, json.loads(done.stdout), strict=True):
        fit = xlmm.fit(as_array(table, "y"), formula, family=family_of(kind), totals={"counts": "size"}.get(kind))
        assert fit["converged"] and [r_name(coef) for coef in fit["coef"].values] == theirs["coef"], formula
        yield fit, theirs


def differences(fit, theirs):
    se = np.sqrt(np.diag(theirs["vcov"]))
    return {
        "loglik": fit["loglik"].values - theirs["loglik"],
        "beta": (fit["beta"].values - theirs["beta"]) / se,
        "se": fit["se"].values / se - 1,
        "vcov": (fit["vcov"].values - theirs["vcov"]) / np.outer(se, se),
        **{name: np.sort(fit[name]) - np.sort(theirs[name]) for name in ("sd", "modes")},
        **{name: fit[name].values / theirs[name] - 1 for name in ("dispersion", "shape_parameter") if name in theirs},
    }


def assert_within(pairs, **allowed):
    table = pd.DataFrame({name: np.abs(own).max() for name, own in differences(*pair).items()} for pair in pairs)
    assert (table < pd.Series(allowed)[list(table)]).all(axis=None), table.max(skipna=False)


def test_seeded_designs_agree_with_glmer(tmp_path):
    require_r()
    pairs = fits_beside_r("glmer.R", [design(seed) for seed in range(N_DESIGNS)], tmp_path)
    assert_within(pairs, loglik=7e-6, beta=5e-5, se=5e-5, vcov=1e-4, sd=2e-5, modes=3e-5, dispersion=3e-6)


def test_seeded_designs_agree_with_glmmtmb(tmp_path):
    require_r("glmmTMB")
    pairs = list(fits_beside_r("glmmtmb.R", [design(seed, SHAPED) for seed in range(len(FORMULAS))], tmp_path))
    assert_within(pairs, loglik=3e-5, beta=4e-4, se=2e-4, vcov=4e-4, sd=4e-4, modes=4e-4, shape_parameter=5e-5)


@pytest.mark.parametrize("family, outcome, totals", [("binomial", "incidence", "size"), ("poisson", "TICKS", None)])
def test_public_data_agree_with_glmer(family, outcome, totals):
    (case,) = (c for c in json.loads(shared("reference/lme4.json").read_text()) if c.get("family") == family)
    data = as_array(pd.read_csv(shared(f"data/{case['file']}")), outcome)
    fit = xlmm.fit(data, case["formula"], family=family, totals=totals)
    coefs = pd.DataFrame(case["coef"]).T.loc[[r_name(name) for name in fit["coef"].values]]
    assert fit["converged"] and fit["singular"] == case["singular"] and fit["n_obs"] == case["n_obs"]
    assert fit["loglik"] == pytest.approx(case["loglik"], abs=3e-5)
    np.testing.assert_array_less(np.abs(fit["beta"].values - coefs["beta"]), 7e-5 * coefs["se"])
    np.testing.assert_allclose(fit["se"], coefs["se"], rtol=3e-4)
    np.testing.assert_allclose(np.log(fit["p"]), np.log(coefs["p"]), rtol=5e-4)
    np.testing.assert_allclose(np.sort(fit["sd"]), sorted(r["sdcor"] for r in case["random"]), rtol=3e-5)
