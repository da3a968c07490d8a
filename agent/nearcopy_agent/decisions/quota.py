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

    @property
    def counts_bytes(self) -> bool:
        return self.objects == math.inf


class Space:
    """Usage counts copies and the drafts being written, so both together stay within the quota."""

    def __init__(self, held: Mapping[str, Copy], quota: Quota) -> None:
        self.quota = quota
        self.held = dict(held)
        self.drafts: dict[str, int] = {}  # the bytes promised to each; disjoint from held
        self.bytes = sum(copy.size for copy in held.values())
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

    def fits(self, objects: int = 0, size: int = 0) -> bool:
        count = len(self.held) + len(self.drafts)
        return count + objects <= self.quota.objects and self.bytes + size <= self.quota.bytes

    def could_fit(self, objects: int, size: int) -> bool:
        """Whether it would fit once every spare copy was gone."""
        return self.fits(objects - self._spare_objects, size - self._spare_bytes)

    def victim(self) -> str | None:
        """The copy to drop first."""
        if self.reactive and not self.idle:
            return next(iter(self.reactive))
        return next(reversed(self.idle or self._kept or self.held), None)

    def promise(self, name: str, size: int) -> None:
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
