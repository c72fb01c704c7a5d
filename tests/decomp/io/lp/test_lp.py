import re

import numpy as np
import pytest

import decomp
from decomp.io.text import FileError, FileWarning
from tests.files import EXAMPLES, assert_same_problem, edited, write
from tests.support import highs

inf = np.inf
pytestmark = pytest.mark.filterwarnings("error", "ignore:.*integer variables are relaxed")
CLEAN = decomp.read(EXAMPLES / "portfolio.lp").problem


@pytest.fixture
def read(tmp_path):
    """Read a model whose lines are separated by bars."""
    return lambda text: decomp.read(write(tmp_path / "m.lp", text.replace("|", "\n"))).problem


def test_example():
    p = CLEAN
    assert (p.row_names, p.col_names) == (["whole", "yield"], ["bonds", "shares", "land"])
    assert p.Q.toarray().tolist() == [[0.02, 0, 0], [0, 0.18, 0.02], [0, 0.02, 0.08]]
    assert p.A.toarray().tolist() == [[1, 1, 1], [0.03, 0.1, 0.06]]
    assert (p.row_lower.tolist(), p.upper.tolist()) == ([1, 0.06], [inf, inf, 0.25])


@pytest.mark.parametrize(
    ("text", "optimum"),
    [
        ("Maximise| obj: 3 x + 2 y|Subject To| c1: x + y <= 4| c2: x - y <= 2|End", 11),
        ("Minimize| obj: 2 inflow + 3 buy|Subject To| r: inflow + buy >= 4|Bounds| inflow <= 1|End", 11),
        ("Minimize| obj: a|Subject To| r: a + nantes >= 4|End", 0),
        ("Minimize| obj: x|Subject To| a: x > 4| b: x =< 9|End", 4),
        ("minimize|obj: 1 x|subject to|c1: 0 <= 1 x - 2 y <= 8|Bounds|y >= 3|End", 6),
        ("Minimize| obj: 5 a + 4 b - 2 a|Subject To| r: a + b >= 1|End", 3),
        ("MAXIMUM 3x+2y+1|such that 2x+x+y<6|-x=>-1|END", 13),
        ("Maximize:| 3 * x|Subject To:| x + 2 <= 7|end", 15),
        ("min| x|st.| 2 <= x - 1|bounds| x <= 9|end", 3),
        ("min| x|s.t.:| 9 >= x + 1 >= 5|end", 4),
        ("min| - - x + - 2 y|st| y \N{LESS-THAN OR EQUAL TO} 2e\N{MINUS SIGN}1|end", -0.4),
        ("min| 3e1x + 2ex + 0x10|st| x >= 1| ex >= 1|end", 32),
        ("max| x + y + z|bounds| x <= 7| -3 <= y <= 0.5| z <= 4|binaries| x y|generals| z|end", 5.5),
        ("min| x|bounds| x free|bin| x|end", 0),
        ("min| obj:|st| c: x >= 1| empty: >= -1| none: 0 <= 1|end", 0),
        ("max| 2 x - [ 2 x ^ 2 ] / 2|end", 1),
        ("min| - 2 x + [ x * x ]/2 - [ -x^2 ] / 2 + 5|end", 4),
    ],
)
def test_optimum(read, text, optimum):
    assert highs(read(text)) == ("optimal", pytest.approx(optimum, abs=1e-6))


@pytest.mark.parametrize(
    "name",
    [
        *("inflow", "nantes", "infinity_pool", "end_time", "e1", "E", "free", "subject", "to", "süd", "x₁", "_1"),
        *("gen", "bin", "end", "st", "min", "max", "bounds", "general", "integer", "sos", "semi", "Gen", "End"),
        *("land[1,a-b]", "f(a,(1_2))", "R_('A',_'1')", "x#1$a", "m_;1;", "~r.1", "a/b", "x[8:00]"),
    ],
)
def test_names(tmp_path, name):
    changes = ("bonds + shares + land = 1", "bonds + shares +\nland = 1"), ("End", "Generals\n land\nEnd")
    p = decomp.read(edited("portfolio.lp", tmp_path, *changes, ("land", name), ("whole:", f"{name} :"))).problem
    assert_same_problem(p, CLEAN, names=False)
    assert (p.col_names[2], p.row_names[0], p.relaxed.tolist()) == (name, name, [False, False, True])


