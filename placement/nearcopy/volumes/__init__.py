"""Volumes: storage requests that arrive one at a time, go to sites at once, and never move."""

from nearcopy.model.allocation import Allocation
from nearcopy.model.latency import LatencyMatrix
from nearcopy.volumes.allocator import Allocator
from nearcopy.volumes.batch import Optimum, Placement, optimum, place
from nearcopy.volumes.sites import NoRoomError, Request

__all__ = [
    "Allocation",
    "Allocator",
    "LatencyMatrix",
    "NoRoomError",
    "Optimum",
    "Placement",
    "Request",
    "optimum",
    "place",
]
