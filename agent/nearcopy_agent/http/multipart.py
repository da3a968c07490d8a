"""The answer to a request for several ranges (RFC 9110, 14.6)."""

import secrets
from collections.abc import Callable, Sequence
from contextlib import aclosing

from nearcopy_agent.http.conditions import Span
from nearcopy_agent.http.heads import header_line
from nearcopy_agent.http.messages import Parts, WrongResponseError, length_of


def byteranges(
    spans: Sequence[Span], size: int, content_type: str, parts_of: Callable[[int, int], Parts]
) -> tuple[dict[str, str], Parts]:
    """The Content-Type and Content-Length, and the body. ``parts_of(start, stop)`` gives one span."""
    boundary = secrets.token_hex(16)  # No object can be made to contain it.
    type_line = header_line("Content-Type", content_type) if content_type else ""
    openings = []
    for start, stop in spans:
        range_line = header_line("Content-Range", f"bytes {start}-{stop - 1}/{size}")
        openings.append(f"\r\n--{boundary}\r\n{type_line}{range_line}\r\n".encode("latin-1"))
    closing = f"\r\n--{boundary}--\r\n".encode()
    length = sum(map(len, openings)) + sum(stop - start for start, stop in spans) + len(closing)

    async def body() -> Parts:
        for opening, (start, stop) in zip(openings, spans, strict=True):
            yield opening
            left = stop - start
            async with aclosing(parts_of(start, stop)) as parts:
                async for part in parts:
                    yield part
                    left -= length_of(part)  # only now, since the server may have shortened it
                    del part
            if left:  # The server sees only the sum, in which two mistakes may cancel out.
                raise WrongResponseError(f"the bytes {start}-{stop - 1} came in another length")
        yield closing

    headers = {"Content-Type": f"multipart/byteranges; boundary={boundary}", "Content-Length": str(length)}
    return headers, body()
