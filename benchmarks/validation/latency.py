"""The coverage of `latency`'s intervals, its test of a difference, and Miller, Patterson and Ulrich's jackknife."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import xlmm
from benchmarks.validation import awkward
from benchmarks.validation.common import parser, table
from xlmm._estimation.timing import MEASURES

N_RESAMPLES = 499
TIMES = np.arange(awkward.TIMES) / 100
SIZES = {"plain": 1.0, "small": 1.6, "sites": 1.0, "small_group": 8.0, "skewed_norm": 1.0, "oddball": 2.0}


def bump(centre=0.123):
    """An effect that rises faster than it falls, off the middle of the window."""
    return np.exp(-0.5 * ((TIMES - centre) / np.where(centre > TIMES, 0.025, 0.04)) ** 2)


def truth(course, measure):
    return MEASURES[measure].of(course, TIMES, 0.5)


def outcome(found, true):
    lower, upper = float(found["lower"]), float(found["upper"])
    return {"clear": bool(found["clear"]), "covers": lower <= true <= upper, "width": upper - lower}


def cell(runs):
    """Coverage where the effect was clear, with the median width in ms."""
    clear = runs[runs["clear"]]
    return f"{clear['covers'].mean():.3f} ({1000 * clear['width'].median():.0f})"


def awkward_row(name, size, runs, rng):
    found = {measure: [] for measure in MEASURES}
    for run in range(runs):
        data, formula = awkward.design(name, int(rng.integers(2**31)))
        data += size * data["x"] * xr.DataArray(bump(), dims="time")
        for measure, own in found.items():
            timed = xlmm.latency(data, formula, term="x", measure=measure, n_resamples=N_RESAMPLES, seed=run)
            own.append(outcome(timed, truth(bump(), measure)))
    tables = [pd.DataFrame(own) for own in found.values()]
    return f"`{name}`", size, f"{tables[0]['clear'].mean():.2f}", *map(cell, tables)


def two_effects(rng, shift, n_subjects=20, repeats=20, size=1.0):
    """A 2 x 2 design without items. Each subject has a latency of its own, and the effect of `z` comes later."""
    subject, cells = np.divmod(np.arange(n_subjects * 4 * repeats) // repeats, 4)
    x, z, own = cells % 2 - 0.5, cells // 2 - 0.5, rng.normal(0, 0.01, n_subjects)
    y = awkward._field(rng, len(x), 1, 1.5) + awkward._field(rng, n_subjects, 0.5)[subject]
    for values, centre in ((x, 0.123), (z, 0.123 + shift)):
        effects = size * np.array([bump(centre + lag) for lag in own]) + awkward._field(rng, n_subjects, 0.3)
        y += values[:, None] * effects[subject]
    coords = {"subject": ("trial", subject), "x": ("trial", x), "z": ("trial", z), "time": TIMES}
    return xr.DataArray(y, coords, ("trial", "time"))


def population(centre):
    lags, weights = np.polynomial.hermite_e.hermegauss(40)
    return weights @ np.array([bump(centre + 0.01 * lag) for lag in lags]) / weights.sum()


def jackknife(data, measure, names):
    """The 95% interval of the first effect's latency, less that of the second if there is one."""
    n = int(data["subject"].max()) + 1
    point, left_out = 0, 0
    for sign, name in zip((1, -1), names):
        own = (4 * data[name].values[:, None] * data.values).reshape(n, -1, len(TIMES)).mean(axis=1)
        point += sign * truth(own.mean(axis=0), measure)
        left_out += sign * truth((own.sum(axis=0) - own) / (n - 1), measure)
    half = stats.t.ppf(0.975, n - 1) * np.sqrt((n - 1) * np.var(left_out))
    return {"lower": point - half, "upper": point + half, "clear": True}


def jackknife_rows(runs, rng):
    for title, names, shift in ("One latency", "x", 0.0), ("Difference of 0", "xz", 0.0), ("Of 20 ms", "xz", 0.02):
        found = {(method, measure): [] for method in ("xlmm", "Jackknife") for measure in MEASURES}
        options = {"term": "x", "versus": names[1:] or None, "n_resamples": N_RESAMPLES}
        for run in range(runs):
            data = two_effects(rng, shift)
            for (method, measure), own in found.items():
                true = truth(population(0.123), measure) - (len(names) - 1) * truth(population(0.123 + shift), measure)
                if method == "xlmm":
                    timed = xlmm.latency(data, "~ x + z + (1|subject)", measure=measure, seed=run, **options)
                else:
                    timed = jackknife(data, measure, names)
                own.append(outcome(timed, true) | {"found": bool(timed["lower"] * timed["upper"] > 0)})
        for method in ("xlmm", "Jackknife"):
            tables = [pd.DataFrame(found[method, measure]) for measure in MEASURES]
            yield title, method, *(cell(own) + f"; power {own['found'].mean():.2f}" * (shift > 0) for own in tables)


def main():
    options = parser(__doc__, runs=500)
    options.add_argument("--match", default="", help="only this design, or 'jackknife'")
    args = options.parse_args()
    warnings.simplefilter("ignore")
    rng, header = np.random.default_rng(args.seed), [name.title() for name in MEASURES]
    cases = [("plain", 0.5), ("plain", 3.0), *SIZES.items()]
    rows = (awkward_row(name, size, args.runs, rng) for name, size in cases if args.match in name)
    table(["Design", "Effect", "Clear", *header], rows)
    if args.match in "jackknife":
        table(["Without items", "Method", *header], jackknife_rows(args.runs, rng))


if __name__ == "__main__":
    main()
