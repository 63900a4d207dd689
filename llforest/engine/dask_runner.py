"""Runs the same chunks on a Dask cluster.

Each worker gets a copy of the shared data under a key of its own, and chunks are placed here. A
broadcast would not do: Dask's memory manager drops all but one copy of a key, and the scheduler
then piles the chunks on the worker that has it. Dask cannot recompute what was sent, so it cancels
whatever a lost worker was to do, and that is started again from here.
"""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field, fields
from heapq import heappop, heappush
from queue import Empty, SimpleQueue
from typing import Any

from llforest.engine import memory
from llforest.engine.dask_copies import WorkerCopies, placed_on
from llforest.engine.dask_workers import cancellation, is_executing, least_room, workers_of
from llforest.engine.runner import Result, Runner, Task
from llforest.errors import LLForestWarning, warn

_ATTEMPTS = 8
_TASKS_PER_THREAD = 2
# An adaptive cluster grows only while it sees more than 5 seconds of work for each thread.
_QUEUED_SECONDS, _MOST_TASKS_PER_THREAD = 12, 400
_QUIET_WAIT_SECONDS = 60
# The list of workers that can take a task is trusted for this long.
_FRESH_SECONDS = 0.5
# Before Python 3.11, these are two classes.
_TIMEOUTS = (TimeoutError, asyncio.TimeoutError)
_LOST = (CancelledError, OSError, *_TIMEOUTS)


@dataclass(eq=False)
class Held:
    """The result of ``task(shared, chunk)``, which stays on a worker and is remade if lost."""

    task: Task[Any]
    shared: Any
    chunk: Any
    future: Any = None
    worker: str = ""


@dataclass(frozen=True, eq=False)
class Extracts:
    """A chunk that the workers complete.

    Its task gets `argument`, and a list with each function's result on its held value.
    """

    calls: list[tuple[Callable[[Any], Any], Held]]
    argument: Any = None


