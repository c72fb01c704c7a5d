"""The workers contract on a Dask cluster.

Each Dask worker runs one actor, which holds that worker's shards. A call to an actor takes about a third of the time
of a task pinned to the worker, and Dask never rebuilds a lost actor, as it would a task's result, from stale
arguments. Messages are pickled here, so that their bytes can be counted and no worker shares memory with the caller.
"""

import asyncio
import pickle
import time
import traceback
import weakref
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import count
from typing import Any, Self

from decomp.parallel.workers import Orders, Placed, Shards, Threads
from qp.result import Status
from qp.run import Run, Stop
from qp.runtime.blas_threads import serial_blas

try:
    import cloudpickle
    import distributed
except ImportError as error:
    raise ImportError('a cluster needs Dask; run: pip install "dask[distributed]"') from error

_POLL = 0.2  # seconds between two looks at the workers' health during a wait
_GRACE = 0.6  # seconds for an answer after the time limit, in which a method may still gather its best point
_FIRST_WORKER = 30.0  # seconds for a cluster that has no worker yet to start one
_LEAST_RETRIES = 3  # after lost workers; a problem that kills every worker must not be tried for ever


def connect(address: str) -> Any:
    """A client of the scheduler at `address`."""
    if not address.strip():  # Dask would start a cluster of its own
        raise ValueError("the address of the Dask scheduler is empty")
    try:
        return distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"no Dask scheduler answers at {address}: {error}") from error


class WorkerLost(ConnectionError):
    def __init__(self, address: str) -> None:
        super().__init__(f"the Dask worker {address} was lost with its blocks, perhaps for lack of memory; see its log")
        self.address = address


def surviving(client: Any, run: Run, attempt: Callable[["DaskWorkers"], None]) -> None:
    """Make an attempt on the client's workers, and whenever one of them is lost, another on the rest."""
    lost: list[str] = []
    while True:
        with DaskWorkers(client, run, lost) as workers:
            try:
                return attempt(workers)
            except WorkerLost as loss:
                lost.append(loss.address)
                run.info["lost_workers"] = len(lost)
                if len(lost) > max(_LEAST_RETRIES, workers.processes):
                    raise


