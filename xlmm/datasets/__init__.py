"""Simulated example data. Nothing is downloaded."""

from xlmm.datasets._erp import crossed_erp

__all__ = [
    "crossed_erp",
]
