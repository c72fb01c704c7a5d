"""When a step may pass the bounds of the pairs that would block it.

Among very many pairs, a few dozen cut nearly every step short. A step that overshoots has a fixed length. The pairs
that it would take too far are held inside their bounds, which leaves residuals for later steps. No theorem says that
this converges, so it rests whenever it does not seem to.
"""

from qp.ipm.model import Model
from qp.ipm.tuning import TUNING


class Overshoot:
    """`active` says whether the present iteration overshoots. All members of a group come to the same decisions."""

    def __init__(self, model: Model) -> None:
        self._pairs, self._large = model.group.total(model.data.owner.size), model.large
        self.begin()

    def begin(self) -> None:
        self.active, self._resting = False, 0

    def decide(self, gap: float, affine_step: float) -> bool:
        """Whether this iteration's step is blocked, and there is time to mend what overshooting leaves."""
        worth = gap > TUNING.overshoot_gap and affine_step < TUNING.blocked_step
        self.active, self._resting = self._large and worth and not self._resting, max(self._resting - 1, 0)
        return self.active

    def rest(self, iterations: int = TUNING.rest) -> None:
        self._resting = max(self._resting, iterations)

    def review(self, passed: float) -> None:
        """Take note of how many bounds the last step has passed. If they are many, the iterate is far too small."""
        if passed > TUNING.most_passed * self._pairs:
            self.rest()
