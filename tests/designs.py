"""Small seeded data sets for tests, made without the package's simulator."""

import numpy as np
import pandas as pd
import xarray as xr


def as_data(table, values, dims=(), **coords):
    columns = {name: ("trial", column.to_numpy()) for name, column in table.items()}
    return xr.DataArray(values, dims=("trial", *dims), coords=columns | coords)


def crossed_table(rng, n_subjects=10, n_items=9, lost=0.15):
    """`a` (two levels), `b` (three) and `x` vary within both; `group` and `kind` are between subjects and items."""
    rows = pd.MultiIndex.from_product([range(n_subjects), range(n_items), ["a1", "a2"]], names=["s", "i", "a"])
    table = rows.to_frame(index=False)
    table = table[rng.random(len(table)) >= lost].reset_index(drop=True)
    return pd.DataFrame(
        {
            "subject": [f"s{s:02d}" for s in table["s"]],
            "item": table["i"],
            "a": table["a"],
            "b": rng.choice(["b1", "b2", "b3"], len(table)),
            "x": rng.normal(size=len(table)),
            "group": np.where(table["s"] % 2, "g1", "g2"),
            "kind": np.where(table["i"] % 2, "k1", "k2"),
            "session": rng.integers(2, size=len(table)),
        }
    )


def crossed(seed=0, shape=None, slope=0.5, effect=0.5, **sizes):
    """Trials with subject and item intercepts and slopes for `a`, over the feature dimensions in `shape`."""
    rng, shape = np.random.default_rng(seed), {"time": 6} if shape is None else shape
    table = crossed_table(rng, **sizes)
    size = tuple(shape.values())
    a = np.where(table["a"] == "a2", 0.5, -0.5).reshape(-1, *[1] * len(size))
    values = rng.normal(size=(len(table), *size)) + effect * a
    for name, sd in (("subject", 0.8), ("item", 0.5)):
        codes = pd.factorize(table[name])[0]
        intercepts, slopes = rng.normal(size=(2, codes.max() + 1, *size))[:, codes]
        values += sd * intercepts + slope * slopes * a
    return as_data(table, values, shape, **{name: np.arange(n) / 10 for name, n in shape.items()})


def paired(seed=0, n_subjects=12, n_times=30, repeats=3, effect=0.6):
    """A balanced design with one grouping factor, and each subject's mean difference."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(n_subjects, 2, repeats, n_times + 4)) + rng.normal(size=(n_subjects, 2, 1, n_times + 4))
    values = np.lib.stride_tricks.sliding_window_view(noise, 5, axis=-1).mean(axis=-1)
    values += rng.normal(size=(n_subjects, 1, 1, 1))
    values[:, 1] += effect * np.sin(np.linspace(0, 2 * np.pi, n_times))
    index = pd.MultiIndex.from_product([range(n_subjects), ["a1", "a2"], range(repeats)], names=["subject", "a", "r"])
    data = as_data(index.to_frame(index=False), values.reshape(-1, n_times), ["time"], time=np.arange(n_times) / 100)
    return data, (values[:, 1] - values[:, 0]).mean(axis=1)
