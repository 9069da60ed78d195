"""Each correction against MNE, statsmodels or a brute-force version."""

import warnings

import mne
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage, stats
from statsmodels.stats.multitest import multipletests

import xlmm
from tests.designs import crossed, paired
from xlmm._correction.catalogue import CORRECTIONS, added_by
from xlmm._correction.corrector import Corrector
from xlmm._correction.methods import Observed
from xlmm._correction.pvalues import Counter
from xlmm._schema.layout import reserved

pytestmark = pytest.mark.filterwarnings("ignore::xlmm.ConvergenceWarning")
METHODS = list(CORRECTIONS)


@pytest.fixture(scope="module")
def null():
    data = crossed(1, {"frequency": 3, "time": 12}, effect=0.7)
    data[:, 0, 0] = 0
    return data.lmm.permute(data.lmm.fit("~ a + x + (1|subject) + (1|item)"), n_resamples=199, seed=1)


@pytest.mark.parametrize(("tail", "sign"), [("two-sided", 0), ("greater", 1), ("less", -1)])
@pytest.mark.parametrize(("mass", "power"), [("absolute", 1), ("squared", 2)])
def test_clusters_masses_and_exact_p_equal_mnes(tail, sign, mass, power):
    data, differences = paired(n_subjects=8)
    result = data.lmm.test("~ a + (1|subject)", correction="cluster", tail=tail, mass=mass).isel(term=0)
    t, clusters, p, _ = mne.stats.permutation_cluster_1samp_test(
        differences, tail=sign, t_power=power, n_permutations=1000, out_type="indices", verbose=False
    )
    assert len(clusters) == result["cluster"].max() > 0
    for (members,), expected in zip(clusters, p):
        own = result.isel(time=members)
        assert np.array_equal(np.flatnonzero(result["cluster"] == own["cluster"][0]), members)
        np.testing.assert_allclose(own["mass"], np.sum(np.abs(t[members]) ** power))
        # MNE's enumeration counts the observed data in place of one sign pattern.
        np.testing.assert_allclose(own["p"], expected, atol=2.01 / 256)


def test_tfce_p_is_the_rank_among_the_maxima(null):
    result = null.lmm.tfce(e=0.5, h=1)
    maxima = abs(null["null"].lmm.tfce(e=0.5, h=1)).max(["frequency", "time"])
    expected = (1 + (maxima >= abs(null["stat"].lmm.tfce(e=0.5, h=1))).sum("resample")) / 200
    xr.testing.assert_allclose(result["p"], expected.where(null["stat"].notnull()).compute())
    np.testing.assert_allclose(result["null_max"], maxima.T)


@pytest.mark.parametrize("name", ["max", "stepdown"])
def test_step_down_max(null, name):
    result = null.lmm.correct(name)
    for term in range(2):
        stat, maps = np.abs(null["stat"][term].values).ravel()[1:], np.abs(null["null"][:, term].values)
        maps, expected, highest = maps.reshape(199, -1)[:, 1:], np.zeros(35), 0
        for f in np.argsort(-stat):
            highest = expected[f] = max(highest, (1 + np.sum(maps[:, stat <= stat[f]].max(axis=1) >= stat[f])) / 200)
        np.testing.assert_allclose(result["p"][term].values.ravel()[1:], expected)


def troendle(table):
    """Step-down minimum p for the first row of a (row, hypothesis) table."""
    p = np.mean(table[None] >= table[:, None], axis=1)
    out, highest = np.zeros(table.shape[1]), 0
    for j in np.argsort(p[0]):
        highest = out[j] = max(highest, np.mean(p[:, p[0] >= p[0, j]].min(axis=1) <= p[0, j]))
    return out


def runs(values, threshold):
    for line, row in enumerate(values):
        for sign in (1, -1):
            for (where,) in ndimage.find_objects(ndimage.label(sign * row > threshold)[0]):
                yield line, where, np.abs(row[where])