@pytest.mark.parametrize("name", ["gen", "bin", "end", "bounds", "st", "max"])
def test_a_keyword_that_opens_a_statement_is_a_name(read, name):
    p = read(f"min|{name} + 2|{name}|subject to|{name} - 2 x <= 3|c:|{name}|>= 1|bounds|{name} free|{name} <= 5|end")
    assert (p.col_names, p.c.tolist(), p.A.toarray().tolist()) == ([name, "x"], [3, 0], [[1, -2], [1, 0]])
    assert (p.lower[0], p.upper[0]) == (-inf, 5)


def test_a_column_called_like_a_header_of_the_same_file(read):
    p = read("max| gen + bin + x|st| c: gen + bin + x <= 9|bin| gen|gen| bin|semi|end")
    assert (p.upper.tolist(), p.relaxed.tolist()) == ([1, inf, inf], [True, True, False])
    with pytest.raises(FileError, match="line 5: 'gen' may be a column or a header"):
        read("max| gen + x + y|bin|x|gen|y|end")


@pytest.mark.parametrize(
    ("lines", "bounds"),
    [
        ("x >= -2", (-2, inf)),
        ("3 >= x", (0, 3)),
        ("3 >= x >= -INFINITY", (-inf, 3)),
        ("-inf <= x <= +Inf", (-inf, inf)),
        ("-1e30 <= x <= 1e20", (-inf, inf)),
        ("x = -4", (-4, -4)),
        ("x FREE|x <= -1", (-inf, -1)),
        ("x <= 1|x <= 2|-1 <= x", (-1, 2)),
    ],
)
def test_bounds(read, lines, bounds):
    p = read(f"min|x|bounds|{lines}|end")
    assert (p.lower[0], p.upper[0]) == bounds


def test_extreme_coefficients_are_kept(read):
    assert read("min|x|st|1e-13 x + 1e+16 y >= 1|end").A.data.tolist() == [1e-13, 1e16]


def test_layout_of_modelling_tools(read):
    p = read("\\* x *\\||max |obj:|+2 x|+3 y|+7||s.t.||c_u_:|+1 x|-1e-05 y|<= -4||bounds| -inf <= x <= +inf|sos|end")
    assert (p.maximize, p.offset, p.c.tolist(), p.A.data.tolist()) == (True, 7, [2, 3], [1, -1e-5])
    assert (p.row_upper.tolist(), p.lower.tolist(), p.relaxed) == ([-4], [-inf, 0], None)


def test_row_names(read):
    assert read("min|x|st|x >= 1|c1: x >= 2|1a: x >= 3|7: x >= 4|x >= 5|end").row_names == [
        "c1_",
        "c1",
        "1a",
        "7",
        "c5",
    ]
    with pytest.warns(FileWarning, match="line 4: more than one row is called 'c'"):
        assert read("min|x|st|c: x >= 1|c: x >= 2|end").row_lower.tolist() == [1, 2]


