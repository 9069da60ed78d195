"""Run a task graph on this machine."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import partial
from graphlib import TopologicalSorter
from typing import Any

import dask.config
import dask.core
import dask.threaded
from dask.callbacks import Callback
from dask.optimization import cull
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task

from xlmm._kernels.stop import new_flag, obey

_SERIAL_TASKS = 32  # `_one_by_one` keeps every value to the end


def run_locally(get: Any, graph: dict[Any, Any], first: list[Any], keys: list[Any], bar: Any) -> Sequence[Any]:
    """Compute `keys` with one of dask's local schedulers, those among them that are in `first` before the others."""
    if get is not dask.threaded.get or dask.config.get("pool", None) is not None:
        return _in_two_steps(get, graph, first, keys, bar)
    with _threads() as pool:
        if _is_serial(graph) and not Callback.active:
            future = pool.submit(_one_by_one, graph, keys, bar.finish)
            while not wait([future], timeout=0.2).done:  # on Windows, Ctrl-C cannot end a wait that has no timeout
                pass
            return future.result()
        return _in_two_steps(partial(get, pool=pool), graph, first, keys, bar)


@contextmanager
def _threads() -> Iterator[ThreadPoolExecutor]:
    """Threads whose work stops when the caller leaves, as after Ctrl-C or an error. The caller never waits for them."""
    flag = new_flag()
    pool = ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT, "xlmm", obey, (flag,))
    try:
        yield pool
    finally:
        flag[0] = 1
        pool.shutdown(wait=False, cancel_futures=True)


def _is_serial(graph: dict[Any, Any]) -> bool:
    """Whether every step has one part. Scheduling would then gain nothing, and cost more than small data take."""
    ours = all(isinstance(task, Task | DataNode) for task in graph.values())
    return ours and len(graph) <= _SERIAL_TASKS and all(isinstance(key, tuple) and not any(key[1:]) for key in graph)


def _one_by_one(graph: dict[Any, Any], keys: list[Any], advance: Callable[[Any], Any]) -> list[Any]:
    values: dict[Any, Any] = {}
    for key in TopologicalSorter({key: task.dependencies for key, task in graph.items()}).static_order():
        values[key] = graph[key](values)
        if isinstance(graph[key], Task):
            advance(key)
    return [values[key] for key in keys]


def _in_two_steps(get: Any, graph: dict[Any, Any], first: list[Any], keys: list[Any], bar: Any) -> Sequence[Any]:
    with Callback(posttask=lambda key, *_: bar.finish(key)):
        return get(_after(get, graph, first, keys) if len(first) < len(keys) else graph, keys)


def _after(get: Any, graph: dict[Any, Any], first: list[Any], keys: list[Any]) -> dict[Any, Any]:
    """What is left of the graph for `keys` once `first` is computed.

    Dask's local schedulers run the task that became ready last. A burst of large tasks can thus bury a small one that
    their consumers wait for, and all their results pile up. A cluster goes by priority instead.
    """
    early, _ = cull(graph, first)
    late = {key: task for key, task in graph.items() if key not in early}
    wanted = set(keys).union(*(dask.core.get_dependencies(graph, key) for key in late))
    handed = [key for key in early if key in wanted]
    return late | {key: DataNode(key, value) for key, value in zip(handed, get(early, handed))}
