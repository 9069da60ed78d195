"""ERP components: a mixed model run in reverse gives each trial an amplitude."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from xlmm._design.design import Design, build_design
from xlmm.sim._design import column
from xlmm.sim._noise import blocks, root
from xlmm.sim._shapes import Pattern, Waveform, curve, gains
from xlmm.sim._space import Space

Values = float | Sequence[float] | Mapping[str, float]


@dataclass(frozen=True, eq=False)
class Component:
    """A waveform whose amplitude follows a mixed model.

    Parameters
    ----------
    waveform
        "P100", "N170", "P300", "N400" (the N waves point down), "hanning" (over the whole epoch), an array
        with one value per time, or a function of time such as `hanning`. Without a time axis it is not used.
    formula
        The model of the amplitude, as for `xlmm.fit`, with the same coding of factors.
    beta
        Coefficients in the fit's order, or by name: ``{"Intercept": 4, "condition[T.b]": 1}``. A two-level
        factor's name is enough. Those left out are zero.
    sd
        For each grouping factor, the SDs of its random effects, in order or by name: ``{"subject": [1,
        0.5]}``.
    corr
        For a grouping factor, the correlation of its random effects: one number for all pairs, or a matrix.
    sigma
        The SD of the amplitude from trial to trial.
    pattern
        The channel or channels where the component peaks (it fades to zero within 12 cm), a mapping from
        channel to weight, or one weight per channel. The four named waves have their usual place; any other
        is the same everywhere. Or a `Dipole`, or a list of dipoles that are active together: `beta`, `sd` and
        `sigma` are then in nAm.
    jitter
        The SD of the latency in seconds from trial to trial, or by source: ``{"trial": 0.02, "subject":
        0.01}``.

    Examples
    --------
    >>> from xlmm.sim import Component, Design, epochs
    >>> p300 = Component("P300", "~ condition + (condition|subject)", beta=[4, 1], sd={"subject": [1, 0.5]})
    >>> epochs(Design(6, 5, within={"condition": ["a", "b"]}), p300, channels=19, seed=0).sizes
    Frozen({'trial': 60, 'channel': 19, 'time': 101})
    """

    waveform: Waveform = "hanning"
    formula: str = "~ 1"
    beta: Values = field(default=1.0, kw_only=True)
    sd: Mapping[str, Values] = field(default_factory=dict, kw_only=True)
    corr: Mapping[str, float | Sequence[Sequence[float]] | np.ndarray] = field(default_factory=dict, kw_only=True)
    sigma: float = field(default=0.0, kw_only=True)
    pattern: Pattern = field(default=None, kw_only=True)
    jitter: float | Mapping[str, float] = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        if not all(0 <= value < np.inf for value in (self.sigma, *self._jitters.values())):
            raise ValueError(f"sigma is {self.sigma!r} and jitter {self.jitter!r}; give zero or positive SDs.")

    @property
    def _jitters(self) -> dict[str, float]:
        given = self.jitter if isinstance(self.jitter, Mapping) else {"trial": self.jitter}
        return {name: sd for name, sd in given.items() if sd != 0}


def _in_order(values: Values, names: Sequence[str], what: str) -> np.ndarray:
    if isinstance(values, Mapping):
        ordered = np.zeros(len(names))
        for key, value in values.items():
            hits = [i for i, name in enumerate(names) if key in (name, re.sub(r"\[.*?\]", "", name))]
            if len(hits) != 1:
                raise ValueError(f"{what} names {key!r}; the formula has {list(names)}. Use one of those.")
            ordered[hits[0]] = value
    else:
        ordered = np.atleast_1d(np.asarray(values, dtype=float))
    if ordered.shape != (len(names),) or not np.isfinite(ordered).all():
        raise ValueError(f"{what} is {values!r}; give one finite number for each of {list(names)}.")
    return ordered


def _covariance_factor(component: Component, name: str, effects: Sequence[str]) -> np.ndarray:
    """M such that standard normal rows times M have the random effects' covariance."""
    sd = _in_order(component.sd[name], effects, f"sd[{name!r}]")
    if (sd < 0).any():
        raise ValueError(f"sd[{name!r}] is {component.sd[name]!r}; give zero or positive SDs.")
    corr = np.asarray(component.corr.get(name, 0.0), dtype=float)
    if corr.ndim == 0:
        corr = np.where(np.eye(len(sd), dtype=bool), 1.0, corr)
    if corr.shape != (len(sd), len(sd)) or not np.allclose(np.diag(corr), 1):
        raise ValueError(f"corr[{name!r}] must be a number, or a correlation matrix over {list(effects)}.")
    return root(corr) * sd


