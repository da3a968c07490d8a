"""The source of last resort for every object: a mirror's upstream for a payload, else `--origin`."""

from collections.abc import Iterator
from contextlib import contextmanager

from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy_agent.decisions.payloads import UNCHECKED, VERSION, Payload, version_of
from nearcopy_agent.fetching.sources import Body, FetchError, MissingError, Source
from nearcopy_agent.fetching.upstream import open_range
from nearcopy_agent.http.client import Answer, Url
from nearcopy_agent.mirrors.kinds import ROUTERS
from nearcopy_agent.mirrors.kinds.routes import NoRoute, PassRoute
from nearcopy_agent.mirrors.places import climbs
from nearcopy_agent.mirrors.table import MirrorTable


class Origins:
    kind = "origin"

    def __init__(self, origin: Source | None) -> None:
        self._origin = origin
        self._table: MirrorTable | None = None
        self._opened: dict[str, Answer] = {}

    def add_mirrors(self, table: MirrorTable) -> None:
        """They are read from a drive, so they come after the core that opens it."""
        self._table = table

    @contextmanager
    def offering(self, name: str, answer: Answer) -> Iterator[None]:
        """The answer that gave a payload its name is still unread, and can spare a request."""
        self._opened.setdefault(name, answer)
        is_offered = self._opened[name] is answer
        try:
            yield
        finally:
            if self._opened.get(name) is answer:
                del self._opened[name]
                answer.close()
            elif not is_offered:
                answer.close()

    async def open(self, name: str, info: ObjectInfo, start: int, stop: int | None) -> Body:
        if (payload := Payload.parse(name)) is None:
            if self._origin is None:
                raise MissingError("this agent has no --origin")
            return await self._origin.open(name, info, start, stop)

        async def get(ranged: dict[str, str]) -> Answer:
            offered = None if start or stop else self._opened.pop(name, None)
            return offered or await self._ask(payload, ranged)

        body = await open_range(get, info, start, stop)
        try:
            return _identified(body, payload)
        except FetchError:
            body.close()
            raise

    async def _ask(self, payload: Payload, headers: dict[str, str]) -> Answer:
        assert self._table
        try:
            upstream, url = self._table.by_path[payload.mirror], Url.parse(payload.url)
        except (KeyError, ValueError):
            raise MissingError("the name is not that of a mirror's payload") from None
        # Any reader can make up a name, and must get no further with it than through the mirror.
        rest = upstream.place.rest(url)
        route = None if rest is None else ROUTERS[upstream.mirror.kind](upstream.place, rest)
        if (
            climbs(url.target)
            or isinstance(route, NoRoute)
            or (isinstance(route, PassRoute) and not route.as_mirror)
        ):
            raise MissingError("the name would lead outside the mirror")
        return (await upstream.read("GET", url, {"accept": "*/*", **headers})).answer


def _identified(body: Body, payload: Payload) -> Body:
    about = body.about
    if digest := payload.digest:
        # The digest tells versions apart, whatever validators the upstream's replicas give.
        sha256 = digest.hex if digest.algorithm == "sha256" else ""
        body.about = about._replace(sha256=sha256, validator=payload.identity, encoding="")
        body.doubtful = body.delimited = True
    elif payload.identity.startswith(VERSION) and payload.identity != version_of(about.validator, about.size):
        raise MissingError("the upstream has another version now")
    elif payload.identity == UNCHECKED and about.encoding:
        raise FetchError("it came in a content coding that was not asked for")
    return body
