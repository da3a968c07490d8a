"""The cache planner on Ray. Importing this package does not import Ray; making an engine does."""

from nearcopy.cluster.engine import RayEngine
from nearcopy.cluster.shards import Shards
from nearcopy.cluster.writing import ShardedPlanResult, plan_to_shards

__all__ = ["RayEngine", "ShardedPlanResult", "Shards", "plan_to_shards"]
