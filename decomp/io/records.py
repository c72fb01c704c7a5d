"""What MPS, time and stoch files share: sections of records, in free or fixed layout."""

import re
from collections.abc import Callable, Container
from pathlib import Path
from typing import Self

from decomp.io.text import BadRecord, FileError, quote, warn

Fields = list[str]
_FIXED_FIELDS = ((0, 4), (4, 14), (14, 24), (24, 39), (39, 49), (49, None))  # each with the gap that follows it
_TRAILING_COMMENT = re.compile(r"\s+(?=[$*])")


class SectionParser:
    """Feeds each line of a file to `open_section` if it is a header, and otherwise to the section's `handle`."""

    keywords: Container[str] = ()

    def __init__(self, path: Path) -> None:
        self.path = path
        self.line_number = 0
        self.line = ""
        self.section = ""
        self.handle: Callable[[Fields], None] = self.refuse_record
        self._warnings: dict[str, tuple[int | None, str]] = {}

    @classmethod
    def parse(cls, path: Path, lines: list[str], *context: object) -> Self:
        """Read in free layout, and failing that in fixed layout, where names may hold spaces."""
        errors = []
        for split in (str.split, _fixed_fields):
            parser = cls(path, *context)
            try:
                parser._feed(lines, split)
            except BadRecord as fault:
                errors.append(FileError(path, parser.line_number, str(fault)))
            else:
                parser.finish()
                for line, message in parser._warnings.values():
                    warn(path, line, message)
                return parser
        raise max(errors, key=lambda error: error.line or 0)  # the layout that got further is the file's

    def open_section(self, keyword: str, words: Fields) -> None:
        """Set `handle` for the section that `keyword` opens; `words` are the rest of its line."""
        raise NotImplementedError

    def finish(self) -> None:
        """Check the file as a whole."""

    def is_name(self, token: str) -> bool:
        """Whether a token is a known name, even though it starts like a comment."""
        return False

    def refuse_record(self, fields: Fields) -> None:
        raise BadRecord(f"expected a section header, found {quote(fields[0])}")

    def ignore_record(self, fields: Fields) -> None:
        pass

    def warn_once(self, kind: str, message: str, line: int | None = None) -> None:
        self._warnings.setdefault(kind, (line or self.line_number, message))

    def misshapen(self, fields: Fields, expected: str) -> BadRecord:
        """The fault of a record with the wrong number of fields."""
        if len(fields) <= 2 and not self.line[0].isspace() and fields[0].isalpha() and len(fields[0]) > 2:
            return BadRecord(f"unknown section {quote(fields[0])}")
        return BadRecord(f"expected {expected} in {self.section}, found {quote(' '.join(fields))}")

    def _feed(self, lines: list[str], split: Callable[[str], Fields]) -> None:
        keywords = self.keywords
        for index, line in enumerate(lines, 1):
            fields = split(line)
            if not fields or line[0] == "*":
                continue
            self.line_number, self.line = index, line
            if "$" in line or "*" in line:
                fields = self._without_comment(fields)
                if not fields:
                    continue
            if fields[0].upper() in keywords and self._is_header(fields):
                self.section = fields[0].upper()
                self.open_section(self.section, fields[1:])
            else:
                self.handle(fields)

    def _is_header(self, fields: Fields) -> bool:
        """Headers may be indented and records may not be, and a set or a column may be called `RHS`."""
        if len(fields) == 1 or not self.section:
            return True
        if self.line[0].isspace():
            return not self.is_name(fields[0]) and not any(map(self.is_name, fields[1:3]))
        return len(fields) == 2 or not any(map(self.is_name, fields[1:3]))

    def _without_comment(self, fields: Fields) -> Fields:
        if fields[0] in ("*", "$") and not self.is_name(fields[0]):
            return []
        start = 1 if len(fields) > 1 and not self.line[0].isspace() and fields[0].upper() in self.keywords else 2
        for k in range(start, len(fields)):
            if fields[k][0] in "$*" and not self.is_name(fields[k]):
                return fields[:k]
        return fields


def _fixed_fields(line: str) -> Fields:
    """The fields that are not blank, by their columns. A line that does not keep to the columns is split freely."""
    if line[:1].strip() or "\t" in line or (line[3:4] + line[12:14] + line[22:24]).strip():
        return line.split()
    fields = [line[start:end].strip() for start, end in _FIXED_FIELDS]
    fields[3:4] = _TRAILING_COMMENT.split(fields[3], maxsplit=1)
    fields[-1:] = _TRAILING_COMMENT.split(fields[-1], maxsplit=1)
    return [field for field in fields if field]
