"""The transfers that are under way, so that all who want an object share one."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy_agent import clock
from nearcopy_agent.decisions.pieces import Description, PieceMap
from nearcopy_agent.decisions.sizes import PIECE_BYTES
from nearcopy_agent.transfers import peeking
from nearcopy_agent.transfers.cursors import Role
from nearcopy_agent.transfers.life import TransferStage
from nearcopy_agent.transfers.reader import Reader
from nearcopy_agent.transfers.transfer import Means, Transfer

# A range that found no room leaves its pieces in memory for a moment, for the range after it.
_LINGER_SECONDS, _MOST_LINGERING = 5.0, 8


class Transfers:
    def __init__(self, means: Means, info_of: Callable[[str], ObjectInfo]) -> None:
        self._means = means
        self._origin, self._peers, storage, self._digests, _, self._tasks = means
        self._room = storage.room
        self._drafts = storage.drafts
        self._info_of = info_of
        self._by_name: dict[str, Transfer] = {}
        self._lingering: dict[str, tuple[float, Transfer]] = {}  # until when, earliest first

    def __contains__(self, name: str) -> bool:
        return name in self._by_name and self._by_name[name].is_joinable

    @contextmanager
    def reading(
        self, name: str, role: Role, *, alone: bool = False, like: PieceMap | None = None
    ) -> Iterator[tuple[Transfer, Reader]]:
        """``alone`` gives the reader a transfer of its own, which neither joins nor leaves anything.

        With ``like``, only that verified version will do.
        """
        info = self._info_of(name)
        draft = self._drafts.get(name)
        is_repairable = like and draft and draft.pieces.is_verified and draft.pieces.about == like.about
        if alone or (like and not is_repairable):
            transfer = Transfer(name, info, like, TransferStage.DETACHED, self._means)
        else:
            transfer = self._shared(name, info)
        reader = transfer.reader(role)
        try:
            yield transfer, reader
        finally:
            reader.close()
            self._left(transfer)

    async def peek(self, name: str) -> tuple[Description, str, bool]:
        """What the object is, who said so, and whether it may not be kept. Raises FetchError."""
        info = self._info_of(name)
        self.discard_if_outdated(name)
        if draft := self._drafts.get(name):
            return draft.pieces.about, "local", False
        if about := await peeking.ask_holders(name, info, self._peers):
            return about, "peer", False
        about, is_no_store = await peeking.ask_origin(name, info, self._origin)
        sha256 = about.sha256 or self._digests.recall(name, about, info)
        return about._replace(sha256=sha256), "origin", is_no_store

    def has_piece(self, name: str, offset: int) -> bool:
        draft = self._drafts.get(name)
        return draft is not None and draft.pieces.has(offset // PIECE_BYTES)

    def end_lingering(self, now: float) -> None:
        for name, (until, transfer) in [*self._lingering.items()]:
            if until <= now or len(self._lingering) > _MOST_LINGERING:
                del self._lingering[name]
                transfer.close()

    def discard_outdated(self) -> None:
        for name in [*self._by_name]:
            self.discard_if_outdated(name)

    def discard_if_outdated(self, name: str) -> None:
        """A purge or a new digest leaves nothing of what was fetched before it."""
        info = self._info_of(name)
        if name in self and self._by_name[name].info != info:
            self._by_name[name].detach()
        draft = self._drafts.get(name)
        if draft and draft.pieces.info != info:
            draft.delete()
            self._room.shrank(name, 0)

    def discard_all(self) -> None:
        """Purges were missed."""
        self.end_lingering(float("inf"))
        for transfer in self._by_name.values():
            transfer.detach()

    async def close(self) -> None:
        self.end_lingering(float("inf"))
        await self._tasks.wait()

    def _shared(self, name: str, info: ObjectInfo) -> Transfer:
        self.discard_if_outdated(name)
        if name not in self:
            self._by_name[name] = self._revived(name, info) or self._new(name, info)
            self._room.set_in_use(name, True)
        return self._by_name[name]

    def _new(self, name: str, info: ObjectInfo) -> Transfer:
        draft = self._drafts.get(name)
        earlier = draft.pieces if draft else self._digests.recall_checksums(name, info)
        return Transfer(name, info, earlier, TransferStage.SHARED, self._means)

    def _revived(self, name: str, info: ObjectInfo) -> Transfer | None:
        _, transfer = self._lingering.pop(name, (0, None))
        if transfer and (transfer.info != info or self._drafts.get(name)):
            transfer.close()
            return None
        return transfer

    def _left(self, transfer: Transfer) -> None:
        name = transfer.name
        if transfer.has_readers:
            transfer.tidy()
            return
        transfer.settle()
        if self._by_name.get(name) is transfer:
            del self._by_name[name]
            self._room.set_in_use(name, False)
        if transfer.stage is TransferStage.LINGERING:
            self._lingering[name] = clock.now() + _LINGER_SECONDS, transfer
            self.end_lingering(clock.now())
