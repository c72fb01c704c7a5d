"""Energy models over time, written as modelling tools write them: bounds as rows, and no zero coefficients."""

import numpy as np
import scipy.sparse as sp

import decomp
import qp


def expansion(steps=200, buses=2, scenarios=1, seed=0, cyclic=True, unit=1.0, night=0.0):
    """Wind, solar, gas and a store at each bus, lines in a row, and a gas budget. Returns it and each column's step.

    `unit` multiplies all bounds, and `night` is the capacity factor of solar in the dark.
    """
    rng = np.random.default_rng(seed)
    shape, costs, lower, entries, sides = (scenarios, steps, buses), [], [], [], []

    def columns(shape, cost, low=0.0):
        first = sum(map(len, costs))
        costs.append(np.broadcast_to(cost, shape).ravel())
        lower.append(np.full(costs[-1].size, low))
        return first + np.arange(costs[-1].size).reshape(shape)

    def rows(shape, low, high, *terms):
        index = sum(len(side[0]) for side in sides) + np.arange(np.prod(shape)).reshape(shape)
        sides.append([np.broadcast_to(side, shape).ravel() for side in (low, high)])
        entries.extend([part.ravel() for part in np.broadcast_arrays(index, *term)] for term in terms)

    capacity = [columns(buses, cost * steps * rng.uniform(0.9, 1.1, buses)) for cost in (12, 5, 6, 0.5, 3)]
    wind, solar, gas, level = (columns(shape, cost / scenarios) for cost in (0.015, 0.01, 75, 0))
    charge, discharge, flow = columns(shape, 0), columns(shape, 0.01), columns(shape, 0, -np.inf)
    hour = np.arange(steps)[:, None]
    sun = np.maximum(np.sin(np.pi * (hour % 24 - 6) / 12).round(4) * rng.uniform(0.3, 1, shape), night)
    breeze = np.clip(
        0.4 + 0.4 * np.sin(hour / 17 + rng.uniform(0, 6, (scenarios, 1, buses))) - rng.random(shape) / 5, 0, 1
    )
    for output, size, factor in zip((wind, solar, gas, level, flow), capacity, (breeze, sun, 1, 1, 1), strict=True):
        rows(shape, -np.inf, 0, (output, 1), (size, -np.asarray(factor)))
    rows(shape, 0, np.inf, (flow, 1), (capacity[-1], 1))
    before = (np.roll(level, 1, axis=1), -1.0 * (cyclic | (hour > 0)))
    rows(shape, 0, 0, (level, 1), before, (charge, -0.95), (discharge, 1 / 0.95))
    load = unit * rng.uniform(3000, 9000, buses) * (1 + 0.2 * rng.random(shape))
    supply = [(column, 1) for column in (wind, solar, gas, discharge, np.roll(flow, 1, axis=2))]
    rows(shape, load, load, *supply, (charge, -1), (flow, -1))
    rows((scenarios, 1, 1), -np.inf, 0.1 * load.sum(axis=(1, 2), keepdims=True), (gas, 1))

    i, j, values = map(np.concatenate, zip(*entries, strict=True))
    A = sp.csr_array((values.astype(float), (i, j)))
    A.eliminate_zeros()
    step = np.full(A.shape[1], -1)
    step[np.array([wind, solar, gas, level, charge, discharge, flow])] = hour
    return qp.Problem(
        np.concatenate(costs), A, *map(np.concatenate, zip(*sides, strict=True)), np.concatenate(lower)
    ), step


def with_unmet_demand(p, penalty):
    """A copy in which each equation with a right-hand side may be missed either way, at a price."""
    slack = sp.eye_array(p.shape[0], format="csc")[:, (p.row_lower == p.row_upper) & (p.row_lower != 0)]
    more = np.ones(2 * slack.shape[1])
    A = sp.hstack([p.A, slack, -slack])
    return qp.Problem(np.r_[p.c, penalty * more], A, p.row_lower, p.row_upper, np.r_[p.lower, 0 * more])


