"""A small word-reading experiment with crossed subjects and items."""

import xarray as xr

from xlmm.sim import Component, Design, Noise, epochs


def crossed_erp(
    seed: int | None = 0,
    *,
    n_subjects: int = 20,
    n_items: int = 24,
    n_channels: int = 32,
    sfreq: float = 50.0,
    effect: float = 4.0,
) -> xr.DataArray:
    """Simulated EEG of subjects who read words, each once after a related and once after an unrelated prime.

    Every word evokes a P100, an N170 and an N400. ``condition`` changes only the N400: unrelated words are
    more negative around Pz, from 0.2 to 0.6 s. Subjects and items differ in amplitude, and subjects in the
    size of the effect. ``group`` (between subjects) and ``frequency`` (between items) have no effect. The
    noise is pink and correlated across channels, and 5% of the trials are lost. `xlmm.sim.truth` gives the
    true effects.

    Parameters
    ----------
    seed
        The same seed gives the same data.
    n_subjects, n_items, n_channels, sfreq
        The size. Epochs run from -0.1 to 0.7 s.
    effect
        The condition effect at its peak, in µV.

    Returns
    -------
    DataArray
        Over (trial, channel, time), in µV.

    Examples
    --------
    >>> import xlmm
    >>> eeg = xlmm.datasets.crossed_erp()
    >>> eeg.sizes
    Frozen({'trial': 912, 'channel': 32, 'time': 41})
    >>> sorted(set(eeg["condition"].values))
    ['related', 'unrelated']
    """
    design = Design(
        n_subjects,
        n_items,
        within={"condition": ["related", "unrelated"]},
        between_subjects={"group": ["older", "younger"]},
        covariates={"frequency": "item"},
        lost=0.05,
    )
    components = [
        Component("P100", "~ 1 + (1|subject)", beta=5.0, sd={"subject": 1.5}, sigma=1.0),
        Component("N170", "~ 1 + (1|subject)", beta=6.0, sd={"subject": 2.0}, sigma=1.0),
        Component(
            "N400",
            "~ condition + (1 + condition|subject) + (1|item)",
            beta=[2.0, effect],
            sd={"subject": [1.5, 1.0], "item": 1.0},
            sigma=1.0,
            pattern="Pz",
        ),
    ]
    noise = [
        Noise("pink", 7.0, spatial=0.1, smooth=0.006),
        Noise("pink", 2.5, spatial=0.15, smooth=0.02, per="subject"),
        Noise("pink", 1.8, spatial=0.15, smooth=0.02, per="item"),
    ]
    return epochs(design, components, noise, channels=n_channels, times=(-0.1, 0.7), sfreq=sfreq, seed=seed)
