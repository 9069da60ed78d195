"""Predictors with their own values at each feature. A fit of one feature alone, and lme4, say what is right."""

import warnings

import dask
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xlmm
from tests.designs import crossed
from tests.model.lmer_at import assert_like_lmer
from tests.support import recording
from xlmm._resampling import refits

pytestmark = pytest.mark.filterwarnings("ignore::xlmm.ConvergenceWarning", "ignore:.*trials are dropped")
CROSSED = " + (1|subject) + (1|item)"
MAPS = ("beta", "se", "df", "F", "df_den", "sd", "modes", "sigma", "loglik", "r2_marginal", "n_obs")
PLACES = [{"channel": 0, "time": 0}, {"channel": 1, "time": 1}, {"channel": 2, "time": 11}]


@pytest.fixture(scope="module")
def data():
    """`base` is over channels, `gaze` over times and `power` over both. All, and the data, have gaps."""
    data, rng = crossed(shape={"channel": 3, "time": 12}), np.random.default_rng(5)
    base = xr.Variable(("trial", "channel"), rng.normal(size=data.shape[:2]) * [1, 30, 0.01] + [0, 500, 0])
    gaze = xr.Variable(("time", "trial"), rng.lognormal(size=(12, len(data))))
    power = xr.Variable(data.dims, rng.normal(size=data.shape) + data["x"].values[:, None, None] + np.arange(12) / 4)
    slopes = rng.normal(size=10)[np.unique(data["subject"], return_inverse=True)[1]]
    data = data + gaze / 2 + power * xr.Variable("trial", slopes)
    base[3:9, 1], gaze[1, 20:24], power[40, :, 1], data[50:53, 1:, 1] = np.nan, np.nan, np.nan, np.nan
    return data.assign_coords(base=base, gaze=gaze, power=power, high=(power > 1))


@pytest.fixture(scope="module")
def flat(data):
    """`power` is constant at the first time and determined by `a` at the second."""
    power = data["power"].variable.copy()
    power[..., 0], power[..., 1] = 2.5, 3 * (data["a"].variable == "a2")
    return data.assign_coords(power=power)


def assert_alike(got, expected, names, tolerance=1e-5):
    for name in names:
        own = got[name].sel({d: expected[d] for d in got[name].dims if d in ("coef", "term", "random", "random_level")})
        scale = float(np.abs(expected[name].values).max(initial=0))
        np.testing.assert_allclose(own, expected[name], rtol=tolerance, atol=1e-2 * tolerance * scale, err_msg=name)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("~ a + base" + CROSSED, {}),
        ("~ power * a + x" + CROSSED, {"reml": False}),
        ("~ b * scale(base) + log(gaze) + I(x * power) + (1|subject)", {"weights": "w"}),
        ("~ a + power + (1 + power|subject) + (1|item)", {}),
        ("~ a + (1|subject) + (0 + power|subject)", {}),
        ("~ 0 + poly(gaze, 2) + offset(power) + (1|subject)", {}),
        ("~ high + I(gaze > 1) + factor(power > 2) + (1|item)", {}),
        ("~ a + power", {}),
    ],
)
def test_each_feature_is_fitted_with_its_own_values(data, formula, options):
    data = data.assign_coords(w=("trial", np.arange(len(data)) % 5 if options.get("weights") else np.ones(len(data))))
    fit = data.lmm.fit(formula, **options)
    for place in PLACES:
        assert_alike(fit.isel(place), data.isel(place).lmm.fit(formula, **options), MAPS)


@pytest.mark.parametrize("random", ["(1|subject) + (1|item)", "(1 + a|subject)"])
def test_many_levels_that_are_alike_share_their_sums(random):
    data = crossed(shape={"time": 10}, n_subjects=40, n_items=3, lost=0.01)
    data = data.assign_coords(z=(data.dims, np.random.default_rng(1).normal(size=data.shape)))
    fit = data.lmm.fit(f"~ a * z + {random}")
    assert_alike(fit.isel(time=3), data.isel(time=3).lmm.fit(f"~ a * z + {random}"), MAPS)


def test_counts(data):
    counts, formula = (data > 1).where(data.notnull()) * 2, "~ a + scale(base) + (1|subject)"
    fit = counts.lmm.fit(formula, family="binomial", totals=3)
    assert_alike(fit.isel(PLACES[1]), counts.isel(PLACES[1]).lmm.fit(formula, family="binomial", totals=3), MAPS)


