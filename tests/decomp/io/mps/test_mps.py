import numpy as np
import pytest

import decomp
from decomp.io.text import FileError, FileWarning
from tests.files import EXAMPLES, assert_same_problem, edited, write

inf = np.inf
pytestmark = pytest.mark.filterwarnings("error")
CLEAN = decomp.read(EXAMPLES / "workshops.mps").problem
BOUND = " UP BND       CHAIRS2   20"


def read(folder, *changes):
    return decomp.read(edited("workshops.mps", folder, *changes)).problem


def test_example():
    assert CLEAN.maximize
    assert CLEAN.col_names == ["CHAIRS1", "TABLES1", "CHAIRS2", "TABLES2"]
    assert CLEAN.c.tolist() == [20, 45, 22, 40]
    assert CLEAN.A.toarray().tolist() == [[1, 3, 0, 0], [2, 1.5, 0, 0], [0, 0, 1.5, 2], [0, 0, 1, 2], [2, 5, 2, 5]]
    assert CLEAN.row_upper.tolist() == [60, 60, 54, 48, 200]
    assert CLEAN.upper.tolist() == [inf, inf, 20, inf]


@pytest.mark.parametrize(
    "changes",
    [
        [("    RHS   ", "          "), ("BND", "   ")],
        [("    CHAIRS1   PAINT1", "              PAINT1")],
        [("TIMBER    200", "TIMBER    2.0D2 $ cubic feet"), (" L  SAW1", " L  SAW1 *hours"), ("ROWS", "ROWS $ five")],
        [("ROWS", "  rows"), ("\nRHS", "\n rhs   RHS"), (" L  ", " l  "), ("ENDATA", "endata"), (" UP", " up")],
        [("\n    ", "\n"), ("\n L", "\nL"), ("\n UP", "\nUP")],
        [("OBJSENSE\n    MAX", "OBJSENSE MAXIMIZE")],
        [("OBJSENSE\n    MAX\n", ""), ("ENDATA", "OBJSENSE\nMAX\nENDATA\nnotes follow")],
        [("NAME          WORKSHOP\n", "   * an indented comment\n")],
        [(" N  PROFIT", " N  PROFIT\n N  SPARE"), ("\nRHS\n", "\n    TABLES1 SPARE 3\nRHS\n    RHS SPARE 1\n")],
        [("ROWS\n", "OBJNAME\n PROFIT\nROWS\n N  FIRST\n")],
        [("PROFIT    20", "PROFIT    15"), ("\nRHS\n", "\n    CHAIRS1 PROFIT 5\nRHS\n")],
        [(BOUND, BOUND + "\n UP BND TABLES1 1e20\n PL BND TABLES2\n UP BND CHAIRS1 Infinity")],
        [("    RHS   ", "    *RHS* "), ("BND", "$B ")],
    ],
)
def test_forms_give_the_clean_problem(tmp_path, changes):
    assert_same_problem(read(tmp_path, *changes), CLEAN)


@pytest.mark.parametrize(
    "names",
    [
        {"CHAIRS1": "CHAIR 1", "SAW1": "S W1", "BND": "B 1"},
        {"CHAIRS1": "1      ", "CHAIRS2": "20     ", "SAW1": "1   ", "TIMBER": "200   "},
        {"CHAIRS1": "RHS    ", "CHAIRS2": "NAME   ", "SAW1": "ROWS", "TIMBER": "MARKER"},
        {"CHAIRS2": "$chairs", "TIMBER": "*wood*", "PROFIT": "*OBJ* "},
    ],
)
def test_awkward_names(tmp_path, names):
    p = read(tmp_path, *names.items())
    assert_same_problem(p, CLEAN, names=False)
    assert p.col_names == [names.get(name, name).strip() for name in CLEAN.col_names]


