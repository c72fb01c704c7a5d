"""A stochastic program kept as its stages, for trees that are too large to list."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from decomp.scenarios.extensive import StageData, StageMatrix, format_count
from decomp.structure.block_problem import as_probabilities
from qp.arrays import Floats
from qp.methods import INTEGER_METHODS
from qp.problem import Problem, admits_no_value, open_far_bounds

VECTORS = ("c", "row_lower", "row_upper", "lower", "upper")  # the fields of a `StageData` that are vectors
KEEP_STAGES = "keep the stages with expand=False and solve them by sddp (--method sddp)"


@dataclass(frozen=True, eq=False, repr=False)
class StagewiseProgram:
    """Stages whose outcomes are independent of all that happened before.

    Each array of a stage has a row for each outcome, or one row if it is certain. `probabilities[t]` has the chances
    of stage t's outcomes.
    """

    stages: list[StageData]
    probabilities: list[Floats]
    offset: float = 0.0
    maximize: bool = False

    @property
    def outcomes(self) -> list[int]:
        """The number of outcomes of each stage."""
        return [chances.size for chances in self.probabilities]

    @property
    def scenarios(self) -> int:
        """The number of paths through the tree."""
        return math.prod(self.outcomes)

    @property
    def relaxed_integers(self) -> int:
        """How many columns of the stages a file marks as integer."""
        return sum(int(stage.relaxed.sum()) for stage in self.stages if stage.relaxed is not None)

    def first_stage(self) -> Problem:
        """The first stage alone, as if it had no future."""
        stage = self.stages[0]
        A = stage.A.pattern.copy()
        A.data = stage.A.values[0]
        c, row_lower, row_upper, lower, upper = (getattr(stage, name)[0] for name in VECTORS)
        names = stage.row_names, stage.col_names
        return Problem(c, A, row_lower, row_upper, lower, upper, None, self.offset, self.maximize, *names)

    def __repr__(self) -> str:
        return f"<StagewiseProgram: {len(self.stages)} stages, {format_count(self.scenarios)} scenarios>"


def stagewise_program(
    stages: Sequence[StageData], probabilities: list[Floats], offset: float, maximize: bool
) -> StagewiseProgram:
    """The program of these stages, whose numbers are checked as those of an extensive form would be."""
    checked = []
    for t, (stage, chances) in enumerate(zip(stages, probabilities, strict=True)):
        try:
            as_probabilities(chances, chances.size, "outcome")
            checked.append(checked_stage(stage))
        except ValueError as error:
            raise ValueError(f"stage {t}: {error}") from None
    program = StagewiseProgram(checked, probabilities, offset, bool(maximize))
    return replace(program, offset=program.first_stage().offset)


def stage_difference(a: StagewiseProgram, b: StagewiseProgram) -> str | None:
    """How the programs differ after their first stages, if they do."""
    if a.maximize != b.maximize:
        return "one is a maximisation"
    if [stage.A.pattern.shape[1] for stage in a.stages] != [stage.A.pattern.shape[1] for stage in b.stages]:
        return "the numbers of stages or of their columns differ"
    for t in range(1, len(a.stages)):
        ours, theirs = (_numbers(program, t) for program in (a, b))
        for (name, one), (_, other) in zip(ours, theirs, strict=True):
            if not np.array_equal(one, other):
                return f"stage {t} differs in {name}"
    return None


def _numbers(program: StagewiseProgram, t: int) -> list[tuple[str, Floats]]:
    stage = program.stages[t]
    matrix = [("A or T", part) for part in (stage.A.pattern.indptr, stage.A.pattern.indices, stage.A.values)]
    return [("probability", program.probabilities[t]), *matrix, *((name, getattr(stage, name)) for name in VECTORS)]


def checked_stage(stage: StageData) -> StageData:
    """A copy in which every array has an axis of outcomes, and bounds that stand for infinity are infinite."""
    if stage.Q is not None and stage.Q.values.any():
        raise ValueError("its cost is quadratic, but unexpanded stages, and sddp, must be linear")
    if stage.integer is not None and stage.integer.any():
        raise ValueError(f"sddp cannot honour its integer columns; expand the tree, and use {INTEGER_METHODS}")
    c, row_lower, row_upper, lower, upper = (np.array(getattr(stage, name), float, ndmin=2) for name in VECTORS)
    values = np.array(stage.A.values, float, ndmin=2)
    if not np.isfinite(values).all():
        row = np.searchsorted(stage.A.pattern.indptr, np.argwhere(~np.isfinite(values))[0, 1], side="right") - 1
        raise ValueError(f"row {stage.row_names[row]} has an entry that is NaN or infinite")
    _refuse(~np.isfinite(c), stage.col_names, "the cost of column {} is NaN or infinite")
    for low, high, names in ((row_lower, row_upper, stage.row_names), (lower, upper, stage.col_names)):
        kind = "row" if low is row_lower else "column"
        _refuse(np.isnan(low) | np.isnan(high), names, f"a bound of {kind} {{}} is NaN")
        _refuse(admits_no_value(low, high), names, f"{kind} {{}} admits no value")
        open_far_bounds(low, high)
    A = StageMatrix(stage.A.pattern, values)
    return replace(stage, c=c, A=A, Q=None, row_lower=row_lower, row_upper=row_upper, lower=lower, upper=upper)


def _refuse(faulty: np.ndarray, names: Sequence[str], fault: str) -> None:
    if faulty.any():
        outcome, place = np.argwhere(faulty)[0]
        raise ValueError(fault.format(names[place]) + f" in outcome {outcome}" * (len(faulty) > 1))
