"""The transfers that are under way, so that all who want an object share one."""

import asyncio
import time
from collections.abc import Callable

from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy_agent.decisions.pieces import PIECE_BYTES
from nearcopy_agent.transfers.progress import Progress, Role
from nearcopy_agent.transfers.reader import Reader
from nearcopy_agent.transfers.shared import Shared
from nearcopy_agent.transfers.transfer import Transfer

# A range that found no room leaves its pieces in memory for a moment, for the range after it.
_LINGER_SECONDS, _MOST_LINGERING, _MOST_LINGERING_BYTES = 5.0, 8, 3 * PIECE_BYTES


class Transfers:
    def __init__(self, shared: Shared) -> None:
        self._shared, self._node = shared, shared.peers.node
        self._by_name: dict[str, Transfer] = {}
        self._lingering: dict[str, tuple[float, Transfer]] = {}  # until when, earliest first
        self._ending: set[asyncio.Task[None]] = set()

    def __contains__(self, name: str) -> bool:
        transfer = self._by_name.get(name)
        return transfer is not None and transfer.progress.is_open

    def reader(self, name: str, role: Role, *, alone: bool = False) -> Reader:
        """``alone`` gives it a transfer of its own, which neither joins nor leaves anything."""
        shared, info = self._shared, self._node.directory.info(name)
        if alone:
            return Reader(Transfer(Progress(name, info, None, shared, alone=True)), role, self._left)
        self.discard_if_outdated(name)
        if name not in self:
            self._by_name[name] = self._revived(name, info) or Transfer(
                Progress(name, info, shared.drafts.find(name, info), shared)
            )
            self._node.loose.set_in_use(name, True)
        return Reader(self._by_name[name], role, self._left)

    def is_needed(self, name: str) -> Callable[[int], bool]:
        """Tells which pieces a reader is about to want."""
        return self._by_name[name].progress.is_needed if name in self else lambda _: False

    def free_a_piece(self, name: str) -> bool:
        return name in self and self._by_name[name].progress.free_a_piece()

    def end_lingering(self, now: float) -> None:
        for name, (until, transfer) in [*self._lingering.items()]:
            if until <= now or len(self._lingering) > _MOST_LINGERING:
                del self._lingering[name]
                transfer.release()

    def has_piece(self, name: str, offset: int) -> bool:
        draft = self._shared.drafts.by_name.get(name)
        return draft is not None and draft.pieces.has(offset // PIECE_BYTES)

    def discard_outdated(self) -> None:
        for name in [*self._by_name]:
            self.discard_if_outdated(name)

    def discard_if_outdated(self, name: str) -> None:
        """A purge or a new digest leaves nothing of what was fetched before it."""
        info, drafts = self._node.directory.info(name), self._shared.drafts
        if name in self and self._by_name[name].progress.info != info:
            self._by_name[name].progress.retire()
        elif name in drafts.by_name and drafts.by_name[name].pieces.info != info:
            drafts.delete(name)
            self._shared.room.settle(name)

    async def close(self) -> None:
        await asyncio.gather(*self._ending, return_exceptions=True)

    def _left(self, reader: Reader) -> None:
        transfer, progress = reader.transfer, reader.progress
        if progress.cursors:
            return transfer.tidy()
        for task in transfer.stop():
            self._ending.add(task)
            task.add_done_callback(self._ending.discard)
        if self._by_name.get(progress.name) is transfer:
            del self._by_name[progress.name]
            self._node.loose.set_in_use(progress.name, False)
        if progress.current and (draft := progress.draft):
            # Small objects are kept by the policy or not at all, as replay has it.
            if progress.is_small or draft.pieces.about.size is None:
                progress.retire()
            elif draft.file:
                self._shared.disk.later(draft.file.close)
            elif (
                progress.is_identified
                and 0 < sum(f.window for f in transfer.flights) <= _MOST_LINGERING_BYTES
            ):
                self._lingering[progress.name] = (now := time.monotonic()) + _LINGER_SECONDS, transfer
                return self.end_lingering(now)
        transfer.release()

    def _revived(self, name: str, info: ObjectInfo) -> Transfer | None:
        _, transfer = self._lingering.pop(name, (0, None))
        if transfer and (transfer.progress.info != info or not transfer.progress.current):
            transfer.release()
            return None
        return transfer
