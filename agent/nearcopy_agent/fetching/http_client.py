"""Reading an object from an HTTP server, trusting as little of the answer as possible."""

import os
import re
import zlib
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager

import aiohttp
from yarl import URL

from nearcopy_agent import http_conditions
from nearcopy_agent.fetching.checked_body import (
    CHUNK_BYTES,
    Body,
    BusyError,
    FetchError,
    MissingError,
    StalledError,
)

_MAX_REQUESTS = 6
_REDIRECTS = (301, 302, 303, 307, 308)
_CONTENT_RANGE = re.compile(r"bytes ([0-9]{1,19})-([0-9]{1,19})/([0-9]{1,19})")


def new_session(connector: aiohttp.TCPConnector) -> aiohttp.ClientSession:
    return aiohttp.ClientSession(
        connector=connector,
        headers={"Accept-Encoding": "identity", "User-Agent": "nearcopy"},
        auto_decompress=False,
        cookie_jar=aiohttp.DummyCookieJar(),
    )


@contextmanager
def _reasons() -> Iterator[None]:
    """aiohttp's own messages may quote the URL, and with it a password."""
    try:
        yield
    except TimeoutError as error:
        raise StalledError("it stalled, and timed out") from error
    except aiohttp.ClientPayloadError as error:
        raise FetchError("it was truncated") from error
    except aiohttp.ClientSSLError as error:
        raise FetchError("the TLS handshake failed") from error
    except (aiohttp.ClientError, OSError, ValueError) as error:
        number = getattr(error, "errno", None) or 0
        raise FetchError(
            f"the request failed ({os.strerror(number) if number > 0 else type(error).__name__})"
        ) from error


@asynccontextmanager
async def fetch(
    session: aiohttp.ClientSession,
    url: str,
    headers: Mapping[str, str],
    byte_range: str,
    timeout: aiohttp.ClientTimeout,
) -> AsyncIterator[tuple[Body, Mapping[str, str]]]:
    """A body and its headers. Redirects are followed only within the host of ``url``."""
    target = first = URL(url, encoded=True)
    byte_range = byte_range if byte_range.isascii() and byte_range.isprintable() else ""
    for _ in range(_MAX_REQUESTS):
        sent = {**headers, "Range": byte_range} if byte_range else headers
        with _reasons():
            response = await session.get(target, headers=sent, allow_redirects=False, timeout=timeout)
        async with response:
            if response.status in _REDIRECTS:
                with _reasons():
                    target = target.join(URL(response.headers.get("Location", "")))
                    if (target.scheme, target.host, target.port) != (first.scheme, first.host, first.port):
                        raise FetchError("it redirects to another host")
            elif byte_range and response.status in (206, 416) and not _part(response, byte_range):
                byte_range = ""
            else:
                yield _body(response, byte_range), response.headers
                return
    raise FetchError("it redirects too often")


def _encoding(response: aiohttp.ClientResponse) -> str:
    return response.headers.get("Content-Encoding", "").strip().lower().replace("identity", "")


def _part(response: aiohttp.ClientResponse, byte_range: str) -> tuple[int, int, int] | None:
    """The start, stop and whole size of a partial answer, if it is exactly what was asked for."""
    match = _CONTENT_RANGE.fullmatch(response.headers.get("Content-Range", ""))
    if response.status != 206 or not match or _encoding(response):
        return None
    start, last, size = map(int, match.groups())
    return (
        (start, last + 1, size)
        if http_conditions.byte_range(byte_range, size) == (206, start, last + 1)
        else None
    )


def _body(response: aiohttp.ClientResponse, byte_range: str) -> Body:
    status, headers, part = response.status, response.headers, _part(response, byte_range)
    if status != 200 and not part:
        kind = MissingError if status in (404, 410) else BusyError if status == 503 else FetchError
        raise kind(f"{'not found' if kind is MissingError else 'refused'} (HTTP {status})")
    content_type = headers.get("Content-Type", "")
    usable = content_type.isascii() and content_type.isprintable() and len(content_type) <= 255
    body = Body(
        _chunks(response),
        part[2] if part else response.content_length,
        content_type if usable else "",
        http_conditions.http_time(headers.get("Last-Modified", "")),
        part=part[:2] if part else None,
        framed="chunked" in headers.get("Transfer-Encoding", "").lower(),
    )
    if (encoding := _encoding(response)) in ("gzip", "x-gzip", "deflate"):
        body.chunks, body.size, body.framed = _inflated(body.chunks), None, True
    elif encoding:
        raise FetchError("it came compressed in an unknown way, though no compression was asked for")
    return body


async def _chunks(response: aiohttp.ClientResponse) -> AsyncIterator[bytes]:
    with _reasons():
        while chunk := await response.content.read(CHUNK_BYTES):
            yield chunk


async def _inflated(chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    """Undo gzip or zlib a chunk at a time. Their trailers reveal truncation and damage."""
    inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)
    try:
        async for data in chunks:
            while data:
                if inflater.eof:  # gzip allows several members in a row.
                    inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)
                if plain := inflater.decompress(data, CHUNK_BYTES):
                    yield plain
                data = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
    except zlib.error as error:
        raise FetchError("it came compressed, and damaged") from error
    if not inflater.eof:
        raise FetchError("it came compressed, and was truncated")
