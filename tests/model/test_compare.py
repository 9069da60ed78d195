"""Which models are nested, from their matrices and, for fits that have no sketch of those, from their formulas."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xlmm
from tests.design.corpus import full_table, random_formula
from tests.designs import as_data
from xlmm._design.design import build_design
from xlmm._design.spans import comparable_spans, sketch

pytestmark = pytest.mark.filterwarnings("ignore::xlmm.ConvergenceWarning")
TABLE = full_table().eval("year = 2000 + x").assign(cell=lambda t: t["a"] + t["b"], person=lambda t: -t["subject"])
DATA = as_data(TABLE, np.random.default_rng(0).normal(size=len(TABLE)))


@cache
def fitted(formula, sketched=True, reml=False):
    fit = DATA.lmm.fit(f"~ {formula}", reml=reml)
    design = json.loads(fit.attrs["design"])
    assert design.pop("sketch")
    return fit if sketched else fit.assign_attrs(design=json.dumps(design))


@pytest.mark.parametrize("sketched", [True, False])
@pytest.mark.parametrize(
    ("small", "large"),
    [
        ("x", "poly(x, 2)"),
        ("year + I(year^2)", "bs(year, df=5)"),
        ("log(z)", "ns(log(z), 3)"),
        ("code", "factor(code)"),
        ("a + b", "0 + a:b"),
        ("offset(2 * x)", "x"),
        ("x + offset(log(z))", "x * b + offset(log(z))"),
        ("(1|subject)", "(0 + a|subject)"),
        ("(1|subject) + (1|subject:a)", "(a|subject)"),
        ("(year||subject)", "(year|subject)"),
        ("(1|subject)", "(1|subject/b)"),
    ],
)
def test_nested_models_are_tested(small, large, sketched):
    assert 0 < fitted(small, sketched).lmm.compare(fitted(large))["p"] <= 1


@pytest.mark.parametrize(("small", "large"), [("a * b", "cell + x"), ("year + (1|person)", "x + (x|subject)")])
def test_other_names_for_the_same_columns_are_nested(small, large):
    assert 0 < fitted(small).lmm.compare(fitted(large))["p"] <= 1


@pytest.mark.parametrize("sketched", [True, False])
@pytest.mark.parametrize(
    ("small", "large"),
    [
        ("I(x^2)", "x + z"),
        ("log(z)", "poly(z, 3)"),
        ("x + offset(z)", "x + b"),
        ("x", "x + b + offset(z)"),
        ("x", "0 + x + z + x:z"),
        ("bs(x, df=4)", "bs(x, df=5)"),
        ("(1|subject)", "(0 + x + z|subject)"),
        ("(x|subject)", "(x + z + rare||subject) + (1|a:b) + (z|f)"),
    ],
)
def test_models_that_only_look_nested_are_refused(small, large, sketched):
    small, large = fitted(small, sketched), fitted(large, sketched)
    with pytest.raises(ValueError, match=r"not nested.*test=False"):
        small.lmm.compare(large)
    criteria = small.lmm.compare(large, test=False)
    assert criteria["p"].isnull() and criteria["aic"].notnull().all()


def test_a_predictor_with_other_values_under_the_same_name_is_not_nested():
    other = DATA.assign_coords(x=("trial", TABLE["x"].to_numpy()[::-1])).lmm.fit("~ x + z", reml=False)
    with pytest.raises(ValueError, match="not nested"):
        fitted("x").lmm.compare(other)
    with pytest.warns(xlmm.ValidityWarning, match="not nested"):
        assert fitted("x").lmm.compare(fitted("z + b"))["p"].isnull()


@pytest.mark.parametrize("sketched", [True, False])
def test_reml_needs_the_same_fixed_columns_and_offset(sketched):
    large = fitted("a + x + (x|subject)", sketched, reml=True)
    same, recoded = (fitted(f"{f} + (1|subject)", sketched, reml=True) for f in ("a + x", "center(x) + relevel(a, 2)"))
    assert recoded.lmm.compare(large)["chi2"] == pytest.approx(same.lmm.compare(large)["chi2"].item(), abs=1e-6)
    for fixed in ("a + scale(x)", "a + x + offset(z)"):
        with pytest.raises(ValueError, match="fixed parts differ"):
            fitted(f"{fixed} + (1|subject)", sketched, reml=True).lmm.compare(large)


def test_sketches_decide_as_the_whole_matrices_do():
    rng = np.random.default_rng(0)
    designs = [build_design(random_formula(rng, ("+", "+", ":", "*")), TABLE) for _ in range(16)]
    codings = [type(d.coding)(**vars(d.coding) | {"sketch": sketch(d)}) for d in designs]
    found = set()
    for (small, own), (large, other) in zip(list(zip(designs, codings)) * 3, [*zip(designs, codings)][1:] * 4):
        expected = np.linalg.matrix_rank(np.hstack([large.x, small.x]), 1e-6) == large.x.shape[1]
        first, second = comparable_spans(own, other)
        assert second.contains(first) == expected
        found.add(expected)
    assert found == {True, False}


def test_a_fit_of_format_1_is_compared_with_a_new_one():
    folder = Path(__file__).parents[1] / "format_1"
    old, data = xr.load_dataset(folder / "fit.nc"), xr.load_dataarray(folder / "data.nc")
    smaller = data.lmm.fit("~ condition + scale(frequency) + (1|subject) + (1|item)")
    expected = data.lmm.fit(old.attrs["formula"]).lmm.compare(smaller)["p"]
    assert expected.notnull().any()
    np.testing.assert_allclose(old.lmm.compare(smaller)["p"], expected, atol=1e-4)
