"""Run a task graph on a dask.distributed cluster."""

import sys
import uuid
from collections.abc import Sequence
from concurrent.futures import CancelledError
from typing import Any

import dask.base
import dask.core
import dask.threaded
from dask.sizeof import sizeof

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


def run_on_cluster(client: Any, graph: dict[Any, Any], held: list[Any], keys: list[Any], bar: Any) -> Sequence[Any]:
    """Compute `keys`, scattering the large values among `held`.

    Dask recomputes what a dead worker had, but cannot recompute scattered values, so then they are sent again.
    """
    from distributed.comm import CommClosedError

    large = [key for key in held if sizeof(graph[key].value) > _SCATTER_BYTES]
    for _ in range(_ATTEMPTS - 1 if large else 0):
        try:
            return _attempt(client, graph, large, keys, bar)
        except (CancelledError, ConnectionError, CommClosedError):
            continue
    return _attempt(client, graph, large, keys, bar)


def _attempt(client: Any, graph: dict[Any, Any], large: list[Any], keys: list[Any], bar: Any) -> Sequence[Any]:
    from distributed import wait

    values = [graph[key].value for key in large]
    graph, names = _fresh_names(graph, large)
    large, keys = [names[key] for key in large], [names.get(key, key) for key in keys]
    watched = [key for key in graph if isinstance(key, tuple) and str(key[0]).startswith("xlmm-")]
    bar.total, sent, futures = len(watched), [], []
    try:
        if large:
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


def _fresh_names(graph: dict[Any, Any], large: list[Any]) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """The graph with new keys for `large` and all that depends on them, and those keys by the old ones.

    A worker that remembers a task from an earlier run would wait for ever for that run's scattered values.
    """
    (dependencies, dependents), token = dask.core.get_deps(graph), uuid.uuid4().hex
    names: dict[Any, Any] = {}
    stack = list(large)
    while stack:
        if (key := stack.pop()) not in names:
            names[key] = (f"{key[0]}-{token}", *key[1:]) if isinstance(key, tuple) else f"{key}-{token}"
            stack.extend(dependents[key])
    renamed = {key: task for key, task in graph.items() if key not in names}
    for key in names.keys() - set(large):
        task, changed = graph[key], {own: names[own] for own in dependencies[key] if own in names}
        if hasattr(task, "substitute"):
            task = task.substitute(changed, key=names[key])
        else:  # a tuple, as some of dask's own array operations still make
            for old, new in changed.items():
                task = dask.core.subs(task, old, new)
        renamed[names[key]] = task
    return renamed, names


def _count_pending(keys: list[Any], dask_scheduler: Any) -> int:
    known = (dask_scheduler.tasks[key] for key in keys if key in dask_scheduler.tasks)
    return sum(task.state not in ("memory", "released") for task in known)
