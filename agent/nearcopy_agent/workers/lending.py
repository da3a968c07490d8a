"""The owner's side of one worker: it lends copies, recalls them, and takes what the worker cannot do."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import closing, suppress
from typing import NamedTuple, NoReturn

from nearcopy_agent.caching.objects import Objects
from nearcopy_agent.fetching.sources import FetchError
from nearcopy_agent.http.sending import Sender
from nearcopy_agent.http.sockets import Socket
from nearcopy_agent.metrics import Counts
from nearcopy_agent.replies.access_log import AccessLog
from nearcopy_agent.signals import Background
from nearcopy_agent.storage.open_copy import OpenCopy, UnreadableError
from nearcopy_agent.transfers.asks import NOTHING, Ask
from nearcopy_agent.workers.channel import ProcessChannel
from nearcopy_agent.workers.messages import Borrow, Loan, NoLoan, Passed, Recall, RestWanted, Served
from nearcopy_agent.workers.passing import NO_TIMEOUT


class OwnersParts(NamedTuple):
    objects: Objects
    counts: Counts
    access_log: AccessLog | None


class Lender:
    """Only what the owner keeps open is lent, so ``KeptOpen`` tells when to recall it."""

    def __init__(
        self, channel: ProcessChannel, parts: OwnersParts, adopt: Callable[[socket.socket, str], None]
    ) -> None:
        self._channel = channel
        self._objects, counts, self._access_log = parts
        self._by_source = counts.requests
        self._adopt = adopt
        self._lent: set[str] = set()
        self._tasks = Background()

    async def run(self) -> None:
        """Until the worker ends."""
        try:
            async for message, descriptor in self._channel.messages():
                match message:
                    case Borrow(name):
                        self._tasks.start(self._lend(name))
                    case Passed(client) if descriptor is not None:
                        self._adopt(socket.socket(fileno=descriptor), client)
                    case RestWanted() if descriptor is not None:
                        self._tasks.start(self._send_rest(message, socket.socket(fileno=descriptor)))
                    case Served():
                        self._count(message)
        finally:
            self._tasks.cancel()

    def recall(self, name: str) -> bool:
        """Returns whether it was lent."""
        if name not in self._lent:
            return False
        self._lent.remove(name)
        self._channel.send(Recall(name))
        return True

    async def _lend(self, name: str) -> None:
        try:
            with suppress(FetchError):
                await self._objects.open_held(name, Ask.of(*NOTHING))
        finally:  # The worker waits for an answer.
            if copy := self._objects.at_hand(name):
                self._lent.add(name)
                self._channel.send(Loan(name, copy.drive, copy.spelling, copy.copy, copy.data), copy.file)
            else:
                self._channel.send(NoLoan(name))

    async def _send_rest(self, wanted: RestWanted, raw: socket.socket) -> None:
        """If that fails, the worker gets too few bytes."""
        loan = wanted.loan
        copy = OpenCopy(loan.drive, _never_read, loan.spelling, loan.copy, None, None)
        failure = UnreadableError(wanted.offset, wanted.cause)
        rest = self._objects.rest_of(loan.name, copy, failure, wanted.start, wanted.stop)
        with closing(Socket(raw)) as sock, suppress(FetchError, OSError):
            sender = Sender(sock, NO_TIMEOUT)
            sending = asyncio.create_task(sender.with_length(b"", rest, wanted.stop - wanted.offset))
            left = asyncio.create_task(sock.receive(1, NO_TIMEOUT))  # The worker sends nothing, but closes.
            try:
                await asyncio.wait([sending, left], return_when=asyncio.FIRST_COMPLETED)
            finally:
                sending.cancel()
                left.cancel()
                outcome, _ = await asyncio.gather(sending, left, return_exceptions=True)
            if isinstance(outcome, Exception):
                raise outcome

    def _count(self, served: Served) -> None:
        self._by_source.update(served.requests)
        for (name, size), (count, read) in served.hits.items():
            self._objects.at_hand(name)  # so that it stays open
            self._objects.count_hit(name, size, read, count)
        for access, sent, ended in served.accesses:
            assert self._access_log
            self._access_log.add(access._replace(object=self._objects.spelling(access.object)), sent, ended)


def _never_read(action: object, *arguments: object) -> NoReturn:
    raise AssertionError("this copy is only a record")
