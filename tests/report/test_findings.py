"""The size of a region's effect: in the table, in words and on the card."""

import pickle

import numpy as np
import pytest
import xarray as xr

from tests.designs import crossed
from tests.plot.test_pages import Page

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BAND = ["estimate", "lower", "upper"]
FORMULA = "~ a + b + (1 + a|subject) + (1|item)"


@pytest.fixture(scope="module")
def data():
    data = crossed(0, {"time": 4}, slope=0.3, effect=0, lost=0)
    shift = (data["a"] == "a2") + (data["b"] == "b2") * 1.0
    return (data + shift * xr.DataArray([0, 3, 4, 0], dims="time")).assign_attrs(units="uV")


@pytest.fixture(scope="module")
def null(data):
    null = data.lmm.permute(data.lmm.fit(FORMULA), n_resamples=199, seed=1)
    estimate = null["beta"][1].drop_vars("coef").where(null["term"] == "a").T
    return null.assign(estimate=estimate, lower=estimate - 0.5, upper=estimate + 1)


def test_the_table_has_the_means_and_westfall_kenny_and_judds_d(data, null):
    table = null.lmm.correct("max").lmm.clusters()
    assert list(table.columns[-5:]) == ["p", *BAND, "d"] and table.loc[1, [*BAND, "d"]].isna().all()
    # Their formula is for a contrast of ±0.5, whose slope variance counts a quarter.
    coded = data.assign_coords(c=(data["a"] == "a2") - 0.5)[:, 1:3].lmm.fit("~ c + b + (1 + c|subject) + (1|item)")
    beta = coded["beta"].sel(coef="c").values
    d = beta / np.sqrt([1, 0.25, 1] @ coded["sd"].values ** 2 + coded["sigma"].values ** 2)
    expected = [beta.mean(), beta.mean() - 0.5, beta.mean() + 1, d.mean()]
    np.testing.assert_allclose(table.loc[0, [*BAND, "d"]].astype(float), expected, rtol=1e-6)


def test_d_does_not_depend_on_the_scale_of_weights(data):
    weights = np.linspace(1, 3, len(data))
    results = (data.lmm.test(FORMULA, weights=w, n_resamples=99, seed=1) for w in (weights, 100 * weights))
    assert np.ptp([result.lmm.clusters()["d"][0] for result in results]) < 1e-6


def test_a_result_without_a_band_has_an_estimate_and_no_bounds(null):
    whole = null.lmm.correct("max")
    old = whole.drop_vars([*BAND, "r2_marginal", "r2_conditional"])
    row = old.lmm.clusters().iloc[0]
    assert row["estimate"] == pytest.approx(whole.lmm.clusters()["estimate"][0]) and row[BAND[1:]].isna().all()
    assert "band" not in old.lmm.summary().split("\n\n")[1]
    with pytest.raises(ValueError, match="no simultaneous band"):
        old.lmm.negligible(1)


@pytest.mark.parametrize(
    ("correction", "claim"),
    [
        ("tfce", "does not establish an effect at any single feature"),
        ("cluster", "does not establish an effect at any single feature"),
        ("max", "holds for each feature"),
        ("fdr", "at most 5% of the significant features"),
        ("none", "uncorrected, so about 5%"),
    ],
)
def test_the_paragraph_claims_what_the_correction_supports(null, correction, claim):
    result = null.lmm.correct(correction)
    text, row = result.lmm.summary().split("\n\n")[1], result.lmm.clusters().iloc[0]
    assert claim in text and "peak √F" in text
    assert f"{row['estimate']:.2f} µV for a2 minus a1 (95% simultaneous band {row['lower']:.2f} to" in text


def test_a_band_over_zero_in_a_significant_region_is_explained(null):
    result = null.lmm.correct("tfce")
    assert "can include zero" not in result.lmm.summary()
    assert "can include zero" in result.assign(lower=result["lower"] - 9).lmm.summary()


