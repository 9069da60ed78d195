"""Lower bounds on true features, against sanssouci's answers and closed testing by brute force."""

import itertools

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from tests.designs import crossed, paired
from xlmm._correction.methods import Observed
from xlmm._estimation import simes

pytestmark = pytest.mark.filterwarnings("ignore::xlmm.ConvergenceWarning")


@pytest.fixture(scope="module")
def null():
    data = crossed(1, {"frequency": 3, "time": 8}, effect=1.2)
    data[:, 0, 0] = 0
    return data.lmm.permute(data.lmm.fit("~ a + b + (1|subject) + (1|item)"), n_resamples=199, seed=1).compute()


def test_all_sign_patterns_of_one_sample_give_sanssoucis_bounds():
    """Its `get_pivotal_stats`, `linear_template` and `min_tp` (0.1.5), on scipy's t tests of all 1,024 patterns."""
    data = xr.DataArray(paired(n_subjects=10, n_times=60, effect=1.2)[1], dims=("trial", "time"))
    null = data.lmm.permute(data.lmm.fit("~ 1"))
    found = [null.lmm.discoveries(np.arange(60) // size + 1, alpha=alpha) for size, alpha in ((60, 0.05), (15, 0.2))]
    assert [table["true_at_least"].tolist() for table in found] == [[30], [8, 9, 8, 10]]


def test_the_bound_is_what_is_left_of_the_largest_subset_that_could_be_all_null():
    rng = np.random.default_rng(0)
    for _ in range(20):
        observed, scale = Observed(rng.normal(1.5, 1, 8), 1, 12.0, 0), rng.uniform(0.05, 0.6)
        p, first = 2 * stats.t.sf(np.abs(observed.stat), 12), simes.first_thresholds(observed, scale)
        subsets = (list(own) for size in range(7) for own in itertools.combinations(range(6), size))
        null = [own for own in subsets if (np.sort(p[own]) >= scale * np.arange(1, len(own) + 1) / 8).all()]
        assert simes.true_at_least(first[:6]) == 6 - max(map(len, null))


def test_of_all_sign_patterns_a_share_alpha_gets_a_bound_above_zero():
    data = xr.DataArray(paired(n_subjects=6, effect=0)[1], dims=("trial", "time"))
    null = data.lmm.permute(data.lmm.fit("~ 1")).compute()
    flipped = (null.assign(stat=own.astype(float)) for own in null["null"][:32])  # the others are their mirror images
    bounds = [own.lmm.discoveries(np.ones(30, bool), alpha=0.1)["true_at_least"][0] for own in flipped]
    assert np.count_nonzero(bounds) == int(0.1 * 32)


def test_a_results_rows_are_its_clusters(null):
    result = null.lmm.correct("cluster")
    table, clusters = null.lmm.discoveries(result), result.lmm.clusters()
    assert len(clusters) and table[clusters.columns].equals(clusters)
    for row in table.itertuples():
        own = result.sel(term=row.term)
        number = own["cluster"].sel(frequency=row.peak_frequency, time=row.peak_time, drop=True)
        (same,) = null.lmm.discoveries(own["cluster"] == number).itertuples()
        assert (same.term, same.size, same.true_at_least) == (row.term, row.size, row.true_at_least)
    assert 0 < table["true_at_least"][0] < table["size"][0]
    assert (
        null.lmm.discoveries(result.isel(time=slice(None, None, -1)).transpose("time", ...))
        .iloc[0, :5]
        .equals(table.iloc[0, :5])
    )
    assert null.lmm.discoveries(result.assign(p=result["p"] * 0 + 1)).columns.equals(table.columns)


def test_maps_are_matched_by_labels_and_broadcast(null):
    late = null["time"] > 0.25
    expected = null.lmm.discoveries(np.broadcast_to(late, (3, 8)))
    assert expected[["term", "region", "size"]].values.tolist() == [["a", 1, 15], ["b", 1, 15]]
    assert expected["true_at_least"][0] > 0 == expected["true_at_least"][1]
    for regions in (late, late[::-1], late[2:], late.astype(int).where(late), late.broadcast_like(null["stat"]).T):
        assert null.lmm.discoveries(regions).equals(expected)
    for other in (null.chunk(time=3, resample=50), null.transpose("time", ...)):
        assert other.lmm.discoveries(late).equals(expected)
    assert null.sel(term="a").lmm.discoveries(late).equals(expected[:1])
    numbered = null.lmm.discoveries(xr.where(late, 7, -2).assign_coords(term="a", frequency=0.1))
    assert numbered[["region", "size"]].values.tolist() == [[-2, 3], [7, 5]]


def test_a_feature_without_a_test_is_never_counted(null):
    masked = null.assign(stat=null["stat"].where(null["time"] > 0.25))
    bound = masked.lmm.discoveries(np.ones((3, 8), bool))["true_at_least"]
    assert bound.equals(null.sel(time=slice(0.25, None)).lmm.discoveries(np.ones((3, 5), bool))["true_at_least"])


def test_too_few_resamples_and_bad_regions(null):
    with pytest.warns(UserWarning, match="every bound is 0 unless alpha is at least 0.1"):
        assert not null.isel(resample=slice(9)).lmm.discoveries(null["time"] > 0)["true_at_least"].any()
    for regions, message in [
        (null["stat"], "must be true or false"),
        (np.ones(8, bool), r"shape \(3, 8\)"),
        (null["null"] > 0, "over \\['resample'\\]"),
        ((null["time"] > 0).assign_coords(time=null["time"] + 5), "time 5.0, which the null lacks"),
        ((null["time"] > 0).assign_coords(term="x"), "for \\['x'\\]"),
        (null, "needs a result"),
    ]:
        with pytest.raises(ValueError, match=message):
            null.lmm.discoveries(regions)
