"""The rules of RFC 9111 for a shared cache. Headers are given by lower-case name, and times in seconds."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from nearcopy_agent.http.conditions import http_time

Headers = Mapping[str, str]

_DIRECTIVE = re.compile(r'([^\s,="]+)(?:=(?:"((?:[^"\\]|\\.)*)"|([^\s,]*)))?')
_HEURISTIC_STATUSES = frozenset((200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501))
_UNDERSTOOD_STATUSES = _HEURISTIC_STATUSES | {302, 303, 307, 400, 403, 500, 502, 503, 504}
# These answer one request's own range, condition or credential.
_NEVER_STORED = frozenset((206, 304, 401, 407, 412, 416, 429))
_FORBID_STALE = frozenset(("no-cache", "must-revalidate", "proxy-revalidate", "s-maxage"))
_OF_THE_STORED_BYTES = frozenset(
    ("content-length", "content-encoding", "content-range", "content-md5", "etag")
)
_HEURISTIC_SHARE, _MOST_HEURISTIC_SECONDS = 0.1, 86_400
_FOREVER = 1 << 31


@dataclass(frozen=True, kw_only=True)
class Page:
    """A stored answer."""

    status: int
    headers: dict[str, str]
    body: bytes = field(default=b"", repr=False)
    url: str = ""  # where it was found, after any redirects
    asked: float = 0.0  # when it was last fetched or validated
    received: float = 0.0
    varies: dict[str, str | None] = field(default_factory=dict)  # the request's values, by `Vary`
    is_moving: bool = False  # A redirect led to it, and may lead elsewhere next time.
    payload: str = ""  # the object that is its body, if that is not in ``body``
    size: int = 0  # of that object


def directives(headers: Headers) -> dict[str, str]:
    """Those of Cache-Control. Of a repeated one, the first counts."""
    found: dict[str, str] = {}
    for name, quoted, plain in _DIRECTIVE.findall(headers.get("cache-control", "")):
        found.setdefault(name.lower(), quoted or plain)
    return found


def _seconds(text: str, otherwise: int = 0) -> int:
    if not (text.isascii() and text.isdigit()):
        return otherwise
    return min(int(text.lstrip("0")[:11] or 0), _FOREVER)


def _date(page: Page) -> float:
    date = http_time(page.headers.get("date", ""))
    return page.received if date is None else date


def lifetime(page: Page, *, guess: bool) -> float:
    """For how long it is fresh. With ``guess``, one that does not say is judged by its last change."""
    headers, said = page.headers, directives(page.headers)
    if "no-cache" in said or page.is_moving:
        return 0
    for name in ("s-maxage", "max-age"):
        if name in said:
            return _seconds(said[name])
    if "expires" in headers:
        return (http_time(headers["expires"]) or 0) - _date(page)
    modified = http_time(headers.get("last-modified", ""))
    if not guess or modified is None or "set-cookie" in headers:
        return 0
    return min(_HEURISTIC_SHARE * (_date(page) - modified), _MOST_HEURISTIC_SECONDS)


def age(page: Page, now: float) -> float:
    """An Age that is not one number makes it stale."""
    told = _seconds(page.headers.get("age", "0"), _FOREVER)
    apparent = int(page.received) - int(_date(page))
    return max(apparent, told + page.received - page.asked, 0) + max(now - page.received, 0)


def may_store(page: Page, request: Headers, *, as_its_user: bool) -> bool:
    """``as_its_user`` is for an upstream that sees the whole fleet as one user, whom `private` admits."""
    said = directives(page.headers)
    if page.status in _NEVER_STORED or "*" in page.varies or "no-store" in directives(request):
        return False
    if "no-store" in said or ("private" in said and not as_its_user):
        return False
    if "must-understand" in said and page.status not in _UNDERSTOOD_STATUSES:
        return False
    is_explicit = "expires" in page.headers or not said.keys().isdisjoint(("public", "max-age", "s-maxage"))
    return is_explicit or page.status in _HEURISTIC_STATUSES


def is_usable(page: Page, request: Headers, now: float, *, guess: bool) -> bool:
    """Whether it may answer the request without validation."""
    asked, current = directives(request), age(page, now)
    if "no-cache" in asked or ("cache-control" not in request and "no-cache" in request.get("pragma", "")):
        return False
    if "max-age" in asked and current >= _seconds(asked["max-age"]):
        return False
    left = lifetime(page, guess=guess) - current - _seconds(asked.get("min-fresh", ""))
    if "max-stale" in asked and _FORBID_STALE.isdisjoint(directives(page.headers)):
        left += _seconds(asked["max-stale"], _FOREVER)
    return left > 0


def may_stand_in(page: Page, now: float) -> bool:
    """Whether it may answer while the upstream fails."""
    said, overdue = directives(page.headers), age(page, now) - lifetime(page, guess=False)
    if overdue < 0:
        return True
    allowed = _seconds(said.get("stale-if-error", ""), _FOREVER)
    return (page.status < 400 or page.status == 404) and _FORBID_STALE.isdisjoint(said) and overdue <= allowed


def varies(response: Headers, request: Headers) -> dict[str, str | None]:
    names = {name.strip().lower() for name in response.get("vary", "").split(",")}
    # Every request to an upstream has the same Accept-Encoding.
    return {name: _normalized(request, name) for name in sorted(names - {"", "accept-encoding"})}


def _normalized(request: Headers, name: str) -> str | None:
    if (value := request.get(name)) is None or '"' in value:
        return value
    items = [item.strip() for item in value.split(",")]
    return ",".join([item.lower() for item in items] if name == "accept-language" else items)


def suits(page: Page, request: Headers) -> bool:
    return all(_normalized(request, name) == value for name, value in page.varies.items())


def validators(page: Page) -> dict[str, str]:
    """The headers that ask whether it has changed. A date is no use if it changed within that second."""
    if page.status != 200:
        return {}
    if "etag" in page.headers:
        return {"if-none-match": page.headers["etag"]}
    modified = http_time(page.headers.get("last-modified", ""))
    is_settled = modified is not None and modified < int(_date(page))
    return {"if-modified-since": page.headers["last-modified"]} if is_settled else {}


def refreshed(page: Page, headers: Headers, asked: float, received: float) -> Page:
    """The page after a 304 with these headers."""
    kept = {name: value for name, value in page.headers.items() if name not in ("age", "date")}
    new = {name: value for name, value in headers.items() if name not in _OF_THE_STORED_BYTES}
    return replace(page, headers=kept | new, asked=asked, received=received)
