"""Suite `layer`: the knapsack kernel beside a sort, and a warm subproblem solve beside a cold call of CVXOPT."""

import time
import timeit
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import qp
from experiments.benchmark.bench import CORRECT, Bench, Suite, seconds, shown
from experiments.measuring.checks import infeasibility, objective_error
from experiments.measuring.sheet import Sheet, Summary
from qp.arrays import Floats
from qp.problem import derive
from qp.subproblem.resolve import Batch

_KNAPSACKS = {f"knapsack-1e{power}": 10**power for power in range(4, 8)}
_BLOCKS = {f"subproblem-{m}x{n}": (m, n) for m, n in ((5, 10), (20, 50), (100, 250), (400, 1000))}
_ROUNDS, _DRIFT, _LINKS, _PROXIMAL = 20, 0.01, 3, 0.1
_NOTE = f"""Times are in seconds per solve. The knapsack's peer sorts the breakpoints and takes running sums, in \
NumPy. A subproblem is a random sparse block with {_LINKS} linking rows, solved for {_ROUNDS} costs that drift by \
{_DRIFT:.0%} each, as in a driver's rounds. Its peer is `cvxopt.solvers.qp` on matrices built beforehand, dense or \
sparse, whichever is faster. Both answers must be feasible and agree in their objective, to 1e-6."""


def sorted_knapsack(d: Floats, c: Floats, a: Floats, b: float, lower: Floats, upper: Floats) -> Floats:
    """For positive a and finite bounds: a'x is piecewise linear in the multiplier, so walk along its sorted kinks."""
    kinks = np.concatenate([(d * lower + c) / a, (d * upper + c) / a])
    order, weight = np.argsort(kinks), a * a / d
    kinks, slope = kinks[order], np.cumsum(np.concatenate([weight, -weight])[order])
    rise, wanted = np.cumsum(slope[:-1] * np.diff(kinks)), b - a @ lower
    k = np.searchsorted(rise, wanted)
    return np.clip(((kinks[k + 1] - (rise[k] - wanted) / slope[k]) * a - c) / d, lower, upper)


def _run_case(bench: Bench, name: str) -> None:
    size = _KNAPSACKS.get(name) or _BLOCKS[name][1]
    times, error = _knapsack(size) if name in _KNAPSACKS else _subproblem(*_BLOCKS[name])
    for solver, spent in times.items():
        row = {"verdict": CORRECT if error <= 1e-6 else "answers differ", "seconds": spent, "columns": size}
        bench.report(bench.sheet.put(name, solver, row | {"error": error}))


def _knapsack(n: int) -> tuple[dict[str, float], float]:
    d, c, a, lower, width = np.random.default_rng(0).uniform(1, 10, (5, n))
    data = d, c, a, float(a @ (lower + width / 2)), lower, lower + width
    solves: dict[str, Callable[[], Any]] = {
        "ours": lambda: qp.knapsack(*data)[0],
        "peer": partial(sorted_knapsack, *data),
    }
    ours, theirs = (solve() for solve in solves.values())
    error = max(float(np.abs(ours - theirs).max()), objective_error(a @ ours, data[3]))
    repeat = int(np.clip(5e6 // n, 2, 20))
    return {name: min(timeit.repeat(solve, number=1, repeat=repeat)) for name, solve in solves.items()}, error


def _subproblem(m: int, n: int) -> tuple[dict[str, float], float]:
    rng = np.random.default_rng(0)
    A, G = (sp.random_array((rows, n), density=min(1, 6 / n), format="csr", rng=rng) for rows in (m, _LINKS))
    A = sp.csr_array(A + sp.eye_array(m, n))
    costs = rng.uniform(-1, 1, n) * np.cumprod(1 + _DRIFT * rng.standard_normal((_ROUNDS + 2, n)), axis=0)
    block = qp.Problem(costs[0], A, A.sum(axis=1), A.sum(axis=1))
    whole = derive(block, Q=sp.csr_array(G.T @ G + _PROXIMAL * sp.eye_array(n)))
    solves = [_ours(block, G), _cvxopt(whole, False)]
    solves += [_cvxopt(whole, True)] * (n <= 250)  # beyond that, dense is far slower
    times, answers = [], []
    for solve in solves:
        solve(costs[0]), solve(costs[1])
        began = time.perf_counter()
        answers.append([solve(c) for c in costs[2:]])
        times.append((time.perf_counter() - began) / _ROUNDS)
    errors = []
    for c, *points in zip(costs[2:], *answers, strict=True):
        values = [derive(whole, c=c).objective(x) for x in points]
        errors += [objective_error(max(values), min(values)), *(infeasibility(whole, x) for x in points)]
    return {"ours": times[0], "peer": min(times[1:])}, max(errors)


def _ours(block: qp.Problem, G: Any) -> Callable[[Floats], Floats]:
    batch = Batch(block, sp.csr_array(G), np.zeros(sum(block.shape) + _LINKS, np.int64))
    list(batch.set_up())
    batch.penalty[:], batch.proximal[:] = 1.0, _PROXIMAL

    def solve(c: Floats) -> Floats:
        batch.c[:] = c
        list(batch.solve(1e-7))
        return batch.x.copy()

    return solve


def _cvxopt(p: qp.Problem, dense: bool) -> Callable[[Floats], Floats]:
    import cvxopt

    def convert(matrix: Any) -> Any:
        entries = sp.coo_array(matrix)
        sparse = cvxopt.spmatrix(entries.data, entries.row.tolist(), entries.col.tolist(), entries.shape)
        return cvxopt.matrix(sparse) if dense else sparse

    Q, bounds = convert(p.Q), (convert(-sp.eye_array(p.c.size)), cvxopt.matrix(p.lower))
    rows, quiet = (convert(p.A), cvxopt.matrix(p.row_lower)), {"show_progress": False}
    return lambda c: np.ravel(cvxopt.solvers.qp(Q, cvxopt.matrix(c), *bounds, *rows, options=quiet)["x"])


def _summarise(sheet: Sheet) -> Summary:
    table = []
    for name in (*_KNAPSACKS, *_BLOCKS):
        if runs := sheet.cases.get(name):
            ours, peer = runs["ours"], runs.get("peer")
            row = {"case": name, "ours": shown(ours), "peer": shown(peer), "ratio": seconds(peer) / seconds(ours)}
            table.append(row | {"our ns per variable": 1e9 * seconds(ours) / ours["columns"]})
    return table, [_NOTE]


_QUICK = ["knapsack-1e4", "knapsack-1e5", "subproblem-5x10"]
SUITE = Suite("layer", "the knapsack and the subproblems", [*_KNAPSACKS, *_BLOCKS], _run_case, _summarise, _QUICK)
