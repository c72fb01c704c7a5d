"""The QP methods that a driver can use on its blocks."""

from importlib import import_module

from qp.methods import SUBSOLVERS
from qp.subproblem.contract import Subproblem


def subproblem_class(subsolver: str) -> type[Subproblem]:
    """The class by which a method keeps the subproblem contract."""
    return import_module(SUBSOLVERS[subsolver]).Subproblem
