"""What the validation scripts share: their options, intervals and Markdown tables."""

import argparse
from collections.abc import Iterable, Sequence

import numpy as np
from scipy import stats


def parser(description: str | None, runs: int) -> argparse.ArgumentParser:
    """A command line with --runs and --seed, to which a script may add."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--runs", type=int, default=runs, help="simulated experiments per cell")
    options.add_argument("--seed", type=int, default=0, help="another seed gives fresh runs")
    return options


def rate(outcomes, runs: int | None = None, digits: int = 3) -> str:
    """A proportion with its 95% Wilson interval, from booleans or from a count and the number of runs."""
    hits, runs = (int(np.sum(outcomes)), np.size(outcomes)) if runs is None else (int(outcomes), runs)
    low, high = stats.binomtest(hits, runs).proportion_ci(method="wilson")
    return f"{hits / runs:.{digits}f} ({low:.{digits}f}–{high:.{digits}f})"


def mean(values, digits: int = 3, bounds: tuple[float, float] = (-np.inf, np.inf)) -> str:
    """The mean of the finite values with its 95% t interval, cut at the bounds."""
    values = np.asarray(values, dtype=float)
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return f"{values[0]:.{digits}f}" if len(values) else "undefined"
    centre, half = values.mean(), stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
    low, high = np.clip([centre - half, centre + half], *bounds)
    return f"{centre:.{digits}f} ({low:.{digits}f}–{high:.{digits}f})"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""

    def line(cells: Sequence[object]) -> str:
        return "| " + " | ".join(str(cell).replace("|", "\\|") for cell in cells) + " |"

    print(line(header), "|" + "---|" * len(header), sep="\n", flush=True)
    for row in rows:
        print(line(row), flush=True)
    print()
