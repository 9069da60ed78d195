"""The four simulations of Brooks, Zoumpoulaki and Bowman (2017), and the AGAT followed by a mixed model.

python -m benchmarks.validation.agat [--runs 1000] [--only error counts noise power crossed gfp]
"""

import warnings

import numpy as np
import xarray as xr
from scipy import stats

import xlmm
from benchmarks.validation.common import parser, rate, table
from xlmm._model.gaussian import fit_gaussian
from xlmm._model.prepare import prepare
from xlmm.sim import sinusoids

SUBJECTS = 16
CRITICAL = stats.t.isf(0.025, 2 * SUBJECTS - 2)
SD = 17.7
FINE = np.arange(-100, 800) / 1000
COARSE = FINE[::4]
RULES = {"none": "min", "P300": "max", "N170": "min"}


def erp(name, time):
    """Gaussian stand-ins, with the paper's peaks of 8 µV at 477 ms and -8 µV at 200 ms."""
    height, centre, width = {"none": (0, 0, 1), "P300": (8, 0.477, 0.08), "N170": (-8, 0.2, 0.025)}[name]
    return np.float32(height * np.exp(-0.5 * ((time - centre) / width) ** 2))


def experiment(rng, rows, *, averaged=1, channels=1, time=COARSE, gain=1):
    """Noise for 16 subjects with `rows` = (a, b) rows each; `gain` multiplies it in condition b.

    A row stands for the mean of `averaged` trials. It has that mean's spectrum and variance, and the mean of
    such rows is the mean of their trials, so the three waveforms are those of the full experiment.
    """
    second = np.tile(np.repeat([0, 1], rows), SUBJECTS)
    values = sinusoids(rng, (second.size, channels, time.size), 1 / (time[1] - time[0]))
    values *= np.float32(SD / np.sqrt(averaged) * np.where(second, gain, 1))[:, None, None]
    coords = {
        "subject": ("trial", np.repeat(np.arange(SUBJECTS), sum(rows))),
        "condition": ("trial", second),
        "channel": [f"c{i}" for i in range(channels)],
        "time": time,
    }
    return xr.DataArray(values, dims=("trial", "channel", "time"), coords=coords)


def significant(values, rows):
    """The paper's test: an unpaired t on the subjects' means."""
    table = np.asarray(values).reshape(SUBJECTS, -1)
    a, b = table[:, : rows[0]].mean(axis=1), table[:, rows[0] :].mean(axis=1)
    t = (a.mean() - b.mean()) / np.sqrt((a.var(ddof=1) + b.var(ddof=1)) / SUBJECTS)
    return abs(t) > CRITICAL


def select(eeg, peak, source="agat", **rule):
    return xlmm.roi(eeg, peak=peak, source=source, conditions=None if source == "agat" else "condition", **rule)


