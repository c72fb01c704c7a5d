import warnings

import numpy as np
import pytest

import decomp
from decomp.io.text import FileError, FileWarning
from tests.files import EXAMPLES, assert_same_problem, chain_of_stages, edited, write
from tests.support import highs

pytestmark = pytest.mark.filterwarnings("error")
CLEAN = decomp.read(EXAMPLES / "bakery")

# Stock is bought in each of three periods, and the last two have a demand.
CORE = """
    NAME
    ROWS
     N cost
     G d1
     G d2
    COLUMNS
     x0 cost 1 d1 1
     x0 d2 1
     x1 cost 2 d1 1
     x1 d2 1
     x2 cost 3 d2 1
    RHS
     rhs d1 10 d2 20
    BOUNDS
     UP bnd x2 50
    ENDATA
"""
TIME = "TIME\nPERIODS\n x0 cost T0\n x1 d1 T1\n x2 d2 T2\nENDATA"
TREE = """SCENARIOS
 SC a 'ROOT' 0.1 T0
  rhs d1 1 d2 2
  x2 cost 5
 SC b a 0.3 T2 9.9
  rhs d2 3
 SC c ROOT 0.6 T1
  rhs d1 4
"""


def stock(folder, stoch, core=CORE, **options):
    write(folder / "m.cor", core)
    write(folder / "m.tim", TIME)
    return decomp.read(write(folder / "m.sto", f"STOCH\n{stoch}\nENDATA"), **options)


def bakery(folder, **changes):
    for suffix in ("cor", "tim", "sto"):
        edited(f"bakery/bakery.{suffix}", folder, *changes.get(suffix, ()))
    return decomp.read(folder)


def test_example_has_the_optimum_found_by_enumeration():
    def cost(hours, bread, cake):
        cakes = min(cake, hours / 2)
        loaves = min(bread, hours - 2 * cakes)
        return loaves + 2 * cakes + 6 * (bread - loaves) + 14 * (cake - cakes)

    days = [(b, c, p / 2) for b, p in ((40, 0.3), (60, 0.5), (90, 0.2)) for c in (10, 30)]
    best = min(3 * hours + sum(p * cost(hours, b, c) for b, c, p in days) for hours in range(151))
    assert highs(CLEAN.problem) == ("optimal", pytest.approx(best))
    assert CLEAN.probability.tolist() == [1, *(p for _, _, p in days)]
    assert CLEAN.problem.row_names[:5] == ["BUDGET", "OVEN@1", "BREAD@1", "CAKE@1", "OVEN@2"]
    assert CLEAN.problem.col_names[-1] == list(CLEAN.problem.col_names)[-1] == "BUYCAKE@6"


@pytest.mark.parametrize(
    "changes",
    [
        {"sto": [("MORNING", "")]},
        {"sto": [("MORNING", "PERIOD2"), ("STOCH", "NAME"), ("ENDATA", ""), ("RHS  ", "RIGHT")]},
        {"sto": [("INDEP", "  indep"), ("DISCRETE", "discrete replace")], "tim": [("PERIODS", " PERIODS  LP")]},
        {"tim": [("BUDGET", "COST")]},
    ],
)
def test_forms_give_the_clean_problem(tmp_path, changes):
    assert_same_problem(bakery(tmp_path, **changes).problem, CLEAN.problem)


def test_names_with_spaces(tmp_path):
    change = [("BREAD", "BR AD")]
    assert_same_problem(bakery(tmp_path, cor=change, sto=change).problem, CLEAN.problem, names=False)


def test_explicit_time_file_with_a_core_out_of_order(tmp_path):
    edited("bakery/bakery.cor", tmp_path, (" L  BUDGET\n", ""), (" G  CAKE\n", " G  CAKE\n L  BUDGET\n"))
    edited("bakery/bakery.sto", tmp_path, ("MORNING", "B"))
    rows = " COST A\n BUDGET A\n OVEN B\n BREAD B\n CAKE B"
    columns = " BUYCAKE B\n HIRE A\n BAKEBRD B\n BAKECAKE B\n BUYBRD B"
    write(tmp_path / "bakery.tim", f"TIME\nPERIODS EXPLICIT\n A\n B\nROWS\n{rows}\nCOLUMNS\n{columns}\nENDATA")
    assert_same_problem(decomp.read(tmp_path).problem, CLEAN.problem)


def test_independent_stages_multiply(tmp_path):
    P = stock(tmp_path, "INDEP DISCRETE\n rhs d1 1 0.25\n rhs d1 2 0.75\n rhs d2 3 0.5\n rhs d2 4 0.5")
    assert P.parent.tolist() == [-1, 0, 0, 1, 1, 2, 2]
    assert P.problem.row_lower.tolist() == [1, 2, 3, 4, 3, 4]
    assert P.problem.c.tolist() == [1, 0.5, 1.5, 0.375, 0.375, 1.125, 1.125]
    assert P.problem.A.toarray()[4].tolist() == [1, 0, 1, 0, 0, 1, 0]