def _model(formula: str, table: pd.DataFrame) -> Design:
    if len(table) == 1:  # no model can be fitted to one trial, but its waveform can be drawn
        twice = build_design(formula, pd.concat([table, table], ignore_index=True))
        return replace(twice, x=twice.x[:1], offset=twice.offset[:1])
    model = build_design(formula, table)
    if model.missing:
        raise ValueError(f"Some trials lack a value of {list(model.missing)}; fill them or drop those rows.")
    return model


class ComponentSource:
    """A `Component` bound to the trials and the space, ready to draw many times."""

    def __init__(self, component: Component, table: pd.DataFrame, space: Space) -> None:
        self.component, self.space = component, space
        self.model = _model(component.formula, table)
        self.beta = _in_order(component.beta, self.model.coding.coefs, "beta")
        names = [factor.name for factor in self.model.factors]
        if set(component.sd) != set(names) or not set(component.corr) <= set(names):
            raise ValueError(
                f"The formula's grouping factors are {names}, but sd has {list(component.sd)} and corr "
                f"{list(component.corr)}. Give sd for each of them, and nothing for any other."
            )
        self.mixers = [_covariance_factor(component, f.name, f.effects) for f in self.model.factors]
        self.pattern = gains(component.pattern, component.waveform, space)
        self.curve = None if space.times is None else curve(component.waveform, space.times)
        if component._jitters and space.times is None:
            raise ValueError("Latency jitter needs a time axis; give times, or leave jitter out.")
        self.jitters = [
            (
                np.arange(len(table)) if name == "trial" else pd.factorize(column(table, name), sort=True)[0],
                sd,
            )
            for name, sd in component._jitters.items()
        ]

    def amplitudes(self, rng: np.random.Generator, n_runs: int) -> np.ndarray:
        amplitude = np.repeat((self.model.x @ self.beta + self.model.offset)[:, None], n_runs, axis=1)
        for factor, mixer in zip(self.model.factors, self.mixers):
            effects = rng.standard_normal((factor.codes.max() + 1, n_runs, len(mixer))) @ mixer
            for j in range(len(mixer)):
                amplitude += factor.z[:, j, None] * effects[:, :, j][factor.codes]
        if self.component.sigma:
            amplitude += self.component.sigma * rng.standard_normal(amplitude.shape)
        return amplitude

    def waveforms(self, latency: np.ndarray) -> np.ndarray:
        """The waveform, later by each latency, on a new last axis."""
        if self.curve is None or self.space.times is None:
            return np.ones((*latency.shape, 1))
        times = self.space.times - latency[..., None]
        values = np.asarray(self.curve(times), dtype=float)
        if values.shape != times.shape or not np.isfinite(values).all():
            raise ValueError("A waveform function must return one finite value for each time it is given.")
        return values

    def mean_waveform(self) -> np.ndarray:
        """The waveform averaged over the latencies that jitter gives it."""
        spread = np.sqrt(sum(sd**2 for _, sd in self.jitters))
        z = np.linspace(-4, 4, 161 if spread else 1)
        density = np.exp(-(z**2) / 2)
        return density @ self.waveforms(z * spread) / density.sum()

    def add(self, out: np.ndarray, rng: np.random.Generator) -> None:
        """Add a fresh draw to out (trial, run, channel, time), a block of trials at a time."""
        n_runs = out.shape[1]
        amplitude = self.amplitudes(rng, n_runs)
        latency = sum(sd * rng.standard_normal((codes.max() + 1, n_runs))[codes] for codes, sd in self.jitters)
        pattern = self.space.reduce(self.pattern, 0).astype(out.dtype)
        per_trial = n_runs * len(pattern) * (self.space.full_shape if self.jitters else self.space.shape)[1]
        for rows in blocks(len(out), per_trial):
            shapes = self.waveforms(latency[rows] if isinstance(latency, np.ndarray) else np.zeros((1, 1)))
            course = (amplitude[rows, :, None] * self.space.reduce(shapes, 1)).astype(out.dtype)
            out[rows] += course[:, :, None, :] * pattern[:, None]
