"""Andersen's infeasible dual affine scaling (Gossis 1995, section 4.4).

It is dual affine scaling in which the price M of the artificial variable t is never computed. The slack of the primal
constraint e'x <= M is held at a constant C instead, which gives  dt = -C t^2.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from qp.classic.affine.dual_affine import estimates
from qp.classic.affine.iteration import AffineOptions, Estimate, Start, solve_flat
from qp.classic.affine.normal_equations import NormalEquations
from qp.classic.affine.standard_form import StandardForm
from qp.run import Run
from qp.settings import Preset, require_between


@dataclass(frozen=True)
class Options(AffineOptions):
    """`slack` is the constant C. It defaults to the largest entry of b."""

    slack: float | None = None

    PAPER: ClassVar[Preset] = {"start": "paper", "step": 0.99999}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.slack is not None:
            require_between("slack", self.slack, 0)


def solve(run: Run, options: Options) -> None:
    solve_flat(run, options, partial(_estimates, options))


def _estimates(
    options: Options, form: StandardForm, system: NormalEquations, start: Start, step: float
) -> Iterator[Estimate]:
    slack = options.slack or np.abs(form.b).max(initial=0) or 1.0
    return estimates(options, lambda t, *_: -slack * t**2, form, system, start, step)
