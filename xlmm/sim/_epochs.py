"""Epochs from a design, components and noise."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import DTypeLike

from xlmm._schema.storable import stored_column
from xlmm.sim._component import Component, ComponentSource
from xlmm.sim._design import Design, Seed, as_table
from xlmm.sim._noise import Noise, NoiseSource
from xlmm.sim._space import Channels, Space, Span
from xlmm.sim._truth import TRUTH, record_truth

Components = Component | Sequence[Component]
Noises = Noise | Sequence[Noise]


def listed(given: Any, kind: type) -> list[Any]:
    items = list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
    if wrong := [item for item in items if not isinstance(item, kind)]:
        raise ValueError(f"Expected a {kind.__name__} or a list of them, and got {wrong[0]!r}.")
    return items


def trial_coords(table: pd.DataFrame, dim: str = "trial") -> dict[str, Any]:
    columns = {name: values for name, values in table.items() if name != dim}
    return {dim: np.arange(len(table))} | {
        str(name): (dim, *stored_column(values)) if values.dtype == "category" else (dim, values.to_numpy())
        for name, values in columns.items()
    }


class Simulator:
    """One table of trials with its sources, from which any number of independent runs are drawn."""

    def __init__(self, table: pd.DataFrame, components: Components, noise: Noises, space: Space) -> None:
        if clash := sorted(set(table) & set(space.coords)):
            raise ValueError(f"The design's columns {clash} are also names of feature coordinates; rename them.")
        self.table, self.space = table, space
        self.components = [ComponentSource(item, table, space) for item in listed(components, Component)]
        self.noises = [NoiseSource(item, table, space) for item in listed(noise, Noise)]

    def draw(self, rng: np.random.Generator, n_runs: int = 1, dtype: DTypeLike = np.float32) -> np.ndarray:
        """Data over (trial, run, channel, time)."""
        if np.dtype(dtype) not in (np.float32, np.float64):
            raise ValueError(f"dtype is {dtype!r}; use float32 or float64.")
        out = np.zeros((len(self.table), n_runs, *self.space.shape), dtype)
        # A stream for each source, so that changing an effect leaves the noise as it was.
        kinds: list[Sequence[ComponentSource | NoiseSource]] = [self.components, self.noises]
        for sources, parent in zip(kinds, rng.spawn(2)):
            for source, stream in zip(sources, parent.spawn(len(sources))):
                source.add(out, stream)
        return out

    def label(self, run: np.ndarray, units: str) -> xr.DataArray:
        return xr.DataArray(
            run.reshape(len(run), *self.space.sizes),
            dims=("trial", *self.space.dims),
            coords=trial_coords(self.table) | self.space.coords,
            name="signal",
            attrs={"units": units, TRUTH: record_truth(self.components, self.space)},
        )


def epochs(
    design: Design | pd.DataFrame,
    components: Components = (),
    noise: Noises = (),
    *,
    channels: Channels = None,
    times: Span | None = (-0.2, 0.8),
    sfreq: float = 100.0,
    units: str = "µV",
    dtype: DTypeLike = np.float32,
    seed: Seed = None,
) -> xr.DataArray:
    """Simulate single trials: the sum of the components and the noise.

    Parameters
    ----------
    design
        A `Design`, or your own table with one row per trial.
    components, noise
        A `Component` and a `Noise`, or lists of them.
    channels
        A number of electrodes, a list of 10-10 names, data whose channels and positions to copy, or an MNE
        Forward, which is then also the head that any `Dipole` lies in. None gives no channel dimension.
    times
        The first and last time in seconds. None gives no time dimension, and each component's amplitude.
    sfreq, units, dtype
        The sampling rate in Hz, the signal's unit, and float32 or float64.
    seed
        The same seed gives the same data, and the same noise whatever the components.

    Returns
    -------
    DataArray
        Over (trial, channel, time), with the design along ``trial``. `truth` reads the true effects from it.

    Examples
    --------
    >>> from xlmm import sim
    >>> design = sim.Design(8, 10, between_items={"word": ["abstract", "concrete"]})
    >>> n400 = sim.Component("N400", "~ word + (1|item)", beta=[3, 2], sd={"item": 1})
    >>> eeg = sim.epochs(design, n400, sim.Noise("pink", 5, spatial=0.08), channels=32, seed=1)
    >>> eeg.sizes
    Frozen({'trial': 80, 'channel': 32, 'time': 101})
    """
    for_table, for_data = np.random.default_rng(seed).spawn(2)
    space = Space.build(channels, times, sfreq, units)
    simulator = Simulator(as_table(design, for_table), components, noise, space)
    return simulator.label(simulator.draw(for_data, 1, dtype), units)
