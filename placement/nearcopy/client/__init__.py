"""Clients of a running coordinator.

``Client`` and ``AsyncClient`` ask it where objects are, ``WatchingClient`` answers the same from
memory, and ``Admin`` changes the fleet.
"""

from nearcopy.client.admin import Admin
from nearcopy.client.calls import CoordinatorError
from nearcopy.client.query import AsyncClient, Client
from nearcopy.client.watching import WatchingClient
from nearcopy.fleet.directory import Holder
from nearcopy.fleet.security import Credentials
from nearcopy.fleet.status import Failure, NodeStatus, PlanSummary, Status

__all__ = [
    "Admin",
    "AsyncClient",
    "Client",
    "CoordinatorError",
    "Credentials",
    "Failure",
    "Holder",
    "NodeStatus",
    "PlanSummary",
    "Status",
    "WatchingClient",
]
