"""The one account of what a node holds and has promised, against its quota and its drives' room."""

import math
from collections import Counter, OrderedDict
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from nearcopy_agent.decisions.holdings import CopyKind, Holding, HoldingTable
from nearcopy_agent.decisions.room import DriveRoom, Part, Quota

_LOTS = 1 << 32


class Need(NamedTuple):
    """An object is to take ``size`` bytes in all: on ``drive`` if it has pieces there, else on any."""

    name: str
    size: int
    drive: int | None = None


class Lack(NamedTuple):
    objects: float
    bytes: float

    def __bool__(self) -> bool:
        return self.objects > 0 or self.bytes > 0


class Space:
    """An object takes room in one of three ways: as a copy, as a draft of one, or as loose pieces.

    Loose pieces are what reads have left of an object that neither the plan nor the policy keeps.
    """

    def __init__(self, quota: Quota, drives: int) -> None:
        self.quota = quota
        self.drives = [DriveRoom()] * drives
        self.held = HoldingTable()
        self.drafts: dict[str, Part] = {}
        self.loose: OrderedDict[str, Part] = OrderedDict()  # least recently read first
        self.bytes = 0  # of all three kinds
        self.loose_bytes = 0
        self.held_bytes = Counter[int]()  # by drive, as are the next two
        self._used_bytes = Counter[int]()
        self._draft_bytes = Counter[int]()
        self._misfit_bytes = 0  # of the largest object for which the free room lay on too many drives

    @property
    def spare_objects(self) -> int:
        return len(self.held) - self.held.count[CopyKind.PLANNED]

    @property
    def spare_bytes(self) -> int:
        return self.held.bytes.total() - self.held.bytes[CopyKind.PLANNED]

    @property
    def room(self) -> float:
        """The bytes that the drives can hold in all."""
        return sum(drive.bytes for drive in self.drives)

    @property
    def dependable_room(self) -> float:
        """What a plan can count on. A copy lies on one drive, so each but one may be left with a gap."""
        gaps = max(sum([drive.bytes > 0 for drive in self.drives]) - 1, 0)
        return min(max(self.room - gaps * self._misfit_bytes, self.held.bytes[CopyKind.PLANNED]), self.room)

    def is_writable(self, drive: int) -> bool:
        return not self.drives[drive].trouble

    def part(self, name: str) -> Part | None:
        return self.drafts.get(name) or self.loose.get(name)

    def loose_size(self, name: str) -> int:
        return self.loose[name].size if name in self.loose else 0

    # What fits

    def excess(self) -> Lack:
        """By how much the quota is exceeded now."""
        objects = len(self.held) + len(self.drafts) + len(self.loose)
        return Lack(objects - self.quota.objects, self.bytes - self.quota.bytes)

    def lack(self, need: Need) -> Lack:
        """What must go before the need fits both the quota and a drive."""
        objects, size = self.excess()
        part = self.part(need.name)
        on_a_drive = min((self._lack_on(drive, need) for drive in self._drives_for(need)), default=math.inf)
        return Lack(objects + (part is None), max(size + need.size - (part.size if part else 0), on_a_drive))

    def could_fit(self, need: Need) -> bool:
        """Whether it would fit once every spare copy and loose piece was gone."""
        own = self.drafts.get(need.name)
        objects = self.held.count[CopyKind.PLANNED] + len(self.drafts) + (own is None)
        size = self.held.bytes[CopyKind.PLANNED] + self._draft_bytes.total() - (own.size if own else 0)
        within_quota = objects <= self.quota.objects and size + need.size <= self.quota.bytes
        return within_quota and self.could_fit_a_drive(need)

    def could_fit_a_drive(self, need: Need) -> bool:
        own = self.drafts.get(need.name)
        for drive in self._drives_for(need):
            fixed = self.held.planned_bytes[drive] + self._draft_bytes[drive]
            if own and own.drive == drive:
                fixed -= own.size
            if fixed + need.size <= self.drives[drive].bytes:
                return True
        return False

    def why_no_room(self, name: str, size: int) -> str:
        if self.could_fit_a_drive(Need(name, size)):
            return "there is no room for it within the quota"
        troubles = [drive.trouble for drive in self.drives if drive.trouble]
        if len(troubles) == len(self.drives):
            return f"cannot write it ({troubles[0]})"
        return "cannot write it (there is no room for it on any drive)"

    def drive_for(self, need: Need) -> int:
        """Of the drives on which it fits, by weighted rendezvous hashing, so that all fill at one pace."""
        fitting = [drive for drive in self._drives_for(need) if self._lack_on(drive, need) <= 0]
        if len(fitting) == 1:
            return fitting[0]

        def rank(drive: int) -> float:
            lot = (xxh3_64_intdigest(need.name.encode(), drive) % _LOTS + 0.5) / _LOTS
            return self.drives[drive].bytes / -math.log(lot)

        return max(fitting, key=rank)

    def _drives_for(self, need: Need) -> list[int]:
        drives = range(len(self.drives)) if need.drive is None else (need.drive,)
        return [drive for drive in drives if self.is_writable(drive)]

    def _lack_on(self, drive: int, need: Need) -> float:
        part = self.part(need.name)
        own = part.size if part and part.drive == drive else 0
        return self._used_bytes[drive] - own + need.size - self.drives[drive].bytes

    # Entries

    def add(self, name: str, holding: Holding, kind: CopyKind) -> None:
        self.held.add(name, holding, kind)
        self.held_bytes[holding.drive] += holding.size
        self._use(holding.drive, holding.size)

    def remove(self, name: str) -> Holding:
        holding = self.held[name]
        self.held.remove(name)
        self.held_bytes[holding.drive] -= holding.size
        self._use(holding.drive, -holding.size)
        return holding

    def promise(self, name: str, part: Part) -> None:
        """Loose pieces of the object become part of its draft."""
        self.set_loose(name, None)
        if name in self.drafts:
            self.release(name)
        self.drafts[name] = part
        self._draft_bytes[part.drive] += part.size
        self._use(part.drive, part.size)

    def refused(self, need: Need) -> None:
        fits_an_empty_drive = need.size <= max(drive.bytes for drive in self.drives)
        if fits_an_empty_drive and not self.could_fit_a_drive(need._replace(drive=None)):
            self._misfit_bytes = max(self._misfit_bytes, need.size)

    def release(self, name: str) -> None:
        part = self.drafts.pop(name)
        self._draft_bytes[part.drive] -= part.size
        self._use(part.drive, -part.size)

    def set_loose(self, name: str, part: Part | None) -> None:
        """They keep their place in the order."""
        before = self.loose.get(name)
        if before:
            self.loose_bytes -= before.size
            self._use(before.drive, -before.size)
        if part is None or not part.size:
            self.loose.pop(name, None)
            return
        self.loose[name] = part
        self.loose_bytes += part.size
        self._use(part.drive, part.size)

    def _use(self, drive: int, size: int) -> None:
        self.bytes += size
        self._used_bytes[drive] += size
