"""SciPy's BLAS and LAPACK, for kernels. They are called by name, not by address, so that kernels can be cached.

Each routine takes one tuple of Fortran's arguments. An array stands for its data, an unsigned integer is an address,
and any other number is passed by reference. It returns the last of those numbers, which is LAPACK's `info`.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

PLAIN, TRANSPOSE, UPPER, VECTORS = (np.uint8(ord(letter)) for letter in "NTUV")
_POINTER, _INT = ir.IntType(8).as_pointer(), ir.IntType(32)


def _routine(library: str, name: str) -> Any:
    symbol = f"xlmm_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers, last = [], None
        for kind, value in zip(signature.args[0], cgutils.unpack_tuple(builder, values[0])):
            if isinstance(kind, types.Array):
                pointer = cgutils.create_struct_proxy(kind)(context, builder, value).data
            elif kind == types.uintp:
                pointer = builder.inttoptr(value, _POINTER)
            elif isinstance(kind, types.Integer) and kind.signed:  # type: ignore[attr-defined]
                pointer = last = cgutils.alloca_once_value(builder, builder.trunc(value, _INT))
            else:
                pointer = cgutils.alloca_once_value(builder, value)
            pointers.append(builder.bitcast(pointer, _POINTER))
        prototype = ir.FunctionType(ir.VoidType(), [_POINTER] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), pointers)
        return builder.load(last)

    def call(context: Any, arguments: Any) -> Any:
        return types.int32(arguments), generate

    return intrinsic(call)


dgemv, dgemm, dsyrk, dsyr2k, sgemm, ssyrk, ssyr2k = (
    _routine("blas", name) for name in ("dgemv", "dgemm", "dsyrk", "dsyr2k", "sgemm", "ssyrk", "ssyr2k")
)
dpotrf, dpotri, dsyev = (_routine("lapack", name) for name in ("dpotrf", "dpotri", "dsyev"))
