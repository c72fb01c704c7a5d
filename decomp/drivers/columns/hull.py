"""The inner approximation of the blocks: for each a simplex of the points found so far, and a cone of its rays."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from decomp.structure.numbering import ranks
from qp.arrays import Floats, Ints, Mask, Sparse

_MEMBER = np.dtype([("owner", int), ("ray", bool), ("weight", float), ("idle", int), ("mark", float)])
_UNUSED = 1e-9  # a weight that is zero but for the master's tolerance


class Points(NamedTuple):
    """Some of a hull's points: a row of `vectors` for each, and its simplex among so many."""

    vectors: Sparse
    owner: Ints
    simplices: int

    def layers(self) -> Iterator[tuple[Floats, Mask]]:
        """The points in the form that `Hull.add` takes: one of each simplex that has any left, and which those are."""
        layer = ranks(self.owner)
        for k in range(layer.max(initial=-1) + 1):
            yield (layer == k) @ self.vectors, np.bincount(self.owner[layer == k], minlength=self.simplices) > 0


class Hull:
    """Row k of `vectors` is a point or a ray of simplex `members["owner"][k]`, and of `images` its linking activity.

    Simplex s spans the columns from `start[s]` to `start[s + 1]`.
    """

    def __init__(self, start: Ints, linking: Sparse) -> None:
        self.start, self._transpose = start, sp.csr_array(linking.T)
        self.vectors, self.images = sp.csr_array((0, linking.shape[1])), sp.csr_array((0, linking.shape[0]))
        self.members = np.zeros(0, _MEMBER)
        self._probe = np.random.default_rng(0).uniform(1, 2, linking.shape[1])  # equal products mark equal vectors

    @property
    def size(self) -> int:
        """The number of simplices."""
        return self.start.size - 1

    def per_simplex(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.start[:-1])

    def add(self, x: Floats, wanted: Mask, ray: bool = False) -> int:
        """Take the parts of `x` that belong to the `wanted` simplices, unless they are known. Their number."""
        marks, known = self.per_simplex(self._probe * x), self.members
        same = (known["ray"] == ray) & np.isclose(known["mark"], marks[known["owner"]], rtol=1e-14, atol=0)
        known["idle"][same] = 0
        owners = np.flatnonzero(wanted & (np.bincount(known["owner"][same], minlength=self.size) == 0))
        if owners.size:
            rows = sp.csr_array((x, np.arange(x.size), self.start), (self.size, x.size))[owners]
            rows.eliminate_zeros()
            new = np.zeros(owners.size, _MEMBER)
            new["owner"], new["ray"], new["mark"] = owners, ray, marks[owners]
            self.members = np.append(known, new)
            self.vectors = sp.vstack([self.vectors, rows], format="csr")
            self.images = sp.vstack([self.images, rows @ self._transpose], format="csr")
        return owners.size

    def frame(self) -> tuple[Ints, Sparse, Floats]:
        """The members as seen from each simplex's heaviest point.

        An order, with the points by simplex and then the rays; the matrix that lists the members in that order, each
        point less the heaviest; and the weights that choose the heaviest.
        """
        members, count = self.members, self.members.size
        order = np.lexsort((-members["weight"], members["owner"], members["ray"]))
        owner, ray = members["owner"][order], members["ray"][order]
        heaviest = order[np.searchsorted(owner[~ray], np.arange(self.size))]
        signs, columns = np.column_stack([np.ones(count), ray - 1.0]), np.column_stack([order, heaviest[owner]])
        difference = sp.csr_array((signs.ravel(), columns.ravel(), 2 * np.arange(count + 1)), (count, count))
        return order, difference, np.bincount(heaviest, minlength=count).astype(float)

    def combine(self, weights: Floats, patience: int) -> Floats:
        """The point with these weights. Members that have been unused for over `patience` rounds are dropped."""
        members = self.members
        weights = weights + 1e-200 * ~members["ray"]  # even a master that has failed gives a point of the hull
        totals = np.bincount(members["owner"], weights * ~members["ray"], self.size)
        members["weight"] = weights / np.where(members["ray"], 1.0, totals[members["owner"]])
        members["weight"][members["weight"] < 1e-100] = 0.0
        x = members["weight"] @ self.vectors
        members["idle"] = np.where(members["weight"] > _UNUSED, 0, members["idle"] + 1)
        if not (kept := members["idle"] <= patience).all():
            self.keep(kept)
        return x

    def points(self, least_weight: float = 0.0) -> Points:
        kept = ~self.members["ray"] & (self.members["weight"] >= least_weight)
        return Points(self.vectors[kept], self.members["owner"][kept], self.size)

    def points_in_use(self) -> Points:
        return self.points(_UNUSED)

    def keep(self, kept: Mask) -> None:
        """Drop the other members."""
        self.members, self.vectors, self.images = self.members[kept], self.vectors[kept], self.images[kept]
