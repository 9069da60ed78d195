"""Workload W: simulated data of the size of lmeEEG's real study (Visalli et al.)."""

import xarray as xr

from xlmm import sim

FORMULA = "~ condition + (1|subject) + (1|item)"
SLOPE_FORMULA = "~ condition + (1 + condition|subject) + (1|item)"


def workload_w(
    seed: int = 0, *, n_channels: int = 58, n_times: int = 111, repeats: int = 1, slope_sd: float = 0.0
) -> xr.DataArray:
    """58 subjects x 176 items, 10,072 trials x 58 channels x 111 times in float32: 260 MB, built in place.

    `condition` (abstract, concrete) is between items, with an N400 effect of 0.3. At every feature the SDs
    are 0.5 for subjects, 0.3 for items, 1 for trials and `slope_sd` for the subjects' effects.

    `n_channels` and `n_times` give more features, and `repeats` multiplies the trials. The table of trials
    does not depend on the seed, so an array too large for memory can be written in pieces with different
    seeds.
    """
    design = sim.Design(
        58, 176, between_items={"condition": ["abstract", "concrete"]}, repeats=repeats, lost=136 / 10208
    )
    noise = [
        sim.Noise("ar", 1.0, ar=0.7, spatial=0.06),
        sim.Noise("ar", 0.5, ar=0.9, spatial=0.1, per="subject"),
        sim.Noise("ar", 0.3, ar=0.9, spatial=0.1, per="item"),
    ]
    if slope_sd:
        noise.append(sim.Noise("ar", slope_sd, ar=0.9, spatial=0.1, per="subject", slope="condition"))
    n400 = sim.Component("N400", "~ condition", beta=[1.0, 0.3])
    times = (-0.1, (n_times - 11) / 100)
    return sim.epochs(design.table(0), n400, noise, channels=n_channels, times=times, seed=seed)
