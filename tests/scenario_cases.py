"""Two-stage programs as `Scenarios`, and the same built by `stochastic_program`."""

from functools import partial

import numpy as np

import decomp


def _scenario(seed, quadratic, k):
    """One seed in six has an infeasible scenario, and one an unbounded one."""
    rng = np.random.default_rng([seed, k])
    A = np.hstack([np.random.default_rng(seed).integers(-1, 3, (4, 3)), np.eye(4)])
    cost, upper = np.append(rng.uniform(-1, 2, 3), [6, 7, 8, 9]), np.append(rng.uniform(1, 3, 3), [np.inf] * 4)
    if k == 4 and seed % 6 == 4:
        upper[:] = 0.01
    if k == 2 and seed % 6 == 2:
        cost[-1] = -1
    T = rng.uniform(0, 1, (4, 3)) * (rng.random((4, 3)) < 0.6)
    Q = np.diag(rng.random(7) * (k > 2)) if quadratic else None
    return decomp.Stage(cost, A, rng.uniform(4, 12, 4), upper=upper, Q=Q, T=T, col_names=list("abcdefg"))


def random_program(seed, count=7, quadratic=False):
    first = decomp.Stage([1.0, 2, 1.5], [[1, 1, 1]], row_upper=5, col_names=["p", "q", "r"])
    chances = np.random.default_rng(seed).dirichlet(np.full(count, 3)) if seed % 2 else None
    program = decomp.Scenarios(first, partial(_scenario, seed, quadratic), count, chances)
    program.first_stage = first
    return program


def whole(program):
    stages = [program.make(k) for k in range(program.count)]
    data = {name: [getattr(stage, name) for stage in stages] for name in ("c", "A", "row_lower", "upper", "T")}
    Q = None if stages[0].Q is None else [stage.Q for stage in stages]
    second = decomp.Stage(**data, Q=Q, probability=program.probability, col_names=stages[0].col_names)
    return decomp.stochastic_program([program.first_stage, second])
