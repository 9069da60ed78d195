"""MELD's error rates and its recovery of the patterns of Nielson and Sederberg (2017).

python -m benchmarks.validation.meld [--runs 300] [--recovery-runs 40] [--only error default recovery]
"""

import warnings

import numpy as np
from scipy import stats

import xlmm
from benchmarks.validation.common import mean, parser, rate, table
from xlmm._adjacency.graphs import product, resolve
from xlmm._correction.components import tfce_maps, tfce_maxima
from xlmm._correction.pvalues import Counter
from xlmm._methods.meld import checks as meld_checks
from xlmm._methods.meld import steps as meld_steps
from xlmm._model.prepare import prepare
from xlmm._resampling.plan import make_plan
from xlmm.datasets import meld_field

FORMULA = "~ condition + (condition|subject) + (1|item)"
INTERCEPTS = "~ condition + (1|subject) + (1|item)"
PARTS = ("error", "default", "recovery")
PATTERNS = ("central", "split", "dispersed")


def setup(field, formula, seed):
    """MELD's steps without the ordinary fit at each feature, which no p-value needs."""
    design = prepare(field, formula, "trial").design
    plan, codes = make_plan(design), design.factors[0].codes
    graph = product(list(resolve(field, ["channel", "time"]).values()))
    y = field.values.reshape(len(field), -1)
    problem = meld_steps.make_problem(plan, y, codes, graph, meld_steps.Settings(), True, seed)
    return plan, problem, meld_steps.evaluate(problem, np.arange(len(codes))[None])[0]


def p_values(problem, observed, n_resamples, give_up=False):
    """With `give_up`, stop as soon as enough permutations exceed the data to rule out p <= 0.05."""
    size, maxima = np.abs(observed.stat), []
    for first in range(0, n_resamples, 6):
        orders = meld_steps.orders(problem, range(first, min(first + 6, n_resamples)))
        maxima += [np.abs(outcome.stat).max(axis=1) for outcome in meld_steps.evaluate(problem, orders)]
        if give_up and (np.sum(maxima >= size.max(axis=1), axis=0) + 1 > 0.05 * (n_resamples + 1)).all():
            return np.ones_like(size)
    return meld_steps.corrected_p(size, np.transpose(maxima))


def warned(plan, problem, observed, p):
    z = meld_steps.correlations(problem, meld_steps.orders(problem, range(99)))
    null = np.transpose([meld_steps.disagreement(problem, own) for own in z])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        meld_checks.check_terms(plan, "subject", problem.codes)
        meld_checks.warn_of_items(problem, observed, p)
        meld_checks.warn_of_leaks(plan, problem.codes, p)
    return bool(caught) or any(map(meld_checks.disagrees, observed.reduction.disagreement, null))


def slopes_everywhere(field, rng):
    slopes = rng.normal(0, 0.25, (9, *field.shape[1:])).repeat(50, axis=0)
    return field + np.float32(slopes * np.where(field["condition"] == "b", 0.5, -0.5)[:, None, None])


def second_term(field, rng):
    return field.assign_coords(other=("trial", rng.normal(size=len(field))))


def bad_channels(field, rng):
    """Each subject lacks a tenth of the channels, whose levels differ widely, and 2% of all waveforms are lost."""
    gaps = (rng.random((9, 35)) < 0.1).repeat(50, axis=0) | (rng.random(field.shape[:2]) < 0.02)
    levels = rng.normal(0, 5, (35, 1)) + rng.normal(0, 1, (9, 35, 1)).repeat(50, axis=0)
    return field.copy(data=np.float32(np.where(gaps[..., None], np.nan, field.values + levels)))


def lost_in_one_condition(field, rng):
    gaps = rng.random(field.shape[:2]) < np.where(field["condition"] == "b", 0.3, 0)[:, None]
    return field.where(~np.broadcast_to(gaps[..., None], field.shape))


