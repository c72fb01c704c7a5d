"""`predictor-corrector`: the interior-point loop on one sparse factorisation."""

import numpy as np

from qp.ipm import strategy
from qp.ipm.iteration import Engine
from qp.ipm.kkt import Direct
from qp.ipm.options import Options
from qp.run import Run
from qp.runtime.team import ALONE

__all__ = ["Options", "solve"]


def solve(run: Run, options: Options) -> None:
    strategy.solve(Engine(run, Direct, ALONE, options), np.zeros(sum(run.problem.shape), np.int32))
