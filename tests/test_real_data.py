"""Known effects in public recordings."""

import warnings

import mne
import numpy as np
import pytest

import xlmm
from tests.support import recording

pytestmark = pytest.mark.filterwarnings("ignore::xlmm.ConvergenceWarning")


def test_the_condition_effect_in_the_uci_data():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = recording("uci_alcoholism").lmm.test("~ condition + group + (1|subject)", seed=1)
    (message,) = [str(warning.message) for warning in caught]
    assert all(name in message for name in ("X", "Y", "nd"))
    assert (result["p"].sel(term="condition", channel=["PO7", "PO8"], time=slice(0.22, 0.26)) < 0.05).all()
    first = result.lmm.clusters().iloc[0]
    assert first["term"] == "condition" and {"PO7", "PO8"} < set(first["channels"]) and first["start"] < 0.22
    assert "2000 resamples (seed 1)" in result.lmm.summary()


def test_a_crossed_model_finds_the_n1_and_no_weak_predictor():
    formula = "~ scale(freq_b) + scale(length_b) + (1|subject) + (1|item)"
    eeg = recording("tremblay_lexical_bundles")
    result = eeg.lmm.test(formula, terms=["Intercept", "scale(length_b)"], seed=1).sel(
        channel="Fz", time=slice(0.11, 0.17)
    )
    assert (result["p"][0] < 0.01).all() and (result["stat"][0] < 0).all()
    assert (result["p"][1] > 0.05).all()


@pytest.mark.parametrize("random", ["1", "1 + luminance"])
def test_the_pupil_constricts_with_luminance(random):
    result = recording("pupilla_light_reflex").lmm.test(f"~ luminance + ({random}|subject)", seed=1)
    first = result.lmm.clusters().iloc[0]
    assert first["sign"] == -1 and 0 < first["start"] < 1 and first["end"] > 2
    assert result["converged"].mean() >= 0.999


def test_slopes_converge_all_over_the_uci_data():
    fit = recording("uci_alcoholism").lmm.fit("~ condition * group + (1 + condition|subject)")
    assert fit["converged"].size == 16384 and fit["converged"].mean() >= 0.999


def test_the_mismatch_negativity_with_missing_channels():
    eeg = recording("jager_mmn")
    result = eeg.lmm.test("~ condition * session + (1|subject)", seed=1)
    assert result["p"].notnull().all()
    np.testing.assert_array_equal(result["n_obs"], eeg.count("trial"))
    result = eeg.lmm.test("~ condition + (1|subject)", seed=1)
    assert (result["p"].sel(term="condition", channel="Fz", time=slice(0.17, 0.23)) < 0.05).all()


def test_permucos_visibility_clusters():
    formula = "~ visibility * emotion * direction + (1|subject)"
    eeg = recording("permuco_attentionshifting")
    result = xlmm.test(eeg, formula, correction="cluster", mass="squared", seed=1)
    table = result.sel(term="visibility").lmm.clusters(alpha=1).query("mass > 0").sort_values("start")
    np.testing.assert_allclose(table["mass"], [4.634852, 3559.149739, 85.019645, 234.877913, 191.576178], atol=1e-3)
    assert table["size"].tolist() == [1, 131, 16, 37, 28]
    # permuco permutes residuals, so the p-values to match are those of MNE's sign flips.
    differences = eeg.groupby(["subject", "visibility"]).mean().diff("visibility").squeeze().transpose("subject", ...)
    _, clusters, p, _ = mne.stats.permutation_cluster_1samp_test(
        differences.values, t_power=2, n_permutations=4000, out_type="indices", verbose=False
    )
    np.testing.assert_allclose(table["p"], p[np.argsort([members[0] for (members,) in clusters])], atol=0.06)
    (found,) = result.lmm.clusters().itertuples()
    assert (found.term, round(found.start, 3), round(found.end, 3)) == ("visibility", 0.124, 0.251)
