"""The MPS and QPS parser."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from decomp.io.mps.records import Fields, Records, SectionParser
from decomp.io.text import BadRecord, FileError, finite_number, number, quote
from decomp.io.words import Words, first_uses
from qp.arrays import Floats, Ints, Mask, first

OBJECTIVE, DROPPED = -1, -2  # in place of a row's index: the objective, and any other N row
VALUED_BOUNDS = ("UP", "LO", "FX", "LI", "UI")
BOUND_TYPES = (*VALUED_BOUNDS, "FR", "MI", "PL", "BV")
INTEGER_BOUNDS = [BOUND_TYPES.index(kind) for kind in ("BV", "LI", "UI")]
NO_SET = -1  # in place of the word that names a record's set

_UNKNOWN = -3  # in place of the index of a row or column that a word does not name
_ROW_TYPES = ("E", "L", "G", "N")
_QUOTES = "'\""
_CONTINUED = 12  # the indent at which a record's first field is past the place of a column's name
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


class Entries(NamedTuple):
    """The entries of a sparse matrix in the order of the file."""

    rows: Ints = np.zeros(0, int)
    columns: Ints = np.zeros(0, int)
    values: Floats = np.zeros(0)


class RowValues(NamedTuple):
    """Right-hand sides or ranges in the order of the file, each with the word that spells it and its line."""

    rows: Ints = np.zeros(0, int)
    values: Floats = np.zeros(0)
    words: Ints = np.zeros(0, int)
    lines: Ints = np.zeros(0, int)


class Bounds(NamedTuple):
    """The records of BOUNDS. `kinds` holds positions in `BOUND_TYPES`, and `sets` the words that name their sets."""

    kinds: Ints = np.zeros(0, int)
    sets: Ints = np.zeros(0, int)
    columns: Ints = np.zeros(0, int)
    values: Floats = np.zeros(0)
    lines: Ints = np.zeros(0, int)


Table = TypeVar("Table", Entries, RowValues, Bounds)


def joined(parts: list[Table]) -> Table:
    """One table from those of a section that a file opens several times. The first part is empty."""
    return parts[-1] if len(parts) <= 2 else type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))


class MpsFile(SectionParser):
    """The contents of an MPS file as written. `decomp.io.mps.problem` gives them their meaning."""

    keywords = frozenset(
        {"NAME", "OBJSENSE", "OBJSENS", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA"}
    ).union(_QUADRATIC, _REFUSED)

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.maximize: bool | None = None
        self.objective_name: str | None = None
        self.row_names: list[str] = []
        self.row_types: list[str] = []
        self.rows_before: dict[str, int] = {}  # for each N row, the constraints that precede it
        self.col_names: list[str] = []
        self.marked: list[Ints] = []  # the columns between integer markers
        self.integer_line: int | None = None  # where a column is first said to be integer
        self.matrix = [Entries()]  # with the rows OBJECTIVE and DROPPED
        self.row_values = {"RHS": [RowValues()], "RANGES": [RowValues()]}
        self.bounds = [Bounds()]
        self.set_names: dict[str, str] = {}  # section: the name of its first set
        self.quadratic: list[tuple[str, int, Entries]] = []  # section, its line, and its entries
        self._rows: dict[str, int] = {}
        self._columns: dict[str, int] = {}
        self._ended = False

    @property
    def rows(self) -> dict[str, int]:
        """The index of each row by its name. Few files need this, so it is filled on demand."""
        if len(self._rows) < len(self.row_names) + len(self.rows_before):
            self._rows = {name: i for i, name in enumerate(self.row_names)}
            self._rows |= {name: OBJECTIVE if name == self.objective_name else DROPPED for name in self.rows_before}
        return self._rows

    @property
    def columns(self) -> dict[str, int]:
        if len(self._columns) < len(self.col_names):
            self._columns = {name: j for j, name in enumerate(self.col_names)}
        return self._columns

    def is_name(self, token: str) -> bool:
        return token in self.rows or token in self.columns

    def begin(self, words: Words) -> None:
        self.vocabulary = words.vocabulary
        self._row_of, self._column_of = np.full((2, len(words.vocabulary)), _UNKNOWN, np.int32)

    def open_section(self, keyword: str, words: Fields) -> None:
        if keyword in _REFUSED:
            raise BadRecord(f"{_REFUSED[keyword]} (section {keyword}) are not supported")
        if keyword in _QUADRATIC:  # these may follow a first ENDATA
            if keyword == "QSECTION" and words and self.rows.get(name := " ".join(words)) != OBJECTIVE:
                unsupported = f"quadratic constraints (QSECTION for row {quote(name)}) are not supported"
                raise BadRecord(unsupported if name in self.rows else _no_row([name]))
            self._ended = False
            return
        if self._ended and keyword not in ("NAME", "ENDATA"):
            raise BadRecord(f"section {keyword} follows ENDATA; a file holds one model")
        self._ended |= keyword == "ENDATA"
        handlers: dict[str, Callable[[Fields], None]] = {
            "NAME": self._name,
            "OBJSENSE": self._sense,
            "OBJSENS": self._sense,
            "OBJNAME": self._objective_name,
        }
        self.handle = handlers.get(keyword, self.ignore_record)
        if words:
            self.handle(words)

    def read_section(self, records: Records) -> None:
        readers = {
            "ROWS": self._read_rows,
            "COLUMNS": self._read_columns,
            "RHS": self._read_row_values,
            "RANGES": self._read_row_values,
            "BOUNDS": self._read_bounds,
        } | dict.fromkeys(_QUADRATIC, self._read_quadratic)
        readers.get(self.section, super().read_section)(records)

    def finish(self) -> None:
        if not self._ended:
            raise FileError(self.path, self.line_number or None, "the file ends without ENDATA, so it may be truncated")
        if not self.col_names:
            raise FileError(self.path, None, "the model has no columns")
        if self.objective_name is not None and not (self._row_of == OBJECTIVE).any():
            raise FileError(self.path, None, f"OBJNAME {quote(self.objective_name)} is not an N row declared after it")

    def _name(self, fields: Fields) -> None:
        self.handle = self.refuse_record

    def _sense(self, fields: Fields) -> None:
        if len(fields) != 1 or fields[0].upper() not in _SENSES:
            raise self.misshapen(fields, "MAX or MIN")
        self.maximize = _SENSES[fields[0].upper()]

    def _objective_name(self, fields: Fields) -> None:
        if self.rows_before and self.objective_name != " ".join(fields):
            raise BadRecord(f"OBJNAME {quote(' '.join(fields))} is not an N row declared after it")
        self.objective_name = " ".join(fields)

    def _read_rows(self, records: Records) -> None:
        self.check(records, records.size != 2, lambda fields: self.misshapen(fields, "a type and a name"))
        kinds, names = records.codes(0, _ROW_TYPES), records.field(1)
        repeated = self._row_of[names] != _UNKNOWN
        self._row_of[names[::-1]] = np.arange(names.size)[::-1]
        repeated |= self._row_of[names] != np.arange(names.size)
        self.check(records, repeated, lambda fields: f"row {quote(fields[1])} is declared twice")
        self.check(records, kinds < 0, lambda fields: f"the row type must be N, E, L or G, not {quote(fields[0])}")
        free = kinds == _ROW_TYPES.index("N")
        before = len(self.row_names) + np.cumsum(~free) - ~free
        self._row_of[names] = before
        for word, position in zip(names[free].tolist(), before[free].tolist(), strict=True):
            name = self.vocabulary[word]
            self.objective_name = self.objective_name or name
            self._row_of[word] = OBJECTIVE if name == self.objective_name else DROPPED
            self.rows_before[name] = position
        self.row_names += records.words.spelled(names[~free])
        self.row_types += np.array(_ROW_TYPES)[kinds[~free]].tolist()

    def _read_columns(self, records: Records) -> None:
        records, marked = self._without_markers(records)
        named = (records.size == 3) | (records.size == 5)
        continued = ((records.size == 2) | (records.size == 4)) & (records.indent >= _CONTINUED)
        continued[:1] = False
        expected = "a column and one or two pairs of row and value"
        self.check(records, ~(named | continued), lambda fields: self.misshapen(fields, expected))
        names = records.field(0)
        if continued.any():
            names = _carried(names, ~continued)
        new = first_uses(names, self._column_of.size)
        new = new[self._column_of[new] == _UNKNOWN]
        self._column_of[new] = len(self.col_names) + np.arange(new.size)
        self.col_names += records.words.spelled(new)
        columns = self._column_of.take(names)
        pairs, owner = records.pairs()
        self.matrix.append(Entries(self._rows_in(pairs), columns.take(owner), self._finite_values(pairs)))
        self.marked.append(columns[marked])

    def _without_markers(self, records: Records) -> tuple[Records, Mask]:
        """The records that are no markers, and which of them lie between INTORG and INTEND."""
        places = np.flatnonzero((records.size > 2) & (self._row_of.take(records.field(1)) == _UNKNOWN))
        places = places[records[places].codes(records.size[places] - 2, ("MARKER",), _QUOTES) == 0]
        if not places.size:
            return records, np.zeros(len(records), bool)
        markers = records[places]
        kinds = markers.codes(markers.size - 1, ("INTEND", "INTORG"), _QUOTES)
        other = "special ordered sets and other markers ({}) are not supported"
        self.check(markers, kinds < 0, lambda fields: other.format(quote(fields[-1].strip(_QUOTES))))
        kept = np.delete(np.arange(len(records)), places)
        marked = np.append(False, kinds == 1)[np.searchsorted(places, kept)]
        if marked.any():
            self.integer_line = self.integer_line or int(markers.line[0])
        return records[kept], marked

    def _read_row_values(self, records: Records) -> None:
        expected = "a set name and one or two pairs of row and value"
        self.check(records, (records.size < 2) | (records.size > 5), lambda fields: self.misshapen(fields, expected))
        pairs, owner = records.pairs()
        rows, values = self._rows_in(pairs), pairs.numbers(1)
        self.check(pairs, np.isnan(values), lambda fields: number(fields[1]))
        sets = _carried(records.field(0), records.size % 2 == 1).take(owner)
        counted = sets == NO_SET
        if (k := first(~counted)) is not None:
            name = self.set_names.setdefault(self.section, self.vocabulary[sets[k]])
            counted[k:] = records.words.mapped(sets[k:], lambda words: [word == name for word in words])
        if (k := first(~counted)) is not None:
            ignored = f"only the first {self.section} set counts; {quote(self.vocabulary[sets[k]])} is ignored"
            self.warn_once(self.section, ignored, int(pairs.line[k]))
        kept = counted & (rows != DROPPED)
        self.row_values[self.section].append(
            RowValues(rows[kept], values[kept], pairs.field(1)[kept], pairs.line[kept])
        )

    def _read_bounds(self, records: Records) -> None:
        """A record may lack its set, and one of a type that needs no value may have one all the same."""
        kinds, size = records.codes(0, (*BOUND_TYPES, "SC", "SI")), records.size
        valued = (kinds >= 0) & (kinds < len(VALUED_BOUNDS))
        unsupported = "semi-continuous bounds ({}) are not supported"
        self.check(records, kinds >= len(BOUND_TYPES), lambda fields: unsupported.format(fields[0].upper()))
        expected = "a type, a set name, a column and a value"
        self.check(records, (size < 2 + valued) | (size > 4), lambda fields: self.misshapen(fields, expected))
        self.check(records, kinds < 0, lambda fields: f"unknown bound type {quote(fields[0])}")
        second, last = (self._column_of[records.field(place)] != _UNKNOWN for place in (1, size - 1))
        valued |= (size == 4) | (second & ~last)
        values = np.full(len(records), np.nan)
        values[valued] = records[valued].numbers(size[valued] - 1)
        self.check(records, valued & np.isnan(values), lambda fields: number(fields[-1]))
        place = size - 1 - valued
        columns = self._column_of[records.field(place)]
        self.check(records, valued & (columns == _UNKNOWN), lambda fields: _no_column(fields[-2:]))
        self.check(records, columns == _UNKNOWN, lambda fields: _no_column(fields[-1:]))
        if (k := first(np.isin(kinds, INTEGER_BOUNDS))) is not None:
            self.integer_line = self.integer_line or int(records.line[k])
        self.bounds.append(Bounds(kinds, _carried(records.field(1), place == 2), columns, values, records.line))

    def _read_quadratic(self, records: Records) -> None:
        misshapen = (records.size != 3) & (records.size != 5)
        self.check(records, misshapen, lambda fields: self.misshapen(fields, "two columns and a value"))
        pairs, owner = records.pairs()
        entries = Entries(self._columns_in(records)[owner], self._columns_in(pairs), self._finite_values(pairs))
        self.quadratic.append((self.section, self.line_number, entries))

    def _rows_in(self, records: Records) -> Ints:
        rows = self._row_of.take(records.field(0))
        self.check(records, rows == _UNKNOWN, _no_row)
        return rows

    def _columns_in(self, records: Records) -> Ints:
        columns = self._column_of.take(records.field(0))
        self.check(records, columns == _UNKNOWN, _no_column)
        return columns

    def _finite_values(self, pairs: Records) -> Floats:
        values = pairs.numbers(1)
        self.check(pairs, ~np.isfinite(values), lambda fields: finite_number(fields[1]))
        return values


def _carried(words: Ints, given: Mask) -> Ints:
    """Where no word is given, the last that was; before the first, NO_SET."""
    return np.append(NO_SET, words[given]).take(np.cumsum(given))


def _no_row(fields: Fields) -> str:
    return f"row {quote(fields[0])} is not declared in ROWS"


def _no_column(fields: Fields) -> str:
    return f"column {quote(fields[0])} does not appear in COLUMNS"
