"""Conditional and range requests, as RFC 9110 defines them."""

import re
from collections.abc import Mapping
from email.utils import mktime_tz, parsedate_tz
from typing import NamedTuple

_RANGE = re.compile(r"bytes=([0-9]{0,19})-([0-9]{0,19})")
_LAST_TIME = 253_402_300_799  # the end of the year 9999


class Selection(NamedTuple):
    """The status to answer with, and the bytes to send. ``stop`` is None if the size is not known."""

    status: int
    start: int = 0
    stop: int | None = 0


def http_time(text: str) -> int | None:
    try:
        seconds = mktime_tz(parsed) if (parsed := parsedate_tz(text)) else -1
    except (ValueError, OverflowError):
        return None
    return seconds if 0 <= seconds <= _LAST_TIME else None


def byte_range(header: str, size: int) -> Selection:
    """Several ranges, like a malformed one, are answered with the whole."""
    match = _RANGE.fullmatch(header)
    if not match or not any(match.groups()):
        return Selection(200, 0, size)
    first, last = match.groups()
    if first and last and int(last) < int(first):
        return Selection(200, 0, size)
    start = int(first) if first else max(size - int(last), 0)
    stop = min(int(last) + 1, size) if first and last else size
    return Selection(206, start, stop) if start < stop else Selection(416)


def select(headers: Mapping[str, str], size: int | None, sha256: str, modified: int | None) -> Selection:
    etag = f'"{sha256}"' if sha256 else None

    def lists(header: str, *, weak: bool) -> bool:
        tags = [tag.strip().removeprefix("W/" if weak else "") for tag in header.split(",")]
        return "*" in tags or etag in tags

    def changed_since(name: str) -> bool | None:
        since = http_time(headers[name]) if name in headers else None
        return None if since is None or modified is None else modified > since

    if (
        not lists(headers["If-Match"], weak=False)
        if "If-Match" in headers
        else changed_since("If-Unmodified-Since")
    ):
        return Selection(412)
    if "If-None-Match" in headers:
        if lists(headers["If-None-Match"], weak=True):
            return Selection(304)
    elif changed_since("If-Modified-Since") is False:
        return Selection(304)
    if size is None or "Range" not in headers:
        return Selection(200, 0, size)
    validator = headers.get("If-Range")
    if validator in (None, etag) or (modified is not None and http_time(validator or "") == modified):
        return byte_range(headers["Range"], size)
    return Selection(200, 0, size)
