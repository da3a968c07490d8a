"""Sends one answer, and never completes one whose body differs in length from what its head says."""

import asyncio
import os
from contextlib import aclosing

from nearcopy_agent.http.messages import FilePart, Parts, WrongResponseError, length_of
from nearcopy_agent.http.sockets import TLS_RECORD_BYTES, Data, Socket

_FILE_CHUNK_BYTES = 64 << 10


class Sender:
    """If a method raises, the connection must be reset. ``seconds`` is for a client that takes nothing."""

    def __init__(self, sock: Socket, seconds: float) -> None:
        self.sent = 0  # bytes of the body
        self._socket, self._seconds = sock, seconds

    async def whole(self, head: bytes, body: Data) -> None:
        await self._socket.send(head + body, self._seconds)
        self.sent = len(body)

    async def with_length(self, head: bytes, parts: Parts, length: int) -> None:
        """The last bytes wait until ``parts`` has ended, since with them the client has a whole answer."""
        if length:
            await self._socket.send(head, self._seconds, more=True)
        end = b""
        async with aclosing(parts):
            async for part in parts:
                room = length - self.sent - len(end)
                if length_of(part) > room:
                    raise WrongResponseError(f"the body is longer than the {length:,} bytes in its head")
                if length_of(part) < room:
                    await self._send(part)
                elif room:
                    end = await self._send_all_but_the_end(part)
                del part  # or it would stay in memory while the next is made
        if self.sent + len(end) < length:
            raise WrongResponseError(f"the body has {self.sent:,} bytes, and its head says {length:,}")
        await self._socket.send(end if length else head, self._seconds)
        self.sent = length

    async def without_length(self, head: bytes, parts: Parts, *, chunked: bool) -> None:
        await self._socket.send(head, self._seconds, more=True)
        async with aclosing(parts):
            async for part in parts:
                if not chunked:
                    await self._send(part)
                elif isinstance(part, FilePart):
                    await self._send_file_in_chunks(part)
                elif part:  # An empty chunk would end the body.
                    await self._send_chunk(part)
                del part
        if chunked:
            await self._socket.send(b"0\r\n\r\n", self._seconds)

    async def _send(self, part: Data | FilePart) -> None:
        if self.sent:  # A client that never blocks must not keep the loop to itself.
            await asyncio.sleep(0)
        if isinstance(part, FilePart):
            if self._socket.secure:
                raise WrongResponseError("the kernel cannot send a file over TLS")
            part.length = await self._socket.send_file(
                part.descriptor, part.offset, part.length, part.is_cached, self._seconds
            )
        else:
            await self._socket.send(part, self._seconds)
        self.sent += length_of(part)

    async def _send_all_but_the_end(self, part: Data | FilePart) -> bytes:
        """Returns the end. That is empty if a file's part was cut short, so that more must follow it."""
        if not isinstance(part, FilePart):
            # TLS writes each record apart anyway, and a small part still goes in one call.
            cut = (len(part) - 1) // TLS_RECORD_BYTES * TLS_RECORD_BYTES
            view = memoryview(part)
            if cut:
                await self._send(view[:cut])
            return bytes(view[cut:])
        # It is read now, while the file is sure to be open and cached.
        cut = part.length - 1
        end = _read(part, cut, 1)
        part.length = cut
        await self._send(part)
        if part.length < cut:
            return b""
        part.length += len(end)
        return end

    async def _send_chunk(self, data: Data) -> None:
        if self.sent:
            await asyncio.sleep(0)
        await self._socket.send(b"%x\r\n" % len(data), self._seconds, more=True)
        await self._socket.send(data, self._seconds, more=True)
        await self._socket.send(b"\r\n", self._seconds)
        self.sent += len(data)

    async def _send_file_in_chunks(self, part: FilePart) -> None:
        """A chunk that has been announced cannot be cut short, so each is read before it is sent."""
        done = 0
        while done < part.length:
            data = _read(part, done, min(part.length - done, _FILE_CHUNK_BYTES))
            await self._send_chunk(data)
            done += len(data)
            if done < part.length and not part.is_cached(part.offset + done, part.length - done):
                part.length = done


def _read(part: FilePart, start: int, length: int) -> bytes:
    data = os.pread(part.descriptor, length, part.offset + start)
    if len(data) < length:
        raise EOFError
    return data
