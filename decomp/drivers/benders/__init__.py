"""`benders`: the multi-cut L-shaped method for two-stage LPs, in a trust region and started from a sample."""

from dataclasses import dataclass, replace

import numpy as np

from decomp.drivers.benders.reporting import count_work, follow
from decomp.drivers.benders.search import Search, Start, State
from decomp.drivers.benders.stages import Stages, two_stages
from decomp.parallel.workers import Workers
from decomp.structure.block_problem import BlockProblem, with_problem
from qp.check.copies import free_copies
from qp.problem import derive
from qp.run import Run
from qp.settings import require_between, require_count

_SHRINK = 8  # each sample is this many times smaller than the problem that it starts, so all cost little together
_SAMPLE_TARGET = 1e-3  # a sample's optimum is seldom closer than this to the true one
_SAMPLE_ROUNDS = 80  # a tiny sample gives few cuts a round and converges slowly; the next one does better
_NEAR = 0.02  # the first radius around a sample's solution or a warm start


@dataclass(frozen=True)
class Options:
    """`groups` is the most cuts a round: more of them save rounds, but make the master slower.

    `sample` is the number of blocks to start from: by default an eighth, and 0 for none. `radius` is the first trust
    region, as a share of the first point's largest entry.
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
    with run.phase("setup"):
        stages = two_stages(with_problem(blocks, free_copies(run.verifier)), run.verifier.row_units)
    if run.start is None:
        start = _start_from_sample(run, workers, stages, options.groups, options.sample)
    else:
        run.offer(*run.start[:2])
        if run.solved:
            return
        start = Start(run.start[0][stages.first_columns], _NEAR)
    start = start._replace(radius=options.radius or start.radius)
    search = Search(run, workers, stages, options.groups, start, run.tol / 2)
    follow(run, search)
    if search.ray is not None and not run.solved and search.value == np.inf:
        # The problem is unbounded if it has a feasible point, which a search without the costs finds.
        free = replace(stages, problem=derive(stages.problem, c=np.zeros_like(stages.problem.c)))
        follow(run, Search(run, workers, free, options.groups, Start(search.region.centre), 1.0), search.ray)


def _start_from_sample(run: Run, workers: Workers, stages: Stages, groups: int, size: int | None = None) -> Start:
    """Roughly solve a sample of the blocks, itself started from a smaller one."""
    size = len(stages) // _SHRINK if size is None else size
    if not 0 < size < len(stages):
        return Start()
    sample = stages.sample(size)
    search = Search(run, workers, sample, groups, _start_from_sample(run, workers, sample, groups), _SAMPLE_TARGET)
    for state in search.steps():
        run.check_limits()
        if state is not State.SEARCHING or search.rounds >= _SAMPLE_ROUNDS:
            break
    count_work(run, search)
    run.info["sample_rounds"] = run.info.get("sample_rounds", 0) + search.rounds
    if search.ray is not None or search.value == np.inf:
        return Start()
    return Start(search.region.centre, _NEAR, search.recourse.basis())
