"""Detection, on planted and public block problems whose rows and columns are shuffled."""

import json

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

import decomp
import qp
from decomp.cli import main
from decomp.io.writing import write_model
from decomp.structure.detect.graph import problem_graph
from decomp.structure.detect.growth import grow
from decomp.structure.detect.orders import peelings
from tests.support import assert_optimal, cases, highs, needs_data


def shuffled(p, seed=0):
    rng = np.random.default_rng(seed)
    i, j = rng.permutation(p.shape[0]), rng.permutation(p.shape[1])
    Q = None if p.Q is None else p.Q[j][:, j]
    return qp.Problem(p.c[j], p.A[i][:, j], p.row_lower[i], p.row_upper[i], p.lower[j], p.upper[j], Q, p.offset)


def labels(blocks):
    return np.append(blocks.col_block, blocks.row_block)


def border(blocks):
    return np.count_nonzero(labels(blocks) == 0)


def scattered(rng, m, n, per_column):
    rows = rng.integers(m, size=(n, per_column))
    return sp.csr_array((np.ones(rows.size), (rows.ravel(), np.arange(n).repeat(per_column))), shape=(m, n))


def planted(seed, blocks, rows, columns, length):
    """Blocks of unequal sizes, with linking rows and columns of the given length. All rows are equations."""
    rng = np.random.default_rng(seed)
    A = sp.block_diag([scattered(rng, m, 2 * m, 4) for m in rng.integers(30, 60, blocks)])
    A = sp.vstack([A, scattered(rng, A.shape[1], rows, length).T])
    A = sp.hstack([A, scattered(rng, A.shape[0], columns, length)])
    b = A @ np.ones(A.shape[1])
    return shuffled(qp.Problem(rng.uniform(1, 2, A.shape[1]), A, b, b), seed)


@needs_data
@pytest.mark.parametrize("quick", [False, True])
@pytest.mark.parametrize("name", ["dec/ken-11", "dec/pds-02", "smps/4node_base_64", "smps/stormG2_27"])
def test_shuffled_public_problems(name, quick):
    folder, name = name.split("/")
    known = decomp.read(cases(folder)[name]["paths"][0])
    for seed in range(3):
        found = decomp.detect(shuffled(known.problem, seed), quick=quick)
        assert found.parent.size - 1 >= (known.parent.size - 1) / 2
        assert border(found) <= 2 * border(known)


@pytest.mark.parametrize(
    "known",
    [
        decomp.models.multicommodity_flow(60, 12),
        decomp.models.capacity_expansion(12),
        decomp.models.capacity_expansion(5, emission_cap=None),
        decomp.models.thesis_blocks(30, 4),
    ],
    ids=["rows", "both", "columns", "dense"],
)
def test_the_modellers_own_blocks_are_found(known):
    assert np.array_equal(labels(decomp.detect(known.problem)), labels(known))
    found = decomp.detect(shuffled(known.problem))
    assert sorted(np.bincount(labels(found))) == sorted(np.bincount(labels(known)))
    assert_optimal(found.problem, decomp.solve(found, "schur"), highs(known.problem)[1])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("blocks", "rows", "columns", "length"),
    [(2, 4, 0, 10), (5, 0, 0, 1), (6, 5, 5, 40), (8, 0, 10, 4), (8, 10, 0, 4), (20, 15, 15, 6)],
)
def test_planted_blocks_with_long_and_short_links(blocks, rows, columns, length, seed):
    found = decomp.detect(planted(seed, blocks, rows, columns, length))
    assert found.parent.size - 1 >= max(2, blocks / 2)
    assert border(found) <= 2 * (rows + columns)


def test_partitioning_finds_links_that_no_length_betrays():
    """Dense blocks, and linking rows that are shorter than any other row or column."""
    rng = np.random.default_rng(0)
    A = sp.block_diag([np.ones((m, 30)) for m in (12, 15, 18, 21)])
    links = np.zeros((5, 120))
    links[np.arange(5)[:, None], 30 * np.arange(4) + rng.permutation(30)[:20].reshape(5, 4)] = 1
    found = decomp.detect(shuffled(qp.Problem(np.ones(120), sp.vstack([A, links]), 1, 1)))
    assert (found.parent.size - 1, border(found)) == (4, 5)


def test_scenarios_that_fall_apart_are_put_together():
    A = sp.block_diag([np.ones((6, 9)), np.ones((2, 3)), np.ones((2, 3))])
    T = sp.block_diag([np.ones((6, 2)), np.ones((2, 1)), np.ones((2, 1))])
    later = decomp.Stage(np.ones(15), A, row_lower=np.arange(400).reshape(40, 10), T=T)
    known = decomp.stochastic_program([decomp.Stage(np.ones(4)), later])
    found = decomp.detect(known.problem)
    assert np.array_equal(labels(found), labels(known))


