"""Run a task graph on a dask.distributed cluster."""

import sys
from collections.abc import Sequence
from concurrent.futures import CancelledError
from typing import Any

import dask.base
import dask.threaded
from dask.sizeof import sizeof

from xlmm._parallel.keys import fresh_names

_SCATTER_BYTES = 2**14  # smaller values travel in the graph
_ATTEMPTS = 4
_POLL = 0.5  # seconds


def current_scheduler() -> Any:
    """The function with which dask would compute a graph."""
    # Asking dask imports distributed, which is slow. No client can be open before that is imported.
    if "distributed" not in sys.modules and not dask.config.get("scheduler", None):
        return dask.threaded.get
    return dask.base.get_scheduler() or dask.threaded.get


def open_client() -> Any:
    """The dask.distributed client that computations go to, if there is one."""
    client = getattr(current_scheduler(), "__self__", None)
    return client if hasattr(client, "scatter") else None


def wait_for_a_worker(client: Any) -> None:
    """Wait for as long as a queue takes, as dask's own computations do. Scattering would time out instead."""
    if not client.nthreads():
        client.submit(int, pure=False).result()  # a task, since an adaptive cluster starts no worker without one


def run_on_cluster(client: Any, graph: dict[Any, Any], held: list[Any], keys: list[Any], bar: Any) -> Sequence[Any]:
    """Compute `keys`, scattering the large values among `held`.

    Dask recomputes what a dead worker had, but cannot recompute scattered values, so then they are sent again.
    """
    from distributed.comm import CommClosedError

    large = [key for key in held if sizeof(graph[key].value) > _SCATTER_BYTES]
    with client.as_current():  # `wait` would look for the default client
        for _ in range(_ATTEMPTS - 1 if large else 0):
            try:
                return _attempt(client, graph, large, keys, bar)
            except (CancelledError, ConnectionError, CommClosedError, TimeoutError):
                continue
        return _attempt(client, graph, large, keys, bar)


def _attempt(client: Any, graph: dict[Any, Any], large: list[Any], keys: list[Any], bar: Any) -> Sequence[Any]:
    from distributed import wait

    values = [graph[key].value for key in large]
    graph, names = fresh_names(graph, large)
    large, keys = [names[key] for key in large], [names.get(key, key) for key in keys]
    watched = [key for key in graph if isinstance(key, tuple) and str(key[0]).startswith("xlmm-")]
    bar.total, sent, futures = len(watched), [], []
    try:
        if large:
            wait_for_a_worker(client)
            sent = client.scatter(values, hash=False)
        futures = client.get(graph | dict(zip(large, sent)), keys, sync=False)
        while not all(future.done() for future in futures) and not any(f.status == "error" for f in futures):
            if any(future.status in ("lost", "cancelled") for future in sent):
                raise CancelledError("Workers kept dying with the data. Give them more memory, or use chunked files.")
            try:
                wait(futures, timeout=_POLL)
            except TimeoutError:
                bar.update(len(watched) - client.run_on_scheduler(_count_pending, watched) - bar.n)
        return client.gather(futures)
    finally:
        # A traceback would keep them alive, and the workers busy, after an interrupt.
        for future in [*futures, *sent]:
            future.release()


def _count_pending(keys: list[Any], dask_scheduler: Any) -> int:
    known = (dask_scheduler.tasks[key] for key in keys if key in dask_scheduler.tasks)
    return sum(task.state not in ("memory", "released") for task in known)
