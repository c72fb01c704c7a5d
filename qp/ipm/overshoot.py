"""Steps that pass the bounds of the few pairs that would block them.

Among very many pairs, a few dozen cut nearly every step short. A step that overshoots is as long as the average segment
allows. The pairs that it would take too far are held inside their bounds, which leaves residuals for later steps.
"""

import numpy as np

from qp.arrays import Floats
from qp.ipm.model import Model
from qp.ipm.tuning import TUNING


class Overshoot:
    """`active` says whether the present iteration overshoots. All members of a group must set it alike."""

    def __init__(self, model: Model) -> None:
        pairs = model.segments[:, 3] - model.segments[:, 2]
        total, cut = model.group.total(np.array([pairs.sum(), pairs.size > 2])).tolist()
        self._group, self._shares = model.group, pairs / max(total, 1)
        self.possible = cut > 0  # two segments alone say nothing of how rare the blocking pairs are
        self.active = False

    def fastest_falls(self, least_changes: Floats) -> Floats:
        """The inverses of the longest steps, from each segment's least relative changes along some directions."""
        usual, worst = self._group.merge(self._shares @ least_changes, -least_changes.min(axis=0))
        if not self.active:
            return worst
        usual = np.maximum(-usual, worst / TUNING.most_overshoot)
        return np.minimum(worst, np.maximum(usual, 1 / TUNING.longest_overshoot))

    def least_factor(self, step: float) -> float:
        """The part of each slack, or of each multiplier, that a step of this length leaves at least."""
        return TUNING.held_at if self.active and step <= TUNING.longest_overshoot else 0.0
