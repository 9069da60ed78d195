"""The bounds of `discoveries`: against sanssouci in a one-sample design, and how often any bound is too high."""

import warnings

import numpy as np
import xarray as xr
from scipy import ndimage, stats

import xlmm
from benchmarks.validation.awkward import WINDOW, design
from benchmarks.validation.common import mean, parser, rate, table


def one_sample(seed: int, n_subjects: int = 20, n_times: int = 200) -> xr.DataArray:
    """Each subject's smooth difference wave, with an effect in a quarter of it."""
    noise = ndimage.gaussian_filter1d(np.random.default_rng(seed).normal(size=(n_subjects, n_times)), 2)
    values = noise / noise.std() + 0.9 * (np.arange(n_times) // (n_times // 4) == 1)
    return xr.DataArray(values, {"time": np.arange(n_times) / 200}, ("trial", "time"))


def beside_sanssouci(seed: int, n_resamples: int = 2000) -> tuple[int, int, int]:
    """The bound for the whole map: ours, sanssouci's from our resamples, and sanssouci's from its own."""
    import sanssouci

    data = one_sample(seed)
    null = data.lmm.permute(data.lmm.fit("~ 1"), n_resamples=n_resamples - 1, seed=seed).compute()
    p, size = stats.ttest_1samp(data.values, 0).pvalue, data.sizes["time"]
    shared = 2 * stats.t.sf(np.abs(null["null"].values[:, 0].astype(float)), len(data) - 1)
    own = sanssouci.get_permuted_p_values_one_sample(data.values, B=n_resamples - 1, seed=seed)
    bounds = [null.lmm.discoveries(np.ones(size, bool))["true_at_least"][0]]
    for resampled in (shared, own):
        scale = np.sort(sanssouci.get_pivotal_stats(np.sort(resampled, axis=1)))[n_resamples // 20 - 1]
        bounds.append(sanssouci.min_tp(p, sanssouci.linear_template(scale, size, size)))
    return tuple(map(int, bounds))


def one_run(name: str, seed: int, effect: float) -> tuple[bool, float]:
    """Whether any set's bound is too high, which is so if that of all null features is; and the share found."""
    data, formula = design(name, seed, effect)
    real = np.zeros(data.sizes["time"], int)
    real[WINDOW] = effect != 0
    null = data.lmm.permute(data.lmm.fit(formula), terms="x", n_resamples=499, seed=seed)
    bounds = null.lmm.discoveries(real + 1)
    return bool(bounds["true_at_least"][0]), bounds["share_at_least"].get(1, np.nan)


def main() -> None:
    options = parser(__doc__, runs=500)
    options.add_argument("--designs", nargs="*", default=["plain", "small", "skewed_norm", "small_group"])
    options.add_argument("--effect", type=float, default=0.5)
    options.add_argument("--no-sanssouci", action="store_true")
    arguments = options.parse_args()
    warnings.simplefilter("ignore", xlmm.ConvergenceWarning)
    warnings.simplefilter("ignore", xlmm.ValidityWarning)
    if not arguments.no_sanssouci:
        bounds = np.array([beside_sanssouci(arguments.seed * 100 + run) for run in range(10)])
        table(["xlmm", "sanssouci on our resamples", "sanssouci on its own"], bounds.tolist())

    def row(name: str) -> list[str]:
        seeds = (arguments.seed * 2 + np.arange(2))[:, None] * 10**6 + np.arange(arguments.runs)
        without, beside = (
            np.array([one_run(name, int(seed), effect) for seed in own])
            for own, effect in zip(seeds, (0.0, arguments.effect))
        )
        return [name, rate(without[:, 0]), rate(beside[:, 0]), mean(beside[:, 1], 2)]

    table(["Design", "Too high, no effect", "Too high, beside an effect", "Share found"], map(row, arguments.designs))


if __name__ == "__main__":
    main()
