import numpy as np
import pytest

import qp
from qp.classic.affine.standard_form import standard_form
from qp.problem import as_minimisation
from tests.lp_cases import random_lp
from tests.support import assert_optimal, highs


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_is_the_same_problem(seed, scale):
    p = as_minimisation(random_lp(seed))
    form = standard_form(p, scale)
    standard = qp.Problem(form.c, form.A, form.b, form.b, upper=form.upper)
    assert_optimal(standard, solved := qp.solve(standard))  # a vertex may lie at a bound of 1e9, and lose the digits
    value = solved.objective
    assert form.objective_unit * value + p.objective(form.point(0 * form.c)) == pytest.approx(highs(p)[1], abs=1e-6)
    x, y = np.clip(np.arange(p.shape[1]) - 5.0, p.lower, p.upper), form.multipliers(np.ones(form.b.size))
    v, multipliers = form.image(x, y)
    assert form.point(v) == pytest.approx(x) and multipliers == pytest.approx(1)
