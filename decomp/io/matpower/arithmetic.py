"""The plain arithmetic with which some cases rescale their tables, such as `mpc.bus(:, PD) = mpc.bus(:, PD) / 1e3`."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from decomp.io.text import BadRecord, quote
from qp.arrays import Floats, Ints

# What each of MATPOWER's index functions returns, in order. A name without a value has that of the one before, plus 1.
_INDEX_FUNCTIONS = {
    "idx_bus": "PQ PV REF NONE BUS_I=1 BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX "
    "MU_VMIN",
    "idx_brch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF=14 QF PT QT MU_SF MU_ST "
    "ANGMIN=12 ANGMAX MU_ANGMIN=20 MU_ANGMAX",
    "idx_gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX=22 MU_PMIN MU_QMAX MU_QMIN PC1=11 PC2 "
    "QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
    "idx_cost": "PW_LINEAR POLYNOMIAL MODEL=1 STARTUP SHUTDOWN NCOST COST",
}
_FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "sin", "cos", "tan")},
    **{"a" + name: getattr(np, "arc" + name) for name in ("sin", "cos", "tan")},
}
_OPERATORS: dict[str, Any] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_NUMBER = r"(?:[0-9]+(?:\.(?![*/^]))?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"{_NUMBER}|[A-Za-z]\w*(?:\.[A-Za-z]\w*)*|\.[*/^]|\S")
_MOST_NESTED = 50


class Workspace:
    """The values that a case file has named so far, each as a matrix. `field_of` tells which names are the case's."""

    def __init__(self, fields: dict[str, Any], field_of: Callable[[str], str | None]) -> None:
        self._fields, self._field_of = fields, field_of
        self._variables = {"pi": np.array([[np.pi]]), "Inf": np.array([[np.inf]]), "inf": np.array([[np.inf]])}

    def __getitem__(self, name: str) -> Floats:
        field = self._field_of(name)
        value = self._variables.get(name) if field is None else self._fields.get(field)
        if value is None:
            raise BadRecord(f"{quote(name)} is not a value that the file has given, nor a simple function")
        return value

    def define_constants(self) -> None:
        for function in _INDEX_FUNCTIONS:
            self.bind([name for name, _ in _indices(function)], function)

    def bind(self, names: list[str], function: str) -> None:
        """`[PQ, PV, ...] = idx_bus` goes by position, whatever the names."""
        if function not in _INDEX_FUNCTIONS or len(names) > len(indices := _indices(function)):
            raise BadRecord(f"{quote(function)} is not an index function of MATPOWER with so many results")
        self._variables |= {name: np.array([[index]]) for name, (_, index) in zip(names, indices, strict=False)}

    def define(self, name: str, text: str) -> None:
        """A variable that is not plain arithmetic does no harm until it is used."""
        try:
            self._variables[name] = self.evaluate(text)
        except BadRecord:
            self._variables.pop(name, None)

    def evaluate(self, text: str) -> Floats:
        return _Expression(text, self).whole()

    def assign(self, target: str, text: str) -> None:
        """Set a part of a matrix, such as `mpc.bus(:, [PD, QD])`."""
        table, rows, columns = _Expression(target, self).part()
        value = self.evaluate(text)
        if value.shape not in ((1, 1), (rows.size, columns.size)):
            raise BadRecord(f"its sides have the shapes {(rows.size, columns.size)} and {value.shape}")
        table[np.ix_(rows, columns)] = value


def _indices(function: str) -> list[tuple[str, float]]:
    indices, value = [], 0.0
    for entry in _INDEX_FUNCTIONS[function].split():
        name, _, given = entry.partition("=")
        value = float(given or value + 1)
        indices.append((name, value))
    return indices


