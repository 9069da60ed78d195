"""What the speed benchmarks share: fresh processes on chosen cores, timers and peak memory. Linux only."""

import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

RELEASE = "2ff0732"
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS", "DASK_NUM_WORKERS")


def unpack_release(folder: Path) -> Path:
    """Put the first release's package into the folder."""
    root = Path(__file__).parents[1]
    archive = subprocess.run(["git", "archive", RELEASE, "xlmm"], cwd=root, check=True, capture_output=True)
    subprocess.run(["tar", "x"], cwd=folder, input=archive.stdout, check=True)
    return folder


def in_fresh_process(job: Callable[..., Any], *arguments: Any, cores: int, package: Path | None = None) -> Any:
    """Call a module-level function of the running benchmark in a new process that has only `cores` cores.

    `package` is a folder that holds another version of xlmm, to be used there.
    """
    module = sys.modules[job.__module__].__spec__.name
    code = f"import json, sys; sys.path[:0] = {[str(package)] if package else []}; import {module} as m; "
    code += f"print(json.dumps(m.{job.__name__}(*json.loads(sys.argv[1]))))"
    run = subprocess.run(
        [sys.executable, "-W", "ignore", "-c", code, json.dumps(arguments, default=str)],
        env=os.environ | dict.fromkeys(_THREAD_VARIABLES, str(cores)),
        preexec_fn=lambda: os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores]),
        capture_output=True,
        text=True,
    )
    if run.returncode:
        raise RuntimeError(f"{job.__name__} failed:\n{run.stderr}")
    return json.loads(run.stdout.splitlines()[-1])


def seconds(work: Callable[[], Any], repeats: int = 1, clock: Callable[[], float] = time.perf_counter) -> float:
    """The shortest wall time of several calls."""
    times = []
    for _ in range(repeats):
        start = clock()
        work()
        times.append(clock() - start)
    return min(times)


def cpu_seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The least CPU time of several calls, over all threads."""
    return seconds(work, repeats, time.process_time)


def peak_megabytes() -> float:
    """The most memory that this process has held, the interpreter and its libraries included."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def verdict(value: float, target: float, at_least: bool, unit: str = "×") -> list[str]:
    """The cells for a measured value, its target, and whether it is met."""
    met = value >= target if at_least else value <= target
    return [
        f"{value:,.3g}{unit}" if value < 1000 else f"{value:,.0f}{unit}",
        f"{'≥' if at_least else '≤'} {target:,g}{unit}",
        "yes" if met else "**no**",
    ]
