"""Where to stock relief supplies before the storm season: a two-stage program with 1,000 storms.

Stock is bought and placed in depots before anything is known. A storm then raises the need of the towns along its
track. Supplies go from depots to nearby towns and between neighbouring depots, and what is not delivered is
penalised. Run it with `make demo`, or `python examples/demo.py [SCENARIOS]`.
"""

import sys
import time

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

import decomp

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


def main(scenarios: int = 1000) -> None:
    decomp.solve(model(80), max_iter=2)  # compiles or loads the kernels, so that the time below is the solve's own
    blocks = model(scenarios)
    print(blocks, flush=True)
    result = decomp.solve(blocks, verbose=True, exact_history=True)
    ours = result.timings["total"]
    stock = result.block(0).x
    print(f"\nStock {stock.sum():,.0f} units in {np.count_nonzero(stock > 0.5)} of {DEPOTS} depots.")
    decomp.plot.convergence(result, title="Relief supplies").savefig(PLOT, dpi=150)
    print(f"The convergence plot is in {PLOT}.")

    limit = max(5.0, 10 * ours)
    print(f"\nThe same problem by a general solver (HiGHS, through SciPy), for at most {limit:.0f} s:", flush=True)
    p, began = blocks.problem, time.perf_counter()
    rows = LinearConstraint(p.A, p.row_lower, p.row_upper)
    general = milp(p.c, constraints=rows, bounds=Bounds(p.lower, p.upper), options={"time_limit": limit})
    theirs = time.perf_counter() - began
    outcome = f"objective {general.fun:.10g}" if general.success else "no answer"
    print(f"{outcome} after {theirs:.1f} s, which is {theirs / ours:.1f} times our {ours:.2f} s.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]))
