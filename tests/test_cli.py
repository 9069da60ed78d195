"""The command line, from files to files."""

import csv
import subprocess
import sys
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xlmm
from tests.support import recording
from xlmm._cli import main
from xlmm._cli.arguments import in_flags
from xlmm._cli.output import FILES, for_spreadsheet

FORMULA = "~ condition + (1|subject)"


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes most of a small run's time, and the report has its own tests."""
    monkeypatch.setattr(xlmm.plot, "report", lambda result, path, **shown: path.write_text("report"))


@pytest.fixture
def study(tmp_path, monkeypatch):
    """The working folder, with eeg.nc and its trial table."""
    monkeypatch.chdir(tmp_path)
    eeg = xlmm.datasets.crossed_erp(n_subjects=10, n_items=6, effect=15, sfreq=10).sel(channel=["Cz", "Pz"])
    eeg.drop_vars(["condition", "frequency"]).to_netcdf("eeg.nc")
    eeg["condition"].to_dataframe("c")[["subject", "condition", "frequency"]].to_csv("trials.csv", index=False)
    return eeg


def run(*extra, files=("eeg.nc", "-m", "trials.csv"), formula=FORMULA):
    return main(["test", *files, "--formula", formula, "--n-resamples", "99", "--seed", "1", *extra])


def error_of(capsys):
    lines = [line.split("\r")[-1] for line in capsys.readouterr().err.split("\n")]  # a slow machine shows progress
    (line,) = [line for line in lines if line and "xlmm: warning: " not in line]
    assert line.startswith("xlmm: error: ")
    return line


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_twenty_mne_files_and_a_trial_table_give_the_arrays_result(tmp_path):
    eeg, rng = recording("uci_alcoholism"), np.random.default_rng(0)
    for subject, own in eeg.groupby("subject"):
        own = own.isel(channel=rng.permutation(64))
        info = mne.create_info(own["channel"].values.tolist(), 256.0, "eeg")
        for channel, *place in zip(info["chs"], *(own[axis].values for axis in "xyz")):
            channel["loc"][:3] = place
        epochs = mne.EpochsArray(own.values.astype(float) * 1e-6, info, verbose="error")
        epochs.save(tmp_path / f"{subject}-epo.fif", verbose="error")
    table = eeg["order"].to_dataframe("n")[["subject", "group", "condition"]]
    table["epoch"] = table.groupby("subject").cumcount()
    table.sample(frac=1, random_state=0).to_csv(tmp_path / "trials.csv", index=False)
    formula = "~ condition + group + (1|subject)"
    files = (str(tmp_path / "*-epo.fif"), "--metadata", str(tmp_path / "trials.csv"))
    assert run("-o", str(tmp_path / "out"), files=files, formula=formula) == 0

    direct = xlmm.test(eeg, formula, n_resamples=99, seed=1)
    saved = xr.load_dataset(tmp_path / "out/result.nc").sel(channel=eeg["channel"].values)
    np.testing.assert_allclose(saved["stat"], direct["stat"], atol=1e-3)
    np.testing.assert_array_equal(saved["p"], direct["p"])
    written, expected = pd.read_csv(tmp_path / "out/clusters.csv"), xlmm.clusters(direct)
    assert len(expected) > 0
    assert [set(names.split()) for names in written["channels"]] == list(map(set, expected["channels"]))
    np.testing.assert_allclose(written[["start", "end", "p"]], expected[["start", "end", "p"]])
    assert "data:image/png" in (tmp_path / "out/report.html").read_text()


def test_demo_finds_the_truth_and_keeps_earlier_runs(tmp_path, monkeypatch, capsys, no_figures):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "xlmm-demo").mkdir()
    (tmp_path / "xlmm-demo/report.html").write_text("mine")
    assert main(["demo"]) == 0
    out, err = capsys.readouterr()
    truth, found = (next(line for line in out.splitlines() if f" {word} " in line) for word in ("truth", "found"))
    assert "condition" in truth and "negative" in truth and "negative" in found
    assert str(tmp_path / "xlmm-demo-2/report.html") in out and "xlmm:" not in err  # a slow machine shows progress
    assert (tmp_path / "xlmm-demo/report.html").read_text() == "mine"
    scores = xlmm.sim.scores(xr.load_dataset("xlmm-demo-2/result.nc"), xlmm.datasets.crossed_erp(seed=1))
    assert scores["precision"].sel(term="condition") > 0.9


def test_nothing_is_overwritten_unasked(study, tmp_path, capsys, no_figures):
    assert run() == 0
    folder = tmp_path / "xlmm-results"
    assert sorted(path.name for path in folder.iterdir()) == sorted(FILES)
    (folder / "clusters.csv").write_text("mine")
    assert run() == 1
    assert "--overwrite" in error_of(capsys)
    assert (folder / "clusters.csv").read_text() == "mine"
    assert run("--overwrite") == 0
    assert (folder / "clusters.csv").read_text().startswith("term,")


