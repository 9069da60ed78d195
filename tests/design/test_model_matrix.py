"""Terms and model matrices against R's, patsy's and formulaic's."""

import json
import subprocess
from pathlib import Path

import formulaic
import numpy as np
import patsy
import pytest

from tests.design.corpus import full_table, random_formula
from tests.support import require_r
from xlmm._design.design import build_design

TABLE = full_table()
CORPUS = [random_formula(np.random.default_rng(seed)) for seed in range(150)]
R_IDIOMS = """
x %in% b; a + x %in% (a + b); (x + z)^20; a + + b; + a; (a - 1) * b; a * b * f; 0 + a * x; a/b/f; (a + b)/x
relevel(factor(code), ref=2); relevel(a, 3); relevel(a, ref="lo") * b; factor(code, levels=c(8, 2, 16, 4))
factor(a, c("mid", "unused", "lo", "hi")); factor(b, labels=c("z", "y")); factor(code > 4); droplevels(a)
ordered(code); as.ordered(a); factor(a, levels=c("lo", "mid", "hi"), ordered=T); interaction(a, b)
C(a, sum); C(a, helmert) * C(b, contr.sum); C(a, contr.treatment, base=2); C(a, base=3); C(a, contr.SAS)
C(a, contr.sdif); C(b, contr.sum(2)/2); C(a, contr.treatment(3, base=2) - 1/3); C(b, c(-0.5, 0.5))
C(a, cbind(c(-1, 0, 1), c(1, -2, 1))); C(factor(code), contr=contr.poly)
scale(x, scale=F); scale(x, F); scale(z, center=2, scale=3); c(scale(z)); as.numeric(scale(z)); scale(late)
poly(x, degree=3); poly(z, 2, raw=T); stats::poly(x, 2):b; bs(x, 5); splines::bs(z, knots=2:3, degree=2)
bs(x, df=5, intercept=TRUE) - 1; bs(z, df=4, Boundary.knots=c(0, 6)); bs(x, knots=quantile(x, c(0.3, 0.6)))
ns(x); ns(z, df=1); ns(x, 4); ns(x, knots=c(-1, 0.5)); ns(z, df=3, Boundary.knots=c(2, 4)); 0 + ns(x, 3, intercept=T)
log(z, 2); log(z, base=10); log(z + 1); I(x - mean(x)); I((z - min(z)) / sd(z)); I(z > median(z, na.rm=TRUE))
I(-x^2); I(2^-x); I(x * 2L); I(code %% 3); I(code %/% 5); I(a %in% c("lo", "hi")); I(code %in% 1:4); I(!late)
I(x > 0 & z < 3 | late); I(late == TRUE); I(late == F); I(late * x); I(a != "lo"); I(factor(code) == 8); late * b
ifelse(b == "r", 0.5, -0.5); ifelse(x > 0, "up", "down"); ifelse(late, x, z); pmax(x, 0); pmin(x, z - 2, 1)
as.numeric(a); as.numeric(factor(code)); as.integer(late); as.numeric(as.character(factor(code))); cbind(x, z)
cut(z, 3); cut(z, c(0, 2, 5)); cut(code, c(2, 4, 16), include.lowest=TRUE); cut(code, c(2, 8, 20), right=FALSE)
round(z); floor(x); ceiling(x); sign(x); tanh(x); (x > 0); (a == "lo") * b; ((x + 1) >= z) * b; (code != 8)
"""
IDIOMS = [text.strip() for text in R_IDIOMS.replace("\n", ";").split(";") if text]


