"""From the records of a stoch file to the distribution that they describe."""

from collections.abc import Iterable

import numpy as np

from decomp.io.smps.stoch import Law, Outcome, StochFile
from decomp.io.text import FileError, quote, warn
from decomp.scenarios.sampling import Continuous, Discrete, Independent, Listed
from decomp.scenarios.tree import ScenarioTree
from qp.arrays import Floats, Ints
from qp.runtime.memory import require_memory

_ROUNDED = 1e-6  # probabilities that miss a total of 1 by more than this get a warning
_MISSING = 0.15  # and by more than this an error: that is no rounding, but outcomes lost or listed twice


def distribution(stoch: StochFile) -> Independent | Listed:
    builder = _Builder(stoch)
    if not stoch.scenarios:
        return builder.independent()
    if stoch.factors or stoch.laws:
        line = next(iter(stoch.scenarios.values())).line
        raise FileError(stoch.path, line, "SCENARIOS cannot be combined with INDEP or BLOCKS")
    return builder.listed()


class _Builder:
    def __init__(self, stoch: StochFile) -> None:
        self._stoch = stoch
        self._periods = list(stoch.core.periods)
        self._base = np.array([stoch.core.value_of(parameter) for parameter in stoch.parameters])
        self._used_in = np.array([stoch.core.stage_of(parameter) for parameter in stoch.parameters], dtype=int)

    def independent(self) -> Independent:
        stoch = self._stoch
        factors: list[Discrete | Continuous] = [self._discrete(outcomes) for outcomes in stoch.factors.values()]
        factors += [self._continuous(law) for law in stoch.laws]
        sources: list[Outcome | Law] = [*(outcomes[0] for outcomes in stoch.factors.values()), *stoch.laws]
        owner: dict[int, Outcome | Law] = {}
        for factor, source in zip(factors, sources, strict=True):
            for parameter in factor.parameters.tolist():
                if (other := owner.setdefault(parameter, source)) is not source:
                    raise self._error(source, f"sets an entry that {quote(other.name)} (line {other.line}) sets too")
        self._check_totals([(quote(outcomes[0].name), outcomes) for outcomes in stoch.factors.values()])
        return Independent(factors, self._used_in, len(self._periods))

    def listed(self) -> Listed:
        """A scenario shares its parent's nodes before the stage where it branches, and has its own from there on."""
        scenarios = list(self._stoch.scenarios.values())
        self._check_totals([("the scenarios", scenarios)])
        self._require_room(len(scenarios), self._base.size)
        position = {"": 0} | {scenario.name: k for k, scenario in enumerate(scenarios, 1)}  # 0 is the core
        table = np.tile(self._base, (len(scenarios) + 1, 1))
        owners = np.zeros((len(scenarios) + 1, len(self._periods)), int)  # whose node a scenario passes through
        for k, scenario in enumerate(scenarios, 1):
            parent, given = position[scenario.parent], list(scenario.values)
            table[k], owners[k] = table[parent], owners[parent]
            table[k, given] = list(scenario.values.values())
            changed = self._used_in[given][table[k, given] != table[parent, given]]
            stage = self._earliest(self._used_in[given], 1) if scenario.stage is None else scenario.stage
            owners[k, max(stage, 1) :] = k
            if k == 1:  # the first scenario may restate the first stage, for all
                table[0, self._used_in == 0] = table[1, self._used_in == 0]
                changed = changed[changed > 0]
            if changed.size and changed.min() < max(stage, 1):
                period = quote(self._periods[changed.min()])
                raise self._error(scenario, f"changes data of period {period}, which it shares with its parent")
        return self._tree(table, owners[1:], np.array([scenario.probability for scenario in scenarios]))

    def _tree(self, table: Floats, owners: Ints, chances: Floats) -> Listed:
        names, scenarios = [""], ["ROOT", *self._stoch.scenarios]
        tree, values = ScenarioTree([], [], names), []
        node_before = np.zeros(len(owners), int)
        for stage in range(len(self._periods)):
            owner, member, node = np.unique(owners[:, stage], return_index=True, return_inverse=True)
            tree.parents.append(node_before[member])
            tree.probabilities.append(np.bincount(node, chances).astype(float) if stage else np.ones(1))
            parameters = np.flatnonzero(self._used_in == stage)
            values.append((parameters, table[np.ix_(owner, parameters)]))
            if stage:  # a node is called after the scenario that owns it, and only a leaf without the period
                period = f"/{self._periods[stage]}" * (stage < len(self._periods) - 1)
                names += [scenarios[k] + period for k in owner]
            node_before = node
        return Listed(tree, values)

    def _discrete(self, outcomes: list[Outcome]) -> Discrete:
        """What an outcome omits comes from the first outcome, and what that omits from the core."""
        parameters = np.array(sorted({p for outcome in outcomes for p in outcome.values}), dtype=int)
        self._require_room(len(outcomes), parameters.size)
        values = np.tile(self._base[parameters], (len(outcomes), 1))
        for k, outcome in enumerate(outcomes):
            if outcome.stage != outcomes[0].stage and None not in (outcome.stage, outcomes[0].stage):
                raise self._error(outcome, f"has another period on line {outcomes[0].line}")
            values[k] = values[0]
            values[k, np.searchsorted(parameters, list(outcome.values))] = list(outcome.values.values())
        stage = self._reveal_stage(outcomes[0], parameters, len(outcomes) > 1)
        return Discrete(stage, parameters, values, np.array([outcome.probability for outcome in outcomes]))

    def _continuous(self, law: Law) -> Continuous:
        parameters = np.array(list(law.terms))
        shift, scale = np.array(list(law.terms.values())).T
        return Continuous(self._reveal_stage(law, parameters, True), parameters, law.normal, shift, scale)

    def _reveal_stage(self, source: Outcome | Law, parameters: Ints, varies: bool) -> int:
        needed = self._earliest(self._used_in[parameters], 0)
        stage = needed if source.stage is None else source.stage
        if not varies:
            return min(stage, needed)
        if stage > needed:
            late, early = quote(self._periods[stage]), quote(self._periods[needed])
            raise self._error(source, f"is revealed in period {late}, but holds data of the earlier period {early}")
        if stage == 0:
            raise self._error(
                source, f"is random in the first period, {quote(self._periods[0])}, which must be certain"
            )
        return stage

    def _earliest(self, stages: Ints, least: int) -> int:
        return int(stages[stages >= least].min(initial=len(self._periods) - 1))

    def _check_totals(self, groups: Iterable[tuple[str, list[Outcome]]]) -> None:
        totals = [(sum(o.probability for o in outcomes), name, outcomes[0].line) for name, outcomes in groups]
        total, name, line = max(totals, key=lambda entry: abs(entry[0] - 1), default=(1.0, "", 0))
        finding = f"the probabilities of {name} sum to {total:.7g}"
        if abs(total - 1) > _MISSING:
            raise FileError(self._stoch.path, line, f"{finding}, not 1; outcomes are missing or repeated")
        if abs(total - 1) > _ROUNDED:
            warn(self._stoch.path, line, f"{finding}; they are used as written")

    def _require_room(self, outcomes: int, parameters: int) -> None:
        what = f"the table of {outcomes:,} outcomes of {parameters:,} random entries in {self._stoch.path}"
        require_memory(16 * outcomes * parameters, what, "list fewer outcomes")

    def _error(self, source: Outcome | Law, fault: str) -> FileError:
        return FileError(self._stoch.path, source.line, f"{quote(source.name)} {fault}")
