"""König et al.'s simulations: missed clusters and latencies (Figure 4), and Simulation Figures 6 to 8."""

import warnings

import dask
import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

import xlmm
from benchmarks.validation.common import mean, parser, rate, table
from xlmm._design.design import build_design
from xlmm._methods.intracranial.clusters import Trials, fit_columns
from xlmm._methods.intracranial.published_null import PUBLISHED, permutations

N_RESAMPLES, BATCH, MIN_SAMPLES = 199, 25, 55
TERMS = ("category", "novelty")


def seed_from(rng):
    return int(rng.integers(2**31))


def longest_cluster(p):
    """Per channel, the longest run of samples with p < 0.05 / 2, or 0 if it is shorter than 55 ms."""
    sizes = np.array([np.bincount(ndimage.label(row < 0.025)[0])[1:].max(initial=0) for row in p.values])
    return np.where(sizes >= MIN_SAMPLES, sizes, 0)


def figure_4(rng, runs):
    sizes, latencies = {(model, term): [] for model in ("LME", "t-tests", "LM") for term in TERMS}, []
    for first in range(0, runs, BATCH):
        power = xlmm.datasets.broadband(min(BATCH, runs - first), seed=seed_from(rng))
        fits = {"LME": power.lmm.fit("~ category + novelty + (1|image)"), "LM": power.lmm.fit("~ category + novelty")}
        for model, term in sizes:
            fit = fits[model] if model in fits else power.lmm.fit(f"~ {term}")
            sizes[model, term].extend(longest_cluster(fit["p_term"].sel(term=term)))
        latencies.append(xlmm.peak_latency(fits["LME"]).values[1:])
    paper = {("t-tests", "novelty"): ("0.086", "−16.7"), ("LM", "novelty"): ("0.010", "−2.7")}
    paper |= {("t-tests", "category"): ("0.000", "0.9"), ("LM", "category"): ("0.000", "1.4")}
    rows = []
    for (model, term), (missed, smaller) in paper.items():
        ours, theirs = np.array(sizes["LME", term]), np.array(sizes[model, term])
        both = (ours > 0) & (theirs > 0)
        change = mean(100 * (theirs[both] / ours[both] - 1), 1)
        counts = [np.sum(ours > 0), rate(theirs[ours > 0] == 0), missed, np.sum((ours == 0) & (theirs > 0))]
        rows.append([term, model, *counts, change, smaller])
    table(["Effect", "Model", "LME's clusters", "Missed", "Paper", "Extra", "Change in length, %", "Paper"], rows)
    rows = []
    for term, truth, own in zip(TERMS, (280, 320), 1000 * np.hstack(latencies)):
        low, median, high = np.nanpercentile(own[np.array(sizes["LME", term]) > 0], [25, 50, 75])
        rows.append([term, truth, f"{median:.0f}", f"{low:.0f}–{high:.0f}"])
    table(["Effect", "Simulated latency, ms", "Median peak", "Quartiles"], rows)


def whole_model_tests(rng, effects):
    """Σt² and R² under each permutation of a 2 x 2 design, and how many terms the model itself finds."""
    trials = pd.DataFrame({name: rng.random(300) < 0.7 for name in "ab"} | {"g": np.arange(300) % 5})
    design = build_design("~ a + b + (1|g)", trials)
    y = design.x[:, 1:] @ effects + rng.normal(0, np.hypot(5.1, 3.5), 300)
    y += rng.normal(0, rng.choice(np.arange(0.1, 4.2)), 5)[trials["g"]]
    observed = Trials(y[:, None], None, "gaussian")

    def statistics(maps):
        return np.column_stack([np.sum(maps["t"][:, 1:] ** 2, axis=1), maps["r2_conditional"]])

    own, rejected = fit_columns(design, observed, True), []
    for null in PUBLISHED:
        (permuted,) = permutations(null, design, observed, True, N_RESAMPLES, seed_from(rng))
        exceeded = np.sum(statistics(fit_columns(design, permuted, True)) >= statistics(own), axis=0)
        rejected.extend((1 + exceeded) / (1 + N_RESAMPLES) <= 0.05)
    return *rejected, np.sum(own["p_term"] < 0.025)


