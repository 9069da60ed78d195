import numpy as np
import pandas as pd
import pytest

from xlmm.sim import Design, epochs

AB = ["a", "b"]


def test_each_factor_varies_where_it_should():
    design = Design(6, 4, within={"w": AB}, between_subjects={"g": AB}, between_items={"k": AB}, repeats=3)
    table = design.table(0)
    assert (table.groupby(["subject", "item", "w"]).size() == 3).all()
    assert len(table) == 6 * 4 * 2 * 3
    assert (table.groupby("subject")["g"].nunique() == 1).all()
    assert (table.groupby("item")["k"].nunique() == 1).all()
    assert table.groupby(["w", "g", "k"]).size().nunique() == 1


def test_lists_form_a_latin_square_inside_every_between_cell():
    design = Design(12, 6, counterbalanced={"c": ["a", "b", "c"]}, between_subjects={"g": AB}, between_items={"k": AB})
    table = design.table(0)
    assert not table.duplicated(["subject", "item"]).any()
    assert (pd.crosstab([table["subject"], table["k"]], table["c"]) == 1).all(axis=None)
    assert (pd.crosstab([table["item"], table["g"]], table["c"]) == 2).all(axis=None)
    assert (table.groupby(["list", "item"])["c"].nunique() == 1).all()


def test_shares_give_unequal_groups_and_trial_counts():
    table = Design(21, 2, between_subjects={"g": {"a": 8, "b": 13}}, within={"c": {"a": 4, "b": 1}}).table(0)
    assert table.groupby("g")["subject"].nunique().to_dict() == {"a": 8, "b": 13}
    assert (table["c"] == "a").mean() == 0.8


def test_covariates_and_lost_trials():
    design = Design(10, 20, covariates={"age": "subject", "freq": "item", "rt": "trial"}, lost=0.15)
    table = design.table(1)
    assert table[["age", "freq", "rt"]].nunique().tolist() == [10, 20, 170]
    assert (table.groupby("subject")["age"].nunique() == 1).all()
    assert (table.groupby("item")["freq"].nunique() == 1).all()
    assert table.equals(design.table(1))
    assert not table.equals(design.table(2))


def test_numeric_levels_stay_numeric():
    eeg = epochs(Design(2, 2, within={"x": [-0.5, 0.5], "c": AB}), times=None)
    assert eeg["x"].dtype == np.float64
    assert eeg["c"].dtype == object


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_subjects": 0}, "n_subjects=0"),
        ({"n_items": 2.5}, "whole number"),
        ({"lost": 1}, "share"),
        ({"covariates": {"x": "school"}}, "subject, item or trial"),
        ({"within": {"c": AB}, "between_items": {"c": AB}}, "used twice"),
        ({"within": {"c": ["a"]}}, "two or more"),
        ({"within": {"c": "ab"}}, "two or more"),
        ({"within": {"c": ["a", "b", "a"]}}, "different levels"),
        ({"within": {"c": {"a": 0.8, "b": 0.2}}}, "whole numbers"),
        ({"n_subjects": 3, "between_subjects": {"g": AB, "h": AB}}, "use more subjects"),
    ],
)
def test_bad_designs_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Design(**options).table(0)
