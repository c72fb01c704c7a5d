"""The functions of AC optimal power flow and their exact derivatives, in polar form and per unit.

A branch has two ends. With V the magnitudes and t the angle at the near bus i less that at the far bus j, the complex
power that enters the branch at one end is

    S = own V_i^2 + T,    T = mutual V_i V_j exp(jt),

where `own` and `mutual` are conjugates of the branch's admittances. Every derivative is a multiple of T or `own`.
"""

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from decomp.nonlinear.power_flow.network import Network
from qp.arrays import Floats

Complexes = NDArray[np.complex128]

# The lower triangle of an end's Hessian over its variables (angle i, angle j, V_i, V_j).
_BELOW, _BESIDE = np.tril_indices(4)


class Equations:
    """Columns: angles, magnitudes, real and reactive outputs, and one for each piecewise linear cost.

    Rows: real and reactive balance (generation less flows and shunts), |S|^2 at each rated end, then the linear rows:
    the angle across each branch with a limit on it, the segments of the piecewise linear costs, and the power
    factors of the dispatchable loads.
    """

    def __init__(self, network: Network) -> None:
        self.network = net = network
        buses, units = net.bus_number.size, net.unit_bus.size
        self.angle, self.magnitude = slice(0, buses), slice(buses, 2 * buses)
        self.output = slice(2 * buses, 2 * buses + 2 * units)
        self.size = self.output.stop + net.piecewise.size
        self.rated = np.flatnonzero(np.isfinite(net.rating))
        self.angled = np.flatnonzero(np.isfinite(net.angle_lower) | np.isfinite(net.angle_upper))
        self._variables = np.array([net.near, net.far, buses + net.near, buses + net.far])
        self._slopes, self._curvatures = (polynomial.polyder(net.cost, order).astype(np.float64) for order in (1, 2))
        self._linear = self._linear_part()
        self._linear_entries = self._linear.tocoo()

    def power(self, x: Floats) -> tuple[Complexes, Complexes]:
        """S and T at every end."""
        net = self.network
        voltage = x[self.magnitude] * np.exp(1j * x[self.angle])
        through = net.mutual * voltage[net.near] * voltage[net.far].conj()
        return net.own * x[self._variables[2]] ** 2 + through, through

    def objective(self, x: Floats) -> float:
        return float(
            _horner(self.network.cost, x[self.output]).sum() + self.network.cost_unit * x[self.output.stop :].sum()
        )

    def gradient(self, x: Floats) -> Floats:
        gradient = np.zeros(self.size)
        gradient[self.output] = _horner(self._slopes, x[self.output])
        gradient[self.output.stop :] = self.network.cost_unit
        return gradient

    def constraints(self, x: Floats) -> Floats:
        net, buses = self.network, self.angle.stop
        power, shunted = self.power(x)[0], net.shunt * x[self.magnitude] ** 2
        values = self._linear @ x
        values[:buses] -= np.bincount(net.near, power.real, buses) + shunted.real
        values[buses : 2 * buses] -= np.bincount(net.near, power.imag, buses) + shunted.imag
        values[2 * buses : 2 * buses + self.rated.size] = np.abs(power[self.rated]) ** 2
        return values

    def jacobian(self, x: Floats) -> Floats:
        power, _, slopes = self._first_derivatives(x)
        shunted = 2 * self.network.shunt * x[self.magnitude]
        loading = 2 * (power.conj() * slopes).real[:, self.rated]
        parts = -slopes.real, -slopes.imag, -shunted.real, -shunted.imag, loading, self._linear_entries.data
        return np.concatenate(parts, axis=None)

    def jacobian_structure(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        buses = self.angle.stop
        near, bus = np.tile(self.network.near, 4), np.arange(buses)
        limits = np.tile(2 * buses + np.arange(self.rated.size), 4)
        ends, linear = self._variables, self._linear_entries
        return (
            np.concatenate([near, buses + near, bus, buses + bus, limits, linear.row]),
            np.concatenate([ends, ends, buses + bus, buses + bus, ends[:, self.rated], linear.col], axis=None),
        )

    def hessian(self, x: Floats, multipliers: Floats, factor: float) -> Floats:
        """The second derivatives of |S|^2 are 2 Re(conj(S) S'' + conj(S') S'); the first term joins the balance's."""
        net, buses = self.network, self.angle.stop
        power, through, slopes = self._first_derivatives(x)
        balance = multipliers[buses : 2 * buses] * 1j - multipliers[:buses]
        limit = np.zeros(power.size)
        limit[self.rated] = 2 * multipliers[2 * buses : 2 * buses + self.rated.size]
        weight = balance[net.near] + limit * power.conj()
        turned, (near, far) = weight * through, x[self._variables[2:]]
        real, by_near, by_far = turned.real, turned.imag / near, turned.imag / far
        ends = limit * (slopes.real[_BELOW] * slopes.real[_BESIDE] + slopes.imag[_BELOW] * slopes.imag[_BESIDE])
        ends[:6] += -real, real, -real, -by_near, by_near, 2 * (weight * net.own).real
        ends[6:9] += -by_far, by_far, real / (near * far)
        costs = factor * _horner(self._curvatures, x[self.output])
        return np.concatenate([ends, 2 * (balance * net.shunt).real, costs], axis=None)

    def hessian_structure(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        a, b = self._variables[_BELOW], self._variables[_BESIDE]
        diagonal = np.arange(self.magnitude.start, self.output.stop)
        return np.append(np.maximum(a, b), diagonal), np.append(np.minimum(a, b), diagonal)

    def _first_derivatives(self, x: Floats) -> tuple[Complexes, Complexes, Complexes]:
        power, through = self.power(x)
        near, far = x[self._variables[2:]]
        by_near = 2 * self.network.own * near + through / near
        return power, through, np.array([1j * through, -1j * through, by_near, through / far])

    def _linear_part(self) -> sp.csr_array:
        net, buses = self.network, self.angle.stop
        differences = 2 * buses + self.rated.size + np.arange(self.angled.size)
        first_segment = 2 * buses + self.rated.size + self.angled.size
        segments = first_segment + np.arange(net.segment_cost.size)
        factors = first_segment + segments.size + np.arange(net.dispatchable.size)
        parts = [
            (np.append(net.unit_bus, buses + net.unit_bus), np.arange(self.output.start, self.output.stop), 1.0),
            (differences, net.near[self.angled], 1.0),
            (differences, net.far[self.angled], -1.0),
            (segments, self.output.stop + net.segment_cost, net.cost_unit),
            (segments, self.output.start + net.piecewise[net.segment_cost], -net.segment_slope),
            (factors, self.output.start + net.unit_bus.size + net.dispatchable, 1.0),
            (factors, self.output.start + net.dispatchable, -net.reactive_ratio),
        ]
        rows, columns, values = (
            np.concatenate(part) for part in zip(*(np.broadcast_arrays(*p) for p in parts), strict=True)
        )
        return sp.csr_array((values, (rows, columns)), shape=(first_segment + segments.size + factors.size, self.size))


def _horner(coefficients: Floats, x: Floats) -> Floats:
    return np.asarray(polynomial.polyval(x, coefficients, tensor=False), np.float64)
