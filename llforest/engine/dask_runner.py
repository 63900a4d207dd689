"""Runs the same chunks on a Dask cluster.

Each worker gets a copy of the shared data under a key of its own, and chunks are placed here. A
broadcast would not do: Dask's memory manager drops all but one copy of a key, and the scheduler
then piles the chunks on the worker that has it. Dask cannot recompute what was sent, so it cancels
whatever a lost worker was to do, and that is started again from here.
"""

import asyncio
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field, fields, is_dataclass
from heapq import heappop, heappush
from math import inf
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from llforest.engine import memory
from llforest.engine.runner import Result, Runner, Task
from llforest.errors import LLForestWarning, warn

_ATTEMPTS = 8
_TASKS_PER_THREAD = 2
# An adaptive cluster grows only while it sees more than 5 seconds of work for each thread.
_QUEUED_SECONDS, _MOST_TASKS_PER_THREAD = 12, 400
_QUIET_WAIT_SECONDS = 60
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
    _sent: dict[str, WeakKeyDictionary[Any, Any]] = field(
        default_factory=lambda: defaultdict(WeakKeyDictionary)
    )
    _anchor: Any = None
    _turn: int = 0

    @property
    def is_open(self) -> bool:
        """Whether the cluster can still be used."""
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
        while not (workers := self.client.scheduler_info()["workers"].values()):
            self._threads()
        limit = min(worker["memory_limit"] or inf for worker in workers)
        return limit, max(worker["nthreads"] for worker in workers)

    def require_room(self, size: memory.FitSize) -> None:
        """Raise unless the client and each worker can hold the data."""
        if not self.is_open:
            return super().require_room(size)
        memory.require_for_cluster(size, *self.worker_size())

    def _threads(self) -> dict[str, int]:
        """Return each worker's number of threads. If there is no worker, wait for one."""
        while not (threads := self.client.nthreads()) or self._anchor is None:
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
        for departed in self._sent.keys() - threads.keys():
            self._sent.pop(departed, None)
        return dict(threads)

    def _completed(
        self, task: Task[Result], shared: Any, chunks: Sequence[Any]
    ) -> Generator[tuple[int, Result], None, None]:
        if not self.is_open:
            yield from super()._completed(task, shared, chunks)
            return
        from distributed import as_completed

        waiting, losses = list(range(len(chunks))), Counter[int]()
        running: dict[Any, tuple[int, str]] = {}
        finished, started, depth = as_completed(loop=self.client.loop), time.monotonic(), 0.0
        # Extracts would pile up on the workers, so only a few of those run ahead.
        can_queue = bool(waiting) and not isinstance(chunks[0], Extracts)
        try:
            while waiting or running:
                threads = self._threads()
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
                        finished.add(future)
                    future = next(finished)
                    index = running.pop(future)[0]
                    result = future.result()
                    if isinstance(result, CancelledError):
                        raise result
                except _LOST as error:
                    losses[index] += 1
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
        parts = [self._send(getattr(shared, part.name), worker) for part in fields(shared)]
        placing = {"workers": [worker], "allow_other_workers": True, "pure": False}
        return self.client.submit(run_chunk, task, chunk, type(shared), *parts, **placing)

    def _future_of(self, held: Held, worker: str, threads: dict[str, int]) -> Any:
        if held.future is None or held.future.status not in ("pending", "finished"):
            self._turn += 1
            # In turn, so that what a lost worker held is spread over the others.
            worker = worker if held.future is None else sorted(threads)[self._turn % len(threads)]
            held.future = self._start(held.task, held.shared, held.chunk, worker, threads)
        return held.future

    def _send(self, part: Any, worker: str) -> Any:
        # Parts that hold arrays compare by identity; the rest are small.
        if not is_dataclass(part) or type(part).__eq__ is not object.__eq__:
            return part
        sent = self._sent[worker]
        if part not in sent or sent[part].status != "finished":
            try:
                [sent[part]] = self.client.scatter([part], workers=[worker], hash=False, timeout=1)
            except KeyError as error:
                raise ConnectionError(f"The worker {worker} has left the cluster.") from error
        return sent[part]


def run_chunk(task: Task[Result], chunk: Any, shared_type: type, *parts: Any) -> Result:
    """Rebuild the shared data on a worker, and run one chunk."""
    return task(shared_type(*parts), chunk, np.zeros(1, np.uint8))


def make_runner(
    num_threads: int | None = None, progress: bool | str = "auto", client: Any = None
) -> Runner:
    """Return threads, or the user's Dask cluster."""
    if client is None:
        return Runner(num_threads, progress)
    return DaskRunner(num_threads, progress, client)
