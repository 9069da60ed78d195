"""How time and memory grow beyond workload W, read from Zarr with one chunk per subject. It needs 8 GB of disk.

python -m benchmarks.scale
"""

import shutil
import tempfile
from functools import partial

import xarray as xr

import xlmm  # noqa: F401
from benchmarks.measure import in_fresh_process, peak_megabytes, seconds, verdict

FORMULA = "~ condition + (1|subject) + (1|item)"


def write(path: str, sizes: dict[str, int]) -> None:
    from benchmarks.workload import workload_w

    w = workload_w(**sizes)
    w.chunk(trial=-(-len(w) // 58)).to_dataset(name="eeg").to_zarr(
        path, zarr_format=2, encoding={"eeg": {"compressors": None}}
    )


def analyse(path: str, n_resamples: int) -> dict[str, float]:
    eeg = xr.open_zarr(path)["eeg"]
    eeg.isel(channel=slice(4), time=slice(70), trial=slice(2000)).lmm.test(FORMULA, n_resamples=10)
    work = partial(eeg.lmm.test, FORMULA, n_resamples=n_resamples, seed=1)
    first, peak = seconds(work), peak_megabytes()
    return {"time": min(first, seconds(work)), "peak": peak, "size": eeg.nbytes / 1e9}


def main() -> None:
    from benchmarks.validation.common import table

    runs = {}
    for name, sizes in {"W": {}, "features": {"n_times": 1110}, "trials": {"repeats": 10}}.items():
        folder = tempfile.mkdtemp()
        try:
            in_fresh_process(write, f"{folder}/w.zarr", sizes, cores=2)
            runs[name] = in_fresh_process(analyse, f"{folder}/w.zarr", 2000, cores=2)
            if name == "W":
                runs["resamples"] = in_fresh_process(analyse, f"{folder}/w.zarr", 40000, cores=2)
        finally:
            shutil.rmtree(folder)

    def row(title: str, name: str, measure: str, *judged: str) -> list[str]:
        run = runs[name]
        return [title, f"{run['size']:.2f} GB", f"{run['time']:.1f} s", f"{run['peak']:,.0f} MB", measure, *judged]

    def growth(name: str, key: str) -> float:
        return runs[name][key] / runs["W"][key]

    rows = [
        row("W", "W", "", "", "", ""),
        row("10 × the features", "features", "time", *verdict(growth("features", "time"), 12, False)),
        row("The same", "features", "memory", *verdict(runs["features"]["peak"], 1500, False, " MB")),
        row("10 × the trials", "trials", "time", *verdict(growth("trials", "time"), 10, False)),
        row("20 × the resamples", "resamples", "memory", *verdict(growth("resamples", "peak"), 1.1, False)),
    ]
    table(["Whole `test`, two cores", "On disk", "Time", "Peak memory", "Measure", "Measured", "Target", "Met"], rows)


if __name__ == "__main__":
    main()
