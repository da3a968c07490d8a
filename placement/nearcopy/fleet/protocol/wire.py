"""The border between protobuf and plain values."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from functools import lru_cache
from typing import Any

import numpy as np

from nearcopy.adaptive.cache import Margins
from nearcopy.adaptive.tally import AskedColumns
from nearcopy.errors import InputError
from nearcopy.fleet.protocol.chunking import CHUNK_BYTES, Chunker, batches, runs, text_bytes
from nearcopy.fleet.protocol.pool_messages import Routes, members
from nearcopy.fleet.protocol.sync_messages import (
    MAX_AVOIDED,
    MAX_DRIVES,
    DirectoryUpdate,
    Holdings,
    Member,
    MirrorTraffic,
    ObjectInfo,
    ProtocolError,
    Report,
    Room,
    Term,
    Traffic,
    Version,
)
from nearcopy.holders.entries import MAX_MEMBERS, EntryChanges
from nearcopy.model import Demand, Plan, Topology
from nearcopy.model.checks import MAX_NAME_LENGTH, MAX_TOTAL, too_large
from nearcopy.model.document import topology_from_dict, topology_to_dict
from nearcopy.model.pools import PoolDemand
from nearcopy.model.vocabulary import FIRST_RELEASE, THIS_RELEASE, as_known_to
from nearcopy.v1 import admin_pb2, common_pb2, pools_pb2, sync_pb2

MAX_TOPOLOGY_BYTES = 2 << 20
MAX_BATCH = 10_000
MAX_LOOKUP_HOLDERS = 1_000_000

_MAX_UINT32 = (1 << 32) - 1
_MAX_MARGIN = 1e100  # so that sums of margins stay finite


def encode_topology(topology: Topology, release: int = THIS_RELEASE) -> str:
    """With only the keys and kinds that ``release`` knows."""
    if len(members(topology)) > MAX_MEMBERS:
        raise InputError("the topology is too large for a fleet", f"the limit is {MAX_MEMBERS:,} agents")
    document = topology_to_dict(topology)
    if release < THIS_RELEASE:
        document = as_known_to(release, document)
    text = json.dumps(document, separators=(",", ":"))
    if len(text) > MAX_TOPOLOGY_BYTES:
        raise InputError(
            "the topology is too large for a fleet", f"the limit is {MAX_TOPOLOGY_BYTES:,} bytes"
        )
    return text


@lru_cache(maxsize=2)  # Nearly every version has the topology of the one before.
def decode_topology(text: str | bytes) -> Topology:
    """An upload, or what the store holds. An unknown key or kind is refused."""
    return topology_from_dict(_parsed(text))


@lru_cache(maxsize=2)
def decode_coordinators_topology(text: str) -> Topology:
    """The coordinator may be of a later release, so unknown keys and kinds are ignored."""
    try:
        return topology_from_dict(as_known_to(THIS_RELEASE, _parsed(text)))
    except RecursionError:
        raise too_large() from None


def _parsed(text: str | bytes) -> object:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"the topology is not valid JSON ({error})") from error


def release_of(stated: int, *, is_after_first: bool = False) -> int:
    """The release whose topologies a caller reads. Those before 0.3 state none, and differ in other ways."""
    if stated:
        return min(stated, THIS_RELEASE)
    return FIRST_RELEASE + 1 if is_after_first else FIRST_RELEASE


def encode_demand(demand: Demand) -> Iterator[admin_pb2.DemandRows]:
    """At least one chunk, even for no rows."""
    for rows, nodes, objects in _named_rows(demand, extra=18):
        sizes = demand.sizes[demand.object_ids[rows]].tolist()
        yield admin_pb2.DemandRows(
            nodes=nodes, objects=objects, counts=demand.counts[rows].tolist(), sizes=sizes
        )


def encode_plan_rows(plan: Plan) -> Iterator[admin_pb2.PlanRows]:
    """At least one chunk, even for no rows."""
    for _, nodes, objects in _named_rows(plan, extra=0):
        yield admin_pb2.PlanRows(nodes=nodes, objects=objects)


def _named_rows(table: Demand | Plan, extra: int) -> Iterator[tuple[slice, list[str], list[str]]]:
    """Runs of rows that fit a chunk if each brings ``extra`` more bytes, with their nodes and objects."""
    nodes, objects = np.array(table.nodes, object), np.array(table.objects, object)
    node_bytes, object_bytes = (np.fromiter(map(text_bytes, names), np.int64) for names in (nodes, objects))
    ends = np.cumsum(node_bytes[table.node_ids] + object_bytes[table.object_ids] + extra)
    cuts = [0, *(np.flatnonzero(np.diff(ends // CHUNK_BYTES)) + 1).tolist(), len(table)]
    for rows in map(slice, cuts, cuts[1:]):
        yield rows, nodes[table.node_ids[rows]].tolist(), objects[table.object_ids[rows]].tolist()


def encode_pool_demand(pools: Mapping[str, PoolDemand]) -> Iterator[pools_pb2.PoolDemandRows]:
    """At least one chunk for each pool, even for no rows."""
    for pool, demand in pools.items():
        start = 0
        for names in [*batches(demand.objects, extra=8)] or [[]]:
            clients = demand.clients[start : (start := start + len(names))]
            yield pools_pb2.PoolDemandRows(pool=pool, objects=names, clients=clients.tolist())


def encode_version(version: Version | None) -> common_pb2.Version | None:
    return None if version is None else common_pb2.Version(**version._asdict())


def encode_term(term: Term | None) -> common_pb2.Term | None:
    return None if term is None else common_pb2.Term(**term._asdict())


def decode_term(message: common_pb2.Term) -> Term | None:
    return Term(message.store_created, message.epoch) if message.epoch else None


def decode_version(message: common_pb2.Version) -> Version | None:
    return Version(message.incarnation, message.sequence) if message.incarnation else None


def optional(message: Any, field: str) -> Any:
    """A field's value, or None if the field can be absent and is."""
    absent = message.DESCRIPTOR.fields_by_name[field].has_presence and not message.HasField(field)
    return None if absent else getattr(message, field)


