"""From a modelling tool's arrays to a `Problem`: what the adapters have in common."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp

from decomp import methods
from decomp.structure.block_problem import BlockProblem
from decomp.structure.detect import detect
from decomp.structure.remembered import remembered
from qp.arrays import Floats, Sparse, entry_rows
from qp.check.certificates import shortfalls
from qp.linalg.scaling import group_maxima
from qp.problem import Problem, admits_no_value, derive
from qp.result import Result, memo_of

_ROUNDING = 1e-8  # in the user's units, and less in a row or a model of small numbers
_UNSEEN = 1e-12  # a move that is not worth a warning


@contextmanager
def needing(tool: str, extra: str) -> Iterator[None]:
    """Turn a failed import of `tool` into advice."""
    try:
        yield
    except ImportError as error:
        raise ImportError(f"decomp.{extra} needs {tool} ({error}); run: pip install {extra}") from error


def has_point(result: Result) -> bool:
    """False also where a search for integer points has met its limit before it found one."""
    return bool(np.isfinite(result.objective))


def fits(earlier: Result, problem: Problem) -> bool:
    return (earlier.y.size, earlier.x.size) == problem.shape


def solve_in_blocks(
    problem: Problem, settings: dict[str, Any], hint: Callable[[str], BlockProblem | None] = lambda method: None
) -> Result:
    """The blocks come from the tool's `hint`, the matrix or the warm start, and the result keeps them for the next."""
    start = settings.get("warm_start")
    if isinstance(start, Result) and not fits(start, problem):  # the user has no say in how the tool builds its model
        logging.getLogger("blockdecomp").warning("The model has changed its size since warm_start, so it starts cold.")
        settings = settings | {"warm_start": None}
    method, flat = settings.get("method", "auto"), BlockProblem(problem, 0, 0)
    name, earlier = f"blocks for {method}", memo_of(settings.get("warm_start"))
    blocks = remembered(earlier, name, flat, lambda _: hint(method) or _detected(method, flat))
    result = methods.solve(blocks, **settings)
    remembered(result._memo, name, flat, lambda _: blocks)
    return result


def _detected(method: str, flat: BlockProblem) -> BlockProblem:
    """A coordination method is of no use without blocks, and a tool's user has no other way to give it some."""
    wanted = method in list(methods.METHODS) and methods.METHODS[method].driver
    return detect(flat) if wanted else flat


def as_problem(
    c: Floats, A: Sparse, row_lower: Floats, row_upper: Floats, lower: Floats, upper: Floats, **rest: Any
) -> Problem:
    """The `Problem` of these arguments, which may have further rows after those of `A`.

    `Problem` takes bounds that admit no value for a mistake, but to a tool they make a model infeasible. So a column's
    become two further rows, and a row with such bounds becomes 0 <= -1.
    """
    if (crossed := admits_no_value(lower, upper)).any():
        picked = sp.eye_array(c.size, format="csr")[crossed]
        A = sp.vstack([A, picked, -picked], format="csr")
        row_upper = np.concatenate([row_upper, upper[crossed], -lower[crossed]])
        row_lower = np.append(row_lower, np.full(2 * picked.shape[0], -np.inf))
        lower, upper = np.where(crossed, -np.inf, lower), np.where(crossed, np.inf, upper)
        if rest.get("row_names") is not None:
            columns = [rest["col_names"][j] for j in np.flatnonzero(crossed)]
            rest["row_names"] = [*rest["row_names"], *(f"{end}({j})" for end in ("upper", "lower") for j in columns)]
    if (absurd := admits_no_value(row_lower, row_upper)).any():
        A = sp.diags_array(1.0 - absurd) @ A
        row_lower, row_upper = np.where(absurd, -np.inf, row_lower), np.where(absurd, -1.0, row_upper)
    return _without_rounding(Problem(c, A, row_lower, row_upper, lower, upper, **rest))


def _without_rounding(p: Problem) -> Problem:
    """Move each row that its columns' bounds leave just out of reach.

    Users fix variables at an earlier solution, which has met their rows only up to its last digits.
    """
    if not (shift := -shortfalls(p)).any():
        return p
    bounds = np.abs(np.concatenate([p.row_lower, p.row_upper, p.lower, p.upper]))
    limit = _ROUNDING * min(1.0, bounds.max(initial=0, where=np.isfinite(bounds)))
    shift[np.abs(shift) > limit * group_maxima(np.abs(p.A.data), entry_rows(p.A), shift.size).clip(max=1)] = 0.0
    if (largest := np.abs(shift).max()) > _UNSEEN:
        row = p.describe_row(int(np.abs(shift).argmax()))
        logging.getLogger("blockdecomp").warning(f"Rows just out of reach are moved, {row} the most: by {largest:.1e}.")
    return derive(p, row_lower=p.row_lower + shift, row_upper=p.row_upper + shift)
