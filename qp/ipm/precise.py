"""Finishing an attempt with a factor of 32 digits, where the regularisation holds up its last steps.

That happens if the rows leave next to no room, as when capacities are fixed at their optimum. The steps then need less
regularisation than an ordinary factor can bear.
"""

from qp.ipm.attempt import Attempt, pursue
from qp.ipm.iteration import Engine
from qp.ipm.kkt import Precise
from qp.ipm.path import Path, Prediction, Progress
from qp.ipm.start import restart
from qp.ipm.tuning import TUNING
from qp.runtime.memory import TooLarge


def pursue_to_the_end(engine: Engine, attempt: Attempt, tried: Prediction | None = None) -> None:
    """`pursue`, and go on with more digits if the path comes to rest, or if a cold one ends short of a solution."""
    run, path = engine.run, attempt.path
    tried_before = path.warm and "precise_iterations" in run.info
    if tried_before or engine.last_iteration is not None or not _can_afford(path):
        return pursue(engine, attempt, tried)
    seen: list[Progress] = []  # since the factor has first failed near the end

    def rests(now: Progress) -> bool:
        near = now.gap < TUNING.resting_gap or path.products < TUNING.resting_products * abs(now.objective)
        if seen or (path.had_failed_solve and near):
            seen.append(now)
        return _at_rest(path, seen) and not run.settled

    pursue(engine, attempt, tried, rests)
    interrupted = _at_rest(path, seen)
    short = interrupted or (not path.warm and path.progress.gap < TUNING.precise_gap)
    if short and not run.settled and run.descent is None:
        try:
            _finish(engine, attempt)
        except TooLarge:
            if interrupted:
                pursue(engine, attempt)


def _can_afford(path: Path) -> bool:
    """Whether one process factors the path's Newton systems, and would not take far longer with more digits."""
    flops = path.system.flops
    cheap = flops is not None and (flops <= TUNING.precise_flops or path.system.effort <= TUNING.precise_effort)
    return cheap and path.model.group.size == 1


def _at_rest(path: Path, seen: list[Progress]) -> bool:
    """Whether the last errors have hardly fallen, and there is no better hope than more digits."""
    count = TUNING.resting_steps if path.large else round(TUNING.resting_effort * path.system.effort)
    earlier, last = seen[:-count], seen[-count:]
    if not earlier:
        return False
    provable = path.clashing and last[-1].primal_residual > TUNING.brink * path.tol
    if provable or last[-1].largest_y > TUNING.resting_growth * earlier[-1].largest_y:
        return False  # the multipliers may be on their way to a proof
    error = min(each.error for each in last)
    if path.large and error < TUNING.promising * path.tol:
        return False  # from so near it mostly frees itself, in the time of a few iterations with more digits
    return error > TUNING.resting_gain * min(each.error for each in earlier)


def _finish(engine: Engine, stalled: Attempt) -> None:
    """Start again near the best point, and stop if the multipliers run away.

    Then the rows clash, which no digits can mend; or one is a rounded sum of others, and these digits would take its
    rounding for a constraint of its own.
    """
    run, engine = engine.run, engine._replace(backend=Precise)
    path = engine.path(stalled.reduction.problem, stalled.labels, run.tol, by_bounds=True)
    path.bold = False  # overshooting would undo most of what the first attempt has gained
    attempt, before = stalled._replace(path=path), len(run.history)

    def start_from(source: Path) -> None:
        with run.phase("start"):
            point = source.best_point()  # `begin` forgets it
            path.begin(run.tol)
            restart(path, *point, TUNING.precise_depth)

    start_from(stalled.path)
    most = TUNING.runaway_growth * max(path.model.dearest(), path.measure().largest_y) * path.model.cost_scale

    def runs_away(now: Progress) -> bool:
        return now.largest_y * path.model.cost_scale > most

    try:
        pursue(engine, attempt, until=runs_away)
        if not (run.settled or run.descent is not None or path.clashing or runs_away(path.progress)):
            start_from(path)  # this centres a point that has jammed
            pursue(engine, attempt, until=runs_away)
    finally:
        run.info["precise_iterations"] = run.info.get("precise_iterations", 0) + len(run.history) - before