def decode_catalog(entries: Iterable[common_pb2.ObjectInfo]) -> Mapping[str, ObjectInfo]:
    return {
        entry.name: ObjectInfo(entry.generation, entry.sha256, optional(entry, "size")) for entry in entries
    }


def encode_directory(
    update: DirectoryUpdate, release: int = THIS_RELEASE
) -> list[common_pb2.DirectoryUpdate]:
    topology = encode_topology(update.topology, release) if update.topology else ""
    out = Chunker(common_pb2.DirectoryUpdate(snapshot=update.snapshot, topology_json=topology))
    for node, (url, live) in update.members.items():
        out.room_for(text_bytes(node + url) + 8).members.add(node=node, url=url, live=live)
    for node, added, removed in update.holdings:
        for field, names in (("added", added), ("removed", removed)):
            for batch in batches(names):
                holdings = common_pb2.Holdings(node=node)
                getattr(holdings, field).extend(batch)
                out.room_for(holdings.ByteSize() + 8).holdings.append(holdings)
    for name, info in update.catalog.items():
        out.room_for(text_bytes(name) + 128).catalog.add(name=name, **info._asdict())
    for pool, routes in update.routes.items():
        for part in _encode_routes(pool, routes):
            out.room_for(part.ByteSize() + 8).routes.append(part)
    return out.chunks


def encode_entries(changes: EntryChanges) -> Iterator[common_pb2.DirectoryUpdate]:
    """Whole updates, not chunks of one. There is none for no changes."""
    most = CHUNK_BYTES // 8
    for start in range(0, max(map(len, changes)), most):
        added, removed = (np.asarray(part[start : start + most], "<i8").tobytes() for part in changes)
        yield common_pb2.DirectoryUpdate(added_entries=added, removed_entries=removed)


def _encode_routes(pool: str, routes: Routes) -> Iterator[pools_pb2.PoolRoutes]:
    yield pools_pb2.PoolRoutes(pool=pool, first=True, stand_ins=routes.stand_ins)
    part, used = pools_pb2.PoolRoutes(pool=pool), 0
    for name, copies in routes.clients.items():
        for disk, clients in copies.items():
            if used > CHUNK_BYTES:
                yield part
                part, used = pools_pb2.PoolRoutes(pool=pool), 0
            part.objects.append(name)
            part.disks.append(disk)
            part.clients.append(clients)
            used += text_bytes(name + disk) + 16
    yield part


def _decode_routes(parts: Iterable[pools_pb2.PoolRoutes]) -> dict[str, Routes]:
    routes: dict[str, Routes] = {}
    clients: dict[str, dict[str, int]] = {}
    for part in parts:
        if part.first:
            routes[part.pool] = Routes(clients := {}, part.stand_ins[:])
        for name, disk, count in zip(part.objects, part.disks, part.clients, strict=True):
            clients.setdefault(name, {})[disk] = count
    return routes


def decode_directory(message: common_pb2.DirectoryUpdate) -> DirectoryUpdate:
    entries = (message.added_entries, message.removed_entries)
    return DirectoryUpdate(
        message.snapshot,
        decode_coordinators_topology(message.topology_json) if message.topology_json else None,
        {member.node: Member(member.url, member.live) for member in message.members},
        [Holdings(part.node, part.added[:], part.removed[:]) for part in message.holdings],
        decode_catalog(message.catalog),
        _decode_routes(message.routes),
        EntryChanges(*(np.frombuffer(part, "<i8") for part in entries)) if any(entries) else None,
    )


