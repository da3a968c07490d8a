"""LeaderService."""

from nearcopy.fleet.protocol import wire
from nearcopy.fleet.security.access import ROLES
from nearcopy.v1 import leader_pb2 as pb
from nearcopy_coordinator.errors import UnavailableError
from nearcopy_coordinator.services.call_guard import Context, Service, rpc


class LeaderService(Service):
    @rpc(*ROLES)
    async def WatchLeader(self, request: pb.WatchLeaderRequest, context: Context) -> None:
        leadership, caller = self.leadership, self.caller(context, ROLES)
        if caller is None or caller.role != "reader":
            leadership.hear_of(wire.decode_term(request.newest))
        while True:
            changed, term = leadership.changed, self.coordinator.term if leadership.leads else None
            await context.write(pb.WatchLeaderResponse(term=wire.encode_term(term)))
            await changed.wait()
            if not leadership.leads:
                raise UnavailableError("the coordinator is stopping")
