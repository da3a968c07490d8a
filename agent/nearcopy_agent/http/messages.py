"""Requests and responses, as the server's handler sees them."""

from collections.abc import AsyncGenerator, Callable
from dataclasses import dataclass
from email.utils import formatdate
from functools import lru_cache

from nearcopy_agent.http.bodies import BadRequestError, RequestBody
from nearcopy_agent.http.sockets import Data


@dataclass(slots=True)
class HttpRequest:
    method: str
    target: str  # the path and query, as they were sent
    headers: dict[str, str]  # by lower-case name; repeated ones are joined with commas
    client: str
    secure: bool
    keep_alive: bool
    legacy: bool  # HTTP/1.0, which has no chunks
    body: RequestBody | None = None
    fault: BadRequestError | None = None  # of its head; the server refuses it without asking the handler


@dataclass(slots=True)
class FilePart:
    """Bytes that the kernel sends from a file, and has in its cache now. Not for connections with TLS.

    They may leave the cache while a slow client is waited for, and the event loop must never wait for a
    drive. So after each wait the server asks ``is_cached(offset, length)`` about the rest. If that is
    false, it cuts ``length`` to what it has sent, perhaps 0, and the body must go on from there.
    """

    descriptor: int  # used only while the body's generator is suspended at this part
    offset: int
    length: int
    is_cached: Callable[[int, int], bool]


Parts = AsyncGenerator[Data | FilePart, None]


def length_of(part: Data | FilePart) -> int:
    return part.length if isinstance(part, FilePart) else len(part)


class WrongResponseError(Exception):
    """A handler has made a response that must not be sent as it is. That is a bug, and is logged."""


class CutOffError(Exception):
    """Raised by a body that cannot be completed. The connection is reset, so the client can tell."""


@dataclass(slots=True)
class Response:
    """A streamed body is sent in chunks, unless ``headers`` has its Content-Length.

    The server checks the headers, and sets Transfer-Encoding and Connection itself. Several cookies are
    one value of Set-Cookie with a line each, as ``add_header`` joins them.
    """

    status: int
    headers: dict[str, str]
    body: Data | Parts = b""
    _endings: tuple[Callable[[int], None], ...] = ()

    def at_end(self, action: Callable[[int], None]) -> None:
        """``action`` is called once, however the answer ends, with how many bytes of the body were sent."""
        self._endings += (action,)

    def end(self, sent: int) -> None:
        for action in self._endings:
            action(sent)


def text_response(status: int, text: str, headers: dict[str, str] | None = None) -> Response:
    body = f"{text}\n".encode(errors="replace")
    plain = {"Content-Type": "text/plain; charset=utf-8", "X-Content-Type-Options": "nosniff"}
    return Response(status, {**plain, "Content-Length": str(len(body)), **(headers or {})}, body)


def unavailable(text: str, seconds: int = 1) -> Response:
    return text_response(503, text, {"Retry-After": str(seconds)})


@lru_cache(4096)
def http_date(seconds: int) -> str:
    return formatdate(seconds, usegmt=True)


def add_header(headers: dict[str, str], name: bytes, value: bytes) -> None:
    key, text = name.decode("latin-1").lower(), value.decode("latin-1").rstrip(" \t")
    # A cookie's date has a comma in it, so cookies are kept a line each.
    headers[key] = headers[key] + ("\n" if key == "set-cookie" else ", ") + text if key in headers else text