def test_cluster_depth(null):
    result = null.sel(term="a").lmm.correct("depth", threshold=1.5).isel(term=0)
    expected = np.where(result["stat"].isnull(), np.nan, 0.0)
    for direction in (1, -1):
        table = np.zeros((200, 12))
        for row, maps in zip(table[1:], null["null"][:, 0].values):
            for _, _, values in runs(maps, 1.5):
                row[: len(values)] = np.maximum(row[: len(values)], values[::direction])
        for line, where, values in runs(result["stat"].values, 1.5):
            table[0] = np.pad(values[::direction], (0, 12 - len(values)))
            expected[line, where] = np.maximum(expected[line, where], troendle(table)[: len(values)][::direction])
    np.testing.assert_allclose(result["p"], np.where(expected == 0, 1, expected))
    assert 0 < (result["p"] < 0.2).sum() < 35
    shuffled = null.sel(term="a").isel(time=np.random.default_rng(0).permutation(12))
    xr.testing.assert_equal(shuffled.lmm.correct("depth", threshold=1.5)["p"].sortby("time")[0], result["p"])


@pytest.mark.parametrize(
    ("ours", "theirs"), [("fdr", "fdr_bh"), ("fdr_by", "fdr_by"), ("holm", "holm"), ("bonferroni", "bonferroni")]
)
def test_pointwise_corrections_are_statsmodels(null, ours, theirs):
    raw = null.lmm.correct("none")["p"].values.reshape(2, -1)[:, 1:]
    for across in (False, True):
        adjusted = null.lmm.correct(ours, across_terms=across)["p"].values.reshape(2, -1)
        expected = [multipletests(p, method=theirs)[1] for p in ([raw.ravel()] if across else raw)]
        np.testing.assert_allclose(adjusted[:, 1:].ravel(), np.concatenate(expected))
        assert np.isnan(adjusted[:, 0]).all()


@pytest.mark.parametrize("tail", ["two-sided", "greater", "less"])
def test_p_leaves_the_resamples_only_where_none_is_as_extreme(tail):
    data, differences = paired(n_subjects=30)
    null = data.lmm.permute(data.lmm.fit("~ a + (1|subject)"), n_resamples=99, seed=0)
    orient = {"two-sided": abs, "greater": lambda x: x, "less": lambda x: -x}[tail]
    count = (orient(null["null"]) >= orient(null["stat"])).sum("resample").values[0]
    parametric = np.minimum(stats.ttest_1samp(differences, 0, alternative=tail).pvalue, 0.01)
    assert 0 < np.sum(count == 0) < 30
    np.testing.assert_allclose(
        null.lmm.correct("none", tail=tail)["p"][0], np.where(count, (1 + count) / 100, parametric)
    )


def test_satterthwaite_p_warns_only_of_a_slope_that_the_formula_lacks():
    data = crossed(slope=1, n_subjects=16, n_items=12)
    with pytest.warns(xlmm.ValidityWarning, match="'a' are too small.*random slope"):
        data.lmm.test("~ a + (1|subject) + (1|item)", correction="fdr", p_values="satterthwaite")
    formula = "~ a + b + (1 + a|subject) + (1 + a|item)"
    with warnings.catch_warnings():
        warnings.simplefilter("error", xlmm.ValidityWarning)
        result = data.lmm.test(formula, correction="none", p_values="satterthwaite")
    np.testing.assert_allclose(result["p"], data.lmm.fit(formula)["p_term"])


def test_minimum_p_across_terms(null):
    alone, joint = null.lmm.tfce(), null.lmm.tfce(across_terms=True)
    pool = np.column_stack([abs(alone["tfce"]).max(["frequency", "time"]), alone["null_max"]])
    least = stats.rankdata(-pool, "max", axis=1).min(axis=0) / 200
    expected = np.mean(least <= alone["p"].values[..., None] + 1e-12, axis=-1)
    np.testing.assert_allclose(joint["p"], np.where(alone["p"].isnull(), np.nan, expected))
    assert not (joint["p"] < alone["p"]).any() and (joint["p"] > alone["p"]).any()


def test_corrections_share_one_pass_and_a_reloaded_null_gives_the_same(null, tmp_path):
    null.to_netcdf(tmp_path / "null.nc", engine="h5netcdf")
    together = null.lmm.correct(METHODS)
    with xr.open_dataset(tmp_path / "null.nc") as reloaded:
        for method in METHODS:
            alone = reloaded.lmm.correct(method)
            xr.testing.assert_equal(alone, together[method][list(alone)])
            assert together[method]["p"][:, 0, 0].isnull().all() and together[method]["p"].count() == 70
            assert "199 resamples (seed 1)" in together[method].lmm.summary()


