"""The KKT contract, for every backend, against a dense solve."""

from contextlib import ExitStack
from functools import cache
from queue import SimpleQueue
from threading import Thread

import numpy as np
import pytest
import scipy.sparse as sp

import qp
from decomp.kkt import approximate_newton, pcg
from decomp.kkt.schur import Schur
from decomp.kkt.schur.distributed import DistributedSchur
from decomp.parallel.lockstep import Hub, Seat
from decomp.parallel.workers import Threads
from decomp.spread.parts import deal
from decomp.structure.tree import branches
from qp.ipm.kkt import Dense, Direct, KKTMatrix, Precise
from qp.run import Run
from qp.runtime.team import ALONE
from qp.settings import Settings

TREES = {
    "two stages": [-1] + [0] * 21,
    "three stages": [-1, 0, 0, 0, 0, *np.repeat([1, 2, 3, 4], 5)],
    "lopsided": [-1, 0, 0, 0, 1, 1, 1, 1, 4, 4, 4, 4, 4, 8],
}


def tree_system(parent, patterns, same_values, seed, columns=22, rows=13):
    """Nodes with linking rows and columns to all their ancestors; a depth has `patterns` different patterns."""
    rng = np.random.default_rng(seed)
    size = columns + rows
    is_row = np.arange(size) >= columns
    K = np.zeros((len(parent), size, len(parent), size))
    for node in range(len(parent)):
        path = [node]
        while path[-1]:
            path.append(parent[path[-1]])
        shape = np.random.default_rng([seed, len(path), node % patterns])
        values = np.random.default_rng([seed, len(path)]) if same_values else rng
        for other in path:
            used = (shape.random((size, size)) < (0.3 if other == node else 0.03)) & (is_row != is_row[:, None])
            K[node, :, other] = used * values.normal(size=used.shape)
        curved = (shape.random((2, size)) < 0.1) * ~is_row * rng.normal(size=(2, size))
        K[node, :, node] -= (not same_values) * curved.T @ curved
    order = np.argsort(np.tile(is_row, len(parent)), kind="stable")
    K = K.reshape(order.size, order.size)
    return (K + K.T)[np.ix_(order, order)], columns * len(parent), (order // size).astype(np.int32)


class InParts:
    """The distributed backend, with a member for each part of the tree, seen as one.

    The members keep their backends. Between two steps they are in a meeting, whose outcome is the next step.
    """

    def __init__(self, system, parent):
        holder, parts = deal(parent, np.bincount(system.labels), system.team.size), []
        for member in range(holder.max() + 1):
            held, number = holder == member, np.cumsum(holder == member) * (holder == member)
            own = np.flatnonzero((held | (holder < 0))[system.labels])
            columns, labels = int((own < system.columns).sum()), number[system.labels[own]]
            part = KKTMatrix(system.matrix[own][:, own], columns, labels, ALONE, lambda: None)
            parts.append((own, part, np.append(-1, number[parent[held]])))
        self._steps, self._answers = SimpleQueue(), SimpleQueue()
        seats = system.team.place(Seat, [(ALONE, k, len(parts), self._serve, *part) for k, part in enumerate(parts)])
        self._coordinator = Thread(target=self._lead, args=[Hub(seats, len(parts), print, lambda: None)], daemon=True)
        self._coordinator.start()
        self.effort = self._await_answers()[0]

    def _serve(self, member, workers, own, part, parent):
        kkt = DistributedSchur(part, parent, member)
        answer = kkt.effort
        while step := member.combine(self._next_step, answer):
            answer = step(kkt, own)

    def _next_step(self, answers):
        self._answers.put(answers)
        return self._steps.get()

    def _lead(self, hub):
        try:
            hub.lead()
        except Exception as error:
            self._answers.put(error)

    def _await_answers(self):
        if isinstance(answers := self._answers.get(), Exception):
            raise answers
        return answers

    def _in_lockstep(self, step):
        self._steps.put(step)
        return self._await_answers()

    def factor(self, diagonal):
        return all(self._in_lockstep(np.errstate(all="ignore")(lambda kkt, own: kkt.factor(diagonal[own]))))

    def solve(self, rhs, out, tolerance):
        def step(kkt, own):
            count = kkt.solve(side := rhs[own], solution := np.empty(own.size), tolerance)
            out[own], rhs[own] = solution, side
            return count

        return max(self._in_lockstep(step))

    def close(self):
        self._steps.put(None)
        self._coordinator.join()
        assert self._answers.empty()


def approximate(system, parent, **options):
    run, block = Run(qp.Problem([1]), "", Settings(1e-6, 10)), branches(parent)[system.labels]
    return approximate_newton.ApproximateNewton(system, block, approximate_newton.Options(**options), run)


BACKENDS = {
    "direct": lambda system, parent: Direct(system),
    "precise": lambda system, parent: Precise(system),
    "dense": lambda system, parent: Dense(system),
    "schur": Schur,
    "distributed schur": InParts,
    "pcg": lambda system, parent: pcg.NormalEquations(system, branches(parent)[system.labels], pcg.Options(), {}),
    "approximate-newton": approximate,
    "approximate-newton, replicate": lambda system, parent: approximate(system, parent, preconditioner="replicate"),
}
WORKERS = [(backend, 3) for backend in BACKENDS] + [("distributed schur", count) for count in (1, 2, 7, 40)]
VALUES = [(1, True), (1, False), (2, False), (99, False)]


@cache
def solved_case(tree, patterns, same_values):
    """A system, two diagonals, two right-hand sides, and the four solutions."""
    rng = np.random.default_rng(0)
    K, columns, labels = tree_system(np.array(TREES[tree]), patterns, same_values, 1)
    system = KKTMatrix(sp.csr_array(K), columns, labels, ALONE, lambda: None)
    diagonals, sides = system.sign * 10.0 ** rng.uniform(-2, 2, (2, labels.size)), rng.normal(size=(2, labels.size))
    return system, diagonals, sides, [np.linalg.solve(K + np.diag(diagonal), sides.T).T for diagonal in diagonals]


@pytest.mark.parametrize("tree", TREES)
@pytest.mark.parametrize(("patterns", "same_values"), VALUES)
@pytest.mark.parametrize(("backend", "workers"), WORKERS)
def test_factor_and_solve_again_and_again(backend, workers, tree, patterns, same_values):
    system, diagonals, sides, solutions = solved_case(tree, patterns, same_values)
    out, last_node = np.empty(system.labels.size), system.labels == system.labels.max()
    with Threads(workers) as team, ExitStack() as stack:
        kkt = BACKENDS[backend](system._replace(team=team), np.array(TREES[tree]))
        if isinstance(kkt, InParts):
            stack.callback(kkt.close)
        assert 1 <= kkt.effort < np.inf
        for diagonal, both in zip(diagonals, solutions, strict=True):
            assert kkt.factor(diagonal)
            for side, expected in zip(sides, both, strict=True):
                rhs = side.copy()
                assert kkt.solve(rhs, out, 1e-4) >= 0
                assert np.abs(system.matrix @ out + diagonal * out - side).max() <= 1e-4
                kkt.solve(rhs, out, 0.0)
                assert np.abs(out - expected).max() <= 1e-8
                assert np.array_equal(rhs, side)
            with np.errstate(all="ignore"):  # a failure is reported, and does not spoil the next factorisation
                assert not kkt.factor(np.where(last_node, np.nan, diagonal))


@pytest.mark.parametrize("tree", ["two stages", "three stages"])
@pytest.mark.parametrize(("patterns", "same_values"), [(1, True), (1, False), (99, False)])
def test_the_cases_meet_both_the_lanes_and_the_general_path(tree, patterns, same_values):
    kkt = Schur(solved_case(tree, patterns, same_values)[0], np.array(TREES[tree]))
    assert bool(kkt._levels) == (patterns == 1)
