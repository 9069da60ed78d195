"""The one place where a graph's keys are rewritten. Dask's public `clone` does this for collections only."""

import uuid
from typing import Any

import dask.core


def fresh_names(graph: dict[Any, Any], large: list[Any]) -> tuple[dict[Any, Any], dict[Any, Any]]:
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
        task, changed = graph[key], {old: names[old] for old in dependencies[key] if old in names}
        if hasattr(task, "substitute"):
            task = task.substitute(changed, key=names[key])
        else:  # a tuple, as some of dask's own array operations still make
            for old, new in changed.items():
                task = dask.core.subs(task, old, new)
        renamed[names[key]] = task
    return renamed, names
