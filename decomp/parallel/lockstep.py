"""A group on the workers: all run one program, each on its own part, and meet at the coordinator.

A member's program runs on a thread of its own. When it needs the others, it posts a request and waits. The
coordinator collects one request from every member, works out the answer, and hands it out with its next call. So a
meeting is one exchange, and the workers never need to reach each other.
"""

import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple, TypeVar

from decomp.parallel.allocator import reusing_memory
from decomp.parallel.workers import Shards, Threads
from qp.result import Status
from qp.run import Stop
from qp.runtime.blas_threads import serial_blas
from qp.runtime.group import Group
from qp.runtime.team import Team

T = TypeVar("T")
U = TypeVar("U")

_SLICE = 0.2  # seconds, after which a member that is still at work lets the coordinator look at its limits


class _Request(NamedTuple):
    kind: str  # the method of `Hub` that answers it, or "done" or "failed"
    what: Any
    value: Any
    stoppable: bool = False


class _Abandoned(BaseException):
    """Ends the program of a member whose coordinator has gone."""


class Member(Group):
    """One worker's end of a group. While it is `stoppable`, any meeting may raise the `Stop` that all members get."""

    def __init__(self, rank: int, size: int) -> None:
        self.rank, self.size, self.stoppable = rank, size, True
        self.requests: SimpleQueue[_Request] = SimpleQueue()
        self.answers: SimpleQueue[Any] = SimpleQueue()
        self._abandoned = False

    def combine(self, how: Callable[[list[T]], U], value: T) -> U:
        return how([value]) if self.size == 1 else self._meet("combine", how, value)

    def host(self, make: Callable[[list[Any]], Any], value: Any) -> None:
        """Have the coordinator keep `make` of all members' values, in the place of what it has kept before."""
        self._meet("host", make, value)

    def ask(self, step: str, value: Any = None) -> Any:
        """What the kept object's method `step` makes of all members' values."""
        return self._meet("ask", step, value)

    def report(self, value: Any) -> None:
        """Tell the coordinator's listener of an iteration."""
        self._meet("report", None, value)

    def abandon(self) -> None:
        self._abandoned = True
        self.answers.put(None)

    def require_coordinator(self) -> None:
        if self._abandoned:
            raise _Abandoned

    def _meet(self, kind: str, what: Any, value: Any) -> Any:
        self.require_coordinator()
        self.requests.put(_Request(kind, what, value, self.stoppable))
        answer = self.answers.get()
        self.require_coordinator()
        if isinstance(answer, Status):
            raise Stop(answer)
        return answer


class Seat:
    """The shard that runs `program(member, workers, *arguments)`, and then keeps what that returns."""

    def __init__(self, team: Team, rank: int, size: int, program: Callable[..., Any], *arguments: Any) -> None:
        self._member = member = Member(rank, size)
        self._turn, self._outcome = 0, None
        self._request: _Request | None = None
        weakref.finalize(self, member.abandon)
        job = member, team.size, program, list(arguments)
        threading.Thread(target=_perform, args=job, name="blockdecomp-member", daemon=True).start()

    def resume(self, turn: int, answer: Any) -> _Request | None:
        """Pass on the answer that begins a `turn`, if it is new, and return the next request if it comes soon."""
        if turn > self._turn:
            self._turn, self._request = turn, None
            self._member.answers.put(answer)
        with suppress(Empty):
            self._request = self._request or self._member.requests.get(timeout=_SLICE)
        if self._request is not None and self._request.kind == "failed":
            raise self._request.value
        if self._request is not None and self._request.kind == "done":
            self._outcome = self._request.value
            return self._request._replace(value=None)
        return self._request

    def call(self, step: str, *arguments: Any) -> Any:
        """Run a step of the program's outcome."""
        return getattr(self._outcome, step)(*arguments)


def _perform(member: Member, threads: int, program: Callable[..., Any], arguments: list[Any]) -> None:
    try:
        with serial_blas(), reusing_memory(), Threads(threads) as workers:
            member.requests.put(_Request("done", None, program(member, workers, *arguments)))
    except _Abandoned:
        pass
    except Exception as error:
        member.requests.put(_Request("failed", None, error))
    except BaseException as error:  # such as SystemExit, which would end the Dask worker, or only this thread
        member.requests.put(_Request("failed", None, RuntimeError(f"a worker's part ended with {error!r}")))


class Hub:
    """The coordinator's end. `listen` gets the members' reports. It and `tick` may raise `Stop` to end the programs.

    The members are told at their next meeting, and may then take the meetings that they need to finish.
    """

    def __init__(self, seats: Shards, size: int, listen: Callable[[list[Any]], None], tick: Callable[[], None]) -> None:
        self._seats, self._size, self._listen, self._tick = seats, size, listen, tick
        self._kept: Any = None
        self._stop: Status | None = None
        self._reported = False

    def lead(self) -> None:
        """Answer the members until they are done. A stop before their first report, or a second Ctrl-C, is raised."""
        turn, answer, told = 0, None, False
        while True:
            try:
                requests = self._collect(turn, answer)
                kind, what, _, stoppable = requests[0]
                if any(request[:2] != (kind, what) for request in requests):
                    raise RuntimeError("the workers have fallen out of step; do all run the same version?")
                if kind == "done":
                    return
                reply = getattr(self, f"_{kind}")(what, [request.value for request in requests])
                if self._stop is not None and stoppable and not told:
                    reply, told = self._stop, True
                turn, answer = turn + 1, reply
            except KeyboardInterrupt:
                if self._stop is not None or not self._reported:
                    raise
                self._stop = Status.INTERRUPTED

    def _collect(self, turn: int, answer: Any) -> list[_Request]:
        requests: list[Any] = [None] * self._size
        while None in requests:
            fresh = self._seats.run_each("resume", [None if r else (turn, answer) for r in requests])
            requests, answer = [old or new for old, new in zip(requests, fresh, strict=True)], None
            try:
                self._tick()
            except Stop as stop:
                if not self._reported:
                    raise
                self._stop = self._stop or stop.status
        return requests

    def _combine(self, how: Callable[[list[Any]], Any], values: list[Any]) -> Any:
        return how(values)

    def _host(self, make: Callable[[list[Any]], Any], values: list[Any]) -> None:
        self._kept = None
        self._kept = make(values)

    def _ask(self, step: str, values: list[Any]) -> Any:
        return getattr(self._kept, step)(values)

    def _report(self, _: None, values: list[Any]) -> None:
        if self._stop is None:  # else this report is being repeated after Ctrl-C, or comes too late
            self._reported = True
            try:
                self._listen(values)
            except Stop as stop:
                self._stop = stop.status
