"""Overlap correction, against MNE, a dense regression and the simulator's truth."""

import mne
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xlmm
from tests.support import shared
from xlmm import sim
from xlmm._design.design import build_design
from xlmm._io import overlap
from xlmm._methods.deconvolve import gram, timeline

pytestmark = pytest.mark.filterwarnings("ignore:Of .* trials")
SFREQ, TIMES = 20.0, (-0.2, 0.8)
LAGS = np.arange(-4, 17)


def recording(seed=0, n=1200, channels=("Cz", "Pz"), first_samp=0, types="eeg"):
    """Noise, with events from before the first lag fits until after the last does."""
    rng = np.random.default_rng(seed)
    info = mne.create_info(list(channels), SFREQ, types)
    raw = mne.io.RawArray(rng.normal(size=(len(channels), n)), info, first_samp, verbose=False)
    samples = np.cumsum(np.r_[1, rng.integers(3, 15, n)])
    samples = samples[samples < n]
    events = pd.DataFrame({"onset": samples / SFREQ, "event": rng.choice(["a", "b"], len(samples))})
    raw.set_annotations(mne.Annotations(events["onset"], 0, events["event"].tolist()))
    return raw, events.assign(x=rng.normal(size=len(events)))


def dense(y, events, x, lags=LAGS):
    """The time-expanded matrix as the textbooks write it, with (predictor, lag) columns."""
    out = np.zeros((y.shape[1], x.shape[1], len(lags)))
    for sample, row in zip(np.rint(events["onset"] * SFREQ).astype(int), x):
        for i, lag in enumerate(lags):
            if 0 <= sample + lag < len(out):
                out[sample + lag, :, i] += row
    return out.reshape(len(out), -1)


def solved(matrix, y):
    good = np.isfinite(y).all(axis=0)
    return np.linalg.lstsq(matrix[good], y[:, good].T, rcond=None)[0]


def regressed(trials, x):
    """Least squares on the trials at each time, as ((predictor, lag), channel)."""
    by_lag = [solved(x, values.T) for values in np.moveaxis(trials.dropna("time", how="all").values, -1, 0)]
    return np.stack(by_lag, axis=1).reshape(-1, trials.shape[1])


@pytest.mark.parametrize("reject", [None, {"eeg": 60e-6}])
def test_the_means_of_the_trials_are_mnes_coefficients(reject):
    folder = shared("data/muse_n170_continuous")
    trials = xlmm.deconvolve(folder / "*_raw.fif", "~ event", times=TIMES, reject=reject)
    assert trials.attrs["units"] == "V" and set(trials["subject"].values) == {"s01", "s02", "s03"}
    for subject, own in trials.groupby("subject"):
        raw = mne.io.read_raw(folder / f"{subject}_raw.fif", verbose=False)
        events, names = mne.events_from_annotations(raw, verbose=False)
        with mne.use_log_level("error"):
            expected = mne.stats.linear_regression_raw(raw, events, names, *TIMES, reject=reject)
        means = own.groupby("event").mean()
        for name, evoked in expected.items():
            np.testing.assert_allclose(means.sel(event=name), evoked.data, rtol=1e-6, atol=1e-15)
    assert bool(trials.isnull().mean() > 0.02) == bool(reject)


@pytest.mark.parametrize("formula", ["~ event * x + (1|subject)", "~ event + bs(x, df=4)", "~ 0 + x"])
def test_splines_bad_spans_edges_and_a_late_first_sample(formula, monkeypatch):
    for module in (timeline, gram):
        monkeypatch.setattr(module, "BLOCK", 300)
    raw, events = recording(first_samp=777)
    raw.annotations.append(raw.first_time + np.array([10, 30.5]), [4, 0.1], ["BAD_blink"] * 2)
    raw[1, 900:903] = np.nan
    y = raw.get_data(reject_by_annotation="NaN", verbose=False)
    events = pd.concat([events, events[5:6].assign(x=0.3)]).sample(frac=1, random_state=0).reset_index(drop=True)
    with pytest.warns(UserWarning, match=r"NaN at some times and [1-9] at all"):
        trials = xlmm.deconvolve(raw, formula, times=TIMES, events=events)
    np.testing.assert_array_equal(trials["x"], events["x"])
    x = build_design(formula.removesuffix(" + (1|subject)"), events).x
    expected = solved(dense(y, events, x), y)
    np.testing.assert_allclose(regressed(trials, x), expected, atol=1e-10)
    beta = trials.lmm.fit(formula.removesuffix(" + (1|subject)"))["beta"].transpose("coef", "time", "channel")
    np.testing.assert_allclose(beta.values.reshape(expected.shape), expected, atol=1e-8)


