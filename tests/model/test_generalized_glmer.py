"""Binomial and Poisson fits against glmer: its stored fits of public data, and seeded designs run live."""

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
N_DESIGNS = 60


def as_array(table, outcome):
    coords = {name: ("trial", column.to_numpy()) for name, column in table.items() if name != outcome}
    return xr.DataArray(table[outcome].to_numpy(), dims="trial", coords=coords)


def r_name(coef):
    return "(Intercept)" if coef == "Intercept" else re.sub(r"\[T\.(.*?)\]", r"\1", coef)


def design(seed):
    """An unbalanced table, with SDs from zero up, and its formula and kind."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    n_subjects, n_items, n = rng.integers(8, 20), rng.integers(6, 16), rng.integers(120, 260)
    subject, item, x = rng.integers(n_subjects, size=n), rng.integers(n_items, size=n), rng.normal(size=n)
    second, duration = rng.random(n) < 0.5, rng.uniform(0.5, 2, n)
    eta = rng.uniform(-1, 1) + 0.5 * second + 0.3 * x + np.log(duration)
    for codes, z in [(subject, 1), (item, 1), (subject // 3, 1), (subject, 0.5 * x), (subject, 0.7 * second)]:
        eta += z * rng.normal(0, rng.choice([0, 0.4, 0.8]), codes.max() + 1)[codes]
    size = rng.integers(1, 12, n) if kind == "counts" else np.ones(n, int)
    y = rng.poisson(np.exp(eta)) if kind == "poisson" else rng.binomial(size, expit(eta))
    table = pd.DataFrame(
        {"y": np.where(rng.random(n) < 0.05, np.nan, y), "size": size, "x": x, "duration": duration}
        | {"subject": subject, "item": item, "site": subject // 3}
        | {"condition": np.where(second, "b", "a"), "level": rng.choice(["low", "mid", "top"], n)}
    )
    response = "cbind(y, size - y)" if kind == "counts" else "y"
    return table, f"{response} ~ {FORMULAS[seed % len(FORMULAS)]}", kind


def family_of(kind):
    return "poisson" if kind == "poisson" else "binomial"


@pytest.fixture(scope="module")
def glmer(tmp_path_factory):
    require_r()
    folder, cases = tmp_path_factory.mktemp("glmer"), []
    for seed in range(N_DESIGNS):
        table, formula, kind = design(seed)
        table.to_csv(folder / f"{seed}.csv", index=False)
        cases.append({"csv": str(folder / f"{seed}.csv"), "formula": formula, "family": family_of(kind)})
    (folder / "cases.json").write_text(json.dumps(cases))
    command = ["Rscript", Path(__file__).with_name("glmer.R"), folder / "cases.json"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def our_fit(seed):
    table, formula, kind = design(seed)
    totals = "size" if kind == "counts" else None
    return xlmm.fit(as_array(table, "y"), formula, family=family_of(kind), totals=totals)


def test_seeded_designs_agree_with_glmer(glmer):
    for seed, theirs in enumerate(glmer):
        fit, note = our_fit(seed), f"seed {seed}"
        se = np.sqrt(np.diag(theirs["vcov"]))
        assert fit["converged"] and [r_name(c) for c in fit["coef"].values] == theirs["coef"], note
        assert abs(fit["loglik"] - theirs["loglik"]) < 1e-3, note
        np.testing.assert_array_less(np.abs(fit["beta"] - theirs["beta"]), 0.01 * se, note)
        np.testing.assert_allclose(fit["se"], se, rtol=0.02, err_msg=note)
        np.testing.assert_array_less(np.abs(fit["vcov"] - theirs["vcov"]), 0.04 * np.outer(se, se), note)
        np.testing.assert_allclose(np.sort(fit["sd"]), np.sort(theirs["sd"]), atol=2e-3, err_msg=note)
        np.testing.assert_allclose(np.sort(fit["modes"]), np.sort(theirs["modes"]), atol=2e-3, err_msg=note)
        assert fit["dispersion"] == pytest.approx(theirs["dispersion"], rel=1e-3), note


@pytest.mark.parametrize("family, outcome, totals", [("binomial", "incidence", "size"), ("poisson", "TICKS", None)])
def test_public_data_agree_with_glmer(family, outcome, totals):
    (case,) = (c for c in json.loads(shared("reference/lme4.json").read_text()) if c.get("family") == family)
    data = as_array(pd.read_csv(shared(f"data/{case['file']}")), outcome)
    fit = xlmm.fit(data, case["formula"], family=family, totals=totals)
    coefs = pd.DataFrame(case["coef"]).T.loc[[r_name(name) for name in fit["coef"].values]]
    assert fit["converged"] and fit["singular"] == case["singular"] and fit["n_obs"] == case["n_obs"]
    assert fit["loglik"] == pytest.approx(case["loglik"], abs=1e-4)
    np.testing.assert_array_less(np.abs(fit["beta"].values - coefs["beta"]), 1e-3 * coefs["se"])
    np.testing.assert_allclose(fit["se"], coefs["se"], rtol=1e-3)
    np.testing.assert_allclose(np.log(fit["p"]), np.log(coefs["p"]), rtol=1e-3)
    np.testing.assert_allclose(np.sort(fit["sd"]), sorted(r["sdcor"] for r in case["random"]), rtol=1e-4)
