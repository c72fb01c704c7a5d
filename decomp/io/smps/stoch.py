"""The stoch file parser."""

from dataclasses import dataclass, field
from pathlib import Path

from decomp.io.mps.parser import BOUND_TYPES, DROPPED, OBJECTIVE, VALUED_BOUNDS
from decomp.io.mps.problem import bound_values
from decomp.io.mps.records import Fields, SectionParser
from decomp.io.smps.core import Core, Parameter
from decomp.io.text import BadRecord, finite_number, number, quote

_MODES = ("REPLACE", "ADD", "MULTIPLY")
_LAWS = {"INDEP": ("DISCRETE", "UNIFORM", "NORMAL"), "BLOCKS": ("DISCRETE",), "SCENARIOS": ("DISCRETE",)}
_REFUSED = ("CHANCE", "ICC", "NODES", "DISTRIB", "SIMPLE", "ROBUST", "PLINQUAD", "LINTR", "EXPECTATION")


@dataclass
class Outcome:
    """One realisation of an element or a block, or one scenario. `stage` is None if no known period is named."""

    name: str
    line: int
    stage: int | None
    probability: float
    parent: str = ""
    values: dict[int, float] = field(default_factory=dict)  # by the parameter's number


@dataclass
class Law:
    """A continuous element, equal to `shift + scale * u` for a standard normal or uniform u."""

    name: str
    line: int
    stage: int | None
    normal: bool
    terms: dict[int, tuple[float, float]]  # by the parameter's number: shift and scale