def test_an_unused_integer_column_of_a_known_family(read):
    with pytest.warns(FileWarning, match="line 4: integer variables are relaxed"):
        p = read("min|x1|binary|x1|x2|end")
    assert (p.col_names, p.upper.tolist()) == (["x1", "x2"], [1, 1])


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ("0.1 shares", "0.1 0.2 shares", 6, "before '0.2'"),
        ("0.1 shares", "0,1 shares", 6, "'0,1'; write it with a decimal point"),
        ("0.1 shares", "1.0D-01 shares", 6, "found '1.0D-01'"),
        ("0.1 shares", "1_000shares", 6, "found '1_000'"),
        ("0.1 shares", "nan shares", 6, "found 'nan'"),
        ("0.1 shares", "inf shares", 6, "finite number, found 'inf'"),
        ("0.1 shares", "1e999 shares", 6, "finite number, found '1e999'"),
        ("0.1 shares", "shares/10", 6, "'/' has no meaning"),
        ("0.1 shares", "shares²", 6, "'²' is not part"),
        ("0.1 shares", "0.1 €", 6, "'€' is not part"),
        ("0.1 shares", "10 % shares", 6, "'%' is not part"),
        ("+ 0.1 shares", "\N{EN DASH} 0.1 shares", 6, "plain hyphen"),
        ("0.1 shares", "0.1 (shares + land)", 6, "'(' is not part"),
        ("0.1 shares", "a(shares + land)", 6, "'(' is not part"),
        ("0.1 shares", "0.1 shares land", 6, "before 'land'"),
        ("0.1 shares", "shares * land", 6, "'*' has no meaning"),
        ("land = 1", "land = 1;", 5, "';' is not part"),
        ("land = 1", "land = 2 cash", 5, "'cash' is on the right-hand side"),
        ("land = 1", "land = 1 + cash", 5, "'cash' is on the right-hand side"),
        ("land = 1", "land = 1 + 2", 5, "goes on with '2'"),
        ("land = 1", "land = 1\n + cash", 6, "ends at 'cash' without a sense"),
        ("land = 1", "land", 5, "ends at 'land' without a sense"),
        ("land = 1", "land =", 5, "a number after '='"),
        ("land = 1", "land + = 1", 5, "a name after '+'"),
        ("land = 1", "land <> 1", 5, "a number after '<'"),
        ("land = 1", "land <= 1 <= 2", 5, "'<=' is one sense too many"),
        ("land = 1", "land >= inf", 5, "'whole' cannot hold"),
        ("whole: bonds", "whole: -1 <= bonds", 5, "has '=' second"),
        ("yield:", "yield: 1 >=\n 2\n", 7, "ends at '2' without a column"),
        ("yield:", "yield: 0 >=", 6, "'yield' cannot hold"),
        ("shares^2", "shares^3", 3, "expected 2 after '^'"),
        ("shares^2", "shares", 3, "'shares' is in a bracket, but not quadratic"),
        ("] / 2", "]", 3, "expected / 2 after ']'"),
        ("] / 2", "] / 2 land", 3, "before 'land'"),
        (" ] / 2", "", 3, "still open after 'land'"),
        ("[ 0.02", "2 [ 0.02", 3, "before '['"),
        ("[ 0.02", "land^2 + [ 0.02", 3, "'^' belongs in a bracket"),
        ("Subject To", "Subjekt To", 4, "before 'Subjekt'"),
        ("Subject To\n", "", 4, "is Subject To missing?"),
        ("Bounds", "Bonds", 8, "before 'land'"),
        ("Bounds\n", "Bounds -", 7, "no sign on its column 'land'"),
        ("Bounds", "Bounds:", 7, "may be a header or the name of a row"),
        ("land <= 0.25", "land <= <= 0.25", 8, "one side of '<='"),
        ("land <= 0.25", "land <= bonds", 8, "one side of '<='"),
        ("land <= 0.25", "4 land <= 1", 8, "found '4'"),
        ("land <= 0.25", "land <= 4 bonds <= 1", 8, "no coefficient on its column 'bonds'"),
        ("land <= 0.25", "-land <= 1", 8, "no sign on its column 'land'"),
        ("land <= 0.25", "0 <= land >= 1", 8, "both sides of 'land'"),
        ("land <= 0.25", "land", 8, "expected a bound, found 'land'"),
        ("land <= 0.25", "land <= -1", 8, "column 'land' admits no value"),
        ("End", " land = 2\nBinaries\n land\nEnd", 9, "as it is binary"),
        ("End", "Generals\n land\nBinarys\n bonds\nEnd", 11, "'Binarys' is neither"),
        ("End", "Generals\n land, bonds\nEnd", 10, "',' is not part"),
        ("land = 1", "[ land^2 ] <= 1", 5, "quadratic constraints"),
        ("land = 1", "land = 1 -> bonds >= 0", 5, "indicator constraints"),
        ("End", "Semi-Continuous\n land\nEnd", 10, "semi-continuous"),
        ("End", "SOS\n s: S1:: land:1 bonds:2\nEnd", 10, "special ordered sets"),
        ("End", "General Constraints\n g: land = MAX ( bonds , 1 )\nEnd", 10, "general constraints"),
        ("Bounds", "Lazy Constraints\n land <= 1\nBounds", 8, "lazy constraints"),
        ("End", "Subject To\n land >= 0\nEnd", 10, "a second section of rows"),
        ("Minimize", "A title\nMinimize", 2, "expected Minimize"),
        ("End", "End\nnotes", 10, "'notes' follows End"),
        ("End", "", 8, "truncated"),
        ("<= 0.25\nEnd", "<=", 8, "truncated"),
    ],
)
def test_faults_name_line_and_token(tmp_path, old, new, line, message):
    with pytest.raises(FileError, match=rf"portfolio\.lp, line {line}: .*{re.escape(message)}"):
        decomp.read(edited("portfolio.lp", tmp_path, (old, new)))


@pytest.mark.parametrize("limit", [{"max_line_length": 50}, {"max_file_size": 100}])
def test_limits(limit):
    with pytest.raises(FileError, match=next(iter(limit))):
        decomp.read(EXAMPLES / "portfolio.lp", limits=decomp.Limits(**limit))
