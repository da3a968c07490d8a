"""A non-blocking socket, plain or TLS, that buffers nothing itself."""

import asyncio
import os
import socket
import ssl
import struct
from collections.abc import Callable
from contextlib import suppress

Data = bytes | bytearray | memoryview

WOULD_BLOCK = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)
_MORE = getattr(socket, "MSG_MORE", 0)
TLS_RECORD_BYTES = 16 << 10


class Socket:
    """Every wait raises TimeoutError after ``seconds`` without progress."""

    def __init__(self, raw: socket.socket) -> None:
        raw.setblocking(False)
        if raw.family != socket.AF_UNIX:
            raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.raw, self.secure = raw, False
        self._is_overdue = False  # A wait for room has run out, and nothing has been sent since.

    async def start_tls(self, context: ssl.SSLContext, host: str | None, seconds: float) -> None:
        """As the client of ``host``, or with None as a server."""
        secured = context.wrap_socket(
            self.raw, server_side=host is None, server_hostname=host, do_handshake_on_connect=False
        )
        self.raw, self.secure = secured, True
        async with asyncio.timeout(seconds):
            while True:
                try:
                    return secured.do_handshake()
                except WOULD_BLOCK as blocked:
                    writing = isinstance(blocked, ssl.SSLWantWriteError)
                await self._wait(writing, seconds)

    async def receive(self, limit: int, seconds: float) -> bytes:
        """What has arrived, up to ``limit`` bytes. Empty at the end of the stream."""
        while True:
            try:
                return self._receive_records(limit) if self.secure else self.raw.recv(limit)
            except WOULD_BLOCK as blocked:
                writing = isinstance(blocked, ssl.SSLWantWriteError)
            if not await self._wait(writing, seconds):
                raise TimeoutError

    def _receive_records(self, limit: int) -> bytes:
        """OpenSSL gives one record a call. An error after the first comes again with the next call."""
        records = [self.raw.recv(min(limit, TLS_RECORD_BYTES))]
        with suppress(OSError):
            while records[-1] and (limit := limit - len(records[-1])):
                records.append(self.raw.recv(min(limit, TLS_RECORD_BYTES)))
        return b"".join(records)

    def send_now(self, data: Data, *, more: bool = False) -> int:
        """How many bytes the kernel took. With ``more`` it may hold them for what follows."""
        sent = 0
        try:
            sent = self.raw.send(data, _MORE if more and not self.secure else 0)
            if self.secure and sent < len(data):
                view, send = memoryview(data), self.raw.send
                while sent < len(view):
                    sent += send(view[sent:])
        except WOULD_BLOCK:
            pass
        if sent:
            self._is_overdue = False
        return sent

    async def send(self, data: Data, seconds: float, *, more: bool = False) -> None:
        sent = self.send_now(data, more=more)
        while sent < len(data):
            await self._wait_for_room(seconds)
            sent += self.send_now(memoryview(data)[sent:], more=more)

    async def send_file(
        self, descriptor: int, offset: int, count: int, is_cached: Callable[[int, int], bool], seconds: float
    ) -> int:
        """How many bytes were sent: fewer than ``count`` if, after a wait, the rest is no longer cached.

        Without TLS only. Raises EOFError if the file is too short.
        """
        done = 0
        while done < count:
            done += self._send_file_now(descriptor, offset + done, count - done)
            if done < count:
                await self._wait_for_room(seconds)
                if not is_cached(offset + done, count - done):
                    break
        return done

    def _send_file_now(self, descriptor: int, offset: int, count: int) -> int:
        try:
            sent = os.sendfile(self.raw.fileno(), descriptor, offset, count)
        except BlockingIOError:
            return 0
        if not sent:
            raise EOFError
        self._is_overdue = False
        return sent

    async def _wait_for_room(self, seconds: float) -> None:
        """The kernel signals room only once a third of its buffer is free, which may take a slow reader
        minutes. So a reader has stopped only if one more try after the wait sends nothing.
        """
        if self._is_overdue:
            raise TimeoutError
        self._is_overdue = not await self._wait(True, seconds)

    async def _wait(self, writing: bool, seconds: float) -> bool:
        loop, descriptor = asyncio.get_running_loop(), self.raw.fileno()
        ready: asyncio.Future[bool] = loop.create_future()
        (loop.add_writer if writing else loop.add_reader)(descriptor, _settle, ready, True)
        timer = loop.call_later(seconds, _settle, ready, False)
        try:
            return await ready
        finally:
            timer.cancel()
            (loop.remove_writer if writing else loop.remove_reader)(descriptor)

    def is_quiet(self) -> bool:
        """Whether the other side has neither sent anything nor closed."""
        try:
            self.raw.recv(1)
        except OSError as error:
            return isinstance(error, WOULD_BLOCK)
        return False

    def finish_sending(self) -> None:
        with suppress(OSError, ValueError):
            if isinstance(self.raw, ssl.SSLSocket):
                self.raw.unwrap()
        with suppress(OSError):
            self.raw.shutdown(socket.SHUT_WR)

    def close(self, *, reset: bool = False) -> None:
        """A reset frees the kernel's buffer at once, and tells the other side that something is missing."""
        with suppress(OSError, ValueError):
            if reset:
                self.raw.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            elif isinstance(self.raw, ssl.SSLSocket):
                self.raw.unwrap()
        self.raw.close()


def _settle(future: asyncio.Future[bool], value: bool) -> None:
    if not future.done():
        future.set_result(value)
