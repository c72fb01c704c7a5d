"""The decorators of the simplex kernels.

These kernels allocate nothing and pass whole tuples of arrays to one another. With reference counts, each such call
would cost more than a small pivot does, so they are compiled without.
"""

from qp.jit import _OPTIONS, F, _compile


def entry(function: F) -> F:
    """A kernel that Python calls."""
    return _compile(function, {**_OPTIONS, "_nrt": False})


def step(function: F) -> F:
    """A kernel that only kernels call."""
    import numba

    return numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function)
