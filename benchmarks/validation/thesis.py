"""Type I error and power contours of Lips's thesis: the two-stage test against the mixed model."""

import time
from pathlib import Path

import numpy as np

from benchmarks.validation.common import parser, rate, table
from xlmm import plot, sim

SUBJECTS = [3, 5, 7, 9, 11, 15, 20, 25, 30, 35, 40, 50]
ITEMS = [4, 6, 8, 10, 14, 18, 22, 26, 30, 36, 42, 50]
TESTS = {"two_stage": "Two-stage", "z": "z", "satterthwaite": "Satterthwaite", "flip": "Flip"}
WITH_REFITS = TESTS | {"permutation": "Permutation"}  # too slow for the grid of 144 cells


def grid(subjects, items, slope_sd, effect, runs, seed, tests=TESTS):
    """A Hanning window of 125 samples in pink noise of SD 1, averaged over the 30% around its peak.

    As in the thesis an item is one trial, and half of them are in each condition.
    """
    design = sim.Design(between_items={"cond": [-0.5, 0.5]})
    wave = sim.Component(
        "hanning", "~ cond + (1 + cond|subject)", beta=[2, effect], sd={"subject": [1, slope_sd]}, sigma=0.5
    )
    return sim.power(
        design,
        wave,
        sim.Noise("pink", 1.0),
        subjects=subjects,
        items=items,
        tests=list(tests),
        times=(0, 124 / 256),
        sfreq=256,
        window=(44 / 256, 80 / 256),
        n_runs=runs,
        seed=seed,
    )


def cells(cell):
    runs = cell.attrs["n_runs"]
    return [rate(round(p * runs), runs) for p in cell["power"].values]


def type_one(runs, seed):
    def rows():
        for position, slope_sd in enumerate((0.0, 0.5, 2.0)):
            found = grid([3, 5, 11, 30], [6, 50], slope_sd, 0.0, runs, 10 * seed + position, WITH_REFITS)
            for n in found["n_subjects"].values:
                for m in found["n_items"].values:
                    yield slope_sd, n, m, *cells(found.sel(n_subjects=n, n_items=m))

    table(["Slope SD", "Subjects", "Items", *WITH_REFITS.values()], rows())


def permutation_power(runs, seed):
    """Where the thesis finds the mixed model ahead: with three and five subjects."""
    found = grid([3, 5, 11], 50, 0.0, 0.3, runs, seed + 1000, WITH_REFITS).squeeze("n_items")
    table(["Subjects", *WITH_REFITS.values()], ([n, *cells(found.sel(n_subjects=n))] for n in (3, 5, 11)))


def contours(runs, seed, slope_sd, figure):
    start = time.process_time()
    found = grid(SUBJECTS, ITEMS, slope_sd, 0.5, runs, seed)
    print(f"Slope SD {slope_sd}: 144 cells x {runs} runs x 4 tests in {time.process_time() - start:.0f} CPU-seconds\n")
    power = found["power"]
    gain = (power - power.sel(test="two_stage")).mean("n_items")
    table(
        [
            "Subjects",
            "Two-stage power, 4 to 50 items",
            *(f"{name} minus two-stage" for name in list(TESTS.values())[1:]),
        ],
        (
            [n, "{:.2f} to {:.2f}".format(*power.sel(test="two_stage", n_subjects=n)[[0, -1]].values)]
            + [f"{value:+.3f}" for value in gain.sel(n_subjects=n).values[1:]]
            for n in SUBJECTS
        ),
    )
    enough = found["n_subjects"].where(power >= 0.8).min("n_subjects").sel(n_items=[4, 10, 22, 50])
    table(
        ["Fewest subjects for 80%", *(f"{m} items" for m in enough["n_items"].values)],
        (
            [name, *("over 50" if np.isnan(n) else int(n) for n in row)]
            for name, row in zip(TESTS.values(), enough.values)
        ),
    )
    if figure:
        draw(found, figure)


def draw(found, path):
    from matplotlib.figure import Figure

    figure = Figure((12, 6.4), layout="constrained")
    axes = figure.subplots(2, 3)
    for ax, test in zip(axes[0], ("two_stage", "satterthwaite", "flip")):
        plot.power_contours(found, test, ax=ax)
    for ax, test in zip(axes[1], ("z", "satterthwaite", "flip")):
        plot.power_difference(found, test, "two_stage", ax=ax)
    figure.savefig(path, dpi=80)


def main():
    options = parser(__doc__, runs=1000)
    options.add_argument("--slope-sd", type=float, default=0.5, help="for the power grid")
    options.add_argument("--figure", type=Path, help="where to save the contours")
    args = options.parse_args()
    type_one(args.runs, args.seed)
    permutation_power(args.runs, args.seed)
    contours(args.runs, args.seed, args.slope_sd, args.figure)


if __name__ == "__main__":
    main()
