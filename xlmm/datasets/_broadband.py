"""The broadband power simulation of König et al. (their Table 2)."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

_N_IMAGES, _N_BLOCKS = 100, 3
_START, _STOP, _ONSET_RAMP = -0.2, 0.6, 0.01
_VISUAL_MEAN, _VISUAL_SD, _VISUAL_LATENCY, _VISUAL_WIDTH = 1.5, 2.75, 0.24, 0.1
_CATEGORY_MEAN, _CATEGORY_SD, _CATEGORY_WIDTHS = 2.0, 1.0, (0.05, 0.08)
_NOVELTY_MEAN, _NOVELTY_SD, _NOVELTY_WIDTHS, _NOVELTY_LATENCY = 0.5, 0.25, (0.06, 0.1), 0.32
_IMAGE_SD, _BASELINE_SD, _WHITE_SD = 0.25, 0.5, 0.05


def broadband(
    n_channels: int = 8,
    *,
    category: ArrayLike | None = None,
    novelty: ArrayLike | None = None,
    category_latency: ArrayLike = 0.28,
    sfreq: float = 1000.0,
    seed: int | None = 0,
) -> xr.DataArray:
    """Simulate intracranial broadband power while faces and houses are shown three times each.

    A trial is the sum of a visual response of random height, the category and novelty effects, its image's
    own effect, an offset that starts with the image, and a little white noise. Each response is a Gaussian
    bump. Sizes, latencies and widths are those of König et al.'s Table 2, with its "half width" read as the
    full width at half height, and the image effect given the category effect's time course.

    Parameters
    ----------
    n_channels
        Channels, which share the trials and are otherwise independent.
    category, novelty
        Peak of house minus face, and of repeated minus novel: one number, or one per channel. By default
        each channel draws a size (2 ± 1 and 0.5 ± 0.25) and a sign. Zero removes the effect.
    category_latency
        Time of the category effect's peak in seconds: one number, or one per channel.
    sfreq
        Samples per second, from -0.2 s up to 0.6 s.
    seed
        Seed of the simulation.

    Returns
    -------
    xarray.DataArray
        Over (trial, channel, time), with `category`, `novelty`, `image` and `block` along 300 trials. The
        truth is along `channel`: `category_effect`, `category_latency`, `category_width`, and the same for
        novelty.

    Examples
    --------
    >>> import xlmm
    >>> power = xlmm.datasets.broadband(3, category=[2, -2, 0], sfreq=100)
    >>> dict(power.sizes)
    {'trial': 300, 'channel': 3, 'time': 80}
    """
    if n_channels < 1 or not sfreq > 0:
        raise ValueError(f"n_channels and sfreq must be positive; got {n_channels} and {sfreq}.")
    rng = np.random.default_rng(seed)
    time = np.arange(np.ceil(_START * sfreq), np.ceil(_STOP * sfreq)) / sfreq
    image = np.concatenate([rng.permutation(_N_IMAGES) for _ in range(_N_BLOCKS)])
    block = np.repeat(np.arange(1, _N_BLOCKS + 1), _N_IMAGES)
    house, repeated = image >= _N_IMAGES // 2, block > 1

    def sizes(mean: float, sd: float) -> np.ndarray:
        return rng.normal(mean, sd, n_channels) * rng.choice([-1, 1], n_channels)

    # Sizes are drawn even when given, so that a seed keeps its noise whatever the effects.
    drawn = sizes(_CATEGORY_MEAN, _CATEGORY_SD), sizes(_NOVELTY_MEAN, _NOVELTY_SD)
    truth = {
        "category_effect": _per_channel("category", drawn[0] if category is None else category, n_channels),
        "category_latency": _per_channel("category_latency", category_latency, n_channels),
        "category_width": rng.uniform(*_CATEGORY_WIDTHS, n_channels),
        "novelty_effect": _per_channel("novelty", drawn[1] if novelty is None else novelty, n_channels),
        "novelty_latency": np.full(n_channels, _NOVELTY_LATENCY),
        "novelty_width": rng.uniform(*_NOVELTY_WIDTHS, n_channels),
    }
    values = np.empty((len(image), n_channels, len(time)), np.float32)
    for c in range(n_channels):
        planted = {name: column[c] for name, column in truth.items()}
        values[:, c] = _channel(rng, time, image, house, repeated, planted)
    coords = {
        "category": ("trial", np.where(house, "house", "face").astype(object)),
        "novelty": ("trial", np.where(repeated, "repeated", "novel").astype(object)),
        "image": ("trial", image),
        "block": ("trial", block),
        "channel": np.array([f"E{c + 1}" for c in range(n_channels)], dtype=object),
        "time": ("time", time, {"units": "s"}),
        **{name: ("channel", column) for name, column in truth.items()},
    }
    return xr.DataArray(values, coords, ("trial", "channel", "time"), name="power", attrs={"units": "a.u."})


def _per_channel(name: str, given: ArrayLike, n_channels: int) -> np.ndarray:
    values = np.asarray(given, float)
    if values.shape not in ((), (n_channels,)):
        raise ValueError(f"{name} has shape {values.shape}; give one number, or {n_channels}, one a channel.")
    return np.broadcast_to(values, n_channels).copy()


def _channel(
    rng: np.random.Generator,
    time: np.ndarray,
    image: np.ndarray,
    house: np.ndarray,
    repeated: np.ndarray,
    planted: dict[str, float],
) -> np.ndarray:
    n = len(image)
    heights = [
        rng.normal(_VISUAL_MEAN, _VISUAL_SD, n),
        planted["category_effect"] * (house - 0.5) + rng.normal(0, _IMAGE_SD, _N_IMAGES)[image],
        planted["novelty_effect"] * (repeated - 0.5),
        rng.normal(0, _BASELINE_SD, n),
    ]
    shapes = [
        _bump(time, _VISUAL_LATENCY, _VISUAL_WIDTH),
        _bump(time, planted["category_latency"], planted["category_width"]),
        _bump(time, planted["novelty_latency"], planted["novelty_width"]),
        np.clip(time / _ONSET_RAMP, 0, 1),
    ]
    return np.transpose(heights) @ shapes + _WHITE_SD * rng.standard_normal((n, len(time)), np.float32)


def _bump(time: np.ndarray, latency: float, width: float) -> np.ndarray:
    return 0.5 ** ((2 * (time - latency) / width) ** 2)
