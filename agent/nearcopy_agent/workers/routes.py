"""A worker answers only what is plainly a client's hit. The owner gives every refusal."""

from contextlib import suppress

from nearcopy.fleet.protocol.sync_messages import canonical
from nearcopy.fleet.security.access import Gate
from nearcopy_agent.fetching.peer_protocol import PEER
from nearcopy_agent.http.bodies import BadRequestError
from nearcopy_agent.http.connection import Pending
from nearcopy_agent.http.messages import HttpRequest, Response
from nearcopy_agent.replies.clients import ClientReplies
from nearcopy_agent.replies.limiter import Limiter
from nearcopy_agent.serving.routes import PREFIX, spelling_in
from nearcopy_agent.workers.board import Board
from nearcopy_agent.workers.borrowing import NotLentError
from nearcopy_agent.workers.channel import ProcessChannel
from nearcopy_agent.workers.messages import WorkerSettings
from nearcopy_agent.workers.passing import pass_to_owner
from nearcopy_agent.workers.tally import WorkerTally


class WorkerRoutes:
    def __init__(
        self,
        settings: WorkerSettings,
        board: Board,
        gate: Gate,
        clients: ClientReplies,
        tally: WorkerTally,
        channel: ProcessChannel,
    ) -> None:
        self._number = settings.number
        self._may_serve = board.may_serve
        self._limiter = Limiter(settings.max_requests, board.under_way, settings.number)
        self._gate = gate
        self._clients = clients
        self._tally = tally
        self._channel = channel

    def handle(self, request: HttpRequest) -> Response | Pending:
        if not (self._may_serve[self._number] and self._is_clients_read(request)):
            return self._pass_on(request)
        try:
            name = canonical(spelling_in(request.target))
        except BadRequestError:
            return self._pass_on(request)
        return self._clients.at_once(request, name) or self._answer(request, name)

    def _is_clients_read(self, request: HttpRequest) -> bool:
        gate, headers = self._gate, request.headers
        return (
            request.target.startswith(PREFIX)
            and request.method in ("GET", "HEAD")
            and PEER not in headers
            and (gate.tokens is None or gate.identify(headers.get("authorization", "")) is not None)
        )

    async def _answer(self, request: HttpRequest, name: str) -> Response:
        if not self._limiter.is_full:
            with suppress(NotLentError):
                return await self._limiter.counting(self._clients.reply(request, name))
        return await self._pass_on(request)

    async def _pass_on(self, request: HttpRequest) -> Response:
        self._tally.send()  # The policy hears of hits before it decides on a miss.
        return await pass_to_owner(self._channel, request)
