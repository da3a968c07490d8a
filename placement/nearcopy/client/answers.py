"""Requests and responses of the query service, to and from plain values."""

from collections.abc import Iterable, Iterator
from dataclasses import fields
from itertools import accumulate, islice, pairwise
from typing import Any, TypeVar

from nearcopy.errors import InputError
from nearcopy.fleet.protocol import chunking, wire
from nearcopy.fleet.protocol.directory import DiskShare, Holder
from nearcopy.fleet.protocol.pool_messages import DiskStatus, PoolStatus, PoolSummary
from nearcopy.fleet.protocol.status_messages import (
    CoordinatorStatus,
    Failure,
    NodeStatus,
    PlanSummary,
    Status,
)
from nearcopy.model import Plan
from nearcopy.model.pools import PoolPlan
from nearcopy.v1 import common_pb2
from nearcopy.v1 import query_pb2 as pb

_Record = TypeVar(
    "_Record",
    CoordinatorStatus,
    Failure,
    NodeStatus,
    PlanSummary,
    Status,
    DiskStatus,
    PoolStatus,
    PoolSummary,
)


def check_limit(limit: int) -> None:
    if not 1 <= limit <= wire.MAX_LOOKUP_HOLDERS:
        raise InputError(f"the limit is {limit}", f"ask for 1 to {wire.MAX_LOOKUP_HOLDERS:,} holders")


def lookup_requests(names: Iterable[str], node: str, limit: int) -> Iterator[pb.LookupRequest]:
    if isinstance(names, str):
        raise TypeError("lookup_many takes several names; for one, use lookup")
    check_limit(limit)
    rest, most = iter(names), min(wire.MAX_BATCH, wire.MAX_LOOKUP_HOLDERS // limit)
    while batch := [*islice(rest, most)]:
        try:
            whole = pb.LookupRequest(node=node, objects=batch, limit=limit)
            if whole.ByteSize() <= chunking.CHUNK_BYTES:
                yield whole
            else:
                yield from (
                    pb.LookupRequest(node=node, objects=b, limit=limit) for b in chunking.batches(batch)
                )
        except UnicodeError as error:
            raise InputError("a name is not valid Unicode") from error


def locations(response: pb.LookupResponse) -> list[list[Holder]]:
    holders = [Holder(holder.node, holder.url, holder.latency) for holder in response.holders]
    found = [holders[index] for index in response.indexes[:]]
    return [found[start:stop] for start, stop in pairwise(accumulate(response.counts[:], initial=0))]


def disks_request(name: str, pool: str, stand_in: bool) -> pb.LookupDisksRequest:
    try:
        return pb.LookupDisksRequest(pool=pool, objects=[name], stand_in=stand_in)
    except UnicodeError as error:
        raise InputError("a name is not valid Unicode") from error


def shares(response: pb.LookupDisksResponse) -> list[DiskShare]:
    """The answer to a request for one object."""
    disks = (response.disks[index] for index in response.indexes)
    return [DiskShare(disk.node, disk.url, share) for disk, share in zip(disks, response.shares, strict=True)]


def pool_plan(responses: Iterable[pb.GetPoolPlanResponse]) -> PoolPlan:
    parts = (zip(part.disks, part.objects, part.clients, strict=True) for part in responses)
    return PoolPlan.from_rows(row for part in parts for row in part)


def contents(responses: Iterable[pb.ListContentsResponse]) -> list[str]:
    return [name for response in responses for name in response.objects]


def plan(responses: Iterable[pb.GetPlanResponse]) -> Plan:
    return Plan.from_rows((node, name) for part in responses for node in [part.node] for name in part.objects)


def _record(kind: type[_Record], message: object, **nested: Any) -> _Record:
    """The records' fields are named as the messages' are."""
    plain = {field.name: wire.optional(message, field.name) for field in fields(kind)}
    return kind(**plain | nested)


def summary(message: common_pb2.PlanSummary) -> PlanSummary:
    pools = tuple(_record(PoolSummary, pool) for pool in message.pools)
    return _record(PlanSummary, message, pools=pools, objective=message.objective or "requests")


def status(response: pb.GetStatusResponse) -> Status:
    nodes = tuple(
        _record(
            NodeStatus,
            node,
            failures=tuple(_record(Failure, failure) for failure in node.failures),
            avoids=tuple(node.avoids),
            troubles=tuple(node.troubles),
            duplicates=tuple(node.duplicates),
        )
        for node in response.nodes
    )
    pools = tuple(
        _record(PoolStatus, pool, disks=tuple(_record(DiskStatus, disk) for disk in pool.disks))
        for pool in response.pools
    )
    proposal = summary(response.proposal) if response.HasField("proposal") else None
    parts = {"nodes": nodes, "pools": pools, "mirrors": wire.decode_mirror_traffic(response.mirrors)}
    parts["coordinators"] = tuple(_record(CoordinatorStatus, each) for each in response.coordinators)
    return _record(Status, response, plan=summary(response.plan), proposal=proposal, **parts)