def test_annotations_tables_and_arrays_are_the_same_events(tmp_path):
    raw, events = recording(first_samp=777)
    raw.crop(3.0).save(tmp_path / "sub-07_raw.fif", fmt="double", verbose=False)
    events = events.assign(onset=events["onset"] - 3).query("onset > -0.01")
    events.rename(columns={"event": "trial_type"}).to_csv(tmp_path / "sub-07_events.tsv", sep="\t", index=False)
    expected = xlmm.deconvolve({"07": raw}, "~ event", times=TIMES)
    array = mne.events_from_annotations(raw, verbose=False)[0]
    for given in (None, events.assign(participant=7), tmp_path / "*.tsv", {"07": array}):
        trials = xlmm.deconvolve(tmp_path / "sub-07_raw.fif", "~ event", times=TIMES, events=given)
        np.testing.assert_allclose(trials, expected, atol=1e-12)
        assert set(trials["subject"].values) == {"07"}
    joined = xlmm.deconvolve(raw, "~ condition + x", times=TIMES, metadata=events[["x"]])
    np.testing.assert_allclose(joined, xlmm.deconvolve(raw, "~ event + x", times=TIMES, events=events))
    joined.to_netcdf(tmp_path / "trials.nc")


def test_kinds_have_their_own_formulas_and_times():
    raw, events = recording()
    events["event"] = np.where(events.index % 3, "stimulus/" + events["event"], "press")
    events.loc[7, "event"], events.loc[[4, 20, 31], "x"] = "pause", np.nan
    formulas, times = {"stimulus": "~ event + x", "press": "~ 1"}, {"stimulus": TIMES, "press": (-0.5, 0.1)}
    with pytest.warns(UserWarning, match="1 events have no formula"), pytest.warns(UserWarning, match="3 of .* lack"):
        trials = xlmm.deconvolve(raw, formulas, times=times, events=events)
    shown, pressed = events[events["event"].str.startswith("stim")], events.query("event == 'press'")
    x = np.column_stack([np.ones(len(shown)), shown["event"] == "stimulus/b", shown["x"].fillna(0), shown["x"].isna()])
    x[shown["x"].isna(), :3] = 0
    y, ones = raw.get_data(), np.ones((len(pressed), 1))
    expected = solved(np.hstack([dense(y, shown, x), dense(y, pressed, ones, range(-10, 3))]), y)
    kinds = dict(list(trials.groupby("event_kind")))
    ours = np.vstack([regressed(kinds["stimulus"], x), regressed(kinds["press"], ones)])
    np.testing.assert_allclose(ours, expected, atol=1e-10)


def test_runs_share_their_responses_which_do_not_reach_across_a_join():
    (first, own), (second, others) = recording(1, 600), recording(2, 500)
    trials = xlmm.deconvolve({"s": [first, second]}, "~ event", times=TIMES)
    xs = [build_design("~ event", table).x for table in (own, others)]
    matrix = np.vstack([dense(r.get_data(), e, x) for r, e, x in zip((first, second), (own, others), xs)])
    expected = solved(matrix, np.hstack([first.get_data(), second.get_data()]))
    np.testing.assert_allclose(regressed(trials, np.vstack(xs)), expected, atol=1e-10)
    events = pd.concat([own.assign(run=1), others.assign(run=2)])
    np.testing.assert_allclose(xlmm.deconvolve({"s": [first, second]}, "~ event", times=TIMES, events=events), trials)
    joined = mne.concatenate_raws([first.copy(), second], verbose=False)
    np.testing.assert_allclose(xlmm.deconvolve(joined, "~ event", times=TIMES), trials, atol=1e-10)


