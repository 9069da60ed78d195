"""Power and family-wise error with weights="noise", on the designs of `awkward`.

The runs skip the labelled layer. Each design's first is checked against `test`.
"""

import warnings

import numpy as np
import xarray as xr

from benchmarks.validation import awkward
from benchmarks.validation.common import mean, parser, rate, table
from xlmm._correction.corrector import Corrector
from xlmm._correction.methods import Observed
from xlmm._correction.pvalues import Counter
from xlmm._design.weights import weighted_design
from xlmm._io.recording import trial_table
from xlmm._model import noise_weights
from xlmm._model.gaussian import fit_gaussian
from xlmm._parallel.graph import single_threaded_blas
from xlmm._resampling.plan import make_plan, resolve_terms
from xlmm._resampling.schemes import Flipper, null_of_matrix

N_RESAMPLES, EFFECT = 199, 0.4
POWER = ("plain", "artefacts", "noisy_subjects")
ERROR = (*POWER, "oddball", "small")
TFCE = Corrector.of("tfce", xr.DataArray(np.zeros(awkward.TIMES), {"time": np.arange(awkward.TIMES) / 100}))


def p_values(design, y, maps, seed):
    flipper = Flipper.of(make_plan(design, resolve_terms(design.coding, "x")), N_RESAMPLES, seed)
    seen, null = null_of_matrix(flipper, y, maps)
    counter = Counter(flipper.n_resamples, flipper.exact)
    return TFCE.p_values(Observed(seen["stat"], 1, seen["df_stat"], 0), null, counter, seen["p_tail"])


def findings(name, runs, seed, effect):
    """For each run, whether the weighted test found something and, if there is an effect, the unweighted one."""
    for run in range(runs):
        data, formula = awkward.design(name, [seed, run, bool(effect), *name.encode()], effect)
        trials, y = trial_table(data), data.values
        plain, subjects = weighted_design(formula, trials, None), data["subject"].values
        maps = fit_gaussian(plain, y)
        sizes = noise_weights.sizes(subjects, noise_weights.standardised(plain, y, maps))
        weighted = weighted_design(formula, trials, noise_weights.noise_weights(sizes, subjects, plain))
        found = [p_values(weighted, y, fit_gaussian(weighted, y), run)]
        if not run:
            result = data.lmm.test(formula, weights="noise", n_resamples=N_RESAMPLES, seed=run)
            np.testing.assert_allclose(found[0], result["p"][0])
        if effect:
            found = [p[awkward.WINDOW] for p in (*found, p_values(plain, y, maps, run))]
        yield [(p <= 0.05).any() for p in found]


def main():
    arguments = parser(__doc__, runs=2000)
    arguments.add_argument("--errors", nargs="+", choices=ERROR, help="only these designs, and no power")
    options = arguments.parse_args()
    if options.errors:
        rows = ((f"`{name}`", rate(list(findings(name, options.runs, options.seed, 0)))) for name in options.errors)
        return table(["Design", "Error, weighted"], rows)
    power = {name: np.array(list(findings(name, options.runs // 2, options.seed, EFFECT))).T for name in POWER}
    best = power["plain"][1].mean()

    def row(name):
        error = rate(list(findings(name, options.runs, options.seed, 0)))
        if name not in power:
            return f"`{name}`", error, "", "", "", ""
        weighted, plain = power[name].mean(axis=1)
        gain = mean(np.subtract(*power[name], dtype=float))
        regained = "" if name == "plain" else f"{(weighted - plain) / (best - plain):.0%}"
        return f"`{name}`", error, f"{plain:.3f}", f"{weighted:.3f}", gain, regained

    header = ["Design", "Error, weighted", "Power, unweighted", "Power, weighted", "Gain", "Loss won back"]
    table(header, map(row, ERROR))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with single_threaded_blas():
        main()
