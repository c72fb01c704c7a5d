import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import decomp
import qp
from decomp.structure.splitting import split
from tests.block_cases import SHAPES, random_blocks
from tests.support import highs


def flat(form):
    p = form.blocks.problem
    lower, upper = np.append(p.row_lower, form.link_lower), np.append(p.row_upper, form.link_upper)
    return qp.Problem(p.c, sp.vstack([p.A, form.blocks.linking]), lower, upper, p.lower, p.upper, p.Q, p.offset)


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_form_is_separable_convex_and_equivalent(shape, quadratic):
    for seed in range(3):
        blocks = random_blocks(shape, seed, quadratic)
        p, form = blocks.problem, pickle.loads(pickle.dumps(split(blocks)))
        parts = [form.blocks.block(k) for k in range(len(form.blocks))]
        assert (sp.block_diag([part.A for part in parts]) != form.blocks.problem.A).nnz == 0
        whole, rng = flat(form), np.random.default_rng(seed)
        if quadratic:
            assert sum(part.Q.nnz for part in parts if part.Q is not None) == form.blocks.problem.Q.nnz
        else:
            assert highs(whole) == ("optimal", pytest.approx(highs(p)[1]))
        x, y = rng.normal(size=p.shape[1]), rng.normal(size=p.shape[0])
        y[np.setdiff1d(np.arange(y.size), form.row_origin)] = 0
        big_x, big_y = form.lift(x, y)
        assert form.primal(big_x) == pytest.approx(x) and form.dual(big_y) == pytest.approx(y)
        assert whole.objective(big_x) == pytest.approx(p.objective(x))
        reduced = whole.c - whole.A.T @ big_y + (whole.Q @ big_x if quadratic else 0)
        assert reduced[form.copies] == pytest.approx(0, abs=1e-9)
        assert form.primal(reduced) == pytest.approx(p.c - p.A.T @ y + (p.Q @ x if quadratic else 0))


def test_a_trunk_joins_the_root_and_empty_blocks_vanish():
    assert split(random_blocks("trunk", 0)).blocks.nodes.tolist() == [0, 2, 3, 4]
    problem = qp.Problem([1, 1, 1], [[1, 1, 1], [0, 0, 0]], [1, -1], [2, 1])
    form = split(decomp.BlockProblem(problem, [0, 2], [0, 1, 4]))
    assert form.blocks.nodes.tolist() == [0, 1, 4] and form.links == 1 and form.blocks.problem.shape == (0, 3)
