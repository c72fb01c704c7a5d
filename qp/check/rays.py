"""Rays from diverging iterates.

On a problem without a solution, a method's multipliers or its columns run off along a ray, but they approach its
direction slowly, and a certificate must hold almost to rounding. So a near miss is projected on the equations that it
nearly meets, by LSQR, which like the check itself only multiplies by the matrix.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Mask, Sparse
from qp.check.certificates import support
from qp.check.residuals import allowed_sign
from qp.problem import Problem

_NEAR = 1e-2  # the relative error beyond which a candidate is not worth a projection
_NOISE_LEVELS = (1e-7, 1e-4)  # entries this far below the largest are taken for zeros
_PASSES = 4  # a projection can break further signs, which the next then holds at zero
_LSQR_STEPS, _LSQR_WORK = 1000, 1e8  # steps, and entries visited: a projection takes well under a second


def farkas_candidates(p: Problem, y: Floats) -> Iterator[Floats]:
    """`y` and its projections, if it nearly proves that `p` has no feasible point."""
    y = allowed_sign(y, p.row_lower, p.row_upper)
    exact = -(p.A.T @ y)
    z = allowed_sign(exact, p.lower, p.upper)
    proof = support(y, p.row_lower, p.row_upper).sum() + support(z, p.lower, p.upper).sum()
    if proof > 0:
        yield y
        signs = np.isfinite(p.row_upper), np.isfinite(p.row_lower)
        yield from _projections(sp.csr_array(-p.A.T), y, signs, (np.isfinite(p.upper), np.isfinite(p.lower)))


def descent_candidates(p: Problem, d: Floats) -> Iterator[Floats]:
    """`d` and its projections, if the objective of `p` nearly falls along it for ever."""
    signs = np.isinf(p.lower), np.isinf(p.upper)
    d = np.where(_wrong(d, signs), 0.0, d)
    if p.c @ d < 0:
        yield d
        matrix, fall, rise = p.A, np.isinf(p.row_lower), np.isinf(p.row_upper)
        if p.Q is not None:
            never = np.zeros(d.size, bool)
            matrix, fall, rise = sp.vstack([p.A, p.Q], format="csr"), np.append(fall, never), np.append(rise, never)
        yield from _projections(matrix, d, signs, (fall, rise))


def _projections(
    matrix: Sparse, ray: Floats, signs: tuple[Mask, Mask], image_signs: tuple[Mask, Mask]
) -> Iterator[Floats]:
    """Vectors near `ray` that have allowed signs, as do their images. Signs are (may be negative, may be positive)."""
    ray, norms = ray / np.abs(ray).max(), np.sqrt(matrix.power(2).sum(axis=1))
    unit = sp.diags_array(1 / np.where(norms > 0, norms, 1.0)) @ matrix
    image = unit @ ray
    if np.abs(image[_wrong(image, image_signs)]).max(initial=0) > _NEAR:
        return

    from scipy.sparse.linalg import lsqr  # slow to import, and most candidates have failed by now

    for level in _NOISE_LEVELS:
        v, held = ray.copy(), np.zeros(matrix.shape[0], bool)
        for _ in range(_PASSES):
            v[(np.abs(v) < level) | _wrong(v, signs)] = 0.0
            held |= _wrong(unit @ v, image_signs)
            support = np.flatnonzero(v)
            if not held.any() or not support.size:
                yield v
                break
            system = unit[held][:, support]
            steps = min(_LSQR_STEPS, int(_LSQR_WORK / (system.nnz + sum(system.shape))) + 1)
            v[support] -= lsqr(system, system @ v[support], atol=1e-14, btol=1e-14, conlim=0, iter_lim=steps)[0]
            if np.abs(v).max() < 0.5:  # the projection left little of the ray
                break
            yield v.copy()


def _wrong(v: Floats, signs: tuple[Mask, Mask]) -> Mask:
    return ((v < 0) & ~signs[0]) | ((v > 0) & ~signs[1])
