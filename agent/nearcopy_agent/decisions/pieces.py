"""An object as pieces: which version they belong to, their checksums, and which are on a drive."""

import math
from collections.abc import Callable, Iterator
from enum import Enum, auto
from typing import NamedTuple

from xxhash import xxh3_64_digest

from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy_agent.decisions.runs import Runs
from nearcopy_agent.decisions.sizes import CHECKSUM_BYTES, NO_END, PIECE_BYTES

_BLOCK_PIECES = 64

checksum = xxh3_64_digest


def pieces_between(start: int, stop: int) -> range:
    return range(start // PIECE_BYTES, -(-stop // PIECE_BYTES))


def piece_start(offset: int) -> int:
    return offset - offset % PIECE_BYTES


def piece_stop(offset: int) -> int:
    """The first boundary of pieces at or after ``offset``."""
    return piece_start(offset + PIECE_BYTES - 1)


class Description(NamedTuple):
    """What a source says about one version of an object."""

    size: int | None = None
    sha256: str = ""  # what the bytes must hash to, if that is known
    content_type: str = ""
    modified: int | None = None  # the origin's Last-Modified, in seconds since the epoch
    validator: str = ""  # from the origin, and different for any other version; empty if it gives none
    encoding: str = ""  # the origin's Content-Encoding, which is passed on and never undone


class Copy(NamedTuple):
    """The record of a verified object on one of this node's drives."""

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

    def checksum_of(self, index: int) -> bytes | None:
        return self.checksums and self.checksums[index * CHECKSUM_BYTES : (index + 1) * CHECKSUM_BYTES]


class Proof(Enum):
    """How sure it is that the pieces are one object, and the right one."""

    VOUCHED = auto()  # Their source vouches for them.
    DOUBTFUL = auto()  # They are of one version, which is the right one only if its digest turns out so.
    MIXED = auto()  # They may be of two versions. Only the digest can tell.
    VERIFIED = auto()  # All checksums are known, and belong to bytes that hash to the SHA-256.


class PieceMap:
    """One version of an object. Its memory follows the pieces that were seen, not the object's size.

    A checksum outlasts its piece, so a piece that is fetched again must match it.
    """

    def __init__(self, info: ObjectInfo, about: Description, proof: Proof = Proof.VOUCHED) -> None:
        self.info = info  # the catalog entry under which it was fetched
        self.about = about
        self.proof = proof
        self.seen = Runs()  # the pieces whose checksums are known
        self.stored = Runs()  # those on the drive
        self.stored_bytes = 0
        self._blocks: dict[int, bytearray] = {}  # of checksums
        self._by_last_read: dict[int, None] = {}  # the stored pieces, least recently read first

    @classmethod
    def of_verified(cls, info: ObjectInfo, about: Description, checksums: bytes) -> "PieceMap":
        pieces = cls(info, about, Proof.VERIFIED)
        pieces.record_run(0, checksums)
        return pieces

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
    def is_verified(self) -> bool:
        return self.proof is Proof.VERIFIED

    @property
    def is_in_doubt(self) -> bool:
        return self.proof in (Proof.DOUBTFUL, Proof.MIXED)

    def length(self, index: int) -> int:
        return min(PIECE_BYTES, self.end - index * PIECE_BYTES)

    # Checksums

    def checksum_of(self, index: int) -> bytes | None:
        return self._checksums(index, index + 1) if index in self.seen else None

    def record(self, index: int, found: bytes) -> bool:
        """Returns whether the piece is the one seen before, if any was."""
        if known := self.checksum_of(index):
            return known == found
        self.record_run(index, found)
        return True

    def record_run(self, first: int, checksums: bytes) -> None:
        stop = first + len(checksums) // CHECKSUM_BYTES
        taken = 0
        for block, place in self._places(first, stop):
            length = place.stop - place.start
            if block not in self._blocks:
                self._blocks[block] = bytearray(_BLOCK_PIECES * CHECKSUM_BYTES)
            self._blocks[block][place] = checksums[taken : taken + length]
            taken += length
        self.seen.add(first, stop)

    def checksums(self) -> bytes:
        """Of all the pieces that were seen, in order."""
        return b"".join([self._checksums(start, stop) for start, stop in self.seen])

    def _checksums(self, start: int, stop: int) -> bytes:
        return b"".join([self._blocks[block][place] for block, place in self._places(start, stop)])

    @staticmethod
    def _places(start: int, stop: int) -> Iterator[tuple[int, slice]]:
        while start < stop:
            block, first = divmod(start, _BLOCK_PIECES)
            count = min(_BLOCK_PIECES - first, stop - start)
            yield block, slice(first * CHECKSUM_BYTES, (first + count) * CHECKSUM_BYTES)
            start += count

    # Stored pieces

    def has(self, index: int) -> bool:
        return index in self._by_last_read

    def first_missing(self, offset: int) -> int:
        """The start of the first piece that is not stored, from the one at ``offset`` on."""
        return self.stored.first_outside(offset // PIECE_BYTES) * PIECE_BYTES

    def first_stored(self, offset: int) -> int:
        index = self.stored.first_inside(offset // PIECE_BYTES)
        return NO_END if index is None else index * PIECE_BYTES

    def add(self, index: int) -> None:
        if not self.has(index):
            self.stored.add(index, index + 1)
            self.stored_bytes += self.length(index)
        self.touch(index)

    def add_run(self, start: int, stop: int) -> None:
        """None of them is stored yet."""
        self.stored.add(start, stop)
        self.stored_bytes += min(stop * PIECE_BYTES, self.end) - start * PIECE_BYTES
        self._by_last_read.update(dict.fromkeys(range(start, stop)))

    def remove(self, index: int) -> None:
        if self.has(index):
            del self._by_last_read[index]
            self.stored.remove(index)
            self.stored_bytes -= self.length(index)

    def remove_all(self) -> None:
        self.stored = Runs()
        self.stored_bytes = 0
        self._by_last_read = {}

    def touch(self, index: int) -> None:
        self._by_last_read.pop(index, None)
        self._by_last_read[index] = None

    def least_used(self, size: float, is_needed: Callable[[int], bool]) -> list[int]:
        """Pieces that take ``size`` bytes or just more, if there are so many that are not needed."""
        chosen = []
        for index in self._by_last_read:
            if size <= 0:
                break
            if not is_needed(index):
                chosen.append(index)
                size -= self.length(index)
        return chosen

    def gaps(self) -> Iterator[tuple[int, float]]:
        """The stretches of the file, in bytes, that hold no stored piece. The last has no end."""
        offset = 0
        for start, stop in self.stored:
            if start:
                yield offset, start * PIECE_BYTES
            offset = stop * PIECE_BYTES
        yield offset, math.inf
