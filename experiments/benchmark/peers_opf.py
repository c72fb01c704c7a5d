"""AC optimal power flow by PYPOWER and by Ipopt, and a check of a dispatch that shares no code with our model.

A point is the angles and magnitudes by bus, then the real and reactive outputs by generator, per unit and in radians.
Only what PGLib's cases use is covered: polynomial costs of real power, and no isolated buses.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from decomp.nonlinear.power_flow.model import Dispatch
from experiments.benchmark.peers import Answer
from qp.arrays import Floats


class Grid:
    """MATPOWER's tables, with the number of areas for our methods (None: the case's own)."""

    def __init__(self, tables: dict[str, Any], areas: int | None) -> None:
        self.tables, self.areas, self.base = tables, areas, tables["baseMVA"]
        self.bus, self.running = tables["bus"], tables["gen"][:, 7] > 0
        self.gen, self.costs = tables["gen"][self.running], tables["gencost"][self.running]
        self.branch = tables["branch"][tables["branch"][:, 10] > 0]

    def bounds(self) -> tuple[Floats, Floats]:
        angle = np.where(self.bus[:, 1] == 3, 0.0, np.inf)
        start = np.radians(self.bus[:, 8])
        lower = [start - angle, self.bus[:, 12], self.gen[:, 9] / self.base, self.gen[:, 4] / self.base]
        upper = [start + angle, self.bus[:, 11], self.gen[:, 8] / self.base, self.gen[:, 3] / self.base]
        return np.concatenate(lower), np.concatenate(upper)

    def objective(self, x: Any) -> Any:
        megawatts, total = self.base * self._split(x)[2], 0
        for k, cost in enumerate(self.costs):
            value = 0
            for coefficient in cost[4 : 4 + int(cost[3])]:
                value = value * megawatts[k] + coefficient
            total += value
        return total

    def constraints(self, x: Any, ops: Any = np, matrix: Any = sp.csr_array) -> list[tuple[Any, Floats, Floats]]:
        """Values with their lower and upper bounds, in NumPy or in CasADi's symbols."""
        angle, magnitude, real, reactive = self._split(x)
        bus, line = self.bus, self.branch
        start, end, units = (self._incidence(numbers) for numbers in (line[:, 0], line[:, 1], self.gen[:, 0]))
        series, tap = 1 / (line[:, 2] + 1j * line[:, 3]), np.where(line[:, 8] == 0, 1.0, line[:, 8])
        g, b, charging = series.real, series.imag, line[:, 4] / 2
        difference = matrix(start - end) @ angle
        near, far = (matrix(start) @ magnitude) / tap, matrix(end) @ magnitude
        turn = difference - np.radians(line[:, 9])
        cosine, sine = near * far * ops.cos(turn), near * far * ops.sin(turn)
        p = matrix(units.T) @ real - magnitude**2 * (bus[:, 4] / self.base)
        q = matrix(units.T) @ reactive + magnitude**2 * (bus[:, 5] / self.base)
        rows = [(difference, np.radians(line[:, 11]), np.radians(line[:, 12]))]
        rating = np.where(line[:, 5] > 0, line[:, 5] / self.base, np.inf)
        for at, own, signed_sine in ((start, near, sine), (end, far, -sine)):
            p_sent = (own**2 - cosine) * g - signed_sine * b
            q_sent = cosine * b - own**2 * (b + charging) - signed_sine * g
            p, q = p - matrix(at.T) @ p_sent, q - matrix(at.T) @ q_sent
            rows.append((p_sent**2 + q_sent**2, np.full(rating.size, -np.inf), rating**2))
        p_load, q_load = bus[:, 2] / self.base, bus[:, 3] / self.base
        return [*rows, (p, p_load, p_load), (q, q_load, q_load)]

    def infeasibility(self, x: Floats) -> float:
        """The largest violation, relative to one plus the value."""
        parts = [(x, *self.bounds()), *self.constraints(x)]
        return max(float(np.max(np.abs(v - np.clip(v, low, high)) / (1 + np.abs(v)))) for v, low, high in parts)

    def _split(self, x: Any) -> tuple[Any, Any, Any, Any]:
        n, units = len(self.bus), len(self.gen)
        return x[:n], x[n : 2 * n], x[2 * n : 2 * n + units], x[2 * n + units :]

    def _incidence(self, numbers: Floats) -> Any:
        order = np.argsort(self.bus[:, 0])
        buses = order[np.searchsorted(self.bus[:, 0], numbers, sorter=order)]
        return sp.csr_array((np.ones(buses.size), (np.arange(buses.size), buses)), (buses.size, len(self.bus)))


def our_point(grid: Grid, dispatch: Dispatch) -> Floats:
    return _point(
        grid, dispatch.buses["va"], dispatch.buses["vm"], dispatch.generators["pg"], dispatch.generators["qg"]
    )


def pypower(grid: Grid) -> Callable[[], Answer]:
    """PYPOWER's own interior-point solver. As for our methods, building the model from the tables is timed."""
    from pypower.opf import opf
    from pypower.ppoption import ppoption

    case: dict[str, Any] = {name: np.copy(table) for name, table in grid.tables.items()}
    case |= {"version": "2", "baseMVA": grid.base}
    # With fewer than 21 columns PYPOWER takes the case for version 1, and drops the limits on angles.
    case["gen"] = np.pad(case["gen"], ((0, 0), (0, max(0, 21 - case["gen"].shape[1]))))

    def solve() -> Answer:
        result = opf(case, ppoption(VERBOSE=0, OUT_ALL=0))
        bus, gen = result["bus"], result["gen"][grid.running]
        x = _point(grid, bus[:, 8], bus[:, 7], gen[:, 1], gen[:, 2])
        return Answer(
            "solved" if result["success"] else "not converged", lambda: x, result["raw"]["output"]["iterations"]
        )

    return solve


def ipopt(grid: Grid) -> Callable[[], Answer]:
    """Ipopt with MUMPS from a flat start. CasADi's building of the model and its exact derivatives is not timed."""
    import casadi

    lower, upper = grid.bounds()
    x = casadi.SX.sym("x", lower.size)
    values, row_lower, row_upper = zip(*grid.constraints(x, casadi, lambda m: casadi.DM(sp.csc_matrix(m))), strict=True)
    model = {"x": x, "f": grid.objective(x), "g": casadi.vertcat(*values)}
    solver = casadi.nlpsol("opf", "ipopt", model, {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False})
    buses = len(grid.bus)
    start = np.concatenate([np.zeros(buses), np.ones(buses), (lower[2 * buses :] + upper[2 * buses :]) / 2])
    bounds = {"lbx": lower, "ubx": upper, "lbg": np.concatenate(row_lower), "ubg": np.concatenate(row_upper)}

    def solve() -> Answer:
        point = solver(x0=start, **bounds)["x"].full().ravel()
        return Answer(solver.stats()["return_status"].lower(), lambda: point, solver.stats()["iter_count"])

    return solve


def _point(grid: Grid, degrees: Floats, magnitude: Floats, megawatts: Floats, megavars: Floats) -> Floats:
    return np.concatenate([np.radians(degrees), magnitude, megawatts / grid.base, megavars / grid.base])
