"""A worker's ``Objects``: only the copies that the owner has lent it."""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from contextlib import aclosing, closing
from functools import partial
from typing import TypeVar

from nearcopy_agent.caching.kept_open import KeptOpen
from nearcopy_agent.caching.opened import Opened
from nearcopy_agent.decisions.budgets import Memory
from nearcopy_agent.decisions.drive_health import READ_STALL_SECONDS
from nearcopy_agent.fetching.sources import FetchError
from nearcopy_agent.http.messages import Parts
from nearcopy_agent.http.sockets import Socket
from nearcopy_agent.storage.drive import READ_THREADS, refused_call, silence
from nearcopy_agent.storage.files import OpenFile
from nearcopy_agent.storage.open_copy import OpenCopy, UnreadableError
from nearcopy_agent.storage.threads import Threads
from nearcopy_agent.transfers.asks import Ask
from nearcopy_agent.workers.board import BEAT_SECONDS, Board
from nearcopy_agent.workers.channel import ProcessChannel
from nearcopy_agent.workers.messages import Borrow, Loan, RestWanted
from nearcopy_agent.workers.passing import CHUNK_BYTES, NO_TIMEOUT

_T = TypeVar("_T")


class NotLentError(Exception):
    """The owner must answer. Nothing has been counted."""


class _LentDrive:
    """The threads for one drive's files. While it hangs, its calls fail at once."""

    def __init__(self) -> None:
        self._threads = Threads(READ_THREADS)
        self._hangs = False
        self.close_file = self._threads.close_file

    def read(self, action: Callable[..., _T], *arguments: object) -> asyncio.Future[_T]:
        return refused_call() if self._hangs else self._threads.run(action, *arguments)

    def look(self) -> None:
        self._hangs = self._threads.stuck_looks() * BEAT_SECONDS > READ_STALL_SECONDS
        if self._hangs:
            self._threads.fail_waiting(silence())


class BorrowedObjects:
    def __init__(
        self, channel: ProcessChannel, board: Board, number: int, count_hit: Callable[[str, int, int], None]
    ) -> None:
        self.count_hit = count_hit
        self._channel = channel
        self._number = number
        self._recalls_sent = board.recalls
        self._needs_bytes = board.needs_bytes
        self._recalls_seen = 0
        self._kept_open = KeptOpen()
        self._memory = Memory()
        self._drives: defaultdict[int, _LentDrive] = defaultdict(_LentDrive)
        self._asked: dict[str, asyncio.Event] = {}  # each is set by the owner's answer

    # For clients

    def at_hand(self, name: str) -> OpenCopy | None:
        """None while a recall is on its way, as it may be for this copy."""
        return self._kept_open.get(name) if self._recalls_seen >= self._recalls_sent[self._number] else None

    def spelling(self, name: str) -> str:
        """The owner respells it."""
        return name

    async def open(self, name: str, ask: Ask, *, may_use_origin: bool = True) -> Opened:
        """Raises NotLentError."""
        copy = self.at_hand(name) or await self._borrow(name)
        if copy is None:
            raise NotLentError
        start, stop = ask.select(copy.about)
        try:
            if start != stop:
                await copy.check(start)
        except UnreadableError as error:  # The owner will find the same, and deal with it.
            self._kept_open.forget(name)
            raise NotLentError from error
        opened = Opened(copy.about, "local", partial(self._parts, name, copy))
        if ask.wants_bytes and self._needs_bytes[self._number]:
            opened.on_close(partial(self.count_hit, name, copy.size))
        elif ask.wants_bytes:
            self.count_hit(name, copy.size, 0)
        return opened

    # The owner's messages

    def lent(self, loan: Loan, descriptor: int | None) -> None:
        drive = self._drives[loan.drive]
        file = None if descriptor is None else OpenFile(descriptor, drive.close_file)
        has_arrived = file is not None or loan.data is not None
        if has_arrived and self._kept_open.get(loan.name) is None:
            copy = OpenCopy(loan.drive, drive.read, loan.spelling, loan.copy, file, loan.data)
            self._kept_open.add(loan.name, copy)
        self.answered(loan.name)

    def answered(self, name: str) -> None:
        self._asked.pop(name).set()

    def recalled(self, name: str) -> None:
        self._recalls_seen += 1
        self._kept_open.forget(name)

    def look(self) -> None:
        """Call it each ``BEAT_SECONDS``."""
        for drive in self._drives.values():
            drive.look()

    async def _borrow(self, name: str) -> OpenCopy | None:
        """The answer comes after every recall that was sent before it."""
        if name not in self._asked:
            self._asked[name] = asyncio.Event()
            self._channel.send(Borrow(name))
        await self._asked[name].wait()
        return self._kept_open.get(name)

    async def _parts(
        self, name: str, copy: OpenCopy, start: int, stop: int, *, trailers: bool, zero_copy: bool
    ) -> Parts:
        parts = copy.parts(start, stop, self._memory, trailers=trailers, zero_copy=zero_copy)
        try:
            async with aclosing(parts):
                async for part in parts:
                    yield part
                    del part
            return
        except UnreadableError as error:
            loan = Loan(name, copy.drive, copy.spelling, copy.copy, None)
            wanted = RestWanted(loan, error.offset, error.cause, start, stop)
        left = stop - wanted.offset
        with closing(Socket(self._channel.send_with_socket(wanted))) as sock:
            while left:
                data = await sock.receive(min(left, CHUNK_BYTES), NO_TIMEOUT)
                if not data:
                    raise FetchError("the copy cannot be read, and the rest cannot be fetched")
                left -= len(data)
                yield data
