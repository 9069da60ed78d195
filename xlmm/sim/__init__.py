"""Simulated experiments with known effects, and the power of analyses to find them."""

from xlmm.sim._component import Component
from xlmm.sim._continuous import continuous, cut
from xlmm.sim._design import Design
from xlmm.sim._epochs import epochs
from xlmm.sim._head import Dipole
from xlmm.sim._noise import Noise
from xlmm.sim._pilot import from_fit
from xlmm.sim._power import power
from xlmm.sim._shapes import hanning
from xlmm.sim._sinusoids import sinusoids
from xlmm.sim._truth import scores, truth

__all__ = [
    "Component",
    "Design",
    "Dipole",
    "Noise",
    "continuous",
    "cut",
    "epochs",
    "from_fit",
    "hanning",
    "power",
    "scores",
    "sinusoids",
    "truth",
]
