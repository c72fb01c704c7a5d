"""MATPOWER case files. They are parsed as data: a file that computes its values is refused, never run."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from decomp.io.limits import DEFAULT_LIMITS, Limits
from decomp.io.text import BadRecord, FileError, number, quote, read_lines
from decomp.nonlinear.power_flow.model import PowerFlow
from decomp.nonlinear.power_flow.network import TABLES, CaseError
from qp.arrays import Floats

Lines: TypeAlias = list[tuple[int, str]]  # numbered

_STRING = re.compile(r"""'[^']*'|"[^"]*\"""")
_COMMENT = re.compile(r"[%#]")
_ASSIGNMENT = re.compile(r"(?:\w+\s*\.\s*)?(\w+)((?:\.\w+)*)\s*=\s*")
_INERT = re.compile(r"function\b.*|(?:end|endfunction|return|define_constants)\s*(?:;|$)", re.IGNORECASE)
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
    case: dict[str, Any] = {}
    places: dict[str, list[int]] = {}
    for name, body in _assignments(path, _code(read_lines(path, limits))):
        if name in _EXTENSIONS and any(text.strip() for _, text in body):
            raise FileError(path, body[0][0], f"the field {name} ({_EXTENSIONS[name]}) is not supported")
        if field := _FIELDS.get(name.lower()):
            case[field], places[field] = _matrix(path, body)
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


def _assignments(path: Path, code: Iterator[tuple[int, str]]) -> Iterator[tuple[str, Lines]]:
    """Each field that is assigned, and the text of its value without the brackets."""
    for line_number, text in code:
        while text := text.lstrip(";, \t"):
            if inert := _INERT.match(text):
                text = text[inert.end() :]
                continue
            if not (assignment := _ASSIGNMENT.match(text)):
                fault = f"expected a value assigned to a field, found {quote(text)}"
                raise FileError(path, line_number, f"{fault}; code is not run, so write the case out with savecase")
            name, text = assignment[1] + assignment[2], text[assignment.end() :]
            body: Lines = []
            closing = {"[": "]", "{": "}"}.get(text[:1], ";")
            if closing != ";":
                opened, text = line_number, text[1:]
                while closing not in text:
                    body.append((line_number, text))
                    line_number, text = next(code, (0, ""))
                    if not line_number or "=" in text:
                        raise FileError(path, opened, f"{name} is never closed by {closing!r}")
            last, _, text = text.partition(closing)
            yield name, [*body, (line_number, last)]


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
