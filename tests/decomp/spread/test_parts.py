import numpy as np

from decomp.spread.parts import deal


def test_subtrees_stay_whole_unless_they_are_too_heavy():
    parent, costs = np.array([-1, 0, 0, 1, 1, 2, 2]), np.ones(7)
    assert deal(parent, costs, 1).tolist() == [-1, 0, 0, 0, 0, 0, 0]
    assert deal(parent, costs, 2).tolist() == [-1, 0, 1, 0, 0, 1, 1]
    assert deal(parent, costs, 9).tolist() == [-1, -1, -1, 0, 1, 2, 3]
    assert deal(np.array([-1, 0, 1, 1]), np.ones(4), 2).tolist() == [-1, -1, 0, 1]
    assert deal(np.array([-1, 0, 0, 0]), np.array([1.0, 0, 5, 0]), 3).tolist() == [-1, -1, 0, -1]
