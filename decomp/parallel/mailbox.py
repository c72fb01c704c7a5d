"""A queue whose reader stays awake for a moment before it sleeps, and meanwhile works off its team's board.

An iteration hands work to the workers dozens of times, and waking a sleeping core takes a tenth of such a step.
While it watches, it offers its core to any other thread that is ready to run, so it costs a busy machine little.
"""

from queue import SimpleQueue
from typing import Any

import numpy as np

from qp.arrays import Ints
from qp.runtime.board import TURN, give_way, has_work, read, work_off
from qp.runtime.jit import lean_kernel
from qp.runtime.simd import raw

_WATCH = 500  # turns; this outlasts the serial work between two steps
_GRACE = 30_000  # reads that let the writer release the GIL; asking for it sooner would put the reader to sleep
_ALARM = object()


class Mailbox:
    """For the member `rank` of a team. If it is not `alert`, as when workers outnumber cores, it hardly watches."""

    def __init__(self, board: Ints, rank: int, alert: bool) -> None:
        self._post = board, rank, _WATCH if alert else 0
        self._queue: SimpleQueue[Any] = SimpleQueue()
        self._arrived = np.zeros(1, np.int64)
        self._asleep = False

    def put(self, item: Any) -> None:
        self._queue.put(item)
        self._arrived[0] = 1

    def wake(self) -> None:
        """Have the reader look at the board. One that is just falling asleep misses a job, which the others then do."""
        if self._asleep:
            self._asleep = False
            self._queue.put(_ALARM)

    def get(self) -> Any:
        while True:
            self._arrived[0] = 0
            if self._queue.empty():
                _watch(self._arrived, *self._post)
            self._asleep = True
            item, self._asleep = self._queue.get(), False
            if item is not _ALARM:
                return item


@lean_kernel
def _watch(arrived: Ints, board: Ints, rank: int, turns: int) -> None:
    flag, idle = raw(arrived), 0
    while idle <= turns * TURN:
        if has_work(board, rank):
            work_off(board, rank)
            idle = 0
        if read(flag):
            for _ in range(_GRACE):
                read(flag)
            return
        idle += 1
        if idle % TURN == 0:
            give_way()
