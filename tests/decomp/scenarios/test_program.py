import numpy as np
import pytest
import scipy.sparse as sp

import decomp
from decomp import Stage, stochastic_program
from tests.files import EXAMPLES, assert_same_problem
from tests.support import highs


@pytest.mark.parametrize(
    "form", [np.array, lambda Ts: [sp.csc_matrix(T) for T in Ts], lambda Ts: np.array(Ts).tolist()]
)
def test_farmer_has_the_textbook_optimum(form):
    """Birge and Louveaux (2011), section 1.1."""
    plant = Stage([150, 230, 260], [[1, 1, 1]], row_upper=500)
    trade = Stage(
        [238, 210, -170, -150, -36, -10],
        [[1, 0, -1, 0, 0, 0], [0, 1, 0, -1, 0, 0], [0, 0, 0, 0, -1, -1]],
        row_lower=[200, 240, 0],
        upper=[np.inf] * 4 + [6000, np.inf],
        T=form([factor * np.diag([2.5, 3, 20]) for factor in (1.2, 1, 0.8)]),
    )
    assert highs(stochastic_program([plant, trade]).problem) == ("optimal", pytest.approx(-108_390))


def test_same_problem_as_the_smps_files():
    hire = Stage(3, [[3]], row_upper=450, row_names=["BUDGET"], col_names=["HIRE"])
    bake = Stage(
        [1, 2, 6, 14],
        [[1, 2, 0, 0], [1, 0, 1, 0], [0, 1, 0, 1]],
        [[-np.inf, bread, cake] for bread in (40, 60, 90) for cake in (10, 30)],
        [0, np.inf, np.inf],
        T=[[-1], [0], [0]],
        probability=np.repeat([0.15, 0.25, 0.1], 2),
        row_names=["OVEN", "BREAD", "CAKE"],
        col_names=["BAKEBRD", "BAKECAKE", "BUYBRD", "BUYCAKE"],
    )
    assert_same_problem(stochastic_program([hire, bake]).problem, decomp.read(EXAMPLES / "bakery").problem)


@pytest.mark.parametrize("explicit", [False, True])
def test_three_stages_match_a_node_by_node_evaluation(explicit):
    rng = np.random.default_rng(0)

    def sparse(*shape):
        return rng.normal(size=shape) * (rng.random(shape) < 0.6)

    roots = sparse(4, 2, 2)
    chances = [0.2, 0.5, 0.8, 0.5] if explicit else [0.1, 0.2, 0.3, 0.4]
    first = Stage(sparse(3), Q=np.eye(3))
    second = Stage(sparse(2, 4), sparse(2, 4), T=sparse(2, 2, 3), probability=[0.25, 0.75])
    third = Stage(
        sparse(4, 2),
        sparse(4, 3, 2),
        upper=rng.random((4, 1)),
        Q=roots @ roots.transpose(0, 2, 1),
        T={0: sparse(3, 3), 1: sparse(4, 3, 4)},
        probability=chances,
        parent=[1, 0, 1, 0] if explicit else None,
    )
    P = stochastic_program([first, second, third], offset=2)
    p = P.problem
    x = rng.normal(size=p.shape[1])
    own = [x[P.col_block == node] for node in range(P.parent.size)]
    objective, activity = 2 + first.c @ own[0] + own[0] @ own[0] / 2, []
    for k in range(2):
        objective += second.probability[k] * second.c[k] @ own[1 + k]
        activity.append(second.T[k] @ own[0] + second.A @ own[1 + k])
    leaves = list(enumerate(third.parent)) if explicit else [(k, up) for up in range(2) for k in range(4)]
    for node, (k, up) in enumerate(leaves, 3):
        weight, mine = second.probability[up] * chances[k], own[node]
        assert (P.parent[node], P.probability[node], p.upper[P.col_block == node][1]) == (
            1 + up,
            weight,
            third.upper[k],
        )
        objective += weight * (third.c[k] @ mine + mine @ third.Q[k] @ mine / 2)
        activity.append(third.T[0] @ own[0] + third.T[1][k] @ own[1 + up] + third.A[k] @ mine)
    assert p.objective(x) == pytest.approx(objective)
    assert p.A @ x == pytest.approx(np.concatenate(activity))
    assert len({p.A[P.row_block == node].indptr.tobytes() for node in range(3, P.parent.size)}) == 1


def test_newsvendor_with_many_scenarios_and_one_of_probability_zero():
    demand = np.arange(2001.0)
    sell = Stage(4, [[1]], row_upper=0, upper=demand, T=[[-1]], probability=np.r_[0, np.full(2000, 1 / 2000)])
    P = stochastic_program([Stage(-1), sell], maximize=True)
    assert highs(P.problem)[1] == pytest.approx(4 * np.minimum(demand[1:], 1500).mean() - 1500)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"probability": [0.5, 0.4]}, "stage 1: the probabilities sum to 0.9"),
        ({"probability": [1.5, -0.5]}, r"probability\[1\] is negative"),
        ({"probability": [0.5, 0.5], "upper": np.ones((3, 2))}, "probability has 2 outcomes, but upper has 3"),
        ({"upper": [1, 2, 3]}, r"upper has shape \(3,\), expected \(2,\) or \(outcomes, 2\)"),
        ({"upper": [[1, 1], [1, np.nan]]}, r"upper is NaN at column 4 \(x1@2\)"),
        ({"T": [[1, 1]]}, "T has 2 columns, but stage 0 has 1"),
        ({"T": [[1], [1]], "A": [[1, 1]]}, "T has 2 rows, but the stage has 1"),
        ({"T": {1: [[1]]}}, "T names stage 1"),
        ({"T": np.ones((2, 1, 1)), "A": np.ones((3, 1, 2))}, "A and T have 2 and 3 outcomes"),
        ({"parent": [0, 1]}, r"parent\[1\] is 1"),
        ({"Q": [[1, 1], [0, 1]]}, "Q is not symmetric"),
        ({"Q": [np.eye(2), -np.eye(2)]}, r"not convex.*x0@2"),
        ({"row_names": ["a"]}, "row_names has 1 entries, expected 0"),
    ],
)
def test_faults(data, message):
    with pytest.raises(ValueError, match=message):
        stochastic_program([Stage(1), Stage([1, 1], **data)])


def test_first_stage_must_be_certain():
    with pytest.raises(ValueError, match="stage 0: the first stage must be certain"):
        stochastic_program([Stage([[1, 2], [3, 4]])])


def test_tree_beyond_any_memory_is_refused():
    with pytest.raises(MemoryError, match="use fewer outcomes"):
        stochastic_program([Stage(1), *[Stage(np.ones((100, 1)))] * 200])
