"""Task graphs over lists of parts, and the one place where they are run."""

import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import dask.core
import dask.local
import dask.threaded
from dask.optimization import cull
from dask.task_spec import DataNode, List, Task, TaskRef

from xlmm._kernels.stop import check_stop
from xlmm._parallel.cluster import current_scheduler, open_client, run_on_cluster
from xlmm._parallel.local import run_locally
from xlmm._parallel.progress import Progress
from xlmm._parallel.spill import fetched

_HELD = "xlmm-held"


@dataclass(frozen=True)
class Parts:
    """A list of values that are yet to be computed."""

    graph: dict[Any, Any]
    keys: list[Any]

    @classmethod
    def held(cls, *values: Any) -> "Parts":
        """Values in memory. A cluster gets them by scatter rather than inside the graph."""
        return cls.literal(*values, prefix=_HELD)

    @classmethod
    def literal(cls, *values: Any, prefix: str = "literal") -> "Parts":
        """Small values, which travel in the graph."""
        name = f"{prefix}-{uuid.uuid4().hex}"
        graph = {(name, i): DataNode((name, i), value) for i, value in enumerate(values)}
        return cls(graph, list(graph))

    @classmethod
    def of_array(cls, array: Any) -> "Parts":
        """The chunks of a dask array, in C order."""
        return cls(dict(array.__dask_graph__()), list(dask.core.flatten(array.__dask_keys__())))

    def map(self, function: Callable[..., Any], *others: "Parts", name: str | None = None) -> "Parts":
        """Call `function` on each part and its counterparts in `others`; a single part serves all."""
        inputs = (self, *others)
        name = name or _name(function)
        keys = [(name, i) for i in range(max(len(parts.keys) for parts in inputs))]
        graph = _merge(inputs)
        for i, key in enumerate(keys):
            arguments = [TaskRef(parts.keys[i if len(parts.keys) > 1 else 0]) for parts in inputs]
            graph[key] = Task(key, _call, function, *arguments)
        return Parts(graph, keys)

    def gather(self, function: Callable[[list[Any]], Any] = list, fan_in: int | None = None) -> "Parts":
        """One part: `function` of the list of all parts, or of `fan_in` at a time and then of those results."""
        name, size = _name(function), fan_in or len(self.keys)
        graph, keys = dict(self.graph), []
        for first in range(0, len(self.keys), size):
            keys.append((name, first))
            graph[keys[-1]] = Task(keys[-1], _call, function, List(*map(TaskRef, self.keys[first : first + size])))
        return Parts(graph, keys) if len(keys) == 1 else Parts(graph, keys).gather(function, fan_in)


def run(*work: Parts, description: str, in_memory: bool = False, then: Sequence[Parts] = ()) -> list[list[Any]]:
    """Compute `work` and `then` in one pass, with a progress bar, on dask's current scheduler.

    In this process, `then` starts only when `work` is done.
    Work on data that are `in_memory` goes to a cluster if one is open, and otherwise stays in this process.
    """
    first, work = [key for parts in work for key in parts.keys], (*work, *then)
    keys = [key for parts in work for key in parts.keys]
    graph, _ = cull(_merge(work), keys)
    get = current_scheduler()
    with Progress(description, len(graph)) as bar:
        if (client := open_client()) is not None:
            held = [key for key in graph if isinstance(key, tuple) and str(key[0]).startswith(_HELD)]
            values = run_on_cluster(client, graph, held, keys, bar)
        else:
            if in_memory and get is not dask.local.get_sync:
                get = dask.threaded.get
            tasks = (key for key, task in graph.items() if not isinstance(task, DataNode))
            bar.plan(tasks, threaded=get is not dask.local.get_sync)
            with single_threaded_blas():
                values = run_locally(get, graph, first, keys, bar)
    stream = iter(values)
    return [[next(stream) for _ in parts.keys] for parts in work]


def _merge(work: Sequence[Parts]) -> dict[Any, Any]:
    graph: dict[Any, Any] = {}
    for parts in work:
        graph.update(parts.graph)
    return graph


def _name(function: Callable[..., Any]) -> str:
    label = getattr(getattr(function, "func", function), "__name__", "task").strip("_<>").replace("_", "-")
    return f"xlmm-{label}-{uuid.uuid4().hex}"


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    check_stop()
    with single_threaded_blas():
        return function(*map(fetched, arguments))


@cache
def _blas() -> Any:
    import scipy.linalg.cython_blas  # noqa: F401  (numba's BLAS must be loaded before it can be limited)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


_lock = threading.Lock()
_limits: list[Any] = []


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS to one thread while any of our tasks runs: dask already fills the cores."""
    with _lock:
        _limits.append(None if _limits else _blas().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()
