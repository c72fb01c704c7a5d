"""A queue whose reader stays awake for a moment before it sleeps.

An iteration hands work to the workers dozens of times, and waking a sleeping core takes a tenth of such a step.
While it watches, it offers its core to any other thread that is ready to run, so it costs a busy machine little.
"""

import os
from queue import SimpleQueue
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from qp.arrays import Ints
from qp.runtime.jit import kernel
from qp.runtime.simd import raw

# Counted in reads of memory, of which a core makes a few thousand per microsecond.
_WATCH = 4_000_000  # outlasts the serial work between two steps
_GRACE = 30_000  # lets the writer release the GIL; asking for it sooner would put the reader to sleep after all
_TURN = 8_000  # between two offers of the core


class Mailbox:
    """For one reader. If it is not `alert`, as when workers outnumber cores, it is a plain queue."""

    def __init__(self, alert: bool) -> None:
        self._alert = alert
        self._queue: SimpleQueue[Any] = SimpleQueue()
        self._arrived = np.zeros(1, np.int64)

    def put(self, item: Any) -> None:
        self._queue.put(item)
        self._arrived[0] = 1

    def get(self) -> Any:
        self._arrived[0] = 0
        if self._alert and self._queue.empty():
            _watch(self._arrived)
        return self._queue.get()


@intrinsic
def _read(context: Any, pointer: Any) -> Any:
    return types.int64(pointer), lambda _, builder, __, arguments: builder.load_atomic(arguments[0], "monotonic", 8)


@intrinsic
def _give_way(context: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if hasattr(os, "sched_yield"):
            kind = ir.FunctionType(ir.IntType(32), [])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, "sched_yield"), [])
        return context.get_dummy_value()

    return types.none(), build


@kernel
def _watch(arrived: Ints) -> None:
    flag = raw(arrived)
    for _ in range(_WATCH // _TURN):
        for _ in range(_TURN):
            if _read(flag):
                for _ in range(_GRACE):
                    _read(flag)
                return
        _give_way()
