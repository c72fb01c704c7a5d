"""The MPS and QPS parser."""

import math
from array import array
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

from decomp.io.records import Fields, SectionParser
from decomp.io.text import BadRecord, FileError, finite_number, number, quote

OBJECTIVE, DROPPED = -1, -2  # in place of a row's index: the objective, and any other N row
VALUED_BOUNDS = ("UP", "LO", "FX", "LI", "UI")
BOUND_TYPES = (*VALUED_BOUNDS, "FR", "MI", "PL", "BV")
RELAXED = "integer variables are relaxed to continuous ones"

_SENSES = {"MIN": False, "MINIMIZE": False, "MINIMISE": False, "MAX": True, "MAXIMIZE": True, "MAXIMISE": True}
_QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION", "QUADS", "HESSIAN")
_REFUSED = {
    "QCMATRIX": "quadratic constraints",
    "CSECTION": "cone constraints",
    "SOS": "special ordered sets",
    "SETS": "special ordered sets",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "piecewise-linear objectives",
    "LAZYCONS": "lazy constraints",
    "USERCUTS": "user cuts",
}


class Entries:
    """The entries of a sparse matrix in the order of the file."""

    def __init__(self) -> None:
        self.rows, self.columns, self.values = array("i"), array("i"), array("d")

    def add(self, i: int, j: int, value: float) -> None:
        self.rows.append(i)
        self.columns.append(j)
        self.values.append(value)


class BoundSet:
    """The records of one set of bounds. `kinds` holds positions in `BOUND_TYPES`."""

    def __init__(self) -> None:
        self.kinds, self.columns, self.values, self.lines = array("b"), array("i"), array("d"), array("q")


