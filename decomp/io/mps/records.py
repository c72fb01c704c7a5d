"""What MPS, time and stoch files share: sections of records, in free or fixed layout."""

import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from decomp.io.text import BadRecord, FileError, lines_of, numbers, quote, warn
from decomp.io.words import Words, split_words, words_of_lines
from qp.arrays import Floats, Ints, Mask, first

Fields = list[str]
_FIXED_FIELDS = ((0, 4), (4, 14), (14, 24), (24, 39), (39, 49), (49, None))  # each with the gap that follows it
_TRAILING_COMMENT = re.compile(r"\s+(?=[$*])")


@dataclass(frozen=True)
class Records:
    """Runs of words, usually whole lines: the first word of each, its number of fields, its line and its indent."""

    words: Words
    start: Ints
    size: Ints
    line: Ints
    indent: Ints

    def __len__(self) -> int:
        return self.start.size

    def __getitem__(self, chosen: Any) -> "Records":
        return Records(self.words, self.start[chosen], self.size[chosen], self.line[chosen], self.indent[chosen])

    def fields(self, k: int) -> Fields:
        return self.words.spelled(self.words.ids[self.start[k] : self.start[k] + self.size[k]])

    def field(self, place: int | Ints) -> Ints:
        """The word at that place in each record. It is an arbitrary one where the record is too short."""
        return self.words.ids.take(self.start + place, mode="clip")

    def numbers(self, place: int | Ints) -> Floats:
        """The value at that place in each record, or NaN."""
        return self.words.mapped(self.field(place), numbers)

    def codes(self, place: int | Ints, known: tuple[str, ...], quotes: str = "") -> Ints:
        """The position in `known` of the word at that place, in any case and without `quotes`; -1 if it has none."""
        position = {word: k for k, word in enumerate(known)}
        found = self.words.mapped(self.field(place), lambda ws: [position.get(w.strip(quotes).upper(), -1) for w in ws])
        return found.astype(np.int8)

    def pairs(self) -> tuple["Records", Ints]:
        """The one or two pairs of name and value that end each record, and the record of each pair."""
        owner = np.repeat(np.arange(len(self)), 1 + (self.size > 3))
        start = (self.start + (self.size & 1)).take(owner)
        start[1:] += 2 * (owner[1:] == owner[:-1])
        two, zero = (np.broadcast_to(value, owner.shape) for value in (2, 0))
        return Records(self.words, start, two, self.line.take(owner), zero), owner

    def each(self) -> Iterator[tuple[Fields, int, int]]:
        """The fields, line and indent of one record after another."""
        for batch in (self[k : k + 2**14] for k in range(0, len(self), 2**14)):
            base = batch.start[0]
            spelled = self.words.spelled(self.words.ids[base : batch.start[-1] + batch.size[-1]])
            columns = batch.start - base, batch.size, batch.line, batch.indent
            for start, size, line, indent in zip(*(column.tolist() for column in columns), strict=True):
                yield spelled[start : start + size], line, indent


