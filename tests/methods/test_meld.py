import json
import subprocess
import warnings

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import xlmm
from tests.support import recording, require_r
from xlmm._methods.meld.steps import bootstrap_weights
from xlmm._resampling.draws import permutations, uniforms

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FORMULA = "~ condition + (1|subject) + (1|item)"
SIGNAL = np.zeros((5, 8), bool)
SIGNAL[1, 1:3] = SIGNAL[3, 6] = True


def experiment(seed=0, effect=1.0, subjects=7, levels="ab", lost=0.15):
    """Crossed subjects and items with unequal trial counts, in no order, and an effect of the last level."""
    rng = np.random.default_rng(seed)
    kept = rng.permutation(np.flatnonzero(rng.random(subjects * 36) >= lost))
    subject, item = np.divmod(kept, 36)
    level = np.concatenate([rng.permutation(36) for _ in range(subjects)])[kept] % len(levels)
    values = rng.normal(size=(len(kept), 5, 8)) + rng.normal(size=(subjects, 5, 8))[subject]
    values += effect * (level == len(levels) - 1)[:, None, None] * SIGNAL
    trials = {"subject": subject, "item": item, "condition": np.array(list(levels), object)[level]}
    trials |= {"rt": rng.normal(size=len(kept)), "group": subject % 2 == 0, "animate": item % 2 == 0}
    coords = {name: ("trial", own) for name, own in trials.items()} | {"frequency": range(5), "time": range(8)}
    return xr.DataArray(values, coords, ("trial", "frequency", "time"))


def meld(data, formula=FORMULA, **options):
    return data.lmm.meld(formula, **{"n_resamples": 19, "seed": 1, **options})


def brute_force(data, enhance, seed):
    """The paper's steps 1 to 6 for `~ condition + rt`, with a bootstrap that draws its samples."""
    y, subject = data.values.reshape(len(data), -1), data["subject"].values
    by_subject = pd.DataFrame(y).groupby(subject)
    has, levels = by_subject.count().to_numpy() >= 4, by_subject.mean()
    y, rows, masks = np.where(np.isnan(y), levels.fillna(levels.mean()).to_numpy()[subject], y), [], []
    for x in (1.0 * (data["condition"].values == "b"), data["rt"].values):
        z = np.arctanh([np.corrcoef(x[subject == s], y[subject == s].T)[0, 1:] for s in range(7)])
        z[~has] = 0
        if enhance:
            maps = xr.DataArray(z.reshape(7, 5, 8), dims=("resample", "frequency", "time"))
            z = maps.lmm.tfce(e=2 / 3).values.reshape(7, -1)
        masks.append(np.zeros(40, bool))
        for members in np.unique(has, axis=1).T:
            n, features = members.sum(), (members == has.T).all(axis=1)
            own = z[members][:, features]
            drawn = np.arange(1000 * n).repeat(np.rint(n * bootstrap_weights(n, 1000, seed)).astype(int).ravel()) % n
            error = own[drawn.reshape(1000, n)].mean(axis=1).std(axis=0, ddof=1)
            masks[-1][features] = 2 * stats.t.sf(np.abs(own.mean(axis=0)) / error, n - 1) < 0.05
        rows.append(z * masks[-1])
    _, s, v = np.linalg.svd(np.vstack(rows), full_matrices=False)
    s, v = s[s > 1e-9], v[s > 1e-9]
    if not s.size:
        return np.zeros((2, 40)), 0
    scores = xr.DataArray(y @ v.T, data["subject"].coords, ("trial", "component"))
    t = scores.lmm.fit(FORMULA + " + rt")["t"].values[1:]
    return t @ np.diag(s) @ v * masks, s.sum()


def with_gaps(data):
    """Bad rows of features in two subjects, one with three values left in a third, and scattered gaps."""
    subject, values = data["subject"].values, data.values.copy()
    values[subject == 0, 1] = values[subject == 2, 1] = values[subject == 2, 3, 4:] = np.nan
    values[np.flatnonzero(subject == 5)[3:], 0] = np.nan
    values[np.random.default_rng(0).random(values.shape) < 0.05] = np.nan
    return data.copy(data=values)


@pytest.mark.parametrize(("enhance", "gaps"), [(True, False), (False, False), (True, True)])
def test_every_step_matches_the_papers_recipe(enhance, gaps):
    warnings.simplefilter("ignore")
    data = with_gaps(experiment(effect=0.6)) if gaps else experiment(effect=0.6)
    result = meld(data, FORMULA + " + rt", tfce=enhance)
    observed, total = brute_force(data, enhance, 1)
    orders = permutations(uniforms(1, range(19), len(data)), data["subject"].values)
    assert (data["subject"].values[orders] == data["subject"].values).all()
    maps = np.abs([observed, *(brute_force(data.copy(data=data.values[own]), enhance, 1)[0] for own in orders)])
    np.testing.assert_allclose(result["stat"].values.reshape(2, -1), observed / total, atol=1e-5)
    np.testing.assert_allclose(result["null_max"].T, maps[1:].max(axis=2) / total, atol=1e-5)
    by_term = (maps.max(axis=2)[:, None, :, None] >= maps).mean(axis=0)
    final = (by_term.min(axis=(1, 2))[:, None, None] <= by_term[0]).mean(axis=0)
    np.testing.assert_allclose(result["p"].values.reshape(2, -1), final)


