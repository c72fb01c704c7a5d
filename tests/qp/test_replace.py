"""Changing a problem's data: by a checked copy, or in place."""

import numpy as np
import pytest

import decomp
import qp


def problem():
    return qp.Problem([1, 2], [[1, 0], [0, 1]], 1, 5, upper=9, Q=np.eye(2), row_names="ab", col_names=["u", "v"])


def test_a_copy_has_the_changes_and_shares_no_data():
    p = problem()
    p.relaxed = np.array([True, False])
    changed = p.replace(row_lower=[2, 3])
    assert qp.solve(changed).x == pytest.approx([2, 3]) and p.row_lower.tolist() == [1, 1]
    assert changed.col_names == ["u", "v"] and changed.relaxed.tolist() == [True, False]
    assert (changed.Q != p.Q).nnz == 0 and p.replace(Q=None).Q is None
    assert not any(np.shares_memory(a, b) for a, b in ((p.c, changed.c), (p.Q.data, changed.Q.data)))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"rhs": 1}, "no 'rhs' to replace; it has: c, A, row_lower"),
        ({"row_upper": [5, 0]}, r"row 1 \(b\) admits no value"),
        ({"maximize": True}, "not convex"),
        ({"A": np.ones((2, 2))}, r"A joins row 0 \(a\) in block 1 with column 1 \(v\) in block 2"),
        ({"Q": np.ones((2, 2))}, "Q joins"),
        ({"A": [[1, 0]], "row_lower": 0, "row_upper": 1, "row_names": None}, "the labels are for"),
    ],
)
def test_a_copy_is_checked(changes, words):
    with pytest.raises(ValueError, match=words):
        decomp.BlockProblem(problem(), [1, 2], [1, 2]).replace(**changes)


def test_a_copy_keeps_the_tree():
    blocks = decomp.BlockProblem(problem(), [1, 2], [1, 2], None, [1, 0.5, 0.5], ["", "dry", "wet"])
    assert decomp.solve(blocks.replace(row_lower=[1, 4])).block("wet").value("v") == pytest.approx(4)


@pytest.mark.parametrize("solve", [qp.solve, decomp.solve, lambda p: qp.check(p, [1, 1], [0, 0])])
@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda p: p.c.put(1, np.nan), r"c is NaN at column 1 \(v\)"),
        (lambda p: p.A.data.put(1, np.inf), r"A is infinite at row 1 \(b\), column 1 \(v\)"),
        (lambda p: p.Q.data.put(0, np.nan), "Q is NaN at row 0"),
        (lambda p: p.row_upper.put(0, np.nan), r"row_upper is NaN at row 0 \(a\)"),
        (lambda p: p.row_lower.put(1, 6), r"row 1 \(b\) admits no value"),
        (lambda p: p.lower.put(0, 10), r"column 0 \(u\) admits no value"),
        (lambda p: p.Q.data.put(1, -1), r"not convex.*column 1 \(v\)"),
        (lambda p: setattr(p, "maximize", True), "not convex"),
        (lambda p: setattr(p, "offset", np.nan), "offset is NaN"),
        (lambda p: setattr(p, "upper", 3), r"use replace\(upper=...\)"),
    ],
)
def test_a_fault_made_in_place_is_named(solve, edit, words):
    edit(p := problem())
    with pytest.raises(ValueError, match=words):
        solve(p)


def test_a_copy_does_not_inherit_a_concave_edit():
    (p := problem()).Q.data *= -1
    with pytest.raises(ValueError, match="not convex"):
        p.replace(upper=3)


def test_sound_edits_in_place_count():
    p = problem()
    p.Q.data *= 2
    p.upper[:] = p.row_upper[:] = 1e30
    p.row_upper.flags.writeable = False
    assert qp.solve(p).objective == pytest.approx(5) and np.isinf(p.upper).all()
    p.Q = p.Q.todia()
    assert qp.solve(p.replace(offset=1)).objective == pytest.approx(6)


def test_faults_in_a_stochastic_program_are_named():
    stages = [decomp.Stage([2]), decomp.Stage([-5], [[1]], T=[[-1]], row_upper=0, upper=[[20], [50]])]
    tree, apart = (decomp.stochastic_program(stages, expand=expand) for expand in (True, False))
    tree.probability[1] = apart.stages[1].upper[1, 0] = np.nan
    with pytest.raises(ValueError, match="probability is NaN at node 1"):
        decomp.solve(tree)
    with pytest.raises(ValueError, match="stage 1: a bound of column x0 is NaN in outcome 1"):
        decomp.solve(apart)
    apart.probabilities[1][0] = -1
    with pytest.raises(ValueError, match="stage 1: outcome 0 has probability -1"):
        decomp.solve(apart)
