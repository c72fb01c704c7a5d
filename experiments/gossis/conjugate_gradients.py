"""Gossis, chapter 3: preconditioned conjugate gradients on random positive definite matrices."""

from typing import Any

import numpy as np

from decomp.models import random_spd
from experiments.framework import FAILED, Session, all_or_some, experiment, verdict
from qp.linalg import pcg

# Iterations and flops for Setiono, Van Loan, diagonal and no preconditioner. None stands for the thesis' failures.
Published = list[tuple[int, float] | None]
STORAGE: dict[tuple[int, str], Published] = {
    (10, "sparse"): [(1, 620), (5, 1780), (9, 3190), (10, 3300)],
    (10, "dense"): [(1, 3790), (3, 5450), (10, 16500), (10, 6120)],
    (30, "sparse"): [(9, 3.12e4), (12, 2.93e4), (30, 4.32e4), (29, 4.05e4)],
    (30, "dense"): [(46, 89e4), (12, 23e4), (30, 39e4), (29, 12e4)],
    (80, "sparse"): [(37, 1.6e6), (28, 1.03e6), (52, 0.35e6), (40, 0.26e6)],
    (80, "dense"): [(128, 30.8e6), (24, 6.1e6), (49, 6.4e6), (43, 1.1e6)],
    (100, "sparse"): [(59, 5.05e6), (29, 2.23e6), (65, 0.66e6), (42, 0.42e6)],
    (100, "dense"): [(173, 76.4e6), (27, 12.7e6), (61, 1.2e6), (44, 1.8e6)],
}
DENSITY: dict[int, dict[float, Published]] = {
    50: {
        0.12: [(6, 4.17e4), (20, 8.75e4), (33, 7.82e4), (35, 8.06e4)],
        0.2: [(53, 6.24e5), (19, 1.84e5), (35, 1.12e5), (34, 1.05e5)],
        0.5: [(139, 5.35e6), (37, 2.38e5), (37, 2.38e5), (34, 2.11e5)],
    },
    100: {
        0.12: [(38, 1.55e6), (25, 8.73e5), (56, 3.96e5), (42, 2.91e5)],
        0.2: [(63, 46.87e5), (33, 21.56e5), (57, 5.8e5), (40, 3.98e5)],
        0.5: [(143, 37.89e6), (35, 8.7e6), (61, 1.33e6), (43, 0.91e6)],
    },
}
CONDITION: dict[float, Published] = {
    1e2: [(4, 1e4), (11, 1.6e4), (25, 2.9e4), (29, 3.3e4)],
    1e5: [(3, 8e3), (12, 1.8e4), (72, 8.4e4), (50, 5.8e4)],
    1e8: [(3, 7e3), (16, 2.1e4), None, None],
    1e11: [(19, 3.8e4), (21, 3e4), None, None],
    1e14: [(31, 6.4e4), (20, 2.9e4), None, None],
}
COLUMN = {"setiono": 0, "van-loan": 1, "van-loan-fixed": 1, "diagonal": 2, "row-norm": None, "none": 3}
NOTE = (
    "The thesis' matrices were not published; these are `decomp.models.random_spd`. The solution is all ones, and the "
    "error is the largest deviation from it. A run fails unless the relative residual reaches 1e-10 in 1,000 "
    "iterations and the error is below 1e-2. Operations include the factorisation. `van-loan` is the listing of "
    "appendix B and `van-loan-fixed` the description of section 3.7.2; the thesis has one column for both."
)


@experiment({"gossis-table-3.1": "Sparse against dense storage, at density 20% and condition number 100"})
def storage(session: Session) -> None:
    rows = []
    for (n, kind), published in STORAGE.items():
        A = random_spd(n, 0.2, 100)
        rows += _runs({"size": n, "storage": kind}, A if kind == "sparse" else A.toarray(), published)
    sparse, dense = (_column(rows, "operations", storage=kind, preconditioner="none") for kind in ("sparse", "dense"))
    ratios = dense / sparse
    evidence = f"Without a preconditioner, dense storage takes {ratios.min():.1f} to {ratios.max():.1f} times as many"
    note = NOTE + " The incomplete factors stay sparse under either storage."
    session.table(
        "gossis-table-3.1", rows, verdict(ratios.min() > 1, "sparse storage saves operations", evidence), note
    )


@experiment({f"gossis-table-3.{k}": f"Preconditioners and density, at size {n}" for k, n in ((2, 50), (3, 100))})
def density(session: Session) -> None:
    for number, (n, lines) in enumerate(DENSITY.items(), 2):
        rows = [row for d, line in lines.items() for row in _runs({"density": d}, random_spd(n, d, 100), line)]
        counts = [
            _column(rows, "iterations", preconditioner=kind) for kind in ("setiono", "van-loan", "van-loan-fixed")
        ]
        setiono, listing, text = (", ".join(f"{count:.0f}" for count in column) for column in counts)
        printed = [_column(rows, "published iterations", preconditioner=kind) for kind in ("setiono", "van-loan")]
        wins = printed[0] < printed[1]
        finding = verdict(
            all_or_some((counts[0] < counts[2]) == wins),
            "Setiono's factor wins on the sparsest matrix and Van Loan's on the others"
            if wins.any()
            else "Van Loan's factor wins at every density",
            f"Iterations: Setiono {setiono}; Van Loan as listed (the same factor) {listing}; as described {text}",
        )
        session.table(f"gossis-table-3.{number}", rows, finding, NOTE)


@experiment({"gossis-table-3.4": "Preconditioners and the condition number, at size 30 and density 12%"})
def condition(session: Session) -> None:
    rows = [row for k, line in CONDITION.items() for row in _runs({"condition": k}, random_spd(30, 0.12, k), line)]
    solved = {kind: np.isfinite(_column(rows, "iterations", preconditioner=kind)[2:]).sum() for kind in COLUMN}
    factors, simple = min(solved["setiono"], solved["van-loan"]), max(solved["diagonal"], solved["none"])
    finding = verdict(
        factors > simple and (True if (factors, simple) == (3, 0) else None),
        "beyond a condition number of 1e5, only the incomplete factors give accurate solutions",
        "Of those three matrices, " + ", ".join(f"{kind} solves {count}" for kind, count in solved.items()),
    )
    session.table("gossis-table-3.4", rows, finding, NOTE)


def _runs(case: dict[str, Any], A: Any, published: Published) -> list[dict[str, Any]]:
    rows = []
    for kind, place in COLUMN.items():
        answer = pcg(A, A.sum(axis=1), kind, tol=1e-10, max_iter=1000)
        error = np.abs(answer.x - 1).max()
        ours = (answer.iterations, answer.operations) if answer.converged and error < 1e-2 else (FAILED, FAILED)
        theirs = (None, None) if place is None else published[place] or (FAILED, FAILED)
        headings = ("preconditioner", "iterations", "operations", "error", "published iterations", "published flops")
        rows.append(case | dict(zip(headings, (kind, *ours, error, *theirs), strict=True)))
    return rows


def _column(rows: list[dict[str, Any]], heading: str, **wanted: str) -> np.ndarray:
    return np.array(
        [np.nan if row[heading] == FAILED else row[heading] for row in rows if wanted.items() <= row.items()]
    )
