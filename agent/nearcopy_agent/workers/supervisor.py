"""The owner's workers: it starts them, deals them connections, and replaces those that die or freeze."""

import asyncio
import logging
import pickle
import socket
import subprocess
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, closing, suppress
from dataclasses import dataclass

from nearcopy.fleet.runtime.daemon import log, running, warn
from nearcopy.fleet.security.access import Gate
from nearcopy_agent.http.connection import Handler
from nearcopy_agent.http.server import HttpServer
from nearcopy_agent.settings import AgentSettings, FileLimits
from nearcopy_agent.workers.board import BEAT_SECONDS, OWNER, Board
from nearcopy_agent.workers.channel import ProcessChannel
from nearcopy_agent.workers.lending import Lender, OwnersParts
from nearcopy_agent.workers.messages import Dealt, StopServing, WorkerSettings
from nearcopy_agent.workers.passing import NO_TIMEOUT

# Looks without a beat, rather than seconds, since the owner may have been paused too.
_LOOKS_TO_PASS_OVER, _LOOKS_TO_REPLACE, _LOOKS_TO_START = 4, 100, 600
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.25, 30.0
_EXIT_SECONDS = 2.0


@dataclass
class _WorkerState:
    number: int
    channel: ProcessChannel
    lender: Lender
    dealt: int = 0
    beats: int = 0  # at the last look
    silent_looks: int = 0

    @property
    def takes_connections(self) -> bool:
        return self.beats > 0 and self.silent_looks < _LOOKS_TO_PASS_OVER and not self.channel.is_behind

    @property
    def is_frozen(self) -> bool:
        return self.silent_looks >= (_LOOKS_TO_REPLACE if self.beats else _LOOKS_TO_START)


class WorkerSupervisor:
    """``handler`` answers what workers pass on. ``may_serve`` tells whether they may answer hits."""

    def __init__(
        self,
        settings: AgentSettings,
        files: FileLimits,
        board: Board,
        parts: OwnersParts,
        handler: Handler,
        may_serve: Callable[[], bool],
    ) -> None:
        self._settings = _for_workers(settings, files)
        self._board = board
        self._parts = parts
        self._objects = parts.objects
        self._may_serve = may_serve
        # A worker times its own clients, and one that freezes is killed.
        self._passed = HttpServer(handler, Gate(), max_connections=sys.maxsize, send_timeout=NO_TIMEOUT)
        self._workers: dict[int, _WorkerState] = {}
        self._is_stopping = False
        self._deadline = 0.0  # for the workers to end, once it is stopping

    @asynccontextmanager
    async def around(self, listening: AbstractAsyncContextManager[str]) -> AsyncIterator[str]:
        """The owner listens without waiting for the workers to start. All get the same grace to end."""
        numbers = range(OWNER + 1, self._board.processes)
        async with self._passed.serving(0), running(*map(self._keep_running, numbers)):
            try:
                async with listening as url:
                    try:
                        yield url
                    finally:
                        self._stop()
            finally:
                await self._wait_for_ends()

    def deal(self, raw: socket.socket, client: str, own_connections: int) -> bool:
        """Hands a connection to the worker that has the fewest. False if the owner has no more than that."""
        ready = [worker for worker in self._workers.values() if worker.takes_connections]
        worker = min(ready, key=self._connections, default=None)
        if worker is None or self._is_stopping or own_connections <= self._connections(worker):
            return False
        worker.dealt += 1
        worker.channel.send(Dealt(client), raw)
        return True

    def recall(self, name: str) -> None:
        for number, worker in self._workers.items():
            if worker.lender.recall(name):
                self._board.recalls[number] += 1

    def post(self) -> None:
        """Tell the workers what they may do now."""
        may_serve = self._may_serve()
        for number in self._workers:
            self._board.may_serve[number] = may_serve
            self._board.needs_bytes[number] = self._objects.needs_bytes

    def _connections(self, worker: _WorkerState) -> int:
        return worker.dealt - self._board.closed[worker.number]

    def _stop(self) -> None:
        self._is_stopping = True
        self._deadline = asyncio.get_running_loop().time() + self._settings.shutdown_grace + _EXIT_SECONDS
        for worker in self._workers.values():
            worker.channel.send(StopServing())

    async def _wait_for_ends(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout_at(self._deadline):
                while any(worker.dealt for worker in self._workers.values()):
                    await asyncio.sleep(BEAT_SECONDS / 10)

    async def _keep_running(self, number: int) -> None:
        pause = _FIRST_PAUSE_SECONDS
        while not self._is_stopping:
            try:
                has_served = await self._run(number)
            except OSError as error:
                warn("cannot start a worker", worker=number, error=error.strerror)
                has_served = False
            pause = _FIRST_PAUSE_SECONDS if has_served else min(2 * pause, _LONGEST_PAUSE_SECONDS)
            await asyncio.sleep(pause)

    async def _run(self, number: int) -> bool:
        """One worker's life. Returns whether it got as far as serving."""
        ours, theirs = socket.socketpair()
        with closing(ProcessChannel(ours)) as channel:
            process = await asyncio.to_thread(_spawn, theirs)
            worker = _WorkerState(number, channel, Lender(channel, self._parts, self._passed.adopt))
            try:
                channel.send(self._settings._replace(number=number), self._board.descriptor)
                if self._is_stopping:
                    return False
                self._workers[number] = worker
                async with running(self._watch(worker, process)):
                    await worker.lender.run()
            finally:
                self._workers.pop(number, None)
                process.kill()
                with suppress(subprocess.TimeoutExpired):  # It may be stuck on a drive.
                    await asyncio.to_thread(process.wait, _EXIT_SECONDS)
                self._board.clear(number)
        if not self._is_stopping:
            warn("a worker has ended, and is replaced", worker=number, status=process.returncode)
        return worker.beats > 0

    async def _watch(self, worker: _WorkerState, process: subprocess.Popen[bytes]) -> None:
        while not worker.is_frozen:
            self.post()
            await asyncio.sleep(BEAT_SECONDS)
            beats = self._board.beats[worker.number]
            if beats and not worker.beats:
                log("a worker is serving", worker=worker.number, pid=process.pid)
            worker.silent_looks = worker.silent_looks + 1 if beats == worker.beats else 0
            worker.beats = beats
        warn("a worker does not answer", worker=worker.number, pid=process.pid)
        process.kill()
        worker.channel.hang_up()  # One that is stuck on a drive keeps its end open.


def _for_workers(settings: AgentSettings, files: FileLimits) -> WorkerSettings:
    return WorkerSettings(
        number=OWNER,
        node=settings.node,
        log_level=logging.getLevelName(logging.getLogger("nearcopy").getEffectiveLevel()),
        gate=pickle.dumps(settings.gate),
        max_requests=files.requests,
        max_connections=files.connections,
        send_timeout=settings.send_timeout,
        shutdown_grace=settings.shutdown_grace,
        logs_access=settings.access_log is not None,
    )


def _spawn(channel: socket.socket) -> subprocess.Popen[bytes]:
    """On a thread, since the child closes the drives' files, which may block. Ctrl-C does not reach it."""
    with channel:
        command = [sys.executable, "-P", "-m", "nearcopy_agent.workers.process", str(channel.fileno())]
        return subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            pass_fds=[channel.fileno()],
            process_group=0,
        )
