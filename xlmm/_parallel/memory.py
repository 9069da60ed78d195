"""Refuse at once what cannot fit in memory."""

from pathlib import Path

import psutil

from xlmm._parallel.cluster import open_client


class TooLargeError(ValueError, MemoryError):
    """A request needs more memory than the machine has."""


def memory_limit() -> int:
    """Bytes of memory on this machine, or in this container if that has a limit."""
    limit = psutil.virtual_memory().total
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            limit = min(limit, int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return int(limit)


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise if `n_bytes` exceed the memory of this machine, or of the largest worker if that has more."""
    if n_bytes < 2**28:
        return
    limit = memory_limit()
    if (client := open_client()) is not None:
        workers = client.scheduler_info()["workers"].values()
        limit = max([limit, *(worker["memory_limit"] or 0 for worker in workers)])
    if n_bytes > limit:
        raise TooLargeError(
            f"{what} needs about {n_bytes / 1e9:,.1f} GB of memory, and there are {limit / 1e9:,.1f} GB. {remedy}"
        )
