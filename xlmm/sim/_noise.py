"""Stationary noise, correlated over time and channels, drawn per trial or per level of a factor."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import fft, linalg

from xlmm.sim._design import column
from xlmm.sim._head import Dipole, as_dipoles
from xlmm.sim._space import Space

Generate = Callable[[np.random.Generator, tuple[int, ...], float], np.ndarray]
_EXPONENTS = {"white": 0, "pink": 1, "red": 2, "ar": 0}
_CORNER = 0.5  # Hz. Below it pink and red spectra are flat, so that their variance is finite.
_BLOCK = 1 << 20  # values drawn at once


@dataclass(frozen=True, eq=False)
class Noise:
    """Background activity, with the same SD at every channel and time, or at every source.

    Parameters
    ----------
    kind
        "white", "pink" (power 1/f above 0.5 Hz), "red" (1/f²) or "ar". Or a function
        ``(rng, shape, sfreq)`` that returns series of unit SD with time as the last axis.
    sd
        The standard deviation, in the signal's unit.
    ar
        The coefficients of the "ar" kind, from lag 1 on.
    smooth
        The SD in seconds of a Gaussian low-pass filter.
    spatial
        The distance in metres at which the correlation between channels has fallen to 1/e, or their
        correlation matrix. Zero leaves them independent.
    per
        A grouping factor. Each of its levels then draws one waveform for all of its trials, which is a random
        intercept at every channel and time.
    slope
        With ``per``, a predictor whose effect varies instead: ``sd`` is the SD of a numeric predictor's
        slope, or of the difference between any two levels of a factor.
    df
        Degrees of freedom, above 2, for Student's heavy tails: whole trials (or levels) are outliers.
    scale
        Unequal noise: ``{column: {level: multiplier}}``, or a function from the table of trials to one
        multiplier per trial.
    sources
        Let the noise arise in the brain, in place of ``spatial``: a list of `Dipole`, or a number of them to place
        at random, anew for each experiment (in `continuous`, for each recording). Each has a series of its own,
        and ``sd`` is its moment in nAm.

    Examples
    --------
    >>> from xlmm.sim import Design, Noise, epochs
    >>> noise = [Noise("pink", 10.0, spatial=0.08), Noise("red", 2.0, per="subject")]
    >>> epochs(Design(4, 5), noise=noise, channels=8, seed=0).shape
    (20, 8, 101)
    """

    kind: str | Generate = "white"
    sd: float = 1.0
    ar: float | Sequence[float] = field(default=0.9, kw_only=True)
    smooth: float = field(default=0.0, kw_only=True)
    spatial: float | np.ndarray = field(default=0.0, kw_only=True)
    per: str | None = field(default=None, kw_only=True)
    slope: str | None = field(default=None, kw_only=True)
    df: float | None = field(default=None, kw_only=True)
    scale: Mapping[str, Mapping[Any, float]] | Callable[[pd.DataFrame], Any] | None = field(default=None, kw_only=True)
    sources: int | Dipole | Sequence[Dipole] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.kind) and self.kind not in _EXPONENTS:
            raise ValueError(f"The noise {self.kind!r} is unknown; use {', '.join(_EXPONENTS)} or a function.")
        for name in ("sd", "smooth", *(["spatial"] * (np.ndim(self.spatial) == 0))):
            if not 0 <= getattr(self, name) < np.inf:
                raise ValueError(f"The noise's {name} is {getattr(self, name)!r}; give zero or a positive number.")
        if callable(self.kind) and self.smooth:
            raise ValueError("smooth does not apply to noise from a function; filter inside the function.")
        if self.kind == "ar" and np.abs(np.roots(self._polynomial)).max(initial=0) >= 1:
            raise ValueError(f"ar={self.ar!r} is not stationary; for one lag give a value between -1 and 1.")
        if self.slope is not None and self.per is None:
            raise ValueError(f"slope={self.slope!r} needs per, the grouping factor over which the slope varies.")
        if self.df is not None and not self.df > 2:
            raise ValueError(f"df is {self.df!r}; a finite SD needs more than 2.")
        if self.sources is not None:
            if not as_dipoles(self.sources) and not (isinstance(self.sources, int | np.integer) and self.sources > 0):
                raise ValueError(f"sources is {self.sources!r}; give a positive whole number, or a list of Dipole.")
            if np.any(self.spatial):
                raise ValueError("The head decides how noise from sources correlates; leave spatial out.")

    @property
    def _polynomial(self) -> np.ndarray:
        return np.r_[1.0, -np.atleast_1d(self.ar)]


def _spectrum(noise: Noise, n: int, sfreq: float) -> np.ndarray:
    """Power at the frequencies of a real FFT of length n, scaled to unit variance."""
    frequency = fft.rfftfreq(n, 1 / sfreq)
    power = np.maximum(frequency, _CORNER) ** -float(_EXPONENTS[str(noise.kind)])
    if noise.kind == "ar":
        power /= np.abs(fft.rfft(noise._polynomial, n)) ** 2
    power *= np.exp(-((2 * np.pi * frequency * noise.smooth) ** 2))
    return power / fft.irfft(power, n)[0]


def _padded(n_times: int, sfreq: float) -> int:
    """An FFT length at which the series' two ends are no longer correlated."""
    return fft.next_fast_len(n_times + max(4096, int(16 * sfreq / _CORNER)), real=True)


