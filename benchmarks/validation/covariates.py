"""Family-wise error for a predictor that varies over features, and for the terms beside it."""

import warnings

import numpy as np
import xarray as xr

import xlmm
from benchmarks.validation.awkward import TIMES, _field, _within
from benchmarks.validation.common import parser, rate, table

CROSSED = " + (1|subject) + (1|item)"


def labelled(y, z, over, **columns):
    coords = {name: ("trial", values) for name, values in columns.items()} | {"time": np.arange(TIMES) / 100}
    return xr.DataArray(y, coords | {"z": (("trial", over), z)}, ("trial", "channel", "time")[:: 4 - y.ndim])


def per_sample(rng, effect):
    """`z` differs between subjects, items and conditions, and its slope between subjects."""
    s, i, x, y = _within(rng, 20, 40)
    z = _field(rng, len(s), 1) + _field(rng, 20, 1)[s] + _field(rng, 40, 0.5)[i] + x[:, None]
    return labelled(y + z * (effect + _field(rng, 20, 0.2)[s]), z, "time", subject=s, item=i, x=x)


def baseline(rng):
    """`z` differs between subjects and conditions, and its effect decays."""
    s, i, x, y = _within(rng, 20, 40)
    z = rng.standard_normal(len(s)) + 0.5 * rng.standard_normal(20)[s] + 0.5 * x
    y += z[:, None] * np.exp(-np.arange(TIMES) / 15)
    return labelled(y[:, None], z[:, None], "channel", subject=s, item=i, x=x)


def licks(rng):
    """`z` is 0 or 1, at rates that differ between eight subjects, as its slope does. Licking adds noise."""
    s, x = np.repeat(np.arange(8), 40), rng.integers(2, size=320) - 0.5
    z = (_field(rng, 320, 1, 1.5) + _field(rng, 8, 0.5)[s] + x[:, None] > 0.8).astype(float)
    y = _field(rng, 320, 1, 1.5) * (1 + z) + _field(rng, 8, 0.5)[s] + z * _field(rng, 8, 0.5)[s]
    return labelled(y, z, "time", subject=s, x=x)


# A name, the data, the formula, and the terms that have no effect.
DESIGNS = [
    ("Per sample, no mean effect", lambda rng: per_sample(rng, 0), "~ x + z" + CROSSED, ["x", "z"]),
    ("Per sample, a strong effect", lambda rng: per_sample(rng, 1), "~ x + z" + CROSSED, ["x"]),
    ("A channel's baseline", baseline, "~ x * center(z)" + CROSSED, ["x", "x:center(z)"]),
    ("Licks of 8 subjects", licks, "~ x + z + (1|subject)", ["x", "z"]),
]


def rows(runs, seed):
    for (name, make, formula, terms), rng in zip(DESIGNS, np.random.default_rng(seed).spawn(len(DESIGNS))):
        found = []
        for run in range(runs):
            options = {"adjacency": {"channel": None}} if "channel" in (data := make(rng)).dims else {}
            p = xlmm.test(data, formula, terms=terms, n_resamples=199, seed=run, **options)["p"]
            found.append((p.values.reshape(len(terms), -1) <= 0.05).any(axis=1))
        yield from ([name, f"`{term}`", rate(hits)] for term, hits in zip(terms, np.transpose(found)))


if __name__ == "__main__":
    arguments = parser(__doc__, runs=1000).parse_args()
    warnings.simplefilter("ignore")
    table(["Design", "Term", "Error"], rows(arguments.runs, arguments.seed))
