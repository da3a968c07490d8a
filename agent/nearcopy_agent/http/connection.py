"""One client's connection: reads its requests, and sends the answers in order."""

import asyncio
import logging
import re
import ssl
from collections import deque
from collections.abc import Callable, Coroutine
from contextlib import aclosing, suppress
from typing import Any, Protocol

import httptools

from nearcopy.model.checks import MAX_NAME_LENGTH
from nearcopy_agent.http.bodies import RequestBody
from nearcopy_agent.http.messages import (
    CutOffError,
    FilePart,
    HttpRequest,
    Parts,
    Response,
    add_header,
    encode_head,
    text_response,
)
from nearcopy_agent.http.sockets import WOULD_BLOCK, Data, Socket

Pending = Coroutine[Any, Any, Response]
Handler = Callable[[HttpRequest], Response | Pending]  # Only a pending response may stream its body.

# A character of a name is at most four bytes, and an escaped byte three characters.
_MAX_HEAD_BYTES = 12 * MAX_NAME_LENGTH + (32 << 10)
_READ_BYTES = 16 << 10  # a whole TLS record, so that none stays unseen inside OpenSSL
_HANDSHAKE_SECONDS, _LINGER_SECONDS, _HALF_CLOSED_SECONDS = 10.0, 2.0, 1.0
_ABSOLUTE_FORM = re.compile(r"https?://(?:[^/?#@]*@)?([^/?#]*)/?", re.IGNORECASE)


class ConnectionOwner(Protocol):
    handler: Handler
    send_timeout: float
    stopping: bool

    def set_idle(self, connection: "Connection", idle: bool) -> None: ...
    def forget(self, connection: "Connection") -> None: ...


