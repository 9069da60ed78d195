"""lmeEEG's univariate study, and its shuffle against refitting (Visalli et al., section 3)."""

import time
import warnings

import numpy as np
import xarray as xr

import xlmm
from benchmarks.validation.common import parser, rate, table
from benchmarks.validation.lmeeeg_eeg import FORMULA, simulate
from xlmm import sim
from xlmm._design.design import build_design
from xlmm._model.gaussian import fit_gaussian
from xlmm._resampling import draws, shuffle
from xlmm.sim._epochs import Simulator
from xlmm.sim._replicates import Analysis
from xlmm.sim._space import Space

CODES = [-0.5, 0.5]


def univariate(runs, seed, batch=250):
    """50 subjects x 50 items x 2 x 2 x 3 repeats, with the three coefficients drawn for each observation."""
    formula = "~ A * B + (1|subject) + (1|item)"
    trials = sim.Design(50, 50, within={"A": CODES, "B": CODES}, repeats=3).table(seed)
    means = sim.Component(formula=formula, beta=[0, 0, 0.0695, 0.05405], sd={"subject": 0.2, "item": 0.2}, sigma=0.3)
    # A coefficient with SD 1, drawn for each observation, adds noise the size of its predictor.
    drawn = [sim.Noise(scale=lambda t, term=term: t.eval(term)) for term in ("A", "B", "A * B")]
    simulator = Simulator(trials, means, drawn, Space.build(None, None, 1))
    analyses = [Analysis(trials, formula, term, 499) for term in ("A", "B", "A:B")]
    rng, found = np.random.default_rng(seed), []
    for first in range(0, runs, batch):
        y = simulator.draw(rng, min(batch, runs - first)).reshape(len(trials), -1)
        maps, by_term = fit_gaussian(analyses[0].design, y), []
        for position, analysis in enumerate(analyses):
            labels = analysis.label_null(y, maps, first)
            flip = analysis.flip_null(analysis.plan, y, maps, first)
            by_term.append(
                [maps["p_term"][:, position], labels.p_tail, labels.p(analysis.corrector), flip.p(analysis.corrector)]
            )
        found.append(by_term)
    found = np.concatenate(found, axis=2) <= 0.05
    names = ["Mixed model", "Least squares on marginal data", "Label shuffle", "Flip (default)"]
    paper = [["0.045"] * 3 + ["–"], ["about 1"] * 3 + ["–"], ["0.828", "0.829", "0.813", "–"]]
    table(
        ["Test", "A, no effect: paper", "ours", "B: paper", "ours", "A x B: paper", "ours"],
        ([name, *(c for t in range(3) for c in (paper[t][i], rate(found[t, i])))] for i, name in enumerate(names)),
    )


def refit(n_permutations, seed):
    """The shuffle on marginal data, against a new mixed model at every feature for each of the same shuffles."""
    eeg = simulate([seed, 0])
    trials, y = eeg["trial"].to_dataframe().reset_index(drop=True), eeg.values.reshape(len(eeg), -1)
    fit = xlmm.fit(eeg, FORMULA)
    null = xlmm.permute(xlmm.marginalize(eeg, fit), fit, n_resamples=n_permutations, seed=seed).compute()
    start, refitted = time.process_time(), []
    plan = Analysis(trials, FORMULA, None, 1).plan
    strata = shuffle.choose_strata(plan, plan.terms[0], trials, None).codes
    for order in draws.permutations(draws.uniforms(seed, range(n_permutations), len(y)), strata):
        design = build_design(FORMULA, trials.assign(condition=trials["condition"].to_numpy()[order]))
        refitted.append(fit_gaussian(design, y)["t"][:, 1])
    end = time.process_time()
    exact = null.assign(
        stat=null["stat"].copy(data=fit["t"].values[1:]),
        null=null["null"].copy(data=np.reshape(refitted, null["null"].shape).astype(np.float32)),
    )
    quick_p, exact_p = (xlmm.tfce(own)["p"].values for own in (null, exact))
    steps = np.rint(np.abs(quick_p - exact_p) * (n_permutations + 1))
    r = min(xr.corr(null[name], exact[name], ("channel", "time")).min().item() for name in ("stat", "null"))
    table(
        [f"{n_permutations} permutations, {y.shape[1]:,} features", "Paper", "Ours"],
        [
            ["Identical p-values", "98.71%", f"{np.mean(steps == 0):.2%}"],
            ["One step apart", "1.1%", f"{np.mean(steps == 1):.2%}"],
            ["Largest difference, in steps", "2", int(steps.max())],
            ["Decisions that differ", "0", np.sum((quick_p <= 0.05) != (exact_p <= 0.05))],
            ["Least correlation between t maps", "above 0.99", f"{r:.6f}"],
            ["One refit", "256 ms", f"{1e3 * (end - start) / np.size(refitted):.3f} ms"],
        ],
    )


def main():
    options = parser(__doc__, runs=2000)
    options.add_argument("--permutations", type=int, default=500)
    options.add_argument("--studies", nargs="+", choices=["univariate", "refit"])
    args = options.parse_args()
    warnings.simplefilter("ignore", xlmm.ConvergenceWarning)  # outside the P3 the true variances are zero
    studies = {"univariate": (univariate, args.runs), "refit": (refit, args.permutations)}
    for name in args.studies or studies:
        studies[name][0](studies[name][1], args.seed)


if __name__ == "__main__":
    main()
