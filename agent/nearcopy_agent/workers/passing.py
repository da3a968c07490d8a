"""Passes a request from a worker to the owner, and its answer back.

Each request gets a pair of sockets. The client's address goes over the channel, where no client can write.
"""

import asyncio
from contextlib import suppress

from nearcopy_agent.http.bodies import BadRequestError, RequestBody
from nearcopy_agent.http.client import Answer
from nearcopy_agent.http.messages import HttpRequest, Parts, Response, unavailable
from nearcopy_agent.http.sockets import Socket
from nearcopy_agent.mirrors.headers import spelled
from nearcopy_agent.workers.channel import ProcessChannel
from nearcopy_agent.workers.messages import Passed

NO_TIMEOUT = 1e7  # seconds; the owner times its sources, and a worker its clients
CHUNK_BYTES = 128 << 10

_OF_ONE_HOP = ("connection", "transfer-encoding")


class _OwnersAnswer(Answer):
    def __init__(self, sock: Socket, method: str) -> None:
        super().__init__(sock, sock.close, method, NO_TIMEOUT)
        self.invited = asyncio.Event()  # by `100 Continue`

    def on_headers_complete(self) -> None:
        super().on_headers_complete()
        if not self.status:
            self.invited.set()


async def pass_to_owner(channel: ProcessChannel, request: HttpRequest) -> Response:
    try:
        return await _exchange(Socket(channel.send_with_socket(Passed(request.client))), request)
    except OSError:
        return unavailable("the agent cannot take the request now")


async def _exchange(sock: Socket, request: HttpRequest) -> Response:
    answer, upload = _OwnersAnswer(sock, request.method), None

    def close(_: int = 0) -> None:
        """That also tells the owner if the client has left."""
        answer.close()
        if upload:
            upload.cancel()

    try:
        await sock.send(_head(request), NO_TIMEOUT)
        if request.body:
            upload = _start_upload(sock, request, request.body, answer.invited)
        await answer.read_head()
    except BaseException:
        close()
        raise
    headers = spelled({name: value for name, value in answer.headers.items() if name not in _OF_ONE_HOP})
    response = Response(answer.status, headers, _parts(answer) if answer.length or answer.chunked else b"")
    response.at_end(close)
    return response


def _head(request: HttpRequest) -> bytes:
    """Always in HTTP/1.1, whose answers show whether they were cut off."""
    headers = {"host": "localhost", **request.headers}
    if request.secure:  # For the mirrors' links. The owner itself sees no TLS, and so uses sendfile.
        headers["x-forwarded-proto"] = "https"
    lines = [f"{name}: {each}\r\n" for name, value in headers.items() for each in value.split("\n")]
    first = f"{request.method} {request.target} HTTP/1.1\r\n"
    return first.encode(errors="surrogateescape") + "".join([*lines, "\r\n"]).encode("latin-1")


async def _parts(answer: Answer) -> Parts:
    """Raises OSError if the owner cuts the answer off."""
    while data := await answer.read(CHUNK_BYTES):
        yield data


def _start_upload(
    sock: Socket, request: HttpRequest, body: RequestBody, invited: asyncio.Event
) -> asyncio.Task[None]:
    """Beside the answer, which may come first. It has its own descriptor, since it ends a turn later."""
    if request.headers.get("expect", "").lower() != "100-continue":
        invited.set()
    own = Socket(sock.raw.dup())
    upload = asyncio.create_task(_upload(own, body, invited))
    upload.add_done_callback(lambda _: own.close())
    return upload


async def _upload(sock: Socket, body: RequestBody, invited: asyncio.Event) -> None:
    await invited.wait()
    # The connection deals with a faulty body, and the owner may refuse before it has read everything.
    with suppress(BadRequestError, OSError):
        async for part in body:
            await sock.send(part if body.length else b"%x\r\n%s\r\n" % (len(part), part), NO_TIMEOUT)
        if body.length is None:
            await sock.send(b"0\r\n\r\n", NO_TIMEOUT)
