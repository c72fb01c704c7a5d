import math

import numpy as np
import pytest
import scipy.sparse as sp

import decomp
from tests.nonlinear_cases import HS71_OPTIMUM, assert_kkt, hs71, hs71_arguments

GIVEN = hs71_arguments()
BELOW, EVERY = np.tril_indices(4), np.divmod(np.arange(8), 4)


def changed(name, change):
    return {name: lambda *arguments: change(np.array(GIVEN[name](*arguments)))}


@pytest.mark.parametrize(
    "form",
    [
        changed("hessian", np.tril),
        changed("hessian", lambda H: sp.coo_matrix(np.triu(H))),
        changed("hessian", sp.csr_array),
        {**changed("hessian", lambda H: H[BELOW]), "hessian_structure": BELOW},
        {**changed("jacobian", lambda J: np.tile(J.ravel() / 2, 2)), "jacobian_structure": np.tile(EVERY, 2)},
        changed("gradient", lambda g: g[:, None]),
    ],
)
def test_every_form_of_derivative_gives_the_same_solution(form):
    problem = hs71(**form)
    assert not problem.check_derivatives()
    assert decomp.solve(problem).objective == pytest.approx(HS71_OPTIMUM)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"x0": [1, np.nan, 1, 1]}, "x0 is NaN"),
        ({"x0": []}, "no variables"),
        ({"lower": 6}, "admits no value"),
        ({"row_lower": [1, 2, 3]}, "row_lower has shape"),
        ({"col_block": [1, 2]}, "col_block has shape"),
        ({"gradient": None}, "gradient must be callable"),
        ({"jacobian": None}, "given together"),
        ({"objective": lambda x: None}, "objective returned None"),
        ({"objective": lambda x: x}, "expected one number"),
        ({"objective": lambda x: math.log(-1)}, "starting point, objective raised ValueError"),
        ({"gradient": lambda x: x[:3]}, r"gradient returned shape \(3,\)"),
        ({"constraints": lambda x: [1, np.nan], "row_names": ["a", "b"]}, r"nan for row 1 \(b\)"),
        (changed("jacobian", np.transpose), r"expected \(2, 4\)"),
        (changed("hessian", lambda H: H + np.tril(H)), "neither symmetric nor one triangle"),
        ({"hessian": lambda x: x}, "hessian raised TypeError"),
        ({"hessian_structure": BELOW}, "its structure has 10 entries"),
        ({"jacobian_structure": ([0, 2], [0, 0])}, "entry 1 of jacobian_structure"),
    ],
)
def test_bad_input_is_named(fault, words):
    with pytest.raises(ValueError, match=words):
        hs71(**fault)


@pytest.mark.parametrize(("name", "place"), [("gradient", (2,)), ("jacobian", (1, 3)), ("hessian", (1, 1))])
def test_the_checker_finds_a_wrong_entry(name, place):
    def spoil(value):
        value[place] += 0.01
        return value

    (found,) = hs71(**changed(name, spoil)).check_derivatives()
    assert (found.derivative, found.row, found.column) == (name, *(0, *place)[-2:])
    assert found.given - found.estimate == pytest.approx(0.01, rel=1e-4)


def test_the_checker_finds_a_forgotten_factor_and_stays_within_the_bounds():
    def objective(x):
        assert (x >= 1).all() and (x <= 5).all()
        return GIVEN["objective"](x)

    assert not hs71(objective=objective).check_derivatives([1, 5, 5, 1])
    assert hs71(hessian=lambda x, multipliers, _: GIVEN["hessian"](x, multipliers, 1.0)).check_derivatives()


@pytest.mark.parametrize("log", [np.log, math.log])
def test_a_step_out_of_the_domain_is_shortened(log):
    problem = decomp.NonlinearProblem(10, lambda x: x[0] - log(x[0]), lambda x: 1 - 1 / x, lambda x, _, f: f / x**2)
    result = decomp.solve(problem)
    assert_kkt(problem, result)
    assert result.x == pytest.approx([1])


def test_a_fault_in_a_callback_is_raised_with_its_cause():
    def gradient(x):
        return GIVEN["gradient"](x) if x[1] > 4.9 else {}["missing"]

    with pytest.raises(ValueError, match="gradient raised KeyError") as caught:
        decomp.solve(hs71(gradient=gradient))
    assert isinstance(caught.value.__cause__, KeyError)


def test_a_function_that_is_undefined_beyond_a_point_ends_with_its_name():
    result = decomp.solve(hs71(objective=lambda x: GIVEN["objective"](x) if x[2] > 4.5 else np.nan))
    assert result.status != "optimal"
    assert "objective returned nan" in result.message


def test_callbacks_may_overwrite_their_argument_and_reuse_their_output():
    buffer = np.empty(4)

    def gradient(x):
        buffer[:] = GIVEN["gradient"](x)
        x[:] = np.nan
        return buffer

    assert decomp.solve(hs71(gradient=gradient)).objective == pytest.approx(HS71_OPTIMUM)