class StochFile(SectionParser):
    """The contents of a stoch file, with ADD and MULTIPLY applied to the core's values."""

    keywords = frozenset({"STOCH", "NAME", "ENDATA", *_LAWS, *_REFUSED})

    def __init__(self, path: Path, core: Core) -> None:
        super().__init__(path)
        self.core = core
        self.parameters: dict[Parameter, int] = {}
        self.factors: dict[object, list[Outcome]] = {}
        self.laws: list[Law] = []
        self.scenarios: dict[str, Outcome] = {}
        self._rows, self._columns = core.mps.rows, core.mps.columns
        self._law, self._mode = "DISCRETE", "REPLACE"
        self._outcome: Outcome | None = None
        self._rhs_name: str | None = None

    def is_name(self, token: str) -> bool:
        return self.core.mps.is_name(token)

    def open_section(self, keyword: str, words: Fields) -> None:
        if keyword in _REFUSED:
            raise BadRecord(f"section {keyword} is not supported; those that are: {', '.join(_LAWS)}")
        self._law, self._mode, self._outcome = "DISCRETE", "REPLACE", None
        if keyword not in _LAWS:
            self.handle = self.ignore_record if keyword == "ENDATA" else self.refuse_record
            return
        for word in " ".join(words).upper().split():
            if word in _MODES:
                self._mode = word
            elif word in _LAWS[keyword]:
                self._law = word
            else:
                raise BadRecord(f"{keyword} {quote(word)} is not supported; the laws are: {', '.join(_LAWS[keyword])}")
        self.handle = self._element if keyword == "INDEP" else self._outcome_record

    def _element(self, fields: Fields) -> None:
        """name row value [period] probability, where a bound has its type in front."""
        start = self._bound_length(fields) or 2
        if len(fields) - start not in (2, 3):
            raise self.misshapen(fields, "a column, a row, a value, optionally a period, and a probability")
        name = " ".join(fields[start - 2 : start])
        stage = self.core.periods.get(fields[-2]) if len(fields) - start == 3 else None
        targets = self._targets(fields[:start], fields[start])
        if self._law == "DISCRETE":
            outcome = Outcome(name, self.line_number, stage, _probability(fields[-1]))
            self._assign(outcome, targets)
            if targets:
                self.factors.setdefault(tuple(outcome.values), []).append(outcome)
            return
        a, b = finite_number(fields[start]), finite_number(fields[-1])
        normal = self._law == "NORMAL"
        if b < (0 if normal else a):
            raise BadRecord(f"the variance {b} is negative" if normal else f"the interval from {a} to {b} is empty")
        spread = b**0.5 if normal else b - a
        terms = {
            self._number_of(p): (self._applied(p, a), self._applied(p, spread) if self._mode == "MULTIPLY" else spread)
            for p, _ in targets
        }
        if terms:
            self.laws.append(Law(name, self.line_number, stage, normal, terms))

    def _outcome_record(self, fields: Fields) -> None:
        opener = "BL" if self.section == "BLOCKS" else "SC"
        if fields[0].upper() == opener and not self._is_entry(fields):
            self._outcome = self._block(fields) if opener == "BL" else self._scenario(fields)
            return
        start = self._bound_length(fields)
        if not (len(fields) - start <= 1 if start else len(fields) in (3, 5)):
            raise self.misshapen(fields, "a column and one or two pairs of row and value")
        if self._outcome is None:
            raise BadRecord(f"expected a {opener} record before the entry {quote(fields[0])}")
        if start:
            self._assign(self._outcome, self._targets(fields[:start], fields[-1]))
        else:
            for k in range(1, len(fields), 2):
                self._assign(self._outcome, self._targets([fields[0], fields[k]], fields[k + 1]))

    def _block(self, fields: Fields) -> Outcome:
        if len(fields) not in (3, 4):
            raise self.misshapen(fields, "BL, a block, a period and a probability")
        stage = self.core.periods.get(fields[2]) if len(fields) == 4 else None
        outcome = Outcome(fields[1], self.line_number, stage, _probability(fields[-1]))
        self.factors.setdefault(tuple(fields[1:-1]), []).append(outcome)
        return outcome

    def _scenario(self, fields: Fields) -> Outcome:
        if len(fields) not in (4, 5, 6):
            raise self.misshapen(fields, "SC, a scenario, its parent, a probability and a period")
        name, parent = fields[1:3]
        if name in self.scenarios:
            raise BadRecord(f"scenario {quote(name)} is declared twice")
        if parent not in self.scenarios:
            if parent.strip("'\"").upper() != "ROOT":
                raise BadRecord(f"the parent {quote(parent)} is neither ROOT nor an earlier scenario")
            parent = ""
        stage = self.core.periods.get(fields[4]) if len(fields) > 4 else None
        self.scenarios[name] = Outcome(name, self.line_number, stage, _probability(fields[3]), parent)
        return self.scenarios[name]

    def _is_entry(self, fields: Fields) -> bool:
        """Whether a record that starts like a keyword is an entry of a column with that name."""
        return fields[0] in self._columns and len(fields) > 2 and fields[1] in self._rows

    def _bound_length(self, fields: Fields) -> int:
        """The number of fields that name a bound (type, set if any, column); 0 if the record is no bound."""
        if fields[0].upper() not in BOUND_TYPES or len(fields) < 2 or self._is_entry(fields):
            return 0
        named_set = len(fields) > 2 and (fields[2] in self._columns or fields[1] not in self._columns)
        return 3 if named_set else 2

    def _targets(self, names: Fields, token: str) -> list[tuple[Parameter, float]]:
        """The parameters that an entry sets, each with its value as written."""
        kind = names[0].upper()
        if kind in BOUND_TYPES and not (names[0] in self._columns and len(names) == 2 and names[1] in self._rows):
            if names[-1] not in self._columns:
                raise BadRecord(f"the core has no column {quote(names[-1])}")
            values = bound_values(kind, number(token) if kind in VALUED_BOUNDS else 0.0)
            sides = zip(("lower", "upper"), values, strict=True)
            return [(Parameter(side, 0, self._columns[names[-1]]), v) for side, v in sides if v is not None]
        if names[1] not in self._rows:
            raise BadRecord(f"the core has no row {quote(names[1])}")
        if (row := self._rows[names[1]]) == DROPPED:
            return []
        parameter = self._parameter(names[0], row)
        return [(parameter, (number if parameter.kind in ("rhs", "range") else finite_number)(token))]

    def _parameter(self, name: str, row: int) -> Parameter:
        sets = self.core.mps.set_names
        if name in self._columns:
            if name == sets.get("RHS"):
                raise BadRecord(f"{quote(name)} names both a column and the right-hand side of the core; rename one")
            column = self._columns[name]
            if row == OBJECTIVE:
                return Parameter("c", 0, column)
            if self.core.col_stage[column] > self.core.row_stage[row]:
                raise BadRecord(self.core.anticipation(row, column))
            return Parameter("A", row, column)
        if row >= 0 and name != sets.get("RHS") and (name == sets.get("RANGES") or name.upper() == "RANGES"):
            return Parameter("range", row)
        if name.upper() not in ("RHS", sets.get("RHS", "").upper()):
            self._adopt_rhs_name(name, row)
        elif self._rhs_name is not None and self._rhs_name.upper() not in ("RHS", sets.get("RHS", "").upper()):
            raise BadRecord(f"the right-hand side is {quote(name)}, so {quote(self._rhs_name)} above is unknown")
        self._rhs_name = self._rhs_name or name
        return Parameter("constant") if row == OBJECTIVE else Parameter("rhs", row)

    def _adopt_rhs_name(self, name: str, row: int) -> None:
        """The file may have one name of its own for the right-hand side. Any other is a misspelt column."""
        if self._rhs_name not in (None, name) or row == OBJECTIVE:
            raise BadRecord(f"the core has no column or right-hand side {quote(name)}")
        if not name.upper().startswith(("RHS", "RIGHT")):
            self.warn_once("rhs", f"{quote(name)} is not a name in the core, and is read as the right-hand side")

    def _assign(self, outcome: Outcome, targets: list[tuple[Parameter, float]]) -> None:
        for parameter, written in targets:
            value = self._applied(parameter, written)
            if outcome.values.setdefault(self._number_of(parameter), value) != value:
                raise BadRecord(f"{quote(outcome.name)} has given this entry another value already")

    def _applied(self, parameter: Parameter, value: float) -> float:
        if self._mode != "REPLACE":
            base = self.core.value_of(parameter)
            value = base + value if self._mode == "ADD" else base * value
            if value != value:
                raise BadRecord(f"{self._mode} needs a finite value in the core")
        return value

    def _number_of(self, parameter: Parameter) -> int:
        return self.parameters.setdefault(parameter, len(self.parameters))


def _probability(token: str) -> float:
    value = number(token)
    if not 0 <= value <= 1 + 1e-6:
        raise BadRecord(f"expected a probability between 0 and 1, found {quote(token)}")
    return value