class Connection:
    """At most one task works on it at a time. The `on_` methods are the parser's callbacks."""

    def __init__(self, sock: Socket, client: str, owner: ConnectionOwner, tls: ssl.SSLContext | None) -> None:
        self._socket, self._client, self._owner = sock, client, owner
        self._loop, self._parser = asyncio.get_running_loop(), httptools.HttpRequestParser(self)
        self._target, self._headers, self._head_bytes = b"", dict[str, str](), 0
        self._queue: deque[HttpRequest | Response] = (
            deque()
        )  # a response is the refusal of a malformed request
        self._task: asyncio.Task[None] | None = None
        self._reading = self._sending = self._closed = False
        self._sent = 0  # of the current body
        self._last_request_read = False  # nothing more is parsed, but for its body
        self._body: RequestBody | None = None
        if tls:
            self._start(self._socket.start_tls(tls, None, _HANDSHAKE_SECONDS))
        else:
            self._set_reading(True)

    def peer_certificate(self) -> bytes | None:
        """None also until the handshake is done."""
        with suppress(ValueError, OSError):
            if isinstance(raw := self._socket.raw, ssl.SSLSocket):
                return raw.getpeercert(binary_form=True)
        return None

    def close(self, *, reset: bool = False) -> None:
        if self._closed:
            return
        self._set_reading(False)
        self._closed = True
        if self._task:  # It may be waiting on the descriptor, so that is closed once the task has ended.
            self._task.cancel()
        else:
            self._socket.close(reset=reset)
            del self._parser  # which refers back to this object
        self._owner.forget(self)

    def on_url(self, part: bytes) -> None:
        self._target += part

    def on_header(self, name: bytes, value: bytes) -> None:
        add_header(self._headers, name, value)

    def on_headers_complete(self) -> None:
        target, headers, parser = self._target.decode(errors="surrogateescape"), self._headers, self._parser
        self._target, self._headers, self._head_bytes = b"", {}, 0
        if self._last_request_read:
            return
        if target[0] != "/" and (absolute := _ABSOLUTE_FORM.match(target)):
            target, headers["host"] = f"/{target[absolute.end() :]}", absolute[1]
        # A handler need not read a body, so nothing can follow one.
        has_body = "transfer-encoding" in headers or headers.get("content-length", "0") != "0"
        keep_alive = parser.should_keep_alive() and not has_body
        method, legacy = parser.get_method().decode(), parser.get_http_version() != "1.1"
        self._queue.append(
            HttpRequest(method, target, headers, self._client, self._socket.secure, keep_alive, legacy)
        )
        self._last_request_read = not keep_alive
        if has_body:
            self._expect_body()

    def _expect_body(self) -> None:
        request = self._queue[-1]
        assert isinstance(request, HttpRequest)

        def invite() -> None:
            if request.headers.get("expect", "").lower() == "100-continue" and not request.legacy:
                self._socket.send_now(b"HTTP/1.1 100 Continue\r\n\r\n")

        length = None if "transfer-encoding" in request.headers else int(request.headers["content-length"])
        self._body = request.body = RequestBody(length, self._owner.send_timeout, self._set_reading, invite)

    def on_body(self, data: bytes) -> None:
        self._head_bytes = 0
        if self._body and not self._body.is_complete:
            self._body.add(data)

    def on_chunk_complete(self) -> None:
        if self._body and not self._body.is_complete:
            self._body.end_chunk()

    def _set_reading(self, reading: bool) -> None:
        if reading and not self._reading:
            self._loop.add_reader(self._socket.raw.fileno(), self._read)
        elif self._reading and not reading:
            self._loop.remove_reader(self._socket.raw.fileno())
        self._reading = reading

    def _read(self) -> None:
        try:
            data = self._socket.raw.recv(_READ_BYTES)
        except WOULD_BLOCK:
            return
        except OSError:
            return self.close(reset=True)
        if not data:
            return self._client_finished()
        if not self._last_request_read or (self._body and not self._body.is_complete):
            self._parse(data)
        if self._task is None:
            self._answer_queue()
        elif self._queue:  # Further pipelined requests wait in the kernel.
            self._set_reading(False)

    def _parse(self, data: bytes) -> None:
        self._head_bytes += len(data)
        try:
            while data:
                try:
                    self._parser.feed_data(data)
                    break
                except httptools.HttpParserUpgrade as upgrade:  # The offer is ignored.
                    data = data[upgrade.args[0] :]
        except httptools.HttpParserError:
            self._refuse(400, "the request is not valid HTTP")
        if self._head_bytes > _MAX_HEAD_BYTES:
            self._refuse(431 if self._headers else 414, f"the head is over {_MAX_HEAD_BYTES:,} bytes")

    def _refuse(self, status: int, text: str) -> None:
        self._body = None  # Whoever reads it times out.
        if not self._last_request_read:
            self._last_request_read = True
            self._queue.append(text_response(status, text))

    def _client_finished(self) -> None:
        """A client that has only stopped sending still gets an answer that is ready soon."""
        if self._task is None:
            return self.close()
        self._set_reading(False)
        self._loop.call_later(_HALF_CLOSED_SECONDS, self._close_unless_sending)

    def _close_unless_sending(self) -> None:
        if not self._sending:
            self.close(reset=True)

    def _answer_queue(self) -> None:
        while self._queue and self._task is None and not self._closed:
            if isinstance(request := self._queue.popleft(), Response):
                self._answer_now(HttpRequest("GET", "", {}, self._client, False, False, False), request)
                continue
            try:
                answer = self._owner.handler(request)
            except Exception:
                answer = _failure()
            if isinstance(answer, Response):
                self._answer_now(request, answer)
            else:
                self._owner.set_idle(self, False)
                self._start(self._answer_later(request, answer), answer)

    def _head(self, request: HttpRequest, response: Response) -> bytes:
        if not isinstance(response.body, Data) and "Content-Length" not in response.headers:
            if request.legacy:
                request.keep_alive = False
            else:
                response.headers["Transfer-Encoding"] = "chunked"
        if self._owner.stopping or not request.keep_alive:
            request.keep_alive, response.headers["Connection"] = False, "close"
        elif request.legacy:
            response.headers["Connection"] = "keep-alive"
        return encode_head(response)

    def _answer_now(self, request: HttpRequest, response: Response) -> None:
        assert isinstance(response.body, Data)
        body = b"" if request.method == "HEAD" else response.body
        data = self._head(request, response) + body
        response.end(len(body))
        try:
            sent = self._socket.send_now(data)
        except OSError:
            return self.close(reset=True)
        self._owner.set_idle(self, sent == len(data))
        if sent < len(data):
            self._start(self._send_rest(request, data[sent:]))
        elif not request.keep_alive:
            self._end()

    async def _send_rest(self, request: HttpRequest, data: bytes) -> None:
        self._sending = True
        await self._socket.send(data, self._owner.send_timeout)
        if not request.keep_alive:
            self._end()

    async def _answer_later(self, request: HttpRequest, answer: Pending) -> None:
        try:
            response = await answer
        except Exception:
            response = _failure()
        self._sending, self._sent, seconds = True, 0, self._owner.send_timeout
        try:
            head = self._head(request, response)
            if request.method == "HEAD":
                await self._socket.send(head, seconds)
            elif isinstance(response.body, Data):
                await self._socket.send(head + response.body, seconds)
                self._sent = len(response.body)
            else:
                await self._socket.send(head, seconds, more=True)
                await self._stream(response.body, chunked="Transfer-Encoding" in response.headers)
        finally:
            response.end(self._sent)
        if self._owner.stopping or not request.keep_alive:
            self._end()

    async def _stream(self, parts: Parts, *, chunked: bool) -> None:
        seconds = self._owner.send_timeout
        async with aclosing(parts):
            async for part in parts:
                length = part.length if isinstance(part, FilePart) else len(part)
                if not length:
                    continue
                if self._sent:  # A client that never blocks must not keep the loop to itself.
                    await asyncio.sleep(0)
                if chunked:
                    await self._socket.send(b"%x\r\n" % length, seconds, more=True)
                if isinstance(part, FilePart):
                    part.length = length = await self._socket.send_file(
                        part.descriptor, part.offset, length, part.is_cached, seconds
                    )
                else:
                    await self._socket.send(part, seconds, more=chunked)
                if chunked:
                    await self._socket.send(b"\r\n", seconds)
                self._sent += length
        if chunked:
            await self._socket.send(b"0\r\n\r\n", seconds)

    def _end(self) -> None:
        """Closing with input unread would reset the connection, and the client might lose the answer."""
        self._last_request_read, self._body = True, None
        self._queue.clear()
        self._socket.finish_sending()
        self._loop.call_later(0 if self._owner.stopping else _LINGER_SECONDS, self.close)

    def _start(self, work: Coroutine[Any, Any, None], answer: Pending | None = None) -> None:
        def ended(task: asyncio.Task[None]) -> None:
            self._task, self._sending = None, False
            if answer:
                answer.close()  # if the task was cancelled before it began
            error = None if task.cancelled() else task.exception()
            if error and not isinstance(error, OSError | EOFError | CutOffError):
                logging.getLogger("nearcopy").error("an answer failed", exc_info=error)
            if error or task.cancelled() or self._closed:
                self._closed = False
                # A reset would discard the end of a finished answer, which the kernel may still hold.
                return self.close(reset=bool(error) or task.cancelled())
            self._owner.set_idle(self, True)
            self._set_reading(True)
            self._answer_queue()

        self._task = self._loop.create_task(work)
        self._task.add_done_callback(ended)


def _failure() -> Response:
    logging.getLogger("nearcopy").exception("an answer failed")
    return text_response(500, "the agent failed; its log says how")
