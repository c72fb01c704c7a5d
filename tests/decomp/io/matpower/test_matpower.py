import gzip
import re

import numpy as np
import pytest

import decomp
from decomp.io.matpower import read_tables
from decomp.io.text import FileError
from tests.files import EXAMPLES

TEXT = (EXAMPLES / "three_areas.m").read_text()
NAMES = "mpc.bus_name = {\n 'a; ]} %';\n 'b = c'\n};\nmpc.areas = [1 11];\nmpc.reserves.req = 5;\n"
FORMS = {
    "utf-16 and CRLF": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "gzip": gzip.compress(TEXT.encode()),
    "latin-1": ("% Köln\n" + TEXT).encode("latin-1"),
    "commas": re.sub(r"(?<=\d) +(?=[-\d])", ",", TEXT).encode(),
    "no semicolons": TEXT.replace(";", "").encode(),
    "one line each": re.sub(r"([;\[])\n +", r"\1 ", TEXT).encode(),
    "continued": TEXT.replace(" 230 ", " 230 ... and on\n").encode(),
    "other fields": (TEXT + NAMES + "mpc.dcline = [];\nend").encode(),
    "comments": (TEXT.replace("0.94;", "0.94; % it's 1 2 3]") + "%{\nmpc.baseMVA = 1;\n%}\n").encode(),
    "version 1": TEXT.replace("mpc.", "").encode(),
    "upper case": TEXT.upper().encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_case(form, tmp_path):
    (tmp_path / "case.m").write_bytes(FORMS[form])
    expected, found = (read_tables(path)[0] for path in (EXAMPLES / "three_areas.m", tmp_path / "case.m"))
    assert found.keys() == expected.keys() and found["bus"].shape == (12, 13)
    assert all(np.array_equal(found[name], expected[name]) for name in expected)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("0.014 0.150", "0.014 1/7", "line 56: expected a number, found '1/7'"),
        ("0.014 0.150", "0,014 0.150", "line 56: .*decimal point"),
        ("0.014 0.150", "0.014", "line 56: the row has 12 values"),
        ("0.014 0.150", "0 0", "line 56: row 14 of branch: the branch has no impedance"),
        ("13 31", "13 77", "line 56: .*there is no bus 77"),
        ("14   1  35", "13   1  35", "line 12: .*used twice"),
        ("180   20", "10   20", "line 27: .*Pmin exceeds Pmax"),
        ("2 0 0 3 0.090", "2 0 0 4 0.090", "line 37: .*the 4 terms"),
        ("2 0 0 3 0.090", "3 0 0 3 0.090", "line 37: .*cost model"),
        ("    2 0 0 3 0.090 55   0;\n", "", "4 rows for 5 generators"),
        ("mpc.gencost", "mpc.other", "has no gencost"),
        ("= 100;", "= 0;", "baseMVA must lie"),
        ("40;\n];", "40;\n", "line 24: gen is never closed"),
        ("mpc.version", "mpc.bus(:, 3) = 0; mpc.version", "line 4: .*code is not run"),
        ("mpc.version", "for k = 1:3, mpc.version", "line 4: .*found .for k"),
        ("mpc.version", "mpc.dcline = [11 21 1 5]; mpc.version", "line 4: DC lines"),
        ("mpc.version", "mpc.A = [1 2]; mpc.version", "line 4: .*extra constraints"),
    ],
)
def test_faults_are_located(old, new, words, tmp_path):
    assert old in TEXT
    (tmp_path / "case.m").write_text(TEXT.replace(old, new))
    with pytest.raises(FileError, match=words):
        decomp.read(tmp_path / "case.m")


@pytest.mark.parametrize("areas", [0, 13, 2.5])
def test_impossible_areas(areas):
    with pytest.raises(ValueError, match="areas"):
        decomp.read(EXAMPLES / "three_areas.m", areas=areas)


FEEDER = """
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
Vbase = mpc.bus(1, BASE_KV) * 1e3;      %% in volts
Sbase = mpc.baseMVA * 1e6;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
pf = 0.8; mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));
"""


def tables(folder, statements):
    (folder / "case.m").write_text(TEXT + statements)
    return read_tables(folder / "case.m")[0]


def test_a_feeder_converts_its_ohms_and_kilowatts(tmp_path):
    expected, found = tables(tmp_path, ""), tables(tmp_path, FEEDER)
    expected["branch"][:, 2:4] /= 230**2 / 100
    expected["bus"][:, 2:4] = expected["bus"][:, 2:3] * [1e-3, 0.6e-3]
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-14)


@pytest.mark.parametrize(
    ("statements", "value"),
    [
        ("mpc.gen(end, 9) = -2^2 + 2^-1 * 3 - 2^3^2;", -66.5),
        ("define_constants; mpc.gen(:, PMAX) = ANGMIN + PC1 / (1 + 1);", 17.5),
        ("c = [8 9]; mpc.gen(4:5, c) = 3; mpc.gen(:, 9) = 2./mpc.gen(:, 8).^2 .* 9;", 2),
        ("label = upper('a'); mpc.gen(5, 9) = 7;\nreturn;\nmpc.gen(5, 9) = 8;", 7),
    ],
)
def test_arithmetic(tmp_path, statements, value):
    assert tables(tmp_path, statements)["gen"][4, 8] == pytest.approx(value)


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("mpc.bus(:, 3) = rand(12, 1);", "sets 'mpc.bus(:, 3)' to 'rand(12, 1)', but 'rand' is not a value"),
        ("k = 2; k = max(3, 4); mpc.bus(:, 3) = k;", "'k' is not a value"),
        ("mpc.bus(:, 3) = mpc.bus(:, 3) / mpc.bus(:, 4);", "'/' joins matrices"),
        ("mpc.bus(:, 3) = mpc.bus(:, [3 4]);", "shapes (12, 1) and (12, 2)"),
        ("mpc.bus(13, 3) = 1;", "from 1 to 12"),
        ("mpc.bus(:, 3) = sqrt(-1);", "not a real number"),
        ("mpc.branch(2, :) = [];", "']' is not plain arithmetic"),
        ("mpc.bus(1, 3) = 2 *", "it is incomplete"),
        ("mpc = scale_load(2, mpc);", "sets mpc to 'scale_load(2, mpc)'"),
        ("k = 1, mpc.bus(:, 3) = 0;", "may change the case"),
        ("[a, b] = deal;", "'deal' is not an index function"),
    ],
)
def test_other_statements_are_refused_with_what_they_do(tmp_path, statement, words):
    with pytest.raises(FileError, match=f"line {TEXT.count(chr(10)) + 1}: .*{re.escape(words)}"):
        tables(tmp_path, statement)