class SectionParser:
    """Feeds each header of a file to `open_section`, and the records that follow it to `read_section`."""

    keywords: Collection[str] = ()

    def __init__(self, path: Path) -> None:
        self.path = path
        self.line_number = 0
        self.indent = 0
        self.section = ""
        self.handle: Callable[[Fields], object] = self.refuse_record
        self._warnings: dict[str, tuple[int | None, str]] = {}
        self._faults: list[tuple[Records, Callable[[Fields], object]]] = []

    @classmethod
    def parse(cls, path: Path, text: bytes, *context: object) -> Self:
        """Read in free layout, and failing that in fixed layout, where names may hold spaces."""
        errors = []
        for split in (split_words, _fixed_words):
            parser = cls(path, *context)
            try:
                parser._feed(split(path, text))
            except BadRecord as fault:
                errors.append(FileError(path, parser.line_number, str(fault)))
            else:
                parser.finish()
                for line, message in parser._warnings.values():
                    warn(path, line, message)
                return parser
        raise max(errors, key=lambda error: error.line or 0)  # the layout that got further is the file's

    def begin(self, words: Words) -> None:
        """Prepare for a file with these words."""

    def open_section(self, keyword: str, words: Fields) -> None:
        """Set `handle` for the section that `keyword` opens; `words` are the rest of its line."""
        raise NotImplementedError

    def read_section(self, records: Records) -> None:
        """Give each record to `handle`. A parser of long sections takes them whole instead, and uses `check`."""
        for fields, self.line_number, self.indent in records.each():
            self.handle(fields)

    def finish(self) -> None:
        """Check the file as a whole."""

    def is_name(self, token: str) -> bool:
        """Whether a token is a known name, even though it starts like a comment."""
        return False

    def check(self, records: Records, faulty: Mask, explain: Callable[[Fields], object]) -> None:
        """Note the first faulty record. If the section has no earlier one, `explain` gives or raises its fault."""
        if (k := first(faulty)) is not None:
            self._faults.append((records[k : k + 1], explain))

    def refuse_record(self, fields: Fields) -> None:
        raise BadRecord(f"expected a section header, found {quote(fields[0])}")

    def ignore_record(self, fields: Fields) -> None:
        pass

    def warn_once(self, kind: str, message: str, line: int | None = None) -> None:
        self._warnings.setdefault(kind, (line or self.line_number, message))

    def misshapen(self, fields: Fields, expected: str) -> BadRecord:
        """The fault of a record with the wrong number of fields."""
        if len(fields) <= 2 and not self.indent and fields[0].isalpha() and len(fields[0]) > 2:
            return BadRecord(f"unknown section {quote(fields[0])}")
        return BadRecord(f"expected {expected} in {self.section}, found {quote(' '.join(fields))}")

    def _feed(self, words: Words) -> None:
        self.begin(words)
        lines = Records(words, words.start, words.size, words.number, words.indent)
        remarks = np.zeros(len(lines), bool)  # the lines that may hold a comment
        if (marked := words.starting_with(b"*$")).any():
            remarks[np.searchsorted(lines.start, np.flatnonzero(marked.take(words.ids)), side="right") - 1] = True
            kept = (lines.indent > 0) | (words.initial.take(lines.field(0)) != ord("*"))
            lines, remarks = lines[kept], remarks[kept]
        begin = 0
        for k in self._possible_headers(lines).tolist():
            fields = self._without_comment(lines.fields(k), lines.indent[k])
            if self._is_header(fields, lines.indent[k]):
                self._close_section(lines[begin:k], remarks[begin:k])
                self.line_number, self.indent, begin = int(lines.line[k]), int(lines.indent[k]), k + 1
                self.section = fields[0].upper()
                self.open_section(self.section, fields[1:])
        self._close_section(lines[begin:], remarks[begin:])

    def _possible_headers(self, lines: Records) -> Ints:
        """The lines that start with a keyword, but for later ones that are indented and have a number third."""
        places = np.flatnonzero(lines.words.among(self.keywords).take(lines.field(0)))
        found = lines[places]
        return places[(places == 0) | (found.indent == 0) | (found.size < 3) | np.isnan(found.numbers(2))]

    def _close_section(self, records: Records, remarks: Mask) -> None:
        if remarks.any():
            records.size[remarks] = [len(self._without_comment(f, indent)) for f, _, indent in records[remarks].each()]
            records = records[records.size > 0]
        if not len(records):
            return
        self.read_section(records)
        if self._faults:
            record, explain = min(self._faults, key=lambda fault: fault[0].line[0])
            fields, self.line_number, self.indent = next(record.each())
            raise BadRecord(str(explain(fields)))
        self.line_number = int(records.line[-1])

    def _is_header(self, fields: Fields, indent: int) -> bool:
        """Headers may be indented and records may not be, and a set or a column may be called `RHS`."""
        if len(fields) == 1 or not self.section:
            return True
        if indent:
            return not self.is_name(fields[0]) and not any(map(self.is_name, fields[1:3]))
        return len(fields) == 2 or not any(map(self.is_name, fields[1:3]))

    def _without_comment(self, fields: Fields, indent: int) -> Fields:
        if fields[0] in ("*", "$") and not self.is_name(fields[0]):
            return []
        start = 1 if len(fields) > 1 and not indent and fields[0].upper() in self.keywords else 2
        for k in range(start, len(fields)):
            if fields[k][0] in "$*" and not self.is_name(fields[k]):
                return fields[:k]
        return fields


def _fixed_words(path: Path, text: bytes) -> Words:
    return words_of_lines((len(line) - len(line.lstrip()), _fixed_fields(line)) for line in lines_of(path, text))


def _fixed_fields(line: str) -> Fields:
    """The fields that are not blank, by their columns. A line that does not keep to the columns is split freely."""
    if line[:1].strip() or "\t" in line or (line[3:4] + line[12:14] + line[22:24]).strip():
        return line.split()
    fields = [line[start:end].strip() for start, end in _FIXED_FIELDS]
    fields[3:4] = _TRAILING_COMMENT.split(fields[3], maxsplit=1)
    fields[-1:] = _TRAILING_COMMENT.split(fields[-1], maxsplit=1)
    return [field for field in fields if field]
