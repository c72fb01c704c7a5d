"""The board on which a team's leader posts the tasks of a kernel, and from which its members take them without the GIL.

Handing work over through Python takes some 50 microseconds for each member, one after the other, which is as long as a
pass over a medium problem. Here it takes a few reads of memory. Each member has a run of the tasks, so that it meets
the same data every time. When it has finished, it takes what the others have not begun. A member that is slow, late or
asleep therefore holds nobody up for longer than one task.

A board has a row for the job, a row with the count of finished tasks, and a row for each member's run. It takes
one job at a time, so only the team's first member may lead.
"""

import os
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from qp.arrays import Ints
from qp.runtime.jit import ZERO, lean_inner_kernel, lean_kernel
from qp.runtime.simd import raw, shift

TURN = 8_000  # reads of memory, of which a core makes a few thousand per microsecond, between two offers of the core
_ROW = 16  # words; each row has its cache lines to itself
_RELAY, _KERNEL, _TASKS, _ROOMS, _BACKWARDS = range(5)
_FINISHED, _RUNS = _ROW, 2 * _ROW
_HALF = 32  # a run is one word: its first task, and its end shifted by so many bits
_FIRST = (1 << _HALF) - 1
_WORD = ir.IntType(64)
_ROOM = types.float64[::1]


def new_board(members: int) -> Ints:
    return np.zeros(_RUNS + members * _ROW, np.int64)


@lean_kernel
def pack(arguments: tuple[Any, ...], parcel: Ints) -> int:
    """Store a kernel's arguments as it expects them, unless the parcel is empty.

    Returns the address of the *relay*, which calls the kernel with them. Each list of types has a relay of its own.
    """
    if parcel.size:
        _store(arguments, raw(parcel))
    return _relay_address(arguments)


@lean_kernel
def lead(board: Ints, relay: int, kernel: int, tasks: Ints, rooms: Ints, backwards: bool) -> None:
    """Have the team call `kernel(*arguments, room, begin, end)` for each task, and return when all are done.

    A task is the address of a parcel, a begin and an end. `rooms` has the address and size of each member's room.
    """
    post, members = raw(board), len(rooms)
    post[_RELAY], post[_KERNEL], post[_BACKWARDS], post[_FINISHED] = relay, kernel, backwards, 0
    post[_TASKS], post[_ROOMS] = tasks.ctypes.data, rooms.ctypes.data
    for rank in range(members - 1, -1, -1):
        first, end = len(tasks) * rank // members, len(tasks) * (rank + 1) // members
        _write(shift(post, _RUNS + rank * _ROW), first | end << _HALF)
    work_off(board, ZERO)
    waited = 0
    while read(shift(post, _FINISHED)) < len(tasks):
        waited += 1
        if waited % TURN == 0:
            give_way()


@lean_inner_kernel
def has_work(board: Ints, rank: int) -> bool:
    run = read(shift(raw(board), _RUNS + rank * _ROW))
    return bool((run & _FIRST) < (run >> _HALF))


@lean_inner_kernel
def work_off(board: Ints, rank: int) -> None:
    """Do the member's own tasks, and then those of the others from the far end of their runs.

    The job's addresses are read only with a task in hand: the leader cannot post another job until that is finished.
    """
    post, members, finished = raw(board), (board.size - _RUNS) // _ROW, 0
    for other in range(rank, rank + members):
        run, from_the_end = shift(post, _RUNS + other % members * _ROW), (other != rank) != post[_BACKWARDS]
        taken = _take(run, from_the_end)
        while taken >= 0:
            task, room = shift(_words(post[_TASKS]), 3 * taken), shift(_words(post[_ROOMS]), 2 * rank)
            _call(post[_RELAY], (post[_KERNEL], task[0], room[0], room[1], task[1], task[2]))
            finished, taken = finished + 1, _take(run, from_the_end)
    _increase(shift(post, _FINISHED), finished)


