"""Multi-area AC optimal power flow, in the model of PGLib-OPF."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from decomp.nonlinear.power_flow.equations import Equations
from decomp.nonlinear.power_flow.network import Network
from decomp.nonlinear.problem import NonlinearProblem
from qp.arrays import Floats, Ints
from qp.result import Result

Table = dict[str, NDArray[Any]]


class Dispatch(NamedTuple):
    """A solution as three tables, each a dict of columns. Generators and branches are numbered by their rows, from 1.

    Powers are in MW, MVAr and MVA, angles in degrees, magnitudes per unit, and prices in cost per MWh and MVArh.
    """

    buses: Table
    generators: Table
    branches: Table


class PowerFlow(NonlinearProblem):
    """The cheapest generation that meets the loads within the limits on outputs, voltages, flows and angles.

    `case` maps `baseMVA`, `bus`, `gen`, `branch` and `gencost` to MATPOWER's values. Each area is a block: the case's
    own areas, or `areas` parts of the network. Variables are per unit and in radians; `dispatch` converts a result.
    """

    def __init__(self, case: Mapping[str, Any], areas: int | None = None) -> None:
        self._network = net = Network(case)
        self._equations = equations = Equations(net)
        self._area = net.own_area if areas is None else net.partition(areas)
        block = 1 + np.unique(self._area, return_inverse=True)[1]
        columns, rows = self._columns(), self._rows()
        lower, upper = (np.concatenate([group.bounds[k] for group in columns]) for k in (0, 1))
        row_lower, row_upper = (np.concatenate([group.bounds[k] for group in rows]) for k in (0, 1))
        super().__init__(
            self._flat_start(),
            equations.objective,
            equations.gradient,
            equations.hessian,
            equations.constraints,
            equations.jacobian,
            row_lower,
            row_upper,
            lower,
            upper,
            row_block=block[np.concatenate([group.bus for group in rows])],
            col_block=block[np.concatenate([group.bus for group in columns])],
            jacobian_structure=equations.jacobian_structure(),
            hessian_structure=equations.hessian_structure(),
            row_names=[name for group in rows for name in group.names],
            col_names=[name for group in columns for name in group.names],
        )

    def dispatch(self, result: Result) -> Dispatch:
        """The result by bus, generator and branch in service. A bus's price is the cost of one more MW of its load."""
        if (result.y.size, result.x.size) != self.shape:
            raise ValueError("the result is not one of this problem")
        net, equations, x = self._network, self._equations, result.x
        prices = result.y[: 2 * net.bus_number.size].reshape(2, -1) / net.base
        real, reactive = net.base * x[equations.output].reshape(2, -1)
        sent, returned = net.base * equations.power(x)[0].reshape(2, -1)
        start, end = net.bus_number[net.near].reshape(2, -1)
        return Dispatch(
            buses={
                "bus": net.bus_number.copy(),
                "area": self._area.copy(),
                "vm": x[equations.magnitude].copy(),
                "va": np.degrees(x[equations.angle]),
                "price": prices[0],
                "reactive_price": prices[1],
            },
            generators={"generator": net.unit_row + 1, "bus": net.bus_number[net.unit_bus], "pg": real, "qg": reactive},
            branches={
                "branch": net.branch_row + 1,
                "from": start,
                "to": end,
                "pf": sent.real,
                "qf": sent.imag,
                "pt": returned.real,
                "qt": returned.imag,
                "rating": net.base * net.rating[: start.size],
            },
        )

    def _flat_start(self) -> Floats:
        net = self._network
        low, high = net.output_lower, net.output_upper
        outputs, ranged = np.clip(0.0, low, high), np.isfinite(low) & np.isfinite(high)
        outputs[ranged] = (low[ranged] + high[ranged]) / 2
        costs = np.full(net.piecewise.size, -np.inf)
        lines = net.segment_slope * outputs[net.piecewise[net.segment_cost]] + net.segment_level
        np.maximum.at(costs, net.segment_cost, lines)
        return np.concatenate([net.start_angle, np.ones(net.bus_number.size), outputs, costs / net.cost_unit])

    def _columns(self) -> list["_Group"]:
        net = self._network
        buses, fixed = np.arange(net.bus_number.size), np.isin(np.arange(net.bus_number.size), net.references)
        angles = np.where(fixed, net.start_angle, [[-np.inf], [np.inf]])
        outputs = _names("Pg", net.unit_row + 1) + _names("Qg", net.unit_row + 1)
        at = np.tile(net.unit_bus, 2)
        return [
            _group(_names("Va", net.bus_number), buses, *angles),
            _group(_names("Vm", net.bus_number), buses, net.magnitude_lower, net.magnitude_upper),
            _group(outputs, at, net.output_lower, net.output_upper),
            _group([f"cost_{outputs[k]}" for k in net.piecewise], at[net.piecewise], -np.inf, np.inf),
        ]

    def _rows(self) -> list["_Group"]:
        net, rated, angled = self._network, self._equations.rated, self._equations.angled
        buses, ends = (
            np.arange(net.bus_number.size),
            _names("Sf", net.branch_row + 1) + _names("St", net.branch_row + 1),
        )
        angles = net.angle_lower[angled], net.angle_upper[angled]
        priced = np.tile(net.unit_bus, 2)[net.piecewise[net.segment_cost]]
        return [
            _group(_names("P", net.bus_number), buses, net.load.real, net.load.real),
            _group(_names("Q", net.bus_number), buses, net.load.imag, net.load.imag),
            _group([ends[k] for k in rated], net.near[rated], -np.inf, net.rating[rated] ** 2),
            _group(_names("angle", net.branch_row[angled] + 1), net.near[angled], *angles),
            _group(_names("segment", np.arange(priced.size) + 1), priced, net.segment_level, np.inf),
            _group(
                _names("power_factor", net.unit_row[net.dispatchable] + 1), net.unit_bus[net.dispatchable], 0.0, 0.0
            ),
        ]


class _Group(NamedTuple):
    """Rows or columns of one kind, and the bus whose area each belongs to."""

    names: list[str]
    bus: Ints
    bounds: tuple[Floats, Floats]


def _group(names: list[str], bus: Ints, lower: Floats | float, upper: Floats | float) -> _Group:
    return _Group(names, bus, (np.broadcast_to(lower, bus.shape), np.broadcast_to(upper, bus.shape)))


def _names(kind: str, numbers: Ints) -> list[str]:
    return [f"{kind}[{number}]" for number in numbers.tolist()]
