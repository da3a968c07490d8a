"""What the coordinator knows about one node."""

from collections.abc import Collection, Iterable, Iterator, Sequence, Set
from dataclasses import dataclass, field
from itertools import filterfalse
from typing import NamedTuple

from nearcopy.fleet.protocol.sync_messages import Mode, Room, Traffic, Version
from nearcopy_coordinator.rollout.waves import EMPTY_SHARE, Share

_RATE_HALF_LIFE = 300.0  # seconds
_MOST_DUPLICATES = 4


class Offer(NamedTuple):
    """An assignment that was sent and not yet answered."""

    version: Version
    share: Share
    keep: Sequence[str]
    deadline: float


@dataclass(eq=False)
class Session:
    """One stream from an agent. Nothing in it outlives the stream."""

    node: str
    heard: float
    reports: int = 0  # the serial of the last report; the first is the inventory
    offers: int = 0  # the serial of the last assignment
    offer: Offer | None = None
    keep: Sequence[str] | None = None  # the extra copies that the agent was last told to keep
    keep_checked: float = 0.0  # when that list was last compared with what other nodes need
    is_waiting: bool = False  # whether a report has arrived and waits to be read
    rejected: Version | None = None
    rejection: str = ""
    avoids: Sequence[str] = ()  # the peers that the agent does not read from


@dataclass
class NodeRecord:
    """Planned (``share``), accepted and present are three different facts.

    The sets of names are dicts of None, which the garbage collector does not walk as it would a set.
    """

    awaited: dict[str, int]  # shared by all records: how many of them miss each object
    last_live: float
    url: str = ""
    session: Session | None = None
    share: Share = field(default_factory=lambda: EMPTY_SHARE)
    accepted: Version | None = None
    accepted_share: Share | None = None  # None if it is not known, so no delta can build on it
    present: dict[str, None] = field(default_factory=dict)
    failed: dict[str, str] = field(default_factory=dict)  # disjoint from present
    changed: set[str] = field(default_factory=set)  # where the directory disagrees with present
    mode: Mode = field(default_factory=Mode)
    duplicates: dict[str, float] = field(default_factory=dict)  # when each refused agent's URL last tried
    has_reported: bool = False  # to this coordinator, in this term
    room: Room | None = None  # as in its last report
    reactive: int = 0  # the room that reactive copies take, in the topology's unit
    requests: float = 0.0  # from clients; this and the next two fade with time
    local_hits: float = 0.0
    peer_hits: float = 0.0
    counted: float = 0.0  # when they last faded
    _missing: dict[str, None] = field(default_factory=dict)
    is_compared: bool = True  # whether that has followed the last change of the share

    @property
    def missing(self) -> Set[str]:
        """Planned, but not present."""
        self.compare()
        return self._missing.keys()

    @property
    def unplanned(self) -> Collection[str]:
        """Present, but not planned."""
        return _Unplanned(self)

    def published(self) -> list[str]:
        """The copies that the directory shows."""
        return [*(self.present.keys() ^ self.changed if self.changed else self.present)]

    @property
    def extra(self) -> Collection[str]:
        """The copies that are yet to go."""
        return () if self.mode.reactive else self.unplanned

    @property
    def hit_rate(self) -> float | None:
        return self.local_hits / self.requests if self.requests else None

    @property
    def peer_rate(self) -> float | None:
        return self.peer_hits / self.requests if self.requests else None

    def count(self, traffic: Traffic, now: float) -> None:
        left = 0.5 ** (max(now - self.counted, 0) / _RATE_HALF_LIFE)
        self.requests = left * self.requests + traffic.local + traffic.peer + traffic.origin
        self.local_hits = left * self.local_hits + traffic.local
        self.peer_hits = left * self.peer_hits + traffic.peer
        self.reactive, self.counted = traffic.reactive_room, now

    @property
    def live(self) -> bool:
        return self.session is not None and self.session.reports > 0

    def note_duplicate(self, url: str, now: float) -> None:
        if url in self.duplicates or len(self.duplicates) < _MOST_DUPLICATES:
            self.duplicates[url] = now

    def forget_duplicates(self, before: float) -> None:
        if self.duplicates:
            self.duplicates = {url: tried for url, tried in self.duplicates.items() if tried >= before}

    def assign(self, share: Share) -> None:
        """The comparison is put off, so that a new plan does not cost the whole fleet's at once."""
        if share is not self.share:
            self.share, self.is_compared = share, False

    def compare(self) -> None:
        if not self.is_compared:
            self.is_compared = True
            self._stop_missing([*self._missing])
            self._start_missing(filterfalse(self.present.__contains__, self.share))

    def gain(self, names: Sequence[str]) -> None:
        """The names are distinct."""
        for name in names if self.failed else ():
            self.failed.pop(name, None)
        new = dict.fromkeys(filterfalse(self.present.__contains__, names))
        self.present.update(new)
        self._stop_missing(self._missing.keys() & new.keys())
        self.changed.symmetric_difference_update(new)

    def lose(self, name: str) -> None:
        self.failed.pop(name, None)
        if name in self.present:
            del self.present[name]
            if name in self.share:
                self._start_missing((name,))
            self.changed.symmetric_difference_update((name,))

    def _start_missing(self, names: Iterable[str]) -> None:
        for name in names:
            self._missing[name] = None
            self.awaited[name] = self.awaited.get(name, 0) + 1

    def _stop_missing(self, names: Iterable[str]) -> None:
        for name in names:
            del self._missing[name]
            if others := self.awaited.pop(name) - 1:
                self.awaited[name] = others


class _Unplanned(Collection[str]):
    """A view: most copies may be reactive, and a table of them would be as large as ``present``."""

    def __init__(self, node: NodeRecord) -> None:
        self._node = node

    def __len__(self) -> int:
        return len(self._node.present) - len(self._node.share) + len(self._node.missing)

    def __contains__(self, name: object) -> bool:
        return name in self._node.present and name not in self._node.share

    def __iter__(self) -> Iterator[str]:
        return filterfalse(self._node.share.__contains__, self._node.present)