def root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric square root, which exists for a singular matrix and is the same under every LAPACK."""
    values, vectors = np.linalg.eigh(covariance)
    if values[0] < -1e-8 * values[-1] or not np.allclose(covariance, covariance.T):
        raise ValueError("These correlations are impossible together; give a positive semi-definite set.")
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def _between_channels(noise: Noise, space: Space) -> np.ndarray:
    n = space.full_shape[0]
    if np.ndim(noise.spatial):
        matrix = np.asarray(noise.spatial, dtype=float)
        if matrix.shape != (n, n) or not np.allclose(np.diag(matrix), 1):
            raise ValueError(f"spatial has shape {matrix.shape}; give a {n} x {n} matrix with ones on its diagonal.")
        return matrix
    if space.positions is None or noise.spatial == 0:
        return np.eye(n)
    return np.exp(-np.linalg.norm(space.positions[:, None] - space.positions, axis=-1) / noise.spatial)


def _source_gains(noise: Noise, space: Space, rng: np.random.Generator) -> np.ndarray:
    """The (channel, source) gains of one experiment's noise sources."""
    head = space.require_head()
    if isinstance(noise.sources, int | np.integer):
        return head.scattered(rng, int(noise.sources))
    return head.gains(as_dipoles(noise.sources))


def _multipliers(noise: Noise, table: pd.DataFrame) -> np.ndarray:
    scale = np.full(len(table), float(noise.sd))
    if callable(noise.scale):
        given = np.asarray(noise.scale(table), dtype=float)
        if given.shape != scale.shape or not np.isfinite(given).all():
            raise ValueError(f"scale returned shape {given.shape}; return one finite number per trial.")
        return scale * given
    for name, by_level in (noise.scale or {}).items():
        values = column(table, name)
        if unknown := set(by_level) - set(values):
            raise ValueError(f"scale names {sorted(unknown)}, but {name!r} has the levels {sorted(set(values))}.")
        scale *= [by_level.get(level, 1.0) for level in values]
    return scale


