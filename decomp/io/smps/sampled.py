"""A sample of a two-stage SMPS model as `Scenarios`, of which each worker builds only its own."""

import numpy as np

from decomp.io.limits import Limits, how_to_raise
from decomp.io.smps.model import SmpsModel
from decomp.io.text import FileError
from decomp.scenarios.extensive import NodeNames
from decomp.scenarios.made import Scenarios
from decomp.scenarios.sampling import Independent
from decomp.structure.block_problem import BlockProblem
from qp.problem import restrict
from qp.settings import require_count


class Sample(Scenarios):
    """Every worker draws all the random numbers of `SmpsModel.extensive_form`, so the sample is the same as there."""

    def __init__(self, model: SmpsModel, count: int, seed: int, limits: Limits) -> None:
        require_count("seed", seed)
        require_count("scenarios", count, 1)
        if count >= limits.max_nodes:
            excess = f"{count:,} scenarios are more than the limit of {limits.max_nodes:,} nodes"
            raise FileError(model.path, None, f"{excess}; draw fewer, or {how_to_raise('max_nodes')}")
        self.model, self.count, self._seed = model, int(count), seed
        one = model.extensive_form(1, seed, limits)
        rows, columns = (np.count_nonzero(labels == 0) for labels in (one.row_block, one.col_block))
        self.first, self.one_scenario = restrict(one.problem, slice(rows), slice(columns)), one
        self.first.row_names, self.first.col_names = (
            list(names or ())[:size]
            for names, size in ((one.problem.row_names, rows), (one.problem.col_names, columns))
        )

    @staticmethod
    def can_draw(model: SmpsModel) -> bool:
        """Whether the model has two stages, and a random second one that is drawn from independent laws."""
        laws = model.distribution
        return isinstance(laws, Independent) and laws.node_counts(2) == [1, 2] and not model.core.problem.integer.any()

    def part(self, span: range) -> BlockProblem:
        blocks = self.model.built(*self.model.distribution.realise(self.count, np.random.default_rng(self._seed)), span)
        for names in (blocks.problem.row_names, blocks.problem.col_names):
            assert isinstance(names, NodeNames)
            names.skip(span.start)
        return blocks
