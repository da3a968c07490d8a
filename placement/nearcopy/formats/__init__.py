"""Files in and out."""

from nearcopy.formats.caches import read_demand, read_plan, read_trace, write_demand, write_plan
from nearcopy.formats.latency import read_latency_matrix
from nearcopy.formats.shards import list_shards
from nearcopy.formats.topology import read_topology, write_topology

__all__ = [
    "list_shards",
    "read_demand",
    "read_latency_matrix",
    "read_plan",
    "read_topology",
    "read_trace",
    "write_demand",
    "write_plan",
    "write_topology",
]
