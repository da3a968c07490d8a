"""An origin that is an HTTP server."""

import re
from base64 import b64encode
from collections.abc import Awaitable, Callable, Collection, Mapping
from functools import partial
from string import punctuation
from urllib.parse import quote, unquote_to_bytes, urlsplit

from nearcopy.fleet.addresses import AllowedHost
from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy_agent.fetching.sources import Body, FetchError, MissingError
from nearcopy_agent.fetching.upstream import (
    UNNAMED_PAUSE_SECONDS,
    PausingClient,
    follow_redirects,
    open_range,
)
from nearcopy_agent.http.client import Answer, Endpoint, HttpClient, Url

Authorize = Callable[[Url], Awaitable[Mapping[str, str]]]


def relative_name(name: str) -> str:
    """A name without the leading slash that logs give it."""
    if (".." in name and ".." in re.split(r"[/\\;]", name.partition("?")[0])) or "\0" in name:
        raise MissingError("the name would lead outside the origin")
    return name.removeprefix("/")


class OriginServer:
    """One server and the hosts to which it may redirect. Only the server itself is sent credentials."""

    def __init__(
        self,
        endpoint: Endpoint,
        client: HttpClient,
        allowed: Collection[AllowedHost],
        timeout: float,
        authorize: Authorize,
    ) -> None:
        self._endpoint, self._allowed, self._authorize = endpoint, allowed, authorize
        self._client = PausingClient(client, timeout, UNNAMED_PAUSE_SECONDS)

    async def open(self, target: str, info: ObjectInfo, start: int, stop: int | None) -> Body:
        return await open_range(partial(self._get, Url(self._endpoint, target)), info, start, stop)

    async def _get(self, url: Url, headers: Mapping[str, str]) -> Answer:
        reply = await follow_redirects(url, partial(self._ask, headers), self._check)
        return reply.answer

    async def _ask(self, headers: Mapping[str, str], url: Url) -> Answer:
        credentials = await self._authorize(url) if url.endpoint == self._endpoint else {}
        # Whichever host asks for a pause, the whole origin gets it.
        return await self._client.request("GET", url, {**credentials, **headers}, self._endpoint)

    def _check(self, url: Url) -> None:
        _, host, port = url.endpoint
        if url.endpoint != self._endpoint and not any(each.allows(host, port) for each in self._allowed):
            raise FetchError(f"it redirects to another host; to allow that, add --redirect-to {url.endpoint}")


class HttpOrigin:
    kind = "origin"

    def __init__(
        self, base: str, client: HttpClient, allowed: Collection[AllowedHost], timeout: float
    ) -> None:
        parts = urlsplit(base)
        self._path = quote(parts.path, safe=punctuation).rstrip("/")
        self._credentials: dict[str, str] = {}
        if parts.username or parts.password:
            pair = b":".join(unquote_to_bytes(part or "") for part in (parts.username, parts.password))
            self._credentials["Authorization"] = f"Basic {b64encode(pair).decode()}"
        self._server = OriginServer(Url.parse(base).endpoint, client, allowed, timeout, self._authorize)

    async def open(self, name: str, info: ObjectInfo, start: int, stop: int | None) -> Body:
        path, mark, query = relative_name(name).partition("?")
        # A `+` is escaped, because S3 and its kin would read it as a space.
        path, query = quote(path, safe="/!$&()*,;=:@"), quote(query, safe="/?%!$&()*+,;=:@[]")
        return await self._server.open(f"{self._path}/{path}{mark}{query}", info, start, stop)

    async def _authorize(self, _: Url) -> Mapping[str, str]:
        return self._credentials
