"""Tells one agent of each stage of the peer token's rotation, and learns when it has heard."""

from collections.abc import Callable

from nearcopy.fleet.protocol import peer_tokens
from nearcopy.v1 import sync_pb2 as pb
from nearcopy_coordinator.changes.peer_token_rotation import PeerTokenRotation
from nearcopy_coordinator.rollout.outbox import Outbox

# An agent of release 0.1 confirms nothing. One report may be under way, but the next shows that it has run.
_REPORTS_AS_CONFIRMATION = 2


class PeerTokenFeed:
    def __init__(self, rotation: PeerTokenRotation, *, knows_one_token: bool) -> None:
        self._rotation, self._knows_one_token = rotation, knows_one_token
        self._sent = rotation.state
        self._due = self._confirmed = 0  # in updates, or for an agent that knows one token in reports

    def fill(self, welcome: pb.Welcome) -> None:
        self._sent = self._rotation.state
        welcome.peer_token = self._sent.single_token
        welcome.peer_tokens.CopyFrom(peer_tokens.encode(self._sent.tokens))

    def note(self, report: pb.Report) -> None:
        self._confirmed = self._confirmed + 1 if self._knows_one_token else report.peer_token_updates

    async def run(self, outbox: Outbox, check_caller: Callable[[], None]) -> None:
        with self._rotation.waiting_for(lambda: self._confirmed >= self._due):
            while True:
                state = await self._rotation.after(self._sent)
                check_caller()
                if not self._knows_one_token:
                    update = pb.SyncResponse(peer_tokens=peer_tokens.encode(state.tokens))
                    outbox.put([update.SerializeToString()])
                    self._due += 1
                elif state.single_token != self._sent.single_token:
                    update = pb.SyncResponse(welcome=pb.Welcome(peer_token=state.single_token))
                    outbox.put([update.SerializeToString()])
                    self._due = self._confirmed + _REPORTS_AS_CONFIRMATION
                self._sent = state