@pytest.mark.filterwarnings("ignore:.*absent from some recordings")
def test_subjects_may_differ_in_channels_levels_and_projectors(monkeypatch):
    first, own = recording(1)
    second, others = recording(2, channels=("Pz", "Oz", "Cz", "EOG"), types=["eeg"] * 3 + ["eog"])
    first.info["bads"] = ["Pz"]
    second.set_eeg_reference(projection=True, verbose=False)
    own.loc[0, "event"] = "rare"  # at the edge, so that some of its lags are never seen
    events = pd.concat([own.assign(subject=1, group="p")[::-1], others.assign(subject=2, group="q")])
    trials = xlmm.deconvolve([first, second], "~ event * group", times=TIMES, events=events)
    alone = xlmm.deconvolve(second.copy().apply_proj(verbose=False), "~ event", times=TIMES)
    np.testing.assert_allclose(trials[len(own) :].sel(channel=alone["channel"]), alone, atol=1e-10)
    assert trials[: len(own)].notnull().any(["trial", "time"]).to_series().to_dict() == {"Cz": 1, "Pz": 0, "Oz": 0}
    monkeypatch.setattr(overlap, "_IN_MEMORY", 0)
    lazy = xlmm.deconvolve([first, second], "~ event * group", times=TIMES, events=events)
    assert lazy.chunks is not None
    xr.testing.assert_allclose(lazy.compute(), trials, atol=1e-6)


@pytest.mark.parametrize("channels", [None, 3])
def test_an_effect_that_the_timing_fakes_is_removed(channels):
    table = sim.Design(3, 40, counterbalanced={"c": ["a", "b"]}).table(0)
    table["gap"] = np.random.default_rng(0).uniform(0.2, 0.6, len(table)) + 0.2 * (table["c"] == "b")
    raw = sim.continuous(table, sim.Component("P300"), interval="gap", channels=channels, sfreq=40, seed=0)
    trials, plain = xlmm.deconvolve(raw, "~ c", times=TIMES), sim.cut(raw)
    direct = sim.epochs(table, sim.Component("P300"), channels=channels, sfreq=40, seed=0)
    assert abs(plain.groupby("c").mean().diff("c")).max() > 0.2
    xr.testing.assert_allclose(
        trials.drop_vars(["onset", "trial"]), direct.drop_vars("trial", errors="ignore"), atol=1e-5
    )
    xr.testing.assert_equal(sim.truth(trials), sim.truth(plain))


def test_constant_intervals_are_refused():
    design = sim.Design(2, 40, within={"c": ["a", "b"]})
    for interval in (0.5, 0.505):
        with pytest.raises(ValueError, match="constant interval of 0.5"):
            xlmm.deconvolve(sim.continuous(design, interval=interval, seed=0), "~ c", times=TIMES)
    xlmm.deconvolve(sim.continuous(design, interval=0.5, seed=0), "~ c", times=(0, 0.45))
    raw, events = recording()
    pairs = pd.concat([events.assign(event="cue"), events.assign(event="target", onset=events["onset"] + 0.1)])
    for formula in ("~ event", {"cue": "~ 1", "target": "~ 1"}):
        with pytest.raises(ValueError, match="constant interval"):
            xlmm.deconvolve(raw, formula, times=TIMES, events=pairs)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"recordings": np.zeros((2, 9))}, "needs the continuous recording"),
        ({"recordings": []}, "no recordings"),
        ({"formula": "~ size"}, "names 'size'"),
        ({"formula": "~ offset(onset)"}, "same at every lag"),
        ({"formula": {"c": "~ 1"}}, "No event is called 'c'"),
        ({"formula": {"a": "~ 1", ("a", "b"): "~ 1"}}, "Give it one kind"),
        ({"formula": {"a": "~ 1"}, "times": {"b": TIMES}}, "a pair for each"),
        ({"times": (0.8, -0.2)}, "first and last time"),
        ({"times": (-200, 800)}, "in seconds"),
        ({"events": pd.DataFrame({"sample": [1, 2]})}, "column 'onset'"),
        ({"events": pd.DataFrame({"onset": [100, 200, 300]})}, "in seconds"),
        ({"events": pd.DataFrame({"onset": [1, 2], "subject": "other"})}, "no events for subject 1"),
        ({"reject": 1e-4}, "units"),
        ({"reject": {"eog": 1}}, "picks="),
        ({"reject": "yes"}, "positive range"),
    ],
)
def test_errors_say_what_to_do(change, message):
    with pytest.raises(ValueError, match=message):
        xlmm.deconvolve(**{"recordings": recording()[0], "formula": "~ event", "times": TIMES} | change)
