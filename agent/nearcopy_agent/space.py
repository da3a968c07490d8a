"""The one account of what a cache holds and has promised, and of what may go to make room."""

import math
from collections import OrderedDict
from collections.abc import Iterable, Mapping
from typing import NamedTuple


class Copy(NamedTuple):
    """A verified object on this node's disk."""

    size: int
    sha256: str
    generation: str = ""
    content_type: str = ""
    modified: int | None = None  # the origin's Last-Modified, in seconds since the epoch
    stamp: str = ""  # how the file looked when it was last known to be right


class Quota(NamedTuple):
    objects: float = math.inf
    bytes: float = math.inf


class Space:
    """Usage counts copies and the drafts being written, so both together stay within the quota."""

    def __init__(self, held: Mapping[str, Copy], quota: Quota) -> None:
        self.quota = quota
        self.held = dict(held)
        self.drafts: dict[str, int] = {}  # the bytes promised to each; disjoint from held
        self.bytes = sum(copy.size for copy in held.values())
        # Held copies that no plan wants, by size. Those that other nodes still need go last.
        # A plain dict would find its last key ever more slowly as it is emptied.
        self.idle: OrderedDict[str, int] = OrderedDict()
        self._kept: OrderedDict[str, int] = OrderedDict()
        self._spare_bytes = 0

    def set_spare(self, idle: Iterable[str], kept: Iterable[str]) -> None:
        self.idle = OrderedDict((name, self.held[name].size) for name in sorted(idle))
        self._kept = OrderedDict((name, self.held[name].size) for name in sorted(kept))
        self._spare_bytes = sum(self.idle.values()) + sum(self._kept.values())

    def fits(self, objects: int = 0, size: int = 0) -> bool:
        count = len(self.held) + len(self.drafts)
        return count + objects <= self.quota.objects and self.bytes + size <= self.quota.bytes

    def could_fit(self, objects: int, size: int) -> bool:
        """Whether it would fit once every spare copy was gone."""
        return self.fits(objects - len(self.idle) - len(self._kept), size - self._spare_bytes)

    def victim(self) -> str | None:
        """The copy to drop first."""
        return next(reversed(self.idle or self._kept or self.held), None)

    def promise(self, name: str, size: int) -> None:
        self.bytes += size - self.drafts.get(name, 0)
        self.drafts[name] = size

    def release(self, name: str) -> None:
        self.bytes -= self.drafts.pop(name)

    def add(self, name: str, copy: Copy) -> None:
        self.held[name] = copy
        self.bytes += copy.size

    def remove(self, name: str) -> None:
        self.bytes -= self.held.pop(name).size
        self._spare_bytes -= self.idle.pop(name, 0) + self._kept.pop(name, 0)