@pytest.mark.parametrize(
    ("kind", "width", "bounds"),
    [("L", 5, (195, 200)), ("L", -5, (195, 200)), ("G", -5, (200, 205)), ("E", 5, (200, 205)), ("E", -5, (195, 200))],
)
def test_ranges(tmp_path, kind, width, bounds):
    p = read(tmp_path, (" L  TIMBER", f" {kind}  TIMBER"), ("BOUNDS", f"RANGES\n R TIMBER {width}\nBOUNDS"))
    assert (p.row_lower[4], p.row_upper[4]) == bounds


@pytest.mark.parametrize(
    ("records", "bounds", "warning"),
    [
        (["FX BND CHAIRS2 3"], (3, 3), None),
        (["UP BND CHAIRS2 3", "FR BND CHAIRS2", "LO BND CHAIRS2 1", "UP BND CHAIRS2 5"], (1, 5), None),
        (["FR BND CHAIRS2"], (-inf, inf), None),
        (["FR CHAIRS2 0"], (-inf, inf), None),
        (["MI BND CHAIRS2", "UP BND CHAIRS2 -4"], (-inf, -4), None),
        (["UP BND CHAIRS2 -4", "LO BND CHAIRS2 -9"], (-9, -4), None),
        (["UP BND CHAIRS2 -4"], (-inf, -4), "line 26: column 'CHAIRS2' has a negative upper bound"),
        (["BV BND CHAIRS2", "BV BND CHAIRS1"], (0, 1), "integer variables are relaxed"),
        (["LI BND CHAIRS2 2", "UI BND CHAIRS2 7"], (2, 7), "integer variables are relaxed"),
        (["UP BND CHAIRS1 2", "UP OTHER CHAIRS2 7"], (0, inf), "only the first BOUNDS set"),
    ],
)
def test_bounds(tmp_path, recwarn, records, bounds, warning):
    p = read(tmp_path, (BOUND, "\n".join(" " + record for record in records)))
    assert (p.lower[2], p.upper[2]) == bounds
    assert [warning in str(w.message) for w in recwarn] == ([True] if warning else [])


def test_objective_constant_and_second_rhs_set(tmp_path):
    with pytest.warns(FileWarning, match="only the first RHS set"):
        p = read(tmp_path, ("TIMBER    200", "PROFIT    7\n    OTHER     TIMBER    1"))
    assert (p.offset, p.row_upper[4]) == (-7, 0)


@pytest.mark.parametrize(
    ("comment", "section", "maximize"),
    [("Maximize", "", True), ("Minimize", "", False), ("Maximize", "OBJSENSE MIN\n", False)],
)
def test_pulp_gives_the_sense_in_a_comment(tmp_path, comment, section, maximize):
    assert (
        read(tmp_path, ("* Two", f"\n*SENSE:{comment}\n* Two"), ("OBJSENSE\n    MAX\n", section)).maximize == maximize
    )


def test_marked_columns_without_a_bound_are_binary(tmp_path):
    columns = " a c 1\n m 'MARKER' 'INTORG'\n b c 1\n d c 1\n e c 1\n m 'MARKER' 'INTEND'\n f c 1\n g c 1"
    path = write(tmp_path / "m.mps", f"ROWS\n N c\nCOLUMNS\n{columns}\nBOUNDS\n LO B d 2\n UP B e 5\n UI B g 3\nENDATA")
    with pytest.warns(FileWarning, match="line 5: integer variables are relaxed"):
        p = decomp.read(path).problem
    assert (p.lower.tolist(), p.upper.tolist()) == ([0, 0, 2, 0, 0, 0], [inf, 1, inf, 5, inf, 3])
    assert p.relaxed.tolist() == [False, True, True, True, False, True]


def test_sections_that_are_opened_again(tmp_path):
    changes = (
        ("    CHAIRS2   PROFIT", "COLUMNS\n    CHAIRS2   PROFIT"),
        ("    RHS       TIMBER", "RHS\n    RHS  TIMBER"),
    )
    assert_same_problem(read(tmp_path, *changes, (" L  SAW2", "ROWS\n L  SAW2")), CLEAN)


