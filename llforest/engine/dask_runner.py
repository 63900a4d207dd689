"""Runs the same chunks on a Dask cluster."""

from collections.abc import Generator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from llforest.engine.runner import Result, Runner, Task

_ATTEMPTS = 4
_TASKS_PER_THREAD = 4


@dataclass(eq=False)
class DaskRunner(Runner):
    """Sends each large part of the shared data once to every worker.

    Once the client is closed, a fitted forest carries on with local threads.
    """

    client: Any = None
    _sent: WeakKeyDictionary[Any, Any] = field(default_factory=WeakKeyDictionary)

    @property
    def n_workers(self) -> int:
        """The number of chunks that can run at once."""
        if self.client.status != "running":
            return super().n_workers
        return max(1, sum(self.client.nthreads().values()))

    def _completed(
        self, task: Task[Result], shared: Any, chunks: Sequence[Any]
    ) -> Generator[tuple[int, Result], None, None]:
        if self.client.status != "running":
            yield from super()._completed(task, shared, chunks)
            return
        remaining = set(range(len(chunks)))
        for attempts_left in reversed(range(_ATTEMPTS)):
            try:
                for index, result in self._submit(task, shared, chunks, sorted(remaining)):
                    remaining.remove(index)
                    yield index, result
                return
            except (CancelledError, OSError):
                # A worker died with the only copy of the data, which Dask cannot recompute.
                if not attempts_left:
                    raise
                self._sent.clear()

    def _submit(
        self, task: Task[Result], shared: Any, chunks: Sequence[Any], waiting: list[int]
    ) -> Generator[tuple[int, Result], None, None]:
        from distributed import as_completed

        parts = [self._send(getattr(shared, part.name)) for part in fields(shared)]
        window = _TASKS_PER_THREAD * self.n_workers
        running: dict[Any, int] = {}
        finished = as_completed(loop=self.client.loop)
        try:
            while waiting or running:
                while waiting and len(running) < window:
                    index = waiting.pop(0)
                    future = self.client.submit(
                        run_chunk, task, chunks[index], type(shared), *parts, pure=False
                    )
                    running[future] = index
                    finished.add(future)
                future = next(finished)
                yield running.pop(future), future.result()
        finally:
            self.client.cancel(list(running))

    def _send(self, part: Any) -> Any:
        # Parts that hold arrays compare by identity; the rest are small.
        if not is_dataclass(part) or type(part).__eq__ is not object.__eq__:
            return part
        if part not in self._sent or self._sent[part].status != "finished":
            [self._sent[part]] = self.client.scatter([part], broadcast=True, hash=False)
        return self._sent[part]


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
