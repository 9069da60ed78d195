"""The methods paragraph says what was done, and nothing that was not."""

import itertools

import pytest

from tests.designs import crossed, paired
from xlmm._correction.catalogue import CORRECTIONS

pytestmark = pytest.mark.filterwarnings("ignore::xlmm.ConvergenceWarning", "ignore::xlmm.ValidityWarning")
MIXED = "~ a + b + (1|subject) + (1|item)"


@pytest.fixture(scope="module")
def data():
    return crossed(shape={"time": 3})


def paragraph(data, formula=MIXED, **options):
    return data.lmm.test(formula, **{"n_resamples": 39, "seed": 1} | options).lmm.summary()


def test_every_combination_of_the_corrections_options(data):
    null = data.lmm.permute(data.lmm.fit("~ a + x + (1|subject) + (1|item)"), n_resamples=39, seed=1).compute()
    for name, across, tail in itertools.product(CORRECTIONS, (False, True), ("two-sided", "less")):
        own = "p_values" in CORRECTIONS[name].options
        for options in ({}, {"p_values": "satterthwaite"})[: 1 + own]:
            text = null.lmm.correct(name, across_terms=across, tail=tail, **options).lmm.summary()
            assert ("resample" in text) == ("bootstrap" in text) == ("Satterthwaite" not in text) == (not options)
            assert ("tail probability" in text) == (own and not options)
            assert ("corrected together" in text) == across
            assert ("own family" in text) == (not across and name != "none")
            assert ("one-sided (less)" in text) == ("two-sided" not in text) == (tail == "less")
            assert ("was controlled" in text) == (name != "none")
            assert ("false discovery" in text) == name.startswith("fdr")


def test_the_models_own_tests_are_named_rightly(data):
    options = {"correction": "holm", "p_values": "satterthwaite"}
    assert "the residual degrees of freedom" in paragraph(data, "~ a", **options)
    binary = paragraph((data > 0).astype(int), family="binomial", **options)
    assert "Wald tests" in binary and "Satterthwaite" not in binary


def test_a_contrast_is_no_type_three_test_and_a_wide_term_has_no_sides(data):
    text = paragraph(data, terms=data.lmm.fit(MIXED).lmm.contrast("b"))
    assert "Tests of the contrasts b2 - b1, " in text and "Type III" not in text and "direction" not in text
    assert "Type III tests of a and b " in (text := paragraph(data)) and "without direction for b," in text


def test_resamples_are_counted_as_they_were_used():
    data = paired(n_subjects=7, n_times=3)[0]
    null = data.lmm.permute(data.lmm.fit("~ a + (1|subject)"), seed=1)
    assert "all 128 sign patterns of" in null.lmm.summary() and "all 128" in null.lmm.tfce().lmm.summary()
    few = null.isel(resample=slice(10))
    for text in (few.lmm.summary(), few.lmm.correct("holm").lmm.summary()):
        assert "10 resamples" in text and "sign patterns" not in text and "tail probability" not in text


def test_a_shuffle_without_groups_subtracts_no_modes(data):
    assert "conditional modes" in paragraph(data, scheme="labels")
    assert "conditional modes" not in paragraph(data, "~ a", scheme="labels")
