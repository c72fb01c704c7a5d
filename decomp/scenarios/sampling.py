"""Distributions of the random data, and the trees that list or sample them.

The data are numbered parameters. A distribution yields a tree and, for each stage, the numbers of the parameters
that vary in it and their values at each of its nodes.
"""

import math
from dataclasses import dataclass

import numpy as np

from decomp.scenarios.tree import ScenarioTree, branching
from qp.arrays import Floats, Ints

FEW_OUTCOMES = 5  # with fewer, a node's decision is fitted to the draws rather than to their distribution

Realised = tuple[ScenarioTree, list[tuple[Ints, Floats]]]


@dataclass(frozen=True)
class Discrete:
    """Parameters that are revealed together in `stage`, with a row of `values` per outcome."""

    stage: int
    parameters: Ints
    values: Floats
    probabilities: Floats

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        return self.values[rng.choice(len(self.values), count, p=self.probabilities / self.probabilities.sum())]


@dataclass(frozen=True)
class Continuous:
    """Parameters equal to `shift + scale * u`, for one u that is standard normal, or else uniform on [0, 1]."""

    stage: int
    parameters: Ints
    normal: bool
    shift: Floats
    scale: Floats

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        return self.shift + self.scale * (rng.standard_normal if self.normal else rng.random)((count, 1))


Revealed = list[tuple[Discrete | Continuous, Floats]]  # factors, each with its values at the nodes of its stage


@dataclass(frozen=True)
class Independent:
    """Factors that are independent of each other. `used_in[p]` is the stage whose data holds parameter p."""

    factors: list[Discrete | Continuous]
    used_in: Ints
    stages: int

    def node_counts(self, scenarios: int | None) -> list[int]:
        """The nodes per stage of the full tree, or of a sample.

        A sample branches about equally at each stage that reveals something. Separate paths would not do: they tell
        the second stage the whole future.
        """
        counts = [1]
        random = self._random_stages()
        for stage in range(1, self.stages):
            if scenarios is None:
                counts.append(counts[-1] * math.prod(len(f.values) for f in self._listed(stage)))
            elif stage in random:
                stages_left = len(random) - random.index(stage)
                children = round((scenarios / counts[-1]) ** (1 / stages_left))
                counts.append(scenarios if stages_left == 1 else min(counts[-1] * children, scenarios))
            else:
                counts.append(counts[-1])
        return counts

    def realise(self, scenarios: int | None, rng: np.random.Generator) -> Realised:
        counts = self.node_counts(scenarios)
        tree = ScenarioTree([], [])
        revealed: Revealed = []
        for stage, count in enumerate(counts):
            parents = np.arange(count) * counts[max(stage - 1, 0)] // count
            if scenarios is None:
                listed, weights = self._combinations(stage, count)
                revealed += listed
            else:
                weights = 1 / np.bincount(parents)[parents]
                revealed += [(factor, factor.draw(count, rng)) for factor in self.factors if factor.stage == stage]
            tree.parents.append(parents)
            tree.probabilities.append(weights * tree.probabilities[-1][parents] if stage else np.ones(1))
        return tree, [self._stage_values(stage, tree, revealed) for stage in range(self.stages)]

    def foreseen(self) -> tuple[int, int] | None:
        """A stage that reveals random data of a later one, and that later stage."""
        for factor in self.factors:
            last = int(self.used_in[factor.parameters].max(initial=0))
            if last > factor.stage and (isinstance(factor, Continuous) or len(factor.values) > 1):
                return factor.stage, last
        return None

    def outcome_count(self, stage: int) -> float:
        """The number of a stage's outcomes, which is infinite if it has a continuous law."""
        if any(factor.stage == stage and isinstance(factor, Continuous) for factor in self.factors):
            return math.inf
        return math.prod(len(factor.values) for factor in self._listed(stage))

    def stage_outcomes(self, stage: int, sample: int | None, rng: np.random.Generator) -> tuple[Ints, Floats, Floats]:
        """A stage's parameters, their values in all its outcomes or in a sample, and the outcomes' probabilities.

        No data may be `foreseen`.
        """
        if sample is None:
            revealed, chances = self._combinations(stage, int(self.outcome_count(stage)))
        else:
            revealed = [(factor, factor.draw(sample, rng)) for factor in self.factors if factor.stage == stage]
            chances = np.full(sample, 1 / sample)
        revealed += [(f, f.values) for f in self.factors if f.stage < stage and isinstance(f, Discrete)]
        parameters, values = [np.zeros(0, int)], [np.zeros((chances.size, 0))]
        for factor, drawn in revealed:
            if (here := self.used_in[factor.parameters] == stage).any():
                parameters.append(factor.parameters[here])
                values.append(np.broadcast_to(drawn[:, here], (chances.size, here.sum())))
        return np.concatenate(parameters), np.hstack(values), chances

    def thin_stages(self, sample: ScenarioTree) -> list[int]:
        """The random stages in which a sample has too few outcomes for each node. With one, the caller chose them."""
        random, children = self._random_stages(), branching(sample.counts)
        return [stage for stage in random if children[stage - 1] < FEW_OUTCOMES and len(random) > 1]

    def _random_stages(self) -> list[int]:
        return sorted({f.stage for f in self.factors if isinstance(f, Continuous) or len(f.values) > 1})

    def _listed(self, stage: int) -> list[Discrete]:
        return [factor for factor in self.factors if factor.stage == stage and isinstance(factor, Discrete)]

    def _combinations(self, stage: int, count: int) -> tuple[Revealed, Floats]:
        """The values and probabilities at `count` nodes that run through the stage's outcomes again and again."""
        revealed, weights, stride = Revealed(), np.ones(count), 1
        for listed in reversed(self._listed(stage)):  # the file's last factor varies fastest
            outcome = np.arange(count) // stride % len(listed.values)
            revealed.append((listed, listed.values[outcome]))
            weights *= listed.probabilities[outcome]
            stride *= len(listed.values)
        return revealed, weights

    def _stage_values(self, stage: int, tree: ScenarioTree, revealed: Revealed) -> tuple[Ints, Floats]:
        paths = tree.ancestors(stage)
        parameters, values = [np.zeros(0, int)], [np.zeros((len(paths), 0))]
        for factor, drawn in revealed:
            if (here := self.used_in[factor.parameters] == stage).any():
                parameters.append(factor.parameters[here])
                values.append(drawn[:, here][paths[:, factor.stage]])
        return np.concatenate(parameters), np.hstack(values)


