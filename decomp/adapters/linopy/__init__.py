"""Solve a linopy model in memory, and fill it in as its own `solve` does."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any

import numpy as np
import scipy.sparse as sp

from decomp.adapters.intake import as_problem, has_point, needing, solve_in_blocks
from decomp.adapters.linopy.arguments import translated
from decomp.adapters.linopy.hints import hinted_blocks, scenario_numbers
from qp.arrays import Floats, Ints
from qp.names import Names
from qp.problem import Problem
from qp.result import Nodes, Result, Status
from qp.settings import require_choice

with needing("linopy", "linopy"):
    import linopy
    from linopy import constants

_CONDITIONS = {
    Status.OPTIMAL: "optimal",
    Status.INFEASIBLE: "infeasible",
    Status.UNBOUNDED: "unbounded",
    Status.INACCURATE: "suboptimal",
    Status.ITERATION_LIMIT: "iteration_limit",
    Status.TIME_LIMIT: "time_limit",
    Status.INTERRUPTED: "user_interrupt",
    Status.NUMERICAL_ERROR: "internal_solver_error",
}


def solve(model: Any, **options: Any) -> tuple[str, str]:
    """Solve a `linopy.Model` with `decomp.solve`, which gets the `options`.

    The model receives its values, duals, objective and status, and `model.solver_model` is the `Result`. Returns
    linopy's status and termination condition, such as `("ok", "optimal")`.
    """
    return solve_weighted(model, None, options)


def solve_weighted(model: Any, probability: Any, options: dict[str, Any]) -> tuple[str, str]:
    """With the `probability` of each of its scenarios, a pandas Series, the result knows them by name."""
    if not isinstance(model, linopy.Model):
        hint = "; a PyPSA network goes to decomp.linopy.optimize" * hasattr(model, "optimize")
        raise ValueError(f"decomp.linopy.solve takes a linopy.Model, not {type(model).__name__}{hint}")
    options = {**(options.pop("solver_options", None) or {}), **options}
    reformulate = options.pop("reformulate_sos", False)
    require_choice("reformulate_sos", reformulate, (False, True, "auto"))
    with ExitStack() as changes:
        if reformulate and model.variables.sos:
            model.apply_sos_reformulation()
            changes.callback(model.undo_sos_reformulation)
        _require_supported(model)
        for cleaning in ("sanitize_zeros", "sanitize_infinities"):
            if options.pop(cleaning, True):
                getattr(model.constraints, cleaning)()
        return _solve_and_assign(model, probability, options)


def _solve_and_assign(model: Any, probability: Any, options: dict[str, Any]) -> tuple[str, str]:
    matrices = model.matrices
    problem = _problem(model, matrices)
    with translated(options) as settings:
        result = solve_in_blocks(problem, settings, lambda method: hinted_blocks(model, matrices, problem, method))
    if probability is not None:
        result = _with_scenarios(result, scenario_numbers(model, matrices, probability.index), probability)
    model.reset_solution()
    status = constants.Status.from_termination_condition(_CONDITIONS[result.status])
    if status.is_ok and not has_point(result):
        status.status = constants.SolverStatus.warning
    status.legacy_status = result.message
    primal = _by_label(result.x, matrices.vlabels, model.variables)
    dual = np.zeros(0) if problem.integer.any() else _by_label(result.y, matrices.clabels, model.constraints)
    solution = constants.Solution(primal, dual, result.objective) if status.is_ok else constants.Solution()
    report = constants.SolverReport(runtime=result.timings["total"], barrier_iterations=result.iterations)
    if problem.integer.any():
        report.mip_gap, report.dual_bound = result.gap, result.bound / model.objective.scaling
    answer = constants.Result(status, solution, result, _Name.BLOCKDECOMP, report)
    return model.assign_result(answer, _Solver(result, report))


def _with_scenarios(result: Result, numbers: tuple[Ints, Ints], probability: Any) -> Result:
    """Rows that the model lacks stand for crossed bounds, and go to the first stage."""
    rows, columns = (scenario + 1 for scenario in numbers)
    stage, names = np.arange(probability.size + 1).clip(max=1), ["", *map(str, probability.index)]
    labels = np.pad(rows, (0, result.y.size - rows.size)), columns
    return replace(result, nodes=Nodes(stage, np.append(1.0, probability), names), _scenario_labels=labels)


class _Name(StrEnum):
    BLOCKDECOMP = "blockdecomp"


@dataclass
class _Solver:
    """What a solved model asks of its `solver`. linopy's own base class admits only the solvers that it lists."""

    solver_model: Result
    report: Any
    solver_name: _Name = _Name.BLOCKDECOMP

    def close(self) -> None:
        """There is no licence or memory to release."""


def _require_supported(model: Any) -> None:
    if model.objective.expression.empty:
        raise ValueError("the model has no objective; to find a feasible point, use model.add_objective(0 * x)")
    for kind, found in (
        ("semi-continuous variables", model.variables.semi_continuous),
        ("SOS constraints", model.variables.sos),
        ("indicator constraints", model.indicator_constraints),
    ):
        if found:
            advice = "; pass reformulate_sos=True to turn them into binary variables" * kind.startswith("SOS")
            raise ValueError(f"blockdecomp takes no {kind}, but the model has {', '.join(found)}{advice}")


def _problem(model: Any, matrices: Any) -> Problem:
    m = matrices
    columns = _names(model.variables, m.vlabels)
    return as_problem(
        m.c,
        sp.csr_array((0, len(columns))) if m.A is None else m.A,
        np.where(m.sense == "<", -np.inf, m.b),
        np.where(m.sense == ">", np.inf, m.b),
        m.lb,
        m.ub,
        Q=m.Q,
        maximize=model.sense == "max",
        row_names=_names(model.constraints, m.clabels),
        col_names=columns,
        integer=m.vtypes != "C",
    )


def _names(container: Any, labels: Ints) -> Names:
    """Such as `Generator-p[2030-01-01 00:00:00, wind]`."""
    arrays = [(name, array.range[0], array.labels) for name, array in container.items()]
    layouts = [(name, start, [array.get_index(dim) for dim in array.dims]) for name, start, array in arrays]

    def spell(label: int) -> str:
        name, start, axes = next(layout for layout in reversed(layouts) if layout[1] <= label)
        position = np.unravel_index(label - start, [len(axis) for axis in axes]) if axes else ()
        keys = [axis[k] for axis, k in zip(axes, position, strict=True)]
        parts = [str(part) for key in keys for part in (key if isinstance(key, tuple) else [key])]
        return f"{name}[{', '.join(parts)}]" if axes else name

    return Names(labels, spell)


def _by_label(values: Floats, labels: Ints, container: Any) -> Floats:
    """An entry for each label that linopy has given out, and NaN for those that are masked."""
    spread = np.full(max((array.range[1] for _, array in container.items()), default=0), np.nan)
    spread[labels] = values[: labels.size]
    return spread