def test_licks_against_lme4(tmp_path):
    licks = recording("jeong_licks")
    slopes = licks.lmm.fit("~ lick + order + session + (1 + lick|subject)")
    fixed = licks.lmm.fit("~ lick * session + order + (1|subject)")
    regular = np.flatnonzero(~slopes["singular"] & slopes["beta"].notnull().all("coef"))[::14]
    regular = np.r_[regular, np.abs(licks["time"].values - 0.48).argmin()]
    cases = [(slopes, t) for t in regular] + [(fixed, regular[1])]
    assert len(regular) > 2
    assert_like_lmer(tmp_path, [(licks.isel(time=t), fit.isel(time=t)) for fit, t in cases])


@pytest.mark.parametrize("random", [CROSSED, " + (1 + power|subject)"])
def test_a_constant_or_collinear_predictor_gives_way(flat, random):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = flat.lmm.fit("~ power + a" + random)
    assert len(caught) == 1 and "6 have a predictor that is constant or collinear" in str(caught[0].message)
    assert fit["beta"].sel(coef="power").isnull().values.tolist() == [[True, True] + [False] * 10] * 3
    assert fit["p_term"].sel(term="power")[:, :2].isnull().all() and fit["converged"].all()
    for time, rest in [(0, random.replace(" + power", "")), (1, random)]:
        assert_alike(fit.isel(channel=1, time=time), flat.isel(channel=1, time=time).lmm.fit("~ a" + rest), MAPS)


def test_missing_data_can_make_a_predictor_constant(data):
    rare = data["gaze"].variable.copy()
    rare[3] = np.arange(len(data)) < 5
    data = data.assign_coords(rare=rare).copy()
    data[:5, 0, 3] = np.nan
    fit = data.lmm.fit("~ a + rare" + CROSSED).isel(time=3)
    assert fit["beta"].sel(coef="rare").isnull().values.tolist() == [True, False, False]
    assert_alike(fit.isel(channel=0), data.isel(channel=0, time=3).lmm.fit("~ a" + CROSSED), MAPS)


def test_a_feature_without_any_value_of_the_predictor_is_not_fitted(data):
    gone = data.assign_coords(base=data["base"].where(data["channel"] > 0))
    fit = gone.lmm.fit("~ a * scale(base)" + CROSSED)
    assert (fit["status"][0] == 4).all() and fit["converged"][1:].all()
    assert fit.lmm.predict()["estimate"][:, 0].isnull().all()


@pytest.mark.parametrize("formula", ["~ a * base + power", "~ a * power", "~ a * poly(gaze, 2) + b:scale(base)"])
def test_predictions_and_contrasts_use_each_features_own_mean(data, formula):
    name = next(name for name in ("base", "power") if name in formula)
    questions = [
        lambda fit: fit.lmm.predict("a"),
        lambda fit: fit.lmm.predict([name, "a"]),
        lambda fit: fit.lmm.predict("a", at={name: [0, 1]}),
        lambda fit: fit.lmm.contrast("a"),
        lambda fit: fit.lmm.contrast("a", by=name),
    ]
    data = data.isel(time=[0, 1])
    fit, alone = (own.lmm.fit(formula + " + (1|subject)") for own in (data, data.isel(PLACES[1])))
    for ask in questions:
        for got in (ask(fit).isel(PLACES[1]), ask(fit.isel(PLACES[1]))):
            assert_alike(got, ask(alone), ("estimate", "se", "df"))


def test_predictions_where_the_predictor_is_constant(flat):
    fit, alone = flat.lmm.fit("~ a * power" + CROSSED), flat.isel(PLACES[0]).lmm.fit("~ a" + CROSSED)
    assert_alike(fit.lmm.predict().isel(PLACES[0]), alone.lmm.predict(), ("estimate", "se", "df"))
    assert_alike(fit.lmm.contrast("a").isel(PLACES[0]), alone.lmm.contrast("a"), ("estimate", "se", "df"))
    assert fit.lmm.predict(at={"power": 1})["estimate"].isel(PLACES[0]).isnull().all()


