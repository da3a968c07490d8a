"""AdminService."""

import asyncio
from collections.abc import AsyncIterator
from dataclasses import asdict
from pathlib import Path
from typing import Literal

from nearcopy.errors import InputError
from nearcopy.fleet.protocol import chunking, wire
from nearcopy.fleet.protocol.status_messages import PlanSummary
from nearcopy.fleet.protocol.sync_messages import spellings
from nearcopy.v1 import admin_pb2 as pb
from nearcopy.v1 import common_pb2
from nearcopy_coordinator.changes.next_revision import Change
from nearcopy_coordinator.services.call_guard import Context, Service, rpc
from nearcopy_coordinator.storage.backups import scratch_folder

MAX_UPLOAD_BYTES = 2 << 30

_Table = Literal["demand", "pool_demand", "plan"]


def _encoded(summary: PlanSummary) -> common_pb2.PlanSummary:
    return common_pb2.PlanSummary(**asdict(summary))


def _normal_topology(text: str) -> bytes:
    """Equal topologies get equal bytes, so that one that has not changed is seen not to have."""
    return wire.encode_topology(wire.decode_topology(text)).encode()


class AdminService(Service):
    @rpc("admin")
    async def Propose(
        self, requests: AsyncIterator[pb.ProposeRequest], context: Context
    ) -> pb.ProposeResponse:
        self.coordinator.store.backend.check_writable()  # before the upload, which may be long
        whole, size = pb.ProposeRequest(), 0
        tables: dict[_Table, list[bytes]] = {"demand": [], "pool_demand": [], "plan": []}
        async for request in requests:
            if (size := size + request.ByteSize()) > MAX_UPLOAD_BYTES:
                raise InputError("the upload is too large", f"the limit is {MAX_UPLOAD_BYTES:,} bytes")
            for name, parts in tables.items():
                if request.HasField(name):
                    parts.append(getattr(request, name).SerializeToString())
                    request.ClearField(name)
            whole.MergeFrom(request)
        # A stream that breaks can look like one that has ended, and half an upload must not pass for all.
        if not whole.complete:
            raise InputError("the stream ended before its last message", "set `complete` in the last one")
        demand, pool_demand, plan = tables.values()
        if plan and not demand:
            raise InputError("the plan comes without its demand", "give the demand that it was made for")
        self.caller(context, ("admin",))  # Its token may have been struck while the stream was open.
        text = whole.topology_json
        topology = await asyncio.to_thread(_normal_topology, text) if text else None
        drain, undrain = frozenset(whole.drain), frozenset(whole.undrain)
        change = Change(topology, demand or None, drain, undrain, tuple(pool_demand), tuple(plan))
        summary = await (self.coordinator.change if whole.apply else self.coordinator.propose)(change)
        return pb.ProposeResponse(plan=_encoded(summary))

    @rpc("admin")
    async def Apply(self, request: pb.ApplyRequest, context: Context) -> pb.ApplyResponse:
        return pb.ApplyResponse(plan=_encoded(await self.coordinator.apply(request.proposal)))

    @rpc("admin")
    async def Rollback(self, request: pb.RollbackRequest, context: Context) -> pb.RollbackResponse:
        summary = await self.coordinator.roll_back(wire.optional(request, "version"))
        return pb.RollbackResponse(plan=_encoded(summary))

    @rpc("admin")
    async def UpdateCatalog(
        self, request: pb.UpdateCatalogRequest, context: Context
    ) -> pb.UpdateCatalogResponse:
        if len(request.objects) > wire.MAX_BATCH:
            raise InputError(
                f"the call has {len(request.objects):,} objects", f"the limit is {wire.MAX_BATCH:,}"
            )
        entries = wire.decode_catalog(request.objects)
        for name, info in entries.items():
            info.check(name)
        # Where a call names both spellings of an object, each keeps its own entry.
        entries = {other: info for name, info in entries.items() for other in spellings(name)} | dict(entries)
        await self.coordinator.update_catalog(entries, purge=request.purge)
        return pb.UpdateCatalogResponse()

    @rpc("admin")
    async def Backup(self, request: pb.BackupRequest, context: Context) -> None:
        store = self.coordinator.store
        with scratch_folder(self.leadership.election.scratch) as folder:
            await asyncio.to_thread(store.backend.back_up, copy := Path(folder, "backup.db"))
            with copy.open("rb") as file:
                while data := await asyncio.to_thread(file.read, chunking.CHUNK_BYTES):
                    await context.write(pb.BackupResponse(data=data))

    @rpc("admin")
    async def RotatePeerToken(
        self, request: pb.RotatePeerTokenRequest, context: Context
    ) -> pb.RotatePeerTokenResponse:
        await self.coordinator.peer_token.rotate(self.coordinator.stored)
        return pb.RotatePeerTokenResponse()
