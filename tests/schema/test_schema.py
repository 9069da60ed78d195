"""The schema, docs/format.md and what the functions return all agree."""

import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xlmm
from xlmm._correction import catalogue
from xlmm._schema.layout import BAND, has_band, reserved, stamp, unless_taken
from xlmm._schema.variables import ATTRIBUTES, KINDS, TELLING, VARIABLES

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PAGE = (Path(__file__).parents[2] / "docs/format.md").read_text("utf-8")
FORMULA = "~ condition + (1|subject) + (1|item)"
CORRECTIONS = ["tfce", "cluster", "depth", "max", "fdr"]
INHERITS = {"null": ["fit"], "result": ["fit", "null"]}


def documented(section, column):
    text = re.split(r"\n#+ ", PAGE.split(f"## {section}\n")[1])[0]
    rows = [line.split("|")[column] for line in text.splitlines() if line.startswith("|")][2:]
    return set(re.findall(r'`"?([^`"]+)"?`', " ".join(rows)))


def test_the_page_names_what_the_schema_does():
    assert documented("Kinds", 1) == set(KINDS) == set(ATTRIBUTES)
    assert documented("Variables", 2) == {variable.name for variable in VARIABLES}
    assert documented("Variables", 3) | {"<dim>"} == {dim for variable in VARIABLES for dim in variable.dims}
    assert documented("Attributes", 1) == set(stamp("fit")).union(*ATTRIBUTES.values())
    assert all(f"`{name}`" in PAGE.split("### Reserved names")[1].split("##")[0] for name in TELLING)


@pytest.fixture(scope="module")
def eeg():
    return xlmm.datasets.crossed_erp(n_channels=4, n_subjects=8, n_items=8, sfreq=10)


@pytest.fixture(scope="module")
def null(eeg):
    return eeg.lmm.permute(eeg.lmm.fit(FORMULA), n_resamples=19, seed=0)


@pytest.fixture(scope="module")
def outputs(eeg, null):
    """Datasets of every kind, each with the methods and options that made it."""
    fit, counts = eeg.lmm.fit(FORMULA), (eeg > 0).isel(time=[0, 1]).astype(int)
    groups = [xlmm.stack_channels({"a": eeg.isel(channel=own)}) for own in ([0, 1], [2, 3])]
    plain = [fit, fit.lmm.contrast("condition"), fit.lmm.predict(), fit.lmm.compare(eeg.lmm.fit("~ condition"))]
    return [
        *((dataset, []) for dataset in plain),
        (null, ["band"]),
        (eeg.lmm.permute(eeg.lmm.fit("~ condition + (1|group/subject)"), n_resamples=19), ["band", "outer"]),
        (eeg.lmm.intervals(fit, n_resamples=19), []),
        (eeg.lmm.influence(fit), []),
        (eeg.lmm.latency(FORMULA, versus="Intercept", n_resamples=19), ["versus"]),
        (counts.lmm.fit(FORMULA, family="binomial", totals=np.full(len(eeg), 2)), ["glmm", "totals"]),
        (np.exp(eeg.isel(time=[0, 1]) / eeg.std()).lmm.fit(FORMULA, family="gamma"), ["glmm", "shape"]),
        (eeg.lmm.two_stage("~ condition + (1|subject)"), ["two_stage"]),
        *((result, catalogue.added_by([name], True)) for name, result in null.lmm.correct(CORRECTIONS).items()),
        (eeg.lmm.cbpt(FORMULA, n_resamples=9, seed=0), ["cbpt", "adjacency"]),
        (eeg.lmm.meld(FORMULA, n_resamples=2, seed=0), ["meld", "adjacency"]),
        (xlmm.compare_latencies(*groups, "~ condition", n_resamples=9, seed=0), []),
    ]


def test_what_is_returned_is_in_the_schema(eeg, outputs):
    for dataset, added_by in outputs:
        kind = dataset.attrs["xlmm_kind"]
        earlier = INHERITS.get(kind, [])
        allowed = {
            variable.name: variable
            for variable in VARIABLES
            if (variable.kind in earlier and variable.carried)
            or (variable.kind == kind and variable.comes_with(added_by))
        }
        for name, values in dataset.data_vars.items():
            variable = allowed[re.sub("^neighbours_.*", "neighbours_<dim>", name)]
            assert {dim for dim in variable.dims if "<dim>" not in dim} <= set(values.dims), (kind, name)
            assert not variable.features or values.dims[-1] == eeg.dims[-1], (kind, name)
        assert set(dataset.attrs) <= set(stamp(kind)).union(*(ATTRIBUTES[own] for own in [kind, *earlier])), kind


def labelled(data, name):
    return data.assign_coords({name: ("time", np.arange(data.sizes["time"]) + 7.0)})


@pytest.mark.parametrize("name", sorted(reserved("fit")))
def test_a_fit_refuses_its_own_names(eeg, name):
    for data in (labelled(eeg, name), eeg.rename(time=name)):
        with pytest.raises(ValueError, match=f"'{name}'.*Rename"):
            data.lmm.fit(FORMULA)


@pytest.mark.parametrize(
    ("name", "step"),
    [
        ("p_tail", lambda data, fit: data.lmm.permute(fit)),
        ("lower", lambda data, fit: fit.lmm.contrast("condition")),
        ("estimate", lambda data, fit: fit.lmm.predict()),
        ("model", lambda data, fit: fit.lmm.compare(fit)),
        ("n_subjects", lambda data, fit: data.lmm.two_stage(FORMULA)),
        ("cluster_p", lambda data, fit: data.lmm.cbpt(FORMULA)),
        ("stable", lambda data, fit: data.lmm.meld(FORMULA)),
    ],
)
def test_a_later_step_refuses_only_its_own(eeg, name, step):
    fit = (data := labelled(eeg, name)).lmm.fit(FORMULA)
    with pytest.raises(ValueError, match=f"'{name}'.*Rename"):
        step(data, fit)


@pytest.mark.parametrize("name", [*BAND, "weight", "weights", "mass", "threshold", "dispersion"])
def test_names_that_the_first_release_took_still_work(eeg, name):
    result = labelled(eeg, name).lmm.test(FORMULA, n_resamples=19, seed=0)
    assert result.coords[name][0] == 7 and has_band(result) == (name not in BAND)
    assert len(result.lmm.clusters(1)) and result.lmm.summary()


def test_a_result_carries_the_band(null):
    band = {name: null["stat"] + shift for name, shift in zip(BAND, (0, -1, 1))}
    result = null.assign(band).sel(term="condition").lmm.correct("max")
    assert has_band(result) and not has_band(result.drop_vars("upper"))
    for name in BAND:
        xr.testing.assert_equal(result[name], band[name])


def test_an_optional_variable_gives_way_to_the_users_coordinate(null):
    bare, band = null.drop_vars(BAND, errors="ignore"), dict.fromkeys(BAND, null["stat"].variable)
    assert list(unless_taken(band, bare)) == list(BAND)
    with pytest.warns(UserWarning, match="goes without estimate, lower, upper.*'lower'"):
        assert unless_taken(band, labelled(bare, "lower")) == {}
