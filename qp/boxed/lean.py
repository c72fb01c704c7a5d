"""Kernels that allocate nothing, and so need no reference counts.

Counting the dozens of arrays in a box and its system at every call would cost a small block more than its
arithmetic does, and double the time to compile.
"""

import numba

from qp.jit import _OPTIONS, F, _compile

_LEAN = {**_OPTIONS, "_nrt": False}


def kernel(function: F) -> F:
    return _compile(function, _LEAN)


def inner_kernel(function: F) -> F:
    """A kernel that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, **_LEAN)(function)
