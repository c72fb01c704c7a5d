"""What runs in a child: the warm-up, one timed solve, and the check of its answer."""

import pickle
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import decomp
import qp
from decomp.methods import METHODS
from decomp.nonlinear.power_flow.model import PowerFlow
from experiments.benchmark import peers, peers_opf
from experiments.measuring import checks
from experiments.measuring.child import Clock, Row, peak_megabytes

# Each takes a problem, does what is not to be timed, and returns the solve.
LP_PEERS: dict[str, Callable[[Any], Callable[[], peers.Answer]]] = {
    "piqp": peers.piqp,
    "hipo": partial(peers.highs, "hipo"),
    "clarabel": peers.clarabel,
    "ipx": partial(peers.highs, "ipx"),
    "simplex": partial(peers.highs, "simplex"),
}
QP_PEERS = {"osqp": peers.osqp}
OPF_PEERS = {"pypower": peers_opf.pypower, "ipopt": peers_opf.ipopt}
INTEGER_PEERS = {"branch-and-cut": peers.branch_and_cut}
PEERS = (*LP_PEERS, *QP_PEERS, *OPF_PEERS, *INTEGER_PEERS)
OURS = ("auto", *METHODS)
SOLVERS = (*OURS, *PEERS)

_REPEATS, _ENOUGH = 5, 9.0  # a solve is repeated this often, or until this many seconds are spent; the median counts
_LOADING = 0.02  # a solve that spent a larger share of its time on loading kernels is done again
_WARM_UP_ROUNDS = 50


class Job(NamedTuple):
    solver: str
    problem: Path
    warm_up: Path
    limit: float
    options: dict[str, Any]


def measure(job: Job, clock: Clock) -> Row:
    problem = pickle.loads(job.problem.read_bytes())
    try:
        row = _measure_peer(job, problem, clock) if job.solver in PEERS else _measure_ours(job, problem, clock)
        return row | {"cores withheld": clock.stolen}
    except (ModuleNotFoundError, peers.Unavailable) as error:
        if job.solver not in PEERS:
            raise
        return {"status": f'unavailable: {error}; run: pip install ".[bench]"'}
    except ValueError as error:
        if not str(error).startswith((f"{job.solver} needs", f"{job.solver} takes")):
            raise
        return {"status": f"refused: {error}"}


def _measure_peer(job: Job, problem: Any, clock: Clock) -> Row:
    if job.solver in OPF_PEERS:
        prepare: Any = OPF_PEERS[job.solver]
        prepare(pickle.loads(job.warm_up.read_bytes()))()
    elif job.solver in INTEGER_PEERS:
        prepare, problem = partial(INTEGER_PEERS[job.solver], **job.options), problem.problem
    else:
        prepare, problem = (LP_PEERS | QP_PEERS)[job.solver], problem.problem
        _load_peer(job.solver)
    times, peak = list[float](), 0.0
    while _goes_on(times):
        solve = prepare(problem)
        with clock.timing():
            answer = solve()
        times.append(clock.seconds)
        peak = peak or peak_megabytes()
    row = {"status": answer.status, **_timing(times), "iterations": answer.iterations, "peak MB": peak}
    return row | _check(problem, answer.point())


def _goes_on(times: list[float]) -> bool:
    return len(times) < _REPEATS and sum(times) < _ENOUGH


def _timing(times: list[float]) -> Row:
    return {"seconds": float(np.median(times)), "repeats": len(times)}


@cache
def _load_peer(name: str) -> None:
    small = decomp.models.random_lp(10, 20)
    (LP_PEERS | QP_PEERS)[name](small)()
    if name == "hipo":
        peers.require_hipo(small)


def _measure_ours(job: Job, problem: Any, clock: Clock) -> Row:
    from numba.core.event import install_timer

    small = pickle.loads(job.warm_up.read_bytes())
    decomp.solve(_model(small), job.solver, **{**job.options, "max_iter": _WARM_UP_ROUNDS})
    idle, times, peak, loaded = peak_megabytes(), list[float](), 0.0, False
    while _goes_on(times):
        loading: list[float] = []
        with install_timer("numba:compiler_lock", loading.append), clock.timing():
            model = _model(problem)
            result = decomp.solve(model, job.solver, time_limit=job.limit, **job.options)
        if loaded or sum(loading) <= _LOADING * clock.seconds:
            times.append(clock.seconds)
        peak, loaded = peak or peak_megabytes(), True
    row = {"status": str(result.status), **_timing(times), "iterations": result.iterations}
    row |= {"peak MB": peak, "MB before": idle, "method": result.method, **_profile(result)}
    if isinstance(model, PowerFlow):
        return row | _check(problem, peers_opf.our_point(problem, model.dispatch(result)))
    p = problem.problem
    return row | _check(p, result.x) | {"KKT error": checks.kkt_error(p, result.x, result.y, result.z)}


def _model(problem: Any) -> Any:
    return PowerFlow(problem.tables, problem.areas) if isinstance(problem, peers_opf.Grid) else problem


def _profile(result: qp.Result) -> Row:
    row: Row = {}
    if len(result.history) > 1:
        row["iteration seconds"] = float(np.median(np.diff([record.time for record in result.history])))
    if factoring := result.timings.get("factor"):
        row["factor share"] = factoring / result.timings["total"]
        if flops := result.info.get("factor_flops"):
            row["factor GFLOP/s"] = flops * result.info["factorisations"] / factoring / 1e9
    return row


def _check(problem: Any, x: Any) -> Row:
    x = np.asarray(x, float)
    if not (x.size and np.isfinite(x).all()):
        return {}
    error = problem.infeasibility(x) if isinstance(problem, peers_opf.Grid) else checks.infeasibility(problem, x)
    return {"objective": problem.objective(x), "infeasibility": error}
