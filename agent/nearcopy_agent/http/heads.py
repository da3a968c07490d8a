"""Checks a response's head, chooses how its body is framed, and encodes it."""

import re
import time
from functools import lru_cache
from http import HTTPStatus
from typing import NamedTuple, NoReturn

from nearcopy_agent.http.messages import HttpRequest, Response, WrongResponseError, http_date
from nearcopy_agent.http.sockets import Data

_STATUS_LINES = {status: f"HTTP/1.1 {status} \r\n" for status in range(200, 1000)} | {
    status.value: f"HTTP/1.1 {status.value} {status.phrase}\r\n" for status in HTTPStatus if status >= 200
}
_TOKEN = re.compile(r"[!#$%&'*+.^_`|~0-9A-Za-z-]+")
_FIELD_VALUE = re.compile(r"[\t -~\x80-\xff]*")
_MAX_LENGTH_DIGITS = 19

_Lines = tuple[str, int | None, bool]  # the text, the Content-Length, and whether there is a Date


class FixedHeaders(dict[str, str]):
    """Headers that many responses share, and that are therefore checked only once. They cannot be changed."""

    __slots__ = ("lines",)

    def __init__(self, headers: dict[str, str]) -> None:
        super().__init__(headers)
        self.lines = _checked(headers)

    def _refuse(self, *_: object) -> NoReturn:
        raise TypeError("these headers are shared; change a copy")

    __setitem__ = __delitem__ = __ior__ = pop = update = setdefault = _refuse  # type: ignore[assignment]


class _Layout(NamedTuple):
    """What follows from the headers' names alone. Answers of one kind share it."""

    template: str  # the lines, with `%s` for each value
    length_name: str | None  # Content-Length, as it is spelled
    has_date: bool  # A mirror passes on the upstream's.


def encode_head(request: HttpRequest, response: Response) -> tuple[bytes, int | None]:
    """The head, and how many bytes it promises. None is for chunks, or in HTTP/1.0 for all up to the close.

    Clears ``request.keep_alive`` in that last case. Raises WrongResponseError.
    """
    status, headers, body = response.status, response.headers, response.body
    if status not in _STATUS_LINES:
        raise WrongResponseError(f"{status} is not the status of a final answer")
    lines, length, has_date = headers.lines if isinstance(headers, FixedHeaders) else _checked(headers)
    if status == 204 and length is not None:
        raise WrongResponseError("a 204 has no Content-Length")
    has_body = request.method != "HEAD" and status not in (204, 304)

    if isinstance(body, Data):
        if has_body and length is None:
            length = len(body)
            lines += f"Content-Length: {length}\r\n"
        elif has_body and length != len(body):
            raise WrongResponseError(f"the body has {len(body):,} bytes, and its head says {length:,}")
    elif length is None and status not in (204, 304):
        if request.legacy:
            request.keep_alive = False
        else:
            lines += "Transfer-Encoding: chunked\r\n"

    if not request.keep_alive:
        lines += "Connection: close\r\n"
    elif request.legacy:
        lines += "Connection: keep-alive\r\n"
    date = "" if has_date else f"Date: {http_date(int(time.time()))}\r\n"
    return f"{_STATUS_LINES[status]}{date}{lines}\r\n".encode("latin-1"), length if has_body else 0


def header_line(name: str, value: str) -> str:
    """Raises WrongResponseError. Its text leaves out the value, which may be a secret."""
    if not (_TOKEN.fullmatch(name) and _FIELD_VALUE.fullmatch(value)):
        raise WrongResponseError(f"the header {name!a} holds a character that HTTP forbids")
    return f"{name}: {value}\r\n"


def _checked(headers: dict[str, str]) -> _Lines:
    layout = _layout(tuple(headers))
    length = _stated_length(headers[layout.length_name]) if layout.length_name else None
    return _text(layout, headers), length, layout.has_date


@lru_cache(128)
def _layout(names: tuple[str, ...]) -> _Layout:
    lowered = [name.lower() for name in names]
    if "transfer-encoding" in lowered or "connection" in lowered:
        raise WrongResponseError("only the server sets Transfer-Encoding and Connection")
    lengths = [name for name in names if name.lower() == "content-length"]
    if len(lengths) > 1:
        raise WrongResponseError("Content-Length is given twice")
    template = "".join(header_line(name.replace("%", "%%"), "%s") for name in names)
    return _Layout(template, lengths[0] if lengths else None, "date" in lowered)


def _text(layout: _Layout, headers: dict[str, str]) -> str:
    values = tuple(headers.values())
    text = "".join(values)
    if text.isascii() and text.isprintable():  # Nearly always, one look at all the values is enough.
        return layout.template % values
    lines = []
    for name, value in headers.items():
        each_value = value.split("\n") if name.lower() == "set-cookie" else [value]
        lines += [header_line(name, one) for one in each_value]
    return "".join(lines)


def _stated_length(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) <= _MAX_LENGTH_DIGITS):
        raise WrongResponseError(f"the Content-Length {text!a} is not a length")
    return int(text)
