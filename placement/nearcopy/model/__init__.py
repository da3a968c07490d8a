"""What a cache planner takes and gives: frozen, validated and array-backed."""

from nearcopy.model.demand import Demand
from nearcopy.model.latency import LatencyMatrix
from nearcopy.model.mirrors import Mirror
from nearcopy.model.plan import Plan
from nearcopy.model.pools import Disk, Pool
from nearcopy.model.rules import Exclude, Pin, Rule, Spread
from nearcopy.model.topology import Group, Node, Topology
from nearcopy.model.trace import Trace

__all__ = [
    "Demand",
    "Disk",
    "Exclude",
    "Group",
    "LatencyMatrix",
    "Mirror",
    "Node",
    "Pin",
    "Plan",
    "Pool",
    "Rule",
    "Spread",
    "Topology",
    "Trace",
]
