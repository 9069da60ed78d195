"""Mixed-model statistics on brain signals. Importing xlmm adds `.lmm` to DataArray and Dataset.

The public interface is `__all__` here and in `xlmm.sim`, `xlmm.datasets` and `xlmm.plot`.
"""

from importlib import import_module as _import_module
from typing import Any as _Any

from xlmm import _accessor  # noqa: F401
from xlmm._schema.version import __version__
from xlmm._warnings import ConvergenceWarning, ValidityWarning

# Names are imported on first use, which keeps numba, dask and matplotlib out of `import xlmm`.
_HOMES = {
    "fit": "_model.fit",
    "marginalize": "_model.marginal",
    "contrast": "_model.contrast",
    "predict": "_model.predict",
    "compare": "_model.compare",
    "permute": "_resampling.permute",
    "neighbours": "_adjacency.graphs",
    "tfce": "_correction.correct",
    "correct": "_correction.correct",
    "clusters": "_correction.table",
    "test": "_methods.test",
    "summary": "_report.summary",
    "two_stage": "_methods.two_stage.analysis",
    "meld": "_methods.meld.analysis",
    "roi": "_methods.roi.analysis",
    "cbpt": "_methods.intracranial.cbpt",
    "stack_channels": "_methods.intracranial.stacking",
    "multi_step": "_methods.intracranial.multi_step",
    "peak_latency": "_methods.intracranial.latency",
    "compare_latencies": "_methods.intracranial.latency",
    "from_mne": "_io",
    "to_mne": "_io",
    "read_epochs": "_io",
    "from_dataframe": "_io",
}
_MODULES = ("datasets", "plot", "sim")

__all__ = ["ConvergenceWarning", "ValidityWarning", "__version__", *_HOMES, *_MODULES]


def __getattr__(name: str) -> _Any:
    if name in _MODULES:
        return _import_module(f"xlmm.{name}")
    if name in _HOMES:
        return getattr(_import_module(f"xlmm.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'xlmm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
