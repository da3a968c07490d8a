"""The border between names and ids. Only the driver knows names; workers see ids, in the names' order."""

from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Ids, Ints
from nearcopy.errors import InputError, quoted
from nearcopy.hierarchy.problem.tables import Copies, take
from nearcopy.model import Exclude, Plan, Topology
from nearcopy.model.demand import UNKNOWN_SIZE


class ObjectIds(NamedTuple):
    """An object's id is its position in ``names``."""

    names: Sequence[str]  # sorted
    sizes: Ints

    def with_required(self, topology: Topology) -> "ObjectIds":
        """These objects, and those that a rule requires by name though nobody asks for them."""
        named = {rule.object for rule in topology.rules if rule.object and not isinstance(rule, Exclude)}
        absent = sorted(name for name in named if self.find(name) < 0)
        if not absent:
            return self
        places = [bisect_left(self.names, name) for name in absent]
        return ObjectIds(sorted([*self.names, *absent]), np.insert(self.sizes, places, UNKNOWN_SIZE))

    def find(self, name: str) -> int:
        """The id of the name, or -1."""
        index = bisect_left(self.names, name)
        return index if index < len(self.names) and self.names[index] == name else -1

    def ids(self, names: Sequence[str]) -> Ids:
        """The id of each name, or -1. ``names`` are sorted too."""
        if names is self.names:
            return np.arange(len(names), dtype=np.int32)
        if len(names) * 16 < len(self.names):
            return np.fromiter(map(self.find, names), np.int32, len(names))
        index = dict(zip(self.names, range(len(self.names)), strict=True))
        return np.array([index.get(name, -1) for name in names], np.int32)

    def known_sizes(self, reason: str) -> Ints:
        """Every object's size. An empty one counts as one byte, since it cannot be held for nothing."""
        if (unknown := np.flatnonzero(self.sizes == UNKNOWN_SIZE)).size:
            raise unknown_sizes(reason, self.names[unknown[0]], unknown.size)
        return np.maximum(self.sizes, 1)

    def copies_of(self, topology: Topology, plan: Plan) -> Copies:
        """One row per copy of the plan, with -1 for a node or an object that is not known."""
        nodes = [topology.vertices[node] if topology.has_node(node) else -1 for node in plan.nodes]
        return Copies(np.array(nodes, np.int32)[plan.node_ids], self.ids(plan.objects)[plan.object_ids])

    def plan_of(self, topology: Topology, copies: Copies) -> Plan:
        return Plan.from_ids(topology.names, self.names, *copies)


def unknown_sizes(reason: str, first: str, count: int) -> InputError:
    others = f", nor that of {count - 1:,} more" if count > 1 else ""
    return InputError(
        f"{reason}, but the size of {quoted(first)} is not known{others}",
        "give each object a `size` in at least one row of the demand",
    )


def known(copies: Copies) -> Copies:
    """The copies whose node and object both have an id."""
    return take(copies, (copies.vertex >= 0) & (copies.object >= 0))
