"""The QP methods that a driver can use on its blocks."""

from collections.abc import Mapping
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

from qp.arrays import Ints, Sparse
from qp.methods import SUBSOLVERS
from qp.problem import Problem
from qp.settings import make_options
from qp.subproblem.contract import Analyses, Batch
from qp.subproblem.one_by_one import OneByOne


class Subsolver(NamedTuple):
    """A method's name, its `Options` unless they are the defaults, and any store in which batches share analyses."""

    name: str
    options: Any = None
    analyses: Analyses | None = None


def choose_subsolver(name: str, given: Mapping[str, Any] | None) -> Subsolver:
    """A subsolver with the caller's `subsolver_options`, checked."""
    if given is not None and not isinstance(given, Mapping):
        raise ValueError(f"subsolver_options must be a dict of the subsolver's options, not {given!r}")
    if not given:
        return Subsolver(name)
    able = [other for other, module in SUBSOLVERS.items() if hasattr(import_module(module), "Options")]
    if name not in able:
        raise ValueError(f"the subsolver {name} takes no subsolver_options; these do: {', '.join(able)}")
    return Subsolver(name, make_options(import_module(SUBSOLVERS[name]).Options, name, given))


def new_batch(subsolver: Subsolver, problem: Problem, G: Sparse, block: Ints) -> Batch:
    """A batch for a minimisation `problem`, whose own `c` serves only as a hint of scale. G may have no rows.

    `problem` and `G` are block diagonal, with the blocks in order. `block` numbers the block of each column, then of
    each row, then of each row of G. A method's module has a `Batch` of its own, or a `Subproblem` for one block.
    """
    module = import_module(SUBSOLVERS[subsolver.name])
    if hasattr(module, "Batch"):
        return module.Batch(problem, G, block, analyses=subsolver.analyses)
    return OneByOne(partial(module.Subproblem, options=subsolver.options), problem, G, block)
