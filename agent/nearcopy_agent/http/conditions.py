"""Conditional and range requests, as RFC 9110 defines them. Headers are given by lower-case name."""

import re
from collections.abc import Mapping, Sequence
from email.utils import mktime_tz, parsedate_tz
from typing import NamedTuple

Span = tuple[int, int]  # start and stop

_RANGE = re.compile(r"([0-9]{1,19})-([0-9]{0,19})|-([0-9]{1,19})")
_ENTITY_TAG = re.compile(r'(?:W/)?"[^"]*"|[^\s,]+')  # Some servers leave out the quotes.
_DIGEST_TAG = re.compile(r'"[0-9a-f]{64}"')
_DECIDING_HEADERS = frozenset(
    ("range", "if-match", "if-none-match", "if-modified-since", "if-unmodified-since")
)
_LAST_TIME = 253_402_300_799  # the end of the year 9999
_MAX_SPANS = 200
_MIN_GAP_BYTES = 100  # A smaller gap costs less to send than the head of another part.


class Selection(NamedTuple):
    """The status to answer with, and the bytes to send. ``stop`` is None if the size is not known."""

    status: int
    start: int = 0
    stop: int | None = 0
    spans: tuple[Span, ...] = ()  # all of them, if there are several; ``start`` and ``stop`` are the first's


def http_time(text: str) -> int | None:
    try:
        seconds = mktime_tz(parsed) if (parsed := parsedate_tz(text)) else -1
    except (ValueError, OverflowError):
        return None
    return seconds if 0 <= seconds <= _LAST_TIME else None


is_plain = _DECIDING_HEADERS.isdisjoint  # Whether a request's headers have no range and no condition.


def select(
    method: str,
    headers: Mapping[str, str],
    size: int | None,
    etags: Sequence[str],
    modified: int | None,
    *,
    several: bool = False,
) -> Selection:
    """``etags`` are all the tags of this version, with their quotes and any `W/`.

    Without ``several``, a request for several ranges gets the whole.
    """
    if is_plain(headers):
        return Selection(200, 0, size)
    if not _is_the_expected_version(headers, etags, modified):
        return Selection(412)
    if _client_has_it(headers, etags, modified):
        return Selection(304)
    if size is None or "range" not in headers or method != "GET":
        return Selection(200, 0, size)
    if "if-range" in headers and not _may_resume(headers["if-range"], etags, modified):
        return Selection(200, 0, size)
    return byte_range(headers["range"], size, several=several)


def names_a_digest(headers: Mapping[str, str]) -> bool:
    """Whether a condition can only be decided once the object's SHA-256 is known."""
    names = ("if-match", "if-none-match", "if-range") if "range" in headers else ("if-match", "if-none-match")
    return any(_DIGEST_TAG.search(headers.get(name, "")) for name in names)


def _is_the_expected_version(headers: Mapping[str, str], etags: Sequence[str], modified: int | None) -> bool:
    if "if-match" in headers:
        listed = _ENTITY_TAG.findall(headers["if-match"])
        return any(tag == "*" or _matches_strongly(tag, etags) for tag in listed)
    since = http_time(headers.get("if-unmodified-since", ""))
    return since is None or modified is None or modified <= since


def _client_has_it(headers: Mapping[str, str], etags: Sequence[str], modified: int | None) -> bool:
    if "if-none-match" in headers:
        listed = {tag.removeprefix("W/") for tag in _ENTITY_TAG.findall(headers["if-none-match"])}
        return "*" in listed or any(tag.removeprefix("W/") in listed for tag in etags)
    since = http_time(headers.get("if-modified-since", ""))
    return since is not None and modified is not None and modified <= since


def _may_resume(validator: str, etags: Sequence[str], modified: int | None) -> bool:
    return _matches_strongly(validator, etags) or (modified is not None and http_time(validator) == modified)


def _matches_strongly(tag: str, etags: Sequence[str]) -> bool:
    return tag in etags and not tag.startswith("W/")


def asked_range(header: str) -> tuple[int, int | None] | None:
    """The first range that a Range header asks for, or None if that depends on the size.

    A malformed header asks for the whole.
    """
    ranges = _ranges(header)
    if not ranges:
        return 0, None
    return None if ranges[0].start < 0 else (ranges[0].start, ranges[0].stop)


def byte_range(header: str, size: int, *, several: bool = False) -> Selection:
    ranges = _ranges(header)
    if not ranges or (len(ranges) > 1 and not several):
        return Selection(200, 0, size)
    within = [asked.indices(size)[:2] for asked in ranges]
    spans = _merged([(start, stop) for start, stop in within if start < stop])
    if not spans:
        return Selection(416)
    if len(spans) > _MAX_SPANS:
        return Selection(200, 0, size)
    start, stop = spans[0]
    return Selection(206, start, stop, tuple(spans) if len(spans) > 1 else ())


def _ranges(header: str) -> list[slice]:
    """As slices of the object. There are none if any is malformed."""
    unit, _, listed = header.partition("=")
    if unit.lower() != "bytes":
        return []
    ranges = []
    for item in listed.split(","):
        text = item.strip(" \t")
        if not text:
            continue
        match = _RANGE.fullmatch(text)
        if not match:
            return []
        first, last, suffix = match.groups()
        if suffix:
            # The last 0 bytes are none, where a slice from -0 would be all.
            ranges.append(slice(-int(suffix), None) if int(suffix) else slice(-1, 0))
        elif not last:
            ranges.append(slice(int(first), None))
        elif int(first) <= int(last):
            ranges.append(slice(int(first), int(last) + 1))
        else:
            return []
    return ranges


def _merged(spans: list[Span]) -> list[Span]:
    """Joins those that overlap or nearly touch. A joined span takes the place of its first member."""
    if len(spans) < 2:
        return spans
    joined: list[tuple[int, int, int]] = []  # place in the request, start and stop; ordered by start
    for start, stop, place in sorted((start, stop, place) for place, (start, stop) in enumerate(spans)):
        if joined and start - joined[-1][2] < _MIN_GAP_BYTES:
            earlier_place, earlier_start, earlier_stop = joined[-1]
            joined[-1] = min(place, earlier_place), earlier_start, max(stop, earlier_stop)
        else:
            joined.append((place, start, stop))
    return [(start, stop) for _, start, stop in sorted(joined)]