def test_component_t_matches_lme4(tmp_path):
    require_r()
    data, formula = experiment(), "~ condition + (condition|subject) + (1|item)"
    result = meld(data, formula)
    frame = data[:, 0, 0].to_dataframe("y")
    frame["y"] = xr.dot(data, result["components"][0]).values
    frame.to_csv(tmp_path / "scores.csv")
    script = f"cat(coef(summary(lme4::lmer(y {formula}, read.csv('scores.csv'))))[2, 3])"
    t = subprocess.run(["Rscript", "-e", script], cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert result["component_stat"][0, 0] == pytest.approx(float(t), rel=1e-3)


def test_it_recovers_a_dispersed_pattern_better_than_a_paired_t_with_tfce():
    field = xlmm.datasets.meld_field(pattern="dispersed", size=50, item_sd=0, slope_sd=0)
    result = meld(field)
    differences = field.lmm.two_stage("~ condition")["subject_beta"].isel(effect=1, drop=True)
    paired = differences.lmm.test("~ 1", dim="subject", seed=1).assign_coords(term=["condition"])
    assert xlmm.sim.scores(result, field)["mcc"] > max(0.72, xlmm.sim.scores(paired, field)["mcc"])


def test_large_item_variance_warns():
    with pytest.warns(xlmm.ValidityWarning, match="differs much between levels of 'item'"):
        meld(xlmm.datasets.meld_field(slope=1, size=35, item_sd=1, slope_sd=0))


def test_it_finds_the_known_effect_in_a_recording():
    eeg = recording("uci_alcoholism").sel(channel=["PO7", "PO8", "O1", "O2"])[:, :, :128:4]
    result = meld(eeg[eeg["condition"] != "nomatch"], "~ condition + group + (1|subject)", terms="condition")
    there = result.sel(term="condition", channel="PO8").sel(time=0.235, method="nearest")
    assert there["p"] <= 0.05 and there["stat"] < 0


def test_p_is_uniform_without_an_effect():
    warnings.simplefilter("ignore", xlmm.ValidityWarning)
    results = (meld(experiment(seed, 0), "~ condition + (1|subject)", seed=seed) for seed in range(80))
    least = np.array([result["p"].min() for result in results])
    for alpha in (0.05, 0.25, 0.5):
        assert stats.binomtest(int((least <= alpha).sum()), 80, alpha).pvalue > 0.005


def test_the_result_saves_plots_and_explores(tmp_path):
    import matplotlib

    matplotlib.use("Agg")
    meld(experiment()).to_netcdf(tmp_path / "meld.nc")
    result = xr.load_dataset(tmp_path / "meld.nc")
    assert result.lmm.clusters()["size"].sum() == SIGNAL.sum()
    assert "MELD" in result.lmm.summary() and json.loads(result.attrs["correction_parameters"])["unit"] == "subject"
    assert result.lmm.plot().axes and result.lmm.explore() is not None
    assert xlmm.plot.null_distribution(result).patches
    weights = result["singular_values"] / result["singular_values"].sum()
    np.testing.assert_allclose(xr.dot(result["component_stat"] * weights, result["components"]), result["stat"])
    matplotlib.pyplot.close("all")


def test_layout_scale_and_threads_do_not_matter():
    data = experiment()
    expected = meld(data)
    with dask.config.set(scheduler="threads", num_workers=2):
        lazy = meld(data.transpose("time", "trial", "frequency").chunk(time=3))
    renamed = data.rename(trial="epoch", subject="block")
    others = [
        lazy,
        meld((1e-13 * (data + 100)).astype("float32")),
        meld(renamed, "~ condition + (1|block) + (1|item)", dim="epoch", unit="block"),
        meld(data + 3 * data["rt"], FORMULA + " + offset(I(3 * rt))"),
    ]
    for other in others:
        for name in ("stat", "p", "null_max"):
            np.testing.assert_allclose(other[name].transpose(*expected[name].dims), expected[name], atol=2e-3)
    assert not np.allclose(meld(data, seed=2)["null_max"], expected["null_max"])


def test_level_order_only_changes_the_sign():
    for levels, sign in (("ab", -1), ("abc", 1)):
        data = experiment(levels=levels)
        turned = pd.Categorical(data["condition"].values, list(levels[-1] + levels[:-1]))
        first, second = meld(data), meld(data.assign_coords(condition=("trial", turned)))
        assert (first["p"].values[0, SIGNAL] <= 0.05).any()
        np.testing.assert_allclose(second["stat"], sign * first["stat"], atol=1e-5)
        np.testing.assert_allclose(second["null_max"], first["null_max"], atol=1e-5)


def test_a_contrast_can_be_tested():
    result = meld(experiment(levels="abc"), terms={"c - b": {"condition[T.c]": 1, "condition[T.b]": -1}})
    assert (found := result["p"].sel(term="c - b").values <= 0.05).any() and SIGNAL[found].all()
    assert (result["stat"].values[0, found] > 0).all()


def test_without_a_stable_feature_t_is_zero(tmp_path):
    result = meld(experiment(effect=0), stability=1e-12)
    assert (result["stat"] == 0).all() and (result["p"] == 1).all() and result.sizes["meld_component"] == 0
    assert result.lmm.clusters().empty
    result.to_netcdf(tmp_path / "empty.nc")


def test_empty_and_flat_features_are_left_out():
    data = experiment()
    expected = meld(data[:, :4], tfce=False)
    data[:, 4, :4], data[:, 4, 4:] = np.nan, 7.1
    with pytest.warns(xlmm.ConvergenceWarning, match="no estimates"):
        result = meld(data, tfce=False)
    assert result["p"][0, 4].isnull().all()
    np.testing.assert_allclose(result["stat"][:, :4], expected["stat"], atol=1e-6)


def test_bad_channels_are_reported_and_do_not_pass_for_slopes():
    data = experiment(effect=1.5)
    data.values[data["subject"] < 2, 1] = data.values[data["subject"] > 1, 4, 0] = np.nan
    with pytest.warns(UserWarning, match="missing at 9 features.* 1 features are left") as caught:
        result = meld(data, n_resamples=39)
    assert not [w for w in caught if w.category is xlmm.ValidityWarning]
    assert (result["p"][0].values[SIGNAL] <= 0.05).all()
    assert np.argwhere(result["p"][0].isnull().values).tolist() == [[4, 0]]
    assert f"{int(data.isnull().sum())} missing values" in result.lmm.summary()


def test_the_mismatch_negativity_is_found_despite_bad_channels():
    with pytest.warns(UserWarning) as caught:
        result = meld(recording("jager_mmn")[..., ::6], "~ condition + (1|subject)")
    assert any("values are missing" in str(w.message) for w in caught) and result["p"].notnull().all()
    peak = result.sel(term="condition", channel="Fz").sel(time=0.2, method="nearest")
    assert peak["p"] <= 0.05 and peak["stat"] > 0  # standard minus deviant


def test_subjects_without_a_correlation_and_trials_without_a_predictor_are_counted():
    data = experiment()
    with pytest.warns(UserWarning, match="In 1 of 7 levels"):
        assert meld(data[(data["subject"] > 0) | (data["condition"] == "a")])["p"].min() <= 0.05
    data["condition"].values[:3] = None
    with pytest.warns(UserWarning, match="3 of") as caught:
        result = meld(data)
    assert len(caught) == 1
    np.testing.assert_allclose(result["stat"], meld(data[3:])["stat"])


def test_designs_that_break_the_shuffle_warn():
    data = experiment(effect=0)
    with pytest.warns(xlmm.ValidityWarning, match="constant within each level of 'item'"):
        meld(data, "~ animate + (1|subject) + (1|item)")
    slopes = np.random.default_rng(0).normal(0, 0.5, (7, 5, 8))[data["subject"]]
    with pytest.warns(xlmm.ValidityWarning, match="differs between levels of 'subject'"):
        meld(data + slopes * (data["condition"].values == "b")[:, None, None])
    data = experiment()
    with pytest.warns(xlmm.ValidityWarning, match="share their components"):
        meld(data + 0.5 * data["rt"].values[:, None, None] * SIGNAL, FORMULA + " + rt", n_resamples=99)
    with pytest.warns(xlmm.ValidityWarning, match="correlated with other terms"):
        meld(data.assign_coords(rt=data["rt"] + (data["condition"] == "b")), FORMULA + " + rt", terms="condition")


@pytest.mark.parametrize(
    ("formula", "options", "text"),
    [
        (FORMULA + " + group", {}, r"'group' varies within 0 .* terms=\['condition'\]"),
        ("~ 1 + (1|subject)", {}, "'Intercept' varies within 0"),
        ("~ condition", {}, "unit="),
        (FORMULA, {"unit": "patient"}, "patient"),
        (FORMULA, {"stability": 5}, "stability"),
        (FORMULA, {"n_bootstraps": 1}, "n_bootstraps"),
        (FORMULA, {"n_resamples": 0}, "n_resamples"),
    ],
)
def test_bad_arguments(formula, options, text):
    with pytest.raises(ValueError, match=text):
        meld(experiment(), formula, **options)


def test_bad_data():
    data = experiment()
    gap, infinite = data.copy(), data.copy()
    gap.values[data["subject"] > 1], infinite[3, 0, 0] = np.nan, np.inf
    cases = {
        "No feature has 4 values": gap,
        "infinite": infinite,
        "have one": data[:, 0, 0],
        "within 2 of its 2": data[data["subject"] < 2],
        "Rename": data.rename(time="components"),
        "one kind": data.assign_coords(ch_unit=("frequency", list("VVVTT"))),
    }
    for text, bad in cases.items():
        with pytest.raises(ValueError, match=text):
            meld(bad)
