"""What the coordinator knows about one node."""

from dataclasses import dataclass, field
from typing import NamedTuple

from nearcopy.fleet.messages import Version
from nearcopy_coordinator.rollout import EMPTY_SHARE, Share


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
    extra: set[str] = field(default_factory=set)  # present - share
    changed: set[str] = field(default_factory=set)  # where the directory disagrees with present

    @property
    def live(self) -> bool:
        return self.session is not None and self.session.reports > 0

    def assign(self, share: Share) -> None:
        self.share = share
        self.missing, self.extra = share.keys() - self.present, self.present.difference(share)

    def gain(self, name: str) -> None:
        self.failed.pop(name, None)
        if name not in self.present:
            self.present.add(name)
            self.missing.discard(name)
            if name not in self.share:
                self.extra.add(name)
            self._toggle(name)

    def lose(self, name: str) -> None:
        self.failed.pop(name, None)
        if name in self.present:
            self.present.remove(name)
            self.extra.discard(name)
            if name in self.share:
                self.missing.add(name)
            self._toggle(name)

    def _toggle(self, name: str) -> None:
        if name in self.changed:
            self.changed.remove(name)
        else:
            self.changed.add(name)
