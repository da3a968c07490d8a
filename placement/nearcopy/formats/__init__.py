"""Files in and out."""

from nearcopy.formats.caches import read_demand, read_plan, write_demand, write_plan
from nearcopy.formats.topology import read_topology, write_topology

__all__ = ["read_demand", "read_plan", "read_topology", "write_demand", "write_plan", "write_topology"]
