"""The studies of benchmarks/studies.py, beside the first release and the fastest peer. It takes about 25 minutes.

python -m benchmarks.speed [STUDY ...] [band] [start]
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from benchmarks import peers
from benchmarks.measure import cpu_seconds, in_fresh_process, peak_megabytes, seconds, unpack_release, verdict
from benchmarks.studies import STUDIES, study

CHANNELS, TIMES = 58, 111
PARTS = ("band", "start")


class Row(NamedTuple):
    target: float  # how many times faster than the release the whole test is to be
    sample: tuple[int, int]  # the channels and times from which the release is scaled
    rounds: int
    peer: str
    peer_features: int


ROWS = {
    "simple": Row(1.5, (58, 111), 3, "glmm", 100),
    "factorial": Row(5, (12, 111), 2, "glmm", 100),
    "slopes": Row(4, (12, 111), 2, "glmm", 8),
    "maximal": Row(10, (2, 50), 1, "lme4", 1),
    "uncorrelated": Row(10, (2, 100), 1, "lme4", 2),
    "megastudy": Row(6, (6, 111), 1, "glmm", 10),
    "megastudy_slopes": Row(10, (2, 25), 1, "lme4", 1),
    "multisite": Row(4, (6, 111), 1, "lme4", 3),
    "blinks": Row(3, (12, 111), 2, "glmm", 100),
}


def write(name: str, path: str) -> None:
    """In a process of its own, so that simulating adds nothing to the peak of the analysis."""
    study(name, CHANNELS, TIMES)[0].to_netcdf(path, engine="h5netcdf")


def _warm(name: str, path: str, channels: int = CHANNELS, times: int = TIMES) -> tuple[xr.DataArray, str]:
    """The study, after a small analysis has loaded the kernels."""
    import xlmm

    with xr.open_dataarray(path, engine="h5netcdf") as whole:
        data, formula = whole[:, :channels, :times].load(), STUDIES[name][2]
    xlmm.test(data[:, :1, :2], formula, n_resamples=10)
    return data, formula


def whole_test(name: str, path: str, channels: int, times: int) -> dict[str, float]:
    """CPU seconds for the whole map. What does not grow with the features is measured on two, and counted once."""
    import xlmm

    data, formula = _warm(name, path, channels, times)
    fixed, sample = (cpu_seconds(partial(xlmm.test, own, formula, seed=1)) for own in (data[:, :1, :2], data))
    whole = sample + (sample - fixed) * (CHANNELS * TIMES - data[0].size) / (data[0].size - 2)
    return {"whole": whole, "memory": peak_megabytes() - data.nbytes / 1e6}


def fit_beside_peer(name: str, path: str) -> dict[str, float]:
    """CPU milliseconds per feature. The peer takes evenly spaced features, and must find no better likelihood."""
    import xlmm

    row, fits = ROWS[name], []
    data, formula = _warm(name, path, *row.sample)
    chosen = np.linspace(0, data[0].size - 1, row.peer_features).astype(int)
    tables = [peers.table(data, feature) for feature in chosen]
    ours, theirs = [], []
    for _ in range(row.rounds):
        ours.append(cpu_seconds(lambda: fits.append(xlmm.fit(data, formula)), 3))
        spent, loglik = getattr(peers, row.peer)(tables, formula)
        theirs.append(spent)
    assert (fits[0]["loglik"].values.ravel()[chosen] - loglik).min() > -1e-3
    return {"ours": 1e3 * min(ours) / data[0].size, "theirs": 1e3 * min(theirs) / len(chosen)}


def measure_study(name: str, path: Path, release: Path) -> list[str]:
    """Ours and the release take turns, so that both meet the same load on the host."""
    row, ours, released = ROWS[name], [], []
    in_fresh_process(write, name, path, cores=1)
    in_fresh_process(whole_test, name, path, 1, 3, cores=1)  # the compiler's memory is no part of the peak
    for _ in range(row.rounds):
        ours.append(in_fresh_process(whole_test, name, path, CHANNELS, TIMES, cores=1))
        released.append(in_fresh_process(whole_test, name, path, *row.sample, cores=1, package=release))
    whole, before = (min(run["whole"] for run in runs) for runs in (ours, released))
    fit, memory = in_fresh_process(fit_beside_peer, name, path, cores=1), max(run["memory"] for run in ours)
    return [
        f"`{name}`",
        f"{fit['ours']:.3g} ms",
        f"{row.peer} {fit['theirs']:,.1f} ms",
        *verdict(fit["theirs"] / fit["ours"], 100 if name == "simple" else 1, True),
        f"{whole:,.1f} s",
        f"{before:,.1f} s",
        *verdict(before / whole, row.target, True),
        *verdict(memory, 600, False, " MB"),
    ]


def band_share(name: str, path: str) -> float:
    """The time of `test` over that of the same call with a band of no values."""
    from unittest import mock

    import xlmm
    from xlmm._resampling import steps

    data, formula = _warm(name, path)
    work = partial(xlmm.test, data, formula, seed=1)

    def no_band(scored: steps.Scored, *_: object) -> object:
        return steps.observed(scored)

    times = []
    for _ in range(5):
        with mock.patch.object(steps, "banded", no_band), mock.patch("xlmm._resampling.permute.BAND", {}):
            without = cpu_seconds(work)
        times.append((cpu_seconds(work), without))
    return float(np.divide(*np.min(times, axis=0)))


def wall_time(path: str) -> float:
    import xlmm

    data, formula = _warm("factorial", path)
    return seconds(partial(xlmm.test, data, formula, seed=1), 2)


def start_up(folder: Path, package: Path) -> dict[str, float]:
    """Wall seconds. The first demo compiles into an empty cache."""
    env = os.environ | {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=folder), "PYTHONPATH": str(package)}
    env.pop("NUMBA_CACHE_LOCATOR_CLASSES", None)

    def python(*arguments: str) -> None:
        command = [sys.executable, *arguments]
        subprocess.run(command, cwd=tempfile.mkdtemp(dir=folder), env=env, check=True, capture_output=True)

    demo = partial(python, "-m", "xlmm", "demo")
    imports = {name: seconds(partial(python, "-c", f"import {name}"), 7) for name in ("xarray", "xlmm")}
    return imports | {"first": seconds(demo), "later": seconds(demo, 3)}


def band_rows(path: Path) -> Iterator[list[str]]:
    for name in ("simple", "factorial"):
        in_fresh_process(write, name, path, cores=1)
        share = in_fresh_process(band_share, name, path, cores=1)
        yield [f"`test` on `{name}`, over the same without its band", *verdict(share, 1.2, False)]


def start_rows(folder: Path, root: Path) -> Iterator[list[str]]:
    """These are wall times, and need both cores to themselves."""
    path = folder / "study.nc"
    in_fresh_process(write, "factorial", path, cores=1)
    one, two = (in_fresh_process(wall_time, path, cores=cores) for cores in (1, 2))
    yield [f"`factorial` on one core, {one:.1f} s, over two", *verdict(one / two, 1.7, True)]
    ours, released = start_up(folder, root), start_up(folder, folder)
    for name, title, target in ("first", "First `xlmm demo`", 0.5), ("later", "A later one", 1):
        yield [f"{title}, {ours[name]:.1f} s, over the release's", *verdict(ours[name] / released[name], target, False)]
    yield [f"`import xlmm`, {ours['xlmm']:.2f} s, over xarray", *verdict(ours["xlmm"] / ours["xarray"], 1.5, False)]


def main(names: list[str]) -> None:
    from benchmarks.validation.common import table

    with tempfile.TemporaryDirectory() as name:
        folder, root = unpack_release(Path(name)), Path(__file__).parents[1]
        path, judged = folder / "study.nc", ["Target", "Met"]
        head = ["Study", "Fit", "Peer's fit", "Faster", *judged, "`test`", "Release's", "Faster", *judged, "Memory"]
        if studies := [name for name in names if name in ROWS]:
            table([*head, *judged], (measure_study(name, path, folder) for name in studies))
        for part, rows in ("band", band_rows(path)), ("start", start_rows(folder, root)):
            if part in names:
                table(["Job", "Ratio", *judged], rows)


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - {*ROWS, *PARTS}:
        sys.exit(f"{sorted(unknown)} is not known. Choose from {[*ROWS, *PARTS]}.")
    main(sys.argv[1:] or [*ROWS, *PARTS])
