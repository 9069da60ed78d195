"""The formula language, and the errors that a formula can earn."""

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix

from tests.designs import crossed, crossed_table
from xlmm._design.coding import Coding
from xlmm._design.design import build_design

TABLE = crossed_table(np.random.default_rng(0))


@pytest.mark.parametrize(
    "fixed",
    [
        "a * b",
        "0 + a + b",
        "b:a + x - 1",
        "a/b",
        "(a + b + x)^2",
        "a * b * x - a:b:x",
        "a:x",
        "poly(x, 3) * a",
        "bs(x, df=5)",
    ],
)
def test_columns_and_labels_are_formulaics(fixed):
    design, expected = build_design(f"y ~ {fixed} + (1|subject)", TABLE), model_matrix(fixed, TABLE)
    assert design.coding.coefs == list(expected.columns)
    np.testing.assert_allclose(design.x, expected, atol=1e-12)
    np.testing.assert_allclose(design.coding.matrix(TABLE.iloc[:3]), expected.iloc[:3], atol=1e-12)


def test_terms_are_labelled_as_typed():
    table = TABLE.assign(**{"word length (|~)": TABLE["x"] ** 3, "log.f": np.exp(TABLE["x"])})
    design = build_design("I(x^2) + `word length (|~)`:a + factor(session) + scale(log(log.f)) + I(x > 1)", table)
    assert list(design.coding.terms)[1:] == [
        "I(x^2)",
        "factor(session)",
        "scale(log(log.f))",
        "I(x > 1)",
        "word length (|~):a",
    ]
    assert {"factor(session)[T.1]", "I(x > 1)[T.True]"} < set(design.coding.coefs)
    np.testing.assert_allclose(
        design.x[:, [1, 3]].T, [table["x"] ** 2, (table["x"] - table["x"].mean()) / table["x"].std()]
    )


@pytest.mark.parametrize(
    ("random", "expected"),
    [
        ("(x|subject)", {"subject": [(0, 2)]}),
        ("(1|subject) + (0 + x|subject)", {"subject": [(0, 1), (1, 1)]}),
        ("(b||subject)", {"subject": [(0, 1), (1, 1), (2, 1)]}),
        ("(x - 1|item) + (1|subject/session)", {"item": [(0, 1)], "subject": [(0, 1)], "subject:session": [(0, 1)]}),
        ("((1|factor(item)))", {"item": [(0, 1)]}),
    ],
)
def test_bar_terms(random, expected):
    assert {f.name: f.blocks for f in build_design(f"~ {random}", TABLE).factors} == expected


def test_bars_and_offsets_may_stand_in_a_sum_in_parentheses():
    design = build_design("~ (a + (1|interaction(subject, session))) + ((0 + dummy(b)|item) + offset(x))", TABLE)
    assert [factor.name for factor in design.factors] == ["subject:session", "item"]
    np.testing.assert_array_equal(design.factors[1].z, pd.get_dummies(TABLE["b"], drop_first=True))
    np.testing.assert_array_equal(design.offset, TABLE["x"])


def test_coordinates_may_be_named_like_rs_constants():
    table = TABLE.assign(T=TABLE["x"], F=TABLE["x"] ** 2, Sum=TABLE["b"])
    ours = build_design("scale(T, scale=F) + I(F > T) + F + C(Sum, Sum)", table)
    np.testing.assert_allclose(ours.x, build_design("center(x) + I(x^2 > x) + I(x^2) + C(b, contr.sum)", table).x)


def test_a_reference_that_is_both_a_position_and_a_level_is_warned_of():
    with pytest.warns(UserWarning, match="ref=1 is a position.*reference level is '0'"):
        crossed().lmm.fit("~ relevel(factor(session), ref=1)")


def test_a_fit_of_the_first_dialect_keeps_its_meaning():
    """There `%in%` brought the outer factor's main effect, and a number in `relevel` was a level's name."""
    formula = "~ x %in% a + relevel(session, 1) + (b - 1) + (x %in% a|subject)"
    meant = build_design("~ a/x + relevel(session, '1') + b + (a/x|subject)", TABLE)
    saved = {name: vars(meant.coding)[name] for name in ("predictors", "coefs", "terms", "variables", "hypotheses")}
    states = {"relevel(session, 1)": {"call 0": {"levels": ["0", "1"]}}}
    known = Coding(formula, states=states, groups=meant.coding.groups, n_trials=len(TABLE), **saved)
    again = build_design(formula, TABLE, known)
    np.testing.assert_array_equal(again.x, meant.x)
    np.testing.assert_array_equal(known.matrix(TABLE), meant.x)
    assert again.factors[0].effects == meant.factors[0].effects != build_design(formula, TABLE).factors[0].effects


