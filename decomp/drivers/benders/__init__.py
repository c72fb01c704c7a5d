"""`benders`: the multi-cut L-shaped method for two-stage LPs, in a trust region and started from a sample."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from decomp.drivers.benders.search import Search, Start, State
from decomp.drivers.benders.stages import Stages, two_stages
from decomp.structure.block_problem import BlockProblem
from decomp.workers import Workers
from qp.arrays import Floats
from qp.problem import derive
from qp.run import Run, Stop
from qp.settings import require_between, require_count

_GROUPS = 128
_SHRINK = 8  # each sample is this many times smaller than the problem that it starts
_SAMPLE_TARGET = 1e-4  # a sample's optimum is no closer than this to the true one
_SAMPLE_ROUNDS = 200
_NEAR = 0.02  # the first radius around a sample's solution or a warm start
_RETRIES = 4  # of the final check, each with a target ten times smaller


@dataclass(frozen=True)
class Options:
    """See docs/benders.md."""

    groups: int | None = None
    sample: int | None = None
    radius: float | None = None

    def __post_init__(self) -> None:
        if self.groups is not None:
            require_count("groups", self.groups, 1)
        if self.sample is not None:
            require_count("sample", self.sample)
        if self.radius is not None:
            require_between("radius", self.radius, 0)


class _Estimate(NamedTuple):
    objective: float
    primal_residual: float
    dual_residual: float
    gap: float


def solve(run: Run, blocks: BlockProblem, workers: Workers, options: Options) -> None:
    with run.phase("setup"):
        stages = two_stages(blocks, run.verifier.row_units)
    if run.start is None:
        start = _start_from_sample(run, workers, stages, options, options.sample)
    else:
        run.offer(*run.start[:2])
        if run.solved:
            return
        start = Start(run.start[0][stages.first_columns], _NEAR)
    search = _search(run, workers, stages, options, start, run.tol / 2)
    _finish(run, search)
    if search.ray is not None and not run.solved and search.value == np.inf:
        free = replace(stages, problem=derive(stages.problem, c=np.zeros_like(stages.problem.c)))
        _finish(run, _search(run, workers, free, options, Start(search.region.centre), 1.0), search.ray)


def _search(run: Run, workers: Workers, stages: Stages, options: Options, start: Start, target: float) -> Search:
    start = start._replace(radius=options.radius or start.radius)
    return Search(run, workers, stages, min(options.groups or _GROUPS, len(stages)), start, target)


def _start_from_sample(run: Run, workers: Workers, stages: Stages, options: Options, size: int | None) -> Start:
    """Roughly solve a sample of the blocks, itself started from a smaller one."""
    size = len(stages) // _SHRINK if size is None else size
    if not 0 < size < len(stages):
        return Start()
    sample = stages.sample(size)
    search = _search(
        run, workers, sample, options, _start_from_sample(run, workers, sample, options, None), _SAMPLE_TARGET
    )
    for state in search.steps():
        run.check_limits()
        if state is not State.SEARCHING or search.rounds >= _SAMPLE_ROUNDS or search.gap < _SAMPLE_TARGET:
            break
    _count(run, search)
    run.info["sample_rounds"] = run.info.get("sample_rounds", 0) + search.rounds
    if search.ray is not None or not search.rounds:
        return Start()
    return Start(search.region.centre, _NEAR, search.recourse.basis())


def _finish(run: Run, search: Search, ray: Floats | None = None) -> None:
    """Follow a search to its end, and offer what it finds. With a `ray`, any feasible point settles the problem."""
    pivots = retries = 0
    try:
        for state in search.steps():
            point = _offer(run, search, state, search.ray if ray is None else ray)
            before, pivots = pivots, int(search.recourse.counts()[0])
            run.log(point or _estimate(search), pivots - before)
            retries += state is State.CONVERGED
            if run.solved or retries > _RETRIES or state not in (State.SEARCHING, State.CONVERGED):
                return
            if state is State.CONVERGED:
                search.target = min(search.target, search.gap) / 10
    except (Stop, KeyboardInterrupt):
        _offer(run, search, State.STUCK, None)
        raise
    finally:
        _count(run, search)


def _offer(run: Run, search: Search, state: State, ray: Floats | None) -> _Estimate | None:
    """Put the proof that goes with `state` to the check. The errors of the point, if it was one."""
    stages, master, recourse = search.stages, search.master, search.recourse
    if state is State.INFEASIBLE:
        y, weights = master.farkas()
        if run.offer_infeasible(
            stages.assemble_dual(y, recourse.combine(master.cuts["round"], master.cuts["group"], weights))
        ):
            run.message = (
                "no first-stage point is feasible for all blocks" if weights.any() else "block 0 is infeasible"
            )
    if search.value == np.inf or (state is State.SEARCHING and ray is None):
        return None
    x = stages.assemble(search.region.centre, recourse.kept()[0])
    if ray is not None:
        run.offer_unbounded(ray, x)
        return None
    y, weights = master.multipliers()
    point = run.offer(x, stages.assemble_dual(y, recourse.combine(master.cuts["round"], master.cuts["group"], weights)))
    return _Estimate(*point[3:])


def _estimate(search: Search) -> _Estimate:
    """A centre is feasible. The model's multipliers are too, unless the box holds the master back."""
    if search.value == np.inf:
        return _Estimate(search.master.value + search.stages.problem.offset, 1.0, 1.0, 1.0)
    return _Estimate(search.value + search.stages.problem.offset, 0.0, 0.0, search.gap)


def _count(run: Run, search: Search) -> None:
    for name, count in zip(("pivots", "highs_solves"), search.recourse.counts().tolist(), strict=True):
        run.info[name] = run.info.get(name, 0) + count