def with_leftovers(p, kinds=4, seed=0):
    """A copy with more supply in each equation that has a right-hand side, from plants of 1e-7 to 1e-2."""
    rng = np.random.default_rng(seed)
    supply = sp.eye_array(p.shape[0], format="csc")[:, (p.row_lower == p.row_upper) & (p.row_lower != 0)]
    sizes = np.repeat(10 ** np.linspace(-7, -2, kinds), supply.shape[1])
    A, c = sp.hstack([p.A, *[supply] * kinds]), np.r_[p.c, rng.uniform(0, 50, sizes.size)]
    return qp.Problem(c, A, p.row_lower, p.row_upper, np.r_[p.lower, 0 * sizes], np.r_[p.upper, sizes])


def near_optimal(p, budget):
    """The most of the first column for which the costs stay within a budget."""
    A, c = sp.vstack([p.A, p.c[None]]), np.arange(p.shape[1]) == 0
    return qp.Problem(c, A, np.r_[p.row_lower, -np.inf], np.r_[p.row_upper, budget], p.lower, maximize=True)


def seasonal_store(kinds=12, hours=24, days=365, seed=0):
    """Typical days in the order of a year. A store's level is its level at midnight plus a free change since then."""
    rng, steps = np.random.default_rng(seed), kinds * hours
    kind = np.clip(np.arange(days) * kinds / days + rng.normal(0, 1, days), 0, kinds - 1).astype(int)
    one, weight = sp.eye_array(steps), np.bincount(kind, minlength=kinds).repeat(hours)
    wind = rng.uniform(0.2, 1, steps) * (0.6 + 0.4 * np.cos(2 * np.pi * np.arange(steps) / steps))
    since = sp.kron(sp.eye_array(kinds), sp.eye_array(hours) - sp.eye_array(hours, k=-1))
    change = sp.csr_array(one)[(hours * kind[:, None] + np.arange(hours)).ravel()]
    midnight, year = sp.kron(sp.eye_array(days), np.ones((hours, 1))), sp.eye_array(days, format="csr")
    A = sp.block_array(  # wind capacity, store size, wind, gas, charge, discharge, change, level at midnight
        [
            [None, None, one, one, -one, one, None, None],
            [None, None, None, None, -0.9 * one, one / 0.9, since, None],
            [None, None, None, None, None, None, -change[hours - 1 :: hours], year[np.roll(range(days), -1)] - year],
            [-wind[:, None], None, one, None, None, None, None, None],
            [None, -np.ones((days * hours, 1)), None, None, None, None, change, midnight],
            [None, None, None, None, None, None, -change, -midnight],
        ]
    )
    upper = np.r_[rng.uniform(50, 100, steps), np.zeros(A.shape[0] - steps)]
    lower = np.where(np.arange(upper.size) < 2 * steps + days, upper, -np.inf)
    c = np.r_[1e5, 300, 0 * weight, 90 * weight, 0 * weight, 0.01 * weight, 0 * weight, np.zeros(days)]
    return qp.Problem(c, A, lower, upper, np.repeat([0, -np.inf, 0], [2 + 4 * steps, steps, days]))


def control_chain(stages=150, states=5, seed=0):
    """A linear system steered towards 0 over a chain of stages, as its user would label it."""
    rng = np.random.default_rng(seed)
    dynamics, gain = rng.normal(size=(2, states, states)) / np.sqrt(2 * states)
    own, before = np.hstack([np.eye(states), gain]), np.hstack([dynamics, 0 * gain])
    A = sp.kron(sp.eye_array(stages), sp.csr_array(own)) + sp.kron(sp.eye_array(stages, k=-1), sp.csr_array(before))
    push = rng.normal(size=A.shape[0])
    problem = qp.Problem(rng.normal(size=A.shape[1]), A, push, push, -50, 50)
    stage = np.arange(stages)
    return decomp.BlockProblem(problem, np.repeat(stage, states), np.repeat(stage, 2 * states), stage - 1)


