"""A mypy plugin that gives `.lmm` its type, which xarray's annotations cannot. Enable it with `plugins = xlmm.mypy`."""

from collections.abc import Callable

from mypy.nodes import TypeInfo
from mypy.plugin import AttributeContext, Plugin
from mypy.types import Instance, Type

__all__ = ["plugin"]

_ACCESSORS = {
    "xarray.core.dataarray.DataArray": "xlmm._accessor.DataArrayAccessor",
    "xarray.core.dataset.Dataset": "xlmm._accessor.DatasetAccessor",
}


class _Accessors(Plugin):
    def get_attribute_hook(self, fullname: str) -> Callable[[AttributeContext], Type] | None:
        return self._accessor if fullname.startswith("xarray.") and fullname.endswith(".lmm") else None

    def _accessor(self, context: AttributeContext) -> Type:
        for owner, accessor in _ACCESSORS.items():
            if isinstance(context.type, Instance) and context.type.type.has_base(owner):
                found = self.lookup_fully_qualified(accessor)  # there is none in a program that never imports xlmm
                if found is not None and isinstance(found.node, TypeInfo):
                    return Instance(found.node, [])
        return context.default_attr_type


def plugin(version: str) -> type[Plugin]:
    """What mypy calls to load the plugin."""
    return _Accessors
