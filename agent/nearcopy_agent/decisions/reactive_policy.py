"""Starts the cache policy, and keeps it in step with the topology. Each chore yields after each name."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

from nearcopy.adaptive.cache import NodeCache
from nearcopy.fleet.protocol.directory import Directory
from nearcopy.fleet.protocol.sync_messages import Mode
from nearcopy.model import Topology
from nearcopy_agent.decisions.contents import Contents
from nearcopy_agent.decisions.room import Quota, capacity_of
from nearcopy_agent.decisions.share import Share
from nearcopy_agent.decisions.space import Space


class ReactivePolicy:
    def __init__(
        self, node: str, directory: Directory, space: Space, share: Share, contents: Contents
    ) -> None:
        self._node = node
        self._directory = directory
        self._space = space
        self._share = share
        self._contents = contents

    def start(self, mode: Mode) -> Iterator[None]:
        """Afresh, or not at all if the node is to keep nothing beyond its plan."""
        contents, topology = self._contents, self._topology()
        policy = NodeCache(topology, self._node, mode.weighs_bytes) if mode.reactive and topology else None
        if policy is None and contents.policy is None:
            return
        for name in sorted(contents.incoming):
            contents.cancel(name)
        contents.policy = policy
        self.configure()
        for name in self._space.held:
            contents.offer_to_policy(name)
            contents.review(name)
            yield
        for name, size in self._share.sizes.items():  # which only another chore changes
            if policy is not None and name not in policy:
                policy.plan(name, size)
            yield

    def configure(self) -> None:
        topology, policy = self._topology(), self._contents.policy
        if policy is not None and topology:
            policy.configure(_within(topology, self._node, self._space.quota))
            self._contents.fit_policy()

    def discard_excluded(self) -> Iterator[None]:
        contents = self._contents
        for name in [name for name in self._space.loose if name in contents.exclusions]:
            contents.trim(name, 0)
        for name in chain(sorted(contents.incoming), self._space.held):
            if name in contents.exclusions:
                contents.disown(name)
            yield

    def _topology(self) -> Topology | None:
        topology = self._directory.topology
        return topology if topology and topology.has_node(self._node) else None


def _within(topology: Topology, node: str, quota: Quota) -> Topology:
    """The topology with the capacity in force here, which lags it until the node's wave has come."""
    capacity = int(quota.bytes if quota.counts_bytes else quota.objects)
    if capacity_of(topology, node) == (capacity, quota.counts_bytes):
        return topology  # as nearly always; a new one takes time in proportion to the fleet
    return replace(
        topology.with_capacities({node: capacity}), unit="bytes" if quota.counts_bytes else "objects"
    )
