"""The status and headers of an answer, which are the same wherever its bytes come from."""

from typing import NamedTuple

from nearcopy_agent.decisions.pieces import PIECE_BYTES, Description, piece_start
from nearcopy_agent.decisions.quota import Copy
from nearcopy_agent.fetching import peer_protocol as protocol
from nearcopy_agent.fetching.sources import FetchError
from nearcopy_agent.fetching.statuses import status_of
from nearcopy_agent.http.conditions import select
from nearcopy_agent.http.messages import HttpRequest, Response, http_date, text_response


class Head(NamedTuple):
    """A response without its body, and the bytes of the object that it promises."""

    response: Response
    start: int
    stop: int | None
    trailers: bool = False

    def has_body(self, request: HttpRequest) -> bool:
        return request.method == "GET" and self.start != self.stop


def head_for(request: HttpRequest, about: Description | Copy, source: str) -> Head:
    size, sha256, modified = about.size, about.sha256, about.modified
    etags = [f'"{sha256}"'] if sha256 else []
    status, start, stop, _ = select(request.method, request.headers, size, etags, modified)
    headers = {"Accept-Ranges": "bytes", "Nearcopy-Source": source}
    if sha256:
        headers["ETag"] = f'"{sha256}"'
    if modified is not None:
        headers["Last-Modified"] = http_date(modified)
    if status != 304:
        headers["Content-Type"] = about.content_type or "application/octet-stream"
        if stop is not None:
            headers["Content-Length"] = str(stop - start)
    if about.encoding and status in (200, 206):
        headers["Content-Encoding"] = about.encoding
    if status in (206, 416):
        headers["Content-Range"] = f"bytes {f'{start}-{stop - 1}' if stop else '*'}/{size}"
    head = Head(Response(status, headers), start, stop)
    return _in_pieces(head, about) if protocol.PIECES in request.headers and status in (200, 206) else head


def _in_pieces(head: Head, about: Description | Copy) -> Head:
    """For a peer: whole pieces, each followed by its checksum. That needs the size."""
    headers = head.response.headers
    headers[protocol.VALIDATOR] = f"v{about.validator}"
    if about.size is None or head.stop is None:
        return head
    start, stop = piece_start(head.start), min(piece_start(head.stop + PIECE_BYTES - 1), about.size)
    headers.pop("Content-Range", None)
    headers["Content-Length"] = str(protocol.length_with_checksums(start, stop))
    # No cache on the way may take this for the object.
    headers[protocol.PIECES], headers["Cache-Control"] = f"{start}-{stop}/{about.size}", "no-store"
    return Head(Response(200, headers), start, stop, trailers=True)


def refusal(error: FetchError) -> Response:
    status, headers = status_of(error)
    return text_response(status, f"origin: {error}", headers)
