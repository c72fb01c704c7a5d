"""A history says which of its errors are estimates, and measures them all if asked."""

import numpy as np
import pytest

import decomp
import qp
from decomp import models

LINKED = models.thesis_blocks(4, 2, rows=30, columns=60, independent_cost=True)
STAGED = models.capacity_expansion(4, regions=1, periods=2, emission_cap=None)


@pytest.mark.parametrize(
    ("method", "P"), [("partial-inverse", LINKED), ("dqa", LINKED), ("schur", LINKED), ("benders", STAGED)]
)
def test_an_exact_history_has_the_same_iterates_and_no_estimate(method, P):
    plain, exact = (decomp.solve(P, method, tol=1e-4, exact_history=exact) for exact in (False, True))
    assert plain.status == "optimal" and np.array_equal(plain.x, exact.x) and plain.iterations == exact.iterations
    assert any(r.estimated for r in plain.history) and not any(r.estimated for r in exact.history)
    assert all(a[2:] == b[2:] for a, b in zip(plain.history, exact.history, strict=True) if not a.estimated)


def test_an_exact_record_is_what_the_check_finds():
    stopped = decomp.solve(LINKED, "schur", max_iter=4, exact_history=True)
    errors = qp.check(LINKED.problem, stopped.x, stopped.y)
    assert stopped.history[-1][3:6] == pytest.approx((errors.primal_residual, errors.dual_residual, errors.gap))


def test_the_table_the_log_and_the_plot_mark_estimates(capsys):
    result = decomp.solve(LINKED, "dqa", max_iter=25, verbose=True)
    marks = [record.estimated for record in result.history]
    assert result.to_frame("history")["estimated"].tolist() == marks
    assert ["~" in line for line in capsys.readouterr().err.splitlines()[1 : 1 + result.iterations]] == marks
    axes = decomp.plot.convergence(result).axes[0]
    faint, full = axes.lines
    assert faint.get_alpha() < 1 and np.isnan(full.get_ydata()).tolist() == marks
    assert "estimated" in axes.texts[0].get_text()
