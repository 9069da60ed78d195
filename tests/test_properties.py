"""What must not matter to a result: the order of trials, dimensions, labels and chunks, the units, and a saved file."""

import io

import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from tests.designs import crossed
from xlmm._correction.catalogue import CORRECTIONS

pytestmark = pytest.mark.filterwarnings("ignore::xlmm.ConvergenceWarning", "ignore::xlmm.ValidityWarning")
FORMULAS = ["~ a + x + (1|subject) + (1|item)", "~ b + group + (1|subject)", "~ a + (1 + a|subject)", "~ a * x"]
ADJACENCY = {"site": {"p": ["q", "r"], "q": [], "r": [], "s": []}}
SEEDS = st.integers(0, 2**32 - 1)
quick = settings(
    max_examples=4,
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)


@st.composite
def studies(draw, formulas=FORMULAS):
    """Trials with a few missing values, and the arguments of a test."""
    seed = draw(SEEDS)
    data = crossed(seed, {"site": 4, "time": 5}, n_subjects=8, n_items=6).assign_coords(site=list("pqrs"))
    data[np.random.default_rng(seed).integers(len(data), size=draw(st.sampled_from([5, 0]))), 1, 2:] = np.nan
    options = {"formula": draw(st.sampled_from(formulas)), "adjacency": ADJACENCY}
    options["correction"] = ["tfce", *draw(st.lists(st.sampled_from(list(CORRECTIONS)), min_size=2, max_size=2))]
    return data, options | {"n_resamples": 49, "seed": seed, "across_terms": draw(st.booleans())}


def assert_same(changed, study):
    data, options = study
    ours, expected = changed.lmm.test(**options), data.lmm.test(**options)
    for name in expected:
        result = ours[name][["stat", "p"]].reindex_like(expected[name]).transpose("term", *data.dims[1:])
        np.testing.assert_allclose(result["stat"], expected[name]["stat"], rtol=1e-9)
        np.testing.assert_allclose(result["p"], expected[name]["p"], rtol=1e-9, err_msg=name)
    return ours["tfce"], expected["tfce"]


@quick
@given(studies(FORMULAS[:3]), SEEDS)  # without groups each trial has a sign of its own, which goes by its position
def test_the_order_of_trials(study, seed):
    assert_same(study[0][np.random.default_rng(seed).permutation(len(study[0]))], study)


@quick
@given(
    studies(),
    st.permutations(["time", "trial", "site"]),
    st.permutations([2, 0, 3, 1]),
    st.permutations([3, 0, 4, 1, 2]),
)
def test_the_order_of_dimensions_and_of_their_labels(study, dims, sites, times):
    assert_same(study[0].isel(site=sites, time=times).transpose(*dims), study)


@quick
@given(studies(), st.integers(20, 90), st.integers(1, 4), st.integers(2, 5))
def test_chunks(study, trials, sites, times):
    assert_same(study[0].chunk(trial=trials, site=sites, time=times), study)


@quick
@given(studies(), st.sampled_from([-13, -6, 3, 9]), st.sampled_from([1000.0, 1e-3]), st.floats(-50, 50))
def test_the_units_of_the_signal_and_of_a_predictor(study, exponent, factor, baseline):
    data, scale = study[0], 10.0**exponent
    ours, expected = assert_same(((data + baseline) * scale).assign_coords(x=data["x"] * factor), study)
    np.testing.assert_allclose(ours["sigma"] / scale, expected["sigma"], rtol=1e-9)


@settings(quick, max_examples=3)
@given(studies())
def test_saving_and_reopening_at_every_step(study):
    data, options = study

    def steps(kept):
        fit = kept(data.lmm.fit(options["formula"]))
        null = kept(data.lmm.permute(fit, n_resamples=49, seed=options["seed"]))
        return kept(null.lmm.correct(options["correction"][-1], adjacency=ADJACENCY))

    def reopened(dataset):
        return xr.load_dataset(io.BytesIO(dataset.to_netcdf(engine="h5netcdf")), engine="h5netcdf")

    ours, expected = steps(reopened), steps(lambda dataset: dataset)
    xr.testing.assert_identical(ours, expected)
    assert ours.lmm.summary() == expected.lmm.summary()
    assert ours.lmm.clusters(0.5).equals(expected.lmm.clusters(0.5))
