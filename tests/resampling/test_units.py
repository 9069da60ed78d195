"""Who is resampled, and rotations where they are too few to flip."""

import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xlmm
from benchmarks.validation import awkward, default_test
from tests.designs import paired
from xlmm._correction.corrector import Corrector

NESTED = "~ x + (1|lab/subject) + (1|item)"
OPTIONS = {"terms": "x", "n_resamples": 199, "seed": 1}


def labs(effect=1.0):
    return awkward.design("sites", 0, effect)[0]


def test_four_labs_give_way_to_their_subjects():
    with warnings.catch_warnings():
        warnings.simplefilter("error", xlmm.ValidityWarning)
        result = labs().lmm.test(NESTED, **OPTIONS)
    assert result.attrs["resampled_units"] == "item, lab:subject" and result.attrs["resampling_rule"] == 2
    assert result["p"].min() <= 0.01 and "these 4 levels of lab" in result.lmm.summary()
    named = labs().lmm.test(NESTED, generalize_over=["subject", "item"], **OPTIONS)
    xr.testing.assert_equal(named["p"], result["p"])


def test_labs_stay_the_unit_if_named_or_given_a_slope_or_compared():
    data = labs()
    between = data.assign_coords(x=data["lab"] % 2 - 0.5)
    with pytest.warns(xlmm.ValidityWarning, match="only 4 levels of 'lab'"):
        named = data.lmm.test(NESTED, generalize_over="lab", **OPTIONS)
    assert named.attrs["resampled_units"] == "lab" and "levels of item" in named.lmm.summary()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for own, formula in (data, "~ x + (1 + x|lab) + (1|lab:subject) + (1|item)"), (between, NESTED):
            assert own.lmm.test(formula, **OPTIONS).attrs["resampled_units"] == "item, lab"


def test_an_effect_that_differs_between_labs_is_warned_of():
    data = labs()
    with pytest.warns(xlmm.ValidityWarning, match="differs between the levels of lab"):
        (data + data["x"] * data["lab"]).lmm.test(NESTED, **OPTIONS)


def test_a_crossed_factor_of_few_levels_warns_only_where_it_limits_the_test():
    data, formula = awkward.design("blocks", 0, 1.0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", xlmm.ValidityWarning)
        assert "block" in data.lmm.test(formula, **OPTIONS).attrs["resampled_units"]
    with pytest.warns(xlmm.ValidityWarning, match="only 4 levels of 'block'"):
        (data + data["x"] * data["block"]).lmm.test(formula, **OPTIONS)


@pytest.mark.parametrize("names, message", [("site", "not one of the formula's grouping factors"), ([], "is empty")])
def test_bad_names(names, message):
    with pytest.raises(ValueError, match=message):
        labs().lmm.test(NESTED, generalize_over=names, **OPTIONS)


@pytest.mark.parametrize("n_subjects", [2, 3, 5])
def test_rotations_give_the_paired_t_tests_p(n_subjects):
    data, differences = paired(n_subjects=n_subjects, effect=1.5)
    with pytest.warns(xlmm.ValidityWarning, match="rotated rather than flipped"):
        null = data.lmm.permute(data.lmm.fit("~ a + (1|subject)"), n_resamples=20_000, seed=1).isel(term=0)
    expected = stats.ttest_1samp(differences, 0)
    np.testing.assert_allclose(null["stat"], expected.statistic, rtol=1e-5)
    p = (abs(null["null"]) >= abs(null["stat"])).mean("resample")
    np.testing.assert_allclose(p, expected.pvalue, atol=4 * 0.5 / np.sqrt(20_000))


@pytest.mark.filterwarnings("ignore::xlmm.ValidityWarning")
@pytest.mark.parametrize("name", ["sites", "small_group"])
def test_the_published_error_rates_are_those_of_the_users_test(name):
    batch = next(default_test.awkward_runs(name, np.random.default_rng(0), False))
    (found,) = default_test.analyse(batch, {"tfce": Corrector.of("tfce", batch.template)}, 1)
    result = awkward.design(name, 0)[0].lmm.test(batch.formula, **OPTIONS)
    np.testing.assert_array_equal(result["p"][0].astype("f4"), found["tfce"].astype("f4"))
    np.testing.assert_allclose(result["lower"][0], found["lower"].ravel(), rtol=1e-5)
