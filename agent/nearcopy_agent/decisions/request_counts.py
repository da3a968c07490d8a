"""What clients have asked of this node since its last report."""

from collections import Counter

from nearcopy.adaptive.cache import Margins
from nearcopy.adaptive.tally import Tally
from nearcopy.fleet.protocol.sync_messages import MirrorTraffic, Traffic

_TALLY_BYTES = 4 << 20  # about 16,000 objects; a report goes out early at half of that


class RequestCounter:
    def __init__(self) -> None:
        self.by_object = self.weighs_bytes = False
        self._tally, self._sources = Tally(_TALLY_BYTES), Counter[str]()
        self.mirrors: dict[str, MirrorTraffic] = {}

    @property
    def urgent(self) -> bool:
        return self._tally.half_full

    def count(self, name: str, size: int | None, source: str) -> None:
        """Without a ``size``, it is for the caller to count the object later."""
        self._sources[source] += 1
        if size is not None:
            self.count_object(name, size)

    def count_object(self, name: str, size: int, read: int | None = None) -> None:
        """``read`` is the bytes that the client got, if not all."""
        if self.by_object:
            unread = max(size - read, 0) if self.weighs_bytes and read is not None else 0
            self._tally.add(name, 1, size, unread)

    def take(self, margins: Margins, reactive_room: int) -> Traffic:
        sources, self._sources = self._sources, Counter()
        mirrors, self.mirrors = tuple(self.mirrors.values()), {}
        local, peer, origin = sources["local"], sources["peer"], sources["origin"]
        return Traffic(local, peer, origin, self._tally.take(), margins, reactive_room, mirrors)