@pytest.mark.parametrize("formula", ["~ a * base + gaze + (1|subject)", "~ a + scale(power)" + CROSSED])
def test_chunks_and_the_order_of_dimensions_do_not_matter(flat, formula):
    def refuse(*_, **__):
        raise AssertionError("computed")

    flat = flat.isel(time=slice(4))
    lazy = flat.transpose("time", "trial", "channel").chunk(time=3, trial=100, channel=2)
    with dask.config.set(scheduler=refuse):
        fit = lazy.lmm.fit(formula)
        prediction = fit.lmm.predict()
    expected = flat.lmm.fit(formula)
    assert_alike(fit.transpose(..., "channel", "time").compute().fillna(0), expected.fillna(0), MAPS)
    xr.testing.assert_allclose(prediction.transpose(..., "channel", "time"), expected.lmm.predict(), rtol=1e-5)


def test_what_starts_from_a_saved_fit(data, tmp_path):
    formula = "~ a + scale(base) + power + (1 + power|subject)"
    data = data.isel(time=[0, 1])
    data.lmm.fit(formula).to_netcdf(tmp_path / "fit.nc")
    fit, one = xr.load_dataset(tmp_path / "fit.nc"), data.isel(PLACES[1])
    alone = one.lmm.fit(formula)
    for step in (xlmm.residuals, xlmm.marginalize, lambda *pair: xlmm.influence(*pair)["change"]):
        np.testing.assert_allclose(step(data, fit).isel(PLACES[1]), step(one, alone), rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(one.lmm.residuals(fit), one.lmm.residuals(alone), atol=1e-6)
    with pytest.raises(ValueError, match="other values of 'power'"):
        data.assign_coords(power=data["power"].where(data["a"] == "a1", -data["power"])).lmm.residuals(fit)
    with pytest.raises(ValueError, match="'base'"):
        data.drop_vars("base").lmm.residuals(fit)


def test_noise_weights_come_from_each_features_own_model(data):
    one = data.isel(channel=0)
    got, expected = (own.lmm.fit("~ a + base + (1|subject)", weights="noise") for own in (data[:, :1], one))
    np.testing.assert_allclose(got["weights"], expected["weights"], rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda d: d.lmm.fit("~ a + (1|high)"), "one level per trial"),
        (lambda d: d.assign_coords(base=d["base"].astype(str)).lmm.fit("~ base"), "real numbers"),
        (lambda d: d.lmm.fit("~ log(power)"), "infinite or undefined"),
        (lambda d: d.assign_coords(base=d["base"].fillna(np.inf)).lmm.fit("~ base"), "infinite"),
        (lambda d: d.lmm.fit("~ factor(power)"), "distinct values"),
        (lambda d: d.lmm.cbpt("~ a + base" + CROSSED), "varies over features"),
        (lambda d: d.lmm.test("~ a + base" + CROSSED, scheme="labels"), "varies over features"),
        (lambda d: d.lmm.meld("~ a + base" + CROSSED), "varies over features"),
        (lambda d: d.lmm.two_stage("~ a + base"), "varies over features"),
        (lambda d: d.assign_coords(covariate=d["time"]).lmm.fit("~ base"), "Rename"),
    ],
)
def test_refusals(data, call, text):
    with pytest.raises(ValueError, match=text):
        call(data)


@pytest.mark.parametrize(
    "formula", ["~ b * base + (1|subject)", "~ a + scale(power) + (1|subject)", "~ a + power + (power|subject)"]
)
def test_each_feature_is_flipped_with_its_own_values(data, formula):
    options = {"n_resamples": 50, "seed": 1}
    fit = data.lmm.fit(formula)
    null, band = data.lmm.permute(fit, **options).compute(), data.lmm.intervals(fit, terms=fit["term"][1], **options)
    for place in PLACES[1:]:
        one = data.isel(place)
        alone = one.lmm.fit(formula)
        assert_alike(null.isel(place), one.lmm.permute(alone, **options), ("stat", "null"), 1e-3)
        assert_alike(band.isel(place), one.lmm.intervals(alone, terms=fit["term"][1], **options), ("estimate", "se"))


