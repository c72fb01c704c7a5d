"""SciPy's BLAS and LAPACK, for kernels. The addresses travel as data, so that the kernels stay cacheable."""

from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from qp.arrays import Ints

GEMM, TRSM, POTRF = range(3)
PLAIN, TRANSPOSED, LOWER, RIGHT = map(ord, "NTLR")


@cache
def addresses() -> Ints:
    """The routines, indexed by `GEMM`, `TRSM` and `POTRF`."""
    routines = (("blas", "dgemm"), ("blas", "dtrsm"), ("lapack", "dpotrf"))
    return np.array([get_cython_function_address(f"scipy.linalg.cython_{lib}", name) for lib, name in routines])


@intrinsic
def fortran(context: Any, address: Any, arguments: Any) -> Any:
    """Call a routine with a tuple of pointers, integers, doubles and character codes, each passed by reference."""

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        passed = []
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, given[1]), strict=True):
            if isinstance(kind, types.Integer):
                value = context.cast(builder, value, kind, types.int32)
            if not isinstance(kind, types.CPointer):
                value = cgutils.alloca_once_value(builder, value)
            passed.append(builder.bitcast(value, cgutils.voidptr_t))
        routine = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(passed))
        builder.call(builder.inttoptr(given[0], routine.as_pointer()), passed)
        return context.get_dummy_value()

    return types.none(types.int64, arguments), build
