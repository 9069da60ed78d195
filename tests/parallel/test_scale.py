"""Chunks, schedulers and clusters change nothing, and lazy data stay lazy."""

import collections
import os
import signal
import threading
import time
import tracemalloc
import warnings

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from distributed import Client, LocalCluster

import xlmm
from tests.designs import crossed
from xlmm._parallel import graph, tiles
from xlmm._parallel.keys import fresh_names

pytestmark = pytest.mark.filterwarnings("ignore::xlmm.ConvergenceWarning", "ignore::xarray.SerializationWarning")
FORMULA = "~ a + b + (1|subject) + (1|item)"
METHODS = ["tfce", "cluster", "depth", "max", "fdr"]


@pytest.fixture(scope="module")
def data():
    data = crossed(0, {"channel": 5, "frequency": 6, "time": 40}, slope=0.3).astype(np.float32)
    data[(data["subject"] == "s01").values, 2] = np.nan
    return data


def analyse(data, **options):
    return data.lmm.test(FORMULA, **{"correction": METHODS, "n_resamples": 150, "seed": 3} | options)


@pytest.fixture(scope="module")
def expected(data):
    return analyse(data)


def assert_same(results, expected):
    for method in expected:
        ours = results[method].transpose(*expected[method].dims)
        xr.testing.assert_allclose(ours["stat"], expected[method]["stat"], rtol=1e-9)
        xr.testing.assert_allclose(ours["p"], expected[method]["p"], rtol=1e-9, atol=0)
    np.testing.assert_allclose(results["tfce"]["null_max"], expected["tfce"]["null_max"], rtol=1e-9)


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.chunk(trial=17),
        lambda d: d.chunk(channel=2, time=13),
        lambda d: d.chunk(trial=50, frequency=(1, 5)).transpose("time", "trial", "channel", "frequency"),
        lambda d: d.transpose("frequency", "time", "channel", "trial"),
    ],
)
@pytest.mark.parametrize("scheduler", ["threads", "synchronous"])
def test_chunks_order_and_scheduler_change_nothing(data, expected, change, scheduler):
    with dask.config.set(scheduler=scheduler):
        assert_same(analyse(change(data)), expected)


@pytest.mark.filterwarnings("ignore::xlmm.ValidityWarning")
def test_nor_do_they_change_the_shuffle(data):
    options = {"scheme": "labels", "correction": ["tfce"]}
    moved = data.chunk(trial=40, time=9).transpose("time", "frequency", "trial", "channel")
    assert_same(analyse(moved, **options), analyse(data, **options))


def refuse(*args, **kwargs):
    raise AssertionError("computed by accident")


@pytest.mark.parametrize("store", ["zarr", "netcdf"])
def test_files_stay_lazy_until_a_correction(data, expected, tmp_path, store):
    if store == "zarr":
        data.chunk(trial=30).to_dataset(name="y").to_zarr(tmp_path / "y", zarr_format=2)
    else:
        data.to_netcdf(tmp_path / "y", engine="h5netcdf")
    with xr.open_dataarray(tmp_path / "y", engine=store.replace("net", "h5net"), chunks={"trial": 30}) as lazy:
        with dask.config.set(scheduler=refuse):
            fit = lazy.lmm.fit(FORMULA)
            marginal, null = lazy.lmm.marginalize(fit), lazy.lmm.permute(fit, n_resamples=150, seed=3)
            derived = [
                fit.lmm.predict()["upper"],
                fit.lmm.contrast("b")["p"],
                fit.lmm.compare(lazy.lmm.fit("~ a + b"))["p"],
            ]
            shuffled = marginal.lmm.permute(fit)
        assert all(v.chunks for v in [*fit.data_vars.values(), marginal, null["null"], shuffled["null"], *derived])
        assert_same(null.lmm.correct(METHODS), expected)
        eager = data.lmm.fit(FORMULA)
        xr.testing.assert_allclose(fit.compute(), eager)
        xr.testing.assert_allclose(marginal.compute(), data.lmm.marginalize(eager))
        xr.testing.assert_allclose(derived[0].compute(), eager.lmm.predict()["upper"])


def test_a_lazy_fit_warns_and_checks_values_when_it_is_computed(data):
    lazy = data.where(data["time"] > 0).chunk(time=20)
    fit = lazy.lmm.fit(FORMULA)
    with pytest.warns(xlmm.ConvergenceWarning, match="30 have too few trials"):
        fit.lmm.summary()
    with pytest.warns(xlmm.ConvergenceWarning, match="30 have too few trials"):
        lazy.lmm.permute(fit, n_resamples=5).lmm.tfce()
    other = (lazy + 1).lmm.permute(fit, n_resamples=5)
    with pytest.raises(ValueError, match="other values"):
        other.lmm.tfce()


