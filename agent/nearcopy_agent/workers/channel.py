"""Messages in order between two of the agent's processes, each with at most one descriptor.

It runs over a pair of sockets that have no name, so no other process can reach it, and pickle is safe.
"""

import asyncio
import pickle
import socket
import struct
from collections import deque
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import NamedTuple

from nearcopy_agent.storage.files import OpenFile

_HEAD = struct.Struct("I")  # the length of the message
_MESSAGES_A_TURN = 64
_RETRY_SECONDS = 0.01

Attached = socket.socket | OpenFile | int | None


class _Unsent(NamedTuple):
    data: memoryview
    attached: Attached


class ProcessChannel:
    def __init__(self, sock: socket.socket) -> None:
        sock.setblocking(False)
        self._socket = sock
        self._loop = asyncio.get_running_loop()
        self._unsent: deque[_Unsent] = deque()

    @property
    def is_behind(self) -> bool:
        return bool(self._unsent)

    def send(self, message: object, attached: Attached = None) -> None:
        """It never waits. An attached socket is closed here once it has gone."""
        data = pickle.dumps(message)
        self._unsent.append(_Unsent(memoryview(_HEAD.pack(len(data)) + data), attached))
        if len(self._unsent) == 1:
            self._write()

    def send_with_socket(self, message: object) -> socket.socket:
        """Returns this end of a new pair. Raises OSError."""
        ours, theirs = socket.socketpair()
        self.send(message, theirs)
        return ours

    async def flush(self) -> None:
        while self._unsent:
            await asyncio.sleep(_RETRY_SECONDS)

    async def messages(self) -> AsyncIterator[tuple[object, int | None]]:
        """Until the other process ends. A descriptor is missing also if there was no room for it."""
        with suppress(EOFError, ConnectionError):
            while True:
                for _ in range(_MESSAGES_A_TURN):
                    head, descriptor = await self._read(_HEAD.size)
                    data, _ = await self._read(*_HEAD.unpack(head))
                    yield pickle.loads(data), descriptor
                await asyncio.sleep(0)

    def hang_up(self) -> None:
        """Ends ``messages``."""
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        if self._socket.fileno() >= 0:
            self._loop.remove_writer(self._socket.fileno())
        self._socket.close()
        self._drop_unsent()

    async def _read(self, length: int) -> tuple[bytearray, int | None]:
        """No more than ``length``, so that a descriptor arrives with its own message."""
        data, descriptor = bytearray(), None
        while len(data) < length:
            try:
                part, descriptors, _, _ = socket.recv_fds(self._socket, length - len(data), 1)
            except BlockingIOError:
                await self._readable()
                continue
            if not part:
                raise EOFError
            data += part
            if descriptors:
                descriptor = descriptors[0]
        return data, descriptor

    async def _readable(self) -> None:
        ready, descriptor = asyncio.Event(), self._socket.fileno()
        self._loop.add_reader(descriptor, ready.set)
        try:
            await ready.wait()
        finally:
            self._loop.remove_reader(descriptor)

    def _write(self) -> None:
        if self._socket.fileno() < 0:
            return self._drop_unsent()
        self._loop.remove_writer(self._socket.fileno())
        try:
            while self._unsent:
                self._write_first()
        except BlockingIOError:
            self._loop.add_writer(self._socket.fileno(), self._write)
        except ConnectionError:  # The reader finds that the other process has ended.
            self._drop_unsent()
        except OSError:  # The kernel is short of memory, or has too many descriptors on their way.
            self._loop.call_later(_RETRY_SECONDS, self._write)

    def _write_first(self) -> None:
        data, attached = self._unsent[0]
        if attached is None:
            sent = self._socket.send(data)
        else:
            sent = socket.send_fds(self._socket, [data], [_descriptor_of(attached)])
        _release(self._unsent.popleft())
        if sent < len(data):
            self._unsent.appendleft(_Unsent(data[sent:], None))

    def _drop_unsent(self) -> None:
        while self._unsent:
            _release(self._unsent.pop())


def _descriptor_of(attached: socket.socket | OpenFile | int) -> int:
    if isinstance(attached, socket.socket):
        return attached.fileno()
    return attached.descriptor if isinstance(attached, OpenFile) else attached


def _release(unsent: _Unsent) -> None:
    if isinstance(unsent.attached, socket.socket):
        unsent.attached.close()
