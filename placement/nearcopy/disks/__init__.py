"""Disk pools: which objects go on which disk, and how many clients each copy takes."""

from nearcopy.disks.planner import PoolResult, place, reassign
from nearcopy.model.pools import Disk, Pool, PoolDemand, PoolPlan

__all__ = ["Disk", "Pool", "PoolDemand", "PoolPlan", "PoolResult", "place", "reassign"]