def test_levels_are_sorted_unless_categorical_and_booleans_are_factors():
    data = crossed()
    data = data.assign_coords(
        b=("trial", pd.Categorical(data["b"].values, ["b3", "unused", "b1", "b2"])), late=data["x"] > 0
    )
    assert data.lmm.fit("~ b + late")["coef"].values.tolist() == ["Intercept", "b[T.b1]", "b[T.b2]", "late[T.True]"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ Group + (1|subject)", "names 'Group', which is not a coordinate.*Did you mean 'group'"),
        ("~ a + (1|word)", "names 'word'.*assign_coords"),
        ("~ a + time", "names 'time', which is not a coordinate along the trials"),
        ("~ same + (1|subject)", "'same' has only one level.*Remove it"),
        ("~ a + (1|same)", "grouping factor 'same' has only one level"),
        ("~ a + (1|number)", "'number' has one trial per level.*Remove"),
        ("~ a + (a + b + x|subject:item)", "cannot be told from the residual"),
        ("~ x + a + double", "collinear: double is a linear combination of Intercept, x. Remove"),
        ("~ a + (1|subject) + (a|subject)", "Intercept occurs twice"),
        ("~ a + 1|subject", "not in a term of its own"),
        ("~ a * (1|subject)", "not in a term of its own"),
        ("~ a + (1|subject + item)", "one term for each crossed factor"),
        ("~ a + (1|subject", "parentheses"),
        ("~ a +", "no term beside it"),
        ("~ a b", "Cannot read"),
        ("~ 2:x", "multiplies a term by a number"),
        ("~ 0", "at least one"),
        ("~ log(x)", "infinite or undefined in"),
        ("~ scale(a)", "needs numbers"),
        ("~ poly(session, 2)", "distinct values"),
        ("log(y) ~ a", "Transform the array"),
        (None, "must be text"),
        ("~ s(x)", r"s\(\) is not allowed.*ns\(x"),
        ("~ a + diag(1 + x|subject)", r"diag\(\) is not allowed.*x\|\|g"),
        ("~ a + Error(subject/a)", r"Error\(\) is not allowed"),
        ("~ sclae(x)", r"sclae\(\) is not allowed.*use scale"),
        ("~ .", "dot"),
        ("~ x > 0", "around a comparison"),
        ("~ a × b", "pasted"),
        ("~ a + contr.sum(b)", r"write C\(f, contr.sum"),
        ("~ d$x", "coordinate alone"),
        ("~ scale(x, centre=TRUE)", "centre"),
        ("~ factor(b, levels=c('b1', 'b2'))", r"leave out \['b3'\]"),
        ("~ C(b, c(1, 0, -1))", "one column fewer"),
        ("~ relevel(b, 4)", "not among the levels"),
        ("~ I(2 * session %% 2)", "parentheses"),
        ("~ I(`x``x`)", "Cannot read"),
    ],
)
def test_errors_name_the_cause(formula, message):
    data = crossed()
    data = data.assign_coords(same="one", number=("trial", range(len(data))), double=2 * data["x"] + 1)
    with pytest.raises(ValueError, match=message):
        data.lmm.fit(formula)


@pytest.mark.parametrize(
    "variable",
    ["open('{}', 'w')", "I(open('{}', 'w'))", "I(__import__('os').mkdir('{}'))", "I(x.tofile('{}'))",
     "np.save('{}', x)",
     "I([open('{}', 'w') for x in 'a'])", "I((lambda: open('{}', 'w'))())", "{{open('{}', 'w')}}", "I(x[0])"],
)  # fmt: skip
@pytest.mark.parametrize("place", ["~ {}", "~ ({}|subject)", "~ offset({})"])
def test_a_formula_cannot_run_python(variable, place, tmp_path):
    with pytest.raises(ValueError):
        crossed().lmm.fit(place.format(variable.format(tmp_path / "made")))
    assert not list(tmp_path.iterdir())
