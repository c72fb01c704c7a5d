"""The active part of a Pyomo model as a `Problem`: a row for each constraint, a column for each variable."""

from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.common.gc_manager import PauseGC
from pyomo.common.numeric_types import native_types
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr import LinearExpression, identify_variables
from pyomo.repn import generate_standard_repn

from decomp.adapters.intake import as_problem
from qp.arrays import Floats, Sparse
from qp.integer.run import whole_bounds
from qp.names import Names
from qp.problem import Problem

_UNDERSTOOD = {pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix}
_TAKES = "blockdecomp takes linear constraints and a linear or convex quadratic objective"


class Matrices(NamedTuple):
    problem: Problem
    variables: list[Any]
    constraints: list[Any]
    objective: Any  # None if the model asks only for a feasible point


def matrices_of(model: Any) -> Matrices:
    _require_supported(model)
    with PauseGC():  # the walk makes millions of small objects, none of them in a cycle
        objective, columns = _objective(model), _Columns(model)
        constraints = list(model.component_data_objects(pyo.Constraint, active=True))
        A, row_lower, row_upper = _rows(constraints, columns)
        c, Q, offset = _cost(objective, columns)
        variables = columns.variables
        names = Names(variables, attrgetter("name"))
        integer = np.array([_is_integer(v) for v in variables], bool)
        lower, upper = _sides([v.bounds for v in variables])
    idle = np.arange(len(variables)) >= columns.used  # any value will do, so they need not make the problem integer
    lower, upper = whole_bounds(lower, upper, integer & idle)
    loose = idle & (lower < upper)
    lower[loose] = upper[loose] = np.clip(0.0, lower[loose], upper[loose])
    A.resize(len(constraints), len(variables))
    problem = as_problem(
        *(c, A, row_lower, row_upper, lower, upper),
        Q=Q,
        offset=offset,
        maximize=objective is not None and objective.sense == pyo.maximize,
        row_names=Names(constraints, attrgetter("name")),
        col_names=names,
        integer=integer & ~idle,
    )
    return Matrices(problem, variables, constraints, objective)


class _Columns:
    """Numbers the variables as they appear. Like other solvers, it leaves out those that nothing uses."""

    def __init__(self, model: Any) -> None:
        self._declared = sum(map(len, model.model().component_objects(pyo.Var)))
        self.variables: list[Any] = []
        self.used = 0  # how many of them have a coefficient other than 0
        self._numbers: dict[int, int] = {}
        self._unsure: list[Any] = []  # expressions that may have lost a term

    def __call__(self, variable: Any) -> int:
        number = self._numbers.setdefault(id(variable), len(self.variables))
        if number == len(self.variables):
            self.variables.append(variable)
        return number

    def terms(self, expression: Any, quadratic: bool) -> Any:
        """The standard form of an expression, from which Pyomo drops the terms whose coefficient is 0."""
        try:
            terms = generate_standard_repn(expression, quadratic=quadratic)
        except (TypeError, ValueError):
            for variable in identify_variables(expression):
                if variable.fixed and variable.value is None:
                    raise ValueError(f"the variable {variable.name} is fixed, but has no value") from None
            raise
        if type(expression) is not LinearExpression or expression.nargs() > len(terms.linear_vars):
            self._unsure.append(expression)
        return terms

    def add_dropped(self) -> None:
        """Number the variables whose coefficients are all 0, since their expressions need a value for them too."""
        self.used = len(self.variables)
        if self.used == self._declared:
            return
        nodes, numbers = self._unsure, self._numbers
        for node in nodes:  # the list grows meanwhile; this is several times as fast as `identify_variables`
            if id(node) in numbers or type(node) in native_types:
                continue
            if node.is_expression_type():
                nodes += node.args
            elif node.is_variable_type() and not node.fixed:
                self(node)


def _require_supported(model: Any) -> None:
    if not isinstance(model, BlockData):
        raise ValueError(f"the solver takes a ConcreteModel or a Block, not {type(model).__name__}")
    if not model.is_constructed():
        raise ValueError("the model is abstract; solve model.create_instance(data) instead")
    for kind in model.collect_ctypes(active=True) - _UNDERSTOOD:
        if issubclass(kind, ActiveComponent):
            for found in model.component_data_objects(kind, active=True):
                raise ValueError(f"{_TAKES}, but {found.name} is a {kind.__name__}")


def _is_integer(variable: Any) -> bool:
    if variable.is_continuous():
        return False
    if not variable.is_integer():
        raise ValueError(f"blockdecomp takes continuous and integer variables, but {variable.name} is neither")
    return True


def _objective(model: Any) -> Any:
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) > 1:
        raise ValueError(f"the objectives {objectives[0].name} and {objectives[1].name} are both active; keep one")
    return objectives[0] if objectives else None


def _rows(constraints: list[Any], columns: _Columns) -> tuple[Sparse, Floats, Floats]:
    starts, indices, values, constants, bounds = [0], list[int](), list[float](), [], []
    for constraint in constraints:
        lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
        terms = columns.terms(body, quadratic=False)
        if terms.nonlinear_expr is not None:
            raise ValueError(f"{_TAKES}, but the constraint {constraint.name} is nonlinear")
        indices += map(columns, terms.linear_vars)
        values += terms.linear_coefs
        starts.append(len(indices))
        constants.append(terms.constant)
        bounds.append((lower, upper))
    A = sp.csr_array((values, indices, starts), (len(constraints), len(columns.variables)), float)
    row_lower, row_upper = _sides(bounds)
    return A, row_lower - constants, row_upper - constants


def _cost(objective: Any, columns: _Columns) -> tuple[Floats, Sparse, float]:
    terms = columns.terms(0.0 if objective is None else objective.expr, quadratic=True)
    if terms.nonlinear_expr is not None:
        raise ValueError(f"{_TAKES}, but the objective {objective.name} is neither")
    linear = np.array([columns(v) for v in terms.linear_vars], int)
    pairs = np.array([(columns(u), columns(v)) for u, v in terms.quadratic_vars], int).reshape(-1, 2)
    columns.add_dropped()
    n = len(columns.variables)
    half = sp.csr_array((np.array(terms.quadratic_coefs, float), tuple(pairs.T)), (n, n))
    return np.bincount(linear, np.array(terms.linear_coefs, float), n).astype(float), half + half.T, terms.constant


def _sides(bounds: list[tuple[Any, Any]]) -> tuple[Floats, Floats]:
    """Pyomo writes None for no bound."""
    lower = np.array([-np.inf if low is None else low for low, _ in bounds], float)
    return lower, np.array([np.inf if high is None else high for _, high in bounds], float)
