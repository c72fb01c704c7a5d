import highspy
import numpy as np
import pytest
import scipy.sparse as sp

import decomp
import qp
from decomp.io.output import atomic_write
from decomp.io.text import FileError, FileWarning
from decomp.io.writing import write_model
from tests.files import EXAMPLES, assert_same_problem


def random_bounds(rng, size):
    ends = np.sort(rng.normal(size=(2, size)) * 10.0 ** rng.integers(-12, 12, (2, size)) ** rng.integers(0, 2, size), 0)
    kind = rng.integers(0, 7, size)
    lower = np.select([kind == 0, kind == 1, kind == 2], [-np.inf, -np.inf, np.minimum(0, ends[1])], ends[0])
    return lower, np.select([kind == 0, kind == 3, kind == 4], [np.inf, np.inf, lower], ends[1])


def random_blocks(seed):
    rng = np.random.default_rng(seed)
    m, n, sense = rng.integers(0, 40), rng.integers(1, 30), rng.choice([-1, 1])
    rows, columns = rng.integers(0, 4, m), rng.integers(0, 4, n)
    allowed = (rows[:, None] == columns) | (rows[:, None] == 0) | (columns == 0)
    A = rng.normal(size=(m, n)) * allowed * (rng.random((m, n)) < 0.2)
    root = rng.normal(size=(n, n)) * (columns[:, None] == columns)
    Q = sense * root @ root.T if seed % 2 else None
    c = rng.normal(size=n) * (rng.random(n) < 0.7)
    problem = qp.Problem(c, A, *random_bounds(rng, m), *random_bounds(rng, n), Q, rng.normal(), sense < 0)
    return decomp.BlockProblem(problem, rows, columns, [-1, 0, 0, 0, 0])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(40))
def test_round_trip_is_exact(tmp_path, seed):
    blocks, path = random_blocks(seed), tmp_path / ("m.mps" + ["", ".gz", ".bz2", ".xz"][seed % 4])
    write_model(blocks, path)
    again = decomp.read(path)
    assert_same_problem(again.problem, blocks.problem, names=False)
    for name in ("row_block", "col_block", "parent"):
        assert getattr(again, name).tolist() == getattr(blocks, name).tolist()


def named(names):
    size = len(names)
    problem = qp.Problem(1.0, sp.eye(size), 1, 2, -np.inf, np.r_[np.inf, 1:size], sp.eye(size), 1, False, names, names)
    return decomp.BlockProblem(problem, np.arange(size) % 3, np.arange(size) % 3)


def test_awkward_names_are_kept(tmp_path):
    names = [
        "BND1",
        "obj",
        "RHS",
        "RHS1",
        "ENDATA",
        "NAME",
        "$a",
        "*b",
        "1e5",
        "a\\b",
        "\\",
        "block",
        "größe",
        "'MARKER'",
    ]
    write_model(named(names), tmp_path / "m.mps")
    again = decomp.read(tmp_path / "m.mps")
    assert_same_problem(again.problem, named(names).problem)
    assert again.row_block.tolist() == again.col_block.tolist() == named(names).row_block.tolist()


def test_impossible_names_are_changed_with_a_warning(tmp_path):
    with pytest.warns(FileWarning, match="such as 'a b' to 'a_b_1'"):
        write_model(named(["a b", "a_b", "a_b", "", "BLOCK", "new\nline"]), tmp_path / "m.mps")
    assert decomp.read(tmp_path / "m.mps").problem.col_names == ["a_b_1", "a_b", "a_b_2", "_3", "BLOCK_4", "new_line"]


def test_tree_is_flattened_to_its_top_branches(tmp_path):
    problem = qp.Problem(1.0, sp.eye(5), 1)
    write_model(decomp.BlockProblem(problem, range(5), range(5), [-1, 4, 0, 2, 0]), tmp_path / "m.mps")
    assert decomp.read(tmp_path / "m.mps").col_block.tolist() == [0, 2, 1, 1, 2]


def test_highs_reads_what_we_write(tmp_path):
    write_model(decomp.read(EXAMPLES / "bakery"), tmp_path / "m.mps")
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.readModel(str(tmp_path / "m.mps"))
    solver.run()
    assert solver.getInfo().objective_function_value == pytest.approx(455)


def test_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "kept.csv"
    path.write_text("old")
    with pytest.raises(FileError, match=r"kept\.csv: cannot be written: disk full"), atomic_write(path) as stream:
        stream.write("new")
        raise OSError(28, "Disk full")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("kept.csv", "old")]