def test_chunks_of_trials_are_read_once_and_never_held_together(tmp_path, monkeypatch):
    monkeypatch.setattr(tiles, "_SPILL_BYTES", 2**20)
    monkeypatch.setattr(tiles, "_TILE_VALUES", 2**18)
    template, reads = crossed(n_subjects=10, n_items=200, lost=0, shape={}), collections.Counter()

    def read(block_id):
        reads[block_id] += 1
        return np.random.default_rng(block_id[0]).normal(size=(100, 3000))

    values = da.map_blocks(read, chunks=((100,) * 40, (3000,)), meta=np.empty((0, 0)))
    lazy = xr.DataArray(values, template.coords, ("trial", "time"))
    analysis = {"formula": "~ a + (1|subject)", "n_resamples": 64, "seed": 1}
    expected = lazy.compute().lmm.test(**analysis)
    reads.clear()
    tracemalloc.start()
    with dask.config.set({"temporary-directory": str(tmp_path), "num_workers": 2}):
        result = lazy.lmm.test(**analysis)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert set(reads.values()) == {1} and len(reads) == 40
    assert peak < values.nbytes / 3
    assert not list(tmp_path.iterdir())
    xr.testing.assert_allclose(result, expected)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("scheduler", ["threads", "synchronous"])
def test_blocks_of_the_null_never_pile_up_behind_the_observed_map(data, lazy, scheduler):
    source = data.chunk(time=20) if lazy else data
    null = source.lmm.permute(source.lmm.fit(FORMULA), n_resamples=20_000, seed=3)
    held = []

    def late(block):
        time.sleep(0.2)
        return block

    def count(key, result, tasks, state, worker):
        blocks = [value for value in state["cache"].values() if getattr(value, "shape", ())[-3:] == (5, 6, 40)]
        held.append(sum(len(block) for block in blocks if block.ndim > 3))

    stat = null["stat"].chunk()
    null["stat"] = stat.copy(data=stat.data.map_blocks(late, meta=stat.data))
    with dask.config.set(scheduler=scheduler, num_workers=2), Callback(posttask=count):
        null.lmm.correct("max")
    size = null["null"].chunks[0][0]
    assert size <= max(held) <= 3 * size < null.sizes["resample"] / 5


def test_what_cannot_fit_is_refused_at_once():
    template = crossed(shape={})
    huge = xr.DataArray(np.broadcast_to(np.float32(1), (len(template), 10**10)), template.coords, ("trial", "voxel"))
    with pytest.raises(ValueError, match=r"needs about [\d,.]+ GB of memory, and there are"):
        huge.lmm.fit(FORMULA)
    with pytest.raises(ValueError, match=r"needs about [\d,.]+ GB"):
        huge.lmm.test(FORMULA)
    with pytest.raises(ValueError, match=r"needs about [\d,.]+ GB"):
        crossed().lmm.test(FORMULA, n_resamples=10**12)


@pytest.fixture
def interruptible():
    """A process started in the background ignores SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("interruptible")
def test_an_interrupt_abandons_the_remaining_work():
    started = []

    def work(i):
        started.append(i)
        if i == 500:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.001)

    with pytest.raises(KeyboardInterrupt):
        graph.run(graph.Parts.literal(*range(1000)).map(work), description="")
    assert len(started) < 1000


def test_long_work_shows_progress(data, monkeypatch, capsys):
    monkeypatch.setattr("xlmm._parallel.progress._DELAY", 0)
    analyse(data, correction="max")
    shown = capsys.readouterr().err
    assert all(stage in shown for stage in ("Fitting", "Scoring", "Resampling"))


def test_no_task_that_rests_on_scattered_data_keeps_its_name():
    held, other = graph.Parts.held(2, 3), graph.Parts.literal(10)
    work = held.map(pow, other).gather(sum)
    tasks = work.graph | {"legacy": (abs, work.keys[0])}
    (first, names), (second, _) = (fresh_names(tasks, held.keys) for _ in range(2))
    assert first.keys() & second.keys() == set(other.keys)
    assert dask.get(first | {names[key]: value for key, value in zip(held.keys, (2, 3))}, names["legacy"]) == 60073


@pytest.mark.parametrize("lazy", [False, True])
def test_a_cluster_gives_the_same_result_also_when_a_worker_dies(data, expected, lazy, tmp_path):
    data.chunk(trial=40).to_dataset(name="y").to_zarr(tmp_path / "y", zarr_format=2)
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options, silence_logs=50) as cluster, Client(cluster) as client:
        source = xr.open_zarr(tmp_path / "y")["y"] if lazy else data

        def on_scheduler(dask_scheduler):
            return {name: prefix.state_counts["processing"] for name, prefix in dask_scheduler.task_prefixes.items()}

        def kill_when_fitting():
            while not any("fit" in name and count for name, count in client.run_on_scheduler(on_scheduler).items()):
                if finished.wait(0.01):
                    return
            os.kill(victim, signal.SIGKILL)
            killed.set()

        victim, killed, finished = next(iter(client.run(os.getpid).values())), threading.Event(), threading.Event()
        killer = threading.Thread(target=kill_when_fitting)
        killer.start()
        try:
            results = analyse(source)
        finally:
            finished.set()
            killer.join()
        assert killed.is_set()
        assert_same(results, expected)
        limit = {"distributed.admin.large-graph-warning-threshold": data.nbytes // 2}
        with dask.config.set(limit), warnings.catch_warnings():
            warnings.filterwarnings("error", "Sending large graph")
            assert_same(analyse(source), expected)
        assert any("tally" in name for name in client.run_on_scheduler(on_scheduler))
