"""An HTTP answer as a body, trusting as little of it as possible."""

import os
import re
import ssl
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial

from nearcopy_agent.decisions.pieces import Description
from nearcopy_agent.fetching.sources import Body, BrokenError, FetchError, MissingError, StalledError
from nearcopy_agent.http.client import Answer, BadAnswerError, TruncatedError
from nearcopy_agent.http.conditions import http_time

_CONTENT_RANGE = re.compile(r"bytes ([0-9]{1,19})-([0-9]{1,19})/([0-9]{1,19})")
_NO_STORE = re.compile(r"(?:^|,)\s*no-store\s*(?:,|$)", re.IGNORECASE)
_MAX_PAUSE_SECONDS = 3600


@contextmanager
def as_fetch_errors() -> Iterator[None]:
    try:
        yield
    except TimeoutError as error:
        raise StalledError("it stalled, and timed out") from error
    except TruncatedError as error:
        raise BrokenError("it was truncated") from error
    except BadAnswerError as error:
        raise BrokenError("its answer is not valid HTTP") from error
    except ssl.SSLCertVerificationError as error:
        raise FetchError(f"the TLS handshake failed ({error.verify_message})") from error
    except ssl.SSLError as error:
        raise BrokenError(f"TLS failed ({error.reason})") from error
    except OSError as error:
        cause = (
            os.strerror(error.errno)
            if error.errno and error.errno > 0
            else error.strerror or type(error).__name__
        )
        raise BrokenError(f"the request failed ({cause})") from error


def range_header(start: int, stop: int | None) -> dict[str, str]:
    if stop is None:
        return {"Range": f"bytes={start}-"} if start else {}
    return {"Range": f"bytes={start}-{stop - 1}"}


def text_of(headers: Mapping[str, str], name: str) -> str:
    """A header's value, if it is fit to store and to pass on."""
    text = headers.get(name, "")
    return text if text.isascii() and text.isprintable() and len(text) <= 255 else ""


def pause_of(answer: Answer) -> float | None:
    """The seconds that Retry-After asks for."""
    text = answer.headers.get("retry-after", "")
    if text.isascii() and text.isdigit():
        return min(float(text), _MAX_PAUSE_SECONDS)
    if (until := http_time(text)) is None:
        return None
    now = http_time(answer.headers.get("date", "")) or time.time()
    return min(max(until - now, 0), _MAX_PAUSE_SECONDS)


def part_of(answer: Answer, start: int) -> tuple[int, int] | None:
    """The end and whole size of a partial answer, if it begins at ``start``."""
    match = _CONTENT_RANGE.fullmatch(answer.headers.get("content-range", ""))
    if answer.status != 206 or not match:
        return None
    first, last, size = map(int, match.groups())
    sound = first == start <= last < size and answer.length in (None, last + 1 - first)
    return (last + 1, size) if sound else None


def refusal_of(answer: Answer) -> FetchError:
    if answer.status in (404, 410):
        return MissingError(f"not found (HTTP {answer.status})")
    return (BrokenError if answer.status >= 500 else FetchError)(f"refused (HTTP {answer.status})")


def body_of(answer: Answer, start: int | None) -> Body:
    """``start`` is that of the range asked for, if any was."""
    part = None if start is None else part_of(answer, start)
    if answer.status != 200 and not part:
        raise refusal_of(answer)
    if answer.headers.get("transfer-encoding", "chunked").lower() != "chunked":
        raise FetchError("it came in a transfer coding that was not asked for")
    stop, size = part or (answer.length, answer.length)
    encoding = text_of(answer.headers, "content-encoding")
    about = Description(
        size=size,
        content_type=sys.intern(text_of(answer.headers, "content-type")),
        modified=(modified := http_time(answer.headers.get("last-modified", ""))),
        validator=_validator(answer.headers, modified),
        encoding="" if encoding.lower() == "identity" else encoding,
    )
    return Body(
        about,
        (start or 0) if part else 0,
        stop,
        partial(_read, answer),
        answer.close,
        delimited=size is not None or answer.chunked,
        ranged=start is None or part is not None,
        no_store=bool(_NO_STORE.search(answer.headers.get("cache-control", ""))),
    )


def _validator(headers: Mapping[str, str], modified: int | None) -> str:
    """A strong ETag, or else a date that is old enough to be strong (RFC 9110, 8.8.2.2)."""
    etag = text_of(headers, "etag")
    if etag and not etag.startswith("W/"):
        return etag
    now = http_time(headers.get("date", "")) or time.time()
    return f"{modified} {etag}".strip() if modified is not None and modified < int(now) else ""


async def _read(answer: Answer, limit: int) -> bytes:
    with as_fetch_errors():
        return await answer.read(limit)
