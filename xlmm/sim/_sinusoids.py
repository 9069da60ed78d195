"""EEG-like noise made of sinusoids, as in Brooks, Zoumpoulaki and Bowman (2017)."""

from functools import lru_cache

import numpy as np

_FREQUENCIES = np.arange(1, 126)
_COUNT = 50
_KNEE = 2.5  # Hz. With the paper's 20 µV at 1 Hz, this gives its 2.5 µV of noise in a mean of 50 trials.
_SAMPLES = 4096


def sinusoids(rng: np.random.Generator, shape: tuple[int, ...], sfreq: float) -> np.ndarray:
    """Noise of unit SD: each series sums 50 sinusoids of distinct whole frequencies from 1 to 125 Hz.

    Phases are random, and power falls with frequency f as 1 / (1 + (f / 2.5)²). Pass the function as the kind
    of a `Noise`; ``sd=17.7`` makes the 1 Hz wave 20 µV high, as in Brooks, Zoumpoulaki and Bowman (2017).
    A series repeats after one second, so this noise suits epochs and not continuous recordings.

    Parameters
    ----------
    rng
        The source of random numbers.
    shape
        The shape to return, with time last.
    sfreq
        The sampling rate in Hz.

    Examples
    --------
    >>> from xlmm.sim import Design, Noise, epochs, sinusoids
    >>> eeg = epochs(Design(16, 100), noise=Noise(sinusoids, sd=17.7), seed=0)
    >>> round(float(eeg.std()))
    18
    """
    if not 0 < sfreq < np.inf:
        raise ValueError(f"sfreq is {sfreq!r}; give a positive rate in Hz.")
    size = (int(np.prod(shape[:-1])), _FREQUENCIES.size)
    keys = rng.random(size)
    chosen = keys <= np.partition(keys, _COUNT - 1, axis=1)[:, _COUNT - 1 : _COUNT]
    phase = np.float32(2 * np.pi) * rng.random(size, np.float32)
    weights = np.hstack([chosen * np.cos(phase), chosen * np.sin(phase)])
    out = np.empty((size[0], shape[-1]), np.float32)
    for start in range(0, shape[-1], _SAMPLES):
        stop = min(start + _SAMPLES, shape[-1])
        out[:, start:stop] = weights @ _waves(start, stop, sfreq)
    return out.reshape(shape)


@lru_cache(maxsize=1)
def _waves(start: int, stop: int, sfreq: float) -> np.ndarray:
    """Sines over cosines at every frequency, scaled so that a random 50 of them have unit variance."""
    power = 1 / (1 + (_FREQUENCIES / _KNEE) ** 2)
    amplitude = np.sqrt(2 * power / (_COUNT * power.mean()))[:, None]
    angle = 2 * np.pi * np.outer(_FREQUENCIES, np.arange(start, stop) / sfreq)
    return np.vstack([amplitude * np.sin(angle), amplitude * np.cos(angle)]).astype(np.float32)