@pytest.fixture(scope="module")
def answers(tmp_path_factory):
    require_r()
    folder, formulas = tmp_path_factory.mktemp("r"), list(dict.fromkeys([*CORPUS, *IDIOMS]))
    TABLE.to_csv(folder / "table.csv", index=False)
    (folder / "formulas.json").write_text(json.dumps(formulas))
    script = Path(__file__).with_name("model_matrix.R")
    run = subprocess.run(["Rscript", script], cwd=folder, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    out = dict(zip(formulas, json.loads(run.stdout)))
    for i, answer in enumerate(out.values()):
        for path in folder.glob(f"{i + 1}.*"):
            answer[path.suffix[1:]] = np.fromfile(path).reshape(-1, len(TABLE)).T
    return out


def in_order(x):
    """R spells `b + a:b` as `b + b:a`, which orders the columns differently."""
    return x[:, np.argsort(np.random.default_rng(0).normal(size=len(x)) @ x)]


def test_random_formulas_have_rs_terms_and_columns(answers):
    n_hierarchical = 0
    for formula in CORPUS:
        theirs = answers[formula]
        if not theirs["x"].size:
            with pytest.raises(ValueError, match="at least one"):
                build_design(formula, TABLE)
            continue
        design, x = build_design(formula, TABLE), theirs["x"]
        terms = {frozenset(own) for own in design.coding.variables.values()}
        expected = {frozenset(term.split(":")) for term in theirs["terms"]}
        assert terms == expected | ({frozenset()} if theirs["intercept"] else set()), formula
        # R's columns can be dependent, or miss some cells, where an interaction lacks a margin.
        assert np.linalg.matrix_rank(np.hstack([design.x, x]), 1e-6) == design.x.shape[1], formula
        if all(term - {name} in terms for term in terms for name in term):
            n_hierarchical += 1
            np.testing.assert_allclose(in_order(design.x), in_order(x), atol=1e-9, err_msg=formula)
    assert n_hierarchical > 15


@pytest.mark.parametrize("formula", IDIOMS)
def test_idioms_of_r(answers, formula):
    design, theirs = build_design(formula, TABLE), answers[formula]
    np.testing.assert_allclose(in_order(design.x), in_order(theirs["x"]), atol=1e-9)
    np.testing.assert_allclose(design.coding.matrix(TABLE.iloc[:3]), design.x[:3], atol=1e-12)
    if "new" in theirs:
        new = design.coding.matrix(TABLE.assign(x=1.5 * TABLE["x"], z=1.5 * TABLE["z"]))
        np.testing.assert_allclose(new, theirs["new"], atol=1e-8)


PATSY_IDIOMS = """
C(a, Sum); C(a, Sum()); C(a, Sum(omit='hi')); C(a, Sum(0)); C(a, Treatment('mid')); C(a, Treatment(reference=1))
C(code, Treatment(4)); C(code, Treatment(1)); C(a, Treatment(-1)); C(a, Helmert); C(a, Poly); C(a, Diff); C(late)
C(a, levels=['mid', 'hi', 'lo']); C(a, contrast=Sum, levels=['mid', 'hi', 'lo']); C(b, [[-1], [1]]); Q('x') * Q("b")
standardize(z); standardize(z, ddof=1); standardize(z, rescale=False); center(z); (a + b + x)**2
np.log(z); np.power(z, 3); np.square(x); np.maximum(x, 0); np.where(x > 0, x, 0); I((x > 0) & ~(z > 3)); I(code % 3)
I(x - x.mean()); I(z / z.std()); I((x - np.mean(x)) / np.std(x)); bs(x, df=4, degree=2, include_intercept=True) - 1
bs(z, knots=[2, 3], lower_bound=0, upper_bound=6)
"""


@pytest.mark.parametrize("formula", [text.strip() for text in PATSY_IDIOMS.replace("\n", ";").split(";") if text])
def test_idioms_of_patsy(formula):
    design = build_design(formula, TABLE)
    np.testing.assert_allclose(in_order(design.x), in_order(np.asarray(patsy.dmatrix(formula, TABLE))), atol=1e-9)
    np.testing.assert_allclose(design.coding.matrix(TABLE.iloc[:3]), design.x[:3], atol=1e-12)


def test_random_formulas_have_formulaics_labels_and_order():
    for seed in range(25):
        formula = random_formula(np.random.default_rng(seed), ("+", "*", ":", ":", "/"), inner_intercepts=False)
        design, expected = build_design(formula, TABLE), formulaic.model_matrix(formula, TABLE)
        assert design.coding.coefs == list(expected.columns), formula
        np.testing.assert_allclose(design.x, expected, atol=1e-12)
