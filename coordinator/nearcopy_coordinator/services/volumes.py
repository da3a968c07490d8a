"""VolumeService."""

import asyncio
from collections.abc import Callable
from typing import TypeVar

from nearcopy.fleet.security.access import ROLES, Gate
from nearcopy.model.allocation import Allocation
from nearcopy.v1 import volumes_pb2 as pb
from nearcopy_coordinator.changes.leadership import Leadership
from nearcopy_coordinator.errors import StateError
from nearcopy_coordinator.services.call_guard import CallCounts, Context, Service, rpc
from nearcopy_coordinator.storage.volume_ledger import Ledger

_T = TypeVar("_T")


def _encoded(allocation: Allocation) -> pb.Allocation:
    parts = [pb.VolumePart(site=site, size=size) for site, size in allocation.parts]
    return pb.Allocation(request=allocation.request, source=allocation.source, parts=parts)


class VolumeService(Service):
    def __init__(self, leadership: Leadership, gate: Gate, calls: CallCounts) -> None:
        super().__init__(leadership, gate, calls)
        # A crowd waits here rather than at the store, where a plan would have to wait behind it.
        self._turn = asyncio.Lock()

    async def _in_turn(self, action: Callable[[Ledger], _T]) -> _T:
        coordinator = self.coordinator
        if (ledger := self.leadership.ledger) is None:
            raise StateError("the coordinator has no sites; start it with --sites and --site-latency")
        async with self._turn:
            return await coordinator.stored(lambda: action(ledger))

    @rpc("admin")
    async def Allocate(self, request: pb.AllocateRequest, context: Context) -> pb.AllocateResponse:
        allocation = await self._in_turn(
            lambda ledger: ledger.allocate(
                request.request, request.source, request.size, split=not request.forbid_split
            )
        )
        return pb.AllocateResponse(allocation=_encoded(allocation))

    @rpc("admin")
    async def Release(self, request: pb.ReleaseRequest, context: Context) -> pb.ReleaseResponse:
        freed = await self._in_turn(lambda ledger: ledger.release(request.request))
        return pb.ReleaseResponse(allocation=None if freed is None else _encoded(freed))

    @rpc(*ROLES)
    async def GetAllocation(
        self, request: pb.GetAllocationRequest, context: Context
    ) -> pb.GetAllocationResponse:
        held = await self._in_turn(lambda ledger: ledger.allocation(request.request))
        return pb.GetAllocationResponse(allocation=_encoded(held))

    @rpc(*ROLES)
    async def ListSites(self, request: pb.ListSitesRequest, context: Context) -> pb.ListSitesResponse:
        sites = await self._in_turn(Ledger.sites)
        return pb.ListSitesResponse(sites=[pb.Site(**site._asdict()) for site in sites])
