"""Objects that are on a drive in part. This keeps their files and the index in step; not the quota."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable

from nearcopy_agent import clock
from nearcopy_agent.decisions.pieces import PieceMap, checksum
from nearcopy_agent.decisions.room import Part
from nearcopy_agent.decisions.sizes import PIECE_BYTES
from nearcopy_agent.storage.drive import Drive
from nearcopy_agent.storage.files import DraftFile
from nearcopy_agent.storage.records import SavedDraft, encode_draft

_PIECES_SAVED_A_SECOND = 20_000  # A draft's row is written whole, so that of a large one less often.


class Claim:
    """Room for a piece that is being written. Once it is void, nothing that it wrote may be read."""

    def __init__(self, index: int) -> None:
        self.index = index
        self.size = 0  # reserved
        self.written = 0
        self.is_void = False


class Draft:
    """It has a drive and a file from its first claim until it is deleted, and may then get new ones."""

    def __init__(self, name: str, pieces: PieceMap, drafts: "Drafts") -> None:
        self.name = name
        self.pieces = pieces
        self.drive: Drive | None = None
        self.file: DraftFile | None = None
        self.claims: dict[int, Claim] = {}
        self.is_needed: Callable[[int], bool] = _no_piece  # whether a reader is about to want a piece
        self.was_a_copy = False  # Then the kernel may still be sending from it, and must not find holes.
        self.save_at = 0.0
        self._drafts = drafts

    @property
    def size(self) -> int:
        return self.pieces.stored_bytes + sum([claim.size for claim in self.claims.values()])

    @property
    def drive_number(self) -> int | None:
        return None if self.drive is None else self.drive.number

    @property
    def stored_bytes(self) -> int:
        return self.pieces.stored_bytes

    @property
    def part(self) -> Part | None:
        return None if self.drive is None else Part(self.size, self.drive.number)

    def take_over(self, drive: Drive, spelling: str, bad_piece: int) -> Awaitable[None]:
        """Keep the sound pieces of a damaged copy. They can be read once the result has been awaited."""
        self.pieces.add_run(0, self.pieces.count)
        self.place(drive)
        assert self.file
        self.was_a_copy = True
        demoted = drive.demote(spelling, self.file)
        self.free([bad_piece])
        return demoted

    def place(self, drive: Drive, file_name: str = "") -> None:
        self.drive = drive
        self.file = drive.draft_file(file_name)
        self._drafts.add(self)

    def write(self, offset: int, data: bytes) -> asyncio.Future[None]:
        assert self.drive and self.file
        return self.drive.write(self.file, offset, data)

    def store(self, claim: Claim) -> None:
        del self.claims[claim.index]
        self.pieces.add(claim.index)
        self.changed()

    def changed(self) -> None:
        self._drafts.changed(self)

    async def read(self, offset: int, length: int) -> bytes | bytearray:
        """Raises OSError. It is short if the file is."""
        assert self.drive and self.file
        return self.file.read_if_cached(offset, length) or await self.drive.read(
            self.file.read, offset, length
        )

    async def read_checked(self, index: int, keep: int) -> bytes | bytearray | None:
        """The first ``keep`` bytes of a stored piece, if all of it is sound. Raises OSError."""
        assert self.drive and self.file
        file, place = self.file, (index * PIECE_BYTES, self.pieces.length(index))
        expected = self.pieces.checksum_of(index)
        self.pieces.touch(index)

        def checked(data: bytes | bytearray) -> bytes | bytearray | None:
            return None if checksum(data) != expected else data if keep == len(data) else data[:keep]

        if cached := file.read_if_cached(*place):
            return checked(cached)
        return await self.drive.read(lambda: checked(file.read(*place)))

    def free(self, indexes: Iterable[int]) -> None:
        """Give up stored or claimed pieces."""
        stretches: list[tuple[int, float]] = []
        for index in indexes:
            if claim := self.claims.pop(index, None):
                claim.is_void = True
            self.pieces.remove(index)
            stretches.append((index * PIECE_BYTES, (index + 1) * PIECE_BYTES))
        if not self.size:
            self.delete()
        elif self.drive and self.file:
            self.drive.free(self.file, stretches)
            self.changed()

    def free_a_piece(self) -> bool:
        """Give up the least recently read piece that no reader is about to want, if there is one."""
        unused = [] if self.was_a_copy else self.pieces.least_used(1, self.is_needed)
        if unused:
            self.free(unused)
        return bool(unused)

    def trim(self, size: int) -> None:
        if size and not self.was_a_copy:
            self.free(self.pieces.least_used(self.size - size, self.is_needed))
        if self.size > size or not size:
            self.delete()

    def delete(self) -> None:
        """Its checksums stay with whoever is reading it."""
        if self._drafts.remove(self) and self.drive and self.file:
            self.drive.delete_draft(self.file)
        self.abandon()

    def leave_unless_on(self, drive: int) -> None:
        """An object lies on one drive, so to go to another it starts over."""
        if self.drive_number not in (None, drive):
            self.delete()

    def abandon(self) -> None:
        """Read nothing more from its file, and leave that as it is."""
        self._void_claims()
        self.pieces.remove_all()
        self.drive = None
        self.file = None
        self.was_a_copy = False

    def seal(self) -> None:
        """From here on the file is a copy's. It can still be read, but nothing may cut into it."""
        self._drafts.remove(self)
        self._void_claims()

    def rest(self) -> None:
        """Its last reader has left."""
        self.is_needed = _no_piece
        if self.drive and self.file:
            self.drive.close_draft(self.file)

    def _void_claims(self) -> None:
        for claim in self.claims.values():
            claim.is_void = True
        self.claims = {}


def _no_piece(_: int) -> bool:
    return False


class Drafts:
    """Those that have files."""

    def __init__(self) -> None:
        self._by_name: dict[str, Draft] = {}
        self._unsaved: dict[str, Draft] = {}

    def get(self, name: str) -> Draft | None:
        return self._by_name.get(name)

    def size(self, name: str) -> int:
        return self._by_name[name].size if name in self._by_name else 0

    def on(self, drive: Drive) -> list[Draft]:
        return [draft for draft in self._by_name.values() if draft.drive is drive]

    def add(self, draft: Draft) -> None:
        assert draft.name not in self._by_name
        self._by_name[draft.name] = draft

    def remove(self, draft: Draft) -> bool:
        if self._by_name.get(draft.name) is not draft:
            return False
        del self._by_name[draft.name]
        self._unsaved.pop(draft.name, None)
        if draft.drive:
            draft.drive.delete("drafts", [draft.name])
        return True

    def restore(self, name: str, saved: SavedDraft, drive: Drive) -> None:
        """What the last run had written but not recorded is freed."""
        draft = Draft(name, saved.pieces, self)
        draft.place(drive, saved.file_name)
        assert draft.file
        drive.free(draft.file, [*saved.pieces.gaps()])

    def changed(self, draft: Draft) -> None:
        if self._by_name.get(draft.name) is draft:
            self._unsaved[draft.name] = draft

    def save(self, *, all_of_them: bool = False) -> None:
        now = clock.now()
        for draft in [each for each in self._unsaved.values() if all_of_them or each.save_at <= now]:
            del self._unsaved[draft.name]
            pieces = draft.pieces
            if draft.drive and draft.file and pieces.about.size is not None:
                draft.drive.put("drafts", [encode_draft(draft.name, draft.file.name, pieces)])
                draft.save_at = now + pieces.stored_bytes / PIECE_BYTES / _PIECES_SAVED_A_SECOND
