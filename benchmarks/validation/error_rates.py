"""Family-wise error and power of the default test, beside the label shuffle and the two-stage test."""

import numpy as np
import xarray as xr

from benchmarks.validation import designs
from benchmarks.validation.common import parser, rate, table
from tests.support import SHARED
from xlmm import sim
from xlmm._correction.corrector import Corrector
from xlmm.sim._replicates import Analysis

TESTS = ("flip", "labels", "two_stage")
HEADER = ("Flip (default)", "Label shuffle", "Two-stage")
N_RESAMPLES = 199
SETS = {
    "large": lambda: designs.crossed(20, 40),
    "small": lambda: designs.crossed(12, 12),
    "rough": designs.rough,
    "faint": designs.faint,
    "further": designs.further,
    "stressed": designs.stressed,
    "few": designs.few,
}


def measure(case, runs, seed, tests=TESTS, effect=0.0, space=designs.SPACE, n_resamples=N_RESAMPLES):
    """The Dataset of `sim.power` for a case, with its effect multiplied by `effect`."""
    return sim.power(
        lambda n_subjects, n_items, rng: case.table(rng),
        [case.signal, *case.real],
        case.noise,
        subjects=case.design.n_subjects,
        items=case.design.n_items,
        formula=case.formula,
        term=case.term,
        effect=effect,
        tests=[m for m in tests if m != "two_stage" or len(case.design.within.get("c", "ab")) == 2],
        correction="tfce",
        n_runs=runs,
        n_resamples=n_resamples,
        seed=seed,
        **space,
    ).squeeze(["n_subjects", "n_items"])


def simulated_rows(cases, runs, seed, tests, effect):
    for case in cases:
        found = measure(case, runs, case.seed(seed), tests, effect)["power"].to_series()
        yield case.name, *(rate(round(found[m] * runs), runs) if m in found else "–" for m in tests)


def _split(factor):
    def labels(trials, rng):
        codes = trials[factor].factorize()[0]
        return (rng.permutation(codes.max() + 1) % 2)[codes]

    return labels


def _swap(trials, rng):
    codes = trials["subject"].factorize()[0]
    return (trials["condition"] == "S1").to_numpy() ^ rng.integers(2, size=codes.max() + 1).astype(bool)[codes]


def recordings():
    """Name, data, random terms and a way to draw labels that have no population effect."""

    def load(name):
        return xr.load_dataarray(SHARED / "data" / f"{name}.nc")

    bundles, muse = load("tremblay_lexical_bundles"), load("muse_cueing").isel(time=slice(None, None, 4))
    bundles = bundles[np.isin(bundles["item"], np.unique(bundles["item"])[:60])]
    sites = ["Fp1", "Fp2", "F3", "F4", "Fz", "C3", "C4", "Cz", "P3", "P4", "Pz", "O1", "O2", "T7", "T8"]
    uci = load("uci_alcoholism").sel(channel=sites).isel(time=slice(None, None, 8))
    two = uci[(uci["condition"] != "nomatch").values]
    return [
        ("Lexical bundles, 60 items split in two", bundles, designs.INTERCEPTS, _split("item")),
        ("Lexical bundles, 10 subjects split in two", bundles, designs.INTERCEPTS, _split("subject")),
        ("UCI, 20 subjects split in two", uci, "(1|subject)", _split("subject")),
        ("UCI, S1 and match swapped in random subjects", two, "(1|subject)", _swap),
        ("Muse, 62 subjects split in two", muse, "(1|subject)", _split("subject")),
    ]


def real_rows(runs, seed, tests, match):
    for position, (name, data, random, draw) in enumerate(recordings()):
        if match not in name:
            continue
        rng, errors = np.random.default_rng([seed, position]), []
        trials = data["trial"].to_dataframe().reset_index(drop=True)
        corrector = Corrector.of("tfce", data.isel(trial=0, drop=True))
        y = np.ascontiguousarray(data.values.reshape(len(data), -1))
        for _ in range(runs):
            analysis = Analysis(
                trials.assign(c=draw(trials, rng) - 0.5), f"~ c + {random}", "c", N_RESAMPLES, corrector
            )
            p = analysis.p_values(y, tests, int(rng.integers(2**31)))
            errors.append([(p[test] <= 0.05).any() for test in tests])
        yield name, *map(rate, np.transpose(errors))


def main():
    options = parser(__doc__, runs=1000)
    options.add_argument("--sets", nargs="+", choices=[*SETS, "real"], default=[*SETS, "real"])
    options.add_argument("--tests", nargs="+", choices=TESTS, default=TESTS)
    options.add_argument("--match", default="", help="only the rows whose name has this text")
    options.add_argument("--power", action="store_true", help="add each design's effect")
    args = options.parse_args()
    for name in args.sets:
        if name != "real":
            cases = [case for case in SETS[name]() if args.match in case.name]
            rows = simulated_rows(cases, args.runs, args.seed, args.tests, float(args.power))
        elif not args.power:
            rows = real_rows(args.runs, args.seed, args.tests, args.match)
        else:
            continue
        print(f"{'Power' if args.power else 'Family-wise error'}, {name}, {args.runs} runs\n")
        table(["Design", *(HEADER[TESTS.index(test)] for test in args.tests)], rows)


if __name__ == "__main__":
    main()
