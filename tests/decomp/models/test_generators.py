import numpy as np
import pytest

from decomp import models
from tests.support import highs

GENERATORS = [
    lambda seed: models.thesis_blocks(independent_cost=True, seed=seed),
    lambda seed: models.multicommodity_flow(3, 7, seed=seed),
    lambda seed: models.capacity_expansion(3, 1 + seed, 1 + seed, seed=seed),
    lambda seed: models.telecom("mnx", 2, seed=seed),
    lambda seed: models.vehicle_charging(5, 1 + seed, 6 + seed, seed=seed),
    lambda seed: models.linear_ordering(4, seed=seed),
    lambda seed: models.random_lp(4, 6, seed=seed),
    lambda seed: models.random_qp(4, 8, seed=seed),
]


@pytest.mark.parametrize("make", GENERATORS)
def test_seeded_and_solvable(make):
    problems = [getattr(made, "problem", made) for made in map(make, (0, 1, 2, 0))]
    statuses, optima = zip(*map(highs, problems), strict=True)
    assert set(statuses) == {"optimal"}
    assert optima[0] == optima[3] and len(set(optima)) == 3


@pytest.mark.parametrize(("blocks", "links"), models.THESIS_SIZES)
def test_the_thesis_cost_makes_all_ones_optimal(blocks, links):
    p = models.thesis_blocks(blocks, links).problem
    assert p.shape == (5 * blocks + links, 10 * blocks)
    assert highs(p) == ("optimal", pytest.approx(p.c.sum()))
    assert (models.thesis_blocks(blocks, links, independent_cost=True).problem.A != p.A).nnz == 0


def test_known_optima_and_spectra():
    assert highs(models.hilbert(6))[1] == pytest.approx(models.hilbert(6).c.sum())
    assert highs(models.klee_minty(8))[1] == pytest.approx(1)
    assert models.linear_ordering(5).shape == (30, 20)
    A = models.random_spd(40, 0.2, 1e4)
    assert np.linalg.eigvalsh(A.toarray()) == pytest.approx(np.geomspace(1e-4, 1, 40))
    assert 0.2 <= A.nnz / 1600 < 0.25


@pytest.mark.parametrize(
    ("network", "arcs", "demands", "paths", "length"),
    [
        ("mnx", 50, 66, 189, 2.6),
        ("jlg", 84, 264, 697, 5.6),
        ("mgntA", 158, 1378, 3574, 6.7),
        ("mgntB", 210, 2346, 6137, 6.4),
    ],
)
def test_telecom_has_the_published_sizes(network, arcs, demands, paths, length):
    P = models.telecom(network, 2)
    assert P.problem.shape == (1 + 2 * (arcs + demands), arcs + 2 * paths)
    assert P.problem.A[:, P.col_block == 1].nnz / paths - 1 == pytest.approx(length, rel=0.06)


def test_capacity_expansion():
    P = models.capacity_expansion(3, 3, 4)
    p = P.problem
    first, last = (p.A[P.row_block == node][:, (P.col_block == 0) | (P.col_block == node)] for node in (1, 3))
    assert np.array_equal(first.indices, last.indices) and not np.array_equal(first.data, last.data)
    assert P.probability[1:].sum() == pytest.approx(1)
    assert highs(p)[1] > highs(models.capacity_expansion(3, 3, 4, emission_cap=None).problem)[1]
    names = list(p.col_names)
    assert len(set(names)) == p.shape[1] and names == p.col_names[:]
    assert P.col_block[names.index("generate[wind,r2,t3]@2")] == 2


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: models.telecom("paris"), "network"),
        (lambda: models.capacity_expansion(0), "scenarios"),
        (lambda: models.multicommodity_flow(2, 5, 9), "arcs"),
        (lambda: models.klee_minty(5, 0.5), "mu"),
        (lambda: models.random_spd(5, 2), "density"),
        (lambda: models.thesis_blocks(2.5), "blocks"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()
