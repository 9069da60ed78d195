"""Error rates and power of the score flip for GLMMs, on bursts, counts and power that last many samples."""

import warnings
from typing import NamedTuple

import dask
import numpy as np
import xarray as xr
from scipy import ndimage, stats
from scipy.special import expit

import xlmm
from benchmarks.validation.common import parser, rate, table

CROSSED = "~ condition + (1|subject) + (1|item)"
N_SAMPLES, N_RESAMPLES = 16, 199


class Case(NamedTuple):
    """A design. Subjects' intercepts have SD 0.5 and items' 0.3, on the link's scale."""

    name: str
    family: str
    formula: str = CROSSED
    between: str | None = None  # the factor within whose levels the condition is constant
    intercept: float = -1.0
    slopes: tuple[float, float] = (0.0, 0.0)  # SDs of subjects' and items' effects, which the formula lacks
    trial_sd: float = 0.0  # overdispersion
    totals: int | None = None
    share: float = 0.5  # of trials in the second condition
    shape: tuple[int, int] = (14, 16)  # subjects and items
    family_shape: float = 2.0  # of a negative binomial or gamma distribution


ALONE = {"formula": "~ condition", "shape": (1, 200)}
CASES = [
    Case("Bursts, within both", "binomial"),
    Case("Bursts, subject and item slopes", "binomial", slopes=(0.7, 0.7)),
    Case("Bursts, between items", "binomial", between="item"),
    Case("Bursts, between subjects", "binomial", between="subject", shape=(16, 14)),
    Case("Rare bursts (6%), a quarter of trials in one condition", "binomial", intercept=-3, share=0.25),
    Case("Rare bursts, equal conditions, subject and item slopes", "binomial", intercept=-3, slopes=(0.7, 0.7)),
    Case("Rare spikes (0.06 a sample), a quarter in one condition", "poisson", intercept=-3, share=0.25),
    Case("Bursts in one channel, no random part", "binomial", **ALONE),
    Case("The same, rare (5%) and a quarter in one condition", "binomial", intercept=-3, share=0.25, **ALONE),
    Case("Successes of 10, overdispersed, subject slopes", "binomial", slopes=(0.4, 0), trial_sd=0.7, totals=10),
    Case("Spike counts, within both", "poisson", intercept=0.5),
    Case("Spike counts, subject and item slopes", "poisson", intercept=0.5, slopes=(0.4, 0.4)),
    Case("Spike counts, overdispersed, between items", "poisson", between="item", intercept=0.5, trial_sd=0.7),
    Case("Spike counts in one channel, overdispersed", "poisson", intercept=0.5, trial_sd=0.7, share=0.25, **ALONE),
    Case("Overdispersed counts, within both", "negative_binomial", intercept=0.5),
    Case("Overdispersed counts, subject and item slopes", "negative_binomial", intercept=0.5, slopes=(0.4, 0.4)),
    Case("Raw power, between items", "gamma", between="item"),
    Case("Raw power, subject and item slopes", "gamma", slopes=(0.4, 0.4)),
]


def simulate(case: Case, rng: np.random.Generator, effect: float = 0.0, n_samples: int = N_SAMPLES) -> xr.DataArray:
    """Counts whose noise is smooth in time. `effect` is in the second half of the samples."""

    def smooth(n: int) -> np.ndarray:
        weights = np.exp(-0.5 * (np.arange(-6, 7) / 2) ** 2)
        noise = ndimage.convolve1d(rng.normal(size=(n, n_samples + 12)), weights / np.linalg.norm(weights))
        return noise[:, 6:-6]

    subject, item = np.indices(case.shape).reshape(2, -1)
    codes = {"subject": subject, "item": item, None: np.arange(len(item))}[case.between]
    second = (rng.permutation(codes.max() + 1) < case.share * (codes.max() + 1))[codes]
    x = second[:, None] - 0.5
    eta = case.intercept + effect * x * (np.arange(n_samples) >= n_samples // 2) + case.trial_sd * smooth(len(x))
    for levels, sd, slope in zip((subject, item), (0.5, 0.3), case.slopes) if "|" in case.formula else []:
        eta += sd * smooth(levels.max() + 1)[levels] + slope * x * smooth(levels.max() + 1)[levels]
    quantile = stats.norm.cdf(smooth(len(x)))
    if case.family == "poisson":
        y = stats.poisson.ppf(quantile, np.exp(eta))
    elif case.family == "negative_binomial":
        y = stats.nbinom.ppf(quantile, case.family_shape, expit(np.log(case.family_shape) - eta))
    elif case.family == "gamma":
        y = stats.gamma.ppf(quantile, case.family_shape) * np.exp(eta) / case.family_shape
    else:
        y = stats.binom.ppf(quantile, case.totals, expit(eta)) if case.totals else quantile < expit(eta)
    coords = {"subject": subject, "item": item, "condition": np.where(second, "b", "a")}
    return xr.DataArray(y, dims=("trial", "time"), coords={name: ("trial", v) for name, v in coords.items()})


def rejections(case: Case, rng: np.random.Generator, effect: float = 0.0) -> tuple[bool, bool, bool]:
    """Whether the flip with TFCE finds anything, whether Wald's test with Bonferroni's does, and the band covers."""
    data = simulate(case, rng, effect)
    fit = xlmm.fit(data, case.formula, family=case.family, totals=case.totals)
    result = data.lmm.permute(fit, n_resamples=N_RESAMPLES, seed=int(rng.integers(2**31))).lmm.tfce()
    true = effect * (np.arange(N_SAMPLES) >= N_SAMPLES // 2)
    missed = (result["lower"] > true) | (result["upper"] < true)
    return bool((result["p"] <= 0.05).any()), bool((fit["p_term"] <= 0.05 / N_SAMPLES).any()), not missed.any()


def main() -> None:
    """Print the table."""
    options = parser(__doc__, runs=1000)
    options.add_argument("--effect", type=float, default=0.0, help="on the link's scale; gives power")
    options.add_argument("--match", default="", help="only the rows whose name has this text")
    arguments = options.parse_args()
    warnings.simplefilter("ignore", xlmm.ConvergenceWarning)
    warnings.simplefilter("ignore", xlmm.ValidityWarning)

    def row(position: int, case: Case) -> list[str]:
        rng = np.random.default_rng([arguments.seed, position])
        found = np.array([rejections(case, rng, arguments.effect) for _ in range(arguments.runs)])
        return [case.name, case.family, rate(found[:, 0]), rate(found[:, 1]), f"{found[:, 2].mean():.3f}"]

    with dask.config.set(scheduler="synchronous"):
        rows = (row(position, case) for position, case in enumerate(CASES) if arguments.match in case.name)
        table(["Data", "Family", "Flip and TFCE", "Wald and Bonferroni", "Band"], rows)


if __name__ == "__main__":
    main()