def test_absence_is_claimed_only_from_the_band(null):
    result = null.lmm.correct("max")
    text = result.isel(time=[0, 3]).lmm.summary()
    reach = max(abs(result[end][0, [0, 3]]).max().item() for end in BAND[1:])
    assert "does not show that there is no effect" in text and f"up to {reach:#.3g} µV" in text
    assert "(±2 µV) at 2 of 4 features" in result.lmm.summary(sesoi=2)
    for sesoi in 2, {"a": 2}, xr.DataArray([2, 0.1, 0.1, 2], dims="time"):
        assert result.lmm.negligible(sesoi).values.tolist() == [[True, False, False, True], [False] * 4]
    assert not result.lmm.negligible({"b": 9}).any() and result.sel(term="a").lmm.negligible({"a": 9}).all()
    for sesoi in 0, -1, np.nan, "1", True, {}, {"c": 1}, xr.DataArray([1], dims="other"):
        with pytest.raises(ValueError, match="sesoi="):
            result.lmm.negligible(sesoi)


def test_the_card_is_a_string_whose_labels_stay_text(data):
    name = "<i>&amp;"
    data = data.rename(a=name, time="channel").assign_coords(channel=["<b>", "<script>", "<u>", "D"])
    data = data.assign_coords(z=data["x"] + 0.1 * data["session"]).assign_attrs(units="<s>").where(data["channel"] != 9)
    data[:, 3] = 1
    formula = f"~ `{name}` + x + z + (1|subject)"
    for ds in data.lmm.test(formula, correction="max", n_resamples=99, seed=1), data.lmm.fit(formula):
        text = ds.lmm.summary()
        page = Page(text._repr_html_())
        assert isinstance(text, str) and pickle.loads(pickle.dumps(text)) == text
        assert not page.tags & {"i", "script", "u", "s"} and formula in page.text
        assert any("flat or fitted perfectly" in line and line.startswith("Of 4 fits") for line in page.text)
    assert "Variance inflation factors" in text and any(line.startswith("z overlaps") for line in page.text)


def test_intervals_say_where_they_exclude_zero(data):
    fit = data.lmm.fit(FORMULA)
    bands = data.lmm.intervals(fit, level=0.99, n_resamples=199, seed=1)
    methods, text = bands.lmm.summary(sesoi={"a": 2}).split("\n\n")
    assert "99% simultaneous band" in methods and "199 resamples (seed 1)" in methods
    peak = " ".join(f"{bands[name].sel(term='a', time=0.2).item():.2f}" for name in BAND).split()
    assert "The band of a lay above zero at time 0.1 to 0.2. The largest estimate was " in text
    assert "{} µV ({} to {}), at time 0.2. Its 99% simultaneous band lay within".format(*peak) in text
    assert text.count("The band of") == 4 and "(±2 µV) at 2 of 4 features" in text
    assert "The estimate of a was {} µV ({} to {}).".format(*peak) in bands.sel(term="a", time=0.2).lmm.summary()
    lazy = data.chunk(time=2).lmm.intervals(fit, terms="a", simultaneous=False).lmm.summary()
    assert "robust pointwise band" in lazy and "about 5% of the features" in lazy and "resamples" not in lazy
    assert lazy.split("\n\n")[1] in Page(lazy._repr_html_()).text


def test_a_finding_is_limited_to_levels_that_were_not_resampled():
    data = crossed(0, {"time": 2}, n_subjects=12)
    data = data.assign_coords(lab=("trial", [int(name[1:]) % 3 for name in data["subject"].values]))
    limit, formula = "The findings hold for these 3 levels of lab, and may not for others.", "~ a + (1|lab/subject)"
    text = data.lmm.test(formula, n_resamples=99, seed=1).lmm.summary()
    assert text.endswith(limit) and limit in Page(text._repr_html_()).text
    assert data.lmm.intervals(data.lmm.fit(formula), n_resamples=99).lmm.summary().endswith(limit)
    assert "these 3" not in data.lmm.test(formula, generalize_over="lab", n_resamples=99, seed=1).lmm.summary()