class DaskWorkers:
    """The threads of a client's workers, for one solve. On leaving, `run.info` gets the traffic.

    The workers that are known to be `lost` are left out, as the scheduler may list them for a while.
    """

    def __init__(self, client: Any, run: Run, lost: Sequence[str] = ()) -> None:
        if not isinstance(client, distributed.Client):
            raise ValueError(f"client must be a dask.distributed.Client, not {type(client).__name__}")
        if client.asynchronous or client.status != "running":
            raise ValueError("client must be a running Dask client that is not asynchronous")
        self._client, self._run, self._staying = client, run, False
        self._threads = self._find_workers(lost)
        # A worker's address for each of its threads; every worker gets one shard before any gets a second.
        self._seats = [address for _, address in sorted((k, a) for a, n in self._threads.items() for k in range(n))]
        self.size, self.processes = len(self._seats), len(self._threads)
        self._futures: dict[str, Any] = {}
        self._hosts: dict[str, Any] = {}
        self._numbers = count()
        self._dropped: dict[str, list[int]] = {address: [] for address in self._threads}
        self._traffic = _Traffic()
        try:  # an actor's answers come on the loop of the worker whose task is running, if there is one
            self._loop: Any = distributed.get_worker().loop
        except ValueError:
            self._loop = client.loop

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._run.info.update(self._traffic.summary(len(self._run.history)), dask_workers=len(self._hosts))
        if self._staying:
            return
        futures, self._futures, self._hosts = list(self._futures.values()), {}, {}
        if self._client.status == "running":
            self._client.cancel(futures, force=True)

    def stay(self) -> None:
        """Keep the shards beyond the solve and its time limit, for as long as somebody holds them."""
        self._staying = True

    def place(self, make: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> Shards:
        return self._place("place", make, arguments, self.size)

    def place_with_teams(self, make: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> Shards:
        """Like `place`, with one shard for each process: `make(team, *arguments[k])` gets all its threads."""
        return self._place("place_with_team", make, arguments, self.processes)

    def exchange(self, order: str, number: int, what: Any, arguments: Orders) -> list[Any]:
        """Have each host carry out `order` for its part of the shards `number`. Returns the answers in order."""
        ranks: dict[str, list[int]] = {}
        for rank in range(len(arguments)):
            ranks.setdefault(self._seats[rank], []).append(rank)
        ranks = {address: own for address, own in ranks.items() if any(arguments[rank] is not None for rank in own)}
        self._start_hosts([address for address in ranks if address not in self._hosts])
        calls, sent = [], 0
        for address, own in ranks.items():
            dropped = self._dropped[address]
            message = order, number, what, [arguments[rank] for rank in own], [dropped.pop() for _ in dropped[:]]
            packed = (pickle if order == "step" else cloudpickle).dumps(message, pickle.HIGHEST_PROTOCOL)
            self._check(address)
            calls.append(self._hosts[address].serve(packed))
            sent += len(packed)
        replies = self._wait(calls, list(ranks))
        self._traffic.add(len(self._run.history), order != "step", sent, sum(map(len, replies)))
        answers: dict[int, Any] = {}
        for own, reply in zip(ranks.values(), replies, strict=True):
            if isinstance(outcome := pickle.loads(reply), BaseException):
                raise outcome
            answers.update(zip(own, outcome, strict=True))
        return [answers.get(rank) for rank in range(len(arguments))]

    def _place(self, order: str, make: Callable[..., Any], arguments: Sequence[tuple[Any, ...]], room: int) -> Shards:
        if len(arguments) > room:
            raise ValueError(f"{len(arguments)} shards do not fit on {room} workers")
        number = next(self._numbers)
        self.exchange(order, number, make, arguments)
        shards = Placed(len(arguments), partial(self.exchange, "step", number))
        for address in set(self._seats[: len(arguments)]):  # shards that nobody holds go with the next message
            weakref.finalize(shards, self._dropped[address].append, number)
        return shards

    def _find_workers(self, lost: Sequence[str]) -> dict[str, int]:
        deadline = time.perf_counter() + min(_FIRST_WORKER, self._run.time_left)
        while not (threads := {a: n for a, n in self._client.nthreads().items() if a not in lost}):
            if time.perf_counter() > deadline and lost:
                raise WorkerLost(lost[-1])
            if time.perf_counter() > deadline:
                raise ConnectionError(f"the Dask scheduler at {self._client.scheduler.address} has no workers")
            time.sleep(_POLL)
        return threads

    def _start_hosts(self, addresses: list[str]) -> None:
        for a in addresses:
            self._futures[a] = self._client.submit(_Host, self._threads[a], actor=True, workers=[a], pure=False)
        began = time.perf_counter()
        for address in addresses:
            future = self._futures[address]
            while not future.done():  # Dask would wait for ever for a worker that has left
                if address not in self._client.nthreads():
                    raise WorkerLost(address)
                self._check_time(began)
                with suppress(TimeoutError):
                    future.exception(timeout=_POLL)
            with self._client.as_current():  # an actor speaks through the current client
                self._hosts[address] = future.result()

    def _wait(self, calls: list[Any], addresses: list[str]) -> list[bytes]:
        began = time.perf_counter()
        while True:
            with suppress(TimeoutError, RuntimeError):  # the latter if the client has been closed
                replies = distributed.sync(self._loop, _gathered, calls, callback_timeout=_POLL)
                break
            for address in addresses if self._staying else self._hosts:
                self._check(address)
            self._check_time(began)
        for reply, address in zip(replies, addresses, strict=True):
            if isinstance(reply, BaseException):  # the steps' own errors come as answers, so this one is the cluster's
                time.sleep(_POLL)  # in which the client learns if it is the scheduler that has gone
                self._check(address)
                raise WorkerLost(address) from reply
        return [bytes(reply) for reply in replies]

    def _check(self, address: str) -> None:
        if self._client.status != "running":
            raise ConnectionError("the connection to the Dask scheduler was lost during the solve")
        if self._futures[address].status != "finished":
            raise WorkerLost(address)

    def _check_time(self, began: float) -> None:
        if not self._staying and self._run.time_left <= 0 and time.perf_counter() - began > _GRACE:
            raise Stop(Status.TIME_LIMIT)


async def _gathered(calls: list[Any]) -> list[Any]:
    """The outcomes of all calls. Asking for each in turn would cost a trip to the client's loop for each."""
    return await asyncio.gather(*calls, return_exceptions=True)


class _Traffic:
    """The bytes of all messages to and from all workers, without Dask's own envelopes."""

    def __init__(self) -> None:
        self._totals = dict.fromkeys(("bytes_placed", "bytes_sent", "bytes_received"), 0)
        self._bytes: Counter[int] = Counter()
        self._exchanges: Counter[int] = Counter()

    def add(self, iterations_done: int, placing: bool, sent: int, received: int) -> None:
        self._totals["bytes_placed" if placing else "bytes_sent"] += sent
        self._totals["bytes_received"] += received
        if not placing:
            self._bytes[iterations_done] += sent + received
            self._exchanges[iterations_done] += 1

    def summary(self, iterations: int) -> dict[str, float]:
        """The means leave out the first iteration, which holds the set-up, unless there is no other."""
        counted = range(1, iterations) or range(1)
        return self._totals | {
            "bytes_per_iteration": sum(self._bytes[k] for k in counted) / len(counted),
            "exchanges_per_iteration": sum(self._exchanges[k] for k in counted) / len(counted),
        }


class _Host:
    """The actor. It runs its shards on local workers, one for each of the Dask worker's threads."""

    def __init__(self, threads: int) -> None:
        self._team = Threads(threads)
        self._shards: dict[int, Shards] = {}
        weakref.finalize(self, self._team.__exit__)

    def serve(self, message: bytes) -> bytes:
        """The pickled list of answers to a message, or the pickled error."""
        try:
            with serial_blas():
                return pickle.dumps(self._obey(*pickle.loads(message)), pickle.HIGHEST_PROTOCOL)
        except Exception as error:
            return _pickled_error(error)

    def _obey(self, order: str, number: int, what: Any, arguments: list[Any], dropped: list[int]) -> list[Any]:
        for old in dropped:
            del self._shards[old]
        if order == "step":
            return self._shards[number].run_each(what, arguments)
        if order == "place_with_team":
            arguments = [(self._team, *own) for own in arguments]
        self._shards[number] = self._team.place(what, arguments)
        return [None] * len(arguments)


def _pickled_error(error: Exception) -> bytes:
    """The traceback goes as a note, because its frames would keep the shards alive. An error that does not survive
    pickling goes as its text."""
    story = "On a Dask worker:\n" + "".join(traceback.format_exception(error)).rstrip()
    traceback.clear_frames(error.__traceback__)
    error.__traceback__ = error.__context__ = error.__cause__ = None
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    copy.add_note(story)
    return pickle.dumps(copy)
