"""Sparse factorisations and iterative solvers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qp.linalg.cg import CGResult, pcg
    from qp.linalg.preconditioners import make_preconditioner

__all__ = ["CGResult", "make_preconditioner", "pcg"]

_MODULES = {"CGResult": "cg", "make_preconditioner": "preconditioners", "pcg": "cg"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
