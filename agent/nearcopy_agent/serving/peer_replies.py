"""Answers other agents, as ``fetching/peer_protocol.py`` describes."""

import re
from contextlib import suppress
from functools import partial
from urllib.parse import unquote

from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy.model.checks import MAX_LATENCY
from nearcopy_agent.caching.objects import Objects
from nearcopy_agent.caching.opened import Opened
from nearcopy_agent.decisions.pieces import checksum
from nearcopy_agent.fetching import peer_protocol as protocol
from nearcopy_agent.fetching.peers import Peers
from nearcopy_agent.fetching.sources import FetchError, OverloadedError
from nearcopy_agent.http.conditions import asked_range
from nearcopy_agent.http.messages import HttpRequest, Response, text_response
from nearcopy_agent.metrics import Counts
from nearcopy_agent.replies.bodies import with_body
from nearcopy_agent.replies.heads import SOURCE, ask_of, head_for_peer, outcome_of, refusal
from nearcopy_agent.replies.limiter import Limiter


def _first_byte(request: HttpRequest) -> int:
    return (asked_range(request.headers.get("range", "")) or (0, None))[0]


def _not_held() -> Response:
    return text_response(404, "not held here")


class PeerReplies:
    def __init__(self, objects: Objects, peers: Peers, limiter: Limiter, counts: Counts) -> None:
        self._objects = objects
        self._peers = peers
        self._limiter = limiter
        self._requests = counts.peer_requests

    def as_home(self, request: HttpRequest, spelling: str) -> Response:
        holders = self._peers.answer_as_home(unquote(request.headers[protocol.LOCATE]), spelling)
        return Response(204, {} if holders is None else {protocol.HOLDERS: protocol.listed(holders)})

    async def reply(self, request: HttpRequest, name: str) -> Response:
        asker = request.headers.get(protocol.RELAY)
        is_herd = (
            asker is not None and not _first_byte(request) and self._peers.missed_at(unquote(asker), name)
        )
        if asker is not None and request.method == "HEAD":  # It only tells of its miss.
            response = Response(204, {})
        else:
            response = await self._counted(request, name)
        if is_herd:
            response.headers[protocol.HERD] = "1"
        return response

    async def _counted(self, request: HttpRequest, name: str) -> Response:
        try:
            if self._limiter.is_full:
                raise OverloadedError("the agent is at its --max-requests")
            may_use_origin = not self._limiter.is_crowded
            response = await self._limiter.counting(self._serve(request, name, may_use_origin))
            outcome = response.headers.get(SOURCE, "none")
        except FetchError as error:
            response, outcome = refusal(error), outcome_of(error)
            if outcome == "none":
                response.headers[protocol.RELAYED] = "1"
        if request.method == "GET":
            self._requests[outcome] += 1
        with suppress(ValueError):
            saving = float(request.headers.get(protocol.SAVING, "nan"))
            if outcome == "local" and 0 <= saving <= MAX_LATENCY:
                response.at_end(partial(self._objects.saved, name, saving))
        return response

    async def _serve(self, request: HttpRequest, name: str, may_use_origin: bool) -> Response:
        objects, headers = self._objects, request.headers
        sequence, generation = headers.get(protocol.SEED, ""), headers[protocol.PEER][1:]
        if re.fullmatch("[0-9]{1,19}", sequence) and await objects.is_still_seeding(name, int(sequence)):
            raise OverloadedError("still fetching")
        if response := await self._from_copy(request, name, ObjectInfo(generation)):
            return response
        if not objects.may_relay(name, generation):
            return _not_held()
        if protocol.RELAY in headers and self._peers.may_fetch_for(unquote(headers[protocol.RELAY]), name):
            opened = await objects.relay(name, ask_of(request), may_use_origin=may_use_origin)
            return _relayed(request, name, opened)
        is_probe = request.method == "HEAD" and protocol.PIECES in headers
        return (
            Response(200, {}) if is_probe and objects.has_piece(name, _first_byte(request)) else _not_held()
        )

    async def _from_copy(self, request: HttpRequest, name: str, wanted: ObjectInfo) -> Response | None:
        copy = self._objects.at_hand(name)
        if copy and copy.agrees_with(wanted) and (data := copy.at_hand()):
            response, start, stop, _, trailers = head_for_peer(request, copy.about, "local")
            response.body = data + checksum(data) if trailers else data[start:stop]
            return response
        opened = await self._objects.open_held(name, ask_of(request), wanted)
        if opened is None:
            return None
        return with_body(request, name, head_for_peer(request, opened.about, "local"), opened)


def _relayed(request: HttpRequest, name: str, opened: Opened) -> Response:
    if opened.is_no_store:  # An agent of an earlier release would keep it. Each asks the origin itself.
        opened.close()
        return _not_held()
    head = head_for_peer(request, opened.about, opened.source)
    if opened.awaits_digest:
        head.response.headers[protocol.DOUBTFUL] = "1"
    return with_body(request, name, head, opened)
