"""Confidence bounds on the optimum of a two-stage program that can only be sampled.

The optimum of a sample is optimistic on average, and the true cost of any one decision is pessimistic. Each is
estimated from independent replications, with Student's t.
"""

import itertools
import os
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from decomp.parallel.workers import Threads
from decomp.stochastic.decision import evaluate, named
from decomp.stochastic.paths import Paths
from decomp.stochastic.solving import attempt, optimal
from decomp.structure.block_problem import BlockProblem
from qp.arrays import Floats
from qp.settings import require_between, require_count

T = TypeVar("T")
Sampler = Callable[[int, int], BlockProblem]

_EVALUATION_FACTOR = 4  # with the first stage fixed, a sample this much larger takes about as long


class Estimate(NamedTuple):
    """A mean, and the half-width of its two-sided confidence interval."""

    mean: float
    margin: float


class Bounds(NamedTuple):
    """Estimates of a `lower` and an `upper` bound on the optimum, and the `decision` behind the pessimistic one."""

    lower: Estimate
    upper: Estimate
    decision: dict[str, float]

    @property
    def interval(self) -> tuple[float, float]:
        """A range that holds the optimum, and the true cost of `decision`, with at least the given confidence."""
        return self.lower.mean - self.lower.margin, self.upper.mean + self.upper.margin


def confidence_bounds(
    source: str | os.PathLike[str] | Sampler,
    scenarios: int,
    replications: int = 10,
    *,
    evaluation_scenarios: int | None = None,
    confidence: float = 0.95,
    seed: int = 0,
    n_jobs: int | None = None,
    **settings: Any,
) -> Bounds:
    """Solve `replications` samples, and evaluate the mean of their decisions on as many fresh ones.

    With integer columns, the decision nearest to that mean is evaluated.

    `source` is the path of an SMPS model, or a function of (scenarios, seed) that returns a sampled program; the
    workers call it side by side. `evaluation_scenarios` defaults to four times `scenarios`. `settings` go to each
    `decomp.solve`. The outcome depends on `seed`, and not on `n_jobs`.
    """
    require_count("scenarios", scenarios, 1)
    size = _EVALUATION_FACTOR * scenarios if evaluation_scenarios is None else evaluation_scenarios
    require_count("evaluation_scenarios", size, 1)
    require_count("replications", replications, 2)
    require_count("seed", seed)
    require_between("confidence", confidence, 0, 1)
    draw = source if callable(source) else _smps_sampler(source)
    seeds = np.random.default_rng(seed).choice(2**31, (2, replications), replace=False).tolist()
    template = _two_stage(draw(scenarios, seeds[0][0]))

    def solve(seed: int, **own: Any) -> tuple[float, Floats]:
        sample = _two_stage(draw(scenarios, seed))
        result = optimal(attempt(sample, **{"method": "auto", **settings, **own}), f"the sample with seed {seed}")
        return result.bound if sample.problem.integer.any() else result.objective, result.x[sample.col_block == 0]

    def judge(seed: int, **own: Any) -> float:
        return evaluate(_two_stage(draw(size, seed)), decision, **{**settings, **own}).expected

    with Threads(n_jobs) as workers:
        optima, decisions = zip(*_replicate(workers, solve, seeds[0]), strict=True)
        decision = np.mean(decisions, axis=0)  # by convexity, no worse than the decisions are on average
        if template.problem.integer.any():  # a mean need not be feasible, so take the decision nearest to it
            decision = decisions[int(np.abs(decisions - decision).sum(axis=1).argmin())]
        costs = _replicate(workers, judge, seeds[1])
    lower, upper = (costs, optima) if template.problem.maximize else (optima, costs)
    return Bounds(_estimate(lower, confidence), _estimate(upper, confidence), named(template, decision))


def _smps_sampler(path: str | os.PathLike[str]) -> Sampler:
    from decomp.io.locate import model_files
    from decomp.io.smps.model import read_smps

    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"source must be a path or a function of (scenarios, seed), not a {type(path).__name__}")
    core, stages, _ = model_files(path, None)
    if stages is None:
        raise ValueError(f"{path} has no time and stoch files, so there is nothing to sample")
    return read_smps(core, *stages).extensive_form


def _two_stage(sample: BlockProblem) -> BlockProblem:
    """Otherwise a sample with a fixed first stage still sees ahead, and its cost is no bound."""
    paths = Paths(sample)
    if (stages := paths.nodes.shape[1]) != 2:
        raise ValueError(f"confidence bounds need a program of two stages, not {stages}")
    if (rows := np.flatnonzero(paths.expectation_rows())).size:
        raise ValueError(
            f"confidence bounds need separate scenarios, but {sample.problem.describe_row(rows[0])} links them"
        )
    return sample


def _replicate(workers: Threads, task: Callable[..., T], seeds: list[int]) -> list[T]:
    """Each worker takes the next seed and solves alone. An error or Ctrl-C stops the others at their next iteration."""
    queue, halt = itertools.count(), threading.Event()
    answers: dict[int, T] = {}
    errors: list[BaseException] = []

    def work(rank: int) -> None:
        try:
            while not halt.is_set() and (k := next(queue)) < len(seeds):
                answers[k] = task(seeds[k], n_jobs=1, callback=lambda record: halt.is_set())
        except BaseException as error:
            errors.append(error)
            halt.set()

    try:
        workers.each(work)
    finally:
        halt.set()
    if errors:
        raise errors[0]
    return [answers[k] for k in range(len(seeds))]


def _estimate(values: Sequence[float], confidence: float) -> Estimate:
    from scipy.special import stdtrit

    if infinite := [value for value in values if np.isinf(value)]:
        return Estimate(infinite[0], 0.0)
    quantile = stdtrit(len(values) - 1, (1 + confidence) / 2)
    return Estimate(float(np.mean(values)), float(quantile * np.std(values, ddof=1) / np.sqrt(len(values))))
