"""What the decisions know of each copy. The rest of its record stays in its drive's index."""

from array import array
from collections import Counter
from collections.abc import Iterator, Mapping
from enum import IntEnum
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from nearcopy.adaptive.split_dict import SplitDict
from nearcopy.fleet.protocol.sync_messages import ObjectInfo


class CopyKind(IntEnum):
    """Who wants a copy. All but planned ones are *spare*, and yield their room from the last one up."""

    PLANNED = 1
    KEPT = 2  # Other nodes still need it.
    REACTIVE = 3  # The cache policy wants it.
    IDLE = 4


def fingerprint(sha256: str) -> int:
    return xxh3_64_intdigest(sha256.encode())


class Holding(NamedTuple):
    size: int
    drive: int = 0
    generation: str = ""
    fingerprint: int = 0  # of its SHA-256
    has_slash: bool = False  # The coordinator knows it by the name with a leading slash.

    def agrees_with(self, info: ObjectInfo) -> bool:
        same_digest = not info.sha256 or fingerprint(info.sha256) == self.fingerprint
        return same_digest and info.is_current(self.generation) and info.size in (None, self.size)


_VACANT = 0  # in place of a kind


class HoldingTable(Mapping[str, Holding]):
    """Columns with a slot for each copy, which take 90 bytes beside its name.

    Copies may come and go during an iteration. One that stays is met exactly once.
    """

    def __init__(self) -> None:
        self.count: Counter[CopyKind] = Counter()
        self.bytes: Counter[CopyKind] = Counter()
        self.planned_bytes: Counter[int] = Counter()  # by drive
        self._on_drive: Counter[int] = Counter()
        self._slots = SplitDict[int]()
        self._vacant: list[int] = []
        self._names: list[str] = []
        self._sizes = array("q")
        self._fingerprints = array("Q")
        self._drives = bytearray()
        self._slashes = bytearray()
        self._kinds = bytearray()
        self._generations: dict[str, str] = {}  # of the few objects that were ever purged

    def __contains__(self, name: object) -> bool:
        return name in self._slots

    def __len__(self) -> int:
        return len(self._names) - len(self._vacant)

    def __iter__(self) -> Iterator[str]:
        return filter(None, self._names)

    def __getitem__(self, name: str) -> Holding:
        slot = self._slots[name]
        generation = self.generation(name)
        has_slash = bool(self._slashes[slot])
        return Holding(self._sizes[slot], self._drives[slot], generation, self._fingerprints[slot], has_slash)

    def size(self, name: str) -> int:
        return self._sizes[self._slots[name]]

    def generation(self, name: str) -> str:
        return self._generations.get(name, "")

    def has_slash(self, name: str) -> bool:
        slot = self._slots.get(name)
        return slot is not None and self._slashes[slot] == 1

    def interned(self, name: str) -> str:
        """The string that is kept here, if any is, so that other tables need no second one."""
        slot = self._slots.get(name)
        return name if slot is None else self._names[slot]

    def last(self, kind: CopyKind) -> str | None:
        return self._names[self._kinds.rindex(kind)] if self.count[kind] else None

    def has_any_on(self, drive: int) -> bool:
        return self._on_drive[drive] > 0

    def add(self, name: str, holding: Holding, kind: CopyKind) -> None:
        slot = self._vacant.pop() if self._vacant else self._new_slot()
        self._slots[name] = slot
        self._names[slot] = name
        self._sizes[slot] = holding.size
        self._fingerprints[slot] = holding.fingerprint
        self._drives[slot] = holding.drive
        self._slashes[slot] = holding.has_slash
        self._kinds[slot] = kind
        if holding.generation:
            self._generations[name] = holding.generation
        self._on_drive[holding.drive] += 1
        self._tally(slot, 1)

    def remove(self, name: str) -> None:
        slot = self._slots.pop(name)
        self._tally(slot, -1)
        self._on_drive[self._drives[slot]] -= 1
        self._names[slot] = ""
        self._kinds[slot] = _VACANT
        self._generations.pop(name, None)
        self._vacant.append(slot)

    def set_kind(self, name: str, kind: CopyKind) -> None:
        slot = self._slots[name]
        if self._kinds[slot] != kind:
            self._tally(slot, -1)
            self._kinds[slot] = kind
            self._tally(slot, 1)

    def set_slash(self, name: str, has_slash: bool) -> None:
        self._slashes[self._slots[name]] = has_slash

    def _new_slot(self) -> int:
        self._names.append("")
        for column in (self._sizes, self._fingerprints, self._drives, self._slashes, self._kinds):
            column.append(0)
        return len(self._names) - 1

    def _tally(self, slot: int, sign: int) -> None:
        kind = _KINDS[self._kinds[slot]]
        size = sign * self._sizes[slot]
        self.count[kind] += sign
        self.bytes[kind] += size
        if kind is CopyKind.PLANNED:
            self.planned_bytes[self._drives[slot]] += size


_KINDS = {kind.value: kind for kind in CopyKind}