def test_the_first_of_several_faults_is_reported(tmp_path):
    with pytest.raises(FileError, match="line 15: expected a number"):
        read(tmp_path, ("PROFIT    45", "PROFIT    4x"), ("PROFIT    40", "PROFIT"))


@pytest.mark.parametrize(
    "section",
    [
        "QUADOBJ\n x x 2\n x y 0.25\n x y 0.75\n y y 4",
        "QMATRIX\n x x 2\n x y 1\n y x 1\n y y 4",
        "QSECTION c\n x x 2\n y x 1\n y y 4",
        "QSECTION c\n x x 2 y 1\n y x 1\n y y 4",
        "ENDATA\nNAME again\nQUADOBJ\n x x 2\n x y 1\n y y 4",
    ],
)
def test_quadratic_sections(tmp_path, section):
    path = write(tmp_path / "q.qps", f"NAME\nROWS\n N c\nCOLUMNS\n x c 1\n y c 1\n{section}\nENDATA")
    assert decomp.read(path).problem.Q.toarray().tolist() == [[2, 1], [1, 4]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("PROFIT    45", "PROFIT    4x", "line 15: expected a number, found '4x'"),
        ("PROFIT    45", "PROFIT    4,5", "line 15: .* decimal point"),
        ("PROFIT    45", "PROFIT    nan", "line 15: expected a finite number"),
        ("PROFIT    45", "PROFIT    4_5", "line 15: expected a finite number"),
        ("PROFIT    45", "PROFIT    1e999", "line 15: expected a finite number"),
        ("PROFIT    45", "PROFT     45", "line 15: row 'PROFT' is not declared"),
        (" L  SAW2", " L  SAW1", "line 9: row 'SAW1' is declared twice"),
        (" L  SAW2", " X  SAW2", "line 9: the row type"),
        ("SAW2      54", "SAW1      54", "line 23: row 'SAW1' has the RHS value 60 on line 22"),
        ("TIMBER    200", "TIMBER    -1e30", "line 24: L row 'TIMBER' cannot hold"),
        ("BOUNDS", "BONDS", "line 25: unknown section 'BONDS'"),
        (BOUND, BOUND + "\n LO BND CHAIRS2 21", "line 27: column 'CHAIRS2' admits no value"),
        (BOUND, " UP BND STOOLS 1", "line 26: column 'STOOLS'"),
        (BOUND, " XX BND CHAIRS2 1", "line 26: unknown bound type 'XX'"),
        (BOUND, " SC BND CHAIRS2 1", "line 26: semi-continuous"),
        ("ENDATA", "SOS\n S1 SOS s1 1\nENDATA", "line 27: special ordered sets"),
        ("ENDATA", "INDICATORS\nENDATA", "line 27: indicator constraints"),
        ("ENDATA", "QCMATRIX   SAW1\nENDATA", "line 27: quadratic constraints"),
        ("ENDATA", "QSECTION   SAW1\nENDATA", "line 27: quadratic constraints"),
        ("ENDATA", "QMATRIX\n CHAIRS1 TABLES1 1\nENDATA", "line 27: QMATRIX must be symmetric"),
        ("ENDATA", "QUADOBJ\n CHAIRS1 CHAIRS1 1\nENDATA", "not convex.*CHAIRS1"),
        ("ENDATA", "ENDATA\nROWS", "line 28: section ROWS follows ENDATA"),
        ("ENDATA", "", "line 26: .*truncated"),
    ],
)
def test_faults_name_file_line_and_token(tmp_path, old, new, message):
    with pytest.raises(FileError, match=r"workshops\.mps.*" + message):
        read(tmp_path, (old, new))


def test_fault_in_a_fixed_file_is_not_blamed_on_its_spaces(tmp_path):
    with pytest.raises(FileError, match="line 24: expected a number, found '2oo'"):
        read(tmp_path, ("SAW1", "S W1"), ("200", "2oo"))
