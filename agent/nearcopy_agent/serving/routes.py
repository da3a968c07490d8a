"""The agent's HTTP port: who may ask, what they may ask for, and how many at once."""

import math
import time
from urllib.parse import unquote

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from nearcopy.fleet.protocol.directory import Directory
from nearcopy.fleet.protocol.sync_messages import canonical
from nearcopy.fleet.security.access import Gate, bearer_token
from nearcopy.model.checks import MAX_NAME_LENGTH
from nearcopy_agent.fetching import peer_protocol as protocol
from nearcopy_agent.fetching.peers import Peers
from nearcopy_agent.fetching.sources import FetchError, OverloadedError
from nearcopy_agent.http.bodies import BadRequestError
from nearcopy_agent.http.connection import Pending
from nearcopy_agent.http.messages import HttpRequest, Response, text_response, unavailable
from nearcopy_agent.metrics import CoordinatorLink
from nearcopy_agent.mirrors import peer_pages
from nearcopy_agent.mirrors.service import Mirrors
from nearcopy_agent.replies.clients import ClientReplies
from nearcopy_agent.replies.heads import refusal
from nearcopy_agent.replies.limiter import Limiter
from nearcopy_agent.serving.peer_replies import PeerReplies

PREFIX = "/objects/"

_PEERS_ROUTES = (PREFIX, peer_pages.ROUTE)  # all that the peer token opens


def spelling_in(target: str) -> str:
    """The name of the object at a target under ``PREFIX``, as it was asked for. Raises BadRequestError."""
    spelling = target[len(PREFIX) :]
    if "%" in spelling or not spelling.isascii():
        path, mark, query = spelling.partition("?")
        try:
            spelling = (unquote(path, errors="strict") + mark + query).encode().decode()
        except UnicodeError:
            raise BadRequestError(400, "the name is not valid UTF-8") from None
    if len(spelling) > MAX_NAME_LENGTH:
        raise BadRequestError(414, f"the name is longer than {MAX_NAME_LENGTH:,} characters")
    return spelling or "/"


class HttpRoutes:
    def __init__(
        self,
        node: str,
        directory: Directory,
        link: CoordinatorLink,
        gate: Gate,
        peers: Peers,
        limiter: Limiter,
        clients: ClientReplies,
        peer_replies: PeerReplies,
        mirrors: Mirrors,
        metrics: CollectorRegistry,
    ) -> None:
        self._node = node
        self._directory = directory
        self._link = link
        self._gate = gate
        self._peers = peers
        self._limiter = limiter
        self._viewers = Limiter(math.inf)  # the clients of a pool's disk, which has a load
        self._clients = clients
        self._peer_replies = peer_replies
        self._mirrors = mirrors
        self._metrics = metrics

    def handle(self, request: HttpRequest) -> Response | Pending:
        is_object = request.target.startswith(PREFIX)
        path = "" if is_object else request.target.partition("?")[0]
        if self._link.refusal and path != "/metrics":
            return unavailable(
                f"this agent serves nothing, since it hears of no purges: {self._link.refusal}"
            )
        if not is_object and (answer := self._mirrors.handle(request, self._admits)):
            return answer
        if request.method not in ("GET", "HEAD"):
            return text_response(405, "only GET and HEAD are allowed", {"Allow": "GET, HEAD"})
        if path == "/healthz":
            return text_response(200, "ok")
        if not (self._gate.tokens is None or self._admits(request)):
            return text_response(401, "a valid token is needed", {"WWW-Authenticate": "Bearer"})
        if is_object:
            return self._answer_for_object(request)
        if path == "/metrics":
            return Response(200, {"Content-Type": CONTENT_TYPE_LATEST}, generate_latest(self._metrics))
        return text_response(404, "objects are at /objects/NAME")

    def may_workers_serve(self) -> bool:
        """A pool disk's load is counted only here."""
        return not self._link.refusal and self._node not in self._directory.disks

    def _admits(self, request: HttpRequest) -> bool:
        header = request.headers.get("authorization", "")
        is_peer = (
            protocol.PEER in request.headers
            and request.method in ("GET", "HEAD")
            and request.target.startswith(_PEERS_ROUTES)
            and self._peers.accepts(bearer_token(header))
        )
        return is_peer or self._gate.identify(header) is not None

    def _answer_for_object(self, request: HttpRequest) -> Response | Pending:
        try:
            spelling = spelling_in(request.target)
        except BadRequestError as error:
            return text_response(error.status, str(error))
        name = canonical(spelling)  # No other spelling goes further in.
        if protocol.PEER not in request.headers:
            at_once = None if self._is_at_load() else self._clients.at_once(request, name)
            return at_once or self._answer_client(request, name)
        if protocol.LOCATE in request.headers:
            return self._peer_replies.as_home(request, spelling)
        return self._peer_replies.reply(request, name)

    def _is_at_load(self) -> bool:
        disk = self._directory.disks.get(self._node)
        return disk is not None and self._viewers.under_way >= disk.load

    async def _answer_client(self, request: HttpRequest, name: str) -> Response:
        if self._is_at_load() or self._limiter.is_full:
            reason = "the disk is at its load" if self._is_at_load() else "the agent is at its --max-requests"
            self._clients.refused(request, name, OverloadedError(reason), time.time())
            return unavailable(reason)
        reply = self._clients.reply(request, name, may_use_origin=not self._limiter.is_crowded)
        try:
            return await self._limiter.counting(self._viewers.counting(reply))
        except FetchError as error:
            return refusal(error)
