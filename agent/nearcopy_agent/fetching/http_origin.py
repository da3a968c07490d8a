"""An origin that is an HTTP server."""

import re
import time
from base64 import b64encode
from collections.abc import Awaitable, Callable, Collection, Mapping
from string import punctuation
from urllib.parse import quote, unquote_to_bytes, urljoin, urlsplit

from nearcopy.fleet.addresses import AllowedHost
from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy_agent.fetching.http_answers import as_fetch_errors, body_of, part_of, pause_of, range_header
from nearcopy_agent.fetching.sources import Body, FetchError, MissingError, ThrottledError
from nearcopy_agent.http.client import Answer, HttpClient, Url

Authorize = Callable[[Url], Awaitable[Mapping[str, str]]]

_MAX_REQUESTS = 6
_REDIRECTS = (301, 302, 303, 307, 308)
_PAUSE_SECONDS = 1.0  # after a 429 that names none


def relative_name(name: str) -> str:
    """A name without the leading slash that logs give it."""
    if (".." in name and ".." in re.split(r"[/\\;]", name.partition("?")[0])) or "\0" in name:
        raise MissingError("the name would lead outside the origin")
    return name.removeprefix("/")


class Upstream:
    """One server and the hosts to which it may redirect. Only the server itself is sent credentials."""

    def __init__(
        self, client: HttpClient, allowed: Collection[AllowedHost], timeout: float, authorize: Authorize
    ) -> None:
        self._client, self._allowed, self._timeout, self._authorize = client, allowed, timeout, authorize
        self._paused_until = 0.0

    async def open(self, first: Url, info: ObjectInfo, start: int, stop: int | None) -> Body:
        if (pause := self._paused_until - time.monotonic()) > 0:
            raise ThrottledError(pause)
        url, ranged = first, range_header(start, stop)
        for _ in range(_MAX_REQUESTS):
            credentials = await self._authorize(url) if url.endpoint == first.endpoint else {}
            with as_fetch_errors():
                answer = await self._client.request("GET", url, {**credentials, **ranged}, self._timeout)
            try:
                if answer.status in _REDIRECTS:
                    url = self._redirected(first, url, answer.headers.get("location", ""))
                elif ranged and answer.status in (206, 416) and not part_of(answer, start):
                    ranged = {}
                else:
                    self._check_throttle(answer)
                    body = body_of(answer, start if ranged else None)
                    body.doubtful, body.ranged = bool(info.sha256), body.ranged and body.start == start
                    return body
            except FetchError:
                answer.close()
                raise
            answer.close()
        raise FetchError("it redirects too often")

    def _check_throttle(self, answer: Answer) -> None:
        pause = pause_of(answer) if answer.status in (429, 503) else None
        if pause is None and answer.status == 429:
            pause = _PAUSE_SECONDS
        if pause is not None:
            self._paused_until = max(self._paused_until, time.monotonic() + pause)
            raise ThrottledError(pause)

    def _redirected(self, first: Url, current: Url, location: str) -> Url:
        # A signed query must arrive byte for byte, so only what a request line cannot hold is escaped.
        text = quote(location.encode("latin-1"), safe=punctuation)
        try:
            url = Url.parse(text if urlsplit(text).scheme else urljoin(str(current), text))
        except ValueError:
            raise FetchError("it redirects to something that is not an HTTP URL") from None
        _, host, port = url.endpoint
        if url.endpoint != first.endpoint and not any(each.allows(host, port) for each in self._allowed):
            raise FetchError(f"it redirects to another host; to allow that, add --redirect-to {url.endpoint}")
        if (current.endpoint.scheme, url.endpoint.scheme) == ("https", "http"):
            raise FetchError(f"it redirects from HTTPS to plain HTTP, at {url.endpoint}")
        return url


class HttpOrigin:
    kind = "origin"

    def __init__(
        self, base: str, client: HttpClient, allowed: Collection[AllowedHost], timeout: float
    ) -> None:
        parts, self._endpoint = urlsplit(base), Url.parse(base).endpoint
        self._path, self._credentials = quote(parts.path, safe=punctuation).rstrip("/"), dict[str, str]()
        if parts.username or parts.password:
            pair = b":".join(unquote_to_bytes(part or "") for part in (parts.username, parts.password))
            self._credentials["Authorization"] = f"Basic {b64encode(pair).decode()}"
        self._upstream = Upstream(client, allowed, timeout, self._authorize)

    async def open(self, name: str, info: ObjectInfo, start: int, stop: int | None) -> Body:
        path, mark, query = relative_name(name).partition("?")
        # A `+` is escaped, because S3 and its kin would read it as a space.
        path, query = quote(path, safe="/!$&()*,;=:@"), quote(query, safe="/?%!$&()*+,;=:@[]")
        url = Url(self._endpoint, f"{self._path}/{path}{mark}{query}")
        return await self._upstream.open(url, info, start, stop)

    async def _authorize(self, _: Url) -> Mapping[str, str]:
        return self._credentials
