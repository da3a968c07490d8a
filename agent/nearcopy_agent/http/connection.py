"""One client's connection: reads its requests, and sends the answers in order."""

import asyncio
import logging
import socket
import ssl
from collections.abc import Callable, Coroutine
from contextlib import suppress
from functools import partial
from typing import Any, Protocol

from nearcopy_agent.http.bodies import BadRequestError, RequestBody
from nearcopy_agent.http.heads import encode_head
from nearcopy_agent.http.messages import CutOffError, HttpRequest, Response, WrongResponseError, text_response
from nearcopy_agent.http.parsing import RequestParser
from nearcopy_agent.http.sending import Sender
from nearcopy_agent.http.sockets import TLS_RECORD_BYTES, WOULD_BLOCK, Data, Socket

Pending = Coroutine[Any, Any, Response]
Handler = Callable[[HttpRequest], Response | Pending]  # Only a pending response may stream its body.

_READ_BYTES = TLS_RECORD_BYTES  # so that none stays unseen inside OpenSSL
_HANDSHAKE_SECONDS, _LINGER_SECONDS, _HALF_CLOSED_SECONDS = 10.0, 2.0, 1.0
_NOT_BUGS = (OSError, EOFError, CutOffError, BadRequestError)


class ConnectionOwner(Protocol):
    handler: Handler
    send_timeout: float
    stopping: bool

    def set_idle(self, connection: "Connection", idle: bool) -> None: ...
    def forget(self, connection: "Connection") -> None: ...


class Connection:
    """At most one task works on it at a time, and an answer that is at hand needs none."""

    def __init__(self, sock: Socket, client: str, owner: ConnectionOwner, tls: ssl.SSLContext | None) -> None:
        self._socket, self._owner = sock, owner
        self._loop = asyncio.get_running_loop()
        self._parser = RequestParser(client, tls is not None, self._make_body)
        self._task: asyncio.Task[None] | None = None
        self._reading = False
        self._sending = False  # The task has begun to send an answer.
        self._closed = False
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
        self._parser.close()
        self._owner.forget(self)
        if self._task:  # It may be waiting on the descriptor, so that is closed once the task has ended.
            self._task.cancel()
        else:
            self._socket.close(reset=reset)

    # Reading

    def _set_reading(self, reading: bool) -> None:
        if self._closed or reading == self._reading:
            return
        if reading:
            self._loop.add_reader(self._socket.raw.fileno(), self._read)
        else:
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
        self._parser.feed(data)
        if self._task is None:
            self._answer_queue()
        elif self._parser.requests:  # Further pipelined requests wait in the kernel.
            self._set_reading(False)

    def _make_body(self, request: HttpRequest, length: int | None) -> RequestBody:
        waits = request.headers.get("expect", "").lower() == "100-continue" and not request.legacy
        invite = self._invite if waits else None
        return RequestBody(length, self._owner.send_timeout, self._set_reading, invite)

    async def _invite(self) -> None:
        if not self._sending:
            await self._socket.send(b"HTTP/1.1 100 Continue\r\n\r\n", self._owner.send_timeout)

    def _client_finished(self) -> None:
        """A client that has only stopped sending still gets an answer that is ready soon."""
        if self._task is None or self._socket.raw.family == socket.AF_UNIX:  # A worker's client has left.
            return self.close()
        self._parser.feed_end()
        self._set_reading(False)
        self._loop.call_later(_HALF_CLOSED_SECONDS, self._close_unless_sending)

    def _close_unless_sending(self) -> None:
        if not self._sending:
            self.close(reset=True)

    # Answering

    def _answer_queue(self) -> None:
        requests = self._parser.requests
        while requests and self._task is None:
            request = requests.popleft()
            try:
                answer = _refusal(request) or self._owner.handler(request)
            except Exception:
                answer = _failure()
            if isinstance(answer, Response):
                self._answer_now(request, answer)
            else:
                self._owner.set_idle(self, False)
                self._start(self._answer_later(request, answer), answer)

    def _checked(
        self, request: HttpRequest, response: Response, *, may_stream: bool
    ) -> tuple[Response, bytes, int | None]:
        """The response or a 500 in its place, with what ``encode_head`` gives for it."""
        if self._owner.stopping:
            request.keep_alive = False
        try:
            if not (may_stream or isinstance(response.body, Data)):
                raise WrongResponseError("only a pending response may stream its body")
            head, length = encode_head(request, response)
        except Exception:
            response.end(0)
            response = _failure()
            head, length = encode_head(request, response)
        return response, head, length

    def _answer_now(self, request: HttpRequest, response: Response) -> None:
        response, data, length = self._checked(request, response, may_stream=False)
        if length:
            assert isinstance(response.body, Data)
            data += response.body
        response.end(length or 0)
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
        response = await _response_of(request, answer)
        self._sending = True
        response, head, length = self._checked(request, response, may_stream=True)
        sender, body = Sender(self._socket, self._owner.send_timeout), response.body
        try:
            if request.method == "HEAD" or response.status in (204, 304):
                await sender.whole(head, b"")
            elif isinstance(body, Data):
                await sender.whole(head, body)
            elif length is None:
                await sender.without_length(head, body, chunked=not request.legacy)
            else:
                await sender.with_length(head, body, length)
        finally:
            response.end(sender.sent)
        if self._owner.stopping or not request.keep_alive:
            self._end()

    def _end(self) -> None:
        """Closing with input unread would reset the connection, and the client might lose the answer."""
        self._parser.stop()
        self._socket.finish_sending()
        self._loop.call_later(0 if self._owner.stopping else _LINGER_SECONDS, self.close)

    # The task

    def _start(self, work: Coroutine[Any, Any, None], answer: Pending | None = None) -> None:
        self._task = self._loop.create_task(work)
        self._task.add_done_callback(partial(self._task_ended, answer))

    def _task_ended(self, answer: Pending | None, task: asyncio.Task[None]) -> None:
        self._task = None
        self._sending = False
        if answer:
            answer.close()  # if the task was cancelled before it began
        error = None if task.cancelled() else task.exception()
        if error and not isinstance(error, _NOT_BUGS):
            logging.getLogger("nearcopy").error("an answer failed", exc_info=error)
        is_cut_off = error is not None or task.cancelled()
        if self._closed:
            # A reset would discard the end of a finished answer, which the kernel may still hold.
            self._socket.close(reset=is_cut_off)
        elif is_cut_off:
            self.close(reset=True)
        else:
            self._owner.set_idle(self, True)
            self._set_reading(True)
            self._answer_queue()


async def _response_of(request: HttpRequest, answer: Pending) -> Response:
    """A fault in the request's body interrupts the handler, whatever it waits for, and overrules it."""
    body = request.body
    try:
        if body is None:
            return await answer
        if body.fault:
            raise body.fault
        async with asyncio.timeout(None) as deadline:
            with body.on_fault(partial(deadline.reschedule, 0)):
                response = await answer
    except Exception:
        return _refusal(request) or _failure()
    refusal = _refusal(request)
    if refusal:
        response.end(0)
    return refusal or response


def _refusal(request: HttpRequest) -> Response | None:
    fault = request.body.fault if request.body else request.fault
    return text_response(fault.status, str(fault)) if fault else None


def _failure() -> Response:
    logging.getLogger("nearcopy").exception("an answer failed")
    return text_response(500, "the agent failed; its log says how")
