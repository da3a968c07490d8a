"""The objects that rules keep off a node, under either spelling."""

from collections.abc import Sequence

from nearcopy.adaptive.cache import exclusions
from nearcopy.fleet.protocol.sync_messages import spellings
from nearcopy.model import Exclude, Topology


class Exclusions:
    def __init__(self) -> None:
        self._rules: Sequence[Exclude] = ()

    def follow(self, topology: Topology, node: str) -> bool:
        """Returns whether they have changed."""
        before = self._rules
        self._rules = tuple(exclusions(topology, node))
        return self._rules != before

    def __contains__(self, name: str) -> bool:
        return any(rule.covers(spelling) for rule in self._rules for spelling in spellings(name))
