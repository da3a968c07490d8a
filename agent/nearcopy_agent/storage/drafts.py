"""Objects that are on the disk in part, and the digests of large ones that have left it."""

from collections import OrderedDict
from collections.abc import Callable, Iterable
from pathlib import PurePath

from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy_agent.decisions.pieces import PIECE_BYTES, SMALL_BYTES, Description, PieceMap
from nearcopy_agent.decisions.quota import Copy
from nearcopy_agent.storage.files import DraftFile, Files
from nearcopy_agent.storage.index import CacheIndex, draft_row
from nearcopy_agent.storage.threads import FileThread

MAX_DIGESTS = 20_000
_VERIFIED_BYTES, _ENTRY_BYTES = 8 << 20, 4096  # of checksums, which cover up to a terabyte


class Draft:
    """A piece is *claimed* from when it has room until it is stored, or given up."""

    def __init__(self, pieces: PieceMap, file: DraftFile | None = None) -> None:
        self.pieces, self.file = pieces, file
        self.claims: dict[int, int] = {}  # the bytes reserved for each

    @property
    def size(self) -> int:
        return self.pieces.stored_bytes + sum(self.claims.values())


class Drafts:
    """Keeps the files and the index in step with the drafts. The caller sees to the quota."""

    def __init__(self, files: Files, index: CacheIndex, disk: FileThread) -> None:
        self._files, self._index, self._disk = files, index, disk
        self._unsaved: set[str] = set()
        self._digests = OrderedDict(index.digests())
        self._verified: OrderedDict[str, PieceMap] = OrderedDict()  # with no pieces
        self.by_name = {
            name: Draft(pieces, files.draft(file_name))
            for name, (file_name, pieces) in index.drafts().items()
        }

    def tidy(self) -> None:
        """Free what the last run had written but not recorded."""
        for draft in self.by_name.values():
            if draft.file:
                self._disk.later(draft.file.free, [*draft.pieces.gaps()])

    def find(self, name: str, info: ObjectInfo) -> Draft | None:
        """The object's pieces or, if it has none but was verified lately, their checksums."""
        if name not in self.by_name and (seen := self._verified.get(name)) and seen.info == info:
            return Draft(PieceMap(info, seen.about, bytearray(seen.checksums), verified=True))
        return self.by_name.get(name)

    def size(self, name: str) -> int:
        return self.by_name[name].size if name in self.by_name else 0

    def file_for(self, name: str, draft: Draft) -> DraftFile:
        self.by_name[name] = draft
        draft.file = draft.file or self._files.draft()
        return draft.file

    def changed(self, name: str) -> None:
        self._unsaved.add(name)

    def save(self) -> None:
        names, self._unsaved = self._unsaved, set()
        rows = [
            draft_row(name, PurePath(draft.file.path).name, draft.pieces)
            for name in names
            if (draft := self.by_name.get(name)) and draft.file and draft.pieces.about.size is not None
        ]
        if rows:
            self._disk.later(self._index.put, "drafts", rows)

    def free(self, name: str, indexes: Iterable[int]) -> None:
        """Give up stored or claimed pieces."""
        draft, stretches = self.by_name[name], []
        for index in indexes:
            if draft.claims.pop(index, None) is None:
                draft.pieces.remove(index)
            stretches.append((index * PIECE_BYTES, (index + 1) * PIECE_BYTES))
        if not draft.size or draft.file is None:
            self.delete(name)
        else:
            self._disk.later(draft.file.free, stretches)
            self.changed(name)

    def trim(self, name: str, size: int, is_needed: Callable[[int], bool]) -> None:
        if (draft := self.by_name.get(name)) and size and not (draft.file and draft.file.was_a_copy):
            self.free(name, draft.pieces.least_used(draft.size - size, is_needed))
        if self.size(name) > size or not size:
            self.delete(name)

    def delete(self, name: str) -> None:
        """Its checksums stay with whoever is reading it."""
        if draft := self.take(name):
            draft.pieces.remove_all()
            draft.claims.clear()
            if draft.file:
                self._disk.later(draft.file.delete)
            draft.file = None

    def take(self, name: str) -> Draft | None:
        """Stop keeping track of a draft, and leave its file."""
        if draft := self.by_name.pop(name, None):
            self._disk.later(self._index.delete, "drafts", [name])
        return draft

    def from_copy(self, name: str, copy: Copy, info: ObjectInfo, bad_piece: int) -> None:
        """Keep the sound pieces of a damaged copy."""
        assert copy.checksums is not None
        pieces = PieceMap(info, copy.about, bytearray(copy.checksums), verified=True)
        for index in range(pieces.count):
            pieces.add(index)
        file = self.file_for(name, Draft(pieces))
        file.was_a_copy = True
        self._disk.later(self._files.demote, name, file)
        self._disk.later(self._index.delete, "copies", [name])
        self.free(name, [bad_piece])

    def remember(self, name: str, pieces: PieceMap, *, with_checksums: bool) -> None:
        """Keep what was learned by verifying a large object. A small one is hashed each time anyway."""
        about, generation = pieces.about, pieces.info.generation
        if not about.size or about.size <= SMALL_BYTES:
            return
        # Where a digest is on record, without them each range would need the whole object again.
        if with_checksums:
            self._verified.pop(name, None)
            self._verified[name] = PieceMap(pieces.info, about, bytearray(pieces.checksums))
            total = sum(len(each.checksums) + _ENTRY_BYTES for each in self._verified.values())
            while total > _VERIFIED_BYTES and len(self._verified) > 1:
                total -= len(self._verified.popitem(last=False)[1].checksums) + _ENTRY_BYTES
        if about.validator:  # so that a later miss has the ETag of the earlier hits
            self._digests[name] = row = about.size, about.sha256, about.validator, generation
            self._digests.move_to_end(name)
            self._disk.later(self._index.put, "digests", [(name, *row)])
            if len(self._digests) > MAX_DIGESTS:
                self._disk.later(self._index.delete, "digests", [self._digests.popitem(last=False)[0]])

    def recall_digest(self, name: str, about: Description, info: ObjectInfo) -> str:
        size, sha256, validator, generation = self._digests.get(name, (0, "", "", ""))
        return (
            sha256
            if (size, validator) == (about.size, about.validator) and info.is_current(generation)
            else ""
        )

    def forget_digest(self, name: str) -> None:
        if self._digests.pop(name, None):
            self._disk.later(self._index.delete, "digests", [name])
