"""Samples and channels never turn into trials, nor trials into features."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import xlmm
from tests.io.files import noise

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TIMES = [-0.1, 0.0, 0.1, 0.2]
TRIALS = {"subject": ["s1", "s2"], "trial": [1, 2, 3]}


def crossed(**columns):
    frame = pd.MultiIndex.from_product(columns.values(), names=list(columns)).to_frame(index=False)
    return frame.assign(value=noise(len(frame)))


@pytest.mark.parametrize(
    "features, options, dims",
    [
        ({".key": ["A", "B"], ".time": TIMES}, {}, ("channel", "time")),
        ({"where": ["Fz", "Cz"], "latency": TIMES}, {}, ("channel", "time")),
        ({"roi": ["A", "B"], "sample": [1, 2, 3]}, {}, ("roi", "sample")),
        ({"timebins": [0, 4, 8]}, {"time_unit": "ms"}, ("time",)),
        ({"zeit": [0, 4, 8]}, {"time_unit": "ms"}, ("time",)),
        ({"zeit": [0, 4, 8]}, {"time_unit": "ms", "dims": ["zeit"]}, ("zeit",)),
        ({"zeit": TIMES}, {}, ("zeit",)),
        ({"ort": ["A", "B"], "time": TIMES}, {"trial": list(TRIALS)}, ("ort", "time")),
    ],
)
def test_a_column_that_comes_again_in_each_trial_is_a_dimension(features, options, dims):
    frame = crossed(**TRIALS, **features)
    data = xlmm.from_dataframe(frame.assign(condition=frame["trial"].map({1: "a", 2: "b", 3: "a"})), **options)
    np.testing.assert_array_equal(data.transpose("trial", *dims).values.ravel(), frame["value"])
    assert data["condition"].values.tolist() == list("aba") * 2
    if "time_unit" in options:
        assert data[dims[0]].values.tolist() == [0, 0.004, 0.008]


def test_tables_without_trial_numbers_and_with_the_recordings_clock():
    averages = crossed(subject=[1, 2], condition=["a", "b"], roi=["A", "B"], sample=range(5))
    assert xlmm.from_dataframe(averages).sizes == {"trial": 4, "roi": 2, "sample": 5}
    with pytest.warns(UserWarning, match="'ort'.*taken for trials"):
        assert xlmm.from_dataframe(crossed(subject=[1, 2], ort=list("ABCD"), time=TIMES)).shape == (8, 4)
    report = crossed(SESSION_LABEL=["a", "b"], TRIAL_INDEX=[1, 2], SAMPLE_INDEX=range(8))
    with pytest.warns(UserWarning, match="left out the columns 'TIMESTAMP'"):
        assert xlmm.from_dataframe(report.assign(TIMESTAMP=9000 + 2 * report.index), value="value").shape == (4, 8)


def test_trials_that_are_counted_within_a_condition_stay_trials():
    for name in ("condition", "StimType", "pp"):
        assert xlmm.from_dataframe(crossed(**{name: ["a", "b"]}, **TRIALS, time=TIMES)).shape == (12, 4)
    frame = crossed(hand=["l", "r"], **TRIALS, time=TIMES)
    assert xlmm.from_dataframe(frame.assign(rt=np.repeat(noise(12), 4))).shape == (12, 4)
    assert xlmm.from_dataframe(frame, trial=["hand", *TRIALS]).shape == (12, 4)
    assert xlmm.from_dataframe(crossed(subject=[1, 2], hand=["l", "r"], time=TIMES)).shape == (4, 4)


@pytest.mark.parametrize(
    "frame, options, reason",
    [
        (crossed(**TRIALS, ort=["A", "B"], time=TIMES), {}, r"'ort'.*dims=\['time', 'ort'\].*trial=\['subject', "),
        (crossed(**TRIALS, channel=["A", "B"], time=TIMES), {"dims": ["time"]}, "values of column 'channel'"),
        (crossed(**TRIALS, channel=["A", "B"]), {"time_unit": "ms"}, "no times were found"),
        (crossed(**TRIALS, n=range(5)).assign(n=np.arange(30.0)), {}, "'n' rises within each trial"),
    ],
)
def test_what_structure_leaves_open_is_named(frame, options, reason):
    with pytest.raises(ValueError, match=reason):
        xlmm.from_dataframe(frame, **options)


@pytest.mark.parametrize(
    "names, dim, axis",
    [
        ([f"Y.{k}" for k in range(1, 12)], "sample", list(range(1, 12))),
        (["Y-1", "Y-2", "Y-3"], "sample", [1, 2, 3]),
        (["X.100", "X.50", "X0", "X50"], "sample", [-100, -50, 0, 50]),
        (["t-4ms", "t0ms", "t4ms"], "time", [-0.004, 0, 0.004]),
        (["4Hz", "8Hz"], "freq", [4, 8]),
        *((names, "channel", names) for names in (["E1", "E2", "E3"], ["T3", "T4", "T5"], ["ch1", "ch2", "ch3"])),
    ],
)
def test_numbered_columns(names, dim, axis):
    frame = pd.DataFrame(noise(6, len(names)), columns=names).assign(subject=[1, 1, 1, 2, 2, 2])
    data = xlmm.from_dataframe(frame, value=names if len(names) < 5 else None)
    assert data[dim].values.tolist() == axis
    np.testing.assert_array_equal(data, noise(6, len(names)))


@pytest.mark.parametrize("name", ["time", "timestamp"])
@pytest.mark.parametrize("step, n_samples, jitter", [(16, 4, 0.03), (2, 900, 0.25), (1000 / 60, 120, 0.1)])
def test_a_jittered_clock_goes_onto_its_grid(name, step, n_samples, jitter):
    grid = (np.arange(n_samples) - 2) * step
    frame = crossed(**TRIALS, **{name: grid})
    frame[name] += np.random.default_rng(0).uniform(-jitter, jitter, len(frame)) * step
    with pytest.warns(UserWarning, match="were moved onto it"):
        data = xlmm.from_dataframe(frame.sample(frac=1, random_state=0), time_unit="ms")
    np.testing.assert_allclose(data["time"], grid / 1000, atol=1e-9)
    np.testing.assert_array_equal(data.sortby(["subject", "trial_number"]).values.ravel(), frame["value"])


def test_an_uneven_axis_that_all_trials_share_stays():
    times = [0.0, 0.1, 0.21, 0.3]
    assert xlmm.from_dataframe(crossed(**TRIALS, time=times))["time"].values.tolist() == times


WORDS = ["subject", "trial", "time", "channel", "value", "freq", "x", "Y.1", "Y.2", "a/b", "", " ", '"', "é", "Total"]
NUMBERS = ["0", "1", "2", "0.5", "-1", "1,5", "05", "1e999", "NA", "true", "(1)", "٣"]
CELL = st.sampled_from(NUMBERS) | st.sampled_from(WORDS) | st.text(max_size=3)


@st.composite
def tables(draw):
    names = draw(st.lists(st.sampled_from(WORDS + NUMBERS[:3]), min_size=1, max_size=5, unique=True))
    cell = draw(st.sampled_from([CELL, st.sampled_from(NUMBERS), st.sampled_from(NUMBERS[:4])]))
    rows = draw(st.lists(st.lists(cell, min_size=len(names), max_size=len(names)), max_size=6))
    separator = draw(st.sampled_from(",;\t"))
    return "".join(separator.join(row) + "\n" for row in [names, *rows])


@settings(max_examples=60, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(st.text().map(str.encode) | st.binary() | tables().map(str.encode) | tables().map(str.encode))
def test_any_text_gives_a_result_or_a_value_error(tmp_path, content):
    (path := tmp_path / "any.csv").write_bytes(content)
    trials = crossed(subject=["1", "2"], time=TIMES)
    for read in (lambda: xlmm.read_epochs(path), lambda: xlmm.from_dataframe(trials, metadata=path)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                data = read()
            except ValueError as error:
                assert any(word in str(error).lower() for word in ("any.csv", "table"))
            else:
                assert data.dims[0] == "trial" and data.size
