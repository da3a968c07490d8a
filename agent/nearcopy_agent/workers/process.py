"""Puts a worker together. The owner starts it with the descriptor of its channel."""

import asyncio
import ctypes
import os
import pickle
import signal
import socket
import sys
from collections.abc import AsyncIterator

import uvloop

from nearcopy.errors import InputError
from nearcopy.fleet.runtime.daemon import log_as_json, running, warn
from nearcopy.fleet.security.access import Gate
from nearcopy_agent.garbage import keep_collections_short
from nearcopy_agent.http.server import HttpServer
from nearcopy_agent.replies.clients import ClientReplies
from nearcopy_agent.workers.board import BEAT_SECONDS, Board
from nearcopy_agent.workers.borrowing import BorrowedObjects
from nearcopy_agent.workers.channel import ProcessChannel
from nearcopy_agent.workers.messages import Dealt, Loan, NoLoan, Recall, StopServing, WorkerSettings
from nearcopy_agent.workers.routes import WorkerRoutes
from nearcopy_agent.workers.tally import WorkerTally

_SET_PARENT_DEATH_SIGNAL = 1  # PR_SET_PDEATHSIG

Messages = AsyncIterator[tuple[object, int | None]]


class WorkerProcess:
    def __init__(self, settings: WorkerSettings, board: Board, gate: Gate, channel: ProcessChannel) -> None:
        self._settings = settings
        self._board = board
        self._gate = gate
        self._channel = channel
        self._tally = tally = WorkerTally(channel)
        self._objects = BorrowedObjects(channel, board, settings.number, tally.hit)
        clients = ClientReplies(self._objects, tally.counts, tally if settings.logs_access else None)
        routes = WorkerRoutes(settings, board, gate, clients, tally, channel)
        self._server = HttpServer(
            routes.handle, gate, max_connections=settings.max_connections, send_timeout=settings.send_timeout
        )
        self._server.on_close = self._post_closed
        self._dealt = 0
        self._stopped = asyncio.Event()

    async def run(self, messages: Messages) -> None:
        async with running(self._follow(messages), self._beat(), self._gate.follow_files()):
            async with self._server.serving(self._settings.shutdown_grace):
                await self._stopped.wait()
            await self._channel.flush()
            self._tally.send()
            await self._channel.flush()

    async def _follow(self, messages: Messages) -> None:
        async for message, descriptor in messages:
            match message:
                case Dealt(client):
                    self._adopt(descriptor, client)
                case Loan():
                    self._objects.lent(message, descriptor)
                case NoLoan(name):
                    self._objects.answered(name)
                case Recall(name):
                    self._objects.recalled(name)
                case StopServing():
                    self._stopped.set()
        os._exit(1)  # The owner has died, so nothing would be recalled any more.

    def _adopt(self, descriptor: int | None, client: str) -> None:
        self._dealt += 1
        if descriptor is not None:
            self._server.adopt(socket.socket(fileno=descriptor), client)
        self._post_closed()

    def _post_closed(self) -> None:
        self._board.closed[self._settings.number] = self._dealt - len(self._server)

    async def _beat(self) -> None:
        while True:
            self._board.beats[self._settings.number] += 1
            self._objects.look()
            self._tally.send()
            await asyncio.sleep(BEAT_SECONDS)


async def _serve(sock: socket.socket) -> None:
    channel = ProcessChannel(sock)
    messages = channel.messages()
    settings, descriptor = await anext(messages, (None, None))
    if not isinstance(settings, WorkerSettings) or descriptor is None:  # The owner has died.
        return
    log_as_json(settings.log_level, node=settings.node, worker=str(settings.number))
    try:
        gate = pickle.loads(settings.gate)
    except InputError as error:
        return warn("a worker cannot read its credentials", reason=str(error))
    keep_collections_short()
    await WorkerProcess(settings, Board(descriptor), gate, channel).run(messages)


def main() -> None:
    # A service manager may signal every process, but it is the owner that says when to stop.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if prctl := getattr(ctypes.CDLL(None), "prctl", None):  # A frozen worker would not see its channel end.
        prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
    uvloop.run(_serve(socket.socket(fileno=int(sys.argv[1]))))


if __name__ == "__main__":
    main()