@dataclass(eq=False)
class DaskRunner(Runner):
    """Once the client is closed, a fitted forest carries on with local threads."""

    client: Any = None
    _copies: dict[str, WorkerCopies] = field(default_factory=dict)
    _listed: tuple[float, dict[str, dict[str, Any]]] | None = None
    _active: set[str] = field(default_factory=set)
    _anchor: Any = None
    _turn: int = 0

    @property
    def is_open(self) -> bool:
        """Whether the cluster can still be used, once the client has finished reconnecting."""
        # A scheduler may drop its client when asked for data that a worker has just lost. The
        # client then connects again, or closes, and all that it had sent counts as lost.
        deadline = time.monotonic() + _QUIET_WAIT_SECONDS
        while self.client.status == "connecting" and time.monotonic() < deadline:
            time.sleep(0.02)
        return bool(self.client.status == "running")

    @property
    def n_workers(self) -> int:
        """The number of chunks that can run at once."""
        return sum(self._threads().values()) if self.is_open else super().n_workers

    def each(
        self, fit: Callable[[Any, Runner], Result], items: Sequence[Any], label: str
    ) -> list[Result]:
        """Run the fits in turn, each with its chunks on the cluster."""
        return [fit(item, self) for item in items]

    def worker_size(self) -> tuple[float, int]:
        """Return the least memory limit of a worker, and the most threads."""
        return least_room(self._workers())

    def require_room(self, size: memory.FitSize) -> None:
        """Raise unless the client and each worker can hold the data."""
        if not self.is_open:
            return super().require_room(size)
        memory.require_for_cluster(size, *self.worker_size())

    def _threads(self) -> dict[str, int]:
        """Return each running worker's number of threads."""
        return {address: worker["nthreads"] for address, worker in self._workers().items()}

    def _workers(self) -> dict[str, dict[str, Any]]:
        """Return the workers that are not paused or closing. If there is none, wait for one."""
        if self._listed is not None and time.monotonic() < self._listed[0] + _FRESH_SECONDS:
            return self._listed[1]
        while True:
            workers = workers_of(self.client)
            running = {key: each for key, each in workers.items() if each["status"] == "running"}
            if running and self._anchor is not None:
                break
            # Only a waiting task makes an adaptive cluster start a worker, and only a result that
            # is kept stops it from retiring the last one while the data is still on its way.
            self._anchor = self.client.submit(int, pure=False)
            try:
                self._anchor.result(_QUIET_WAIT_SECONDS)
            except _TIMEOUTS:
                warn(
                    "The Dask cluster has had no free worker for a minute, and the forest is still "
                    "waiting for one. Scale the cluster up, or interrupt.",
                    LLForestWarning,
                )
                self._anchor.result()
        self._copies = {key: each for key, each in self._copies.items() if key in workers}
        # A paused worker keeps its queue, and may never resume. Its tasks are moved once it is
        # idle, and no sooner, or a large one could pause each worker in turn and never finish.
        self._active = {*running, *(key for key, each in workers.items() if is_executing(each))}
        self._listed = time.monotonic(), running
        return running

    def _completed(
        self, task: Task[Result], shared: Any, chunks: Sequence[Any]
    ) -> Generator[tuple[int, Result], None, None]:
        if not self.is_open:
            yield from super()._completed(task, shared, chunks)
            return
        waiting, losses = list(range(len(chunks))), Counter[int]()
        running: dict[Any, tuple[int, str]] = {}
        finished, started, depth = SimpleQueue[Any](), time.monotonic(), 0.0
        # Extracts would pile up on the workers, so only a few of those run ahead.
        can_queue = bool(waiting) and not isinstance(chunks[0], Extracts)
        try:
            while waiting or running:
                threads = self._threads()
                for future in [each for each in running if running[each][1] not in self._active]:
                    heappush(waiting, running.pop(future)[0])
                    future.cancel()
                load = Counter(worker for _, worker in running.values())
                oldest = min([*waiting[:1], *(index for index, _ in running.values())])
                window = max(_TASKS_PER_THREAD, depth) * sum(threads.values())
                index = oldest
                try:
                    while waiting and waiting[0] < oldest + window:
                        index = heappop(waiting)
                        worker = min(threads, key=lambda each: load[each] / threads[each])
                        load[worker] += 1
                        future = self._start(task, shared, chunks[index], worker, threads)
                        running[future] = index, worker
                        future.add_done_callback(finished.put)
                    if (future := finished.get(timeout=_FRESH_SECONDS)) not in running:
                        continue
                    index = running.pop(future)[0]
                    result = future.result()
                    if isinstance(result, CancelledError):
                        raise result
                except Empty:
                    continue
                except _LOST as error:
                    losses[index] += 1
                    self._listed = None
                    if losses[index] == _ATTEMPTS or not self.is_open:
                        raise RuntimeError(
                            "The Dask cluster keeps losing this work. See the workers' logs: most "
                            "often they run out of memory, or the client was closed."
                        ) from error
                    heappush(waiting, index)
                    # The client hears of a loss a little after the scheduler does.
                    time.sleep(0.02 * 2 ** losses[index] * (losses[index] > 1))
                    continue
                if can_queue:
                    n_done = len(chunks) - len(waiting) - len(running)
                    rate = n_done / (time.monotonic() - started + 1e-3) / sum(threads.values())
                    depth = min(_MOST_TASKS_PER_THREAD, _QUEUED_SECONDS * rate)
                yield index, result
        finally:
            if self.is_open:
                self.client.cancel(list(running))

    def _start(
        self, task: Task[Any], shared: Any, chunk: Any, worker: str, threads: dict[str, int]
    ) -> Any:
        if isinstance(chunk, Extracts):
            # Each depends on its held value alone, so Dask runs it where that is.
            extracts = [
                self.client.submit(function, self._future_of(held, worker, threads), pure=False)
                for function, held in chunk.calls
            ]
            chunk = [chunk.argument, extracts]
        copies = self._copies.setdefault(worker, WorkerCopies(self.client, worker))
        parts = [copies.of(getattr(shared, part.name)) for part in fields(shared)]
        return self.client.submit(run_chunk, task, chunk, type(shared), *parts, **placed_on(worker))

    def _future_of(self, held: Held, worker: str, threads: dict[str, int]) -> Any:
        status = held.future and held.future.status
        if not (status == "finished" or (status == "pending" and held.worker in self._active)):
            self._turn += 1
            # In turn, so that what a lost worker held is spread over the others.
            worker = worker if held.future is None else sorted(threads)[self._turn % len(threads)]
            held.future = self._start(held.task, held.shared, held.chunk, worker, threads)
            held.worker = worker
        return held.future


def run_chunk(task: Task[Result], chunk: Any, shared_type: type, *parts: Any) -> Result:
    """Rebuild the shared data on a worker, and run one chunk."""
    with cancellation() as cancelled:
        return task(shared_type(*parts), chunk, cancelled)


def make_runner(
    num_threads: int | None = None, progress: bool | str = "auto", client: Any = None
) -> Runner:
    """Return threads, or the user's Dask cluster."""
    if client is None:
        return Runner(num_threads, progress)
    return DaskRunner(num_threads, progress, client)
