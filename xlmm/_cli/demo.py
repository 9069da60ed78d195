"""`xlmm demo`: a simulated experiment, whose truth is known."""

from argparse import Namespace
from collections.abc import Callable
from itertools import chain, count
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._cli import output
from xlmm._correction.table import clusters
from xlmm._methods.test import test
from xlmm.datasets import crossed_erp
from xlmm.sim import truth

FORMULA = "~ condition + group + (1|subject) + (1|item)"
ALPHA = 0.05


def run(arguments: Namespace, finish_compiling: Callable[[], None]) -> None:
    folder = arguments.output.expanduser() if arguments.output else _free_folder(arguments.overwrite)
    output.check_folder(folder, arguments.overwrite)
    eeg = crossed_erp(seed=arguments.seed)
    print(
        f"Simulated {len(set(eeg['subject'].values))} subjects who read {len(set(eeg['item'].values))} "
        f"words, related or unrelated to a prime:\n{output.shape_of(eeg)}.\n\n"
        f'    result = eeg.lmm.test("{FORMULA}", seed={arguments.seed})\n',
        flush=True,
    )
    finish_compiling()
    result = test(eeg, FORMULA, seed=arguments.seed)
    table = clusters(result, ALPHA)
    print(_beside_truth(result, table, truth(eeg)), "", sep="\n", flush=True)
    output.write(result, table, folder, alpha=ALPHA, overwrite=arguments.overwrite)
    print(f"The report is {(folder / 'report.html').absolute()}")


def _free_folder(overwrite: bool) -> Path:
    folders = map(Path, chain(["xlmm-demo"], (f"xlmm-demo-{n}" for n in count(2))))
    return next(folder for folder in folders if overwrite or not output.existing(folder))


def _beside_truth(result: xr.Dataset, table: pd.DataFrame, true: xr.Dataset) -> str:
    rows, notes = [], []
    for term in result["term"].values:
        real = term in true["term"].values and bool(true["effect"].sel(term=term).any())
        rows.append([term, "truth", *(_true_region(true, term) if real else ["no effect"])])
        own = table[table["term"] == term]
        for region in own.to_dict("records"):
            span = f"{region['start']:.2f} to {region['end']:.2f} s"
            peak = f"{region['peak_channel']} at {region['peak_time']:.2f} s"
            sign = "positive" if region["sign"] > 0 else "negative"
            rows.append(["", "found", sign, span, peak, str(len(region["channels"])), f"{region['p']:.4f}"])
        if own.empty:
            rows.append(["", "found", "nothing"])
        elif real:
            found = result["p"].sel(term=term) <= ALPHA
            hits = int((found & true["effect"].sel(term=term)).sum())
            notes.append(f"\n\nOf the {int(found.sum())} points found for {term}, {hits} have a true effect.")
    header = ["term", "", "sign", "time", "peak", "channels", "p"]
    lines = [row + [""] * (len(header) - len(row)) for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines) + "".join(notes)


def _true_region(true: xr.Dataset, term: str) -> list[str]:
    effect = true["effect"].sel(term=term)
    beta = true["beta"].sel(coef=next(name for name in true["coef"].values if name.startswith(f"{term}[")))
    peak = beta[np.unravel_index(np.abs(beta.values).argmax(), beta.shape)]
    times = effect["time"].values[effect.any("channel").values]
    return [
        "positive" if peak > 0 else "negative",
        f"{times[0]:.2f} to {times[-1]:.2f} s",
        f"{peak['channel'].item()} at {peak['time'].item():.2f} s",
        str(int(effect.any("time").sum())),
    ]