def commitment(plants=6, steps=96, held=12, seed=0):
    """Relaxed unit commitment with ramps. A plant that has started stays on for `held` steps. Each is a block."""
    rng, one = np.random.default_rng(seed), sp.eye_array(steps)
    rise, recent = one - sp.eye_array(steps, k=-1), sum(sp.eye_array(steps, k=-k) for k in range(held))
    own = sp.block_array(  # the columns are output, status and start; each row is at most 0
        [
            [one, -one, None],
            [-one, 0.3 * one, None],
            [rise, -0.5 * one, None],
            [-rise, -0.5 * one, None],
            [None, rise, -one],
            [None, -one, recent],
            [rise, -0.2 * one, -0.6 * one],
        ]
    )
    supply = sp.hstack([one, sp.csr_array((steps, 2 * steps))] * plants)
    demand, rows = plants * (0.4 + 0.1 * np.sin(np.arange(steps) / 4)), own.shape[0] * plants
    c = np.repeat(rng.uniform(1, 9, 3 * plants), steps)
    A, lower, upper = sp.vstack([sp.block_diag([own] * plants), supply]), np.full(rows, -np.inf), np.zeros(rows)
    problem = qp.Problem(c, A, np.r_[lower, demand], np.r_[upper, demand], 0, 1)
    plant = 1 + np.arange(plants)
    return decomp.BlockProblem(problem, np.r_[plant.repeat(7 * steps), np.zeros(steps)], plant.repeat(3 * steps))


def solar_house(feed_in=0.08, most=15.0, days=3):
    """A capacity fixes the solar output of each hour by an equation, as in oemof. Each day is a block.

    The sine leaves about 1e-16 at dusk.
    """
    rng, hours = np.random.default_rng(0), 24 * days
    sun = (np.sin((np.arange(hours) % 24 - 6) * np.pi / 12) * rng.uniform(0.3, 1, hours)).clip(0)
    one, demand = sp.eye_array(hours), np.r_[np.zeros(hours), rng.uniform(0.2, 1, hours)]
    A = sp.block_array([[-sun[:, None], one, None, None], [None, one, one, -one]])
    c, upper = np.r_[0.03 * hours, np.repeat([0, 0.32, -feed_in], hours)], np.r_[most, np.full(3 * hours, np.inf)]
    day = 1 + np.arange(hours) // 24
    return decomp.BlockProblem(qp.Problem(c, A, demand, demand, 0, upper), np.tile(day, 2), np.r_[0, np.tile(day, 3)])


def heated_plate(ambient, quadratic=False, side=8, steps=20):
    """Four heaters warm a plate, whose temperatures are free columns and far outnumber the bounds."""
    line = sp.diags_array([np.ones(side - 1)] * 2, offsets=[-1, 1])
    grid, cells, one = sp.kronsum(line, line), side**2, sp.eye_array(steps)
    own = 1.02 * sp.eye_array(cells) + 2 * (sp.diags_array(grid.sum(axis=1)) - grid)
    heaters = sp.eye_array(cells, format="csc")[:, [side + 1, 2 * side - 2, cells - side - 2, cells - 2 * side + 1]]
    states = sp.kron(one, own) - sp.eye_array(cells * steps, k=-cells)
    heat = ambient * (0.02 + (np.arange(cells * steps) < cells))
    sizes, rng = [cells * steps, 4 * steps], np.random.default_rng(0)
    c = np.r_[np.full(sizes[0], -(ambient + 17.0) if quadratic else -0.15), rng.uniform(1, 3, sizes[1])]
    Q = sp.diags_array(np.repeat([1.0, 0.0], sizes)) if quadratic else None
    A = sp.hstack([states, -sp.kron(one, heaters)])
    return qp.Problem(c, A, heat, heat, np.repeat([-np.inf, 0], sizes), np.repeat([np.inf, 20], sizes), Q=Q)


def shuffled(problem, seed=0):
    rng = np.random.default_rng(seed)
    i, j = (rng.permutation(size) for size in problem.shape)
    p = problem
    return qp.Problem(p.c[j], p.A[i][:, j], p.row_lower[i], p.row_upper[i], p.lower[j], p.upper[j]), j


def with_more_demand(model, which):
    """A copy with 2% more on `which` of the equations that have a positive right-hand side."""
    p = model.problem
    factor = np.ones(p.shape[0])
    factor[np.flatnonzero((p.row_lower == p.row_upper) & (p.row_lower > 0))[which]] = 1.02
    return model.replace(row_lower=factor * p.row_lower, row_upper=factor * p.row_upper)