def test_data_revealed_a_stage_early(tmp_path):
    P = stock(tmp_path, "INDEP DISCRETE\n rhs d2 3 T1 0.5\n rhs d2 4 T1 0.5")
    assert (P.parent.tolist(), P.problem.row_lower.tolist()) == ([-1, 0, 0, 1, 2], [10, 10, 3, 4])


@pytest.mark.parametrize(("mode", "values"), [("REPLACE", [2, 3]), ("ADD", [22, 23]), ("MULTIPLY", [40, 60])])
def test_modes(tmp_path, mode, values):
    P = stock(tmp_path, f"INDEP DISCRETE {mode}\n rhs d2 2 0.5\n rhs d2 3 0.5")
    assert P.problem.row_lower[1:].tolist() == values


def test_blocks_inherit_from_the_first_and_every_kind_of_entry_counts(tmp_path):
    stoch = """BLOCKS DISCRETE
 BL b T2 0.5
  x2 cost 4 d2 7
  UP bnd x2 8
  rhs cost -6
 BL b T2 0.25
  x2 d2 0
  FX x2 1
 BL b T2 0.25
  x1 d2 9
  rhs cost -2
  RANGES d2 5
"""
    p = stock(tmp_path, stoch, CORE.replace("     x1 d2 1\n", "")).problem
    assert p.c[2:].tolist() == [2, 1, 1]
    assert (p.lower[2:].tolist(), p.upper[2:].tolist()) == ([0, 1, 0], [8, 1, 8])
    assert p.A[1:].data.reshape(3, 3).tolist() == [[1, 0, 7], [1, 0, 0], [1, 9, 7]]  # one pattern, with stored zeros
    assert (p.offset, p.row_upper[1:].tolist()) == (5, [np.inf, np.inf, 25])


def test_scenarios_inherit_from_their_parent(tmp_path):
    P = stock(tmp_path, TREE)
    assert P.parent.tolist() == [-1, 0, 0, 1, 1, 2]
    assert P.probability == pytest.approx([1, 0.4, 0.6, 0.1, 0.3, 0.6])
    assert P.problem.row_lower.tolist() == [1, 4, 2, 3, 20]
    assert P.problem.c[3:] == pytest.approx([0.5, 1.5, 1.8])


def test_quadratic_core_is_weighted_by_the_later_node(tmp_path):
    core = CORE.replace("ENDATA", "QUADOBJ\n     x0 x0 4\n     x0 x1 1\n     x1 x1 2\n    ENDATA")
    Q = stock(tmp_path, "INDEP DISCRETE\n rhs d1 1 0.25\n rhs d1 2 0.75", core).problem.Q
    assert Q.toarray()[:3, :3].tolist() == [[4, 0.25, 0.75], [0.25, 0.5, 0], [0.75, 0, 1.5]]


def test_probabilities_are_used_as_written(tmp_path):
    with pytest.warns(FileWarning, match=r"line 3: the probabilities of 'RHS BREAD' sum to 0\.99"):
        assert bakery(tmp_path, sto=[("0.2", "0.19")]).probability[1:].sum() == pytest.approx(0.99)


def test_continuous_laws_have_their_moments(tmp_path):
    stoch = "INDEP UNIFORM\n rhs d1 2 T1 8\nINDEP NORMAL ADD\n rhs d2 1 T1 9"
    with pytest.raises(FileError, match=r"line 3: 'rhs d1' has a continuous distribution.*scenarios=N"):
        stock(tmp_path, stoch)
    uniform, normal = stock(tmp_path, stoch, scenarios=20_000).problem.row_lower.reshape(2, -1)
    assert [uniform.min(), uniform.mean(), uniform.max()] == pytest.approx([2, 5, 8], abs=0.05)
    assert [normal.mean(), normal.std()] == pytest.approx([21, 3], abs=0.1)


def test_sample_follows_the_probabilities_and_the_seed():
    def demands(seed):
        return decomp.read(EXAMPLES / "bakery", scenarios=10_000, seed=seed).problem.row_lower[2::3]

    assert np.unique(demands(0), return_counts=True)[1] / 10_000 == pytest.approx([0.3, 0.5, 0.2], abs=0.02)
    assert (demands(0) == demands(0)).all() and (demands(0) != demands(1)).any()


