"""Example data: one real recording, and simulations. Nothing is downloaded."""

from xlmm.datasets._broadband import broadband
from xlmm.datasets._erp import crossed_erp
from xlmm.datasets._meld import meld_field
from xlmm.datasets._photometry import photometry

__all__ = [
    "broadband",
    "crossed_erp",
    "meld_field",
    "photometry",
]