@pytest.mark.parametrize("method", ["depth", "none"])
def test_without_maxima_or_an_adjustment_terms_are_joined_by_bonferroni(null, method):
    alone, joint = (null.lmm.correct(method, across_terms=across)["p"] for across in (False, True))
    assert (alone < 0.4).any()
    xr.testing.assert_allclose(joint, np.minimum(2 * alone, 1), rtol=1e-15, atol=0)


@pytest.mark.parametrize("tail", ["greater", "less"])
def test_the_models_p_for_one_tail(tail):
    data, differences = paired(repeats=1)
    result = data.lmm.test("~ a + (1|subject)", correction="none", p_values="satterthwaite", tail=tail)
    regular = ~result["singular"].values  # on the boundary the model pools its two variances
    expected = stats.ttest_1samp(differences, 0, alternative=tail).pvalue
    assert regular.sum() > 20
    np.testing.assert_allclose(result["p"][0, regular], expected[regular], rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_feature_without_a_statistic_takes_no_part_in_the_resamples(null, method):
    null, inside = null.compute(), null["time"] < 0.55
    masked = null.assign(stat=null["stat"].where(inside)).lmm.correct(method)
    blank = null.assign({name: null[name].where(inside) for name in ("stat", "null")}).lmm.correct(method)
    xr.testing.assert_equal(masked, blank)
    if method != "depth":  # which corrects over as many depths as there are time points
        xr.testing.assert_equal(masked["p"].sel(time=inside), null.sel(time=inside).lmm.correct(method)["p"])


@pytest.mark.parametrize("method", METHODS)
def test_arrays_get_the_p_of_a_labelled_null(null, method):
    term = null.isel(term=0).compute()
    observed = Observed(term["stat"].values.ravel(), 1, float(term["df_stat"]), 1)
    blocks = np.array_split(term["null"].values.reshape(199, -1), 3)
    corrector = Corrector.of(method, term["stat"], tail="greater")
    p = corrector.p_values(observed, blocks, Counter(199, False), term["p_tail"].values.ravel())
    np.testing.assert_array_equal(p, term.lmm.correct(method, tail="greater")["p"].values.ravel())


@pytest.mark.parametrize("method", METHODS)
def test_a_coordinate_is_refused_only_where_the_result_needs_its_name(null, method):
    own = set(null.lmm.correct(method).data_vars)
    assert own - set(null.data_vars) <= reserved("result", *added_by([method], True), dims=null.dims)
    for name in ("mass", "threshold", "p_uncorrected", "observed_max", "neighbours_time", "weight"):
        labelled = null.isel(resample=slice(5)).assign_coords({name: ("time", np.arange(12.0))})
        if name in own:
            with pytest.raises(ValueError, match=f"'{name}'.*Rename"):
                labelled.lmm.correct(method)
        else:
            result = labelled.lmm.correct(method)
            assert list(result[name]) == list(range(12)) and result.lmm.summary()
            assert ("mass" in result.lmm.clusters(1)) == (method == "cluster")


def test_a_window_of_a_null_is_corrected_within_itself(null):
    one = null.sel(term="a").isel(frequency=1, time=3)
    assert one.lmm.tfce()["p"] == one.lmm.correct("max")["p"] < null.lmm.correct("max")["p"][0, 1, 3]


def test_the_default_threshold_allows_for_between_level_columns():
    data = crossed(n_subjects=20)
    result = data.lmm.test("~ b + group + (1|subject)", correction="cluster", n_resamples=9)
    np.testing.assert_allclose(result["threshold"], [np.sqrt(stats.f.isf(0.05, 2, 18)), stats.t.isf(0.025, 18)])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correction": "fwe"}, "'fwe' is not known"),
        ({"tail": "both"}, "tail='both'"),
        ({"tail": "less"}, "'b' has 2 columns"),
        ({"threshold": 2}, "no effect on the correction 'tfce'"),
        ({"correction": "cluster", "threshold": -2}, "threshold=-2"),
        ({"correction": "depth", "along": "frequency"}, "along="),
        ({"n_permutations": 5}, "not an option"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        crossed().lmm.test("~ b + (1|subject)", **options)