@pytest.mark.parametrize("count", [1, 2, 7, 100])
@pytest.mark.parametrize(
    "stoch", [TREE, "INDEP UNIFORM\n rhs d1 0 1\nBLOCKS\n BL b T2 .5\n rhs d2 1\n BL b T2 .5\n rhs d2 2"]
)
def test_multistage_sample_is_a_tree_with_that_many_leaves(tmp_path, stoch, count):
    warnings.filterwarnings("ignore", ".*too few outcomes")
    P = stock(tmp_path, stoch, scenarios=count)
    inner = P.parent.size - count
    assert set(P.parent[1:]) == set(range(inner))
    assert np.bincount(P.parent[1:], P.probability[1:]) == pytest.approx(P.probability[:inner])
    assert inner <= 1 + max(2, count**0.5 + 1)  # separate paths would reveal the last stage in the second


def test_sampled_scenarios_keep_their_paths(tmp_path):
    P = stock(tmp_path, TREE, scenarios=5000)
    demand = np.r_[0, P.problem.row_lower]
    paths, counts = np.unique(np.c_[demand[P.parent[3:]], demand[3:]], axis=0, return_counts=True)
    assert paths.tolist() == [[1, 2], [1, 3], [4, 20]]
    assert counts / 5000 == pytest.approx([0.1, 0.3, 0.6], abs=0.03)


@pytest.mark.parametrize(
    ("stoch", "message"),
    [
        ("CHANCE", "line 2: section CHANCE"),
        ("INDEP GAMMA", "line 2: INDEP 'GAMMA' is not supported"),
        ("INDEP NORMAL\n rhs d1 0 -1", "line 3: the variance"),
        ("INDEP DISCRETE\n rhs d3 1 1", "line 3: the core has no row 'd3'"),
        ("INDEP DISCRETE\n rhs d1 1 1\n x9 d1 1 1", "line 4: the core has no column or right-hand side 'x9'"),
        ("INDEP DISCRETE\n x9 d1 1 1\n rhs d1 1 1", "line 4: .*'x9'"),
        ("INDEP DISCRETE\n rhs d1 1 -0.5", "line 3: expected a probability"),
        ("INDEP DISCRETE\n rhs d1 1 0.5", "line 3: .*sum to 0.5"),
        ("INDEP DISCRETE\n x0 cost 1 0.5\n x0 cost 2 0.5", "line 3: 'x0 cost' is random in the first period"),
        ("INDEP DISCRETE\n rhs d1 1 T2 0.5\n rhs d1 2 T2 0.5", "line 3: .*revealed in period 'T2'"),
        ("INDEP DISCRETE\n x2 d1 1 1", "line 3: .*later period 'T2'"),
        ("INDEP DISCRETE\n rhs d1 1 1\nBLOCKS\n BL b T1 1\n rhs d1 2", "line 5: 'b' sets an entry that 'rhs d1'"),
        ("INDEP DISCRETE\n LO bnd x2 60 1", r"x2@2\) admits no value"),
        ("BLOCKS\n rhs d1 1", "line 3: expected a BL record"),
        ("SCENARIOS\n SC a b 1 T1", "line 3: the parent 'b'"),
        (TREE + " SC d c 0 T2\n  rhs d1 5", "line 10: 'd' changes data of period 'T1'"),
        (TREE + "INDEP DISCRETE\n x1 cost 1 1", "cannot be combined"),
    ],
)
def test_stoch_faults(tmp_path, stoch, message):
    with pytest.raises(FileError, match=r"m\.sto.*" + message):
        stock(tmp_path, stoch)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("BAKEBRD", "BAKE", "line 4: the core has no column 'BAKE'"),
        ("MORNING", "EVENING", "line 4: period 'EVENING' is declared twice"),
        ("OVEN ", "BREAD", r"\(OVEN\) of period 'EVENING' uses .*BAKEBRD"),
        ("ENDATA", "", "truncated"),
    ],
)
def test_time_faults(tmp_path, old, new, message):
    with pytest.raises(FileError, match=r"bakery\.tim.*" + message):
        bakery(tmp_path, tim=[(old, new)])


def test_a_sample_of_many_stages_warns_of_its_branching(tmp_path):
    with pytest.warns(FileWarning, match=r"branches 1 \(\d+ stages\) x .*2.* so 29 stages have too few outcomes"):
        decomp.read(chain_of_stages(tmp_path, 30), scenarios=64)


@pytest.mark.filterwarnings("error")
def test_a_sample_of_listed_paths_warns_only_if_it_loses_branches(tmp_path):
    paths = [f" SC s{k} {f's{k - k % 4} 0.0625 p2' if k % 4 else 'ROOT 0.0625 p1'}\n RHS r2 {k}" for k in range(16)]
    model = chain_of_stages(tmp_path, 3, "\n".join(["SCENARIOS", *paths]))
    assert decomp.read(model, scenarios=100).parent.size == 105
    with pytest.warns(FileWarning, match="too few outcomes"):
        decomp.read(model, scenarios=4)
