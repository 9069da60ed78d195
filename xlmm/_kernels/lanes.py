"""Values of 16 features at once, which stay in vector registers. A compiler does not find that for nested short loops.

Every feature goes through the same instructions, wherever it lies in a tile. An array must be C-contiguous, and `at`
counts its elements as if it were flat. Nothing checks bounds. Where lanes are expected, a number stands for all 16.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from xlmm._kernels.width import LANES

_INT = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


def _spread(builder: Any, number: Any) -> Any:
    one = builder.insert_element(ir.VectorType(number.type, LANES)(ir.Undefined), number, _INT(0))
    return builder.shuffle_vector(one, one, ir.VectorType(_INT, LANES)(None))


def _operation(result: Callable[..., Any], generate: Callable[..., Any], *kinds: Any) -> Any:
    """An intrinsic's signature and code. `generate` gets arrays as pointers, and real numbers as lanes."""
    if any(isinstance(kind, types.Array) and kind.layout != "C" for kind in kinds):
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def given(kind: Any, value: Any) -> Any:
            if isinstance(kind, types.Array):
                return context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Integer):
                return context.cast(builder, value, kind, types.intp)
            return _spread(builder, value) if isinstance(kind, types.Float) else value

        out = generate(builder, *map(given, signature.args, values))
        return context.get_dummy_value() if result is types.void else out

    return result(*kinds), lower


def _for_kernels(function: Callable[..., Any]) -> Callable[..., Any]:
    return intrinsic(function)


def _size(data: Any) -> int:
    return 4 if data.type.pointee == ir.FloatType() else 8


def _place(builder: Any, data: Any, at: Any) -> Any:
    return builder.bitcast(builder.gep(data, [at]), ir.VectorType(data.type.pointee, LANES).as_pointer())


def _load(builder: Any, data: Any, at: Any) -> Any:
    return builder.load(_place(builder, data, at), align=_size(data))


def _store(builder: Any, data: Any, at: Any, value: Any) -> None:
    builder.store(value, _place(builder, data, at), align=_size(data))


def _fused(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=("contract",)), c, flags=("contract",))


@_for_kernels
def load(_: Any, array: Any, at: Any) -> Any:
    """array[at : at + 16]."""
    return _operation(_Lanes(array.dtype), _load, array, at)


@_for_kernels
def store(_: Any, array: Any, at: Any, value: Any) -> Any:
    """array[at : at + 16] = value."""
    return _operation(types.void, _store, array, at, value)


@_for_kernels
def accumulate(_: Any, array: Any, at: Any, a: Any, b: Any) -> Any:
    """array[at : at + 16] += a * b."""

    def generate(builder: Any, data: Any, at: Any, a: Any, b: Any) -> None:
        _store(builder, data, at, _fused(builder, a, b, _load(builder, data, at)))

    return _operation(types.void, generate, array, at, a, b)


@_for_kernels
def plus(_: Any, a: Any, b: Any) -> Any:
    """a + b, for lanes a."""
    return _operation(a, lambda builder, a, b: builder.fadd(a, b), a, b)


@_for_kernels
def times(_: Any, a: Any, b: Any) -> Any:
    """a * b, for lanes a."""
    return _operation(a, lambda builder, a, b: builder.fmul(a, b), a, b)


@_for_kernels
def fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, for lanes a."""
    return _operation(a, _fused, a, b, c)


@_for_kernels
def where_known(_: Any, a: Any, b: Any) -> Any:
    """b, with zero where a is NaN."""

    def generate(builder: Any, a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered("ord", a, a), b, b.type(None))

    return _operation(a, generate, a, b)


@_for_kernels
def widened(_: Any, a: Any) -> Any:
    """Lanes of float32 as float64."""
    double = ir.VectorType(ir.DoubleType(), LANES)
    return _operation(_Lanes(types.float64), lambda builder, a: builder.fpext(a, double), a)


@_for_kernels
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """Ask for array[at] to be brought into the cache. It need not exist."""

    def generate(builder: Any, data: Any, at: Any) -> None:
        address = builder.bitcast(builder.gep(data, [at]), ir.IntType(8).as_pointer())
        prototype = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=prototype)
        builder.call(function, [address, _INT(0), _INT(3), _INT(1)])

    return _operation(types.void, generate, array, at)
