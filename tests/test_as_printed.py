"""`recurrence="paper"` for every method, and a subsolver's options under every driver."""

import pytest

import decomp
import qp
from decomp import models
from tests.support import highs

PAPER = {"recurrence": "paper"}
DRIVERS = ("partial-inverse", "dqa", "smoothed-penalty")
SPELT_OUT = {
    "carpenter-shanno": {"projection": "unscaled", "update": "halving", "truncation": 0},
    "goldfarb-liu": {"sigma": 1.5, "delta": 0.5, "mu": 256},
    "dual-ascent": {"preconditioner": "none"},
    "barnes": {"start": "paper", "step": 0.9999},
    "andersen": {"start": "paper", "step": 0.99999},
    "dual-affine": {"start": "paper"},
}


def path(result):
    return [record[2:] for record in result.history]


@pytest.mark.parametrize("method", SPELT_OUT)
def test_one_spelling_stands_for_the_released_options(method):
    p = models.klee_minty(4)
    ways = PAPER, SPELT_OUT[method], {"recurrence": "adaptive"}, {}
    printed, spelt_out, adaptive, default = (path(qp.solve(p, method, max_iter=5, **options)) for options in ways)
    assert printed == spelt_out != adaptive == default


def test_a_given_option_overrides_the_papers():
    p = models.klee_minty(4)
    assert path(qp.solve(p, "barnes", step=0.5, **PAPER)) == path(qp.solve(p, "barnes", step=0.5, start="paper"))


@pytest.mark.parametrize("method", ["predictor-corrector", "karmarkar-ramakrishnan"])
def test_the_other_methods_for_one_problem(method):
    assert qp.solve(models.klee_minty(4), method, **PAPER).objective == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("method", ["direct", "schur", "approximate-newton", "pcg", "birge-tang"])
def test_the_methods_for_blocks(method):
    P = models.capacity_expansion(3, regions=1, periods=2, emission_cap=None)
    assert decomp.solve(P, method, **PAPER).objective == pytest.approx(highs(P.problem)[1], rel=1e-5)


@pytest.mark.parametrize("subsolver", ["carpenter-shanno", "goldfarb-liu", "dual-ascent"])
@pytest.mark.parametrize("driver", DRIVERS)
def test_a_subsolver_runs_as_printed_under_each_driver(driver, subsolver):
    P = models.thesis_blocks(2, 1, rows=2, columns=5, independent_cost=True)
    default, printed = (decomp.solve(P, driver, subsolver, subsolver_options=given) for given in (None, PAPER))
    assert printed.status == "optimal" and printed.objective == pytest.approx(highs(P.problem)[1], rel=1e-5)
    assert sum(r.inner_iterations for r in printed.history) != sum(r.inner_iterations for r in default.history)


def test_dqa_as_printed_updates_its_prices_after_20_inner_rounds():
    P = models.thesis_blocks(4, 2, independent_cost=True)
    assert decomp.solve(P, "dqa", epsilon=1e-300, step=0.01, max_iter=61, **PAPER).info["price_updates"] == 3


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize(
    ("subsolver", "given", "message"),
    [
        (None, PAPER, "takes no subsolver_options; these do: carpenter-shanno"),
        ("dual-ascent", {"sigma": 1}, "dual-ascent has no option 'sigma'"),
        ("dual-ascent", {"recurrence": "thesis"}, "recurrence must be one of adaptive, paper"),
        ("goldfarb-liu", {"delta": 2}, "delta must lie"),
        ("goldfarb-liu", "paper", "must be a dict"),
    ],
)
def test_bad_subsolver_options(driver, subsolver, given, message):
    with pytest.raises(ValueError, match=message):
        decomp.solve(models.thesis_blocks(2, 2), driver, subsolver, subsolver_options=given)
