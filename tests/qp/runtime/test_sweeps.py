import time

import numpy as np
import pytest

from decomp.parallel.workers import Threads
from qp.runtime.jit import lean_kernel
from qp.runtime.sweeps import Part, Sweeps


@lean_kernel
def add_powers(totals, base, pair, room, begin, end):
    """Goes through the room, so that two members in one room would spoil the sums."""
    exponent, factor = pair
    for k in range(begin, end):
        for j in range(room.size):
            room[j] = base[k] ** exponent
        for j in range(room.size):
            totals[k] += factor * room[j] / room.size


@lean_kernel
def note_room(owners, patience, room, begin, end):
    """The first half of the pieces is slow."""
    for k in range(begin, end):
        for _ in range(patience if 2 * k < owners.size else 0):
            room[0] = np.sqrt(room[0] + 2)
        owners[k] = room.ctypes.data


@pytest.mark.parametrize("size", [1, 2, 3, 7])
def test_every_piece_of_every_part_is_done_once_in_each_sweep(size):
    bases = np.arange(40.0), np.arange(5.0)
    totals = [np.zeros(base.size) for base in bases]
    cuts = [0, 0, 1, 4, 4, *range(5, 41)], [0, 5]
    with Threads(size) as team:
        sweeps = Sweeps(team, [Part(own[:2], own[2]) for own in zip(totals, bases, cuts, strict=True)], 64)
        for turn in range(3000):
            sweeps.run(add_powers, (2, float(turn)), backwards=turn % 3 == 0)
            if turn % 500 == 0:
                assert team.each(lambda rank: rank) == list(range(size))
                time.sleep(0.01)  # the members fall asleep
    for total, base in zip(totals, bases, strict=True):
        np.testing.assert_array_equal(total, sum(range(3000)) * base**2)


def test_a_member_that_has_finished_takes_over_the_pieces_of_a_slow_one():
    owners, helped = np.zeros(40, np.int64), False
    with Threads(2) as team:
        sweeps = Sweeps(team, [Part((owners,), range(41))], 1)
        for _ in range(200):  # on a busy machine, a sweep may end before the second member gets a core
            sweeps.run(note_room, 100_000)
            if helped := np.unique(owners[:20]).size == 2:
                break
    assert helped and np.unique(owners).size == 2


def test_a_job_without_pieces_ends_at_once():
    totals = np.zeros(3)
    with Threads(2) as team:
        Sweeps(team, [Part((totals, np.ones(3)), [2, 2])], 8).run(add_powers, (2, 1.0))
    assert not totals.any()
