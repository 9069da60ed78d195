"""lmeEEG's label shuffle against least squares by statsmodels."""

import json
import warnings

import numpy as np
import pytest
import statsmodels.formula.api as smf

import xlmm
from tests.designs import crossed
from xlmm._resampling import draws

pytestmark = pytest.mark.filterwarnings("ignore::xlmm.ConvergenceWarning")
FORMULA = "~ a + b + (1|subject) + (1|item)"


def test_each_resample_is_least_squares_on_shuffled_rows():
    data = crossed(slope=0, shape={"time": 2})
    data[::5, 1] = np.nan
    fit = data.lmm.fit(FORMULA)
    marginal = data.lmm.marginalize(fit)
    null = marginal.lmm.permute(fit, n_resamples=3, within="subject", seed=2)
    assert null.attrs["scheme"] == "labels"
    keys = draws.uniforms(2, range(3), len(data))
    for time in range(2):
        table = marginal.isel(time=time).to_dataframe("y")
        present = table["y"].notna().to_numpy()
        table = table[present]
        orders = draws.permutations(keys[:, present], np.unique(table["subject"], return_inverse=True)[1])
        found = [null["stat"][:, time].values, *null["null"][:, :, time].values]
        for order, ours in zip([np.arange(len(table)), *orders], found):
            assert (table["subject"].to_numpy()[order] == table["subject"]).all()
            assert sorted(order) == list(range(len(table)))
            ols = smf.ols("y ~ a + b", table.iloc[order].assign(y=table["y"].to_numpy())).fit()
            expected = [ols.tvalues["a[T.a2]"], np.sqrt(ols.f_test("b[T.b2] = 0, b[T.b3] = 0").fvalue)]
            np.testing.assert_allclose(ours, expected, rtol=1e-5, atol=1e-6)


def test_least_squares_on_marginal_data_returns_the_coefficients():
    data = crossed()
    fit = data.lmm.fit("~ a * b + x + (1 + a|subject) + (1|item)")
    np.testing.assert_allclose(data.lmm.marginalize(fit).lmm.fit("~ a * b + x")["beta"], fit["beta"], atol=1e-7)


def test_either_scheme_gives_the_same_null_from_original_and_marginal_data():
    data = crossed(slope=0)
    fit = data.lmm.fit(FORMULA)
    for scheme in ("flip", "labels"):
        nulls = [d.lmm.permute(fit, scheme=scheme, n_resamples=9, seed=1) for d in (data, data.lmm.marginalize(fit))]
        np.testing.assert_allclose(nulls[0]["null"], nulls[1]["null"], atol=1e-4)


def shuffle(data, formula, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", xlmm.ValidityWarning)
        null = data.lmm.permute(data.lmm.fit(formula), scheme="labels", n_resamples=5, **options)
    return null, [str(w.message) for w in caught if w.category is xlmm.ValidityWarning]


def test_strata_follow_the_design():
    null, _ = shuffle(crossed(slope=0), "~ a + kind + group + (1|item) + (1|subject)")
    assert json.loads(null.attrs["resampling"])["within"] == {
        "a": ["item", "subject"],
        "kind": ["subject"],
        "group": [],
    }


@pytest.mark.parametrize(
    ("slope", "formula", "reason"),
    [
        (0, "~ kind + (1|subject) + (1|item)", "'kind': it is constant within each level of 'item'"),
        (0, "~ a + (1 + a|subject) + (1|item)", "'a': the formula gives it a slope by 'subject'"),
        (1, "~ a + (1|subject) + (1|item)", "'a': the effect varies more between levels"),
        (1, "~ a + (1|subject)", "'a': the effect varies more between levels"),
    ],
)
def test_warns_where_it_is_not_valid(slope, formula, reason):
    _, (message,) = shuffle(crossed(slope=slope, n_subjects=16, n_items=16), formula)
    assert reason in message and "scheme='flip'" in message


def test_rarely_warns_where_it_is_valid():
    runs = [shuffle(crossed(seed, {"time": 20}, slope=0), "~ a + (1|subject) + (1|item)")[1] for seed in range(60)]
    assert sum(map(len, runs)) <= 3


def test_refuses_what_no_shuffle_can_test():
    with pytest.raises(ValueError, match="overall mean"):
        shuffle(crossed(), FORMULA, terms="Intercept")
    with pytest.raises(ValueError, match="never varies within subject"):
        shuffle(crossed(), "~ group + (1|subject)", within="subject")
    with pytest.raises(ValueError, match="within= names 'block'"):
        shuffle(crossed(), FORMULA, within="block")