@pytest.mark.parametrize("failure, status", [(OSError("No space left"), 1), (KeyboardInterrupt(), 130)])
def test_a_failed_run_leaves_the_folder_as_it_was(study, tmp_path, monkeypatch, failure, status):
    def report(result, path, **shown):
        path.write_text("half")
        raise failure

    monkeypatch.setattr(xlmm.plot, "report", report)
    (tmp_path / "out").mkdir()
    (tmp_path / "out/result.nc").write_text("earlier")
    assert run("-o", "out", "--overwrite") == status
    assert {path.name: path.read_text() for path in (tmp_path / "out").iterdir()} == {"result.nc": "earlier"}


def test_options_reach_the_test(study, no_figures):
    formula = "~ condition + poly(frequency, 2) + (1|subject)"
    options = [
        "--terms",
        "poly(frequency, 2),condition",
        "--correction",
        "cluster",
        "--adjacency",
        "none",
        "--ml",
    ]
    assert run(*options, "--tmin", "0.2", formula=formula) == 0
    direct = study.sel(time=slice(0.199, None)).lmm.test(
        formula,
        terms=["poly(frequency, 2)", "condition"],
        correction="cluster",
        adjacency={"channel": None},
        reml=False,
        n_resamples=99,
        seed=1,
    )
    saved = xr.load_dataset("xlmm-results/result.nc")
    for name in ("stat", "p", "se"):
        np.testing.assert_allclose(saved[name], direct[name], rtol=1e-5)


def test_durations_weights_and_estimates_reach_the_files(study, capsys):
    study = study.sel(channel="Pz").assign_coords(time=pd.to_timedelta(study["time"].values - 1, unit="s").round("ms"))
    study.assign_coords(w=("trial", np.linspace(1, 2, len(study)))).to_netcdf("timed.nc")
    assert run("--weights", "w", files=["timed.nc"]) == 0
    out, table = capsys.readouterr().out, pd.read_csv("xlmm-results/clusters.csv")
    saved = xr.load_dataset("xlmm-results/result.nc")
    assert "days" not in out and "with a mean estimate of" in " ".join(out.split()) and "weights" in saved
    assert -0.8 <= table["start"][0] <= -0.6 and table["d"][0] == pytest.approx(saved.lmm.clusters()["d"][0])
    assert Path("xlmm-results/report.html").read_text("utf-8").count("<img") == 4
    assert run("--sesoi", "0") == run("--sesoi", "1", "--scheme", "labels") == 2


def test_discoveries_add_two_columns_and_change_nothing_else(study, no_figures, capsys):
    assert run("-o", "plain") == run("-o", "bounded", "--discoveries") == 0
    assert capsys.readouterr().out.count("true at least") == 1
    (plain, without), (result, table) = (
        (xr.load_dataset(f"{folder}/result.nc"), pd.read_csv(f"{folder}/clusters.csv"))
        for folder in ("plain", "bounded")
    )
    xr.testing.assert_identical(result, plain)
    expected = study.lmm.permute(study.lmm.fit(FORMULA), n_resamples=99, seed=1).lmm.discoveries(result)
    assert table.iloc[:, :-2].equals(without) and 0 < table["true_at_least"][0] == expected["true_at_least"][0]


def test_latencies_get_a_table_of_their_own(study, no_figures, capsys):
    assert run("--latency", "0.1", "0.7", "--measure", "peak") == 0
    assert "The peak latency of condition at Pz was 0." in " ".join(capsys.readouterr().out.split())
    expected = study.lmm.latency(FORMULA, measure="peak", window=(0.1, 0.7), n_resamples=99, seed=1)
    table = pd.read_csv("xlmm-results/latency.csv", index_col="channel")
    np.testing.assert_allclose(table.loc[["Cz", "Pz"], "upper"], expected["upper"])
    assert run("--latency", "100", "700", "-o", "other") != 0
    assert "--latency 100.0 700.0 holds 0 samples" in error_of(capsys)
    assert run("--measure", "peak") == 2


def test_latencies_use_the_noise_weights_of_the_result(study, no_figures):
    noisy = study * np.where(np.arange(len(study)) % 40, 1, 10)[:, None, None]
    noisy.to_netcdf("noisy.nc")
    assert run("--latency", "0.2", "0.6", "--weights", "noise", files=["noisy.nc"]) == 0
    weights = xr.load_dataset("xlmm-results/result.nc")["weights"].values
    expected = noisy.lmm.latency(FORMULA, window=(0.2, 0.6), weights=weights, n_resamples=99, seed=1)
    table = pd.read_csv("xlmm-results/latency.csv", index_col="channel")
    assert np.ptp(weights) > 0
    np.testing.assert_allclose(table.loc[["Cz", "Pz"], "latency"], expected["latency"], rtol=1e-9)


