"""Energy models converge alike in any unit, and whatever stands for a zero."""

import pytest

import decomp
from tests.energy_cases import expansion
from tests.support import assert_optimal, highs


@pytest.mark.parametrize(("steps", "buses", "scenarios"), [(200, 3, 1), (60, 2, 4)])
@pytest.mark.parametrize("night", [0.0, 1e-9])
def test_the_unit_of_power_changes_neither_the_answer_nor_the_effort(steps, buses, scenarios, night):
    optimum = highs(expansion(steps, buses, scenarios, night=night)[0])[1]
    counts = []
    for unit in (1.0, 1e3, 1e-3):
        problem = expansion(steps, buses, scenarios, unit=unit, night=night)[0]
        result = decomp.solve(problem)
        assert_optimal(problem, result, unit * optimum)
        counts.append(result.iterations)
    assert max(counts) <= min(1.3 * min(counts), 40)
