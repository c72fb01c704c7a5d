"""What the scripts share. A script is a module in its paper's folder, with functions like this one:

@experiment({"gossis-table-4.3": "Klee-Minty problems"})
def klee_minty(session: Session) -> None:
    rows = []
    for n, published in session.sizes([(10, 13), (20, 14)], quick=1):
        run = session.solve(f"n={n}", decomp.models.klee_minty(n), "barnes", optimum=1.0)
        rows.append({"n": n, "iterations": run.cell(run.result.iterations), "published iterations": published})
    session.table("gossis-table-4.3", rows, verdict(True, "the count hardly grows", "measured figures"))
"""

from experiments.framework.discovery import Experiment, catalogue, experiment
from experiments.framework.legends import add_legend
from experiments.framework.output import DEFAULT, FAILED, PRINTED, Row, all_or_some, verdict
from experiments.framework.references import Case, MissingData, public_case, published, reference_optimum
from experiments.framework.session import Outcome, Session

__all__ = [
    "DEFAULT",
    "FAILED",
    "PRINTED",
    "Case",
    "Experiment",
    "MissingData",
    "Outcome",
    "Row",
    "Session",
    "add_legend",
    "all_or_some",
    "catalogue",
    "experiment",
    "public_case",
    "published",
    "reference_optimum",
    "verdict",
]