class MpsFile(SectionParser):
    """The contents of an MPS file as written. `decomp.io.mps_problem` gives them their meaning."""

    keywords = frozenset(
        {"NAME", "OBJSENSE", "OBJSENS", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA"}
    ).union(_QUADRATIC, _REFUSED)

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.maximize = False
        self.objective_name: str | None = None
        self.rows: dict[str, int] = {}
        self.row_types: list[str] = []
        self.rows_before: dict[str, int] = {}  # for each N row, the constraints that precede it
        self.columns: dict[str, int] = {}
        self.matrix = Entries()  # with the rows OBJECTIVE and DROPPED
        self.rhs: dict[int, tuple[str, int]] = {}  # row: the number as written, and its line
        self.ranges: dict[int, tuple[str, int]] = {}
        self.bounds: dict[str, BoundSet] = defaultdict(BoundSet)
        self.set_names: dict[str, str] = {}  # section: the name of its first set
        self.quadratic: list[tuple[str, int, Entries]] = []  # section, its line, and its entries
        self._column = -1
        self._set = ""
        self._ended = False

    def is_name(self, token: str) -> bool:
        return token in self.rows or token in self.columns

    def open_section(self, keyword: str, words: Fields) -> None:
        if keyword in _REFUSED:
            raise BadRecord(f"{_REFUSED[keyword]} (section {keyword}) are not supported")
        if keyword in _QUADRATIC:  # these may follow a first ENDATA
            if keyword == "QSECTION" and words and self._row(" ".join(words)) != OBJECTIVE:
                raise BadRecord(f"quadratic constraints (QSECTION for row {quote(words[0])}) are not supported")
            self.quadratic.append((keyword, self.line_number, Entries()))
            self.handle, self._ended = self._quadratic_entry, False
            return
        if self._ended and keyword not in ("NAME", "ENDATA"):
            raise BadRecord(f"section {keyword} follows ENDATA; a file holds one model")
        self._ended |= keyword == "ENDATA"
        self._set = ""
        handlers: dict[str, Callable[[Fields], None]] = {
            "NAME": self._name,
            "OBJSENSE": self._sense,
            "OBJSENS": self._sense,
            "OBJNAME": self._objective_name,
            "ROWS": self._new_row,
            "COLUMNS": self._column_entries,
            "RHS": self._row_values,
            "RANGES": self._row_values,
            "BOUNDS": self._bound,
            "ENDATA": self.ignore_record,
        }
        self.handle = handlers[keyword]
        if words and keyword.startswith(("OBJ", "NAME")):
            self.handle(words)

    def finish(self) -> None:
        if not self._ended:
            raise FileError(self.path, self.line_number or None, "the file ends without ENDATA, so it may be truncated")
        if not self.columns:
            raise FileError(self.path, None, "the model has no columns")
        if self.objective_name is not None and self.rows.get(self.objective_name) != OBJECTIVE:
            raise FileError(self.path, None, f"OBJNAME {quote(self.objective_name)} is not an N row declared after it")

    def _name(self, fields: Fields) -> None:
        self.handle = self.refuse_record

    def _sense(self, fields: Fields) -> None:
        if len(fields) != 1 or fields[0].upper() not in _SENSES:
            raise self.misshapen(fields, "MAX or MIN")
        self.maximize = _SENSES[fields[0].upper()]

    def _objective_name(self, fields: Fields) -> None:
        self.objective_name = " ".join(fields)

    def _new_row(self, fields: Fields) -> None:
        if len(fields) != 2:
            raise self.misshapen(fields, "a type and a name")
        kind, name = fields[0].upper(), fields[1]
        if name in self.rows:
            raise BadRecord(f"row {quote(name)} is declared twice")
        if kind == "N":
            self.objective_name = self.objective_name or name
            self.rows[name] = OBJECTIVE if name == self.objective_name else DROPPED
            self.rows_before[name] = len(self.row_types)
        elif kind in ("E", "L", "G"):
            self.rows[name] = len(self.row_types)
            self.row_types.append(kind)
        else:
            raise BadRecord(f"the row type must be N, E, L or G, not {quote(fields[0])}")

    def _column_entries(self, fields: Fields) -> None:
        count = len(fields)
        row = self.rows.get(fields[1]) if count > 2 else None
        if row is None and count > 2 and self._is_marker(fields):
            return
        if count == 3 or count == 5:
            self._column = self.columns.setdefault(fields[0], len(self.columns))
        elif count in (2, 4) and self._column >= 0 and self.line[:12].isspace():
            fields, row = ["", *fields], None  # a blank name continues the column
        else:
            raise self.misshapen(fields, "a column and one or two pairs of row and value")
        matrix = self.matrix  # most of a file passes through here, so the first pair spares itself two calls
        matrix.rows.append(self._row(fields[1]) if row is None else row)
        matrix.columns.append(self._column)
        matrix.values.append(finite_number(fields[2]))
        if count > 3:
            matrix.add(self._row(fields[3]), self._column, finite_number(fields[4]))

    def _is_marker(self, fields: Fields) -> bool:
        marker, kind = (field.strip("'\"").upper() for field in fields[-2:])
        if marker != "MARKER":
            return False
        if kind not in ("INTORG", "INTEND"):
            raise BadRecord(f"special ordered sets and other markers ({quote(kind)}) are not supported")
        self.warn_once("integer", RELAXED)
        return True

    def _row_values(self, fields: Fields) -> None:
        if not 2 <= len(fields) <= 5:
            raise self.misshapen(fields, "a set name and one or two pairs of row and value")
        if len(fields) % 2:
            self._set, *fields = fields
        first = self.set_names[self.section] = self.set_names.get(self.section) or self._set
        target = self.rhs if self.section == "RHS" else self.ranges
        for k in range(0, len(fields), 2):
            name, token = fields[k], fields[k + 1]
            row, value = self._row(name), number(token)
            if self._set not in (first, ""):
                self.warn_once(self.section, f"only the first {self.section} set counts; {quote(self._set)} is ignored")
            elif row != DROPPED:
                earlier, line = target.setdefault(row, (token, self.line_number))
                if earlier is not token and number(earlier) != value:
                    raise BadRecord(f"row {quote(name)} has the {self.section} value {earlier} on line {line} already")

    def _bound(self, fields: Fields) -> None:
        kind = fields[0].upper()
        if len(fields) == 4 and kind in ("UP", "LO", "FX"):
            _, self._set, name, token = fields
            value = number(token)
        else:
            name, value = self._rarer_bound(kind, fields)
        bounds = self.bounds[self._set]
        bounds.kinds.append(BOUND_TYPES.index(kind))
        bounds.columns.append(self._known_column(name))
        bounds.values.append(value)
        bounds.lines.append(self.line_number)

    def _rarer_bound(self, kind: str, fields: Fields) -> tuple[str, float]:
        """The column and value of a record that may lack its set or its value, or have a value that means nothing."""
        if kind in ("SC", "SI"):
            raise BadRecord(f"semi-continuous bounds ({kind}) are not supported")
        if len(fields) < 2 or len(fields) > 4 or (kind in VALUED_BOUNDS and len(fields) < 3):
            raise self.misshapen(fields, "a type, a set name, a column and a value")
        if kind not in BOUND_TYPES:
            raise BadRecord(f"unknown bound type {quote(fields[0])}")
        rest, value = fields[1:], math.nan
        if kind in VALUED_BOUNDS or len(rest) == 3 or (rest[-1] not in self.columns and rest[0] in self.columns):
            value = number(rest.pop())
        if len(rest) == 2:
            self._set = rest[0]
        if kind in ("BV", "LI", "UI"):
            self.warn_once("integer", RELAXED)
        return rest[-1], value

    def _quadratic_entry(self, fields: Fields) -> None:
        if len(fields) not in (3, 5):
            raise self.misshapen(fields, "two columns and a value")
        i = self._known_column(fields[0])
        for k in range(1, len(fields), 2):
            self.quadratic[-1][2].add(i, self._known_column(fields[k]), finite_number(fields[k + 1]))

    def _row(self, name: str) -> int:
        try:
            return self.rows[name]
        except KeyError:
            raise BadRecord(f"row {quote(name)} is not declared in ROWS") from None

    def _known_column(self, name: str) -> int:
        try:
            return self.columns[name]
        except KeyError:
            raise BadRecord(f"column {quote(name)} does not appear in COLUMNS") from None
