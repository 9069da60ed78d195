"""False findings and bias where a condition changes the timing: python -m benchmarks.validation.overlap"""

import warnings

import numpy as np

import xlmm
from benchmarks.validation.common import mean, parser, rate, table
from xlmm import sim

TIMES, SFREQ = (-0.2, 0.8), 25
FORMULA = "~ condition + (1|subject) + (1|item)"
LEVELS = {"condition": ["a", "b"]}
# The design, and whether every subject meets the items in one order, as in reading a text.
DESIGNS = {
    "Counterbalanced, random order": (sim.Design(16, 60, counterbalanced=LEVELS), False),
    "Between items, random order": (sim.Design(16, 60, between_items=LEVELS), False),
    "Between items, one order": (sim.Design(16, 60, between_items=LEVELS), True),
}


def experiment(design, one_order, effect, rng):
    """The next event follows after 0.2 to 0.6 s in one condition, and 0.1 s later in the other."""
    trials = design.table(rng)
    if one_order:
        items = np.unique(trials["item"])
        place = trials["item"].map(dict(zip(items, rng.permutation(len(items)))))
        trials = trials.assign(place=place).sort_values(["subject", "place"]).reset_index(drop=True)
    trials["gap"] = rng.uniform(0.2, 0.6, len(trials)) + 0.1 * (trials["condition"] == "b")
    slopes = design.counterbalanced and [1, 0.5]
    response = sim.Component(
        "P300",
        f"~ condition + (condition|subject) + ({'condition' if slopes else 1}|item)",
        beta=[5, effect],
        sd={"subject": [1, 0.5], "item": slopes or 1},
        sigma=1,
    )
    return sim.continuous(trials, response, sim.Noise("pink", sd=2), interval="gap", sfreq=SFREQ, seed=rng)


def finds(trials, rng):
    result = trials.lmm.test(FORMULA, n_resamples=199, seed=int(rng.integers(2**31)))
    return bool((result["p"] <= 0.05).any())


def false_findings(design, one_order, runs, rng):
    plain, corrected = [], []
    for run in range(runs):
        raw = experiment(design, one_order, 0, rng)
        corrected.append(finds(xlmm.deconvolve(raw, FORMULA, times=TIMES), rng))
        if run < runs // 10:
            plain.append(finds(sim.cut(raw, TIMES), rng))
    return rate(plain, digits=2), rate(corrected)


def errors(design, one_order, runs, rng):
    """For both kinds of trial, the estimate less a true effect of 1 µV: at its peak, and where that is furthest out."""
    shape = sim.epochs(sim.Design(1, 1), sim.Component("P300"), sfreq=SFREQ).values[0]
    found = []
    for _ in range(runs):
        raw = experiment(design, one_order, 1, rng)
        both = sim.cut(raw, TIMES), xlmm.deconvolve(raw, FORMULA, times=TIMES)
        found.append([trials.lmm.fit(FORMULA)["beta"].values[1] - shape for trials in both])
    for name, error in zip(("Plain epochs", "Deconvolved"), np.swapaxes(found, 0, 1)):
        yield name, mean(error[:, shape.argmax()], 2), mean(error[:, np.abs(error.mean(axis=0)).argmax()], 2)


def main():
    options = parser(__doc__, 600).parse_args()
    warnings.simplefilter("ignore")
    rngs = np.random.default_rng(options.seed).spawn(len(DESIGNS) + 1)
    rows = ([name, *false_findings(*design, options.runs, rng)] for (name, design), rng in zip(DESIGNS.items(), rngs))
    table(["Design", "Plain epochs", "Deconvolved"], rows)
    header = ["Trials", "Mean error at the peak (µV)", "The largest at any time"]
    table(header, errors(*next(iter(DESIGNS.values())), options.runs // 4, rngs[-1]))


if __name__ == "__main__":
    main()
