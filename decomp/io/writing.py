"""A block problem as an MPS file with a `.dec` file beside it."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import count, islice
from pathlib import Path
from typing import IO

import numpy as np

from decomp.io import locate
from decomp.io.dec import KEYWORDS, infer_columns
from decomp.io.mps.writer import mps_lines
from decomp.io.output import atomic_write, compressed_write
from decomp.io.text import FileError, quote, warn
from decomp.structure import tree
from decomp.structure.block_problem import BlockProblem
from qp.arrays import Ints

_RESERVED = KEYWORDS | {"", "*", "$"}


def dec_path(path: Path) -> Path:
    """Where the `.dec` file of the MPS file `path` goes."""
    if locate.uncompressed(path).suffix.lower() not in (".mps", ".qps"):
        raise FileError(path, None, "the output must end in .mps or .qps, which .gz, .bz2 or .xz may follow")
    return path.with_name(locate.stem_of(path) + ".dec")


def write_model(blocks: BlockProblem, path: Path, keep_dec: bool = False) -> None:
    """Write both files, or neither. Each branch of the root becomes one block, as `.dec` files know no trees.

    With `keep_dec`, the `.dec` file is there already: it is the one that `blocks` was read with.
    """
    p, dec = blocks.problem, dec_path(path)
    rows, renamed_rows = _legal_names(p.row_names, p.shape[0], "r")
    columns, renamed_columns = _legal_names(p.col_names, p.shape[1], "x")
    renamed = renamed_rows + renamed_columns
    if renamed and keep_dec:
        raise FileError(dec, None, "this file is an input, and would be overwritten; give the output another stem")
    with ExitStack() as drafts:
        if not keep_dec:
            _write_lines(drafts.enter_context(atomic_write(dec, binary=True)), _dec_lines(blocks, rows, columns))
        lines = mps_lines(p, _without_spaces(locate.stem_of(path)), rows, columns)
        _write_lines(drafts.enter_context(compressed_write(path)), lines)
    if renamed:
        old, new = map(quote, renamed[0])
        warn(path, None, f"{len(renamed)} names were repeated or unfit for MPS, and changed, such as {old} to {new}")


def _write_lines(stream: IO[bytes], lines: Iterator[str]) -> None:
    while batch := list(islice(lines, 50_000)):
        stream.write(("\n".join(batch) + "\n").encode())
    stream.flush()  # a full disk must show before the other file is put in place


def _legal_names(names: Sequence[str] | None, size: int, stem: str) -> tuple[list[str], list[tuple[str, str]]]:
    """Names that both files can hold, and the old and new form of those that had to change."""
    if names is None:
        return [f"{stem}{k}" for k in range(size)], []
    legal, renamed = list(names), []
    taken, seen, suffixes = {*legal, *_RESERVED}, set(_RESERVED), count(1)
    for k, name in enumerate(legal):
        if name in seen or " " in name or not name.isprintable():
            new = base = _without_spaces(name)
            while new in taken:
                new = f"{base}_{next(suffixes)}"
            legal[k] = new
            taken.add(new)
            renamed.append((name, new))
        seen.add(name)
    return legal, renamed


def _without_spaces(name: str) -> str:
    return "".join(letter if letter.isprintable() and letter != " " else "_" for letter in name)


def _dec_lines(blocks: BlockProblem, rows: list[str], columns: list[str]) -> Iterator[str]:
    tops, branch = np.unique(tree.branches(blocks.parent), return_inverse=True)
    row_block, col_block = branch[blocks.row_block], branch[blocks.col_block]
    inferred = infer_columns(blocks.problem, row_block, col_block, col_block > 0)
    stated = np.flatnonzero((col_block == 0) | (inferred != col_block))
    row_groups = _groups(np.arange(len(rows)), row_block, tops.size)
    column_groups = _groups(stated, col_block[stated], tops.size)
    yield from ("PRESOLVED", "0", "NBLOCKS", str(tops.size - 1))
    for k in range(1, tops.size):
        yield f"BLOCK {k}"
        yield from (rows[i] for i in row_groups[k])
        yield from _listed(f"BLOCKVARS {k}", [columns[j] for j in column_groups[k]])
    if tops.size > 1:
        yield from _listed("MASTERCONSS", [rows[i] for i in row_groups[0]])
        yield from _listed("LINKINGVARS", [columns[j] for j in column_groups[0]])


def _groups(members: Ints, labels: Ints, groups: int) -> list[Ints]:
    return np.split(members[np.argsort(labels, kind="stable")], np.cumsum(np.bincount(labels, minlength=groups))[:-1])


def _listed(keyword: str, names: list[str]) -> Iterable[str]:
    return [keyword, *names] if names else ()
