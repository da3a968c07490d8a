"""The cache planner on Ray. Importing this package does not import Ray; making an engine does."""

from nearcopy.cluster.engine import RayEngine
from nearcopy.cluster.shards import Shards

__all__ = ["RayEngine", "Shards"]
