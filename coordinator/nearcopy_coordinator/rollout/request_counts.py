"""The agents' counts, added up until the period ends."""

from collections.abc import Iterable

from nearcopy.adaptive.cache import Margins
from nearcopy.adaptive.tally import Asked, Tally
from nearcopy.fleet.protocol.sync_messages import Traffic

# Each node has a budget of its own, so that a crawler at one cannot crowd out the counts of the others.
_FLEET_BYTES, _NODE_BYTES = 256 << 20, 16 << 20


class Period:
    def __init__(self) -> None:
        self._tallies: dict[str, Tally] = {}
        self._margins: dict[str, Margins] = {}

    def add(self, node: str, traffic: Traffic, fleet_size: int) -> None:
        if node not in self._tallies:
            self._tallies[node] = Tally(min(_FLEET_BYTES // fleet_size, _NODE_BYTES))
        for name, asked in traffic.asked.items():
            self._tallies[node].add(name, *asked)
        planned, reactive = self._margins.get(node, Margins())
        self._margins[node] = Margins(planned + traffic.margins.planned, reactive + traffic.margins.reactive)

    def take(self, nodes: Iterable[str]) -> tuple[dict[str, dict[str, Asked]], dict[str, Margins]]:
        """What ``nodes`` have reported. The next period begins."""
        margins = {node: self._margins.get(node, Margins()) for node in nodes}
        asked = {node: tally.take() for node, tally in self._tallies.items() if node in margins}
        self._tallies, self._margins = {}, {}
        return asked, margins
