"""Threads for work on files. Unlike in an executor, a batch shares one wake in each direction."""

import asyncio
import errno
import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple, TypeVar

_T = TypeVar("_T")

_BATCH_SECONDS = 0.005
HUNG_SECONDS = 10.0


class _Task(NamedTuple):
    action: Callable[..., object]
    arguments: tuple[object, ...]
    done: asyncio.Future[Any] | None


class FileThread:
    """Works in the order asked. ``commit`` runs after each batch, before its results are given out."""

    def __init__(self, commit: Callable[[], None] = lambda: None) -> None:
        self._commit, self._loop = commit, asyncio.get_running_loop()
        self._queue: SimpleQueue[_Task | None] = SimpleQueue()
        self._gathered: list[_Task | None] = []  # in this turn of the loop
        self._awaited: set[asyncio.Future[Any]] = set()
        self._busy_since: float | None = None
        self._thread = threading.Thread(target=self._work, name="files", daemon=True)
        self._thread.start()

    def later(self, action: Callable[..., object], *arguments: object) -> None:
        self._gather(_Task(action, arguments, None))

    def run(self, action: Callable[..., _T], *arguments: object) -> asyncio.Future[_T]:
        """The action runs even if the future is cancelled."""
        done: asyncio.Future[_T] = self._loop.create_future()
        self._awaited.add(done)
        self._gather(_Task(action, arguments, done))
        return done

    @property
    def backlog(self) -> int:
        return len(self._awaited)

    @property
    def busy_seconds(self) -> float:
        return 0.0 if (since := self._busy_since) is None else time.monotonic() - since

    @property
    def is_hung(self) -> bool:
        return self.busy_seconds > HUNG_SECONDS

    def release_if_hung(self) -> None:
        """Fail what waits for a disk that has stopped answering, so that misses can pass through memory."""
        if self.is_hung:
            self._deliver([(done, OSError(errno.EIO, "the disk does not answer")) for done in self._awaited])

    def stop(self) -> None:
        """It ends once it has done what was asked."""
        self._gathered.append(None)
        self._hand_over()

    async def close(self) -> None:
        self.stop()
        await asyncio.to_thread(self._thread.join, 3 * HUNG_SECONDS)

    def _gather(self, task: _Task) -> None:
        if not self._gathered:
            self._loop.call_soon(self._hand_over)
        self._gathered.append(task)

    def _hand_over(self) -> None:
        """Waking a thread costs more than writing a small file."""
        gathered, self._gathered = self._gathered, []
        for task in gathered:
            self._queue.put(task)

    def _work(self) -> None:
        while self._run_batch():
            pass

    def _run_batch(self) -> bool:
        results: list[tuple[asyncio.Future[Any], object]] = []
        task = self._queue.get()
        self._busy_since = began = time.monotonic()
        with suppress(Empty):
            while task:
                try:
                    result = task.action(*task.arguments)
                except Exception as error:
                    result = error
                    if task.done is None:
                        logging.getLogger("nearcopy").exception("work on the disk failed")
                if task.done:
                    results.append((task.done, result))
                if time.monotonic() > began + _BATCH_SECONDS:
                    break
                task = self._queue.get_nowait()
        self._commit()
        self._busy_since = None
        if results:
            with suppress(RuntimeError):  # The loop has closed.
                self._loop.call_soon_threadsafe(self._deliver, results)
        return task is not None

    def _deliver(self, results: list[tuple[asyncio.Future[Any], object]]) -> None:
        for done, result in results:
            self._awaited.discard(done)
            if not done.done():
                done.set_exception(result) if isinstance(result, Exception) else done.set_result(result)
