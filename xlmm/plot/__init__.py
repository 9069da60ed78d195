"""Figures, the explorer and the report. Every panel takes `ax`, so that it can go into a figure of your own."""

from xlmm.plot._agat import agat
from xlmm.plot._diagnostics import convergence, diagnostics, null_distribution, variances
from xlmm.plot._explore import explore
from xlmm.plot._glance import glance
from xlmm.plot._head import neighbour_graph, scalp_map
from xlmm.plot._influence import influence
from xlmm.plot._overview import overview
from xlmm.plot._power import power_contours, power_difference
from xlmm.plot._raster import raster
from xlmm.plot._report import report
from xlmm.plot._residuals import residuals
from xlmm.plot._traces import coefficients, waveforms
from xlmm.plot._weights import weights

__all__ = [
    "agat",
    "coefficients",
    "convergence",
    "diagnostics",
    "explore",
    "glance",
    "influence",
    "neighbour_graph",
    "null_distribution",
    "overview",
    "power_contours",
    "power_difference",
    "raster",
    "report",
    "residuals",
    "scalp_map",
    "variances",
    "waveforms",
    "weights",
]