class _Expression:
    """Evaluates by recursive descent, with MATLAB's precedence. Products of matrices are refused."""

    def __init__(self, text: str, workspace: Workspace) -> None:
        if text.count("(") > _MOST_NESTED:
            raise BadRecord("it has too many brackets")
        self._rest, self._workspace = ["", *reversed(_TOKEN.findall(text))], workspace

    def whole(self) -> Floats:
        with np.errstate(all="ignore"):
            value = self._sum()
        self._expect("")
        if np.isnan(value).any():
            raise BadRecord("its value is not a real number")
        return value.copy()

    def part(self) -> tuple[Floats, Ints, Ints]:
        table = self._workspace[self._rest.pop()]
        rows, columns = self._subscripts(table)
        self._expect("")
        return table, rows, columns

    def _sum(self) -> Floats:
        return self._chain(self._product, "+", "-")

    def _product(self) -> Floats:
        return self._chain(lambda: self._signed(self._power), "*", "/", ".*", "./")

    def _power(self) -> Floats:
        return self._chain(lambda: self._signed(self._operand), "^", ".^")

    def _signed(self, operand: Callable[[], Floats]) -> Floats:
        sign = 1
        while token := self._take("+", "-"):
            sign *= -1 if token == "-" else 1
        return sign * operand()

    def _chain(self, operand: Callable[[], Floats], *operators: str) -> Floats:
        left = operand()
        while operator := self._take(*operators):
            right = operand()
            scalars = {"*": left.size == 1 or right.size == 1, "/": right.size == 1, "^": left.size == right.size == 1}
            if not scalars.get(operator, 1 in (left.size, right.size) or left.shape == right.shape):
                raise BadRecord(f"{quote(operator)} joins matrices of the shapes {left.shape} and {right.shape}")
            left = _OPERATORS[operator[-1]](left, right)
        return left

    def _operand(self) -> Floats:
        if self._take("["):
            return self._list()
        if self._rest[-1] == "(" or (self._rest[-1] in _FUNCTIONS and self._rest[-2] == "("):
            function = _FUNCTIONS.get(self._take(*_FUNCTIONS), np.asarray)
            self._expect("(")
            value = function(self._sum())
            self._expect(")")
            return value
        value = self._single()
        return value[np.ix_(*self._subscripts(value))] if self._rest[-1] == "(" else value

    def _single(self) -> Floats:
        """A number or a name."""
        if re.fullmatch(_NUMBER, token := self._rest[-1]):
            return np.array([[float(self._rest.pop())]])
        if not token[:1].isalpha():
            raise self._unexpected()
        return self._workspace[self._rest.pop()]

    def _list(self) -> Floats:
        entries = [self._single()]
        while not self._take("]"):
            self._take(",")
            entries.append(self._single())
        if any(len(entry) != 1 for entry in entries):
            raise BadRecord("it joins matrices")
        return np.hstack(entries)

    def _subscripts(self, table: Floats) -> tuple[Ints, Ints]:
        self._expect("(")
        rows = self._subscript(table.shape[0])
        self._expect(",")
        columns = self._subscript(table.shape[1])
        self._expect(")")
        return rows, columns

    def _subscript(self, size: int) -> Ints:
        """`:`, a number, a list or a range `a:b`, counted from 0."""
        if self._take(":"):
            return np.arange(size)
        start = self._places(size)
        return np.arange(start[0], self._places(size)[0] + 1) if start.size == 1 and self._take(":") else start

    def _places(self, size: int) -> Ints:
        places = np.array([size]) if self._take("end") else self._sum().ravel()
        if not places.size or not np.isin(places, np.arange(1, size + 1)).all():
            raise BadRecord(f"an index is not a whole number from 1 to {size}")
        return places.astype(np.int64) - 1

    def _take(self, *tokens: str) -> str:
        return self._rest.pop() if self._rest[-1] in tokens else ""

    def _expect(self, token: str) -> None:
        if self._rest[-1] != token:
            raise self._unexpected()
        self._rest.pop()

    def _unexpected(self) -> BadRecord:
        return BadRecord(f"{quote(self._rest[-1])} is not plain arithmetic" if self._rest[-1] else "it is incomplete")
