"""Running a kernel over all the pieces of a job, on a team."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core.registry import cpu_target

from qp.arrays import Ints
from qp.runtime.board import kernel_signature, lead, pack
from qp.runtime.jit import Caller
from qp.runtime.simd import LANES, aligned
from qp.runtime.team import Team

Kernel = Callable[..., None]


class Part(NamedTuple):
    """Some leading arguments of the kernels, and the bounds of the pieces that go with them."""

    arguments: tuple[Any, ...]
    cuts: Sequence[int]


class _Compiled(NamedTuple):
    address: int
    pack: Callable[..., int]
    parcels: list[Ints]  # one for each part
    tasks: Ints


class Sweeps:
    """Calls `kernel(*part.arguments, *arguments, room, begin, end)` over all pieces of all parts.

    A call may cover several neighbouring pieces, and any member may make it. So the outcome of a piece must depend on
    neither. Each member has a `room` of its own, which is zero at first and is never cleared again. A kernel must
    neither return nor raise anything, and must get arguments of the same types in every sweep and for every part.
    """

    def __init__(self, team: Team, parts: Sequence[Part], room: int) -> None:
        self._team, self._parts, self._call = team, parts, Caller()
        self._rooms = [aligned(-(-room // LANES)) for _ in range(team.size)]
        for each in self._rooms:
            each.fill(0.0)
        self._room_table = np.array([(each.ctypes.data, each.size) for each in self._rooms], np.int64)
        self._compiled: dict[Kernel, _Compiled] = {}

    def run(self, kernel: Kernel, *arguments: Any, backwards: bool = False) -> None:
        """Going `backwards` after a sweep that went forwards begins with the pieces that are still in the cache."""
        if self._team.size == 1:
            for own, cuts in self._parts[:: -1 if backwards else 1]:
                self._call(kernel, *own, *arguments, self._rooms[0], cuts[0], cuts[-1])
            return
        compiled = self._compiled.get(kernel) or self._compile(kernel, arguments)
        for part, parcel in zip(self._parts, compiled.parcels, strict=True):
            relay = compiled.pack(part.arguments + arguments, parcel)
        lead(self._team.board(), relay, compiled.address, compiled.tasks, self._room_table, backwards)

    def _compile(self, kernel: Kernel, arguments: tuple[Any, ...]) -> _Compiled:
        packed, context = numba.typeof(self._parts[0].arguments + arguments), cpu_target.target_context
        code = _version(kernel, kernel_signature(packed))
        words = -(-context.get_abi_sizeof(context.get_value_type(packed)) // 8)
        parcels = list(np.zeros((len(self._parts), words), np.int64))
        tasks = [
            (parcel.ctypes.data, begin, end)
            for part, parcel in zip(self._parts, parcels, strict=True)
            for begin, end in pairwise(part.cuts)
            if begin < end
        ]
        self._compiled[kernel] = _Compiled(
            code.library.get_pointer_to_function(code.fndesc.llvm_func_name),
            _version(pack, (packed, numba.typeof(parcels[0]))).entry_point,
            parcels,
            np.array(tasks, np.int64).reshape(-1, 3),
        )
        return self._compiled[kernel]


def _version(kernel: Any, signature: tuple[Any, ...]) -> Any:
    """A kernel's code for arguments of the given types."""
    if signature not in kernel.overloads:
        kernel.compile(signature)
    return kernel.overloads[signature]
