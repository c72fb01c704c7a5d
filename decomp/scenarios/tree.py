"""Scenario trees, held stage by stage."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np

from qp.arrays import Floats, Ints


@dataclass(frozen=True)
class ScenarioTree:
    """For each stage, its nodes' parents (counted within the stage before) and the probabilities of reaching them.

    `names`, if there are any, are those of all nodes, stage after stage.
    """

    parents: list[Ints]
    probabilities: list[Floats]
    names: list[str] | None = None

    @property
    def counts(self) -> list[int]:
        """The number of nodes in each stage."""
        return [parents.size for parents in self.parents]

    def ancestors(self, stage: int) -> Ints:
        """Entry [k, s] is the node of stage s on the way to node k of `stage`."""
        paths = np.empty((self.parents[stage].size, stage + 1), np.int64)
        paths[:, stage] = np.arange(len(paths))
        for s in range(stage, 0, -1):
            paths[:, s - 1] = self.parents[s][paths[:, s]]
        return paths

    def flat_parents(self) -> Ints:
        """The parents when the nodes are numbered through, stage after stage."""
        starts = np.cumsum([0, *self.counts])
        return np.concatenate([[-1], *(start + up for start, up in zip(starts, self.parents[1:], strict=False))])


def branching(counts: Sequence[int]) -> list[float]:
    """For each stage after the first, the mean number of its nodes that share a parent."""
    return [count / before for before, count in pairwise(counts)]


def format_branching(children: Sequence[float]) -> str:
    """Such as `10 x 10 x 9.5`, or `1 (40 stages) x 2`."""
    runs = [(text, len(list(run))) for text, run in groupby(f"{round(mean, 2):,.10g}" for mean in children)]
    return " x ".join(
        f"{text} ({length} stages)" if length > 4 else " x ".join([text] * length) for text, length in runs
    )
