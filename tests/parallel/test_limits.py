"""Memory limits, interrupts, and clusters that are not ready or not the default."""

import signal
import threading

import dask
import numba
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

from xlmm._kernels.stop import Stopped, check_stop, stop_flag, stopped
from xlmm._parallel import memory
from xlmm._parallel.graph import Parts, run


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/job/step/task", {"job/memory.max": 10**8, "job/step/memory.max": "max", "other/memory.max": 5}),
        ("0::/job/step", {"memory.max": 10**9, "job/step/memory.max": 10**8}),
        ("0::/seen/from/the/host", {"memory.max": 10**8}),
        ("4:cpu:/other\n3:blkio,memory:/job/step", {"memory/job/memory.limit_in_bytes": 10**8}),
        ("unreadable", {"memory/memory.limit_in_bytes": 10**8}),
    ],
)
def test_the_tightest_enclosing_control_group_counts(membership, files, tmp_path, monkeypatch):
    for name, value in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value}\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    assert memory.memory_limit() == 10**8


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="only Linux enforces these limits")
@pytest.mark.parametrize(("name", "field"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_ulimit_counts(name, field):
    process, resource = psutil.Process(), getattr(psutil, name)
    before = process.rlimit(resource)
    process.rlimit(resource, (getattr(process.memory_info(), field) + 5 * 10**8, before[1]))
    try:
        memory.require_memory(4e8, "This", "")
        with pytest.raises(ValueError, match="needs about 0.6 GB of memory, and there are 0.5 GB"):
            memory.require_memory(6e8, "This", "")
    finally:
        process.rlimit(resource, before)


@pytest.fixture(scope="module")
def spin():
    @numba.njit("int64(uint8[::1])", nogil=True)
    def spin(flag):
        turns = 0
        while turns < 10**11 and not stopped(flag):
            turns += 1
        return turns

    return spin


@pytest.mark.parametrize("n_parts", [1, 2])
def test_an_interrupt_stops_a_running_kernel_and_a_compilation(spin, n_parts):
    noticed, ended, seen = threading.Event(), threading.Event(), []

    def interrupt(*_):
        if not noticed.is_set():
            noticed.set()
            raise KeyboardInterrupt

    def press():  # Python misses a signal that comes just as it starts to wait for a lock
        while not noticed.wait(0.1):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    def work(part):
        if part:
            return
        threading.Thread(target=press).start()
        seen.append(spin(stop_flag()) < 10**11)
        for step in (check_stop, numba.njit(lambda: 1)):
            try:
                step()
            except Stopped:
                seen.append(True)
        ended.set()

    before = signal.signal(signal.SIGINT, interrupt)
    try:
        with pytest.raises(KeyboardInterrupt):
            run(Parts.literal(*range(n_parts)).map(work), description="")
    finally:
        signal.signal(signal.SIGINT, before)
    assert ended.wait(60) and seen == [True] * 3
    assert run(Parts.literal(-1).map(abs), description="") == [[1]]


def total(values):
    threading.Event().wait(0.6)  # long enough for the progress to be polled
    return values.sum(), threading.current_thread().name


def test_a_client_that_is_not_the_default_and_whose_worker_is_late():
    options = {"n_workers": 0, "processes": False, "protocol": "tcp", "dashboard_address": None}
    with (
        LocalCluster(**options, host="127.0.0.1", silence_logs=50) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        scatter = client.scatter
        client.scatter = lambda *args, **kwargs: scatter(*args, **kwargs, timeout=0.05)
        queue = threading.Timer(0.8, cluster.scale, [1])
        queue.start()
        for chosen in (lambda: dask.config.set(scheduler=client), client.as_current):
            with chosen():
                (((value, thread),),) = run(Parts.held(np.ones(10**4)).map(total), description="", in_memory=True)
            assert value == 10**4 and "Dask" in thread
        queue.join()
