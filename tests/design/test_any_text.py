"""Whatever is typed as a formula gives a design or a ValueError, and what is too large is refused before the work."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.design.corpus import full_table
from xlmm._design.design import build_design
from xlmm._design.variables import _FUNCTIONS

TABLE = full_table(72)
NAMES = st.sampled_from([*TABLE, "T", "Sum", "contr.poly", "NULL", "Inf", "pi", "'lo'", "'r'", "`x`", ".", "[1, 2]"])
NUMBERS = st.sampled_from(["0", "1", "2", "3", "-1", "0.5", "20", "1e9", "1e999", "1:3", "9" * 400])
OPERATORS = st.sampled_from([*"+-*/:^|&<~%=,", "||", "%in%", "%%", "==", "**"])
KEYWORDS = st.sampled_from(["", "", "", "df=", "degree=", "knots=", "levels=", "labels=", "ref=", "base=", "scale="])


def compound(parts):
    arguments = st.lists(st.tuples(KEYWORDS, parts).map("".join), max_size=2)
    call = st.builds(
        lambda name, first, rest: f"{name}({', '.join([first, *rest])})",
        st.sampled_from(sorted(_FUNCTIONS)),
        parts,
        arguments,
    )
    return call | st.builds("{} {} {}".format, parts, OPERATORS, parts) | parts.map("({})".format)


PLAUSIBLE = st.recursive(NAMES | NUMBERS, compound, max_leaves=6)
JUMBLED = st.lists(NAMES | NUMBERS | OPERATORS | st.sampled_from("()'\"`\\ \n!I") | st.text(max_size=2), max_size=10)


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(
    PLAUSIBLE | JUMBLED.map("".join),
    st.sampled_from(["{}", "~ {} + (1|subject)", "~ ({}|subject)", "~ I({})", "~ offset({})"]),
)
def test_any_text_gives_a_design_or_a_value_error(text, place):
    try:
        design = build_design(place.format(text), TABLE)
    except ValueError as error:
        assert not isinstance(error, np.linalg.LinAlgError)
    else:
        assert design.x.shape == (len(TABLE), len(design.coding.coefs)) and np.isfinite(design.x).all()
        assert design.offset.shape == (len(TABLE),)


MANY = [f"x{i}" for i in range(24)]
WIDE = pd.DataFrame(np.random.default_rng(0).normal(size=(3000, 24)), columns=MANY).assign(
    rt=np.arange(3000) % 2500, subject=np.arange(3000) % 10, item=np.arange(3000) % 61
)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("*".join(MANY), "1,000 terms"),
        (f"({'+'.join(MANY)})^9", "1,000 terms"),
        (f"({'*'.join(MANY)}|subject)", "1,000 terms"),
        (f"({'*'.join(MANY[:9])})^9999", "1,000 terms"),
        (":".join(f"I({name} > 0)" for name in MANY), "1,000 coefficients"),
        ("factor(rt)", r"factor\(rt\), has 2,500 levels"),
        ("(factor(rt)||subject)", r"factor\(rt\), has 2,500 levels"),
        ("factor(item) * poly(x0, 20)", "1,000 coefficients"),
        ("(factor(item)|subject)", "1,000 variances and covariances"),
        ("poly(x0, 2000)", "limit is 1,000"),
        ("bs(x0, degree=900)", "limit is 20"),
        ("dummy(rt)", "limit is 1,000"),
        ("cut(x0, 1e9)", "limit is 1,000"),
        ("(" * 999 + "x0" + ")" * 999, "50 deep"),
        ("I(" + "x0 + " * 3000 + "1)", "Cannot"),
        ("x0 + " * 9999 + "x0", "limit is 20,000"),
    ],
    ids=lambda text: text[:24],
)
def test_what_is_too_large_is_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        build_design(formula, WIDE)