@pytest.mark.parametrize(("over", "fixed"), [(2, "a + z"), (3, "a + z"), (3, "group + a * z"), (2, "0 + z")])
def test_a_large_design_refits_little_and_gives_each_features_own_test(over, fixed, monkeypatch):
    """Beyond 100 levels times coefficients, what a resample refits is judged from a stand-in."""
    rng, (subject, item) = np.random.default_rng(0), np.divmod(np.arange(70 * 8), 8)
    a, dims = (subject + item) % 2 - 0.5, ("trial", "channel", "time")
    z = rng.normal(size=(560, 2, 24)) + rng.normal(size=(70, 2, 24))[subject] + a[:, None, None] + 9
    z[:, 1] *= 1e4  # too unlike the others to share their stack
    y = rng.normal(size=z.shape) + rng.normal(size=(70, 2, 24))[subject] * (1 + a[:, None, None])
    y[:30, :, 1] = np.nan
    coords = {"subject": subject, "a": a, "group": subject % 3 == 0}
    data = xr.DataArray(y, {name: ("trial", own) for name, own in coords.items()}, dims)
    data = data.assign_coords(z=(dims[:over], z if over == 3 else z[..., 0]))
    formula, options = f"~ {fixed} + (1|subject)", {"n_resamples": 50, "seed": 1}
    null = data.lmm.permute(data.lmm.fit(formula), **options).compute()
    monkeypatch.setattr(refits, "_SMALL", np.inf)
    exact = [term for term in null["term"].values if fixed != "a + z" or term == "z"]
    for place in PLACES[:2]:
        alone = data.isel(place).lmm.permute(data.isel(place).lmm.fit(formula), **options)
        assert_alike(null.isel(place), alone.sel(term=exact), ("stat", "null"), 1e-3)
        # A coefficient that is not refitted changes the variance by under a hundredth.
        np.testing.assert_allclose(null["stat"].isel(place), alone["stat"], rtol=0.01 / 2)
        np.testing.assert_allclose(null["null"].isel(place).std("resample"), alone["null"].std("resample"), rtol=0.01)


def test_other_terms_are_tested_where_the_predictor_is_constant(flat):
    options = {"n_resamples": 50, "seed": 1}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        null = flat.lmm.permute(flat.lmm.fit("~ power + a + (1|subject)"), **options).compute()
    assert len(caught) == 1, [str(warning.message) for warning in caught]
    assert null["stat"].isnull().sum(["channel", "time"]).values.tolist() == [6, 0]
    assert null["null"].isnull().equals(null["stat"].isnull().broadcast_like(null["null"]))
    one = flat.isel(PLACES[1])
    alone = one.lmm.fit("~ a + (1|subject)")
    assert_alike(null.isel(PLACES[1]), one.lmm.permute(alone, **options), ("stat", "null"), 1e-3)
    with pytest.warns(xlmm.ValidityWarning, match="random slope"):
        model = null.lmm.correct("none", p_values="satterthwaite")["p"]
    np.testing.assert_allclose(model.isel(PLACES[1]), [np.nan, alone["p_term"].item()], rtol=1e-5)


def test_a_lazy_test_is_the_same_and_can_be_drawn(flat):
    flat, options = flat.isel(time=slice(6)), {"n_resamples": 50, "seed": 1, "adjacency": {"channel": None}}
    formula = "~ a * power + base" + CROSSED
    result, lazy = (own.lmm.test(formula, **options) for own in (flat, flat.chunk(time=4, channel=2)))
    xr.testing.assert_allclose(result[["stat", "null_max", "lower"]], lazy[["stat", "null_max", "lower"]], rtol=1e-4)
    assert "power varied over channel and time" in result.lmm.summary()
    lines = xlmm.plot.waveforms(result, by="a", channel=0.2).get_lines()
    expected = result.lmm.predict("a")["estimate"].isel(channel=2)
    assert all(
        any(np.allclose(line.get_ydata(), own) for line in lines if len(line.get_ydata()) == 6) for own in expected
    )
    plt.close("all")


def test_a_contrast_is_resampled_if_its_weights_are_shared(data):
    data = data.isel(time=[0])
    with pytest.raises(ValueError, match=r"center\(base\)"):
        data.lmm.permute(fit := data.lmm.fit("~ a * base + (1|subject)"), terms=fit.lmm.contrast("a"))
    centred = data.lmm.fit("~ a * center(base) + (1|subject)")
    null = data.lmm.permute(centred, terms=centred.lmm.contrast("a"), seed=1)
    np.testing.assert_allclose(null["estimate"], fit.lmm.contrast("a")["estimate"], rtol=1e-5)
