"""Conditional and range requests, as RFC 9110 defines them. Headers are given by lower-case name."""

import re
from collections.abc import Mapping
from email.utils import mktime_tz, parsedate_tz
from typing import NamedTuple

_RANGE = re.compile(r"bytes=([0-9]{0,19})-([0-9]{0,19})")
_DIGEST_TAG = re.compile(r'"[0-9a-f]{64}"')
_DECIDING_HEADERS = frozenset(
    ("range", "if-match", "if-none-match", "if-modified-since", "if-unmodified-since")
)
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


def asked_range(header: str) -> tuple[int, int | None] | None:
    """The bytes that a Range header asks for, or None if that depends on the size.

    Several ranges, like a malformed one, ask for the whole.
    """
    match = _RANGE.fullmatch(header)
    if not match or not any(match.groups()):
        return 0, None
    first, last = match.groups()
    if first and last and int(last) < int(first):
        return 0, None
    return (int(first), int(last) + 1 if last else None) if first else None


def byte_range(header: str, size: int) -> Selection:
    if (asked := asked_range(header)) == (0, None) and not re.fullmatch("bytes=0+-", header):
        return Selection(200, 0, size)
    start, stop = asked or (max(size - int(header.rpartition("-")[2]), 0), size)
    stop = size if stop is None else min(stop, size)
    return Selection(206, start, stop) if start < stop else Selection(416)


def names_a_digest(headers: Mapping[str, str]) -> bool:
    """Whether a condition can only be decided once the object's SHA-256 is known."""
    names = ("if-match", "if-none-match", "if-range") if "range" in headers else ("if-match", "if-none-match")
    return any(_DIGEST_TAG.search(headers.get(name, "")) for name in names)


def select(
    method: str, headers: Mapping[str, str], size: int | None, sha256: str, modified: int | None
) -> Selection:
    if _DECIDING_HEADERS.isdisjoint(headers):
        return Selection(200, 0, size)
    etag = f'"{sha256}"' if sha256 else None

    def lists(header: str, *, weak: bool) -> bool:
        tags = [tag.strip().removeprefix("W/" if weak else "") for tag in header.split(",")]
        return "*" in tags or etag in tags

    def changed_since(name: str) -> bool | None:
        since = http_time(headers[name]) if name in headers else None
        return None if since is None or modified is None else modified > since

    if (
        not lists(headers["if-match"], weak=False)
        if "if-match" in headers
        else changed_since("if-unmodified-since")
    ):
        return Selection(412)
    if "if-none-match" in headers:
        if lists(headers["if-none-match"], weak=True):
            return Selection(304)
    elif changed_since("if-modified-since") is False:
        return Selection(304)
    if size is None or "range" not in headers or method != "GET":
        return Selection(200, 0, size)
    validator = headers.get("if-range")
    if validator in (None, etag) or (modified is not None and http_time(validator or "") == modified):
        return byte_range(headers["range"], size)
    return Selection(200, 0, size)
