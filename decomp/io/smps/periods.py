"""The time file, which gives each row and column of the core its stage."""

from pathlib import Path

import numpy as np

from decomp.io.mps.parser import MpsFile
from decomp.io.mps.records import Fields, SectionParser
from decomp.io.text import BadRecord, FileError, quote
from qp.arrays import first


class TimeFile(SectionParser):
    """Implicit records give a period's first column and row; explicit ones list every row and column."""

    keywords = frozenset({"TIME", "NAME", "PERIODS", "ROWS", "COLUMNS", "COLS", "ENDATA"})

    def __init__(self, path: Path, core: MpsFile) -> None:
        super().__init__(path)
        self._core = core
        self._starts: list[tuple[int, int]] = []
        self.periods: dict[str, int] = {}
        self.row_stage = np.full(len(core.row_types), -1)
        self.col_stage = np.full(len(core.columns), -1)

    def is_name(self, token: str) -> bool:
        return self._core.is_name(token) or token in self.periods

    def open_section(self, keyword: str, words: Fields) -> None:
        if keyword in ("TIME", "NAME"):
            self.handle = self.refuse_record
        else:
            self.handle = {"PERIODS": self._period, "ENDATA": self.ignore_record}.get(keyword, self._member)

    def finish(self) -> None:
        if not self.periods:
            raise FileError(self.path, None, "the time file names no period")
        if self.section != "ENDATA":
            raise FileError(self.path, self.line_number, "the file ends without ENDATA, so it may be truncated")
        if self._starts:
            for stages, starts in zip((self.col_stage, self.row_stage), zip(*self._starts, strict=True), strict=True):
                by_position = np.searchsorted(starts, np.arange(stages.size), side="right") - 1
                np.copyto(stages, by_position, where=stages < 0)
        members = (("row", self.row_stage, self._core.rows), ("column", self.col_stage, self._core.columns))
        for kind, stages, index in members:
            if (missing := first(stages < 0)) is not None:
                name = next(name for name, k in index.items() if k == missing)
                raise FileError(self.path, None, f"{kind} {quote(name)} of the core is given no period")

    def _period(self, fields: Fields) -> None:
        if len(fields) not in (1, 3) or (self.periods and bool(self._starts) != (len(fields) == 3)):
            raise self.misshapen(fields, "a column, a row and a period (or, in an explicit file, a period alone)")
        if fields[-1] in self.periods:
            raise BadRecord(f"period {quote(fields[-1])} is declared twice")
        self.periods[fields[-1]] = len(self.periods)
        if len(fields) == 1:
            return
        start = self._column(fields[0]), self._row_position(fields[1])
        if not self._starts:
            start = 0, 0
        elif start[0] < self._starts[-1][0] or start[1] < self._starts[-1][1]:
            name = fields[0] if start[0] < self._starts[-1][0] else fields[1]
            raise BadRecord(f"{quote(name)} precedes the start of the period before; the core must be in stage order")
        self._starts.append(start)

    def _member(self, fields: Fields) -> None:
        if len(fields) != 2:
            raise self.misshapen(fields, "a name and a period")
        name, period = fields
        if period not in self.periods:
            raise BadRecord(f"period {quote(period)} is not declared in PERIODS")
        if self.section != "ROWS":
            self.col_stage[self._column(name)] = self.periods[period]
        elif name not in self._core.rows_before:
            self.row_stage[self._row(name)] = self.periods[period]

    def _column(self, name: str) -> int:
        if name not in self._core.columns:
            raise BadRecord(f"the core has no column {quote(name)}")
        return self._core.columns[name]

    def _row(self, name: str) -> int:
        if name not in self._core.rows:
            raise BadRecord(f"the core has no row {quote(name)}")
        return self._core.rows[name]

    def _row_position(self, name: str) -> int:
        """The number of constraints before a row, which may be the objective."""
        if name in self._core.rows_before:
            return self._core.rows_before[name]
        return self._row(name) if self._core.row_types else 0  # AMPL names a row even if the core has none
