"""QueryService."""

import asyncio
from dataclasses import asdict, replace
from itertools import islice

import numpy as np

from nearcopy.errors import InputError, quoted
from nearcopy.fleet.protocol import chunking, packed_fields, wire
from nearcopy.fleet.protocol.directory import DEFAULT_HOLDERS, Directory
from nearcopy.fleet.protocol.pool_messages import pool_named
from nearcopy.fleet.protocol.status_messages import Status
from nearcopy.fleet.security.access import ROLES
from nearcopy.model.checks import MAX_NAME_LENGTH
from nearcopy.v1 import common_pb2
from nearcopy.v1 import query_pb2 as pb
from nearcopy_coordinator.errors import NotFoundError, StateError
from nearcopy_coordinator.rollout.node_records import NodeRecord
from nearcopy_coordinator.services.call_guard import Context, Service, begin_stream, rpc, stream_until_ended

_MAX_SHARES = 250_000  # which fit a message
_NAMES_PER_TURN, _COPIES_PER_TURN = 2000, 40_000  # of the event loop


def _check_lengths(names: list[str]) -> None:
    if names and max(map(len, names)) > MAX_NAME_LENGTH:
        raise InputError("the name of an object is too long", f"the limit is {MAX_NAME_LENGTH:,} characters")


async def _located(directory: Directory, source: str, names: list[str], limit: int) -> pb.LookupResponse:
    response = pb.LookupResponse()
    if len(names) == 1:  # For one name, arrays would cost more than they save.
        holders = directory.nearest(source, names[0], limit)
        response.counts.append(len(holders))
        response.indexes.extend(range(len(holders)))
        for node, url, latency in holders:
            response.holders.add(node=node, url=url, latency=latency)
        return response
    numbers: dict[str, int] = {}
    start, step = 0, _NAMES_PER_TURN
    while start < len(names):
        if start:
            await asyncio.sleep(0)
        part = names[start : start + step]
        counts, indexes, holders = directory.nearest_of_all(source, part, limit, _COPIES_PER_TURN)
        for node, url, latency in holders:
            if node not in numbers:
                numbers[node] = len(numbers)
                response.holders.add(node=node, url=url, latency=latency)
        if start:
            indexes = np.array([numbers[holder.node] for holder in holders], np.int64)[indexes]
        packed_fields.extend(response, "counts", counts)
        packed_fields.extend(response, "indexes", indexes)
        start, step = start + len(counts), min(2 * len(counts), _NAMES_PER_TURN)
    return response


def _shared(directory: Directory, pool: str, names: list[str], stand_in: bool) -> pb.LookupDisksResponse:
    response = pb.LookupDisksResponse()
    numbers: dict[str, int] = {}
    for name in names:
        shares = directory.shares(pool, name, stand_in=stand_in)
        response.counts.append(len(shares))
        for disk, url, share in shares:
            if disk not in numbers:
                numbers[disk] = len(numbers)
                response.disks.add(node=disk, url=url)
            response.indexes.append(numbers[disk])
            response.shares.append(share)
        if len(response.shares) > _MAX_SHARES:
            raise InputError(f"the objects have more than {_MAX_SHARES:,} copies", "ask for fewer at once")
    return response


def _encoded_status(status: Status) -> pb.GetStatusResponse:
    response = pb.GetStatusResponse(**asdict(replace(status, nodes=())))
    for node in status.nodes:  # ``asdict`` copies every field, which is felt with a thousand nodes.
        response.nodes.add(**vars(node) | {"failures": [*map(asdict, node.failures)]})
    return response


