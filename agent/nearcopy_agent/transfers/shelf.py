"""A transfer's pieces on a drive, within the room that the decisions give them."""

import errno
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple, Protocol

from nearcopy_agent.decisions.pieces import PieceMap
from nearcopy_agent.storage.drafts import Claim, Draft, Drafts
from nearcopy_agent.storage.drive import Drive
from nearcopy_agent.storage.files import DraftFile
from nearcopy_agent.transfers.cursors import Cursors
from nearcopy_agent.transfers.life import Life


class QuotaError(Exception):
    """A fill cannot have ``size`` bytes."""

    def __init__(self, size: int) -> None:
        self.size = size


class Reservations(Protocol):
    """The decisions, as a transfer sees them. These only decide, and so change nothing under their caller."""

    def reserve(self, name: str, size: int, drive: int | None, *, displace: bool) -> int | None: ...
    def rival(self, name: str, size: int, drive: int | None) -> str | None: ...
    def shrank(self, name: str, size: int) -> None: ...
    def set_in_use(self, name: str, in_use: bool) -> None: ...
    def could_ever_hold(self, size: int) -> bool: ...


class Storage(NamedTuple):
    room: Reservations
    drives: Sequence[Drive]
    drafts: Drafts
    make_way: Callable[[Drive], Awaitable[None]]  # until what the decisions have given up is gone


class Shelf:
    def __init__(self, name: str, pieces: PieceMap, life: Life, cursors: Cursors, storage: Storage) -> None:
        self.error: OSError | QuotaError | None = None  # why pieces only pass through memory
        self._name = name
        self._pieces = pieces
        self._life = life
        self._cursors = cursors
        self._room, self._drives, self._drafts, self._make_way = storage
        earlier = self._drafts.get(name)
        self._draft = earlier if earlier and earlier.pieces is pieces else Draft(name, pieces, self._drafts)
        self._draft.is_needed = cursors.is_needed

    @property
    def file(self) -> DraftFile | None:
        return self._draft.file

    @property
    def takes_pieces(self) -> bool:
        return self._life.may_store and not self.error

    @property
    def was_a_copy(self) -> bool:
        """Then a piece that cannot be read may still be under way to a client, and must not be cut out."""
        return self._draft.was_a_copy

    def is_claimed(self, index: int) -> bool:
        return index in self._draft.claims

    # Writing

    def claim(self, index: int, size: int) -> Claim | None:
        """Room for ``size`` bytes of a piece."""
        claim = Claim(index)
        return claim if self.extend(claim, size) else None

    def extend(self, claim: Claim, size: int) -> bool:
        draft = self._draft
        if claim.is_void or not self.takes_pieces:
            return False
        drive = self._reserve(claim, size)
        if drive is None:
            return False
        draft.leave_unless_on(drive)
        if claim.is_void:
            return False
        if draft.file is None:
            draft.place(self._drives[drive])
        claim.size = size
        draft.claims[claim.index] = claim
        return True

    async def write(self, claim: Claim, offset: int, chunk: bytes) -> None:
        """If that fails, the claim is void."""
        if not claim.is_void and self._draft.drive:
            await self._make_way(self._draft.drive)
        if claim.is_void:
            return
        try:
            await self._draft.write(offset, chunk)
        except OSError as error:
            self.release(claim)
            self._fail(error)
        claim.written += len(chunk)

    def store(self, claim: Claim) -> None:
        if not claim.is_void:
            self._draft.store(claim)

    def release(self, claim: Claim) -> None:
        if not claim.is_void:
            self._free(claim.index)

    def changed(self) -> None:
        """What is known of the pieces has."""
        self._draft.changed()

    def _reserve(self, claim: Claim, size: int) -> int | None:
        draft, displace = self._draft, self._may_displace(claim.index)
        while True:
            needed = draft.size - claim.size + size
            drive = self._room.reserve(self._name, needed, draft.drive_number, displace=displace)
            if drive is not None:
                return drive
            if self._cursors.any_is_storing:
                self._fail(QuotaError(needed))
                return None
            rival = self._room.rival(self._name, needed, draft.drive_number) if displace else None
            if not (self._free_a_piece_of(rival) or self._free_a_piece_of(self._name)):
                return None

    def _may_displace(self, index: int) -> bool:
        """Whether a loose piece is worth more than the copies and pieces that it would push out."""
        size = self._pieces.about.size
        if size is None:
            return index > 0  # It is most likely small.
        # One pass over an object larger than the node leaves nothing that could be read again.
        is_futile = self._cursors.is_one_scan(size) and not self._room.could_ever_hold(size)
        return not is_futile and self._cursors.is_needed(index)

    def _free_a_piece_of(self, name: str | None) -> bool:
        draft = self._drafts.get(name) if name else None
        if draft is None or not draft.free_a_piece():
            return False
        self._room.shrank(draft.name, draft.size)
        return True

    def _fail(self, error: OSError | QuotaError) -> None:
        self.error = error
        self._cursors.arrived.notify()

    # Reading

    async def read(self, offset: int, length: int) -> bytes | bytearray:
        return await self._draft.read(offset, length)

    async def read_checked(self, index: int, keep: int) -> bytes | bytearray | None:
        return await self._draft.read_checked(index, keep)

    def discard(self, index: int, *, for_good: bool) -> None:
        """The piece is damaged. ``for_good`` says that it was so before, and is not worth writing again."""
        if for_good:
            self._fail(OSError(errno.EIO, "what is written cannot be read back"))
        if self._pieces.has(index):
            self._free(index)

    def _free(self, index: int) -> None:
        if self._life.may_store:
            self._draft.free([index])
            self._room.shrank(self._name, self._draft.size)
        else:
            self._pieces.remove(index)

    # The end

    def clear(self) -> None:
        """Give up every piece. A file that has become a copy's is only let go."""
        if self._life.may_store:
            self._draft.delete()
            self._room.shrank(self._name, 0)
        else:
            self._draft.abandon()
        self._cursors.arrived.notify()

    def seal(self) -> tuple[Drive, DraftFile]:
        draft = self._draft
        assert draft.drive and draft.file
        draft.seal()
        return draft.drive, draft.file

    def rest(self) -> None:
        self._draft.rest()
