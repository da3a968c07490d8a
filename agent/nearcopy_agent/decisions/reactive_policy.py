"""Fits the cache policy, which takes every copy to arrive at once, to a node whose copies take time."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from nearcopy.adaptive.cache import NodeCache
from nearcopy.model import Topology
from nearcopy_agent.decisions.quota import Quota, Space


def quota_of(capacity: int, counts_bytes: bool, max_bytes: float) -> Quota:
    return Quota(bytes=min(capacity, max_bytes)) if counts_bytes else Quota(capacity, max_bytes)


def capacity_of(topology: Topology, member: str) -> tuple[int, bool] | None:
    """The room of a node or a disk, and whether it counts bytes."""
    if topology.has_node(member):
        return topology.capacity(member), topology.unit == "bytes"
    return next(((d.storage, False) for pool in topology.pools for d in pool.disks if d.name == member), None)


def within(topology: Topology, node: str, quota: Quota) -> Topology:
    """The topology with the capacity in force here, which lags it until the node's wave has come."""
    capacity = int(quota.bytes if quota.counts_bytes else quota.objects)
    if capacity_of(topology, node) == (capacity, quota.counts_bytes):
        return topology  # as nearly always; a new one takes time in proportion to the fleet
    return replace(
        topology.with_capacities({node: capacity}), unit="bytes" if quota.counts_bytes else "objects"
    )


def new_policy(topology: Topology, node: str, space: Space, weighs_bytes: bool) -> NodeCache:
    policy = NodeCache(within(topology, node, space.quota), node, weighs_bytes)
    for name, copy in space.held.items():
        policy.restore(name, copy.size)
    return policy


def protected(planned: Mapping[str, int], keep: Collection[str], space: Space) -> dict[str, int]:
    """The sizes of the planned copies and, as far as there is room, of those that other nodes still need."""
    sizes = {name: space.held[name].size if name in space.held else size for name, size in planned.items()}
    total = sum(sizes.values())
    for name in sorted(keep):
        size = space.held[name].size
        if len(sizes) < space.quota.objects and total + size <= space.quota.bytes:
            sizes[name], total = size, total + size
    return sizes
