import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import xlmm

pytestmark = pytest.mark.filterwarnings("ignore::xlmm.ConvergenceWarning")
FORMULA = "~ category + novelty + (1|image)"
CATEGORY = [-4] * 4 + [4] * 4 + [0] * 8
NOVELTY = [0, 0, 0, 2] * 2 + [2] * 4 + [0] * 4
TRUTH = ["category: face"] * 4 + ["category: house"] * 4 + ["novelty"] * 4 + ["non-selective"] * 4
OPTIONS = {"min_length": 0.06, "n_resamples": 499, "seed": 0}


def patient(seed):
    power = xlmm.datasets.broadband(16, category=CATEGORY, novelty=NOVELTY, sfreq=50, seed=seed)
    offsets = np.random.default_rng(seed).normal(size=(16, 1))
    return (power + offsets + seed).sel(time=slice(0.2, 0.42))[: 300 - 20 * seed]


@pytest.fixture(scope="module")
def patients():
    return {f"P{seed}": patient(seed) for seed in range(3)}


@pytest.fixture(scope="module")
def steps(patients):
    return xlmm.multi_step(patients, FORMULA, **OPTIONS)


def test_channels_fall_into_exclusive_groups(steps):
    truth = np.array(TRUTH * 3)
    assert steps.channels.index[17] == "P1/E2" and steps.channels["patient"].iloc[17] == "P1"
    # A channel with no effect of category has up to a 4% chance of being given one.
    wrong = steps.channels["group"].to_numpy() != truth
    assert not wrong[np.char.startswith(truth, "category")].any() and wrong.sum() <= 3
    assert list(steps.groups) == list(dict.fromkeys(TRUTH)) and steps.group_alpha == 0.01 / 3


def test_each_step_is_cbpt_at_its_own_level(steps, patients):
    alone = patients["P1"].lmm.cbpt(FORMULA, alpha=0.04, **OPTIONS)
    np.testing.assert_array_equal(steps.patients["P1"]["p"], alone["p"])
    faces = xlmm.stack_channels(patients, steps.channels.query("group == 'category: face'").index)
    with pytest.warns(xlmm.ValidityWarning, match="patient"):
        group = faces.lmm.cbpt("~ category + novelty + (1|channel)", alpha=0.01 / 3, **OPTIONS)
    assert "no independent test" in steps.groups["category: face"].lmm.summary()
    np.testing.assert_array_equal(steps.groups["category: face"]["p"], group["p"])
    assert group.lmm.clusters(steps.group_alpha)[["term", "sign"]].to_numpy().tolist() == [["category", -1]]


def test_likelihood_ratios_match_statsmodels(steps, patients):
    rows = steps.comparisons.query("group == 'category: house'")
    fixed = "~ category + novelty"
    assert [larger.removeprefix(fixed) for larger in rows["larger"]] == [
        " + (1|patient)",
        " + (1|channel)",
        " + (1|patient) + (1|channel)",
        " + (1|patient) + (1|channel)",
        " + category:novelty + (1|channel)",
        " + category:novelty + (1|channel) + (1|image)",
    ]
    houses = xlmm.stack_channels(patients, steps.channels.query("group == 'category: house'").index)
    table = houses.sel(time=slice(*rows[["start", "end"]].iloc[0])).astype(float).mean("time").to_dataframe("y")

    def loglik(groups, formula=f"y {fixed}", **options):
        return smf.mixedlm(formula, table, groups=groups, **options).fit(reml=False, method="powell").llf

    plain, by_patient, by_channel = smf.ols(f"y {fixed}", table).fit().llf, loglik("patient"), loglik("channel")
    nested = loglik("patient", re_formula="1", vc_formula={"channel": "0 + channel"})
    gains = [by_patient - plain, by_channel - plain, nested - by_patient, nested - by_channel]
    chi2 = 2 * np.array([*gains, loglik("channel", "y ~ category * novelty") - by_channel])
    np.testing.assert_allclose(rows["chi2"][:5], chi2, atol=0.02)
    np.testing.assert_array_equal(rows["significant"][:5], stats.chi2.sf(chi2, 1) < 0.01 / 3)


def test_small_groups_are_named_and_own_comparisons_are_made(patients):
    power = patients["P0"].isel(channel=[0, 1, 2, 3, 4])
    with pytest.warns(UserWarning) as caught:
        steps = xlmm.multi_step(power, FORMULA, **OPTIONS | {"group_alpha": 1e-4})
    messages = " ".join(str(warning.message) for warning in caught)
    assert "['category: house'] have one channel" in messages and "only 4 levels of 'channel'" in messages
    assert f"cannot fall below {1 / (OPTIONS['n_resamples'] + 1):.3g}" in messages
    assert list(steps.groups) == ["category: face"] and steps.comparisons.empty
    pair = ("~ category + (1|channel)", "~ category")
    with pytest.warns(UserWarning, match="could not be compared.*'age'"):
        steps = xlmm.multi_step(
            power, FORMULA, group_formula="~ category", signed=[], compare=[pair, ("~ 1", "~ age")], **OPTIONS
        )
    assert list(steps.groups) == ["category"] and steps.comparisons["smaller"][0] == pair[1]
    assert steps.comparisons["p"].isna().tolist()[:2] == [False, True]


def test_comparisons_of_bursts_allow_for_dispersion():
    bursts = xlmm.datasets.broadband(8, category=2, novelty=0, sfreq=100).sel(time=slice(0.2, 0.36))[:150] > 1
    pair = ("~ category", "~ category + novelty")
    steps = xlmm.multi_step(bursts, "~ category", compare=[pair], family="binomial", n_resamples=300, seed=0)
    row = steps.comparisons.iloc[0]
    group = xlmm.stack_channels(bursts, steps.channels.query(f"group == '{row['group']}'").index)
    table = group.sel(time=slice(row["start"], row["end"])).sum("time").to_dataframe("y")
    small, large = (smf.poisson(f"y {formula}", table).fit(disp=0) for formula in pair)
    dispersion = np.sum(large.resid_pearson**2) / large.df_resid
    assert row["chi2"] == pytest.approx(2 * (large.llf - small.llf) / dispersion, rel=1e-3)


def test_bad_options(patients):
    for formula, options, message in [
        (FORMULA, {"group_alpha": 1}, "group_alpha"),
        (FORMULA, {"compare": ["~ 1", "~ category"]}, "pairs"),
        (FORMULA, {"signed": "age"}, "no term"),
        ("~ factor(block)", {"signed": "factor(block)"}, "no sign"),
    ]:
        with pytest.raises(ValueError, match=message):
            xlmm.multi_step(patients, formula, **options)
