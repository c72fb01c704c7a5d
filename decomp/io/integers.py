"""What becomes of the columns that a file marks as integer."""

from pathlib import Path

from decomp.io.text import RELAXED, warn
from qp.arrays import Mask
from qp.problem import Problem


def mark_integers(problem: Problem, marked: Mask, keep: bool, path: Path, line: int | None) -> None:
    """Make the columns integer if asked to `keep` them. Otherwise record that they are relaxed, and warn at `line`."""
    if keep:
        problem.integer = marked
    elif line is not None:
        problem.relaxed = marked
        warn(path, line, RELAXED)
