"""Turns one connection's bytes into requests, and finds their faults, as RFC 9112 says."""

import re
from collections import deque
from collections.abc import Callable

import httptools

from nearcopy.model.checks import MAX_NAME_LENGTH
from nearcopy_agent.http.bodies import BadRequestError, RequestBody
from nearcopy_agent.http.messages import HttpRequest, add_header

# A character of a name is at most four bytes, and an escaped byte three characters.
_MAX_HEAD_BYTES = 12 * MAX_NAME_LENGTH + (32 << 10)
_ABSOLUTE_FORM = re.compile(r"https?://(?:[^/?#@]*@)?([^/?#]*)/?", re.IGNORECASE)
_HOST = re.compile(r"(?:[\w.~%!$&'()*+,;=-]*|\[[\w.~%:-]+\])(?::[0-9]*)?", re.ASCII)

MakeBody = Callable[[HttpRequest, int | None], RequestBody]


class RequestParser:
    """Queues the requests, among them any that is to be refused. The `on_` methods are llhttp's."""

    def __init__(self, client: str, secure: bool, make_body: MakeBody) -> None:
        self.requests: deque[HttpRequest] = deque()
        self._client, self._secure, self._make_body = client, secure, make_body
        self._llhttp = httptools.HttpRequestParser(self)
        self._target = b""
        self._headers: dict[str, str] = {}
        self._head_bytes = 0  # since the last head or data, so trailers and chunks' extensions count too
        self._sound_host = ""  # which the next request will most likely repeat
        self._takes_requests = True
        self._body: RequestBody | None = None  # while it is arriving; only the last request can have one

    def feed(self, data: bytes) -> None:
        self._head_bytes += len(data)
        while data and (self._takes_requests or self._body):
            try:
                self._llhttp.feed_data(data)
                break
            except httptools.HttpParserUpgrade as upgrade:
                data = data[upgrade.args[0] :]
                self._ignore_upgrade()
            except httptools.HttpParserError:
                self._refuse(400, "the request is not valid HTTP")
        if self._head_bytes > _MAX_HEAD_BYTES:
            status = 400 if self._body else 431 if self._headers else 414
            self._refuse(status, f"the head is over {_MAX_HEAD_BYTES:,} bytes")

    def feed_end(self) -> None:
        """The client has stopped sending."""
        if self._body:
            self._refuse(400, "the request's body ended early")

    def stop(self) -> None:
        """Drops what is queued, and all that still comes."""
        self._takes_requests = False
        self._body = None
        self.requests.clear()

    def close(self) -> None:
        """Breaks the circles of references, so that the memory is freed at once."""
        self.stop()
        del self._llhttp, self._make_body

    def on_url(self, part: bytes) -> None:
        self._target += part

    def on_header(self, name: bytes, value: bytes) -> None:
        add_header(self._headers, name, value)

    def on_headers_complete(self) -> None:
        target, headers = self._target.decode(errors="surrogateescape"), self._headers
        self._target = b""
        self._headers = {}
        self._head_bytes = 0
        if not self._takes_requests:
            return
        method, legacy = self._llhttp.get_method().decode(), self._llhttp.get_http_version() != "1.1"
        keep_alive = self._llhttp.should_keep_alive() and method != "CONNECT"
        request = HttpRequest(method, target, headers, self._client, self._secure, keep_alive, legacy)
        try:
            self._check_host(request)
            if target[0] != "/":
                _take_host_from_url(request)
            is_framed = "content-length" in headers or "transfer-encoding" in headers
            length = _body_length(request) if is_framed else 0
        except BadRequestError as fault:
            request.fault = fault.with_traceback(None)
            request.keep_alive = False
        else:
            if length != 0:
                self._body = request.body = self._make_body(request, length)
                request.keep_alive = False  # A handler need not read a body, so nothing can follow one.
        self._takes_requests = request.keep_alive
        self.requests.append(request)

    def on_body(self, data: bytes) -> None:
        self._head_bytes = 0
        if self._body:
            self._body.add(data)

    def on_message_complete(self) -> None:
        if self._body and not self._llhttp.should_upgrade():
            self._body.complete()
            self._body = None

    def _check_host(self, request: HttpRequest) -> None:
        host = request.headers.get("host")
        if host is None:
            if not request.legacy:
                raise BadRequestError(400, "the request has no Host header")
        elif host != self._sound_host:
            if not _HOST.fullmatch(host):  # Several were joined with a space, which no host has.
                raise BadRequestError(400, "the Host header is malformed or repeated")
            self._sound_host = host

    def _ignore_upgrade(self) -> None:
        """llhttp skips the body of a request that offers an upgrade, so a new parser is led up to it."""
        if self._body:
            length = self._body.length
            framing = "Transfer-Encoding: chunked" if length is None else f"Content-Length: {length}"
            self._llhttp = httptools.HttpRequestParser(self)
            self._llhttp.feed_data(f"POST / HTTP/1.1\r\n{framing}\r\n\r\n".encode())

    def _refuse(self, status: int, reason: str) -> None:
        fault = BadRequestError(status, reason)
        if self._body:
            self._body.fail(fault)
        elif self._takes_requests:
            method = self._llhttp.get_method().decode() if self._target else "GET"
            request = HttpRequest(method, "", {}, self._client, self._secure, False, False, fault=fault)
            self.requests.append(request)
        self._takes_requests = False
        self._body = None


def _take_host_from_url(request: HttpRequest) -> None:
    """If the target is a whole URL, its host counts in place of the header's (RFC 9112, 3.2.2)."""
    absolute = _ABSOLUTE_FORM.match(request.target)
    if absolute:
        if not (absolute[1] and _HOST.fullmatch(absolute[1])):
            raise BadRequestError(400, "the URL's host is malformed")
        request.headers["host"] = absolute[1]
        request.target = f"/{request.target[absolute.end() :]}"


def _body_length(request: HttpRequest) -> int | None:
    """None if it comes in chunks (RFC 9112, 6). llhttp refuses a bad length, and one beside chunks."""
    if "transfer-encoding" not in request.headers:
        return int(request.headers["content-length"].lstrip("0") or 0)  # `int` takes only so many digits.
    listed = request.headers["transfer-encoding"].lower().split(",")
    codings = [coding.strip() for coding in listed if coding.strip()]
    if request.legacy or codings[-1:] != ["chunked"]:
        raise BadRequestError(400, "the length of the request's body cannot be told")
    if len(codings) > 1:
        raise BadRequestError(501, "the only transfer coding that is understood is chunked")
    return None
