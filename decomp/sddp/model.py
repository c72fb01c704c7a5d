"""What is known of a program's future costs: its stages, each with its cuts."""

import copy

import numpy as np

from decomp.scenarios.stagewise import StagewiseProgram
from decomp.sddp.cuts import Cuts
from decomp.sddp.layout import Layout, tour
from decomp.sddp.risk import Risk
from qp.arrays import Floats, Ints


class Model:
    """`cuts[t]` bounds the cost of the stages after t, as a function of the state that stage t hands on.

    All is scaled, and a minimisation. The outcomes of stage t are solved in the order `tours[t]`.
    """

    def __init__(self, program: StagewiseProgram, risks: list[Risk]) -> None:
        self.program, self.risks = program, risks
        self.layout = Layout(program)
        self.stages = [self.layout.stage_lp(t, stage) for t, stage in enumerate(program.stages)]
        self.tours = [tour(lp, count) for lp, count in zip(self.stages, program.outcomes, strict=True)]
        self._chances = [chances[order] for chances, order in zip(program.probabilities, self.tours, strict=True)]
        self.cuts = [Cuts.none(lp.outgoing.size) for lp in self.stages]
        self.cuts[-1] = self.cuts[-1].with_cut(np.zeros(1), 1.0, np.ones(1), lasting=True)  # nothing follows
        self.iterations = 0
        # A file's probabilities may miss a total of 1. They are used as written, as in the extensive form.
        self.mass = np.cumprod([chances.sum() for chances in program.probabilities])

    @property
    def risk_averse(self) -> bool:
        return any(risk.weight for risk in self.risks)

    def copy(self) -> "Model":
        """A model to which cuts can be added without a change to this one."""
        clone = copy.copy(self)
        clone.cuts = list(self.cuts)
        return clone

    def units(self, t: int) -> Floats:
        """Those of the state and the cost in `cuts[t]`."""
        return np.r_[self.layout.state_unit(t + 1), abs(self.layout.cost_unit)]

    def weights(self, t: int, values: Floats) -> Floats:
        """The weights of stage t's outcomes, whose `values` are in the order of its tour along the last axis."""
        return self.risks[t].weights(values, self._chances[t])

    def objective(self, value: float) -> float:
        """A scaled cost of all the stages, in the user's terms."""
        return float(value * self.layout.cost_unit + self.program.offset)

    def sample(self, count: int, rng: np.random.Generator) -> Ints:
        """The outcomes along `count` paths, with a row for each stage."""
        chances = self.program.probabilities
        return np.array([draw(p, row) for p, row in zip(chances, rng.random((count, len(chances))).T, strict=True)])


def draw(chances: Floats, uniform: Floats) -> Ints:
    """The outcomes that numbers in [0, 1) stand for."""
    ends = chances.cumsum()
    return ends.searchsorted(uniform * ends[-1], side="right")
