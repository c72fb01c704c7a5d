import numpy as np
import pytest

import decomp
from decomp.io.text import FileError, FileWarning
from tests.files import EXAMPLES, edited, write


def test_example():
    p = decomp.read(EXAMPLES / "portfolio.lp").problem
    assert (p.row_names, p.col_names) == (["whole", "yield"], ["bonds", "shares", "land"])
    assert p.Q.toarray().tolist() == [[0.02, 0, 0], [0, 0.18, 0.02], [0, 0.02, 0.08]]
    assert p.A.toarray().tolist() == [[1, 1, 1], [0.03, 0.1, 0.06]]
    assert (p.row_lower.tolist(), p.upper.tolist()) == ([1, 0.06], [np.inf, np.inf, 0.25])


def test_extreme_coefficients_and_brackets_in_names(tmp_path):
    path = edited("portfolio.lp", tmp_path, ("0.03 bonds + 0.1", "1e-11 bonds + 1e+16"), ("land", "land[1,a-b]"))
    p = decomp.read(path).problem
    assert (p.A.toarray()[1].tolist(), p.col_names[2], p.Q[1, 2]) == ([1e-11, 1e16, 0.06], "land[1,a-b]", 0.02)


def test_layout_of_modelling_tools(tmp_path):
    text = "\\* x *\\\n\nmax \nobj:\n+2 x\n+3 y\n+7\n\n"
    text += "s.t.\n\nc_u_:\n+1 x\n-1e-05 y\n<= -4\n\nbounds\n -inf <= x <= +inf\nsos\nend"
    p = decomp.read(write(tmp_path / "m.lp", text)).problem
    assert (p.maximize, p.offset, p.c.tolist(), p.A.data.tolist()) == (True, 7, [2, 3], [1, -1e-5])
    assert (p.row_upper.tolist(), p.lower.tolist()) == ([-4], [-np.inf, 0])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [("End", "Generals\n land\nEnd", "integer variables are relaxed"), ("0.03", "1e-13", "are dropped")],
)
def test_warnings(tmp_path, old, new, message):
    with pytest.warns(FileWarning, match=message):
        decomp.read(edited("portfolio.lp", tmp_path, (old, new)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("land = 1", "land + 2 = 3", "line 5: a row has a constant on its left at '2 = 3'"),
        ("whole: bonds", "whole: -1 <= bonds", "line 5: .*range as two rows"),
        ("0.1 shares", "0.1 0.2 shares", "line 6: the statement that starts with 'yield:"),
        ("land <= 0.25", "land <= <= 0.25", "line 8: the statement"),
        ("0.18 shares^2", "0.18 shares^3", "line 3: the statement"),
        ("land <= 0.25", "land <= -1", r"line 8: column 2 \(land\) admits no value"),
        ("land = 1", "[ land^2 ] <= 1", "line 5: quadratic constraints"),
        ("land = 1", "land = 1 -> bonds >= 0", "line 5: indicator constraints"),
        ("End", "Semi-Continuous\n land\nEnd", "line 10: semi-continuous"),
        ("End", "SOS\n s: S1:: land:1 bonds:2\nEnd", "line 10: special ordered sets"),
        ("Minimize", "A title\nMinimize", "line 2: expected Minimize"),
        ("End", "", "line 8: .*truncated"),
    ],
)
def test_faults(tmp_path, old, new, message):
    with pytest.raises(FileError, match=message):
        decomp.read(edited("portfolio.lp", tmp_path, (old, new)))
