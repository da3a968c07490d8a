"""Demand and plans as bytes, for the store and for the planning process."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import msgpack
import numpy as np

from nearcopy.arrays import frozen, run_starts
from nearcopy.errors import NearcopyError
from nearcopy.model import Demand, Plan
from nearcopy.model.pools import PoolDemand, PoolPlan, sorted_plan
from nearcopy_coordinator.rollout.waves import Share

FORMAT_VERSION = 1
_TYPES = {"node_ids": "<i4", "object_ids": "<i4", "counts": "<f8", "sizes": "<i8"}


class PoolTables(NamedTuple):
    demand: PoolDemand
    plan: PoolPlan


def _pack(table: Demand | Plan, **columns: Any) -> bytes:
    columns |= {"node_ids": table.node_ids, "object_ids": table.object_ids}
    arrays = {name: np.asarray(column, _TYPES[name]).tobytes() for name, column in columns.items()}
    return bytes(
        msgpack.packb({"format": FORMAT_VERSION, "nodes": table.nodes, "objects": table.objects, **arrays})
    )


def _unpack(blob: bytes) -> dict[str, Any]:
    fields = msgpack.unpackb(blob)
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


def encode_plan(plan: Plan, demand: Demand) -> bytes:
    """A plan with the size that ``demand`` gives each of its objects, or 0."""
    known = dict(zip(demand.objects, demand.sizes.clip(0).tolist(), strict=True))
    return _pack(plan, sizes=[known.get(name, 0) for name in plan.objects])


def decode_plan(blob: bytes) -> Plan:
    fields = _unpack(blob)
    del fields["sizes"]
    return Plan.from_ids(**fields)


def decode_shares(blob: bytes) -> dict[str, Share]:
    """Each node's share of a plan, with nodes and objects sorted."""
    fields = _unpack(blob)
    names, sizes = np.array(fields["objects"], object), fields["sizes"]
    parts = np.split(fields["object_ids"], run_starts(fields["node_ids"]))[1:]
    return {
        node: dict(zip(names[ids].tolist(), sizes[ids].tolist(), strict=True))
        for node, ids in zip(fields["nodes"], parts, strict=True)
    }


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
