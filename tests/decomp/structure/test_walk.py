"""Walking through several horizons at once."""

import numpy as np
import pytest
import scipy.sparse as sp

from decomp.structure.detect.walk import walk


def joined(one, other, size):
    return sp.csr_array((np.ones(2 * one.size), (np.append(one, other), np.append(other, one))), (size, size))


@pytest.mark.parametrize("seed", range(20))
def test_chains_and_rings_of_any_length_get_their_own_times(seed):
    rng = np.random.default_rng(seed)
    lengths = rng.integers(12, 60, rng.integers(1, 6))
    ends, ring = np.cumsum(lengths), rng.random(lengths.size) < 0.5
    earlier = np.setdiff1d(np.arange(ends[-1]), ends - 1)
    one, other = np.append(earlier, ends[ring] - 1), np.append(earlier + 1, (ends - lengths)[ring])
    time = rng.permutation(ends[-1])
    piece, horizon = np.argsort(time), np.searchsorted(ends, time, side="right")
    found = walk(joined(piece[one], piece[other], time.size), 7 * time, horizon)
    assert found[0].tolist() == time.tolist() and found[1].tolist() == lengths.tolist()


def test_one_horizon_that_is_no_chain_spoils_all():
    chain, star = np.arange(29), np.arange(31, 60)
    touching = joined(np.append(chain, np.full(star.size, 30)), np.append(chain + 1, star), 60)
    assert walk(touching, np.arange(60), np.arange(60) // 30) is None
