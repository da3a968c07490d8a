"""What was learned by verifying large objects, which outlasts their bytes."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy_agent.decisions.pieces import Description, PieceMap
from nearcopy_agent.decisions.sizes import SMALL_BYTES
from nearcopy_agent.storage.drive import Drive
from nearcopy_agent.storage.records import KnownDigest

MAX_DIGESTS = 20_000
_CHECKSUMS_BYTES, _ENTRY_BYTES = 8 << 20, 4096  # which cover up to a terabyte


class _Verified(NamedTuple):
    info: ObjectInfo
    about: Description
    checksums: bytes


class Digests:
    def __init__(self, drives: Sequence[Drive]) -> None:
        self._drives = drives
        self._digests: OrderedDict[str, KnownDigest] = OrderedDict()
        self._verified: OrderedDict[str, _Verified] = OrderedDict()

    def restore(self, digests: Mapping[str, KnownDigest]) -> None:
        self._digests.update(digests)

    def recall(self, name: str, about: Description, info: ObjectInfo) -> str:
        """So that a later miss has the ETag of the earlier hits."""
        known = self._digests.get(name)
        is_same = known and (known.size, known.validator) == (about.size, about.validator)
        return known.sha256 if known and is_same and info.is_current(known.generation) else ""

    def recall_checksums(self, name: str, info: ObjectInfo) -> PieceMap | None:
        """Where a digest is on record, without them each range would need the whole object again."""
        verified = self._verified.get(name)
        return PieceMap.of_verified(*verified) if verified and verified.info == info else None

    def remember(self, name: str, pieces: PieceMap, *, with_checksums: bool) -> None:
        about = pieces.about
        if about.size is None or about.size <= SMALL_BYTES:  # which is hashed each time anyway
            return
        if with_checksums:
            self._remember_checksums(name, _Verified(pieces.info, about, pieces.checksums()))
        if about.validator:
            self.forget(name)
            known = KnownDigest(about.size, about.sha256, about.validator, pieces.info.generation)
            self._digests[name] = known
            for drive in [drive for drive in self._drives if drive.is_open][:1]:
                drive.put("digests", [(name, *known)])
        while len(self._digests) > MAX_DIGESTS:
            self.forget(next(iter(self._digests)))

    def forget(self, name: str) -> None:
        if self._digests.pop(name, None):
            for drive in self._drives:
                drive.delete("digests", [name])

    def _remember_checksums(self, name: str, verified: _Verified) -> None:
        self._verified.pop(name, None)
        self._verified[name] = verified
        total = sum(len(each.checksums) + _ENTRY_BYTES for each in self._verified.values())
        while total > _CHECKSUMS_BYTES and len(self._verified) > 1:
            _, oldest = self._verified.popitem(last=False)
            total -= len(oldest.checksums) + _ENTRY_BYTES
