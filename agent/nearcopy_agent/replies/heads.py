"""What a request asks of an object, and the head of its answer, which is the same wherever the bytes are."""

import secrets
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from xxhash import xxh3_128_hexdigest

from nearcopy_agent.decisions.pieces import Description, piece_start, piece_stop
from nearcopy_agent.decisions.sizes import PIECE_BYTES, SMALL_BYTES
from nearcopy_agent.fetching import peer_protocol as protocol
from nearcopy_agent.fetching.sources import FetchError, OverloadedError
from nearcopy_agent.fetching.statuses import status_of
from nearcopy_agent.http.conditions import Selection, asked_range, is_plain, names_a_digest, select
from nearcopy_agent.http.messages import HttpRequest, Response, http_date, text_response
from nearcopy_agent.transfers.asks import NOTHING, Ask, Span

SOURCE = "Nearcopy-Source"

_VERSION_TAG = '"v-'


class Head(NamedTuple):
    """A response without its body, and the bytes of the object that it promises."""

    response: Response
    start: int
    stop: int | None
    spans: tuple[tuple[int, int], ...] = ()  # if there are several
    trailers: bool = False


def ask_of(request: HttpRequest) -> Ask:
    headers = request.headers
    first = asked_range(headers.get("range", "")) or (0, PIECE_BYTES)
    return Ask(
        first if request.method == "GET" else NOTHING, partial(_span, request), names_a_digest(headers)
    )


def head_for(request: HttpRequest, about: Description, source: str) -> Head:
    """For a client."""
    status, start, stop, spans = _selection(request, about)
    headers = _headers(about, source, status, start, stop)
    if etag := _etag(request.headers, about, status):
        headers["ETag"] = etag
    if spans:
        del headers["Content-Range"]
    return Head(Response(status, headers), start, stop, spans)


def head_for_peer(request: HttpRequest, about: Description, source: str) -> Head:
    """Whole pieces, each followed by its checksum, if it has asked for that."""
    status, start, stop, _ = _selection(request, about)
    headers = _headers(about, source, status, start, stop)
    if about.sha256:
        headers["ETag"] = f'"{about.sha256}"'
    if protocol.PIECES not in request.headers or status not in (200, 206):
        return Head(Response(status, headers), start, stop)
    headers[protocol.VALIDATOR] = f"v{about.validator}"
    if about.size is None or stop is None:
        trailers = request.headers[protocol.PIECES] == protocol.ANY_SIZE
        if trailers:
            headers |= {protocol.PIECES: protocol.ANY_SIZE, "Cache-Control": "no-store"}
        return Head(Response(status, headers), start, stop, trailers=trailers)
    start, stop = piece_start(start), min(piece_stop(stop), about.size)
    headers.pop("Content-Range", None)
    headers["Content-Length"] = str(protocol.length_with_checksums(start, stop))
    headers[protocol.PIECES] = f"{start}-{stop}/{about.size}"
    headers["Cache-Control"] = "no-store"  # No cache on the way may take this for the object.
    return Head(Response(200, headers), start, stop, trailers=True)


def refusal(error: FetchError) -> Response:
    status, headers = status_of(error)
    return text_response(
        status, str(error) if isinstance(error, OverloadedError) else f"origin: {error}", headers
    )


def outcome_of(error: FetchError) -> str:
    """In place of a source, in metrics and the access log."""
    return "busy" if isinstance(error, OverloadedError) else "none"


def _selection(request: HttpRequest, about: Description) -> Selection:
    if is_plain(request.headers):
        return Selection(200, 0, about.size)
    etags = [f'"{about.sha256}"'] if about.sha256 else []
    if about.validator:
        etags.append(_version_tag(about))
    # All of a small object is fetched anyway, a peer wants one stretch, and only a tag can join two.
    several = (about.size or 0) > SMALL_BYTES and protocol.PEER not in request.headers and bool(etags)
    return select(request.method, request.headers, about.size, etags, about.modified, several=several)


def _span(request: HttpRequest, about: Description) -> Span:
    _, start, stop, _ = _selection(request, about)
    return (start, stop) if request.method == "GET" else NOTHING


def _headers(about: Description, source: str, status: int, start: int, stop: int | None) -> dict[str, str]:
    headers = {"Accept-Ranges": "bytes", SOURCE: source}
    if about.modified is not None:
        headers["Last-Modified"] = http_date(about.modified)
    if status != 304:
        headers["Content-Type"] = about.content_type or "application/octet-stream"
        if stop is not None:
            headers["Content-Length"] = str(stop - start)
    if about.encoding and status in (200, 206):
        headers["Content-Encoding"] = about.encoding
    if status in (206, 416):
        headers["Content-Range"] = f"bytes {f'{start}-{stop - 1}' if stop else '*'}/{about.size}"
    return headers


def _etag(asked: Mapping[str, str], about: Description, status: int) -> str:
    """The SHA-256 where it is known, unless the client goes by the tag that it got before it was."""
    conditions = asked.get("if-range", "") + asked.get("if-match", "") + asked.get("if-none-match", "")
    if about.sha256 and not (_VERSION_TAG in conditions and _version_tag(about) in conditions):
        return f'"{about.sha256}"'
    if about.validator:
        return _version_tag(about)
    # Nothing vouches that two ranges of this object belong together, so no two get the same tag.
    return f'W/"{secrets.token_hex(16)}"' if status == 206 else ""


def _version_tag(about: Description) -> str:
    """From the origin's validator, so that every node gives the same."""
    return f'{_VERSION_TAG}{xxh3_128_hexdigest(about.validator.encode())}"'
