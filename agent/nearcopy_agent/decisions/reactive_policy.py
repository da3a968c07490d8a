"""Fits the cache policy, which takes every copy to arrive at once, to a node whose copies take time."""

from collections.abc import Sequence
from dataclasses import replace

from nearcopy.adaptive.cache import exclusions
from nearcopy.fleet.protocol.sync_messages import spellings
from nearcopy.model import Exclude, Topology
from nearcopy_agent.decisions.room import Quota, capacity_of


def within(topology: Topology, node: str, quota: Quota) -> Topology:
    """The topology with the capacity in force here, which lags it until the node's wave has come."""
    capacity = int(quota.bytes if quota.counts_bytes else quota.objects)
    if capacity_of(topology, node) == (capacity, quota.counts_bytes):
        return topology  # as nearly always; a new one takes time in proportion to the fleet
    return replace(
        topology.with_capacities({node: capacity}), unit="bytes" if quota.counts_bytes else "objects"
    )


class Exclusions:
    """The objects that rules keep off a node, under either spelling."""

    def __init__(self) -> None:
        self.rules: Sequence[Exclude] = ()

    def follow(self, topology: Topology, node: str) -> bool:
        """Returns whether they have changed."""
        before = self.rules
        self.rules = tuple(exclusions(topology, node))
        return self.rules != before

    def __contains__(self, name: str) -> bool:
        return any(rule.covers(spelling) for rule in self.rules for spelling in spellings(name))
