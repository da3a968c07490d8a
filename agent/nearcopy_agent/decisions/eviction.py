"""How an object gets room, and what goes for it."""

import math
from collections.abc import Iterator
from itertools import takewhile

from nearcopy_agent.decisions.contents import Contents
from nearcopy_agent.decisions.holdings import CopyKind
from nearcopy_agent.decisions.pieces import piece_start
from nearcopy_agent.decisions.room import Part, Quota
from nearcopy_agent.decisions.share import Share
from nearcopy_agent.decisions.space import Lack, Need, Space

# Loose pieces may push reactive copies out of this part of the unplanned room, for so long after a read.
LOOSE_SHARE, LOOSE_SECONDS = 0.25, 60.0
_LINGER_SECONDS = 30.0  # of loose pieces, on a node that keeps nothing beyond its plan


class Eviction:
    """Until the node has a plan it cannot tell which copies matter, so only --max-bytes makes one go."""

    def __init__(self, space: Space, share: Share, contents: Contents) -> None:
        self.now = 0.0  # as of the node's last step
        self._space = space
        self._held = space.held
        self._share = share
        self._contents = contents
        self._in_use: set[str] = set()  # objects whose pieces are being read

    def promise(self, need: Need) -> int | None:
        """Give a draft its room, and return the drive. Spare copies and loose pieces make way."""
        space = self._space
        need = need._replace(size=max(need.size, space.loose_size(need.name)))
        if not space.could_fit(need):
            if need.drive is None or not space.could_fit(need._replace(drive=None)):
                return None
            if need.name in space.loose:  # It starts over on another drive.
                self._contents.trim(need.name, 0)
            need = need._replace(drive=None)
        while lack := space.lack(need):
            victim = self._spare_victim(need.name, lack)
            assert victim is not None
            self._evict(victim, lack)
        drive = space.drive_for(need)
        space.promise(need.name, Part(need.size, drive))
        return drive

    def reserve_loose(self, need: Need, *, displace: bool) -> int | None:
        """The same for loose pieces. Without ``displace`` they get only room that is free."""
        space, name = self._space, need.name
        is_barred = name in self._held or name in self._contents.exclusions or space.quota == Quota()
        if is_barred or not space.could_fit_a_drive(need):
            return None
        growth = Lack(name not in space.loose, need.size - space.loose_size(name))
        while lack := space.lack(need):
            victim = self._victim_of_pieces(name, lack, growth) if displace else None
            if victim is None:
                return None
            self._evict(victim, lack)
        drive = space.drive_for(need)
        space.set_loose(name, Part(need.size, drive, self.now))
        self._touch(name)
        return drive

    def rival(self, need: Need) -> str | None:
        """The object being read that has the most loose pieces, if it has more than this one would."""
        space = self._space
        if need.name in space.drafts:
            return None
        lack = space.lack(need)
        larger = [name for name in sorted(self._in_use) if space.loose_size(name) > need.size]
        lacks_only_bytes = lack.objects <= 0 < lack.bytes < math.inf
        return max(larger, key=space.loose_size) if larger and lacks_only_bytes else None

    def set_in_use(self, name: str, in_use: bool) -> None:
        if in_use:
            self._in_use.add(name)
        else:
            self._in_use.discard(name)
        self._touch(name)

    def shrink(self, max_bytes: float) -> Iterator[None]:
        """Get within a quota that has shrunk. It yields after each eviction."""
        space = self._space
        while excess := space.excess() if self._share.version else Lack(0, space.bytes - max_bytes):
            victim = self._spare_victim("", excess)
            # A cancelled draft is about to go, and no planned copy should go in its place.
            if victim is None and not self._contents.cancelled:
                victim = self._held.last(CopyKind.PLANNED)
            if victim is None:
                return
            self._evict(victim, excess)
            yield

    def expire_loose(self) -> None:
        loose, oldest = self._space.loose, self.now - _LINGER_SECONDS
        for name in [*takewhile(lambda name: loose[name].last_read < oldest, loose)]:
            if name not in self._in_use and name not in self._share:
                self._contents.trim(name, 0)

    def _touch(self, name: str) -> None:
        loose = self._space.loose
        if name in loose:
            loose[name] = loose[name]._replace(last_read=self.now)
            loose.move_to_end(name)

    def _evict(self, name: str, lack: Lack) -> None:
        if name in self._held:
            self._contents.drop(name)
        else:
            left = 0 if lack.objects > 0 else max(self._space.loose_size(name) - lack.bytes, 0)
            self._contents.trim(name, piece_start(int(left)))

    def _spare_victim(self, spared: str, lack: Lack) -> str | None:
        """What goes first of all that no plan wants."""
        return (
            self._cheap_victim(spared, lack, Lack(0, 0))
            or self._weakest()
            or next((name for name in self._space.loose if name != spared), None)
            or self._held.last(CopyKind.KEPT)
        )

    def _victim_of_pieces(self, spared: str, lack: Lack, growth: Lack) -> str | None:
        if self._share.version is None:
            return self._unused_pieces(spared)
        return self._cheap_victim(spared, lack, growth)

    def _cheap_victim(self, spared: str, lack: Lack, growth: Lack) -> str | None:
        """What may go even so that loose pieces can grow by ``growth``."""
        if idle := self._held.last(CopyKind.IDLE):
            return idle
        unused = self._unused_pieces(spared)
        if unused and self._space.loose[unused].last_read < self.now - LOOSE_SECONDS:
            return unused
        return (self._is_within_share(lack, growth) and self._weakest()) or unused

    def _unused_pieces(self, spared: str) -> str | None:
        return next((name for name in self._space.loose if name not in self._in_use and name != spared), None)

    def _weakest(self) -> str | None:
        policy = self._contents.policy
        if not self._held.count[CopyKind.REACTIVE]:
            return None
        weakest = None if policy is None else policy.weakest(self._held)
        is_reactive = weakest is not None and weakest not in self._share.keep
        return weakest if is_reactive else self._held.last(CopyKind.REACTIVE)

    def _is_within_share(self, lack: Lack, growth: Lack) -> bool:
        space = self._space
        most_objects = math.ceil(LOOSE_SHARE * (self._held.count[CopyKind.REACTIVE] + len(space.loose)))
        most_bytes = LOOSE_SHARE * (space.spare_bytes + space.loose_bytes)
        within_objects = lack.objects <= 0 or len(space.loose) + growth.objects <= most_objects
        within_bytes = lack.bytes <= 0 or space.loose_bytes + growth.bytes <= most_bytes
        return within_objects and within_bytes
