"""Random designs against lme4: run live, and recorded for machines without R.

`python -m tests.model.test_lme4_live` records the answers again.
"""

import json
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import xlmm
from tests.designs import as_data, crossed_table
from tests.support import require_r

pytestmark = pytest.mark.filterwarnings("ignore::xlmm.ConvergenceWarning")
HERE = Path(__file__).parent
FORMULAS = [
    "a + (1|subject)",
    "b + (1|subject) + (1|item)",
    "a * group + (1 + a|subject)",
    "a * kind + x + (1 + a|subject) + (1 + a|item)",
    "x + (1 + x||subject) + (1|item)",
    "b * a + (1 + b|subject)",
    "a + x + (1|subject/session)",
    "b * x + (1 + x|subject) + (1|item) + (1|subject:session)",
    "0 + b + (0 + a|subject) + (1|item)",
    "poly(x, 2) + a + (1 + a + x|item) + (1|subject)",
    "splines::bs(x, df = 4) + offset(x) + (1|subject) + (0 + x|item)",
    "scale(x) + I(x^2) + factor(session) * b + (1|item)",
]


def random_case(seed):
    """Unbalanced data, often small, in which any variance may be zero or large."""
    rng = np.random.default_rng(seed)
    table = crossed_table(rng, rng.integers(4, 16), rng.integers(4, 14), rng.uniform(0, 0.35))
    table["x"] = table["x"] * rng.choice([0.3, 1, 3]) + rng.choice([0, 2])
    y = rng.normal(size=len(table)) + 0.3 * table["x"]
    effects = np.column_stack([np.ones(len(table)), table["a"] == "a2", table["x"], table["b"] == "b2"])
    for names in (["subject"], ["item"], ["subject", "session"]):
        codes = table.groupby(names).ngroup().to_numpy()
        sds = rng.choice([0, 0.1, 0.5, 2], size=4, p=[0.35, 0.25, 0.3, 0.1])
        y += np.sum(effects * (rng.normal(size=(codes.max() + 1, 4)) * sds)[codes], axis=1)
    return table.assign(y=y), f"y ~ {FORMULAS[seed % len(FORMULAS)]}", bool(rng.random() < 0.7)


def lmer(seeds):
    with tempfile.TemporaryDirectory() as folder:
        cases = []
        for seed in seeds:
            table, formula, reml = random_case(seed)
            table.to_csv(f"{folder}/{seed}.csv", index=False)
            cases.append({"csv": f"{folder}/{seed}.csv", "formula": formula, "reml": reml})
        Path(folder, "cases.json").write_text(json.dumps(cases))
        run = subprocess.run(["Rscript", HERE / "lmer.R", f"{folder}/cases.json"], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def our_fit(seed):
    table, formula, reml = random_case(seed)
    return xlmm.fit(
        as_data(table.drop(columns="y"), table["y"].to_numpy()), formula.replace("splines::", ""), reml=reml
    )


def check(seed, expected):
    """Never a worse optimum; at the same one, the same tests. Returns whether the tests were compared."""
    fit = our_fit(seed)
    assert fit["converged"], seed
    assert fit["loglik"] > expected["loglik"] - 1e-3, seed
    if abs(fit["loglik"] - expected["loglik"]) > 1e-6:
        return False
    names = [re.sub(r"\[(?:T\.)?(.*?)\]", r"\1", name) for name in fit["coef"].values]
    theirs = pd.DataFrame(
        {name: expected[name] for name in ("beta", "se", "df")},
        [name.replace("(Intercept)", "Intercept").replace("splines::", "") for name in expected["coef"]],
    ).loc[names]
    np.testing.assert_array_less(np.abs(fit["beta"].values - theirs["beta"]), 2e-5 * theirs["se"], str(seed))
    np.testing.assert_allclose(fit["se"], theirs["se"], rtol=5e-6, err_msg=str(seed))
    terms = fit.sel(term=[term.replace("splines::", "") for term in expected["term"]])
    np.testing.assert_allclose(terms["F"], expected["F"], rtol=3e-4, atol=1e-6, err_msg=str(seed))
    np.testing.assert_allclose(fit["df"], theirs["df"], rtol=1e-3, err_msg=str(seed))
    np.testing.assert_allclose(terms["df_den"], expected["df_den"], rtol=5e-4, err_msg=str(seed))
    return True


def test_240_random_designs_against_lme4():
    require_r()
    answers = lmer(range(240))
    compared = [check(seed, expected) for seed, expected in enumerate(answers)]
    assert sum(compared) > 200
    assert 50 < sum(answer["singular"] for answer in answers) < 190


def test_recorded_answers():
    answers = json.loads((HERE / "lmer_answers.json").read_text())
    assert sum(check(seed, expected) for seed, expected in enumerate(answers)) > 20


if __name__ == "__main__":
    lines = (json.dumps(answer) for answer in lmer(range(2 * len(FORMULAS))))
    (HERE / "lmer_answers.json").write_text("[\n" + ",\n".join(lines) + "\n]\n")
