"""Running a kernel over all the pieces of a job, on a team."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from operator import is_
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


class _Code(NamedTuple):
    """A kernel for one list of types: its address, the function that packs its parcels, and their size."""

    address: int
    pack: Callable[..., int]
    words: int


@dataclass
class _Job:
    code: _Code
    parcels: list[Ints]  # one for each part
    tasks: Ints
    arguments: tuple[Any, ...] = ()  # those in the parcels
    relay: int = 0


_CODES: dict[tuple[Kernel, int], _Code] = {}  # by the relay, which is far quicker to find than the types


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
        self._jobs: dict[Kernel, _Job] = {}

    def run(self, kernel: Kernel, *arguments: Any, backwards: bool = False) -> None:
        """Going `backwards` after a sweep that went forwards begins with the pieces that are still in the cache."""
        if self._team.size == 1:
            for own, cuts in self._parts[:: -1 if backwards else 1]:
                self._call(kernel, *own, *arguments, self._rooms[0], cuts[0], cuts[-1])
            return
        job = self._jobs.get(kernel) or self._plan(kernel, arguments)
        if not (job.relay and all(map(is_, arguments, job.arguments))):
            job.relay = 0  # in case of Ctrl-C
            for part, parcel in zip(self._parts, job.parcels, strict=True):
                relay = job.code.pack(part.arguments + arguments, parcel)
            job.arguments, job.relay = arguments, relay
        lead(self._team.board(), job.relay, job.code.address, job.tasks, self._room_table, backwards)

    def _plan(self, kernel: Kernel, arguments: tuple[Any, ...]) -> _Job:
        code = _code(kernel, self._parts[0].arguments + arguments)
        parcels = np.zeros((len(self._parts), code.words), np.int64)
        tasks = self._pieces.copy()
        tasks[:, 0] = parcels.ctypes.data + parcels.strides[0] * tasks[:, 0]
        self._jobs[kernel] = _Job(code, list(parcels), tasks)
        return self._jobs[kernel]

    @cached_property
    def _pieces(self) -> Ints:
        """The number of its part, the begin and the end of each piece that is not empty."""
        pieces = [(k, *ends) for k, part in enumerate(self._parts) for ends in pairwise(part.cuts) if ends[0] < ends[1]]
        return np.array(pieces, np.int64).reshape(-1, 3)


def _code(kernel: Kernel, arguments: tuple[Any, ...]) -> _Code:
    no_parcel = np.empty(0, np.int64)
    if (key := (kernel, pack(arguments, no_parcel))) not in _CODES:
        packed, context = numba.typeof(arguments), cpu_target.target_context
        version = _version(kernel, kernel_signature(packed))
        _CODES[key] = _Code(
            version.library.get_pointer_to_function(version.fndesc.llvm_func_name),
            _version(pack, (packed, numba.typeof(no_parcel))).entry_point,
            -(-context.get_abi_sizeof(context.get_value_type(packed)) // 8),
        )
    return _CODES[key]


def _version(kernel: Any, signature: tuple[Any, ...]) -> Any:
    """A kernel's code for arguments of the given types."""
    if signature not in kernel.overloads:
        kernel.compile(signature)
    return kernel.overloads[signature]
