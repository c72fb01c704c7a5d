"""GCG's `.dec` files, which name the rows and columns of each block."""

from collections.abc import Container, Iterator
from pathlib import Path

import numpy as np

from decomp.io.limits import Limits
from decomp.io.text import BadRecord, FileError, quote, read_lines
from decomp.structure.block_problem import BlockProblem
from qp.arrays import Ints, entry_rows
from qp.problem import Problem

_COUNTS = ("NBLOCKS", "PRESOLVED", "CONSDEFAULTMASTER", "INCOMPLETE")
_BLOCK_LISTS = {"BLOCK": "row", "BLOCKCONSS": "row", "BLOCKCONS": "row", "BLOCKVARS": "column", "BLOCKVAR": "column"}
_LINKING_LISTS = {"MASTERCONSS": "row", "MASTERCONS": "row"} | dict.fromkeys(
    ("LINKINGVARS", "LINKINGVAR", "MASTERVARS", "MASTERVAR", "STATICVARS", "STATICVAR"), "column"
)
KEYWORDS = frozenset({*_COUNTS, *_BLOCK_LISTS, *_LINKING_LISTS})
_LINKING, _UNLISTED = -1, -2  # in place of a block's number


def read_dec(path: Path, problem: Problem, limits: Limits, free_rows: Container[str] = ()) -> BlockProblem:
    """Label a problem. `free_rows` are names that the model file has and the problem lacks: they may be listed."""
    listing = _Listing(problem, free_rows)
    try:
        for line in read_lines(path, limits):
            listing.add_line(line)
        listing.finish()
    except BadRecord as fault:
        raise FileError(path, listing.line_number, str(fault)) from None
    numbers = np.array(sorted(listing.blocks), dtype=int)
    declared = listing.counts.get("NBLOCKS")
    if declared is None and not numbers.size:
        raise FileError(path, None, "this is not a .dec file: it has neither NBLOCKS nor BLOCK")
    if declared is not None and declared[0] != numbers.size:
        raise FileError(path, declared[1], f"NBLOCKS is {declared[0]}, but the file lists {numbers.size} blocks")
    rows, columns = listing.labels["row"], listing.labels["column"]
    row_block, col_block = (np.searchsorted(numbers, labels, side="right") for labels in (rows, columns))
    col_block = infer_columns(problem, row_block, col_block, columns == _UNLISTED)
    try:
        return BlockProblem(problem, row_block, col_block, np.r_[-1, np.zeros(numbers.size)])
    except ValueError as error:
        raise FileError(path, None, f"{error}; list the column under LINKINGVARS") from None


class _Listing:
    """The block number under which the file lists each row and column."""

    def __init__(self, problem: Problem, free_rows: Container[str]) -> None:
        names = {"row": problem.row_names or (), "column": problem.col_names or ()}
        self._index = {kind: {name: k for k, name in enumerate(names[kind])} for kind in names}
        self._free_rows = free_rows
        self._awaiting = ""  # the keyword whose number comes next
        self._kind, self._block = "", _LINKING
        self.labels = {"row": np.full(problem.shape[0], _UNLISTED), "column": np.full(problem.shape[1], _UNLISTED)}
        self.counts: dict[str, tuple[int, int]] = {}  # keyword: its number and line
        self.blocks: set[int] = set()
        self.line_number = 0

    def add_line(self, line: str) -> None:
        self.line_number += 1
        for token in self._tokens(line):
            if self._awaiting:
                self._add_number(token)
            elif token in KEYWORDS or (token.upper() in KEYWORDS and not self._is_name(token)):
                self._add_keyword(token.upper())
            else:
                self._add_name(token)

    def finish(self) -> None:
        if self._awaiting:
            raise BadRecord(f"the file ends before the number of {self._awaiting}")

    def _is_name(self, token: str) -> bool:
        return token in self._index.get(self._kind, ())

    def _tokens(self, line: str) -> Iterator[str]:
        """A line's words, though a name of the model stays whole even with spaces or a backslash in it."""
        text = line.strip()
        if not self._is_name(text):
            text = text.partition("\\")[0].strip()
        yield from [text] if self._is_name(text) else text.split()

    def _add_keyword(self, keyword: str) -> None:
        self._kind = _BLOCK_LISTS.get(keyword) or _LINKING_LISTS.get(keyword, "")
        self._block = _LINKING
        self._awaiting = "" if keyword in _LINKING_LISTS else keyword

    def _add_number(self, token: str) -> None:
        if not (token.isdecimal() and len(token) < 10):
            raise BadRecord(f"expected a whole number after {self._awaiting}, found {quote(token)}")
        if self._awaiting in _COUNTS:
            self.counts[self._awaiting] = int(token), self.line_number
        else:
            self._block = int(token)
            self.blocks.add(self._block)
        self._awaiting = ""

    def _add_name(self, name: str) -> None:
        if not self._kind:
            raise BadRecord(f"expected a keyword such as NBLOCKS or BLOCK, found {quote(name)}")
        if not self._is_name(name):
            if self._kind == "row" and name in self._free_rows:
                return
            presolved = self.counts.get("PRESOLVED", (0, 0))[0]
            hint = "; with PRESOLVED 1 the file describes a presolved model, not this one" if presolved else ""
            raise BadRecord(f"the model has no {self._kind} {quote(name)}{hint}")
        labels, k = self.labels[self._kind], self._index[self._kind][name]
        if labels[k] not in (_UNLISTED, self._block):
            place = "as linking" if labels[k] == _LINKING else f"in block {labels[k]}"
            raise BadRecord(f"{self._kind} {quote(name)} is already listed {place}")
        labels[k] = self._block


def infer_columns(problem: Problem, row_block: Ints, col_block: Ints, unlisted: np.ndarray) -> Ints:
    """An unlisted column takes the block of its rows. It links if they span several, or if Q joins it to another."""
    A, n = problem.A, problem.shape[1]
    blocks = row_block[entry_rows(A)]
    inside = (blocks > 0) & (A.data != 0)
    least, most = np.full(n, np.iinfo(blocks.dtype).max), np.zeros(n, blocks.dtype)
    np.minimum.at(least, A.indices[inside], blocks[inside])
    np.maximum.at(most, A.indices[inside], blocks[inside])
    col_block = np.where(unlisted, np.where(least == most, most, 0), col_block)
    if (Q := problem.Q) is not None:
        i, j = entry_rows(Q), Q.indices
        across = (col_block[i] != col_block[j]) & (col_block[j] > 0) & (Q.data != 0) & unlisted[i]
        col_block[i[across]] = 0
    return col_block
