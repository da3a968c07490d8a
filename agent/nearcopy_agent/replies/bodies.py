"""Gives a head the bytes that it promises."""

from contextlib import aclosing
from functools import partial

from nearcopy.fleet.runtime.daemon import warn
from nearcopy_agent.caching.opened import Opened
from nearcopy_agent.fetching.sources import FetchError
from nearcopy_agent.http.messages import CutOffError, HttpRequest, Parts, Response
from nearcopy_agent.http.multipart import byteranges
from nearcopy_agent.replies.heads import Head


def with_body(request: HttpRequest, name: str, head: Head, opened: Opened) -> Response:
    """The response closes the object."""
    response = head.response
    response.at_end(opened.close)
    if opened.is_no_store:
        response.headers["Cache-Control"] = "no-store"
    if request.method != "GET" or head.start == head.stop:
        return response
    parts_of = partial(_parts, name, opened, trailers=head.trailers, zero_copy=not request.secure)
    if head.spans:
        content_type = response.headers["Content-Type"]
        headers, response.body = byteranges(head.spans, opened.about.size or 0, content_type, parts_of)
        response.headers |= headers
    else:
        response.body = parts_of(head.start, head.stop)
    return response


async def _parts(
    name: str, opened: Opened, start: int, stop: int | None, *, trailers: bool, zero_copy: bool
) -> Parts:
    try:
        async with aclosing(opened.parts(start, stop, trailers=trailers, zero_copy=zero_copy)) as parts:
            async for part in parts:
                yield part
                del part
    except FetchError as error:
        warn("an answer was cut off", object=name, reason=str(error))
        raise CutOffError from error
