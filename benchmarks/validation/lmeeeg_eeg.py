"""The EEG study of lmeEEG (Visalli et al., sections 3.2 to 3.4), with MNE's sphere for its head.

The paper takes the P3a and the scaling of noise from SEREEGA (Krol et al.), and so do we: the numbers here are those
of that toolbox's template. Its rule for which features are truly affected is in a supplement that we do not have.
"""

import warnings
from functools import cache

import mne
import numpy as np
import xarray as xr

import xlmm
from benchmarks.validation.common import mean, parser, table
from xlmm import sim

FORMULA = "~ condition + (1|subject) + (1|item)"
ELECTRODES = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2"
MOMENT = np.hypot(0.5, 1)  # SEREEGA does not normalise an orientation
EPOCHS, N_TIMES = 50, 110
PAPER = {"power": 0.848, "precision": 0.858, "false_positive_rate": 0.020, "mcc": 0.833}
# Power, precision and false-positive rate fix the shares of features that the paper counted as true, and found.
ODDS = PAPER["false_positive_rate"] / PAPER["power"] * PAPER["precision"] / (1 - PAPER["precision"])
TRUE = ODDS / (1 + ODDS)
FOUND = TRUE * PAPER["power"] / PAPER["precision"]
HEADER = ["Features found", "Power", "Precision", "False-positive rate", "MCC"]
AS_PUBLISHED = [f"{FOUND:.3f}", *(f"{value:.3f}" for value in PAPER.values())]


@cache
def cap(electrodes):
    """10-20 electrodes in MNI space."""
    names, places = electrodes.split(), mne.channels.make_standard_montage("colin27_1020").get_positions()["ch_pos"]
    coords = {axis: ("channel", [places[name][i] for name in names]) for i, axis in enumerate("xyz")}
    return xr.Dataset(coords={"channel": names, **coords})


def white_and_brown(rng, shape, sfreq):
    """One of each, centred and scaled so that its largest value in the epoch is 1."""
    series = rng.standard_normal((2, *shape), dtype=np.float32)
    np.cumsum(series[1], axis=-1, out=series[1])
    series -= series.mean(axis=-1, keepdims=True)
    series /= np.abs(series).max(axis=-1, keepdims=True)
    return series[0] + series[1]


@cache
def _mixer():
    values, vectors = np.linalg.eigh(np.cov(white_and_brown(np.random.default_rng(0), (100_000, N_TIMES), 100).T))
    return np.float32(vectors * np.sqrt(values.clip(0))).T


def gaussian_twin(rng, shape, sfreq):
    """Gaussian series with the covariance of `white_and_brown`, which a mean of many epochs approaches."""
    return rng.standard_normal(shape, dtype=np.float32) @ _mixer()


