"""How much is added to the diagonal of the Newton system: rho for the columns and delta for the rows.

Both are proximal terms around the current point. They do not move the solution, but each step leaves a residual of
rho dx and delta dy. Too little and the factorisation loses its digits; too much and that residual stalls the loop.
"""

from qp.ipm.tuning import TUNING

_LEAST, _MOST = TUNING.regularisation_range


class Regularisation:
    def __init__(self) -> None:
        self.values = [TUNING.usual_regularisation] * 2
        self._wait = 0

    @property
    def usual(self) -> bool:
        return self.values == [TUNING.usual_regularisation] * 2

    def increase(self) -> bool:
        """Respond to an inaccurate solve. False if there is no room left."""
        before = self.values
        self.values = [min(_MOST, max(TUNING.large_change * value, TUNING.least_raised)) for value in before]
        self._wait = TUNING.failure_memory
        return self.values != before

    def relax(self, dual_held_up: bool, primal_held_up: bool, strained: bool) -> None:
        """After accurate solves, go back towards the usual level, and below it where it holds a residual up.

        From below, the way back is taken only if the solves were `strained`, that is, had to be refined.
        """
        self._wait -= 1
        usual = TUNING.usual_regularisation
        for k, held_up in enumerate((dual_held_up, primal_held_up)):
            if held_up:
                self.values[k] = max(_LEAST, self.values[k] / TUNING.large_change)
            elif strained and self.values[k] < usual:
                self.values[k] = min(usual, TUNING.small_change * self.values[k])
            elif self._wait < 0 and self.values[k] > usual:
                self.values[k] = max(usual, self.values[k] / TUNING.small_change)
