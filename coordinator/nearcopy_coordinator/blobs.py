"""Demand and plans as bytes, for the store and for the planning process."""

from typing import Any

import msgpack
import numpy as np

from nearcopy.arrays import run_starts
from nearcopy.errors import NearcopyError
from nearcopy.model import Demand, Plan
from nearcopy_coordinator.rollout import Share

FORMAT_VERSION = 1
_TYPES = {"node_ids": "<i4", "object_ids": "<i4", "counts": "<f8", "sizes": "<i8"}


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
