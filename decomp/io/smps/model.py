"""A stochastic program read from SMPS files, from which any number of extensive forms can be drawn."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from decomp.io.limits import DEFAULT_LIMITS, Limits, how_to_raise
from decomp.io.mps.problem import parse_mps
from decomp.io.smps.core import Core, Parameter
from decomp.io.smps.distribution import distribution
from decomp.io.smps.periods import TimeFile
from decomp.io.smps.stoch import StochFile
from decomp.io.text import FileError, quote, read_text, warn
from decomp.scenarios.extensive import extensive_form, format_count, require_room
from decomp.scenarios.sampling import FEW_OUTCOMES, Independent, Listed
from decomp.scenarios.stagewise import KEEP_STAGES
from decomp.scenarios.tree import ScenarioTree, branching, format_branching
from decomp.structure.block_problem import BlockProblem
from qp.arrays import Floats, Ints
from qp.settings import require_count

_SAMPLE = "draw a sample with scenarios=N (--scenarios N)"


@dataclass(frozen=True)
class SmpsModel:
    """The core, its random parameters and their distribution. `continuous` locates a law that cannot be listed."""

    path: Path
    core: Core
    parameters: list[Parameter]
    distribution: Independent | Listed
    continuous: tuple[int, str] | None

    def extensive_form(self, scenarios: int | None, seed: int = 0, limits: Limits = DEFAULT_LIMITS) -> BlockProblem:
        """The problem over all scenarios, or over a sample of that many."""
        require_count("seed", seed)
        if scenarios is not None:
            require_count("scenarios", scenarios, 1)
            scenarios = int(scenarios)
        self._require_size(scenarios, limits)
        tree, realised = self.distribution.realise(scenarios, np.random.default_rng(seed))
        if scenarios is not None and (thin := self.distribution.thin_stages(tree)):
            warn(self.path, None, _too_thin(tree, thin) + f", or {KEEP_STAGES}" * (self.dependence() is None))
        return self.built(tree, realised)

    def built(self, tree: ScenarioTree, realised: list[tuple[Ints, Floats]], span: range | None = None) -> BlockProblem:
        """The extensive form of a tree with its values. Of two stages, `span` keeps only some scenarios."""
        stages, offset = [], self.core.problem.offset
        for stage, (numbers, values) in enumerate(realised):
            random = [self.parameters[k] for k in numbers]
            stages.append(self.core.stage_data(stage, random, values[span] if span and stage else values))
            if Parameter("constant") in random:
                offset = -float(tree.probabilities[stage] @ values[:, random.index(Parameter("constant"))])
        if span is not None:
            tree = ScenarioTree([tree.parents[0], tree.parents[1][span]], [np.ones(1), tree.probabilities[1][span]])
        try:
            return extensive_form(stages, tree, offset, self.core.problem.maximize)
        except ValueError as error:
            raise FileError(self.path, None, str(error)) from None

    def dependence(self) -> str | None:
        """Why the stages cannot be kept apart as independent ones, if they cannot."""
        if isinstance(self.distribution, Listed):
            return "SCENARIOS lists a tree, but unexpanded stages must be independent (INDEP or BLOCKS)"
        if (stages := self.distribution.foreseen()) is not None:
            early, late = (quote(list(self.core.periods)[t]) for t in stages)
            return f"data of period {late} is revealed in period {early}, so the stages are not independent"
        if Parameter("constant") in self.parameters:
            return "the objective's constant is random, which unexpanded stages cannot hold"
        return None

    def _require_size(self, scenarios: int | None, limits: Limits) -> None:
        if scenarios is None and self.continuous is not None:
            line, name = self.continuous
            raise FileError(self.path, line, f"{quote(name)} has a continuous distribution; {_SAMPLE}")
        advice = _SAMPLE if scenarios is None else "draw fewer scenarios"
        if scenarios is None and self.dependence() is None and not self.core.problem.integer.any():
            advice = f"{KEEP_STAGES}, or {advice}"
        too_many = scenarios is not None and scenarios > limits.max_nodes
        counts = [scenarios or 0] if too_many else self.distribution.node_counts(scenarios)
        if scenarios is None and counts[-1] > limits.max_scenarios:
            excess = f"{format_count(counts[-1])} scenarios are more than the limit of {limits.max_scenarios:,}"
            raise FileError(self.path, None, f"{excess}; {advice}, or {how_to_raise('max_scenarios')}")
        if sum(counts) > limits.max_nodes:
            excess = f"a tree of {format_count(sum(counts))} nodes is more than the limit of {limits.max_nodes:,}"
            raise FileError(self.path, None, f"{excess}; {advice}, or {how_to_raise('max_nodes')}")
        require_room(counts, self.core.sizes(self.parameters), advice)


def _too_thin(sample: ScenarioTree, stages: list[int]) -> str:
    where = f"stage {stages[0] + 1} has" if len(stages) == 1 else f"{len(stages)} stages have"
    return (
        f"the sampled tree branches {format_branching(branching(sample.counts))}, so {where} too few outcomes for each "
        f"node (fewer than {FEW_OUTCOMES}): decisions partly foresee the future, and the optimum means little; draw "
        "more scenarios, or use fewer stages"
    )


def read_smps(
    core_path: Path, time_path: Path, stoch_path: Path, limits: Limits = DEFAULT_LIMITS, integers: bool = False
) -> SmpsModel:
    mps = parse_mps(core_path, limits)
    core = Core(mps, TimeFile.parse(time_path, read_text(time_path, limits), mps), integers)
    stoch = StochFile.parse(stoch_path, read_text(stoch_path, limits), core)
    continuous = (stoch.laws[0].line, stoch.laws[0].name) if stoch.laws else None
    return SmpsModel(stoch_path, core, list(stoch.parameters), distribution(stoch), continuous)
