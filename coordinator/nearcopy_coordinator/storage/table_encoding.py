"""Demand and plans as bytes, for the store and for the planning process."""

from collections.abc import Mapping, Sequence
from io import BytesIO
from typing import Any, NamedTuple

import msgpack
import numpy as np

from nearcopy.adaptive.plan_columns import ShareChange
from nearcopy.arrays import frozen, run_starts
from nearcopy.errors import NearcopyError
from nearcopy.model import Demand, Plan
from nearcopy.model.pools import PoolDemand, PoolPlan, sorted_plan
from nearcopy_coordinator.rollout.waves import Share

FORMAT_VERSION = 1
_MOST_CHANGES = 100
_TYPES = {"node_ids": "<i4", "object_ids": "<i4", "counts": "<f8", "sizes": "<i8"}


class PoolTables(NamedTuple):
    demand: PoolDemand
    plan: PoolPlan


class StoredPlan(NamedTuple):
    """A whole table, and the changes that later versions made to it. Versions share these parts."""

    table: bytes
    changes: tuple[bytes, ...] = ()

    def then(self, change: bytes) -> "StoredPlan":
        return StoredPlan(self.table, (*self.changes, change))

    @property
    def room_for_change(self) -> int:
        """In bytes. Past it the next version stores a whole table, so reading one never costs over double."""
        return (
            max(len(self.table) - sum(map(len, self.changes)), 0) if len(self.changes) < _MOST_CHANGES else 0
        )


def pack(nodes: Sequence[str], objects: Sequence[str], **columns: Any) -> bytes:
    """A table. ``sizes`` are per object. A plan's rows are sorted by node, and each of its nodes has one."""
    arrays = {name: np.ascontiguousarray(column, _TYPES[name]).data for name, column in columns.items()}
    return bytes(msgpack.packb({"format": FORMAT_VERSION, "nodes": nodes, "objects": objects, **arrays}))


def _pack(table: Demand | Plan, **columns: Any) -> bytes:
    return pack(table.nodes, table.objects, **columns, node_ids=table.node_ids, object_ids=table.object_ids)


def _unpack(blob: bytes) -> dict[str, Any]:
    """Names are read a few at a time, so that a thread can do this without holding up the event loop."""
    unpacker, fields = msgpack.Unpacker(BytesIO(blob), max_buffer_size=len(blob)), dict[str, Any]()
    for _ in range(unpacker.read_map_header()):
        if (key := unpacker.unpack()) == "objects":
            fields[key] = [unpacker.unpack() for _ in range(unpacker.read_array_header())]
        elif key == "changes":
            fields[key] = {unpacker.unpack(): unpacker.unpack() for _ in range(unpacker.read_map_header())}
        else:
            fields[key] = unpacker.unpack()
    if (version := fields.pop("format")) != FORMAT_VERSION:
        raise NearcopyError(
            f"the store holds a table of format {version}; this release reads {FORMAT_VERSION}"
        )
    return {name: np.frombuffer(v, _TYPES[name]) if name in _TYPES else v for name, v in fields.items()}


def encode_demand(demand: Demand) -> bytes:
    return _pack(demand, counts=demand.counts, sizes=demand.sizes)


def decode_demand(blob: bytes) -> Demand:
    fields = _unpack(blob)
    return Demand.from_ids(**fields | {"sizes": fields["sizes"][fields["object_ids"]]})


def encode_plan(plan: Plan, demand: Demand) -> StoredPlan:
    """A plan with the size that ``demand`` gives each of its objects, or 0."""
    known = dict(zip(demand.objects, demand.sizes.clip(0).tolist(), strict=True))
    return StoredPlan(_pack(plan, sizes=[known.get(name, 0) for name in plan.objects]))


def decode_plan(plan: StoredPlan) -> Plan:
    if plan.changes:
        return Plan.from_rows((node, name) for node, share in decode_shares(plan).items() for name in share)
    fields = _unpack(plan.table)
    del fields["sizes"]
    return Plan.from_ids(**fields)


def encode_change(change: Mapping[str, ShareChange]) -> bytes:
    return bytes(msgpack.packb({"format": FORMAT_VERSION, "changes": change}))


def decode_shares(plan: StoredPlan) -> Mapping[str, Share]:
    """The share of each node that has one."""
    fields = _unpack(plan.table)
    name_of, sizes = fields["objects"].__getitem__, fields["sizes"]
    parts = np.split(fields["object_ids"], run_starts(fields["node_ids"]))[1:]
    shares = {
        node: dict(zip(map(name_of, ids.tolist()), sizes[ids].tolist(), strict=True))
        for node, ids in zip(fields["nodes"], parts, strict=True)
    }
    return changed_shares(shares, plan.changes)


def changed_shares(shares: Mapping[str, Share], changes: Sequence[bytes]) -> Mapping[str, Share]:
    """A share that does not change stays the same object."""
    changed = dict(shares)
    for blob in changes:
        for node, columns in _unpack(blob)["changes"].items():
            changed[node] = ShareChange(*columns).applied_to(changed.get(node, {}))
    return {node: share for node, share in changed.items() if share}


def encode_pools(pools: Mapping[str, PoolTables]) -> bytes | None:
    def columns(*arrays: Any) -> list[bytes]:
        return [np.asarray(array, "<i8").tobytes() for array in arrays]

    tables = {
        name: {
            "demand": [demand.objects, *columns(demand.clients)],
            "plan": [plan.disks, plan.objects, *columns(plan.disk_ids, plan.object_ids, plan.clients)],
        }
        for name, (demand, plan) in pools.items()
    }
    return bytes(msgpack.packb({"format": FORMAT_VERSION, "pools": tables})) if pools else None


def decode_pools(blob: bytes | None) -> dict[str, PoolTables]:
    def decoded(tables: dict[str, Any]) -> PoolTables:
        (wanted, clients), (disks, objects, *columns) = tables["demand"], tables["plan"]
        return PoolTables(
            PoolDemand(tuple(wanted), frozen(np.frombuffer(clients, "<i8"))),
            sorted_plan(tuple(disks), tuple(objects), *(np.frombuffer(column, "<i8") for column in columns)),
        )

    return {} if blob is None else {name: decoded(tables) for name, tables in _unpack(blob)["pools"].items()}
