"""Turns what a mirror has found into a response."""

import json
import re
import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace

from nearcopy.fleet.runtime.daemon import warn
from nearcopy_agent.decisions.payloads import Digest
from nearcopy_agent.fetching.http_answers import as_fetch_errors
from nearcopy_agent.fetching.sources import FetchError, OverloadedError
from nearcopy_agent.fetching.statuses import status_of
from nearcopy_agent.http.client import Answer
from nearcopy_agent.http.conditions import Selection, http_time, select
from nearcopy_agent.http.messages import CutOffError, HttpRequest, Parts, Response, text_response
from nearcopy_agent.mirrors import freshness
from nearcopy_agent.mirrors.freshness import Page
from nearcopy_agent.mirrors.headers import spelled
from nearcopy_agent.mirrors.pages import Found
from nearcopy_agent.mirrors.places import MirrorPlace, RefusedHostError
from nearcopy_agent.replies.heads import SOURCE

_HOST = re.compile(r"(?:[A-Za-z0-9._-]{1,253}|\[[0-9A-Fa-f:.]{2,45}\])(?::[0-9]{1,5})?")
_LINK = re.compile(r"<([^>]*)>([^<]*)")
_READ_BYTES = 256 << 10
_OCI_CODES = {401: "UNAUTHORIZED", 403: "DENIED", 404: "NAME_UNKNOWN", 429: "TOOMANYREQUESTS"}


def own_origin(request: HttpRequest) -> str | None:
    """The scheme and host at which this client reaches the agent. They go into no stored page."""
    host = request.headers.get("host", "localhost")
    is_secure = request.secure or request.headers.get("x-forwarded-proto") == "https"
    return f"{'https' if is_secure else 'http'}://{host}" if _HOST.fullmatch(host) else None


def refusal(kind: str, status: int, text: str, headers: Mapping[str, str] | None = None) -> Response:
    """In the form that the kind's clients show to their users."""
    response = text_response(status, text, dict(headers or {}))
    if kind == "huggingface":
        response.headers["X-Error-Message"] = re.sub("[^ -~]", "?", text)
    elif kind in ("npm", "oci"):
        errors = [{"code": _OCI_CODES.get(status, "UNKNOWN"), "message": text}]
        response.body = body = json.dumps({"error": text} if kind == "npm" else {"errors": errors}).encode()
        response.headers |= {"Content-Type": "application/json", "Content-Length": str(len(body))}
    return response


def failure(kind: str, error: FetchError) -> Response:
    if isinstance(error, RefusedHostError):
        return refusal(kind, 403, str(error))
    status, headers = status_of(error)
    text = str(error) if isinstance(error, OverloadedError) else f"upstream: {error}"
    return refusal(kind, status, text, headers)


def rewritten(page: Page, body: bytes, etag: str) -> Page:
    """The page with a body of the mirror's making."""
    dropped = ("content-encoding", "content-md5", "digest", "content-digest", "repr-digest", "last-modified")
    headers = {name: value for name, value in page.headers.items() if name not in dropped}
    headers["etag"] = etag
    headers["vary"] = "Accept, X-Forwarded-Proto"
    return replace(page, headers=headers, body=body)


def head_of(request: HttpRequest, place: MirrorPlace, found: Found) -> dict[str, str]:
    """A page's headers, with its links led back through the mirror."""
    page, headers = found.page, dict(found.page.headers)
    for name in ("location", "content-location"):
        if re.match("/|https?:", headers.get(name, "")):
            headers[name] = place.local(headers[name], page.url)
    if "link" in headers:
        links = [(place.local(url, page.url), rest) for url, rest in _LINK.findall(headers.pop("link"))]
        origin = own_origin(request) if place.mirror.kind == "huggingface" else ""  # Its client needs that.
        kept = [
            f"<{origin if url[:1] == '/' else ''}{url}>{rest}" for url, rest in links if "xet-" not in rest
        ]
        if kept:
            headers["link"] = "".join(kept).rstrip(", ")
    if found.source != "origin":
        headers["age"] = str(int(freshness.age(page, time.time())))
    return spelled(headers) | {SOURCE: found.source} | ({"Nearcopy-Stale": "1"} if found.is_stale else {})


def selected(request: HttpRequest, place: MirrorPlace, found: Found) -> tuple[Response, int, int]:
    """The head that the request's conditions and range ask for, and which bytes it promises."""
    page = found.page
    size = page.size if page.payload else len(page.body)
    status, start, stop, _ = _selection(request, page, size)
    headers, stop = head_of(request, place, found), stop or 0
    if status not in (204, 304):
        headers["Content-Length"] = str(stop - start)
    if status != page.status and status in (206, 416):
        headers["Content-Range"] = f"bytes {f'{start}-{stop - 1}' if stop else '*'}/{size}"
    if page.payload:
        headers["Accept-Ranges"] = "bytes"
    return Response(status, headers, _body(page, start, stop)), start, stop


def _selection(request: HttpRequest, page: Page, size: int) -> Selection:
    if page.status != 200:
        return Selection(page.status, 0, size)
    etags = [page.headers["etag"]] if page.headers.get("etag") else []
    modified = http_time(page.headers.get("last-modified", ""))
    return select(request.method, request.headers, size, etags, modified)


def _body(page: Page, start: int, stop: int) -> bytes | Parts:
    """A large one is sent in parts, uncopied. Those hold the page, so the store gives others the same."""

    async def parts() -> Parts:
        for offset in range(start, stop, _READ_BYTES):
            yield memoryview(page.body)[offset : min(offset + _READ_BYTES, stop)]

    return parts() if len(page.body) > _READ_BYTES and stop > start else page.body[start:stop]


def streamed(
    request: HttpRequest, place: MirrorPlace, found: Found, digest: Digest | None = None
) -> Response:
    """An answer that is passed on as it comes. With a ``digest``, a wrong one never completes."""
    answer = found.rest
    assert answer is not None
    response = Response(answer.status, head_of(request, place, found))
    if answer.length is not None and answer.status != 204:
        response.headers["Content-Length"] = str(answer.length)
    if request.method != "HEAD" and answer.status not in (204, 304):
        response.body = _parts(found.page.body, answer, digest if answer.status == 200 else None)
    response.at_end(lambda _: answer.close())
    return response


async def _parts(first: bytes, answer: Answer, digest: Digest | None) -> Parts:
    hasher, held = digest and digest.hasher(), b""
    try:
        with closing(answer), as_fetch_errors():
            yield first
            while part := await answer.read(_READ_BYTES):
                if hasher:
                    hasher.update(part)
                    part, held = held + part[:-1], part[-1:]
                yield part
        if digest and hasher and hasher.hexdigest() != digest.hex:
            raise FetchError(digest.mismatch)
    except FetchError as error:
        warn("an answer was cut off", reason=str(error))
        raise CutOffError from error
    yield held