def simulate(seed, *, averaged=1, noise=1.0, higher=0.0, electrodes=ELECTRODES):
    """30 subjects x 10 items x 2 conditions x 50 epochs, of which a trial may stand for the mean of several."""
    design = sim.Design(30, 10, within={"condition": ["a", "b"]}, repeats=EPOCHS // averaged)
    p3a = sim.Component(
        lambda time: MOMENT * np.exp(-0.5 * ((time - 0.3) / (0.4 / 6)) ** 2),
        FORMULA,
        beta=[10, 0.2],
        sd={"subject": 2, "item": 2},
        pattern=sim.Dipole((0, 0.005, 0.020 + higher), (0, 0.5, 1)),  # in MNI space
    )
    kind = white_and_brown if averaged == 1 else gaussian_twin
    background = sim.Noise(kind, 2 * noise / np.sqrt(averaged), sources=18)
    return sim.epochs(design, p3a, background, channels=cap(electrodes), times=(-0.1, 0.99), seed=seed)


def truths(true):
    """The truth by several rules. A Gaussian wave from a dipole is zero nowhere, so some rule is needed."""
    size = abs(true["beta"].isel(coef=1, drop=True))
    rules = {
        f"The strongest {TRUE:.1%}, as the paper implies": size >= size.quantile(1 - TRUE, skipna=False).item(),
        **{f"Above {share:.0%} of the peak": size >= share * size.max() for share in (0.5, 0.25, 0.1)},
        "All channels, for the template's 400 ms": (abs(size["time"] - 0.3) < 0.2001) & (size >= 0),
    }
    return {name: true.assign(effect=true["effect"] & rule) for name, rule in rules.items()}


def measures(result, true):
    scores = sim.scores(result, true)
    return [float((result["p"] <= 0.05).mean()), *(scores[name].item() for name in PAPER)]


def analyse(eeg, seed, scheme="labels", corrections=("tfce",)):
    fit = xlmm.fit(eeg, FORMULA)
    return xlmm.correct(xlmm.permute(eeg, fit, n_resamples=500, scheme=scheme, seed=seed), list(corrections))


def show(title, rows):
    means = ([name, *(mean(values, bounds=(0, 1)) for values in np.transpose(own))] for name, own in rows.items())
    table([title, *HEADER], [["Paper: label shuffle, TFCE", *AS_PUBLISHED], *means])


def study(runs, seed):
    """All 30,000 epochs, by each correction, and by each rule for the truth."""
    names = {"tfce": "TFCE", "none": "none", "bonferroni": "Bonferroni", "fdr": "FDR"}
    by_test, by_rule = {}, {}
    for run in range(runs):
        eeg = simulate([seed, run])
        rules = truths(sim.truth(eeg))
        results = {f"Label shuffle, {names[key]}": own for key, own in analyse(eeg, run, "labels", names).items()}
        for name, result in results.items():
            by_test.setdefault(name, []).append(measures(result, next(iter(rules.values()))))
        for name, true in rules.items():
            name += f" ({float(true['effect'].sel(term='condition').mean()):.1%})"
            by_rule.setdefault(name, []).append(measures(results["Label shuffle, TFCE"], true))
    show("Test and correction", by_test)
    show("Features counted as true", by_rule)
    single = np.round(by_test["Label shuffle, TFCE"], 3)
    table(["Single runs", *HEADER], [["Least", *single.min(axis=0)], ["Most", *single.max(axis=0)]])


def reduced(runs, seed, scheme="labels", reference="", **changes):
    """The same heads and intercepts as in `study`, with two means of 25 epochs in each cell."""
    for run in range(runs):
        recorded = " ".join(dict.fromkeys(f"{ELECTRODES} {reference}".split()))
        eeg = simulate([seed, run], averaged=25, electrodes=recorded, **changes)
        true = sim.truth(eeg)
        if reference:
            eeg, beta = (own - own.sel(channel=reference.split()).mean("channel") for own in (eeg, true["beta"]))
            eeg, true = (own.sel(channel=ELECTRODES.split()) for own in (eeg, true.assign(beta=beta)))
        yield measures(analyse(eeg, run, scheme)["tfce"], next(iter(truths(true).values())))


def causes(runs, seed):
    """How the scores move with what the paper leaves to its head model and its scripts."""
    changes = {"None": {}, "The P3a 1 cm higher": {"higher": 0.01}}
    changes |= {"Average reference": {"reference": ELECTRODES}, "Mastoid reference": {"reference": "M1 M2"}}
    changes |= {f"Noise × {noise:g}": {"noise": noise} for noise in (0.5, 0.7, 2)}
    show("Change", {name: list(reduced(runs, seed, **own)) for name, own in changes.items()})


def flip(runs, seed):
    show("Test and correction", {"Flip, TFCE": list(reduced(runs, seed, "flip"))})


def main():
    parts = {part.__name__: part for part in (study, causes, flip)}
    options = parser(__doc__, runs=20)
    options.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    arguments = options.parse_args()
    warnings.simplefilter("ignore", xlmm.ConvergenceWarning)  # far from the P3a the true variances are nearly zero
    for name in arguments.only:
        parts[name](arguments.runs, arguments.seed)


if __name__ == "__main__":
    main()
