"""Simulated example data. Nothing is downloaded."""

from xlmm.datasets._broadband import broadband
from xlmm.datasets._erp import crossed_erp
from xlmm.datasets._meld import meld_field

__all__ = [
    "broadband",
    "crossed_erp",
    "meld_field",
]