def encode_report(report: Report, *, columns: bool = True) -> list[sync_pb2.Report]:
    """A coordinator of release 0.1 takes no ``columns``."""
    traffic = report.traffic
    totals = sync_pb2.Traffic(
        local=traffic.local,
        peer=traffic.peer,
        origin=traffic.origin,
        planned_margin=traffic.margins.planned,
        reactive_margin=traffic.margins.reactive,
        reactive_room=traffic.reactive_room,
        mirrors=[common_pb2.MirrorTraffic(**asdict(mirror)) for mirror in traffic.mirrors],
    )
    out = Chunker(
        sync_pb2.Report(
            serial=report.serial,
            answered=report.answered,
            rejection=report.rejection,
            traffic=totals,
            avoids=report.avoids[:MAX_AVOIDED],
            room=report.room and sync_pb2.Room(**report.room._asdict()),
        )
    )
    asked = AskedColumns.of(traffic.asked)
    requests, sizes = _capped(asked.requests, _MAX_UINT32), _capped(asked.sizes, MAX_TOTAL)
    if columns:
        unread = _capped(asked.unread, MAX_TOTAL)
        for run, size in runs(asked.names, 24):
            out.room_for(size).traffic.MergeFrom(
                sync_pb2.Traffic(
                    names=asked.names[run], requests=requests[run], sizes=sizes[run], unread_bytes=unread[run]
                )
            )
        plain = [name for name, generation in report.present.items() if not generation]
        for field, names in (("present", plain), ("absent", report.absent)):
            for run, size in runs(names):
                getattr(out.room_for(size), field).extend(names[run])
    else:
        for name, count, size in zip(asked.names, requests, sizes, strict=True):
            out.room_for(text_bytes(name) + 24).traffic.asked.add(name=name, requests=count, size=size)
        for name in report.absent:
            out.room_for(text_bytes(name) + 8).copies.add(name=name)
    for name, generation in report.present.items():
        if generation or not columns:
            out.room_for(text_bytes(name + generation) + 8).copies.add(name=name, generation=generation)
    for name, reason in report.failed.items():
        out.room_for(text_bytes(name + reason) + 8).copies.add(name=name, failure=reason)
    return out.chunks


def _capped(column: Sequence[int], most: int) -> Sequence[int]:
    return column if max(column, default=0) <= most else [min(value, most) for value in column]


def decode_report(message: sync_pb2.Report) -> Report:
    present, failed, absent = dict.fromkeys(message.present[:], ""), {}, message.absent[:]
    for copy in message.copies:
        state = copy.WhichOneof("state")
        if state == "generation":
            present[copy.name] = copy.generation
        elif state == "failure":
            failed[copy.name] = copy.failure
        else:
            absent.append(copy.name)
    traffic = _decode_traffic(message.traffic)
    return Report(
        message.serial,
        message.answered,
        message.rejection,
        present,
        failed,
        absent,
        traffic,
        tuple(message.avoids[:MAX_AVOIDED]),
        _decode_room(message.room) if message.HasField("room") else None,
    )


def _decode_room(message: sync_pb2.Room) -> Room:
    troubles = tuple(text[:MAX_NAME_LENGTH] for text in message.troubles[:MAX_DRIVES])
    return Room(message.bytes, optional(message, "objects"), troubles)


def _decode_traffic(message: sync_pb2.Traffic) -> Traffic:
    """One agent's nonsense is refused here, before it can spoil the forecast of the whole fleet."""
    margins = Margins(message.planned_margin, message.reactive_margin)
    names, requests, sizes = message.names[:], message.requests[:], message.sizes[:]
    for entry in message.asked:
        names.append(entry.name)
        requests.append(entry.requests)
        sizes.append(entry.size)
    asked = AskedColumns(names, requests, sizes, message.unread_bytes[:])
    if not (
        all(0 <= margin < _MAX_MARGIN for margin in margins)
        and len(names) == len(requests) == len(sizes)
        and len(asked.unread) in (0, len(names))
        and all(names)
        and max(map(len, names), default=0) <= MAX_NAME_LENGTH
        and max(sizes, default=0) <= MAX_TOTAL
    ):
        raise ProtocolError("the report's traffic is malformed")
    mirrors = decode_mirror_traffic(message.mirrors)
    return Traffic(
        message.local, message.peer, message.origin, asked, margins, message.reactive_room, mirrors
    )


def decode_mirror_traffic(messages: Iterable[common_pb2.MirrorTraffic]) -> tuple[MirrorTraffic, ...]:
    return tuple(MirrorTraffic(m.path, m.requests, m.hits, m.sent_bytes, m.saved_bytes) for m in messages)
