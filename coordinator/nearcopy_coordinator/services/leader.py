"""LeaderService."""

from nearcopy.fleet.protocol import wire
from nearcopy.fleet.security.access import ROLES
from nearcopy.v1 import leader_pb2 as pb
from nearcopy_coordinator.errors import UnavailableError
from nearcopy_coordinator.rollout.outbox import Outbox
from nearcopy_coordinator.services.call_guard import Context, Service, begin_stream, rpc, stream_until_ended


class LeaderService(Service):
    @rpc(*ROLES)
    async def WatchLeader(self, request: pb.WatchLeaderRequest, context: Context) -> None:
        caller = self.caller(context, ROLES)
        is_trusted = caller is None or caller.role != "reader"
        if is_trusted:
            self.leadership.hear_of(wire.decode_term(request.newest))
        await begin_stream(context)
        self.leadership.election.watching_agents += (is_agent := is_trusted and request.is_agent)
        try:
            admitted = self.while_admitted(lambda: self.caller(context, ROLES))
            await stream_until_ended(Outbox(), admitted, self._tell(context))
        finally:
            self.leadership.election.watching_agents -= is_agent

    async def _tell(self, context: Context) -> None:
        leadership = self.leadership
        while True:
            changed, term = leadership.changed, self.coordinator.term if leadership.leads else None
            await context.write(pb.WatchLeaderResponse(term=wire.encode_term(term)))
            await changed.wait()
            if not leadership.leads:
                raise UnavailableError("the coordinator is stopping")
