"""Files that Pyomo, linopy, PuLP and HiGHS really write read back as the model that was given to them."""

import gzip

import highspy
import numpy as np
import pytest
import scipy.sparse as sp

import decomp
from qp import Problem
from tests.files import assert_same_problem
from tests.support import cases, needs_data

inf = np.inf
pytestmark = pytest.mark.filterwarnings("ignore::decomp.io.text.FileWarning", "ignore::DeprecationWarning")
NAMES = ["inflow", "nantes", "gen", "bin", "end", "e1", "free"]
LOWER, UPPER = np.array([0, -inf, 0, 0, -2, -inf, 1.5]), np.array([inf, inf, 1, 9, 3, -1, 1.5])
INTEGER = [False, False, True, True, False, False, False]  # `gen` is binary


def model(seed, quadratic=False):
    """Its first row is an equation, and its last has a range."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(4, 7)).round(4) * 10.0 ** rng.integers(-3, 4, (4, 7))
    sides, maximize = ([1, -inf, -2.5, -1], [1, 3, inf, 8]), seed % 2 == 1
    Q = np.pad([[2, 1], [1, 4]], (0, 5)) * (-1 if maximize else 1) if quadratic else None
    return Problem(rng.normal(size=7).round(4), A, *sides, LOWER, UPPER, Q, 0, maximize)


def objective(p, x):
    linear = sum(float(c) * v for c, v in zip(p.c, x, strict=True))
    if p.Q is None:
        return linear
    return sum(float(q) / 2 * x[i] * x[j] for (i, j), q in sorted(p.Q.todok().items())) + linear


def rows(p, x):
    for row, low, high in zip(p.A.toarray().tolist(), p.row_lower.tolist(), p.row_upper.tolist(), strict=True):
        total = sum(a * v for a, v in zip(row, x, strict=True))
        if low > -inf:
            yield total == low if low == high else total >= low
        if low < high < inf:
            yield total <= high


def finite(bound):
    return float(bound) if np.isfinite(bound) else None


def by_pyomo(p, path):
    pyo = pytest.importorskip("pyomo.environ")
    m = pyo.ConcreteModel()
    for name, low, high, integer in zip(NAMES, LOWER, UPPER, INTEGER, strict=True):
        domain = pyo.Binary if name == "gen" else pyo.Integers if integer else pyo.Reals
        m.add_component(name, pyo.Var(bounds=(finite(low), finite(high)), domain=domain))
    x = [m.component(name) for name in NAMES]
    m.cost = pyo.Objective(expr=objective(p, x), sense=pyo.maximize if p.maximize else pyo.minimize)
    m.rows = pyo.ConstraintList()
    for row in rows(p, x):
        m.rows.add(row)
    m.write(str(path), io_options={"symbolic_solver_labels": True})
    return NAMES


def by_linopy(p, path):
    m = pytest.importorskip("linopy").Model()
    x = [
        m.add_variables(binary=True) if name == "gen" else m.add_variables(low, high, integer=integer)
        for name, low, high, integer in zip(NAMES, LOWER, UPPER, INTEGER, strict=True)
    ]
    m.add_objective(objective(p, x), sense="max" if p.maximize else "min")
    for row in rows(p, x):
        m.add_constraints(row)
    m.to_file(path, progress=False)
    return [f"x{j}" for j in range(len(x))]


def by_pulp(p, path):
    pulp = pytest.importorskip("pulp")
    m = pulp.LpProblem("m", pulp.LpMaximize if p.maximize else pulp.LpMinimize)
    x = [
        pulp.LpVariable(name, finite(low), finite(high), "Integer" if integer else "Continuous")
        for name, low, high, integer in zip(NAMES, LOWER, UPPER, INTEGER, strict=True)
    ]
    m += objective(p, x)
    for row in rows(p, x):
        m += row
    (m.writeLP if path.suffix == ".lp" else m.writeMPS)(str(path))
    return NAMES


def by_highs(p, path):
    h = highspy.Highs()
    h.silent()
    for j, name in enumerate(NAMES):
        h.addVariable(LOWER[j], UPPER[j], p.c[j], highspy.HighsVarType(int(INTEGER[j])), name)
    for row, low, high in zip(p.A.toarray(), p.row_lower, p.row_upper, strict=True):
        h.addRow(low, high, row.size, np.arange(row.size), row)
    h.changeObjectiveSense(highspy.ObjSense(-1 if p.maximize else 1))
    if p.Q is not None:
        h.passHessian(7, 3, 1, [0, 2, 3, 3, 3, 3, 3, 3], [0, 1, 1], p.Q.data[[0, 1, 3]])
    h.writeModel(str(path))
    return NAMES


def inequalities(p, order):
    """Each finite side of each row as a row of a'x <= b, sorted, since some tools split a range in two."""
    A = p.A.toarray()[:, order]
    table = np.block([[A, p.row_upper[:, None]], [-A, -p.row_lower[:, None]]])
    return np.array(sorted(table[np.isfinite(table[:, -1])].tolist()))


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(
    ("write", "suffix", "quadratic"),
    [(write, suffix, False) for write in (by_pyomo, by_pulp, by_highs) for suffix in (".lp", ".mps")]
    + [(by_linopy, ".lp", False)]
    + [(write, ".lp", True) for write in (by_pyomo, by_linopy, by_highs)],
)
def test_written_files(tmp_path, write, suffix, quadratic, seed):
    given, path = model(seed, quadratic), tmp_path / f"m{suffix}"
    names = write(given, path)
    found = decomp.read(path).problem
    order = [found.col_names.index(name) for name in names]
    assert (found.shape[1], found.maximize, found.relaxed[order].tolist()) == (7, given.maximize, INTEGER)
    for vector in ("c", "lower", "upper"):
        np.testing.assert_allclose(getattr(found, vector)[order], getattr(given, vector), rtol=1e-11)
    np.testing.assert_allclose(inequalities(found, order), inequalities(given, range(7)), rtol=1e-11)
    if quadratic:
        np.testing.assert_array_equal(found.Q.toarray()[np.ix_(order, order)], given.Q.toarray())


@needs_data
@pytest.mark.parametrize("name", ["pypsa_node_small", "oemof_small", "hydro_small"])
def test_energy_models_read_as_highs_reads_them(tmp_path, name):
    (path := tmp_path / "m.lp").write_bytes(gzip.decompress(cases("tools")[name]["paths"][0].read_bytes()))
    h = highspy.Highs()
    h.silent()
    h.readModel(str(path))
    lp, matrix = h.getLp(), h.getLp().a_matrix_
    A = sp.csc_array((matrix.value_, matrix.index_, matrix.start_), shape=(lp.num_row_, lp.num_col_))
    bounds, names = (lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_), (lp.row_names_, lp.col_names_)
    assert_same_problem(decomp.read(path).problem, Problem(lp.col_cost_, A, *bounds, None, lp.offset_, False, *names))