class QueryService(Service):
    def _pool(self, name: str) -> str:
        try:
            return pool_named(self.coordinator.hub.fleet.target.topology, name).name
        except InputError as error:
            raise NotFoundError(str(error)) from None

    async def _node(self, name: str) -> NodeRecord | None:
        # Just after a start, "nobody holds it" would be a wrong answer; the right one is moments away.
        hub = self.coordinator.hub
        hub.slices.note_lookup()
        await self.leadership.lookups_open.wait()
        if name and not (name in hub.fleet.nodes and name in hub.directory.numbers):
            raise NotFoundError(f"{quoted(name)} is not a node of the topology")
        return hub.fleet.nodes.get(name)

    @rpc(*ROLES)
    async def Lookup(self, request: pb.LookupRequest, context: Context) -> pb.LookupResponse:
        source, names, limit = request.node, request.objects[:], request.limit or DEFAULT_HOLDERS
        if len(names) > wire.MAX_BATCH or len(names) * limit > wire.MAX_LOOKUP_HOLDERS:
            raise InputError(
                f"a lookup of {len(names):,} objects with up to {limit:,} holders each is too large",
                f"the limits are {wire.MAX_BATCH:,} objects and {wire.MAX_LOOKUP_HOLDERS:,} holders",
            )
        _check_lengths(names)
        await self._node(source)
        return await _located(self.coordinator.hub.directory, source, names, limit)

    @rpc(*ROLES)
    async def LookupDisks(self, request: pb.LookupDisksRequest, context: Context) -> pb.LookupDisksResponse:
        if len(names := request.objects[:]) > wire.MAX_BATCH:
            raise InputError(f"the lookup has {len(names):,} objects", f"the limit is {wire.MAX_BATCH:,}")
        _check_lengths(names)
        await self._node("")
        return _shared(self.coordinator.hub.directory, self._pool(request.pool), names, request.stand_in)

    @rpc(*ROLES)
    async def ListContents(self, request: pb.ListContentsRequest, context: Context) -> None:
        if (node := await self._node(request.node)) is None:
            raise InputError("no node was named")
        for batch in chunking.batches(await asyncio.to_thread(sorted, [*node.present])):
            await context.write(pb.ListContentsResponse(objects=batch))

    @rpc(*ROLES)
    async def GetPlan(self, request: pb.GetPlanRequest, context: Context) -> None:
        target = self.coordinator.hub.fleet.target
        if target.shares is None or self.coordinator.current.plan is None:
            raise StateError("there is no plan yet; upload demand")
        version = wire.encode_version(target.version)
        for node in sorted(target.shares.keys() - target.disks.keys()):
            for batch in chunking.batches(await asyncio.to_thread(sorted, target.shares[node])):
                await context.write(pb.GetPlanResponse(version=version, node=node, objects=batch))

    @rpc(*ROLES)
    async def GetPoolPlan(self, request: pb.GetPoolPlanRequest, context: Context) -> None:
        target = self.coordinator.hub.fleet.target
        if (plan := target.pools.get(self._pool(request.pool))) is None:
            raise StateError("the pool has no plan yet; upload its demand")
        version, rows = wire.encode_version(target.version), iter(plan)
        widest = max(map(chunking.text_bytes, plan.disks), default=0)
        for batch in chunking.batches((name for _, name, _ in plan), extra=widest + 8):
            disks, objects, clients = zip(*islice(rows, len(batch)), strict=True)
            await context.write(
                pb.GetPoolPlanResponse(version=version, disks=disks, objects=objects, clients=clients)
            )

    @rpc(*ROLES)
    async def Watch(self, request: pb.WatchRequest, context: Context) -> None:
        await begin_stream(context)
        hub = self.coordinator.hub
        with hub.watcher(wire.release_of(request.release)) as outbox:
            admitted = self.while_admitted(lambda: self.caller(context, ROLES))
            await stream_until_ended(outbox, admitted, outbox.write_all(context.write, hub.write_turns))

    @rpc(*ROLES)
    async def GetStatus(self, request: pb.GetStatusRequest, context: Context) -> pb.GetStatusResponse:
        status = await self.coordinator.status()
        return await asyncio.to_thread(_encoded_status, status)

    @rpc(*ROLES)
    async def GetTopology(self, request: pb.GetTopologyRequest, context: Context) -> pb.GetTopologyResponse:
        release = wire.release_of(request.release, is_after_first=request.all_keys)
        text = await asyncio.to_thread(
            wire.encode_topology, self.coordinator.hub.fleet.target.topology, release
        )
        return pb.GetTopologyResponse(topology_json=text)

    @rpc(*ROLES)
    async def ListVersions(
        self, request: pb.ListVersionsRequest, context: Context
    ) -> pb.ListVersionsResponse:
        history = await self.coordinator.history()
        return pb.ListVersionsResponse(versions=[common_pb2.PlanSummary(**asdict(plan)) for plan in history])
