"""Points of the integer master that can be had without a search: those one step away from the points seen so far."""

import heapq

import numpy as np

from decomp.drivers.benders.master import Master
from qp.arrays import Floats

_MOST_ENTRIES = 5_000_000  # of all points in the queue


class Neighbours:
    """A queue, by the master's model. New cuts only raise the model, so a key is renewed only at the front."""

    def __init__(self, master: Master) -> None:
        self._master = master
        self._queue: list[tuple[float, bytes]] = []
        self._known: set[bytes] = set()

    def add_around(self, x: Floats, below: float) -> None:
        """Queue the points that differ from `x` by 1 in one integer column, and whose model is `below` a value."""
        first = self._master.first
        self._known.add(x.tobytes())
        up, down = (np.flatnonzero(first.integer & room) for room in (x < first.upper, x > first.lower))
        if (len(self._known) + up.size + down.size) * x.size > _MOST_ENTRIES:
            return
        points = np.tile(x, (up.size + down.size, 1))
        points[np.arange(len(points)), np.append(up, down)] += np.repeat([1.0, -1.0], [up.size, down.size])
        for point, value in zip(points, self._master.values(points).tolist(), strict=True):
            if value < below and (key := point.tobytes()) not in self._known:
                self._known.add(key)
                heapq.heappush(self._queue, (value, key))

    def take(self, below: float) -> Floats | None:
        """The point with the lowest model, if that is `below` a value."""
        while self._queue and self._queue[0][0] < below:
            _, key = heapq.heappop(self._queue)
            x = np.frombuffer(key)
            value = float(self._master.values(x[None])[0])
            if value < below and not (self._queue and self._queue[0][0] < value):
                return x.copy()
            heapq.heappush(self._queue, (value, key))
        return None
