"""Threads for calls that may block. Unlike in an executor, a batch shares one wake in each direction."""

import asyncio
import logging
import os
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple, Protocol, TypeVar

_T = TypeVar("_T")

_BATCH_SECONDS = 0.005
_SLOW_SECONDS = 0.002


class Lane(Protocol):
    """Where a drive's calls run: on threads or, in a simulation, after a virtual delay."""

    @property
    def backlog(self) -> int: ...

    def run(
        self, action: Callable[..., _T], *arguments: object, recorded: bool = False
    ) -> asyncio.Future[_T]:
        """It runs even if the future is cancelled. A ``recorded`` one fails if the commit after it does."""

    def later(self, action: Callable[..., object], *arguments: object) -> None: ...

    def stuck_looks(self) -> int:
        """At how many of these looks in a row one call has been running. A paused process takes none."""

    def fail_waiting(self, error: OSError) -> None: ...

    def stop(self) -> None:
        """It ends once it has done what was asked."""


class _Task(NamedTuple):
    action: Callable[..., object]
    arguments: tuple[object, ...]
    done: asyncio.Future[Any] | None = None
    recorded: bool = False


class Threads:
    """One thread works in the order asked. ``commit`` runs after each batch, before its results are given."""

    def __init__(self, count: int = 1, commit: Callable[[], None] | None = None) -> None:
        self._loop = asyncio.get_running_loop()
        self._threads = [_Thread(commit)]
        self._most = count
        self._is_stopped = False

    @property
    def backlog(self) -> int:
        return sum(thread.backlog for thread in self._threads)

    def run(
        self, action: Callable[..., _T], *arguments: object, recorded: bool = False
    ) -> asyncio.Future[_T]:
        done: asyncio.Future[_T] = self._loop.create_future()
        self._choose().add(_Task(action, arguments, done, recorded))
        return done

    def later(self, action: Callable[..., object], *arguments: object) -> None:
        self._choose().add(_Task(action, arguments))

    def close_file(self, descriptor: int) -> None:
        """For finalizers, on any thread. Closing can block, and frees the room of a file that was deleted."""
        if self._is_stopped or threading.get_ident() != self._threads[0].loop_thread:
            _close(descriptor)
        else:
            self._threads[0].queue.put(_Task(_close, (descriptor,)))

    def stuck_looks(self) -> int:
        return max([thread.stuck_looks() for thread in self._threads])

    def fail_waiting(self, error: OSError) -> None:
        for thread in self._threads:
            thread.fail_waiting(error)

    def stop(self) -> None:
        self._is_stopped = True
        for thread in self._threads:
            thread.stop()

    def _choose(self) -> "_Thread":
        """Several threads hide a slow drive's latency, but on a quick one they only contend."""
        if self._most == 1 or not self._threads[0].is_slow:
            return self._threads[0]
        idlest = min(self._threads, key=lambda thread: thread.backlog)
        if idlest.backlog and len(self._threads) < self._most:
            idlest = _Thread(None)
            self._threads.append(idlest)
        return idlest


class _Thread:
    def __init__(self, commit: Callable[[], None] | None) -> None:
        self.queue: SimpleQueue[_Task | None] = SimpleQueue()
        self.loop_thread = threading.get_ident()
        self._commit = commit
        self._loop = asyncio.get_running_loop()
        self._gathered: list[_Task] = []  # in this turn of the loop
        self._awaited: set[asyncio.Future[Any]] = set()
        self._began: float | None = None  # the call that is running
        self._last_seconds = 0.0  # that the call before it took
        self._seen: float | None = None  # the call that was running at the last look
        self._looks = 0
        threading.Thread(target=self._work, name="files", daemon=True).start()

    @property
    def backlog(self) -> int:
        return len(self._gathered) + self.queue.qsize() + (self._began is not None)

    @property
    def is_slow(self) -> bool:
        began = self._began
        running = 0.0 if began is None else time.monotonic() - began
        return max(running, self._last_seconds) > _SLOW_SECONDS

    def add(self, task: _Task) -> None:
        if not self._gathered:
            self._loop.call_soon(self._hand_over)
        self._gathered.append(task)
        if task.done:
            self._awaited.add(task.done)

    def stuck_looks(self) -> int:
        began = self._began
        self._looks = self._looks + 1 if began is not None and began == self._seen else 0
        self._seen = began
        return self._looks

    def fail_waiting(self, error: OSError) -> None:
        self._deliver([(done, OSError(*error.args)) for done in self._awaited])

    def stop(self) -> None:
        self._hand_over()
        self.queue.put(None)

    def _hand_over(self) -> None:
        """Waking a thread costs more than writing a small file."""
        gathered, self._gathered = self._gathered, []
        for task in gathered:
            self.queue.put(task)

    def _work(self) -> None:
        while self._run_batch():
            pass

    def _run_batch(self) -> bool:
        ended: list[tuple[_Task, object]] = []
        task = self.queue.get()
        deadline = time.monotonic() + _BATCH_SECONDS
        with suppress(Empty):
            while task:
                ended.append((task, self._call(task)))
                if time.monotonic() > deadline:
                    break
                task = self.queue.get_nowait()
        failure = self._call(_Task(self._commit, ())) if self._commit else None
        results = [
            (each.done, failure if failure and each.recorded else result)
            for each, result in ended
            if each.done
        ]
        if results:
            with suppress(RuntimeError):  # The loop has closed.
                self._loop.call_soon_threadsafe(self._deliver, results)
        return task is not None

    def _call(self, task: _Task) -> object:
        self._began = began = time.monotonic()
        try:
            return task.action(*task.arguments)
        except Exception as error:
            if task.done is None and not isinstance(error, OSError):
                logging.getLogger("nearcopy").exception("work on a drive failed")
            traceback.clear_frames(error.__traceback__)  # They would keep files open while the error lives.
            return error
        finally:
            self._last_seconds = time.monotonic() - began
            self._began = None

    def _deliver(self, results: list[tuple[asyncio.Future[Any], object]]) -> None:
        for done, result in results:
            self._awaited.discard(done)
            settle(done, result)


def settle(done: asyncio.Future[Any], result: object) -> None:
    if done.done():
        return
    if not isinstance(result, Exception):
        done.set_result(result)
        return
    done.set_exception(result)
    if isinstance(result, OSError):
        done.exception()  # A drive's errors are logged where they are judged, and not as lost ones.


def _close(descriptor: int) -> None:
    with suppress(OSError):
        os.close(descriptor)
