"""`.lmm` on DataArray and Dataset: each method is a public function with its first argument filled in."""

from collections.abc import Callable
from pkgutil import resolve_name
from types import MethodType
from typing import Any

import xarray as xr


class _Method:
    """Binds a function on first use, so the method has its signature and docstring and imports stay lazy."""

    def __init__(self, function: str) -> None:
        self._function = function

    def __get__(self, accessor: "_Accessor | None", owner: type) -> Callable[..., Any]:
        function = resolve_name(self._function)
        return function if accessor is None else MethodType(function, accessor._object)


class _Accessor:
    def __init__(self, wrapped: xr.DataArray | xr.Dataset) -> None:
        self._object = wrapped


@xr.register_dataarray_accessor("lmm")
class DataArrayAccessor(_Accessor):
    """Mixed models on single trials."""

    fit = _Method("xlmm:fit")
    marginalize = _Method("xlmm:marginalize")
    permute = _Method("xlmm:permute")
    test = _Method("xlmm:test")
    tfce = _Method("xlmm:tfce")
    cbpt = _Method("xlmm:cbpt")
    meld = _Method("xlmm:meld")
    roi = _Method("xlmm:roi")
    two_stage = _Method("xlmm:two_stage")


@xr.register_dataset_accessor("lmm")
class DatasetAccessor(_Accessor):
    """What can be done with a fit, a null or a result."""

    tfce = _Method("xlmm:tfce")
    correct = _Method("xlmm:correct")
    contrast = _Method("xlmm:contrast")
    compare = _Method("xlmm:compare")
    predict = _Method("xlmm:predict")
    summary = _Method("xlmm:summary")
    clusters = _Method("xlmm:clusters")
    to_mne = _Method("xlmm:to_mne")
    plot = _Method("xlmm.plot:overview")
    explore = _Method("xlmm.plot:explore")
    report = _Method("xlmm.plot:report")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in vars(DataArrayAccessor):
            raise AttributeError(f"A Dataset's .lmm has no method {name!r}.")
        raise AttributeError(
            f".lmm.{name} works on a DataArray of trials, and this is a Dataset with the variables "
            f"{list(self._object)}. Pick one, as in ds[name].lmm.{name}(...), or open it with xr.open_dataarray."
        )
