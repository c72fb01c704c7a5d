import pytest

from decomp.parallel import pausable
from decomp.parallel.pausable import Pausable
from decomp.parallel.workers import Threads


class Walker:
    def __init__(self, place):
        self.place = place

    def walk(self, steps):
        for _ in range(steps):
            self.place += 1
            yield
        return self.place

    def look(self):
        return self.place


@pytest.fixture
def workers(monkeypatch):
    monkeypatch.setattr(pausable, "_SLICE", 0.0)
    with Threads(3) as threads:
        yield threads


def test_steps_of_any_length_answer_in_order_with_a_tick_at_each_pause(workers):
    ticks = []
    walkers = Pausable(workers, Walker, [(0,), (10,), (20,)], lambda: ticks.append(None))
    assert walkers.run_each("walk", [(4,), (0,), (2,)]) == [4, 10, 22] and len(ticks) == 4
    assert walkers.run_one(1, "walk", 3) == 13
    assert walkers.run("look") == [4, 13, 22] and len(ticks) == 7


def test_a_tick_abandons_a_step_and_the_shards_still_answer(workers):
    def stop():
        raise TimeoutError

    walkers = Pausable(workers, Walker, [(0,), (10,)], stop)
    with pytest.raises(TimeoutError):
        walkers.run("walk", 100)
    assert walkers.run("look") == [1, 11]
