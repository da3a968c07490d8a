"""The mirrors' part of the agent's port: who may ask, how many at once, and what they saved."""

import asyncio
from collections.abc import Callable, Iterator
from functools import partial
from string import punctuation
from urllib.parse import quote, unquote

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from nearcopy.fleet.protocol.sync_messages import MIRROR_COUNTERS, MirrorTraffic, add_traffic
from nearcopy.fleet.security.access import Gate, bearer_token
from nearcopy_agent.caching.objects import Objects
from nearcopy_agent.fetching.sources import FetchError, OverloadedError
from nearcopy_agent.http.connection import Pending
from nearcopy_agent.http.messages import HttpRequest, Response
from nearcopy_agent.mirrors import answers, keeping, peer_pages
from nearcopy_agent.mirrors.derived import Derived
from nearcopy_agent.mirrors.exchange import Exchange, Workings
from nearcopy_agent.mirrors.headers import to_upstream
from nearcopy_agent.mirrors.lookups import Lookups
from nearcopy_agent.mirrors.origin import Origins
from nearcopy_agent.mirrors.pages import Caller, MirrorPages
from nearcopy_agent.mirrors.places import climbs
from nearcopy_agent.mirrors.table import Match, MirrorTable, is_named
from nearcopy_agent.replies.clients import ClientReplies
from nearcopy_agent.replies.heads import SOURCE
from nearcopy_agent.replies.limiter import Limiter

_CHALLENGE = {"WWW-Authenticate": 'Basic realm="nearcopy"'}
_REGISTRY = {"Docker-Distribution-Api-Version": "registry/2.0"}


def _credential(authorization: str) -> str | None:
    """Some clients send an empty name and password when they have none."""
    is_empty = not authorization or (authorization.startswith("Basic ") and not bearer_token(authorization))
    return None if is_empty else authorization


class Mirrors(Collector):
    def __init__(
        self,
        table: MirrorTable,
        origins: Origins,
        pages: MirrorPages,
        objects: Objects,
        replies: ClientReplies,
        gate: Gate,
        limiter: Limiter,
    ) -> None:
        derived = Derived()
        self._workings = Workings(objects, replies, origins, pages, derived, Lookups(pages, derived, objects))
        self._table = table
        self._store = pages.store
        self._objects = objects
        self._gate = gate
        self._limiter = limiter
        self._totals: dict[str, MirrorTraffic] = {}

    def handle(
        self, request: HttpRequest, admits: Callable[[HttpRequest], bool]
    ) -> Response | Pending | None:
        """None if the request is for no mirror. ``admits`` tells whether it may read /objects."""
        target = quote(request.target.partition("#")[0], safe=punctuation, errors="surrogateescape")
        if target.partition("?")[0] in ("/healthz", "/metrics"):
            return None
        if target.startswith(peer_pages.ROUTE):
            return self._give_pages(target) if self._gate.tokens is None or admits(request) else None
        if target.partition("?")[0] in ("/v2", "/v2/") and (registries := self._table.registries):
            # A client sends its password only if this asks for one.
            return self._ping(request, is_anonymous=all(each.mirror.anonymous for each in registries))
        if (match := self._table.match(target)) is None:
            return None
        mirror = match.upstream.mirror
        refuse = partial(answers.refusal, mirror.kind)
        if mirror.kind == "oci" and match.upstream.place.url(match.rest).target.rstrip("/").endswith("/v2"):
            return self._ping(request, is_anonymous=mirror.anonymous)
        authorization = request.headers.get("authorization", "")
        identity = None if self._gate.tokens is None else self._gate.identify(authorization)
        if self._gate.tokens is not None and not (identity or mirror.anonymous):
            return refuse(401, "a valid token is needed; give it as the password", _CHALLENGE)
        if (
            keeping.HEADER in request.headers
            and self._gate.tokens
            and not (identity and identity.role == "admin")
        ):
            return refuse(403, "warming needs the admin role")
        if climbs(match.rest) or answers.own_origin(request) is None:
            return refuse(400, "the path leads outside the mirror, or the Host header is malformed")
        if match.namespace and not is_named(match.upstream, match.namespace):
            host = ascii(match.namespace[:255])[1:-1]
            return refuse(
                403, f"the mirror {mirror.path} is not one of {host}; if it is, add {host} to its `hosts`"
            )
        if request.method in ("CONNECT", "TRACE"):
            return refuse(405, "a mirror takes neither CONNECT nor TRACE")
        credential = (
            None if identity or keeping.FLEET_TOKEN in request.headers else _credential(authorization)
        )
        caller = Caller(match.upstream, to_upstream(request.headers), credential)
        return self._answer(request, match, caller, has_token=identity is not None)

    def _ping(self, request: HttpRequest, *, is_anonymous: bool) -> Response:
        if is_anonymous or self._gate.identify(request.headers.get("authorization", "")):
            return Response(
                200, {"Content-Type": "application/json", "Content-Length": "2", **_REGISTRY}, b"{}"
            )
        return answers.refusal(
            "oci", 401, "a valid token is needed; give it as the password", _CHALLENGE | _REGISTRY
        )

    async def _give_pages(self, target: str) -> Response:
        key = unquote(target.removeprefix(peer_pages.ROUTE))
        pages = await self._store.variants(key) if self._table.by_path else []
        body = await asyncio.to_thread(peer_pages.encode, pages)
        return Response(200, {"Content-Length": str(len(body)), "Cache-Control": "no-store"}, body)

    async def _answer(
        self, request: HttpRequest, match: Match, caller: Caller, *, has_token: bool
    ) -> Response:
        mirror = match.upstream.mirror
        try:
            if self._limiter.is_crowded:  # so that a silent upstream leaves room for /objects
                raise OverloadedError("the agent is near its --max-requests")
            response = await self._limiter.counting(
                Exchange(self._workings, request, caller).answer(match.rest)
            )
        except FetchError as error:
            response = answers.failure(mirror.kind, error)
        if has_token:  # The client would answer the upstream's challenge with its token for the fleet.
            response.headers.pop("WWW-Authenticate", None)
        if mirror.kind == "oci":
            response.headers |= _REGISTRY | ({"OCI-Namespace": match.namespace} if match.namespace else {})
        if request.method == "GET" and response.status < 400 and (source := response.headers.get(SOURCE)):
            response.at_end(partial(self._count, mirror.path, source != "origin"))
        return response

    def _count(self, path: str, is_hit: bool, sent: int) -> None:
        traffic = MirrorTraffic(path, 1, int(is_hit), sent, sent * is_hit)
        add_traffic(self._totals, traffic)
        self._objects.count_mirror(traffic)

    def collect(self) -> Iterator[Metric]:
        for name, text in MIRROR_COUNTERS.items():
            family = CounterMetricFamily(f"nearcopy_agent_mirror_{name}", text, labels=["mirror"])
            for path in self._table.by_path:
                family.add_metric([path], getattr(self._totals.get(path) or MirrorTraffic(path), name))
            yield family
        used = self._store.used
        yield GaugeMetricFamily("nearcopy_agent_page_bytes", "Bytes of the mirrors' pages.", used)
