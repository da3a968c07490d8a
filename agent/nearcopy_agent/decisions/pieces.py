"""An object as pieces: which version they belong to, their checksums, and which are on the disk."""

import math
from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from xxhash import xxh3_64_digest

from nearcopy.adaptive import cache
from nearcopy.fleet.protocol.sync_messages import ObjectInfo

PIECE_BYTES = 1 << 20  # part of the cache's format, and of the protocol between agents
CHECKSUM_BYTES = 8
SMALL_BYTES = cache.SMALL_BYTES  # Such an object is fetched and checked whole before any of it is sent.
MAX_OBJECT_BYTES = 5 << 40
NO_END = 1 << 62  # the end of an object whose size is not known

_NO_CHECKSUM = bytes(CHECKSUM_BYTES)

checksum = xxh3_64_digest


def pieces_between(start: int, stop: int) -> range:
    return range(start // PIECE_BYTES, -(-stop // PIECE_BYTES))


def piece_start(offset: int) -> int:
    return offset - offset % PIECE_BYTES


class Description(NamedTuple):
    """What a source says about one version of an object."""

    size: int | None = None
    sha256: str = ""  # what the bytes must hash to, if that is known
    content_type: str = ""
    modified: int | None = None  # the origin's Last-Modified, in seconds since the epoch
    validator: str = ""  # from the origin, and different for any other version; empty if it gives none
    encoding: str = ""  # the origin's Content-Encoding, which is passed on and never undone


class Likeness(Enum):
    SAME = auto()
    DIFFERENT = auto()
    UNKNOWN = auto()


def compare(known: Description, offered: Description) -> Likeness:
    if known.size != offered.size and None not in (known.size, offered.size):
        return Likeness.DIFFERENT
    for ours, theirs in ((known.sha256, offered.sha256), (known.validator, offered.validator)):
        if ours and theirs:
            return Likeness.SAME if ours == theirs else Likeness.DIFFERENT
    return Likeness.UNKNOWN


@dataclass(slots=True, eq=False)
class PieceMap:
    """One version of an object. A checksum outlasts its piece, so a piece fetched again must match it."""

    info: ObjectInfo  # the catalog entry under which it was fetched
    about: Description
    checksums: bytearray = field(default_factory=bytearray)  # zeros where a piece has not been seen
    stored: bytearray = field(default_factory=bytearray)  # 1 for each piece on the disk
    verified: bool = False  # All checksums are known, and belong to bytes that hash to about.sha256.
    doubtful: bool = False  # Some piece is right only if the whole turns out to be.
    stored_bytes: int = 0
    _last_read: "array[int]" = field(default_factory=lambda: array("Q"))
    _reads: int = 0

    def __post_init__(self) -> None:
        self._last_read.frombytes(bytes(8 * len(self.stored)))
        if count := self.stored.count(1):
            last = self.stored.rindex(1)
            self.stored_bytes = (count - 1) * PIECE_BYTES + self.length(last)

    @property
    def end(self) -> int:
        return NO_END if self.about.size is None else self.about.size

    @property
    def count(self) -> int:
        return -(-self.end // PIECE_BYTES)

    @property
    def is_whole(self) -> bool:
        return self.stored_bytes == self.end

    @property
    def seen_bytes(self) -> int:
        """The end of the last piece whose checksum is known."""
        return len(self.checksums) // CHECKSUM_BYTES * PIECE_BYTES

    @property
    def seen_without_gaps(self) -> bool:
        return bool(np.frombuffer(bytes(self.checksums), np.uint64).all())

    def length(self, index: int) -> int:
        return min(PIECE_BYTES, self.end - index * PIECE_BYTES)

    def checksum_of(self, index: int) -> bytes | None:
        found = bytes(self.checksums[index * CHECKSUM_BYTES : (index + 1) * CHECKSUM_BYTES])
        return found if found and found != _NO_CHECKSUM else None

    def record(self, index: int, found: bytes) -> bool:
        """Returns whether the piece is the one seen before, if any was."""
        if known := self.checksum_of(index):
            return known == found
        self.checksums += bytes(max((index + 1) * CHECKSUM_BYTES - len(self.checksums), 0))
        self.checksums[index * CHECKSUM_BYTES : (index + 1) * CHECKSUM_BYTES] = found
        return True

    def has(self, index: int) -> bool:
        return index < len(self.stored) and self.stored[index] == 1

    def first_missing(self, index: int) -> int:
        found = self.stored.find(0, index)
        return found if found >= 0 else max(index, len(self.stored))

    def first_stored(self, index: int) -> int:
        found = self.stored.find(1, index)
        return found if found >= 0 else self.count

    def add(self, index: int) -> None:
        if (more := index + 1 - len(self.stored)) > 0:
            self.stored += bytes(more)
            self._last_read.frombytes(bytes(8 * more))
        self.stored_bytes += 0 if self.stored[index] else self.length(index)
        self.stored[index] = 1
        self.touch(index)

    def remove(self, index: int) -> None:
        self.stored_bytes -= self.length(index) if self.stored[index] else 0
        self.stored[index] = 0

    def remove_all(self) -> None:
        self.stored, self._last_read, self.stored_bytes = bytearray(), array("Q"), 0

    def touch(self, index: int) -> None:
        self._reads += 1
        self._last_read[index] = self._reads

    def least_used(self, size: float, is_needed: Callable[[int], bool]) -> list[int]:
        """Pieces that take ``size`` bytes or just more, if there are so many that are not needed."""
        present = np.flatnonzero(np.array(self.stored, np.uint8))
        chosen = []
        for index in map(int, present[np.argsort(np.array(self._last_read)[present], kind="stable")]):
            if size <= 0:
                break
            if not is_needed(index):
                chosen.append(index)
                size -= self.length(index)
        return chosen

    def gaps(self) -> Iterator[tuple[int, float]]:
        """The stretches of the file, in bytes, that hold no stored piece. The last has no end."""
        index = self.first_missing(0)
        while (stop := self.stored.find(1, index)) >= 0:
            yield index * PIECE_BYTES, stop * PIECE_BYTES
            index = self.first_missing(stop)
        yield index * PIECE_BYTES, math.inf
