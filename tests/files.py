"""Helpers for the tests of files."""

import textwrap
from pathlib import Path

import numpy as np

EXAMPLES = Path(__file__).parent.parent / "examples"


def write(path, text):
    path.write_text(textwrap.dedent(text).lstrip("\n"), encoding="utf-8")
    return path


def edited(source, folder, *changes):
    """Copy an example file into `folder`, with each pair (old, new) replaced."""
    text = (EXAMPLES / source).read_text()
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    path = folder / Path(source).name
    path.write_text(text, encoding="utf-8")
    return path


def chain_of_stages(folder, stages, stoch=None):
    """An SMPS triple in which each stage meets a demand of 1 or 2 with one column."""

    def each(line, first=0):
        return "".join(line.format(t=t) + "\n" for t in range(first, stages))

    columns = each(" x{t} cost 1 r{t} 1")
    write(folder / "m.cor", f"ROWS\n N cost\n{each(' G r{t}')}COLUMNS\n{columns}ENDATA")
    write(folder / "m.tim", f"TIME\nPERIODS\n{each(' x{t} r{t} p{t}')}ENDATA")
    demands = each(" RHS r{t} 1 p{t} 0.5\n RHS r{t} 2 p{t} 0.5", 1)
    return write(folder / "m.sto", f"STOCH\n{stoch or 'INDEP DISCRETE'}\n{'' if stoch else demands}ENDATA")


def assert_same_problem(p, q, names=True):
    """Two problems hold exactly the same numbers."""
    assert (p.shape, p.offset, p.maximize) == (q.shape, q.offset, q.maximize)
    for name in ("c", "row_lower", "row_upper", "lower", "upper"):
        np.testing.assert_array_equal(getattr(p, name), getattr(q, name), err_msg=name)
    assert (p.A != q.A).nnz == 0
    assert (p.Q is None and q.Q is None) or (p.Q != q.Q).nnz == 0
    if names:
        assert (list(p.row_names), list(p.col_names)) == (list(q.row_names), list(q.col_names))
