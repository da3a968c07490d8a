"""What clients have asked of this node since its last report."""

from collections import Counter

from nearcopy.adaptive.cache import Margins
from nearcopy.adaptive.tally import Tally
from nearcopy.fleet.protocol.sync_messages import MirrorTraffic, Traffic, add_traffic

_TALLY_BYTES = 4 << 20  # about 16,000 objects; a report goes out early at half of that


class RequestCounter:
    def __init__(self) -> None:
        self.by_object = self.weighs_bytes = False
        self._tally, self._sources = Tally(_TALLY_BYTES), Counter[str]()
        self._mirrors: dict[str, MirrorTraffic] = {}

    @property
    def urgent(self) -> bool:
        return self._tally.half_full

    def count_sources(self, source: str, requests: int) -> None:
        self._sources[source] += requests

    def count_object(self, spelling: str, size: int, requests: int, read: int) -> None:
        """``read`` is the bytes that all of the requests got."""
        if self.by_object:
            unread = max(requests * size - read, 0) if self.weighs_bytes else 0
            self._tally.add(spelling, requests, size, unread)

    def count_mirror(self, traffic: MirrorTraffic) -> None:
        add_traffic(self._mirrors, traffic)

    def take(self, margins: Margins, reactive_room: int) -> Traffic:
        sources, self._sources = self._sources, Counter()
        mirrors, self._mirrors = tuple(self._mirrors.values()), {}
        local, peer, origin = sources["local"], sources["peer"], sources["origin"]
        return Traffic(local, peer, origin, self._tally.take(), margins, reactive_room, mirrors)
