"""`benders`: the multi-cut L-shaped method for two-stage problems, in a trust region and started from a sample."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from decomp.drivers.benders.blocks import Basis
from decomp.drivers.benders.integer import IntegerSearch
from decomp.drivers.benders.recourse import Recourse
from decomp.drivers.benders.resumption import Resumption
from decomp.drivers.benders.rounds import count_work, rounds
from decomp.drivers.benders.search import Audit, Search, Start, State
from decomp.drivers.benders.stages import Stages, two_stages
from decomp.drivers.coordination import Rounds, Task, coordinate
from decomp.drivers.reduced import Reduced, states_bounds_as_rows
from decomp.drivers.relaxation import conduct
from decomp.parallel.workers import Workers
from decomp.structure.block_problem import BlockProblem, with_problem
from qp.arrays import Floats
from qp.check.residuals import Verifier
from qp.integer.run import IntegerRun
from qp.run import Run
from qp.settings import require_between, require_count

_SHRINK = 8  # each sample is this many times smaller than the problem that it starts, so all cost little together
_SAMPLE_TARGET = 1e-3  # a sample's optimum is seldom closer than this to the true one
_SAMPLE_ROUNDS = 80  # a tiny sample gives few cuts a round and converges slowly; the next one does better
_COLUMNS_PER_GROUP = 4  # of an integer first stage: each further cut slows every node of its master
_ROUGH = 1e-8  # the tolerance of a block that is solved only for its basis
_NEAR, _NEARER = 0.02, 0.004  # the first radius around a sample's solution, and around a warm start


@dataclass(frozen=True)
class Options:
    """`groups` is the most cuts a round: more of them save rounds, but make the master slower.

    `sample` is the number of blocks to start from: by default an eighth, and 0 for none. `radius` is the first trust
    region, as a fraction of the first point's largest entry.
    """

    groups: int = 128
    sample: int | None = None
    radius: float | None = None

    def __post_init__(self) -> None:
        require_count("groups", self.groups, 1)
        if self.sample is not None:
            require_count("sample", self.sample)
        if self.radius is not None:
            require_between("radius", self.radius, 0)


def solve(run: Run, blocks: BlockProblem, workers: Workers, options: Options) -> None:
    if isinstance(run, IntegerRun):
        conduct(run, lambda problem: _with_integers(run, with_problem(blocks, problem), workers, options))
    else:
        coordinate(run, blocks, workers, lambda task: start_rounds(task, options))


def _with_integers(run: IntegerRun, blocks: BlockProblem, workers: Workers, options: Options) -> None:
    with run.phase("setup"):
        stages = two_stages(blocks, run.verifier.row_units)
    if (column := stages.obstacle()) is not None:
        fault = f"{run.problem.describe_column(column)} links them and is not binary"
        raise ValueError(
            f"benders takes integer blocks only under binary columns, but {fault}; use dantzig-wolfe or highs"
        )
    groups = min(options.groups, max(2, stages.first_columns.size // _COLUMNS_PER_GROUP))
    start = _start_from_sample(run, workers, stages, groups, None, options.sample)
    IntegerSearch(run, workers, stages, groups, start._replace(radius=options.radius or start.radius)).solve()


def start_rounds(task: Task, options: Options, audit: Audit | None = None) -> Rounds:
    run, workers = task.run, task.workers
    reduced = Reduced(run, task.blocks, states_bounds_as_rows(run.problem))
    with run.phase("setup"):
        verifier = Verifier(reduced.blocks.problem) if reduced.shrunk else run.verifier
        stages = two_stages(reduced.blocks, verifier.row_units)
        earlier = Resumption(run.memo, stages, options.groups)
    if task.start is None:
        start = _start_from_sample(run, workers, stages, options.groups, audit, options.sample)
    else:
        x = reduced.restrict(*task.start)[0][stages.first_columns]
        start = Start(x, _NEARER, None if earlier.has_bases else _first_basis(run, workers, stages, x))
    start = start._replace(radius=options.radius or start.radius)
    search = Search(run, workers, stages, options.groups, start, run.tol / 2, audit)
    if task.start is not None:
        with run.phase("setup"):
            earlier.resume(search)
    with suppress(GeneratorExit):  # the loop has what it needs
        yield from rounds(task, search, reduced)
    if run.settled and search.value < np.inf and run.verifier.group.size == 1:  # members keep no findings
        earlier.keep(search)


def _first_basis(run: Run, workers: Workers, stages: Stages, x: Floats) -> Basis:
    """One block is solved at `x` first, so that the others need not all begin from their slacks."""
    recourse = Recourse(run, workers, stages.sample(1), 1, None)
    recourse.evaluate(1, x, _ROUGH)
    return recourse.basis()


def _start_from_sample(
    run: Run, workers: Workers, stages: Stages, groups: int, audit: Audit | None, size: int | None = None
) -> Start:
    """Roughly solve a sample of the blocks, itself started from a smaller one."""
    members = run.verifier.group
    count = -members.largest(-len(stages))  # all members must draw as many samples
    size = count // _SHRINK if size is None else size // members.size
    if not 0 < size < count:
        return Start()
    sample = stages.sample(size)
    start = _start_from_sample(run, workers, sample, groups, audit)
    search = Search(run, workers, sample, groups, start, _SAMPLE_TARGET, audit)
    for state in search.steps():
        run.check_limits()
        if state is not State.SEARCHING or search.rounds >= _SAMPLE_ROUNDS:
            break
    count_work(run, search)
    run.info["sample_rounds"] = run.info.get("sample_rounds", 0) + search.rounds
    if search.ray is not None or search.value == np.inf:
        return Start()
    return Start(search.region.centre, _NEAR, search.recourse.basis())
