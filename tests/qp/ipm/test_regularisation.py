import pytest

import qp
from qp.ipm.regularisation import Regularisation
from tests.energy_cases import heated_plate
from tests.support import assert_optimal, highs


def test_the_endgame_lowers_both_values_once_and_raises_neither():
    amounts = Regularisation()
    for _ in range(2):
        amounts.relax(dual_held_up=True, primal_held_up=False, strained=False)
    assert amounts.enter_endgame() and not amounts.enter_endgame()
    assert amounts.values == pytest.approx([1e-13, 1e-11], rel=1e-9, abs=0)


def test_after_a_failed_solve_there_is_no_endgame():
    amounts = Regularisation()
    assert amounts.increase() and not amounts.enter_endgame()
    assert amounts.values == pytest.approx([1e-8, 1e-8], rel=1e-9, abs=0)


@pytest.mark.parametrize("spared", [0, 1])
def test_a_sudden_rise_spares_the_equations_that_were_missed(spared):
    amounts = Regularisation()
    assert amounts.increase(spared)
    assert (amounts.values[spared], amounts.values[1 - spared]) == pytest.approx((1e-8, 1e-6), rel=1e-9, abs=0)


@pytest.mark.parametrize("ambient", [0, 20, 293])
@pytest.mark.parametrize("quadratic", [False, True])
def test_free_states_reach_their_rows_in_any_scale_of_temperature(ambient, quadratic):
    p = heated_plate(ambient, quadratic)
    assert_optimal(p, result := qp.solve(p), None if quadratic else highs(p)[1])
    assert result.iterations < 15