class NoiseSource:
    """A `Noise` bound to the trials and the space, ready to draw many times."""

    def __init__(self, noise: Noise, table: pd.DataFrame, space: Space) -> None:
        self.noise, self.space = noise, space
        self.gain = _multipliers(noise, table)
        self.codes: np.ndarray | None = None
        self.n_cells = 1
        if noise.per is not None:
            self.codes = pd.factorize(column(table, noise.per), sort=True)[0]
        if noise.slope is not None and self.codes is not None:
            values = column(table, noise.slope)
            if values.dtype.kind in "iuf":
                self.gain = self.gain * values.to_numpy()
            else:
                cell, levels = pd.factorize(values, sort=True)
                self.n_cells, self.codes = len(levels), self.codes * len(levels) + cell
                self.gain = self.gain / np.sqrt(2)
        self.over_channels = self._mixer(_between_channels(noise, space), 0) if noise.sources is None else None
        self.over_times = None
        if not callable(noise.kind) and (noise.kind != "white" or noise.smooth or space.weights):
            n_times = space.full_shape[1]
            n = _padded(n_times, space.sfreq)
            self.over_times = self._mixer(linalg.toeplitz(fft.irfft(_spectrum(noise, n, space.sfreq), n)[:n_times]), 1)

    def _mixer(self, correlation: np.ndarray, axis: int) -> np.ndarray | None:
        correlation = self.space.reduce(self.space.reduce(correlation, axis).T, axis)
        return None if np.array_equal(correlation, np.eye(len(correlation))) else root(correlation)

    def _projection(self, rng: np.random.Generator, n_runs: int) -> np.ndarray:
        """From independent series to the channels, over (run, channel, series)."""
        gains = np.array([self.space.reduce(_source_gains(self.noise, self.space, rng).T, 0) for _ in range(n_runs)])
        if not callable(self.noise.kind) and gains.shape[1] > gains.shape[2]:
            # Gaussian series are known by their covariance, which takes no more of them than there are channels.
            return np.array([root(gain.T @ gain) for gain in gains])
        return gains.swapaxes(1, 2)

    def _fields(
        self, rng: np.random.Generator, n: int, n_runs: int, mixer: np.ndarray | None, dtype: Any
    ) -> np.ndarray:
        shape = (n, n_runs, self.space.shape[0] if mixer is None else mixer.shape[-1], self.space.shape[1])
        if callable(self.noise.kind):
            series = self.noise.kind(rng, (*shape[:3], self.space.full_shape[1]), self.space.sfreq)
            fields = self.space.reduce(np.asarray(series), 1).astype(dtype)
        else:
            fields = rng.standard_normal(shape, dtype=np.float32).astype(dtype, copy=False)
        if self.over_times is not None:
            fields = (fields.reshape(-1, shape[3]) @ self.over_times.astype(dtype)).reshape(shape)
        if mixer is not None:
            mixer = mixer.astype(dtype)
            fields = fields * mixer if mixer.shape[-1] == 1 else mixer @ fields
        if (df := self.noise.df) is not None:
            fields *= np.sqrt((df - 2) / rng.chisquare(df, (n, n_runs, 1, 1)))
        return fields

    def add(self, out: np.ndarray, rng: np.random.Generator) -> None:
        """Add a fresh draw to out (trial, run, channel, time), a block of trials at a time."""
        n_runs, levels = out.shape[1], None
        mixer = self.over_channels if self.noise.sources is None else self._projection(rng, n_runs)
        if self.codes is not None:
            n_levels = self.codes.max() // self.n_cells + 1
            levels = self._fields(rng, n_levels * self.n_cells, n_runs, mixer, out.dtype)
            if self.n_cells > 1:
                cells = levels.reshape(n_levels, self.n_cells, -1)
                levels = (cells - cells.mean(axis=1, keepdims=True)).reshape(levels.shape)
        n_channels, n_times = self.space.full_shape if callable(self.noise.kind) else self.space.shape
        for rows in blocks(len(out), n_runs * n_times * max(n_channels, 0 if mixer is None else mixer.shape[-1])):
            if levels is None or self.codes is None:
                block = self._fields(rng, len(out[rows]), n_runs, mixer, out.dtype)
            else:
                block = levels[self.codes[rows]]
            block *= self.gain[rows, None, None, None].astype(out.dtype)
            out[rows] += block


def blocks(n_trials: int, per_trial: Any) -> list[slice]:
    step = max(1, _BLOCK // int(per_trial))
    return [slice(start, start + step) for start in range(0, n_trials, step)]


def running_noise(noise: Noise, space: Space, n_times: int, rng: np.random.Generator) -> np.ndarray:
    """One long stretch (channel, time), with the covariance that epochs of this noise have."""
    mixer = root(_between_channels(noise, space)) if noise.sources is None else _source_gains(noise, space, rng)
    n_series = mixer.shape[1]
    if callable(noise.kind):
        series = np.asarray(noise.kind(rng, (n_series, n_times), space.sfreq))
    else:
        n = _padded(n_times, space.sfreq)
        white = fft.rfft(rng.standard_normal((n_series, n)))
        series = fft.irfft(white * np.sqrt(_spectrum(noise, n, space.sfreq)), n)[:, :n_times]
    return noise.sd * mixer @ series
