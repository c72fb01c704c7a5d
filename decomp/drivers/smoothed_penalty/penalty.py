"""The two linear-quadratic penalty functions (Gossis, 1995, sections 6.4.3 and 6.6).

Both are the Huber function  h_e(t) = t^2 / (2e) for |t| <= e,  |t| - e/2 beyond,  of a linking row's violation t:

    phi1(t) = h_eps(t)            phi2(t) = h_(eps/4)(t - eps/4) / 2

A row costs  mu phi(t) - shift t,  where t is measured in the row's own unit.
"""

from dataclasses import dataclass

from qp.arrays import Floats

FUNCTIONS = {"phi1": (1.0, 1.0, 0.0), "phi2": (0.5, 0.25, 0.25)}  # slope over mu; width and offset over eps


@dataclass(frozen=True)
class Penalty:
    function: str
    mu: float
    epsilon: float
    shift: Floats

    @property
    def slope(self) -> float:
        """Of the linear pieces: no price moves further than this from its shift."""
        return self.mu * FUNCTIONS[self.function][0]

    @property
    def width(self) -> float:
        """Of the parabola, to each side of its vertex."""
        return self.epsilon * FUNCTIONS[self.function][1]

    @property
    def offset(self) -> float:
        """The violation at the parabola's vertex."""
        return self.epsilon * FUNCTIONS[self.function][2]
