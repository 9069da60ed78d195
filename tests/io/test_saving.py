"""Whatever a reader or a method returns can be saved and read back, and text never passes for numbers unnoticed."""

import csv
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xlmm
from tests.io.files import noise
from xlmm._cli.output import write_table
from xlmm._design.design import build_design
from xlmm._design.table import trial_table

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore::xlmm.ConvergenceWarning")
N = 96
LOAD = pd.Categorical(["high", "low", "mid"] * (N // 3), ["low", "mid", "high"])


def trials(**coords):
    usual = {"subject": ("trial", np.arange(N) // 12), "load": ("trial", LOAD)}
    values = noise(N, 3) + noise(8, 1).repeat(12, axis=0) + 2 * LOAD.codes[:, None]
    return xr.DataArray(values, usual | coords, ("trial", "band"))


def coefs(formula, data):
    return build_design(formula, trial_table(data, "trial")).coding.coefs


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_read_trials_keep_their_level_order_through_a_file(tmp_path, suffix):
    table = {
        "load": LOAD,
        "stim/code": pd.Categorical([8, 2, None, 2] * (N // 4), [8, 2]),
        "band of rt": pd.cut(np.arange(N), [-1, 5, 10, N]),
        "count": pd.array([1, None] * (N // 2), "Int64"),
        "when": pd.date_range("2024", periods=N, tz="UTC"),
    }
    with warnings.catch_warnings(action="ignore"):
        data = xlmm.from_dataframe(pd.DataFrame(table | {"subject": "a", "value": noise(N)}), dims=[])
        data.to_netcdf(tmp_path / "a.nc") if suffix == "nc" else data.to_zarr(tmp_path / "a.zarr")
        (tmp_path / f"a.{suffix}").rename(tmp_path / f"b.{suffix}")
        data.to_netcdf(tmp_path / "c.nc")
        again = xlmm.read_epochs([tmp_path / f"b.{suffix}", tmp_path / "c.nc"])
    xr.testing.assert_equal(again[:N], data)
    expected = ["load[T.mid]", "load[T.high]", "stim/code[T.2]", "band of rt[T.(5, 10]]", "band of rt[T.(10, 96]]"]
    assert coefs("~ load + `stim/code` + `band of rt`", again)[1:] == expected


def test_levels_that_no_longer_describe_the_values_are_passed_over():
    data = xlmm.from_dataframe(pd.DataFrame({"load": LOAD, "n": pd.Categorical(LOAD.codes), "value": 1.0}), dims=[])
    data = data.assign_coords(load=data["load"].str.upper(), n=data["n"].astype(float))
    assert coefs("~ load", data)[1:] == ["load[T.LOW]", "load[T.MID]"]
    assert coefs("~ n", data)[1:] == ["n"]


@pytest.mark.parametrize(
    "band",
    [
        pd.CategoricalIndex(["beta", "theta", "alpha"], ["theta", "alpha", "beta"], ordered=True),
        pd.IntervalIndex.from_tuples([(13, 30), (4, 8), (8, 13)]),
    ],
)
def test_what_methods_return_can_be_saved_with_its_order(tmp_path, band):
    data = trials(band=band, kind=("band", pd.Categorical(list("baa"))), n=("band", pd.array([1, None, 2], "Int64")))
    fit = data.lmm.fit("~ load + (1|subject)")
    null = data.lmm.permute(fit, n_resamples=20, seed=1)
    returned = {"fit": fit, "null": null, "result": null.lmm.tfce(), "marginal": data.lmm.marginalize(fit)}
    returned |= {"contrast": fit.lmm.contrast("load"), "means": fit.lmm.predict()}
    returned |= {"residuals": data.lmm.residuals(fit), "map": data[0].lmm.tfce()}
    returned["stack"] = xlmm.stack_channels(data.expand_dims(channel=["a", "b"]))
    returned["simulated"] = xlmm.sim.epochs(pd.DataFrame({"load": LOAD}), [], times=None)
    for name, own in returned.items():
        own.to_netcdf(tmp_path / f"{name}.nc")
    returned["result"].to_zarr(tmp_path / "result.zarr")
    for again in (xr.load_dataset(tmp_path / "fit.nc"), xr.open_zarr(tmp_path / "result.zarr")):
        assert np.argwhere(np.triu(xlmm.neighbours(again, "band").values)).tolist() == [[0, 2], [1, 2]]
    marginal, fit = xr.load_dataarray(tmp_path / "marginal.nc"), xr.load_dataset(tmp_path / "fit.nc")
    assert coefs("~ load", marginal) == fit["coef"].values.tolist()
    np.testing.assert_allclose(data.lmm.permute(fit, n_resamples=20, seed=1)["null"], null["null"])


@pytest.mark.parametrize(
    "cells, shown",
    [
        ([*"1234567", "timeout"], "'timeout'"),
        (["1", "2", "3", "#NULL!", "-", "?"], "'#NULL!'"),
        (["(0.5)", "(1.5)", "(2.5)", "0.5"], r"'\(0.5\)'"),
        ([f"{n} ms" for n in range(12)], "'0 ms'"),
        ([one for n in range(16) for one in (str(n), "nogo", "nogo")], "'nogo'"),
        ([1.5, 2.5, "slow"], "'slow'"),
        (["0.5", "1.5", "2.5"], "numbers as text"),
        ([Decimal(n) for n in range(3)], "numbers as text"),
    ],
)
def test_numbers_never_become_a_factor_without_a_word(cells, shown):
    data = trials(x=("trial", np.resize(np.array(cells, dtype=object), N)))
    with pytest.warns(UserWarning, match=f"'x'.*{shown}.*factor with"):
        data.lmm.fit("~ x + (1|subject)")
    assert not build_design("~ factor(x)", trial_table(data, "trial")).notes


@pytest.mark.parametrize(
    "name, cells",
    [("x", ["100ms", "200ms", "400ms"]), ("x", ["1", "2"]), ("event", list("345")), ("x", ["1", "a", "b"])],
)
def test_ordinary_labels_pass(name, cells):
    assert not build_design(f"~ {name}", pd.DataFrame({name: np.resize(cells, N)})).notes


def test_a_written_table_reads_back(tmp_path):
    labels = [["Fz", "Cz"], ["EEG 001", 'a "b"', "x,y"], ["Fz\r", "C\nz"]]
    write_table(pd.DataFrame({"term": "a\rb", "channels": labels, "p": 1 / 3}), tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv")
    assert [next(csv.reader([cell], delimiter=" ")) for cell in table["channels"]] == labels
    assert table[["term", "p"]].values.tolist() == [["a\rb", 1 / 3]] * 3
