"""What origins and mirrors' upstreams have in common: pauses, redirects, and ranges that go wrong."""

from collections.abc import Awaitable, Callable, Mapping
from typing import NamedTuple

from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy_agent import clock
from nearcopy_agent.fetching.http_answers import as_fetch_errors, body_of, part_of, pause_of, range_header
from nearcopy_agent.fetching.sources import Body, FetchError, ThrottledError
from nearcopy_agent.http.client import Answer, Endpoint, HttpClient, Url, joined

UNNAMED_PAUSE_SECONDS = 1.0  # after a 429 that names none

_MAX_REQUESTS = 8
_REDIRECTS = (301, 302, 303, 307, 308)
_PERMANENT_REDIRECTS = (301, 308)


class Reply(NamedTuple):
    """The last answer of a chain of redirects. Close it."""

    answer: Answer
    url: Url
    is_moving: bool  # One of the redirects was temporary.


class PausingClient:
    """Leaves a server alone for as long as it has asked, or ``unnamed_pause`` if it has not said."""

    def __init__(self, client: HttpClient, timeout: float, unnamed_pause: float) -> None:
        self._client, self._timeout, self._unnamed_pause = client, timeout, unnamed_pause
        self._paused_until: dict[Endpoint, float] = {}

    async def request(
        self, method: str, url: Url, headers: Mapping[str, str], server: Endpoint | None
    ) -> Answer:
        """It obeys and sets the pause of ``server``, if one is given. Raises FetchError."""
        if server:
            left = self._paused_until.get(server, 0) - clock.now()
            if left > 0:
                raise ThrottledError(left)
        with as_fetch_errors():
            answer = await self._client.request(method, url, headers, self._timeout)
        pause = asked_pause(answer, self._unnamed_pause)
        if server and pause:
            self._paused_until[server] = max(self._paused_until.get(server, 0), clock.now() + pause)
        return answer


def asked_pause(answer: Answer, unnamed: float) -> float | None:
    """None unless the answer asks for a pause. ``unnamed`` is for a 429 without Retry-After."""
    pause = pause_of(answer) if answer.status in (429, 503) else None
    return unnamed if pause is None and answer.status == 429 else pause


async def follow_redirects(
    url: Url,
    ask: Callable[[Url], Awaitable[Answer]],
    check: Callable[[Url], None],
    stops_before: Callable[[Url], bool] = lambda _: False,
) -> Reply:
    """``check`` raises FetchError for a URL to which no redirect may lead.

    If ``stops_before`` is true of where a redirect leads, that redirect is the reply.
    """
    is_moving = False
    for _ in range(_MAX_REQUESTS):
        answer = await ask(url)
        location = answer.headers.get("location")
        if answer.status not in _REDIRECTS or not location:
            return Reply(answer, url, is_moving)
        try:
            following = joined(str(url), location.encode("latin-1").decode(errors="surrogateescape"))
        except ValueError:
            answer.close()
            raise FetchError("it redirects to something that is not an HTTP URL") from None
        if stops_before(following):
            return Reply(answer, url, is_moving)
        answer.close()
        check(following)
        if (url.endpoint.scheme, following.endpoint.scheme) == ("https", "http"):
            raise FetchError(f"it redirects from HTTPS to plain HTTP, at {following.endpoint}")
        url = following
        is_moving = is_moving or answer.status not in _PERMANENT_REDIRECTS
    raise FetchError("it redirects too often")


async def open_range(
    get: Callable[[dict[str, str]], Awaitable[Answer]], info: ObjectInfo, start: int, stop: int | None
) -> Body:
    """``get`` makes the request with some more headers. If the range goes wrong, the whole is asked for."""
    ranged = range_header(start, stop)
    answer = await get(ranged)
    if ranged and answer.status in (206, 416) and not part_of(answer, start):
        answer.close()
        ranged = {}
        answer = await get(ranged)
    try:
        pause = asked_pause(answer, UNNAMED_PAUSE_SECONDS)
        if pause is not None:
            raise ThrottledError(pause)
        body = body_of(answer, start if ranged else None)
    except FetchError:
        answer.close()
        raise
    body.doubtful = bool(info.sha256)
    body.ranged = body.ranged and body.start == start
    return body
