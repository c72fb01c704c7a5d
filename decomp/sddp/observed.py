"""The user's own outcomes of a stage, in the forms that a policy accepts."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from decomp.scenarios.extensive import StageData
from decomp.scenarios.program import Stage, stage_data
from decomp.scenarios.stagewise import VECTORS, checked_stage
from decomp.sddp.layout import StageLP
from decomp.sddp.model import Model
from qp.arrays import Ints, as_floats, first


class Observed(NamedTuple):
    """A stage's LP, and the outcome in it of each path, or one for all. `listed` says that it is the program's own."""

    lp: StageLP
    outcomes: Ints
    listed: bool


def observed(model: Model, t: int, given: Any) -> Observed:
    """`given` is None, outcomes' numbers, a dict from rows' names to right-hand sides, or a `Stage`."""
    own, count = model.program.stages[t], model.program.outcomes[t]
    try:
        if isinstance(given, Stage):
            data = _from_stage(given, model.program.stages[: t + 1])
        elif isinstance(given, Mapping):
            data = _with_right_hand_sides(own, given)
        else:
            return Observed(model.stages[t], _numbers(given, count), True)
        sizes = {len(data.A.values), *(len(getattr(data, name)) for name in VECTORS)} - {1}
        if len(sizes) > 1:
            raise ValueError(f"its data is for {min(sizes)} paths and for {max(sizes)}")
        return Observed(model.layout.stage_lp(t, checked_stage(data)), np.arange(max(sizes, default=1)), False)
    except ValueError as error:
        raise ValueError(f"stage {t}: {error}") from None


def _numbers(given: Any, count: int) -> Ints:
    if given is None and count > 1:
        raise ValueError(f"it has {count} outcomes, so say which one occurred")
    numbers = np.atleast_1d(0 if given is None else given)
    if numbers.ndim > 1 or numbers.dtype.kind not in "iu" or not numbers.size:
        raise ValueError("an outcome is a whole number, a dict from rows' names to right-hand sides, or a decomp.Stage")
    if (bad := first((numbers < 0) | (numbers >= count))) is not None:
        raise ValueError(f"there is no outcome {numbers[bad]}; they are numbered from 0 to {count - 1}")
    return numbers.astype(np.int64)


def _from_stage(given: Stage, stages: list[StageData]) -> StageData:
    data, own = stage_data(given, [len(stage.col_names) for stage in stages[:-1]]), stages[-1]
    if data.A.pattern.shape != own.A.pattern.shape:
        sizes = f"{len(data.row_names)} rows and {len(data.col_names)} columns"
        raise ValueError(f"the Stage has {sizes}, but the policy's has {len(own.row_names)} and {len(own.col_names)}")
    return replace(data, row_names=own.row_names, col_names=own.col_names)


def _with_right_hand_sides(own: StageData, given: Mapping[str, Any]) -> StageData:
    values = {name: np.atleast_1d(as_floats(value, repr(name))) for name, value in given.items()}
    paths = max((value.size for value in values.values()), default=1)
    lower, upper = own.row_lower[:1].repeat(paths, axis=0), own.row_upper[:1].repeat(paths, axis=0)
    missing = _varies(own.row_lower) | _varies(own.row_upper)
    for name, value in values.items():
        if name not in own.row_names:
            raise ValueError(f"no row is called {name!r}")
        if value.shape not in ((1,), (paths,)) or not value.size:
            raise ValueError(f"{name!r} has shape {value.shape}, expected a number or one for each of {paths} paths")
        i = own.row_names.index(name)
        lower_given, upper_given = _sides(own, i)
        lower[:, i], upper[:, i] = value if lower_given else lower[:, i], value if upper_given else upper[:, i]
        missing[i] = False
    if (row := first(missing)) is not None:
        raise ValueError(f"row {own.row_names[row]!r} is random too, so give its right-hand side")
    if any(_varies(data).any() for data in (own.c, own.lower, own.upper, own.A.values)):
        raise ValueError("more than right-hand sides is random, so give the outcome as a decomp.Stage")
    A = replace(own.A, values=own.A.values[:1])
    return replace(own, c=own.c[:1], A=A, row_lower=lower, row_upper=upper, lower=own.lower[:1], upper=own.upper[:1])


def _sides(own: StageData, i: int) -> tuple[bool, bool]:
    """Whether the right-hand side of row i is its lower bound, and whether it is its upper one."""
    lower, upper = own.row_lower[:, i], own.row_upper[:, i]
    if (lower == upper).all():
        return True, True
    for low, high in ((_varies(lower), _varies(upper)), (np.isfinite(lower).any(), np.isfinite(upper).any())):
        if low != high:
            return bool(low), bool(high)
    raise ValueError(f"row {own.row_names[i]!r} has no single right-hand side, so give the outcome as a decomp.Stage")


def _varies(data: np.ndarray) -> Any:
    return (data != data[0]).any(axis=0)
