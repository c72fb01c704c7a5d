"""A power network in per unit, made from MATPOWER's tables. Only what is in service is kept."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from decomp.nonlinear.power_flow.costs import cost_lines
from qp.arrays import Floats, Ints, Mask, Sparse, as_floats, first
from qp.settings import require_between, require_count

# MATPOWER's columns, counted from 0.
NUMBER, KIND, PD, QD, GS, BS, AREA, VA, VMAX, VMIN = 0, 1, 2, 3, 4, 5, 6, 8, 11, 12
UNIT_BUS, QMAX, QMIN, UNIT_STATUS, PMAX, PMIN = 0, 3, 4, 7, 8, 9
FROM, TO, R, X, CHARGING, RATING, TAP, SHIFT, STATUS, ANGLE_MIN, ANGLE_MAX = 0, 1, 2, 3, 4, 5, 8, 9, 10, 11, 12
MODEL, COUNT, FIRST_TERM = 0, 3, 4
REFERENCE, ISOLATED = 3, 4
PIECEWISE, POLYNOMIAL = 1, 2

# The least width of each table, and the columns that must be finite; limits may be infinite.
TABLES = {
    "bus": (13, [NUMBER, KIND, PD, QD, GS, BS, AREA, VA]),
    "gen": (10, [UNIT_BUS, UNIT_STATUS]),
    "branch": (11, [FROM, TO, R, X, CHARGING, TAP, SHIFT, STATUS]),
    "gencost": (4, [MODEL, COUNT]),
}


class CaseError(ValueError):
    """A fault in one row of a table, counted from 0."""

    def __init__(self, table: str, row: int, fault: str) -> None:
        super().__init__(f"row {row + 1} of {table}: {fault}")
        self.table, self.row = table, row


class Network:
    """Buses, units (generators) and branch ends; the first half of the ends are the `from` ends.

    `cost` has a column of rising coefficients for each real and then each reactive output. The outputs listed in
    `piecewise` have segments instead: cost number `segment_cost` is at least `segment_slope` output + `segment_level`.
    The units listed in `dispatchable` are loads, whose reactive output is `reactive_ratio` times their real one.
    """

    def __init__(self, case: Mapping[str, Any]) -> None:
        for name in ("baseMVA", *TABLES):
            if name not in case:
                raise ValueError(f"the case has no {name}, which optimal power flow needs")
        require_between("baseMVA", case["baseMVA"], 0)
        self.base = float(case["baseMVA"])
        bus, gen, branch, gencost = (_table(case[name], name) for name in TABLES)
        self._read_buses(bus)
        self._read_units(gen, self._find(bus, gen[:, UNIT_BUS], "gen"))
        self._read_dispatchable_loads(gen)
        self._read_branches(branch, *(self._find(bus, branch[:, end], "branch") for end in (FROM, TO)))
        self._read_costs(gencost, len(gen))
        self._choose_references(bus[bus[:, KIND] != ISOLATED])

    def graph(self) -> Sparse:
        """The buses' adjacency, weighted by the number of parallel branches."""
        return sp.csr_array((np.ones(self.near.size, np.int64), (self.near, self.far)), (self.bus_number.size,) * 2)

    def partition(self, count: int) -> Ints:
        """An area from 1 to `count` for each bus, of about equal sizes and with few branches between them."""
        import pymetis

        require_count("areas", count, 1)
        if count > self.bus_number.size:
            raise ValueError(f"{self.bus_number.size} buses cannot make {count} areas")
        graph = self.graph()
        adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
        area = np.array(pymetis.part_graph(int(count), adjacency, eweights=graph.data, recursive=True).vertex_part)
        for empty in np.setdiff1d(np.arange(count), area):  # METIS can leave parts of a small graph empty
            area[np.argmax(area == np.bincount(area).argmax())] = empty
        return area + 1

    def _read_buses(self, bus: Floats) -> None:
        numbers, live = bus[:, NUMBER], bus[:, KIND] != ISOLATED
        _refuse("bus", numbers != np.round(numbers), "the bus number is not whole")
        repeated = np.ones(len(bus), bool)
        repeated[np.unique(numbers, return_index=True)[1]] = False
        _refuse("bus", repeated, "the bus number is used twice")
        _refuse("bus", ~np.isin(bus[:, KIND], (1, 2, REFERENCE, ISOLATED)), "the bus type must be 1, 2, 3 or 4")
        _refuse("bus", live & ~(bus[:, VMAX] >= bus[:, VMIN]), "Vmin exceeds Vmax")
        _refuse("bus", live & (bus[:, VMAX] <= 0), "Vmax must be positive")
        if not live.any():
            raise ValueError("the case has no bus in service")
        bus = bus[live]
        self.bus_number, self.own_area = bus[:, NUMBER].astype(np.int64), bus[:, AREA].astype(np.int64)
        self.load = (bus[:, PD] + 1j * bus[:, QD]) / self.base
        self.shunt = (bus[:, GS] - 1j * bus[:, BS]) / self.base
        self.magnitude_lower, self.magnitude_upper = np.maximum(bus[:, VMIN], 0), bus[:, VMAX]

    @staticmethod
    def _find(bus: Floats, numbers: Floats, table: str) -> Ints:
        """The place of each numbered bus among those in service, or -1 if it is isolated."""
        if (bad := first(~np.isin(numbers, bus[:, NUMBER]))) is not None:
            raise CaseError(table, bad, f"there is no bus {numbers[bad]:.15g}")
        live, order = bus[:, KIND] != ISOLATED, np.argsort(bus[:, NUMBER])
        return np.where(live, np.cumsum(live) - 1, -1)[order[np.searchsorted(bus[order, NUMBER], numbers)]]

    def _read_units(self, gen: Floats, at: Ints) -> None:
        live = (gen[:, UNIT_STATUS] > 0) & (at >= 0)
        _refuse("gen", live & ~(gen[:, PMAX] >= gen[:, PMIN]), "Pmin exceeds Pmax")
        _refuse("gen", live & ~(gen[:, QMAX] >= gen[:, QMIN]), "Qmin exceeds Qmax")
        if gen.shape[1] > 11:
            _refuse("gen", live & (gen[:, 10] != gen[:, 11]), "capability curves (Pc1, Pc2) are not supported")
        if not live.any():
            raise ValueError("the case has no generator in service")
        self.unit_row, self.unit_bus = np.flatnonzero(live), at[live]
        self.output_lower = gen[live][:, [PMIN, QMIN]].T.ravel() / self.base
        self.output_upper = gen[live][:, [PMAX, QMAX]].T.ravel() / self.base

    def _read_dispatchable_loads(self, gen: Floats) -> None:
        """A unit with Pmin < Pmax = 0 is a load. Its one reactive limit that is not 0 goes with Pmin."""
        load = np.isin(np.arange(len(gen)), self.unit_row) & (gen[:, PMIN] < 0) & (gen[:, PMAX] == 0)
        load &= gen[:, [QMIN, QMAX]].any(axis=1)
        unknown = load & (gen[:, [QMIN, QMAX]].all(axis=1) | np.isinf(gen[:, [PMIN, QMIN, QMAX]]).any(axis=1))
        if (row := first(unknown)) is not None:
            cause = "a dispatchable load has a power factor only if its limits are finite and Qmin or Qmax is 0"
            warnings.warn(f"row {row + 1} of gen: {cause}; its reactive power is free within them", stacklevel=2)
        load &= ~unknown
        self.dispatchable = np.flatnonzero(load[self.unit_row])
        self.reactive_ratio = (gen[load, QMIN] + gen[load, QMAX]) / gen[load, PMIN]

    def _read_branches(self, branch: Floats, start: Ints, end: Ints) -> None:
        """The pi model, behind an ideal transformer at the `from` end."""
        live = (branch[:, STATUS] > 0) & (start >= 0) & (end >= 0)
        limits = branch[:, ANGLE_MIN : ANGLE_MAX + 1] if branch.shape[1] > ANGLE_MAX else np.zeros((len(branch), 2))
        _refuse("branch", live & (branch[:, R] == 0) & (branch[:, X] == 0), "the branch has no impedance")
        _refuse("branch", live & (start == end), "the branch joins a bus to itself")
        _refuse("branch", live & ~(branch[:, RATING] >= 0), "the rating must be positive, or 0 for none")
        _refuse("branch", live & ~(limits[:, 1] >= limits[:, 0]), "angmin exceeds angmax")
        self.branch_row, branch, limits = np.flatnonzero(live), branch[live], limits[live]
        self.near, self.far = np.append(start[live], end[live]), np.append(end[live], start[live])
        series = 1 / (branch[:, R] + 1j * branch[:, X])
        ratio = np.where(branch[:, TAP] == 0, 1.0, branch[:, TAP]) * np.exp(1j * np.radians(branch[:, SHIFT]))
        charged = series + 0.5j * branch[:, CHARGING]
        self.own = np.append(charged / np.abs(ratio) ** 2, charged).conj()
        self.mutual = -np.append(series / ratio.conj(), series / ratio).conj()
        self.rating = np.tile(np.where(branch[:, RATING] > 0, branch[:, RATING] / self.base, np.inf), 2)
        limited = limits.any(axis=1)  # two zeros mean no limit, as does a full turn
        self.angle_lower = np.where(limited & (limits[:, 0] > -360), np.radians(limits[:, 0]), -np.inf)
        self.angle_upper = np.where(limited & (limits[:, 1] < 360), np.radians(limits[:, 1]), np.inf)

    def _read_costs(self, gencost: Floats, units: int) -> None:
        if len(gencost) not in (units, 2 * units):
            raise ValueError(f"gencost has {len(gencost)} rows for {units} generators; it needs one or two for each")
        rows = np.append(self.unit_row, units + self.unit_row) if len(gencost) > units else self.unit_row
        self.cost = np.zeros((max(1, gencost.shape[1] - FIRST_TERM), 2 * self.unit_row.size))
        segments: dict[int, Floats] = {}
        for output, row in enumerate(rows.tolist()):
            terms = _cost_terms(gencost[row], row)
            if gencost[row, MODEL] == POLYNOMIAL:
                self.cost[: terms.size, output] = terms[::-1] * self.base ** np.arange(terms.size)
            else:
                fixed = self.output_lower[output] == self.output_upper[output]
                try:
                    segments[output] = cost_lines(terms[::2], terms[1::2], fixed) * [[self.base], [1]]
                except ValueError as error:
                    raise CaseError("gencost", row, str(error)) from None
        self.piecewise = np.array(list(segments), np.int64)
        self.segment_cost = np.repeat(np.arange(len(segments)), [lines.shape[1] for lines in segments.values()] or 0)
        self.segment_slope, self.segment_level = np.hstack([np.zeros((2, 0)), *segments.values()])
        # Their variables count in this unit, which makes them about as large as the outputs.
        self.cost_unit = float(np.abs(self.segment_slope).max(initial=1))

    def _choose_references(self, bus: Floats) -> None:
        """Every reference bus keeps its angle, and so does the first bus of an island that has none."""
        island = connected_components(self.graph(), directed=False)[1]
        candidates = np.argsort(bus[:, KIND] != REFERENCE, kind="stable")
        anchors = candidates[np.unique(island[candidates], return_index=True)[1]]
        self.references = np.union1d(anchors, np.flatnonzero(bus[:, KIND] == REFERENCE))
        self.start_angle = np.radians(bus[anchors, VA])[island]
        self.start_angle[self.references] = np.radians(bus[self.references, VA])


def _table(value: Any, name: str) -> Floats:
    table, (width, finite) = as_floats(value, name), TABLES[name]
    if not table.size:
        return np.zeros((0, width))
    if table.ndim != 2 or table.shape[1] < width:
        raise CaseError(name, 0, f"the table needs at least {width} columns, but has shape {table.shape}")
    _refuse(name, np.asarray(~np.isfinite(table[:, finite]).all(axis=1)), "a value that is no limit is not finite")
    return table


def _refuse(table: str, faulty: Mask, fault: str) -> None:
    if (bad := first(faulty)) is not None:
        raise CaseError(table, bad, fault)


def _cost_terms(record: Floats, row: int) -> Floats:
    if record[MODEL] not in (PIECEWISE, POLYNOMIAL):
        raise CaseError("gencost", row, "the cost model must be 1 (piecewise linear) or 2 (polynomial)")
    count = int(record[COUNT]) * (2 if record[MODEL] == PIECEWISE else 1)
    terms = record[FIRST_TERM : FIRST_TERM + count]
    if record[COUNT] % 1 or terms.size != count or not np.isfinite(terms).all():
        raise CaseError("gencost", row, f"the row does not hold the {record[COUNT]:g} terms that it announces")
    return terms
