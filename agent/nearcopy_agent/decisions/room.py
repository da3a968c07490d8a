"""The limits on a node's room: the topology's, its own, and its drives'."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from nearcopy.model import Topology

_SCARCE_INODES = 0.25  # free ones for each copy


@dataclass(frozen=True)
class Limits:
    concurrency: int = 8
    max_bytes: float = math.inf  # a ceiling of this machine's own, whatever the topology says
    first_retry: float = 0.5
    last_retry: float = 30.0


class Quota(NamedTuple):
    objects: float = math.inf
    bytes: float = math.inf

    @property
    def counts_bytes(self) -> bool:
        return self.objects == math.inf


class DriveRoom(NamedTuple):
    bytes: float = math.inf  # that it can hold in all, with what it holds
    trouble: str = ""  # why nothing may be written to it


class Part(NamedTuple):
    """The room of an object that is no copy yet."""

    size: int
    drive: int
    last_read: float = 0.0


class NodeUsage(NamedTuple):
    """The node's figures, for its metrics."""

    planned_objects: int
    held_objects: int
    reactive_objects: int
    failed_objects: int
    used_bytes: int
    loose_bytes: int
    room_bytes: float


def usable_bytes(free_bytes: int, free_inodes: float, usage: NodeUsage, drives: int) -> int:
    """Once a drive's copies have taken most of its inodes, the rest are good for copies of the mean size."""
    if not free_inodes:
        return 0
    if free_inodes * drives >= usage.held_objects * _SCARCE_INODES:
        return free_bytes
    return min(free_bytes, int(free_inodes) * usage.used_bytes // usage.held_objects)


def quota_of(capacity: int, counts_bytes: bool, max_bytes: float) -> Quota:
    return Quota(bytes=min(capacity, max_bytes)) if counts_bytes else Quota(capacity, max_bytes)


def capacity_of(topology: Topology, member: str) -> tuple[int, bool] | None:
    """The capacity of a node or a disk, and whether it counts bytes."""
    if topology.has_node(member):
        return topology.capacity(member), topology.unit == "bytes"
    return next(((d.storage, False) for pool in topology.pools for d in pool.disks if d.name == member), None)