def test_q_counts():
    arrow = sp.block_diag([np.eye(8) + 1] * 10 + [[[9.0]]], format="lil")
    arrow[80, :80] = arrow[:80, 80] = 0.1
    found = decomp.detect(qp.Problem(-np.ones(81), Q=arrow))
    assert np.array_equal(found.col_block, np.append(np.arange(1, 11).repeat(8), 0))
    A = sp.block_diag([np.ones((3, 8))] * 10)
    assert decomp.detect(qp.Problem(np.ones(80), A)).parent.size == 11
    assert decomp.detect(qp.Problem(np.ones(80), A, Q=np.eye(80) + 1)).parent.size == 1


@pytest.mark.parametrize(("m", "n", "per_column"), [(30, 60, 3), (300, 600, 3), (1000, 3000, 3), (20, 30, 40)])
def test_random_problems_have_no_structure(m, n, per_column):
    problem = qp.Problem(np.ones(n), scattered(np.random.default_rng(m), m, n, per_column), 1)
    assert not labels(decomp.detect(problem)).any()


def test_equal_blocks_around_too_wide_a_border_do_not_pay():
    known = decomp.models.multicommodity_flow(6, 200)
    assert border(decomp.detect(known.problem)) < border(known) / 4


@pytest.mark.parametrize("seed", range(60))
def test_any_small_problem_gets_valid_labels(seed):
    """BlockProblem checks the labels. Empty rows, empty columns and stored zeros are all among these."""
    rng = np.random.default_rng(seed)
    m, n = rng.integers(0, 25), rng.integers(1, 25)
    A = sp.csr_array((rng.random((m, n)) < rng.uniform(0, 0.2)) * 1.0)
    A.data[::5] = 0
    F = (rng.random((3, n)) < 0.1) * 1.0
    problem = qp.Problem(np.ones(n), A, -1, rng.choice([-1, 1], m), Q=F.T @ F if seed % 2 else None)
    found = decomp.detect(problem)
    assert found.problem is problem and found.parent.size != 2
    assert np.bincount(labels(found))[1:].all()


def test_pieces_match_scipys_components():
    problem = planted(0, 12, 6, 6, 30)
    graph = problem_graph(problem)
    splits = [split for guess in peelings(problem, graph) for split in grow(graph, *guess)]
    assert splits
    for split in splits:
        inside = np.flatnonzero(split.link >= 0)
        count, component = connected_components(graph[inside][:, inside])
        piece = split.pieces()[inside]
        assert len(set(piece)) == len(set(zip(piece, component, strict=True))) == count
        assert split.border == graph.shape[0] - inside.size
        assert split.blocks == pytest.approx(inside.size**2 / (np.bincount(component) ** 2).sum())


def test_what_detect_takes():
    known = decomp.models.thesis_blocks(5, 2)
    assert decomp.detect(known) is known
    assert decomp.detect(decomp.BlockProblem(known.problem, 0, 0)).parent.size == 6
    assert decomp.detect(known.problem, quick=True).parent.size == 1
    with pytest.raises(ValueError, match="not list"):
        decomp.detect([1, 2])


def test_inspect_shows_detected_blocks(tmp_path, capsys):
    path, picture = tmp_path / "flat.mps", tmp_path / "flat.png"
    write_model(decomp.BlockProblem(shuffled(decomp.models.thesis_blocks(9, 2).problem), 0, 0), path)
    path.with_suffix(".dec").unlink()
    assert main(["inspect", str(path), "--json", "--plot", str(picture)]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["blocks"], facts["linking_rows"], facts["labels"]) == (9, 2, "detected")
    assert picture.stat().st_size


def test_a_quick_look_refuses_many_blocks_that_would_fill_a_slim_root(monkeypatch):
    """Each of 40 stores is tied to some of four buses in every step, and so would join all their balances."""
    monkeypatch.setattr("decomp.structure.detect.search.find_windows", lambda *given: None)
    stores, steps, one = 40, 300, sp.eye_array(300)
    own = sp.hstack([one - sp.eye_array(steps, k=-1), *[one] * 4])
    buses = np.random.default_rng(0).integers(4, size=(stores, 4, 1))
    flows = (5 * steps * np.arange(stores)[:, None] + steps + np.arange(4 * steps)).ravel()
    balances = sp.csr_array((np.ones(flows.size), ((buses * steps + np.arange(steps)).ravel(), flows)))
    A = sp.vstack([sp.block_diag([own] * stores), balances])
    assert decomp.detect(qp.Problem(np.ones(A.shape[1]), A, 1, 1), quick=True).parent.size == 1
