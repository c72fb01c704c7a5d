"""The QP methods that a driver can use on its blocks."""

from importlib import import_module

from qp.methods import METHODS
from qp.subproblem.contract import Subproblem

DEFAULT = "predictor-corrector"
SUBSOLVERS = tuple(name for name, method in METHODS.items() if method.quadratic)


def subproblem_class(subsolver: str) -> type[Subproblem]:
    """The class by which a method keeps the subproblem contract."""
    return import_module("qp.subproblem.resolve" if subsolver == DEFAULT else METHODS[subsolver].module).Subproblem