def test_generalize_over_names_who_is_resampled(study, no_figures, capsys):
    crossed = f"{FORMULA} + (1|item)"
    assert run("--generalize-over", "subject", formula=crossed) == 0
    assert xr.load_dataset("xlmm-results/result.nc").attrs["resampled_units"] == "subject"
    assert "The findings hold for these 6 levels of item" in " ".join(capsys.readouterr().out.split())
    assert run("--generalize-over", "lab", "-o", "other", formula=crossed) != 0
    assert "--generalize-over names 'lab'" in error_of(capsys)


def test_the_left_side_names_a_tables_signal(study, no_figures):
    means = study.sel(channel="Pz", drop=True).mean("time")
    means.to_dataframe("N400").rename(columns={"condition": "Condition"}).to_csv("means.csv")
    assert run(files=["means.csv"], formula=f"N400 {FORMULA}") == 0
    direct = means.lmm.test(FORMULA, n_resamples=99, seed=1)
    np.testing.assert_allclose(xr.load_dataset("xlmm-results/result.nc")["stat"], direct["stat"], rtol=1e-5)


def test_labels_cannot_become_spreadsheet_formulas(study, no_figures):
    study.assign_coords(channel=["=1+1", "@SUM(A1)"]).to_netcdf("odd.nc")
    assert run(files=["odd.nc"]) == 0
    with open("xlmm-results/clusters.csv") as file:
        row = next(csv.DictReader(file))
    assert row["channels"].startswith("'") and row["peak_channel"].startswith("'")
    assert float(row["peak_stat"]) < 0
    table = for_spreadsheet(pd.DataFrame({"=a": ["+1", "-x", " =1", "a;=1", "\t@b", "Fp1-F7"]}))
    assert table["'=a"].tolist() == ["'+1", "'-x", "' =1", "a;'=1", "'\t'@b", "Fp1-F7"]


def test_a_stray_word_in_a_numeric_predictor_stops_the_run(study, capsys):
    table = pd.read_csv("trials.csv", dtype=str)
    table.loc[3, "frequency"] = "rare"
    table.to_csv("trials.csv", index=False)
    assert run("--dry-run") == 0
    assert "xlmm: warning: trials.csv: column 'frequency' holds numbers, but 'rare'" in capsys.readouterr().err
    assert run(formula="~ frequency + (1|subject)") == 1
    assert "'rare'" in error_of(capsys)


@pytest.mark.parametrize(
    "arguments, status, reason",
    [
        ([], 2, "required"),
        (["test", "eeg.nc"], 2, "required: --formula"),
        (["test", "eeg.nc", "-f", FORMULA, "--alpha", "5"], 2, "between 0 and 1"),
        (["test", "none.nc", "-f", FORMULA], 1, "No file matches none.nc"),
        (["test", "eeg.nc", "-f", FORMULA], 1, "as a column of a --metadata table"),
        (["test", "eeg.nc", "-f", "~ (1|subject"], 1, "parentheses"),
        (["test", "eeg.nc", "-f", "log(y) ~ group"], 1, "can only be a name"),
        (["test", "eeg.nc", "-f", "group ~ 1"], 1, "is not the signal"),
        (["test", "eeg.nc", "-f", "~ I(open('x', 'w'))"], 1, "not allowed in a formula"),
        (["test", "eeg.nc", "-f", FORMULA, "-o", "trials.csv/out"], 1, "trials.csv is a file"),
        (["test", "trials.csv", "-f", FORMULA], 1, "Name the signal with --value"),
    ],
)
def test_errors_are_one_line_and_write_nothing(study, tmp_path, capsys, arguments, status, reason):
    assert main(arguments) == status
    assert reason in error_of(capsys)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["eeg.nc", "trials.csv"]


def test_remedies_are_spelt_as_options():
    spelt = in_flags("give on=['subject', 'trial'] or time_unit='ms' (tmin= and tmax=).")
    assert spelt == "give --on 'subject,trial' or --time-unit 'ms' (--tmin and --tmax)."


def test_as_a_program(tmp_path):
    command = [sys.executable, "-m", "xlmm", "test", "none.fif", "--formula", FORMULA]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1)


@pytest.mark.parametrize("weights", ["Count", "noise"])
def test_weights(study, no_figures, weights):
    counts = 1 + np.arange(len(study)) % 4
    pd.read_csv("trials.csv").assign(count=counts).to_csv("trials.csv", index=False)
    assert run("--weights", weights) == 0
    expected = study.lmm.fit(FORMULA, weights=counts if weights == "Count" else weights)
    result = xr.load_dataset(Path("xlmm-results", FILES[0]))
    np.testing.assert_allclose(result["se"], expected["se"], rtol=1e-6)
