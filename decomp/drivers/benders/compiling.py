"""The decorators of the simplex kernels.

These kernels allocate nothing and pass whole tuples of arrays to one another. With reference counts, each such call
would cost more than a small pivot does, so they are compiled without.
"""

import numba

from qp.jit import _OPTIONS, F, _compile


def entry(function: F) -> F:
    """A kernel that Python calls."""
    return _compile(function, {**_OPTIONS, "_nrt": False})


def step(function: F) -> F:
    """A kernel that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function)


def inline(function: F) -> F:
    """A step so short, or so often called, that passing its arguments would cost more than its work."""
    return numba.njit(no_cpython_wrapper=True, _nrt=False, forceinline=True, **_OPTIONS)(function)
