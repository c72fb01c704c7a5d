"""Anderson acceleration of a fixed-point iteration (type II, with the regularisation of Fu, Zhang and Boyd)."""

import numpy as np
from scipy.linalg.lapack import dposv

from qp.arrays import Floats
from qp.runtime.group import SINGLE, Group

_REGULARISATION = 1e-8  # relative to the steps, so a steady drift, whose residuals do not differ, is left alone


class Anderson:
    """Combines the last images of a map with the weights that make the same combination of their residuals least."""

    def __init__(self, memory: int, size: int, group: Group = SINGLE) -> None:
        self.group = group  # whose members each have a part of the vectors
        self._images, self._residuals = np.zeros((2, memory, size))  # differences of successive ones, in a ring
        self._gram = np.zeros((memory, memory))
        self._last: tuple[Floats, Floats] | None = None
        self._count = 0

    def forget(self) -> None:
        self._last, self._count = None, 0

    def extrapolate(self, image: Floats, residual: Floats) -> Floats | None:
        """The next iterate, or None if there is nothing to combine `image` with."""
        last, self._last, memory = self._last, (image, residual), len(self._gram)
        if last is None or not memory:
            return None
        slot = self._count % memory
        self._count += 1
        known = min(self._count, memory)
        images, residuals, gram = self._images[:known], self._residuals[:known], self._gram[:known, :known]
        np.subtract(image, last[0], out=images[slot])
        np.subtract(residual, last[1], out=residuals[slot])
        products = np.concatenate([residuals @ residuals[slot], residuals @ residual, [images[slot] @ images[slot]]])
        products = self.group.total(products)
        gram[slot] = gram[:, slot] = products[:known]
        gram[slot, slot] += _REGULARISATION * (gram[slot, slot] + products[-1])
        _, weights, failed = dposv(gram, products[known:-1])
        return None if failed else image - weights @ images