def figure_6(rng, runs):
    null = np.array([whole_model_tests(rng, np.zeros(2)) for _ in range(runs)])
    effects = np.column_stack([rng.choice(np.arange(0, 2.6, 0.25), runs), rng.choice(np.arange(-2, 3), runs)])
    real = np.array([whole_model_tests(rng, own) for own in effects])
    names = [(null, name) for null in ("Manly", "ter Braak", "Freedman–Lane") for name in ("Σt²", "R²")]
    paper = ["0.05", "0.46", "0.05", "0.46", "0.05", "0.05"]
    rows = [
        [*names[i], rate(null[:, i]), paper[i], *(rate(real[real[:, -1] == count, i]) for count in (1, 2))]
        for i in range(len(names))
    ]
    found = [f"{text} ({np.sum(real[:, -1] == n)} runs)" for n, text in [(1, "One term significant"), (2, "Both")]]
    table(["Permutation", "Statistic", "No effect", "Paper", *found], rows)


def statistic_against_mass(rng, family):
    """Whether the largest cluster is significant by Σt² and by its mass of |t| or χ²; None without a cluster."""
    n, width = rng.choice(np.arange(100, 501, 100)), max(rng.normal(50, 25), 10)
    second, curve = np.arange(n) % 2 == 1, 0.5 ** ((2 * (np.arange(200) - 100) / width) ** 2)
    if family == "gaussian":
        heights = rng.normal(10 + second * rng.choice(np.arange(0, 2.6, 0.25)), 5.1)
        y = np.outer(heights, curve) + rng.normal(0, 5.1 / 2, (n, 200))
    else:
        heights = 0.5 + second * rng.choice(np.arange(0, 0.41, 0.1))
        y = 1.0 * (rng.random((n, 200)) < np.outer(heights, curve) + rng.normal(0, 0.02, (n, 200)))
    data = xr.DataArray(y, {"a": ("trial", second), "time": np.arange(200)}, ("trial", "time"))
    options = {"min_length": width / 2, "n_resamples": N_RESAMPLES, "seed": seed_from(rng), "family": family}
    result = data.lmm.cbpt("~ a", null="manly", **options)
    largest = result["cluster_stat"].values == float(result["observed_max"][0])
    if not largest.any():
        return None
    labels = np.array([second, *(rng.permutation(second) for _ in range(N_RESAMPLES))]) * 2.0 - 1
    r = labels @ ((y[:, largest] - y[:, largest].mean(axis=0)) / y[:, largest].std(axis=0)) / n
    mass = np.sum(np.abs(r) * np.sqrt((n - 2) / (1 - r**2)) if family == "gaussian" else n * r**2, axis=1)
    return result["cluster_p"].values[largest][0] <= 0.05, np.mean(mass >= mass[0]) <= 0.05


def figure_7(rng, runs):
    rows = []
    for family, paper in [("gaussian", "4 of 14,147"), ("binomial", "0 of 10,123")]:
        found = np.array([own for _ in range(runs) if (own := statistic_against_mass(rng, family))]).reshape(-1, 2)
        rows.append([family, len(found), *found.sum(axis=0), f"{np.sum(found[:, 0] != found[:, 1])}", paper])
    table(["Family", "Runs with a cluster", "Significant by Σt²", "By mass", "Differ", "Paper"], rows)


def figure_8(rng, runs):
    coords = {name: ("trial", rng.permutation(300) < 150) for name in "abcd"}
    data = xr.DataArray(rng.normal(10, 5.1, (300, 10 * runs)), coords, ("trial", "run"))
    least = data.lmm.fit("~ a + b + c + d")["p_term"].min("term").values
    rows = [
        ["None", rate(least < 0.05), "0.205", f"{1 - 0.95**4:.3f}"],
        ["Bonferroni", rate(least < 0.05 / 4), "0.052", f"{1 - (1 - 0.05 / 4) ** 4:.3f}"],
    ]
    table(["Correction", "Any of four null terms significant", "Paper", "Theory"], rows)


FIGURES = {4: figure_4, 6: figure_6, 7: figure_7, 8: figure_8}


def main():
    options = parser(__doc__, runs=1000)
    options.add_argument("--figures", type=int, nargs="*", default=list(FIGURES), choices=list(FIGURES))
    arguments = options.parse_args()
    warnings.simplefilter("ignore", xlmm.ConvergenceWarning)
    warnings.simplefilter("ignore", xlmm.ValidityWarning)
    with dask.config.set(scheduler="synchronous"):
        for number in arguments.figures:
            FIGURES[number](np.random.default_rng([arguments.seed, number]), arguments.runs)


if __name__ == "__main__":
    main()
