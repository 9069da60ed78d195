"""The evidence that an effect varies more between levels than the formula allows."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from tests.designs import crossed
from xlmm._resampling.validity import _EVIDENCE, terms_with_excess


@pytest.mark.filterwarnings("ignore::xlmm.ConvergenceWarning")
def test_in_a_balanced_design_it_is_the_smaller_chi_square_p_of_two_factors_doubled():
    data = crossed(shape={"time": 40}, slope=0.2, lost=0)
    fit = data.lmm.fit("~ a + (1|subject) + (1|item)")
    cells = data.values.reshape(10, 9, 2, -1)
    differences, p = cells[:, :, 1] - cells[:, :, 0], []
    for axis in (0, 1):
        means, variance = differences.mean(axis=axis), 2 * fit["sigma"].values ** 2 / differences.shape[axis]
        p.append(stats.chi2.sf(len(means) * means.var(axis=0) / variance, len(means) - 1))
    expected = np.minimum(2 * np.minimum(*p), 1)
    np.testing.assert_allclose(data.lmm.permute(fit, n_resamples=1)["p_excess"][0], expected, rtol=1e-9)


def test_features_are_combined_by_simes_test():
    maps = {
        "one of many, by chance": [0.5] + [1e9] * 99,
        "one that survives their number": [0.009] + [1e9] * 99,
        "many that only count together": [0.4] * 50 + [1e9] * 50,
        "too few of those": [0.4] * 30 + [1e9] * 70,
        "one of the two that were tested": [0.4, 1e9] + [np.nan] * 98,
    }
    p = np.minimum(_EVIDENCE * np.array(list(maps.values())), 1)
    null = xr.Dataset({"p_excess": (("term", "time"), p)}, {"term": list(maps)})
    assert terms_with_excess(null) == [list(maps)[i] for i in (1, 2, 4)]
