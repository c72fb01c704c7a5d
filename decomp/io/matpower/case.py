"""The statements of a case file: tables of numbers, and plain arithmetic on them. Any other code is refused."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from decomp.io.limits import DEFAULT_LIMITS, Limits
from decomp.io.matpower.arithmetic import Workspace
from decomp.io.text import BadRecord, FileError, number, quote, read_lines
from decomp.nonlinear.power_flow.model import PowerFlow
from decomp.nonlinear.power_flow.network import TABLES, CaseError
from qp.arrays import Floats

Lines: TypeAlias = list[tuple[int, str]]  # numbered

_STRING = re.compile(r"""'[^']*'|"[^"]*\"""")
_COMMENT = re.compile(r"[%#]")
_ASSIGNMENT = re.compile(r"(\w+(?:\s*\.\s*\w+)*)\s*(\([^=;]*\))?\s*=(?!=)\s*")
_INDEX_NAMES = re.compile(r"\[([\w\s,~]*)\]\s*=\s*(\w+)\s*(?:;|$)")
_KEYWORD = re.compile(r"(function)\b.*|(end|endfunction|return|define_constants)\s*(?:;|$)", re.IGNORECASE)
_NOT_RUN = "code is not run, so write the case out with savecase"
_FIELDS = {name.lower(): name for name in ("baseMVA", *TABLES, "dcline")}
_EXTENSIONS = {"A": "extra constraints", "N": "extra costs", "storage": "storage", "busdc": "DC grids"}


def read_case(path: Path, areas: int | None = None, limits: Limits = DEFAULT_LIMITS) -> PowerFlow:
    """The optimal power flow of a case, by its own areas or split into `areas` parts."""
    case, places = read_tables(path, limits)
    try:
        return PowerFlow(case, areas)
    except CaseError as error:
        raise FileError(path, places[error.table][error.row], str(error)) from None
    except ValueError as error:
        raise FileError(path, None, str(error)) from None


def read_tables(path: Path, limits: Limits = DEFAULT_LIMITS) -> tuple[dict[str, Any], dict[str, list[int]]]:
    """The values that the model needs, and the line of each of their rows."""
    script = _Script(path, _code(read_lines(path, limits)))
    script.read()
    case, places = script.case, script.places
    if "baseMVA" in case:
        if case["baseMVA"].size != 1:
            raise FileError(path, next(iter(places["baseMVA"]), None), "baseMVA must be one number")
        case["baseMVA"] = case["baseMVA"].item()
    if "dcline" in case and case.pop("dcline")[:, 2:3].any():
        raise FileError(path, places["dcline"][0], "DC lines in service (dcline) are not supported")
    return case, places


def _code(lines: list[str]) -> Iterator[tuple[int, str]]:
    """The lines without comments, with strings emptied and continued lines joined."""
    depth, carried = 0, ""
    for line_number, line in enumerate(lines, 1):
        bare = line.strip()
        if bare in ("%{", "#{") or (depth and bare in ("%}", "#}")):
            depth += 1 if bare[1] == "{" else -1
        elif not depth:
            text, continued, _ = _COMMENT.split(_STRING.sub("''", bare), 1)[0].partition("...")
            carried += " " + text
            if not continued:
                yield line_number, carried.strip()
                carried = ""


class _Script:
    """Goes through the statements in order. `case` gets the tables, and `places` the line of each of their rows."""

    def __init__(self, path: Path, code: Iterator[tuple[int, str]]) -> None:
        self.case: dict[str, Any] = {}
        self.places: dict[str, list[int]] = {}
        self._path, self._code, self._line = path, code, 0
        self._workspace = Workspace(self.case, _field_of)
        self._structures: set[str] = set()  # such as mpc
        self._returned = False

    def read(self) -> None:
        for line, text in self._code:
            self._line = line
            while text := text.lstrip(";, \t"):
                try:
                    text = self._statement(text)
                except BadRecord as fault:
                    raise FileError(self._path, self._line, f"{fault}; {_NOT_RUN}") from None
                if self._returned:
                    return

    def _statement(self, text: str) -> str:
        """Carry out the first statement, and return the rest of the line on which it ends."""
        if found := _KEYWORD.match(text):
            keyword = (found[1] or found[2]).lower()
            self._returned = keyword == "return" or (keyword == "function" and bool(self.case))
            if keyword == "define_constants":
                self._workspace.define_constants()
        elif found := _INDEX_NAMES.match(text):
            self._workspace.bind(found[1].replace(",", " ").split(), found[2])
        elif found := _ASSIGNMENT.match(text):
            name, text = "".join(found[1].split()), text[found.end() :]
            return self._change(name, found[2], text) if found[2] else self._assignment(name, text)
        else:
            raise BadRecord(f"expected a value assigned to a field, found {quote(text)}")
        return text[found.end() :]

    def _assignment(self, name: str, text: str) -> str:
        body, rest = self._value(name, text)
        structure, _, member = name.partition(".")
        if (own := member or name) in _EXTENSIONS and any(part.strip() for _, part in body):
            raise FileError(self._path, body[0][0], f"the field {own} ({_EXTENSIONS[own]}) is not supported")
        if name in self._structures or "=" in body[-1][1]:
            raise BadRecord(f"the statement sets {name} to {quote(body[-1][1])}, which may change the case")
        if field := _field_of(name):
            self.case[field], self.places[field] = _matrix(self._path, body)
            self._structures |= {structure} if member else set()
        else:
            self._workspace.define(
                name, f"[{body[0][1]}]" if text[:1] == "[" and len(body) == 1 else text.split(";")[0]
            )
        return rest

    def _change(self, name: str, subscripts: str, text: str) -> str:
        value, _, rest = text.partition(";")
        try:
            self._workspace.assign(name + subscripts, value)
        except BadRecord as fault:
            raise BadRecord(f"the statement sets {quote(name + subscripts)} to {quote(value)}, but {fault}") from None
        return rest

    def _value(self, name: str, text: str) -> tuple[Lines, str]:
        """The text of a value without its brackets, and what follows it."""
        body: Lines = []
        closing = {"[": "]", "{": "}"}.get(text[:1], ";")
        if closing != ";":
            opened, text = self._line, text[1:]
            while closing not in text:
                body.append((self._line, text))
                self._line, text = next(self._code, (0, ""))
                if not self._line or "=" in text.partition(closing)[0]:
                    raise FileError(self._path, opened, f"{name.rpartition('.')[2]} is never closed by {closing!r}")
        last, _, rest = text.partition(closing)
        return [*body, (self._line, last)], rest


def _field_of(name: str) -> str | None:
    """The table that a name such as `mpc.bus` stands for. Cases of version 1 have no `mpc`."""
    return _FIELDS.get(name.split(".", 1)[-1].lower())


def _matrix(path: Path, body: Lines) -> tuple[Floats, list[int]]:
    rows: list[list[float]] = []
    places: list[int] = []
    for line_number, text in body:
        for record in filter(str.strip, text.split(";")):
            try:
                rows.append(_numbers(record))
                if len(rows[-1]) != len(rows[0]):
                    raise BadRecord(f"the row has {len(rows[-1])} values, and the table's first has {len(rows[0])}")
            except BadRecord as fault:
                raise FileError(path, line_number, str(fault)) from None
            places.append(line_number)
    return np.array(rows, ndmin=2), places


def _numbers(record: str) -> list[float]:
    # Commas separate values, unless they stand inside values that blanks separate: those are decimal commas.
    if "," in record and not (re.search(r"\d,\d", record) and re.search(r"\d\s+[-+.\d]", record)):
        record = record.replace(",", " ")
    return [number(token) for token in record.split()]
