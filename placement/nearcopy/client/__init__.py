"""Clients of a running coordinator.

``Client`` and ``AsyncClient`` ask it where objects are, ``WatchingClient`` answers the same from
memory, ``Admin`` changes the fleet, ``PoolReader`` reads from a pool of disks, and ``Volumes``
allocates storage.
"""

from nearcopy.client.admin import Admin
from nearcopy.client.calls import CoordinatorError
from nearcopy.client.query import AsyncClient, Client
from nearcopy.client.reading import PoolReader, ReadError
from nearcopy.client.volumes import Volumes
from nearcopy.client.watching import WatchingClient
from nearcopy.fleet.protocol.directory import DiskShare, Holder
from nearcopy.fleet.protocol.pool_messages import DiskStatus, PoolStatus, PoolSummary
from nearcopy.fleet.protocol.status_messages import (
    CoordinatorStatus,
    Failure,
    NodeStatus,
    PlanSummary,
    Status,
)
from nearcopy.fleet.protocol.sync_messages import MirrorTraffic
from nearcopy.fleet.security.access import Credentials
from nearcopy.model.allocation import Allocation, Site

__all__ = [
    "Admin",
    "Allocation",
    "AsyncClient",
    "Client",
    "CoordinatorError",
    "CoordinatorStatus",
    "Credentials",
    "DiskShare",
    "DiskStatus",
    "Failure",
    "Holder",
    "MirrorTraffic",
    "NodeStatus",
    "PlanSummary",
    "PoolReader",
    "PoolStatus",
    "PoolSummary",
    "ReadError",
    "Site",
    "Status",
    "Volumes",
    "WatchingClient",
]
