"""SMPS files as independent stages, without their tree."""

import numpy as np

from decomp.io.limits import Limits, how_to_raise
from decomp.io.smps.model import SmpsModel
from decomp.io.text import FileError, quote
from decomp.scenarios.extensive import format_count
from decomp.scenarios.sampling import Independent
from decomp.scenarios.stagewise import StagewiseProgram, stagewise_program
from qp.runtime.memory import require_memory
from qp.settings import require_count

_SAMPLE = "draw N outcomes for each stage with scenarios=N (--scenarios N)"


def unexpanded(model: SmpsModel, scenarios: int | None, seed: int, limits: Limits) -> StagewiseProgram:
    """The stages with all their outcomes. One that has more than `scenarios` gets a sample of that many."""
    require_count("seed", seed)
    if scenarios is not None:
        require_count("scenarios", scenarios, 1)
    if (obstacle := model.dependence()) is not None:
        raise FileError(model.path, None, f"{obstacle}; expand the tree, and use another method than sddp")
    if scenarios is None and model.continuous is not None:
        line, name = model.continuous
        raise FileError(model.path, line, f"{quote(name)} has a continuous distribution; {_SAMPLE}")
    assert isinstance(model.distribution, Independent)
    rng, stages, probabilities = np.random.default_rng(seed), [], []
    sizes = model.core.sizes(model.parameters)
    for t, period in enumerate(model.core.periods):
        count = model.distribution.outcome_count(t)
        if scenarios is None and count > limits.max_scenarios:
            excess = (
                f"period {quote(period)} has {format_count(int(count))} outcomes, more than {limits.max_scenarios:,}"
            )
            raise FileError(model.path, None, f"{excess}; {_SAMPLE}, or {how_to_raise('max_scenarios')}")
        drawn = int(scenarios) if scenarios is not None and count > scenarios else None
        listed = drawn or int(count)
        require_memory(48 * listed * sum(sizes[t]), f"the {listed:,} outcomes of period {quote(period)}", _SAMPLE)
        numbers, values, chances = model.distribution.stage_outcomes(t, drawn, rng)
        stages.append(model.core.stage_data(t, [model.parameters[k] for k in numbers], values))
        probabilities.append(chances if t else np.ones(1))
    try:
        return stagewise_program(stages, probabilities, model.core.problem.offset, model.core.problem.maximize)
    except ValueError as error:
        raise FileError(model.path, None, str(error)) from None
