"""Quick seeded versions of docs/validation.md: with no true effect, a map rarely has a significant feature.

`sim.power` runs the product's own steps; tests/sim/test_power.py shows that its p-values are those of `test`.
"""

import numpy as np
import pytest
import xarray as xr

import xlmm
from benchmarks.validation import designs
from benchmarks.validation.error_rates import measure
from xlmm._correction.corrector import Corrector
from xlmm._model.gaussian import fit_gaussian
from xlmm.sim._epochs import Simulator
from xlmm.sim._replicates import Analysis
from xlmm.sim._space import Space

RUNS = 400
SMALL = {"channels": 3, "times": (0.06, 0.17), "sfreq": 100.0}
CROSSED = designs.crossed(12, 12)
WANTED = ("Slopes in", "Three-level", "Continuous", "Within x between", "Groups of 8 and 13")
FURTHER = [case for case in designs.further() if case.name.startswith(WANTED)]


def error_rate(case, test="flip", runs=RUNS):
    found = measure(case, runs, case.seed(0), [test], space=SMALL, n_resamples=99)
    assert not found.attrs["has_effect"] and not found["failed"].any()
    return found["power"].item()


@pytest.mark.parametrize("case", [*CROSSED, *FURTHER], ids=lambda case: case.name)
def test_the_default_holds_its_familywise_error(case):
    assert 0.01 <= error_rate(case) <= 0.09


@pytest.mark.parametrize("case", CROSSED[1:], ids=lambda case: case.name)
def test_the_label_shuffle_would_fail_that(case):
    assert error_rate(case, "labels", runs=100) > 0.09


@pytest.mark.parametrize("case", [CROSSED[0], CROSSED[2]], ids=["no slopes", "slopes that the formula lacks"])
def test_every_correction_holds_its_error_rate(case):
    rng, space = np.random.default_rng(case.seed(1)), Space.build(**SMALL)
    template = xr.DataArray(np.zeros(space.sizes), space.coords, space.dims)
    names = ["tfce", "cluster", "depth", "max", "fdr", "holm", "bonferroni", "none"]
    table = case.table(rng)
    simulator = Simulator(table, (), case.noise, space)
    analysis = Analysis(table, case.formula, case.term, 99)
    correctors = [Corrector.of(name, template) for name in names]

    def significant(run, effect=0.0):
        y = (simulator.draw(rng) + effect).reshape(len(table), -1)
        null = analysis.flip_null(analysis.plan, y, fit_gaussian(analysis.design, y), run)
        blocks = list(null.blocks)
        return [null._replace(blocks=blocks).p(corrector) <= 0.05 for corrector in correctors]

    found = [significant(run) for run in range(RUNS)]
    rates = dict(zip(names, np.any(found, axis=2).mean(axis=0))) | {"none": np.mean(found, axis=(0, 2))[-1]}
    assert max(rates.values()) <= 0.09, str(rates)
    bump = np.hanning(space.shape[-1]) * (table["c"] == "b").to_numpy()[:, None, None, None]
    assert np.any(significant(RUNS, 4 * bump), axis=1).all(), "a correction that never rejects would pass the above"


@pytest.mark.filterwarnings("ignore::xlmm.ConvergenceWarning")
def test_least_squares_on_marginal_data_reproduces_the_mixed_model():
    from statsmodels.api import OLS

    from benchmarks.validation.lmeeeg_eeg import FORMULA, simulate

    eeg = simulate(0, averaged=5).isel(time=slice(None, None, 5))
    fit = xlmm.fit(eeg, FORMULA)
    marginal = xlmm.marginalize(eeg, fit).values.reshape(len(eeg), -1)
    x = np.column_stack([np.ones(len(eeg)), eeg["condition"] == "b"])
    fits = [OLS(column.astype(float), x).fit() for column in marginal.T]
    beta, se, t = (fit[name].values.reshape(2, -1).T for name in ("beta", "se", "t"))
    assert np.abs(([one.params for one in fits] - beta) / se).max() < 1e-3
    assert np.corrcoef([one.tvalues[1] for one in fits], t[:, 1])[0, 1] > 0.99
