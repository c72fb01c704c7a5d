"""How a stage weighs its outcomes: by their probabilities, or with more weight on the worst."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qp.arrays import Floats, as_vector

_ALPHA = 0.95


class Risk(NamedTuple):
    """(1 - weight) * mean + weight * (mean of the worst 1 - alpha of the outcomes)."""

    alpha: float
    weight: float

    def weights(self, values: Floats, probability: Floats) -> Floats:
        """The changed probabilities under which the mean of `values`, along their last axis, is this measure."""
        if not self.weight:
            return probability
        worst_first = np.argsort(-values, axis=-1, kind="stable")
        filled = np.minimum(np.cumsum(probability[worst_first], axis=-1) / (1 - self.alpha), probability.sum())
        tail = np.empty_like(values)
        np.put_along_axis(tail, worst_first, np.diff(filled, axis=-1, prepend=0.0), axis=-1)
        return (1 - self.weight) * probability + self.weight * tail


def stage_risks(alpha: ArrayLike | None, weight: ArrayLike | None, stages: int) -> list[Risk]:
    """Each stage's measure, from the options `cvar_alpha` and `cvar_weight`."""
    weights = as_vector(float(alpha is not None) if weight is None else weight, stages, "cvar_weight")
    alphas = as_vector(_ALPHA if alpha is None else alpha, stages, "cvar_alpha")
    if not ((alphas > 0) & (alphas < 1)).all():
        raise ValueError(f"cvar_alpha must lie strictly between 0 and 1, not {alpha!r}")
    if not ((weights >= 0) & (weights <= 1)).all():
        raise ValueError(f"cvar_weight must lie between 0 and 1, not {weight!r}")
    weights[0] = 0.0  # the first stage is certain
    return [Risk(float(a) if w else _ALPHA, float(w)) for a, w in zip(alphas, weights, strict=True)]