@dataclass(frozen=True)
class Listed:
    """A tree that is given in full, with its values."""

    tree: ScenarioTree
    values: list[tuple[Ints, Floats]]

    def node_counts(self, scenarios: int | None) -> list[int]:
        """The nodes per stage; for a sample, the most that it can have."""
        if scenarios is None or self.tree.counts[-1] == 1:
            return self.tree.counts
        return [*(min(count, scenarios) for count in self.tree.counts[:-1]), scenarios]

    def realise(self, scenarios: int | None, rng: np.random.Generator) -> Realised:
        """A sample draws leaves with replacement. Their paths share the nodes that they share in the full tree."""
        if scenarios is None or self.tree.counts[-1] == 1:
            return self.tree, self.values
        chances = self.tree.probabilities[-1]
        nodes = np.sort(rng.choice(chances.size, scenarios, p=chances / chances.sum()))
        weights = np.full(scenarios, 1 / scenarios)
        parents, probabilities, values = [], [], []
        for up, (parameters, table) in zip(self.tree.parents[::-1], self.values[::-1], strict=True):
            values.append((parameters, table[nodes]))
            probabilities.append(weights)
            nodes, kept_parent = np.unique(up[nodes], return_inverse=True)
            parents.append(kept_parent)
            weights = np.bincount(kept_parent, weights)
        probabilities[-1] = np.ones(1)
        return ScenarioTree(parents[::-1], probabilities[::-1]), values[::-1]

    def thin_stages(self, sample: ScenarioTree) -> list[int]:
        """The stages in which a sample has few outcomes for each node, and lacks a quarter of the full tree's."""
        full, children = np.array(branching(self.tree.counts)), np.array(branching(sample.counts))
        thin = (full > 1) & (children < np.minimum(FEW_OUTCOMES, 0.75 * full))
        return (1 + np.flatnonzero(thin)).tolist() if np.sum(full > 1) > 1 else []
