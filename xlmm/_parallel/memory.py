"""Refuse at once what cannot fit in memory."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from xlmm._parallel.cluster import open_client, wait_for_a_worker

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


class TooLargeError(ValueError, MemoryError):
    """A request needs more memory than the machine has."""


def memory_limit() -> int:
    """Bytes of memory on this machine, or what the limits of this container, job or process leave of them."""
    return int(min([psutil.virtual_memory().total, *_cgroup_limits(), *_process_limits()]))


def _cgroup_limits() -> Iterator[int]:
    """The limits of this process's control group and of those above it. SLURM and systemd set them part way down."""
    groups = {"": "/", "memory": "/"}  # version 2 names no controller
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), path)
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        group = PurePosixPath(groups[controller].lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # no such file, or "max"
                yield int((_CGROUPS / controller / folder / name).read_text())


def _process_limits() -> Iterator[int]:
    """What `ulimit -v` and `ulimit -d` leave. They count libraries and stacks too, which take a gigabyte or so."""
    if not hasattr(psutil, "RLIMIT_AS"):  # Windows has none, and macOS does not enforce them
        return
    process = psutil.Process()
    used = process.memory_info()
    for resource, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
        if (limit := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
            yield max(limit - taken, 0)


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise if `n_bytes` exceed the memory of this machine, or of the largest worker if that has more."""
    if n_bytes < 2**28:
        return
    limit = memory_limit()
    if n_bytes > limit and (client := open_client()) is not None:
        wait_for_a_worker(client)
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        limit = max([limit, *(worker["memory_limit"] or 0 for worker in workers)])
    if n_bytes > limit:
        raise TooLargeError(
            f"{what} needs about {n_bytes / 1e9:,.1f} GB of memory, and there are {limit / 1e9:,.1f} GB. {remedy}"
        )
