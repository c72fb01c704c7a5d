import numpy as np
import pytest
import scipy.sparse as sp

import decomp
import qp
from decomp.structure import tree

FLAT = qp.Problem([1, 1, 1], [[1, 1, 0], [0, 1, 1]], 1, 1, row_names=["r", "s"], col_names=["a", "b", "c"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [1, 1, 2]), r"A joins row 1 \(s\) in block 2 with column 1 \(b\) in block 1"),
        (([1], [1, 0, 2]), "row_block has shape"),
        (([1, 2], [1, 0.5, 2]), "col_block must hold node numbers"),
        (([1, -1], [1, 0, 2]), r"row 1 \(s\) has label -1"),
        (([1, 2], [1, 0, 2], [-1, 0]), "has label 2, but the nodes are 0 to 1"),
        (([1, 2], [1, 0, 2], [0, 0, 0]), r"parent\[0\] must be -1"),
        (([1, 2], [1, 0, 2], [-1, 2, 1]), "cycle"),
        (([1, 2], [1, 0, 2], [-1, 0, 7]), "the parent of node 2 is 7"),
        (([1, 2], [1, 0, 2], None, [1, -0.5, 1.5]), "node 1 has probability -0.5"),
    ],
)
def test_bad_labels_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        decomp.BlockProblem(FLAT, *arguments)


def test_q_may_not_join_unrelated_blocks_but_a_stored_zero_may():
    with pytest.raises(ValueError, match="Q joins column 0 in block 1 with column 1 in block 2"):
        decomp.BlockProblem(qp.Problem([1, 1], Q=[[2, 1], [1, 2]]), [], [1, 2])
    p = qp.Problem([1, 1], sp.csr_array(([1.0, 0.0], [0, 1], [0, 2])), 1, 1)
    assert decomp.BlockProblem(p, [1], [1, 2]).problem.A.nnz == 1 and p.A.nnz == 2


@pytest.mark.parametrize("seed", range(5))
def test_the_tree_agrees_with_walking_it(seed):
    rng = np.random.default_rng(seed)
    name = np.append(0, 1 + rng.permutation(29))
    parent = np.full(30, -1)
    parent[name[1:]] = name[[rng.integers(max(0, k - 4), k) for k in range(1, 30)]]

    def path(node):
        return [node, *path(parent[node])] if node >= 0 else []

    a, b = np.divmod(np.arange(900), 30)
    assert tree.depths(parent).tolist() == [len(path(k)) - 1 for k in range(30)]
    assert tree.branches(parent).tolist() == [0] + [path(k)[-2] for k in range(1, 30)]
    assert tree.related(parent, tree.depths(parent), a, b).tolist() == [
        i in path(j) or j in path(i) for i, j in zip(a, b, strict=True)
    ]


def test_from_blocks_shares_a_resource_and_answers_by_block():
    plants = [qp.Problem([price], [[1]], 0, 3, maximize=True, col_names=["make"]) for price in (5, 2)]
    blocks = decomp.BlockProblem.from_blocks(plants, [[[1]], [[1]]], row_upper=4, row_names=["ore"])
    r = decomp.solve(blocks)
    assert (r.objective, r.dual("ore"), r.value("make@2")) == pytest.approx((17, 2, 1))
    assert (*r.block(1).x, *r.block(1).y, *r.block(0).y) == pytest.approx((3, 3, 2))
    with pytest.raises(ValueError, match=r"linking\[1\] has shape \(1, 2\), expected \(1, 1\)"):
        decomp.BlockProblem.from_blocks(plants, [[[1]], [[1, 1]]])