def null_fields(runs, seed, match):
    """Name, formula and (field, seed) pairs. The last term of the formula has no effect in the population."""

    def draw(rng, options, change):
        for run in range(runs // 3 if change is second_term else runs):
            field = meld_field(rng, pattern=PATTERNS[run % 3], size=35, **{"slope": 0, **options})
            yield change(field, rng) if change else field, rng.integers(2**31)

    cases = {
        "As described: item SD 1, slope SD 0.1": (FORMULA, {}, None),
        "As in the paper's script: item SD 0": (FORMULA, {"item_sd": 0}, None),
        "Slope SD 0.5 in the pattern": (FORMULA, {"item_sd": 0, "slope_sd": 0.5}, None),
        "Slope SD 0.25, drawn at every feature": (FORMULA, {"item_sd": 0}, slopes_everywhere),
        "Between items, item SD 1": (FORMULA, {"between_items": True}, None),
        "A second term, beside a real effect of 0.7": (INTERCEPTS + " + other", {"slope": 0.7}, second_term),
        "No slopes, item SD 0": (FORMULA, {"item_sd": 0, "slope_sd": 0}, None),
        "No slopes, item SD 1": (FORMULA, {"slope_sd": 0}, None),
        "Missing: bad channels": (FORMULA, {"item_sd": 0, "slope_sd": 0}, bad_channels),
        "Missing: 30% of one condition's waveforms": (FORMULA, {"item_sd": 0, "slope_sd": 0}, lost_in_one_condition),
    }
    for k, (name, (formula, options, change)) in enumerate(cases.items()):
        if match in name:
            yield name, formula, draw(np.random.default_rng([1, k, seed]), options, change)


def error(runs, seed, match):
    yield "Data", "Runs", "Family-wise error", "Runs that warn", "Error in runs that do not"
    for name, formula, fields in null_fields(runs, seed, match):
        hits = []
        for field, own in fields:
            plan, problem, observed = setup(field, formula, own)
            p = p_values(problem, observed, 99, give_up=True)
            hits.append([(p[-1] <= 0.05).any(), warned(plan, problem, observed, p)])
        found, warning = np.transpose(hits)
        yield name, len(hits), rate(found), rate(warning), "–" if warning.all() else rate(found[~warning])


def default_error(runs, seed, match):
    """The default test on the same fields, with intercepts only."""
    yield "Data", "Runs", "Family-wise error of `test`"
    for name, formula, fields in null_fields(runs, seed, match):
        formula = formula.replace(FORMULA, INTERCEPTS)
        hits = [(xlmm.test(field, formula, n_resamples=99, seed=own)["p"][-1] <= 0.05).any() for field, own in fields]
        yield name, len(hits), rate(hits)


def t_and_tfce(field, problem, n_resamples):
    """The paper's comparison: a paired t on subjects' means, with labels shuffled within subjects."""
    labels = np.where(field["condition"] == "b", 1, -1).astype(np.float32)
    shuffled = np.vstack([labels, labels[meld_steps.orders(problem, range(n_resamples))]])
    y = field.values.reshape(len(field), -1)
    differences = [shuffled[:, subject.trials] @ y[subject.trials] for subject in problem.subjects]
    t = stats.ttest_1samp(differences, 0).statistic
    enhanced = np.abs(tfce_maps(t[:1], problem.graph, 2 / 3))
    return Counter(n_resamples, False).against(enhanced, tfce_maxima(t[1:], problem.graph, 2 / 3))


def recovery(runs, seed, default_only, n_resamples=199):
    yield "Data", "Runs", "Method", "Sensitivity", "Precision", "MCC", "Runs with a false feature"
    cases = [(10, 0.5, 0), (90, 0.5, 0), (10, 0.5, 1), ("dispersed", 0.9, 0)]
    for k, (pattern, slope, item_sd) in enumerate(cases):
        rng, scores = np.random.default_rng([2, k, seed]), {}
        for _ in range(count := runs if k == 0 else runs // 2):
            field, own = meld_field(rng, pattern=pattern, slope=slope, item_sd=item_sd), int(rng.integers(2**31))
            default, found = xlmm.test(field, INTERCEPTS, n_resamples=n_resamples, seed=own)["p"], {}
            if not default_only:
                _, problem, observed = setup(field, FORMULA, own)
                paired = t_and_tfce(field, problem, n_resamples)
                found = {"MELD": p_values(problem, observed, n_resamples), "t + TFCE": paired}
                found["t + TFCE at 0.025"] = 2 * paired
            found["`test`"] = default.values
            for method, p in found.items():
                score = xlmm.sim.scores(default.copy(data=p.reshape(default.shape)), field)
                row = [score["power"], score["precision"], score["mcc"].fillna(0), score["familywise_error"]]
                scores.setdefault(method, []).append([value.item() for value in row])
        name = f"{pattern}{'% central' * isinstance(pattern, int)}, slope {slope}, item SD {item_sd}"
        for method, rows in scores.items():
            *means, errors = np.transpose(rows)
            yield name, count, method, *(mean(values, 2, (0, 1)) for values in means), int(errors.sum())


def main():
    options = parser(__doc__, 300)
    options.add_argument("--recovery-runs", type=int, default=40, help="for the first cell; the others get half")
    options.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    options.add_argument("--match", default="", help="only the error rates whose name has this text")
    options.add_argument("--default-only", action="store_true", help="recovery by `test` alone, which is quick")
    arguments = options.parse_args()
    warnings.simplefilter("ignore")
    parts = {
        "error": error(arguments.runs, arguments.seed, arguments.match),
        "default": default_error(arguments.runs, arguments.seed, arguments.match),
        "recovery": recovery(arguments.recovery_runs, arguments.seed, arguments.default_only),
    }
    for name in arguments.only:
        table(next(parts[name]), parts[name])


if __name__ == "__main__":
    main()