def checked(eeg, **rule):
    """The values at the AGAT's peak, and whether a warning said that false positives may be inflated."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        values = xlmm.roi(eeg, conditions="condition", **rule)
    return values, any("false positives" in str(warning.message) for warning in caught)


def error(runs, seed):
    yield "Signal", "Channels", "Window", "Runs", "AGAT", "Difference wave"
    cases = [
        ("none", 1, 0),
        ("none", 1, 20),
        ("none", 1, 100),
        ("P300", 1, 0),
        ("N170", 1, 0),
        ("N170", 32, 0),
    ]
    for k, (signal, channels, width) in enumerate(cases):
        rng, hits = np.random.default_rng([1, k, seed]), []
        rows = (50, 50) if k == 0 else (1, 1)
        time = FINE if channels == 1 else COARSE
        for _ in range(runs):
            eeg = experiment(rng, rows, averaged=50 // rows[0], channels=channels, time=time)
            eeg.values += erp(signal, time)
            chosen = [select(eeg, RULES[signal], s, window=width / 1000) for s in ("agat", "difference")]
            hits.append([significant(values, rows) for values in chosen])
        yield signal, channels, f"{width} ms" if width else "1 sample", runs, *map(rate, np.transpose(hits))


def counts(runs, seed):
    yield "Signal", "Channels", "Ratio", "Runs", "AGAT", "AGAGA"
    cases = [
        ("N170", 32, 2),
        ("N170", 32, 4),
        ("N170", 8, 4),
        ("N170", 8, 16),
        ("none", 1, 4),
        ("none", 1, 16),
    ]
    for k, (signal, channels, ratio) in enumerate(cases):
        rng, hits, rows = np.random.default_rng([2, k, seed]), [], (ratio, 1)
        for _ in range(runs):
            eeg = experiment(rng, rows, averaged=10, channels=channels)
            eeg.values += erp(signal, COARSE)
            hits.append([significant(select(eeg, "min", s), rows) for s in ("agat", "agaga")])
        yield signal, channels, ratio, runs, *map(rate, np.transpose(hits))


def noise(runs, seed):
    yield "Signal", "Channels", "Noise ratio", "Runs", "AGAT", "Warned"
    cases = [
        ("none", 1, 1.25),
        ("none", 1, 2),
        ("none", 1, 8),
        ("P300", 1, 2),
        ("N170", 1, 2),
        ("N170", 1, 32),
    ]
    for k, (signal, channels, gain) in enumerate([*cases, ("N170", 32, 2)]):
        rng, hits = np.random.default_rng([3, k, seed]), []
        for _ in range(runs):
            eeg = experiment(rng, (2, 2), averaged=25, channels=channels, gain=gain)
            eeg.values += erp(signal, COARSE)
            values, warned = checked(eeg, peak=RULES[signal])
            hits.append([significant(values, (2, 2)), warned])
        yield signal, channels, gain, runs, *map(rate, np.transpose(hits))


def power(runs, seed):
    """A 21 ms boxcar of d = 1 (2.5 µV) on the peak; a test counts only inside it."""
    yield "Signal", "SD of latency", "Runs", "AGAT", "Fixed sample"
    for k, (signal, centre, sign) in enumerate([("N170", 200, -1), ("P300", 477, 1)]):
        for spread in (0, 15, 30, 60):
            rng, hits = np.random.default_rng([4, k, spread, seed]), []
            for _ in range(runs):
                shift = round(rng.normal(0, spread))
                effect = np.abs(FINE * 1000 - centre - shift) < 10.5
                eeg = experiment(rng, (1, 1), averaged=50, time=FINE)
                eeg.values += erp(signal, FINE - shift / 1000)
                eeg.values[1::2] += np.float32(sign * 2.5 * effect)
                values = select(eeg, RULES[signal])
                found = effect[round(float(values["time"]) * 1000) + 100] and significant(values, (1, 1))
                hits.append([found, effect[centre + 100] and significant(eeg.values[:, 0, centre + 100], (1, 1))])
            yield signal, f"{spread} ms", runs, *map(rate, np.transpose(hits))


def gfp(runs, seed):
    """The peak of the global field power over 16 channels, where the N170 is a dipolar pattern."""
    yield "Signal", "Trials, a : b", "Noise ratio", "Runs", "Strongest channel", "Two fixed channels", "Difference wave"
    pattern, time = np.float32(np.linspace(1, -1, 16))[:, None], COARSE[25:125]
    cases = [("none", (1, 1), 1), ("N170", (1, 1), 1), ("none", (4, 1), 1), ("N170", (4, 1), 1), ("none", (1, 1), 2)]
    for k, (signal, rows, gain) in enumerate(cases):
        rng, hits = np.random.default_rng([6, k, seed]), []
        for _ in range(runs):
            eeg = experiment(rng, rows, averaged=10, channels=16, time=time, gain=gain)
            eeg.values += pattern * erp(signal, time)
            chosen = [select(eeg, "gfp"), select(eeg, "gfp", channels=["c0", "c1"]), select(eeg, "gfp", "difference")]
            hits.append([significant(values, rows) for values in chosen])
        yield signal, "{} : {}".format(*rows), gain, runs, *map(rate, np.transpose(hits))


def crossed_experiment(rng, design, share, slope_sd, fewer):
    """16 subjects x 40 items, 8 channels; `share` of the trials are in b, of which `fewer` are then kept."""
    subject, item = np.divmod(np.arange(SUBJECTS * 40), 40)
    turn = {"within": (subject + item) % 40 / 40, "items": item / 40, "subjects": subject / SUBJECTS}[design]
    second = turn < share
    kept = rng.random(subject.size) < rng.uniform(0.6, 1, SUBJECTS)[subject] * np.where(second, fewer, 1)
    subject, item, second = subject[kept], item[kept], second[kept]
    time = COARSE[50:100]

    def draw(n, sd):
        return np.float32(SD * sd) * sinusoids(rng, (n, 8, time.size), 250)

    values = draw(subject.size, 1) + draw(SUBJECTS, 0.5)[subject] + draw(40, 0.3)[item] + erp("N170", time)
    values += draw(SUBJECTS, slope_sd)[subject] * np.float32(second - 0.5)[:, None, None]
    coords = {"subject": ("trial", subject), "item": ("trial", item), "condition": ("trial", second)}
    coords |= {"channel": [f"c{i}" for i in range(8)], "time": time}
    return xr.DataArray(values, dims=("trial", "channel", "time"), coords=coords)


def crossed(runs, seed):
    yield "Design", "Runs", "AGAT, then LMM", "Fixed sample, then LMM", "Warned"
    plain, slopes = "~ condition + (1|subject) + (1|item)", "~ condition + (condition|subject) + (1|item)"
    cases = {
        "Within both, 1:1": (plain, "within", 0.5, 0, 1),
        "Within both, 4:1": (plain, "within", 0.2, 0, 1),
        "Within both, 1:1, subject slopes": (slopes, "within", 0.5, 0.5, 1),
        "Within both, 4:1, subject slopes": (slopes, "within", 0.2, 0.5, 1),
        "Between items, 32 against 8": (plain, "items", 0.2, 0, 1),
        "Between items, a quarter of the trials in one set": (plain, "items", 0.5, 0, 0.25),
        "Between subjects, 12 against 4": (plain, "subjects", 0.25, 0, 1),
        "Between subjects, a quarter of the trials in one group": (plain, "subjects", 0.5, 0, 0.25),
    }
    for k, (name, (formula, *design)) in enumerate(cases.items()):
        rng, hits = np.random.default_rng([5, k, seed]), []
        for _ in range(runs):
            eeg = crossed_experiment(rng, *design)
            values, warned = checked(eeg, peak="min")
            both = np.column_stack([values, eeg.values[:, 0, 25]])
            fit = fit_gaussian(prepare(eeg, formula, "trial").design, both)
            hits.append([*(fit["p_term"][:, 0] < 0.05), warned])
        yield name, runs, *map(rate, np.transpose(hits))


def main():
    parts = {part.__name__: part for part in (error, counts, noise, power, crossed, gfp)}
    options = parser(__doc__, 1000)
    options.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    arguments = options.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.only:
        rows = parts[name](arguments.runs, arguments.seed)
        table(next(rows), rows)


if __name__ == "__main__":
    main()
