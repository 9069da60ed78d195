"""Means, contrasts and tests of terms against emmeans and lmerTest, with and without an empty cell."""

import json
import subprocess
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import xlmm
from tests.design.corpus import full_table
from tests.designs import as_data
from tests.support import require_r

pytestmark = pytest.mark.filterwarnings("ignore:.*(estimated|singular)")
RNG = np.random.default_rng(1)
TABLE = full_table().iloc[RNG.random(240) < 0.85].reset_index(drop=True)
TABLE["y"] = RNG.normal(size=len(TABLE)) + RNG.normal(size=12)[TABLE["subject"]] + (TABLE["b"] == "r") * TABLE["rare"]
TABLES = {"d": TABLE, "gap": TABLE.query("a != 'lo' or b != 'r'"), "corner": TABLE.query("a != 'hi' or b != 'l'")}
# The data, the fixed part, the predictor whose means are compared, by which other, and at what values.
GRIDS = [
    ("d", "a * b * x", "a", None, {}),
    ("d", "a * b * x", "b", "a", {"x": 1.5}),
    ("d", "b * rare + late * z", "b", None, {}),
    ("d", "b * rare + late * z", "b", "rare", {}),
    ("d", "b * rare + late * z", "rare", None, {}),
    ("d", "b * rare + late * z", "late", None, {}),
    ("d", "factor(code) * log(z) + b * ns(x, 3)", "code", None, {}),
    ("d", "factor(code) * log(z) + b * ns(x, 3)", "b", None, {"x": 4}),
    ("gap", "a * b + x", "a", None, {}),
    ("gap", "a * b + x", "b", None, {}),
    ("gap", "a * b + x", "b", "a", {}),
    ("corner", "a * b * f", "a", "f", {}),
    ("corner", "a * b * f", "a", "b", {}),
]
GAPS = [("gap", "a * b + x"), ("corner", "a * b * f")]
WITHOUT_MARGINS = ["a/b", "relevel(a, 'lo')/relevel(b, 'r')", "x + a:x", "0 + a + b", "a:b + a:f", "a:f + a:b"]


def r_means(name, by, at):
    values = ", ".join(f"{key}={value}" for key, value in at.items())
    return f"emmeans(m, ~ {name}{f' | {by}' if by else ''}, at=list({values}))"


def r_pairs(name, by, at):
    return f"pairs({r_means(name, by, at)}, adjust='none')"


@pytest.fixture(scope="module")
def answers(tmp_path_factory):
    require_r("emmeans")
    asks = {model: ["joint_tests(m)", "coef(summary(m))"] for model in GAPS}
    asks |= {("d", fixed): ["anova(m)"] for fixed in WITHOUT_MARGINS}
    for data, fixed, *grid in GRIDS:
        asks.setdefault((data, fixed), []).extend([r_means(*grid), r_pairs(*grid)])
    folder = tmp_path_factory.mktemp("r")
    TABLE.to_csv(folder / "table.csv", index=False)
    cases = [
        {"data": data, "formula": f"y ~ {fixed} + (1|subject)", "asks": own} for (data, fixed), own in asks.items()
    ]
    (folder / "cases.json").write_text(json.dumps(cases))
    run = subprocess.run(["Rscript", Path(__file__).with_name("emmeans.R")], cwd=folder, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return {
        (*model, ask): pd.DataFrame(table)
        for (model, own), tables in zip(asks.items(), json.loads(run.stdout))
        for ask, table in zip(own, tables)
    }


@cache
def fitted(data, fixed):
    table = TABLES[data]
    return xlmm.fit(as_data(table.drop(columns="y"), table["y"].to_numpy()), f"~ {fixed} + (1|subject)")


def agree(ours, theirs, rtol=1e-5):
    np.testing.assert_allclose(np.ravel(ours), np.asarray(theirs, dtype=float), rtol=rtol, atol=1e-7)


@pytest.mark.parametrize(("data", "fixed", "name", "by", "at"), GRIDS)
def test_means_and_pairs(answers, data, fixed, name, by, at):
    fit, means = fitted(data, fixed), answers[data, fixed, r_means(name, by, at)]
    ours = fit.lmm.predict([by, name] if by else name, at=at)
    for own, column in {"estimate": "emmean", "se": "SE", "df": "df", "lower": "lower.CL"}.items():
        agree(ours[own], means[column])
    ours, pairs = fit.lmm.contrast(pairwise=name, by=by, at=at), answers[data, fixed, r_pairs(name, by, at)]
    agree(-ours["estimate"], pairs["estimate"])
    for own, column in {"se": "SE", "df": "df", "p": "p.value"}.items():
        agree(ours[own], pairs[column])


@pytest.mark.parametrize(("data", "fixed"), GAPS)
def test_an_empty_cell_leaves_lme4s_coefficients_and_the_joint_tests_of_emmeans(answers, data, fixed):
    fit, coefs = fitted(data, fixed), answers[data, fixed, "coef(summary(m))"]
    agree(fit["beta"], coefs["Estimate"])
    agree(fit["t"], coefs["t value"])
    joint = answers[data, fixed, "joint_tests(m)"].set_index("model term").reindex(fit["term"].values)
    assert joint["df1"].isna().any()
    agree(fit["df_num"], joint["df1"].fillna(0))
    np.testing.assert_allclose(fit["F"], joint["F.ratio"].astype(float), atol=6e-4)  # which emmeans rounds


def coefficients_f(fit, term):
    own = json.loads(fit.attrs["design"])["terms"][term]
    beta, vcov = fit["beta"].values[own], fit["vcov"].values[np.ix_(own, own)]
    return beta @ np.linalg.solve(vcov, beta) / len(own)


@pytest.mark.parametrize(
    ("fixed", "term", "crossed"), [("a/b", "a", "a * b"), ("x + a:x", "x", None), ("0 + a + b", "a", None)]
)
def test_without_a_margin_lmertest_tests_at_the_reference_level_and_xlmm_on_average(answers, fixed, term, crossed):
    fit, theirs = fitted("d", fixed), answers["d", fixed, "anova(m)"]["F value"]
    agree(coefficients_f(fit, term), theirs[:1])
    agree(fit["F"][1:], theirs[1:])
    other = "a" if term == "x" else "b"
    recoded = fitted("d", fixed.replace(other, f"relevel({other}, 2)"))
    agree(fit["F"], recoded["F"])
    if crossed:
        agree(fit["F"][0], fitted("d", crossed)["F"][:1])
        assert answers["d", WITHOUT_MARGINS[1], "anova(m)"]["F value"][0] != pytest.approx(theirs[0], rel=0.1)


@pytest.mark.parametrize("fixed", ["a:b + a:f", "a:f + a:b"])
def test_the_first_of_two_interactions_takes_the_margin_that_they_share_as_in_lmertest(answers, fixed):
    fit, theirs = fitted("d", fixed), answers["d", fixed, "anova(m)"]
    agree(fit["df_num"], theirs["NumDF"])
    agree(fit["F"][1], theirs["F value"][1:])
