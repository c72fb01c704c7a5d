"""How much is added to the diagonal of the Newton system: rho for the columns and delta for the rows.

Both are proximal terms around the current point. They do not move the solution, but each step leaves a residual of
rho dx and delta dy. Too little and the factorisation loses its digits; too much and that residual stalls the loop.
"""

_USUAL = (1e-9, 1e-9)
_LEAST, _MOST = 1e-20, 1e-4
_MEMORY = 3  # iterations for which a failure keeps the regularisation up


class Regularisation:
    def __init__(self, least_delta: float = _LEAST) -> None:
        self._least = _LEAST, least_delta
        self.values = [max(pair) for pair in zip(_USUAL, self._least, strict=True)]
        self._wait = 0

    @property
    def usual(self) -> bool:
        return tuple(self.values) == _USUAL

    def increase(self) -> bool:
        """Respond to an inaccurate solve. False if there is no room left."""
        before = self.values
        self.values = [min(_MOST, max(100 * value, 1e-14)) for value in before]
        self._wait = _MEMORY
        return self.values != before

    def relax(self, dual_held_up: bool, primal_held_up: bool, strained: bool) -> None:
        """After accurate solves, go back towards the usual level, and below it where it holds a residual up.

        From below, the way back is taken only if the solves were `strained`, that is, had to be refined.
        """
        self._wait -= 1
        for k, held_up in enumerate((dual_held_up, primal_held_up)):
            if held_up:
                self.values[k] = max(self._least[k], self.values[k] / 100)
            elif strained and self.values[k] < _USUAL[k]:
                self.values[k] = min(_USUAL[k], 10 * self.values[k])
            elif self._wait < 0 and self.values[k] > _USUAL[k]:
                self.values[k] = max(_USUAL[k], self._least[k], self.values[k] / 10)
