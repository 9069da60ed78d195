"""Mixed-model statistics on brain signals. Importing xlmm adds `.lmm` to DataArray and Dataset.

The public interface is `__all__` here and in `xlmm.sim`, `xlmm.datasets` and `xlmm.plot`.
"""

import lazy_loader as _lazy_loader

from xlmm import _accessor  # noqa: F401

# The names in __init__.pyi are imported on first use, which keeps numba, dask and matplotlib out of `import xlmm`.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