@lean_inner_kernel
def _take(run: Any, from_the_end: bool) -> int:
    """Remove a task from a run and return its number, or -1 if none is left."""
    while True:
        seen = read(run)
        first, end = seen & _FIRST, seen >> _HALF
        if first >= end:
            return -1
        if _exchange(run, seen, seen - (1 << _HALF) if from_the_end else seen + 1):
            return int(end - 1 if from_the_end else first)


@intrinsic
def read(context: Any, word: Any) -> Any:
    """A word that another thread writes. All that it wrote before can then be read too."""
    return types.int64(word), lambda _, builder, __, arguments: builder.load_atomic(arguments[0], "acquire", 8)


@intrinsic
def _write(context: Any, word: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store_atomic(arguments[1], arguments[0], "release", 8)
        return context.get_dummy_value()

    return types.none(word, types.int64), build


@intrinsic
def _increase(context: Any, word: Any, amount: Any) -> Any:
    return types.int64(word, types.int64), lambda _, builder, __, a: builder.atomic_rmw("add", *a, "acq_rel")


@intrinsic
def _exchange(context: Any, word: Any, old: Any, new: Any) -> Any:
    """Replace a word if it is still `old`, and say whether it was."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_value(builder.cmpxchg(*arguments, "acq_rel", "acquire"), 1)

    return types.boolean(word, types.int64, types.int64), build


@intrinsic
def give_way(context: Any) -> Any:
    """Offer the core to any other thread that is ready to run."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if hasattr(os, "sched_yield"):
            kind = ir.FunctionType(ir.IntType(32), [])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, "sched_yield"), [])
        return context.get_dummy_value()

    return types.none(), build


@intrinsic
def _words(context: Any, address: Any) -> Any:
    pointer = types.CPointer(types.int64)
    return pointer(types.int64), lambda _, builder, __, arguments: builder.inttoptr(arguments[0], _WORD.as_pointer())


@intrinsic
def _call(context: Any, relay: Any, words: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [_WORD] * len(words))
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), cgutils.unpack_tuple(builder, arguments[1]))
        return context.get_dummy_value()

    return types.none(types.int64, words), build


@intrinsic
def _store(context: Any, arguments: Any, parcel: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[0], builder.bitcast(values[1], values[0].type.as_pointer()))
        return context.get_dummy_value()

    return types.none(arguments, parcel), build


@intrinsic
def _relay_address(context: Any, arguments: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ptrtoint(_relay(context, builder.module, arguments), _WORD)

    return types.int64(arguments), build


def _relay(context: Any, module: Any, packed: Any) -> Any:
    """A plain function of six words, which unpacks a parcel and calls a kernel in Numba's own convention."""
    relay = ir.Function(module, ir.FunctionType(ir.VoidType(), [_WORD] * 6), module.get_unique_name("relay"))
    relay.linkage = "internal"
    builder = ir.IRBuilder(relay.append_basic_block())
    kernel, parcel, address, size, begin, end = relay.args
    room = context.make_array(_ROOM)(context, builder)
    data = builder.inttoptr(address, ir.DoubleType().as_pointer())
    context.populate_array(room, data=data, shape=[size], strides=[_WORD(8)], itemsize=_WORD(8), meminfo=None)
    arguments = builder.load(builder.inttoptr(parcel, context.get_value_type(packed).as_pointer()))
    kinds, convention = kernel_signature(packed), context.call_conv
    callee = builder.inttoptr(kernel, convention.get_function_type(types.none, kinds).as_pointer())
    values = [*cgutils.unpack_tuple(builder, arguments, len(packed)), room._getvalue(), begin, end]
    convention.call_function(builder, callee, types.none, kinds, values)
    builder.ret_void()
    return relay


def kernel_signature(packed: Any) -> tuple[Any, ...]:
    """The types that a kernel takes, given those of its parcel."""
    return *packed, _ROOM, types.int64, types.int64
