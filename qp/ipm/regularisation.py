"""How much is added to the diagonal of the Newton system: rho for the columns and delta for the rows.

Both are proximal terms around the current point. They do not move the solution, but each step leaves a residual of
rho dx and delta dy, which can stall the loop. With too little the factorisation loses its digits: a solve's error is
about the rounding unit over the product rho delta. So once a product has failed, one falls only if the other rises.
"""

from qp.ipm.tuning import TUNING

_LEAST, _MOST = TUNING.regularisation_range


class Regularisation:
    """That of a `precise` factor is low from the start, and so has no endgame."""

    def __init__(self, precise: bool = False) -> None:
        self._usual = TUNING.precise_regularisation if precise else TUNING.usual_regularisation
        self._least = TUNING.least_precise_regularisation if precise else _LEAST
        self.values = [self._usual] * 2
        self._least_product, self._in_endgame = 0.0, precise
        self.raised = False

    @property
    def usual(self) -> bool:
        return self.values == [self._usual] * 2

    def enter_endgame(self) -> bool:
        """Lower both values before they hold the last steps up. That is done once, unless a solve has failed."""
        if entering := not (self._in_endgame or self._least_product):
            low = self._usual / TUNING.large_change
            self.values, self._in_endgame = [min(value, low) for value in self.values], True
        return entering

    def increase(self, spared: int | None = None) -> bool:
        """Respond to an inaccurate solve. False if there is no room left.

        The value of the columns (0) or of the rows may be `spared` further rises, because their residual has to fall.
        The other then goes at once to a product that keeps some digits.
        """
        before, self.raised = self.values, True
        self.values = [min(_MOST, max(TUNING.small_change * value, TUNING.least_raised)) for value in before]
        if spared is not None:
            self.values[1 - spared] = min(
                _MOST, max(self.values[1 - spared], TUNING.sound_product / self.values[spared])
            )
        self._least_product = self.values[0] * self.values[1]
        return self.values != before

    def relax(self, dual_held_up: bool, primal_held_up: bool, strained: bool) -> None:
        """After accurate solves, go back towards the usual level, and below it where it holds a residual up.

        From below, the way back is taken only if the solves were `strained`, that is, had to be refined.
        """
        usual = self._usual
        if not strained:
            self._least_product /= TUNING.forgetting
        for k, held_up in enumerate((dual_held_up, primal_held_up)):
            if held_up:
                self.values[k] = max(self._least, self.values[k] / TUNING.large_change)
            elif self.values[k] > usual:
                self.values[k] = max(usual, self.values[k] / TUNING.small_change)
            elif strained:
                self.values[k] = min(usual, TUNING.small_change * self.values[k])
        if (lack := self._least_product / (self.values[0] * self.values[1])) > 1:
            part = 0.5 if dual_held_up == primal_held_up else float(primal_held_up)
            self.values = [
                min(_MOST, value * lack**own) for value, own in zip(self.values, (part, 1 - part), strict=True)
            ]
