"""What the coordinator knows about one node."""

from collections.abc import Sequence, Set
from dataclasses import dataclass, field
from typing import NamedTuple

from nearcopy.fleet.protocol.sync_messages import Mode, Traffic, Version
from nearcopy_coordinator.rollout.waves import EMPTY_SHARE, Share

_RATE_HALF_LIFE = 300.0  # seconds


class Offer(NamedTuple):
    """An assignment that was sent and not yet answered."""

    version: Version
    share: Share
    keep: int
    deadline: float


@dataclass(eq=False)
class Session:
    """One stream from an agent. Nothing in it outlives the stream."""

    node: str
    heard: float
    reports: int = 0  # the serial of the last report; the first is the inventory
    offers: int = 0  # the serial of the last assignment
    offer: Offer | None = None
    keep: int | None = None  # how many extra copies the agent was last told to keep
    rejected: Version | None = None
    rejection: str = ""
    avoids: Sequence[str] = ()  # the peers that the agent does not read from


@dataclass
class NodeRecord:
    """Planned (``share``), accepted and present are three different facts."""

    last_live: float
    url: str = ""
    session: Session | None = None
    share: Share = field(default_factory=lambda: EMPTY_SHARE)
    accepted: Version | None = None
    accepted_share: Share | None = None  # None if it is not known, so no delta can build on it
    present: set[str] = field(default_factory=set)
    failed: dict[str, str] = field(default_factory=dict)  # disjoint from present
    missing: set[str] = field(default_factory=set)  # share - present
    unplanned: set[str] = field(default_factory=set)  # present - share
    changed: set[str] = field(default_factory=set)  # where the directory disagrees with present
    mode: Mode = field(default_factory=Mode)
    reactive: int = 0  # the room that reactive copies take, in the topology's unit
    requests: float = 0.0  # from clients; this and the next two fade with time
    local_hits: float = 0.0
    peer_hits: float = 0.0
    counted: float = 0.0  # when they last faded

    @property
    def extra(self) -> Set[str]:
        """The copies that are yet to go."""
        return frozenset() if self.mode.reactive else self.unplanned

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

    def assign(self, share: Share) -> None:
        self.share = share
        self.missing, self.unplanned = share.keys() - self.present, self.present.difference(share)

    def gain(self, name: str) -> None:
        self.failed.pop(name, None)
        if name not in self.present:
            self.present.add(name)
            self.missing.discard(name)
            if name not in self.share:
                self.unplanned.add(name)
            self._toggle(name)

    def lose(self, name: str) -> None:
        self.failed.pop(name, None)
        if name in self.present:
            self.present.remove(name)
            self.unplanned.discard(name)
            if name in self.share:
                self.missing.add(name)
            self._toggle(name)

    def _toggle(self, name: str) -> None:
        if name in self.changed:
            self.changed.remove(name)
        else:
            self.changed.add(name)
