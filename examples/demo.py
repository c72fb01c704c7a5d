"""Where to stock relief supplies before the storm season: a two-stage program with 1,000 storms.

Stock is bought and placed in depots before anything is known. A storm then raises the need of the towns along its
track. Supplies go from depots to nearby towns and between neighbouring depots, and what is not delivered is
penalised. Run it with `make demo`, or `python examples/demo.py [SCENARIOS]`.
"""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

import decomp
import qp

DEPOTS, TOWNS = 30, 90
PLOT = "demo-convergence.png"


def model(scenarios: int = 1000) -> decomp.BlockProblem:
    rng = np.random.default_rng(0)
    depots, towns = rng.random((DEPOTS, 2)), rng.random((TOWNS, 2))
    places = np.vstack([depots, towns])

    # Each depot or town is reached from its four nearest depots. A shipment leaves one row and enters another.
    distance = np.linalg.norm(places[:, None] - depots, axis=2)
    distance[np.arange(DEPOTS), np.arange(DEPOTS)] = np.inf
    source = np.argsort(distance, axis=1)[:, :4].ravel()
    target = np.repeat(np.arange(len(places)), 4)
    rows = sp.eye_array(len(places), format="csc")
    flows = sp.hstack([rows[:, target] - rows[:, source], rows[:, DEPOTS:]])  # shipments, then unmet needs

    eye, strength = rng.random((scenarios, 1, 2)), rng.lognormal(3, 0.5, (scenarios, 1))
    need = rng.uniform(0.5, 2, TOWNS) * (1 + strength * np.exp(-12 * ((towns - eye) ** 2).sum(axis=2)))

    before = decomp.Stage(
        c=rng.uniform(1, 1.5, DEPOTS),
        A=np.ones((1, DEPOTS)),
        row_upper=1500,
        upper=120,
        row_names=["budget"],
        col_names=[f"stock_{k}" for k in range(DEPOTS)],
    )
    after = decomp.Stage(
        c=np.concatenate([5 * distance[target, source], np.full(TOWNS, 12)]),
        A=flows,
        T=rows[:, :DEPOTS],
        row_lower=np.hstack([np.zeros((scenarios, DEPOTS)), need]),
        upper=np.concatenate([np.full(source.size, 40), np.full(TOWNS, np.inf)]),
    )
    return decomp.stochastic_program([before, after])


def general_solvers(p: qp.Problem) -> Iterator[tuple[str, Callable[[float], float | None]]]:
    """Each solver at hand, as a function from a time limit to its objective. This model has only inequalities."""
    with suppress(ImportError):
        import piqp

        def by_piqp(_: float) -> float | None:  # it has no time limit, and so goes first
            solver, nothing = piqp.SparseSolver(), sp.csc_matrix((p.c.size, p.c.size))
            solver.setup(nothing, p.c, None, None, sp.csc_matrix(p.A), p.row_lower, p.row_upper, p.lower, p.upper)
            return p.objective(solver.result.x) if solver.solve() == piqp.PIQP_SOLVED else None

        yield "PIQP", by_piqp

    sides = np.append(p.row_upper, -p.row_lower)
    rows, bounds = sp.vstack([p.A, -p.A], format="csr")[np.isfinite(sides)], np.column_stack([p.lower, p.upper])

    def by_highs(method: str, limit: float) -> float | None:
        found = linprog(
            p.c, rows, sides[np.isfinite(sides)], bounds=bounds, method=method, options={"time_limit": limit}
        )
        return found.fun if found.success else None

    yield "the interior-point method of HiGHS", partial(by_highs, "highs-ipm")
    yield "the simplex method of HiGHS", partial(by_highs, "highs-ds")


def compare(p: qp.Problem, objective: float, ours: float) -> None:
    """Each solver gets the time of the best so far, and counts only if its objective is right."""
    best, limit = None, max(5.0, 10 * ours)
    for name, solve in general_solvers(p):
        began = time.perf_counter()
        found = solve(limit)
        seconds = time.perf_counter() - began
        print(
            f"  {name}: {'no answer' if found is None else f'objective {found:.10g}'} after {seconds:.1f} s", flush=True
        )
        if found is not None and abs(found - objective) <= 1e-6 * abs(objective) and (not best or seconds < limit):
            best, limit = name, seconds
    if best:
        print(f"The fastest is {best}, which takes {limit / ours:.1f} times our {ours:.2f} s.")
    else:
        print(f"None was right within {limit / ours:.0f} times our {ours:.2f} s.")


def main(scenarios: int = 1000) -> None:
    blocks = model(scenarios)
    print(blocks, flush=True)
    decomp.solve(blocks, max_iter=2)  # compiles or loads the kernels, so that the time below is the solve's own
    result = decomp.solve(blocks, verbose=True)
    stock = result.block(0).x
    print(f"\nStock {stock.sum():,.0f} units in {np.count_nonzero(stock > 0.5)} of {DEPOTS} depots.")
    decomp.plot.convergence(result, title="Relief supplies").savefig(PLOT, dpi=150)
    print(f"The convergence plot is in {PLOT}.\n\nThe same problem by general solvers:", flush=True)
    compare(blocks.problem, result.objective, result.timings["total"])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]))
