"""Every method makes the same checks, and agrees on which factor is the subject."""

import warnings

import numpy as np
import pytest
import xarray as xr

import xlmm
from xlmm._design import design
from xlmm._design.subjects import subject_candidates

FORMULA = "~ x + (1|item) + (1|subject)"
METHODS = {
    "fit": lambda data: data.lmm.fit(FORMULA),
    "test": lambda data: data.lmm.test(FORMULA, correction="max"),
    "cbpt": lambda data: data.lmm.cbpt(FORMULA),
    "meld": lambda data: data.lmm.meld(FORMULA),
    "two_stage": lambda data: data.lmm.two_stage(FORMULA),
    "multi_step": lambda data: xlmm.multi_step({"a": data}, FORMULA),
    "compare_latencies": lambda data: xlmm.compare_latencies(data, data, "~ x"),
}


@pytest.fixture(scope="module")
def data():
    rng, (subject, item) = np.random.default_rng(0), np.divmod(np.arange(96), 12)
    y = rng.standard_normal((96, 2, 4)) + (rng.standard_normal(8)[subject] + item / 4)[:, None, None]
    coords = {"subject": ("trial", subject), "item": ("trial", item), "x": ("trial", rng.standard_normal(96))}
    return xr.DataArray(y, coords | {"channel": ["a", "b"], "time": np.arange(4) / 10}, ("trial", "channel", "time"))


@pytest.mark.parametrize("method", [*METHODS.values(), lambda data: data.lmm.roi(peak="max")], ids=[*METHODS, "roi"])
def test_marginal_data_are_not_taken_for_trials(data, method):
    with pytest.raises(ValueError, match="marginal"):
        method(data.lmm.marginalize(data.lmm.fit(FORMULA)))


def test_marginal_data_are_found_in_any_group(data):
    marginal = data.lmm.marginalize(data.lmm.fit(FORMULA))
    with pytest.raises(ValueError, match="marginal"):
        xlmm.stack_channels({"a": data, "b": marginal})


@pytest.mark.parametrize("method", METHODS.values(), ids=list(METHODS))
@pytest.mark.parametrize(
    ("spoil", "text"),
    [(lambda data: data.assign_coords(beta=("time", np.ones(4))), "Rename"), (lambda data: data * 1j, "real numbers")],
)
def test_bad_data_are_refused_alike(data, method, spoil, text):
    with pytest.raises(ValueError, match=text):
        method(spoil(data))


def test_the_design_is_built_once(data, monkeypatch):
    built, build = [], design.sparse_design
    monkeypatch.setattr(design, "sparse_design", lambda *a, **k: built.append(1) or build(*a, **k))
    data.lmm.test(FORMULA, correction="max", n_resamples=19)
    assert len(built) == 1


@pytest.mark.parametrize(
    ("factors", "coordinates", "expected"),
    [
        (["item", "Participant_ID"], [], ["Participant_ID"]),
        (["patient", "subject"], [], ["subject"]),
        (["lab", "lab:subject", "lab:subject:day"], [], ["lab:subject"]),
        (["Word", "who"], [], ["who"]),
        (["who", "day"], [], ["who", "day"]),
        (["item"], ["subject"], ["item"]),
        ([], ["rate", "mouse"], ["mouse"]),
        ([], ["subtask"], []),
    ],
)
def test_the_subject(factors, coordinates, expected):
    assert subject_candidates(factors, coordinates) == expected


@pytest.mark.parametrize("name", ["participant", "who"])
def test_methods_find_the_subject_under_another_name(data, name):
    def results(data, formula):
        meld = data.lmm.meld(formula, n_resamples=2, seed=1, stability=1, tfce=False)
        shuffled = data.lmm.test(formula, correction="max", scheme="labels", n_resamples=19, seed=1)
        return data.lmm.two_stage(formula)["t"], meld["stat"], shuffled["null_max"]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        renamed = results(data.rename(subject=name), FORMULA.replace("subject", name))
        for got, expected in zip(renamed, results(data, FORMULA)):
            np.testing.assert_allclose(got, expected, rtol=1e-6)
