"""The sections of an LP file. A keyword opens one only where a section can start; anywhere else it is a name."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from decomp.io.lp.tokens import INVALID, LABEL, LESS, NAME, NOTHING, NUMBER, POWER, SLASH, TIMES, Tokens
from decomp.io.text import FileError
from decomp.io.words import first_places
from qp.arrays import Ints, Mask

MINIMISE, MAXIMISE, ROWS, BOUNDS, GENERALS, BINARIES, END = "min", "max", "st", "bounds", "gen", "bin", "end"
_OBJECTIVE = (MINIMISE, MAXIMISE)
_REFUSED = {  # unless they are empty, as some tools write them
    "semi-continuous columns": "semi, semis, semi -continuous",
    "special ordered sets": "sos",
    "general constraints": "general constraints, genconstrs",
    "piecewise-linear objectives": "pwlobj",
    "lazy constraints": "lazy constraints",
    "user cuts": "user cuts",
}
_HEADERS = {
    MINIMISE: "min, minimize, minimise, minimum",
    MAXIMISE: "max, maximize, maximise, maximum",
    ROWS: "subject to, such that, st, s.t., st., s.t",
    BOUNDS: "bounds, bound",
    GENERALS: "general, generals, gen, integer, integers",
    BINARIES: "binary, binaries, bin",
    END: "end",
} | _REFUSED
_KINDS = {spelling: kind for kind, spellings in _HEADERS.items() for spelling in spellings.split(", ")}
_FIRST_WORDS = {spelling.split()[0] for spelling in _KINDS}


class Section(NamedTuple):
    kind: str
    tokens: Tokens


class _Header(NamedTuple):
    """A keyword, and the span of its tokens."""

    kind: str
    start: int
    stop: int


def split_sections(tokens: Tokens) -> list[Section]:
    """The objective, and then the other sections that hold anything."""
    headers = _Scanner(tokens).headers()
    if headers[-1].kind != END:
        raise tokens.error(-1, "the file ends at {} without a line End, so it may be truncated")
    stops = [header.start for header in headers[1:]] + [len(tokens)]
    sections = [Section(header.kind, tokens[header.stop : stop]) for header, stop in zip(headers, stops, strict=True)]
    return sections[:1] + [section for section in sections[1:] if len(section.tokens)]


def refuse_section(section: Section) -> FileError:
    """The fault of a section that is not one of rows, bounds or integer columns."""
    if section.kind == END:
        return section.tokens.error(0, "{} follows End; a file holds one model")
    return section.tokens.error(0, f"{section.kind} are not supported: {{}}")


class _Scanner:
    def __init__(self, tokens: Tokens) -> None:
        self._tokens = tokens
        self._found: list[_Header] = []
        places = np.flatnonzero(
            tokens.lexicon.among(_FIRST_WORDS).take(tokens.text) & tokens.opens & (tokens.sign == 0)
        )
        self._keywords = [found for k in places.tolist() if (found := self._keyword(k))]
        rows = [keyword for keyword in self._keywords if keyword.kind == ROWS]
        self._last_rows = max((keyword.start for keyword in rows), default=0)
        self._last_subject_to = max((keyword.start for keyword in rows if keyword.stop > keyword.start + 1), default=0)

    def headers(self) -> list[_Header]:
        if not self._keywords or self._keywords[0].start or self._keywords[0].kind not in _OBJECTIVE:
            raise self._tokens.error(0, "expected Minimize or Maximize, found {}")
        self._found.append(self._keywords[0])
        for keyword in self._keywords[1:]:
            if self._found[-1].kind != END and self._is_header(keyword):
                self._found.append(keyword)
        return self._found

    def _keyword(self, k: int) -> _Header | None:
        tokens = self._tokens
        word = tokens.spelling(k).lower()
        if tokens.kind[k] == NAME and self._kind(k + 1) in (NAME, LABEL) and not tokens.opens[k + 1]:
            both = f"{word} {('', '+', '-')[tokens.sign[k + 1]]}{tokens.spelling(k + 1).lower()}"
            if both in _KINDS:
                return _Header(_KINDS[both], k, k + 2)
        return _Header(_KINDS[word], k, k + 1) if word in _KINDS else None

    def _is_header(self, keyword: _Header) -> bool:
        tokens, (kind, k, stop), current = self._tokens, keyword, self._found[-1]
        if kind in _OBJECTIVE or (kind == ROWS and current.kind == ROWS and stop == k + 1):
            return False
        if tokens.kind[k] == LABEL:
            if kind == BOUNDS and self._alone(k) and self._kind(k + 1) != NOTHING and self._bounds_follow(k + 1):
                raise tokens.error(k, "{} with a colon may be a header or the name of a row; drop the colon, or rename")
            return kind == ROWS and current.kind in _OBJECTIVE and (k > current.stop or self._last_rows == k)
        if stop > k + 1 or (kind == END and stop == len(tokens)):
            return True
        if current.kind in _OBJECTIVE:
            return not self._is_objective_term(keyword)
        if current.kind in (GENERALS, BINARIES):
            return not self._is_listed_column(k)
        if self._kind(k - 1) >= LESS or (self._kind(k - 1) == LABEL and k > current.stop):
            return False
        coefficient = self._kind(k - 1) == NUMBER and self._kind(k - 2) < LESS and current.kind == ROWS
        return not ((coefficient or not self._alone(k)) and self._continues_statement(keyword))

    def _is_objective_term(self, keyword: _Header) -> bool:
        """After a number the objective may end or go on, so there it matters whether `Subject To` is still to come."""
        k, previous = keyword.start, self._kind(keyword.start - 1)
        empty = k == self._found[-1].stop or previous == LABEL
        if previous == TIMES or self._kind(k + 1) in (TIMES, POWER):
            return True
        if not empty and (previous != NUMBER or self._kind(k - 2) == SLASH):
            return False
        if keyword.kind == ROWS:
            return k < self._last_subject_to
        if k < self._last_rows or (empty and keyword.kind != BOUNDS):
            return True
        return not self._alone(k) and self._continues_statement(keyword)

    def _continues_statement(self, keyword: _Header) -> bool:
        """Whether the text goes on as it would in a row or a bound of a column by that name."""
        tokens, k = self._tokens, keyword.stop
        if k == len(tokens):
            return False
        if keyword.kind == BOUNDS and self._kind(k) == NUMBER and self._kind(k + 1) >= LESS:
            return self._kind(k + 2) != NAME
        if keyword.kind == BOUNDS and tokens.sign[k]:  # `Bounds -x <= 1` must not become a row
            return bool(self._first_use[tokens.text[keyword.start]] < keyword.start)
        return bool(tokens.sign[k]) or self._kind(k) >= LESS or tokens.spelling(k).lower() == "free"

    def _is_listed_column(self, k: int) -> bool:
        """A column's name in a list is a header only if it looks like the list's own, and the entries do not."""
        tokens = self._tokens
        if not self._columns[tokens.text[k]]:
            return False
        if self._style(k) != self._style(self._found[-1].start):
            return True
        if tokens.indented[k] or not self._lists_are_indented:
            raise tokens.error(k, "{} may be a column or a header; indent the columns, and not the headers")
        return False

    def _bounds_follow(self, k: int) -> bool:
        """Whether a statement starts like a bound: a name or a number, without a coefficient, and then a sense."""
        return self._kind(k) in (NAME, NUMBER, INVALID) and self._kind(k + 1) >= LESS

    @cached_property
    def _first_use(self) -> Ints:
        return first_places(self._tokens.text, len(self._tokens.spellings))

    @cached_property
    def _columns(self) -> Mask:
        """The spellings of the columns that occur before the first list."""
        tokens = self._tokens[: self._found[-1].start]
        named = tokens.kind == NAME
        for header in self._found:
            named[header.start : header.stop] = False
        return np.bincount(tokens.text[named], minlength=len(tokens.spellings)) > 0

    @cached_property
    def _lists_are_indented(self) -> bool:
        return bool(self._tokens.indented[self._found[-1].start :].any())

    def _style(self, k: int) -> tuple[bool, bool, bool]:
        word = self._tokens.spelling(k)
        return bool(self._tokens.indented[k]), word.islower(), len(word) <= len("semi")

    def _alone(self, k: int) -> bool:
        return k + 1 == len(self._tokens) or bool(self._tokens.opens[k + 1])

    def _kind(self, k: int) -> int:
        return int(self._tokens.kind[k]) if 0 <= k < len(self._tokens) else NOTHING
