"""`.lmm` on DataArray and Dataset: each method is a public function with its first argument filled in."""

from collections.abc import Callable
from pkgutil import resolve_name
from types import MethodType
from typing import TYPE_CHECKING, Any

import xarray as xr


class _Method:
    """Binds a function on first use, so the method has its signature and docstring and imports stay lazy."""

    def __init__(self, function: str) -> None:
        self._function = function

    def __get__(self, accessor: "_Accessor | None", owner: type) -> Callable[..., Any]:
        function = resolve_name(self._function)
        return function if accessor is None else MethodType(function, accessor._object)


class _Methods:
    """Stands in for a module while the accessors are defined: each attribute is that function as a `_Method`."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> _Method:
        return _Method(f"{self._module}:{name}")


if TYPE_CHECKING:
    # A checker sees the functions themselves. The unknown base lets it bind an accessor as their first argument.
    import xlmm as _functions
    import xlmm.plot as _figures

    _Base: Any
else:
    _functions, _figures, _Base = _Methods("xlmm"), _Methods("xlmm.plot"), object


class _Accessor(_Base):
    def __init__(self, wrapped: xr.DataArray | xr.Dataset) -> None:
        self._object = wrapped


@xr.register_dataarray_accessor("lmm")
class DataArrayAccessor(_Accessor):
    """Mixed models on single trials: what `.lmm` is on a DataArray.

    Examples
    --------
    An editor cannot know what xarray's attributes are, but completes the methods of an annotated name.

    >>> import xlmm
    >>> lmm: xlmm.DataArrayAccessor = xlmm.datasets.crossed_erp(n_channels=4).lmm
    """

    fit = _functions.fit
    marginalize = _functions.marginalize
    intervals = _functions.intervals
    latency = _functions.latency
    permute = _functions.permute
    test = _functions.test
    tfce = _functions.tfce
    cbpt = _functions.cbpt
    meld = _functions.meld
    roi = _functions.roi
    two_stage = _functions.two_stage
    influence = _functions.influence
    residuals = _functions.residuals
    glance = _figures.glance


@xr.register_dataset_accessor("lmm")
class DatasetAccessor(_Accessor):
    """What can be done with a fit, a null or a result: what `.lmm` is on a Dataset.

    Examples
    --------
    >>> import xlmm
    >>> lmm: xlmm.DatasetAccessor = xlmm.datasets.crossed_erp(n_channels=4).lmm.fit("~ condition").lmm
    """

    tfce = _functions.tfce
    correct = _functions.correct
    contrast = _functions.contrast
    compare = _functions.compare
    predict = _functions.predict
    summary = _functions.summary
    clusters = _functions.clusters
    discoveries = _functions.discoveries
    negligible = _functions.negligible
    to_mne = _functions.to_mne
    plot = _figures.overview
    explore = _figures.explore
    report = _figures.report

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in vars(DataArrayAccessor):
            raise AttributeError(f"A Dataset's .lmm has no method {name!r}.")
        raise AttributeError(
            f".lmm.{name} works on a DataArray of trials, and this is a Dataset with the variables "
            f"{list(self._object)}. Pick one, as in ds[name].lmm.{name}(...), or open it with xr.open_dataarray."
        )
