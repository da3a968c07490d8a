"""The one account of what a cache holds and has promised, and of what may go to make room."""

import math
from collections import OrderedDict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from nearcopy_agent.decisions.pieces import Description

# Loose pieces may push reactive copies out of this part of the unplanned room, for so long after a read.
LOOSE_SHARE, LOOSE_SECONDS = 0.25, 60.0


class Copy(NamedTuple):
    """A verified object on this node's disk."""

    size: int
    sha256: str
    generation: str = ""
    content_type: str = ""
    modified: int | None = None
    stamp: str = ""  # how the file looked when it was last known to be right
    validator: str = ""
    encoding: str = ""
    checksums: bytes | None = None  # of its pieces; None for a copy of format 1 that has not been read yet

    @property
    def about(self) -> Description:
        return Description(
            self.size, self.sha256, self.content_type, self.modified, self.validator, self.encoding
        )


class Quota(NamedTuple):
    objects: float = math.inf
    bytes: float = math.inf

    @property
    def counts_bytes(self) -> bool:
        return self.objects == math.inf


class _Loose(NamedTuple):
    size: int
    last_read: float


class Space:
    """An object takes room in one of three ways: as a copy, as a draft of one, or as loose pieces.

    Loose pieces are what reads have left of an object that neither the plan nor the policy keeps.
    """

    def __init__(self, held: Mapping[str, Copy], quota: Quota) -> None:
        self.quota = quota
        self.held = dict(held)
        self.drafts: dict[str, int] = {}  # the bytes promised to each
        self.loose: OrderedDict[str, _Loose] = OrderedDict()  # least recently read first
        self.in_use: set[str] = set()  # objects whose pieces are being read
        self.bytes = sum(copy.size for copy in held.values())
        self.loose_bytes = 0
        # Held copies that no plan wants, by size, in the order in which they yield their room: those
        # that nothing wants, those that the cache policy does, and those that other nodes still need.
        # A plain dict would find its last key ever more slowly as it is emptied.
        self.idle: OrderedDict[str, int] = OrderedDict()
        self.reactive: OrderedDict[str, int] = OrderedDict()
        self._kept: OrderedDict[str, int] = OrderedDict()
        self._spare_bytes = 0

    @property
    def spare(self) -> int:
        """The room that copies beyond the plan take, in the unit of the quota."""
        return self._spare_bytes if self.quota.counts_bytes else self._spare_objects

    @property
    def _spare_objects(self) -> int:
        return len(self.idle) + len(self.reactive) + len(self._kept)

    def set_spare(self, idle: Iterable[str], reactive: Iterable[str], kept: Iterable[str]) -> None:
        self.reactive = OrderedDict((name, self.held[name].size) for name in reactive)
        self.idle = OrderedDict((name, self.held[name].size) for name in sorted(idle))
        self._kept = OrderedDict((name, self.held[name].size) for name in sorted(kept))
        self._spare_bytes = sum(sum(part.values()) for part in (self.idle, self.reactive, self._kept))

    def lacking(self, objects: int = 0, size: int = 0) -> tuple[float, float]:
        """By how many objects and bytes the quota would be exceeded with so many more."""
        count = len(self.held) + len(self.drafts) + len(self.loose)
        return count + objects - self.quota.objects, self.bytes + size - self.quota.bytes

    def fits(self, objects: int = 0, size: int = 0) -> bool:
        lacking_objects, lacking_bytes = self.lacking(objects, size)
        return lacking_objects <= 0 and lacking_bytes <= 0

    def could_fit(self, objects: int, size: int) -> bool:
        """Whether it would fit once every spare copy and loose piece was gone."""
        if self.fits(objects, size):
            return True
        spare_objects = self._spare_objects + len(self.loose)
        return self.fits(objects - spare_objects, size - self._spare_bytes - self.loose_bytes)

    def victim(self, now: float) -> str | None:
        """The copy or loose pieces to give up first."""
        return (
            self.spare_victim(now)
            or next(iter(self.reactive or self.loose), None)
            or next(reversed(self._kept or self.held), None)
        )

    def spare_victim(self, now: float, objects: int = 0, size: int = 0) -> str | None:
        """The same, of what may go so that loose pieces can grow by ``objects`` and ``size``."""
        if self.idle:
            return next(reversed(self.idle))
        unused = next((name for name in self.loose if name not in self.in_use), None)
        if unused and self.loose[unused].last_read < now - LOOSE_SECONDS:
            return unused
        if self.reactive and self._within_share(objects, size):
            return next(iter(self.reactive))
        return unused

    def _within_share(self, objects: int, size: int) -> bool:
        lacking_objects, lacking_bytes = self.lacking(objects, size)
        most_objects = math.ceil(LOOSE_SHARE * (len(self.reactive) + len(self.loose)))
        most_bytes = LOOSE_SHARE * (self._spare_bytes + self.loose_bytes)
        return (lacking_objects <= 0 or len(self.loose) + objects <= most_objects) and (
            lacking_bytes <= 0 or self.loose_bytes + size <= most_bytes
        )

    def loose_size(self, name: str) -> int:
        return self.loose[name].size if name in self.loose else 0

    def set_loose(self, name: str, size: int, read_at: float | None = None) -> None:
        """Without ``read_at`` the pieces keep their place in the order."""
        more = size - self.loose_size(name)
        self.bytes, self.loose_bytes = self.bytes + more, self.loose_bytes + more
        if not size:
            self.loose.pop(name, None)
        elif read_at is None:
            self.loose[name] = self.loose[name]._replace(size=size)
        else:
            self.loose[name] = _Loose(size, read_at)
            self.loose.move_to_end(name)

    def promise(self, name: str, size: int) -> None:
        """Loose pieces of the object become part of its draft."""
        if name in self.loose:
            size = max(size, self.loose_size(name))
            self.set_loose(name, 0)
        self.bytes += size - self.drafts.get(name, 0)
        self.drafts[name] = size

    def release(self, name: str) -> None:
        self.bytes -= self.drafts.pop(name)

    def add(self, name: str, copy: Copy, *, reactive: bool = False) -> None:
        self.held[name] = copy
        self.bytes += copy.size
        if reactive:
            self.reactive[name] = copy.size
            self._spare_bytes += copy.size

    def remove(self, name: str) -> None:
        self.bytes -= self.held.pop(name).size
        self._spare_bytes -= self.idle.pop(name, 0) + self.reactive.pop(name, 0) + self._kept.pop(name, 0)
