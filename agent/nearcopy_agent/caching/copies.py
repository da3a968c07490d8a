"""Opens the copies that the node holds, and deals with those that prove damaged."""

from collections.abc import Awaitable, Callable, Sequence
from functools import partial

from nearcopy.fleet.runtime.daemon import warn
from nearcopy_agent.caching.cache import Cache
from nearcopy_agent.caching.kept_open import KeptOpen
from nearcopy_agent.decisions.holdings import fingerprint
from nearcopy_agent.decisions.node_state import NodeState
from nearcopy_agent.decisions.pieces import PieceMap
from nearcopy_agent.decisions.sizes import PIECE_BYTES
from nearcopy_agent.metrics import Counts
from nearcopy_agent.shared_work import SharedWork
from nearcopy_agent.storage.drafts import Draft, Drafts
from nearcopy_agent.storage.drive import Drive
from nearcopy_agent.storage.files import PASSING_ERRORS
from nearcopy_agent.storage.open_copy import Cause, OpenCopy, UnreadableError
from nearcopy_agent.transfers.table import Transfers

# A copy of format 1 up to this size gets its checksums before it is served.
_VERIFY_FIRST_BYTES = 64 * PIECE_BYTES


class _DroppedError(Exception):
    """Ends the verification of a copy that is no longer held, whose file must not stay open."""


class HeldCopies:
    def __init__(
        self,
        cache: Cache,
        node: NodeState,
        drives: Sequence[Drive],
        drafts: Drafts,
        kept_open: KeptOpen,
        transfers: Transfers,
        counts: Counts,
    ) -> None:
        self._unlisted: list[Drive] = []
        self._cache = cache
        self._node = node
        self._drafts = drafts
        self._transfers = transfers
        self._drives = drives
        self._kept_open = kept_open
        self._counts = counts
        self._verifying = SharedWork[bool]()

    def close(self) -> None:
        self._verifying.close()

    def set_unlisted(self, drive: Drive, is_unlisted: bool) -> None:
        """At a start, a drive is searched for the copies that the decisions have yet to hear of."""
        self._unlisted = [each for each in self._unlisted if each is not drive] + [drive] * is_unlisted

    async def open(self, name: str) -> OpenCopy | None:
        """None also if its drive does not answer. Raises OSError if the agent is out of descriptors."""
        copy = self._kept_open.get(name) or await self._open(name)
        if copy and not copy.has_checksums:
            if copy.size > _VERIFY_FIRST_BYTES and not await copy.is_touched():
                if not self._verifying.under_way(name):
                    self._verifying.start(name, partial(self.read_through, name))
                return copy
            return await self._open(name) if await self.verify(name) else None
        return copy

    async def verify(self, name: str) -> bool:
        """Read a copy through, once for all who ask. Returns whether it is sound."""
        return await self._verifying.result(name, partial(self.read_through, name))

    async def read_through(self, name: str, rest: Callable[[], Awaitable[None]] | None = None) -> bool:
        """``rest`` is awaited after each piece."""
        try:
            copy = await self._open(name, to_verify=True)
        except OSError:
            return False
        if copy is None:
            return False

        async def between_pieces() -> None:
            if rest:
                await rest()
            if not self._is_held(name, copy):
                raise _DroppedError

        try:
            record = await copy.read_through(between_pieces)
        except _DroppedError:
            return False
        except UnreadableError as error:
            await self.report(name, copy, error)
            return False
        if record != copy.copy and self._is_held(name, copy):
            await self._drives[copy.drive].record(copy.spelling, record)
            self._kept_open.forget(name)
        return True

    async def report(self, name: str, copy: OpenCopy, error: UnreadableError) -> None:
        """Once this returns, the sound pieces of a damaged copy can be read as a draft's."""
        if error.cause is Cause.DRIVE or not self._is_held(name, copy):
            return
        if (current := self._kept_open.get(name)) and current.copy.stamp != copy.copy.stamp:
            return  # A slow reader has found fault with a file that was replaced since.
        piece = error.offset // PIECE_BYTES
        # A repair cuts into the file, so it is only for a piece that nobody can be sending.
        is_repairable = error.cause is Cause.WRONG_BYTES and copy.size > PIECE_BYTES and copy.has_checksums
        if not is_repairable or name in self._transfers:
            self._damaged(name, None)
            return
        pieces = PieceMap.of_verified(self._node.info(name), copy.about, copy.checksums)
        demoted = Draft(name, pieces, self._drafts).take_over(self._drives[copy.drive], copy.spelling, piece)
        self._damaged(name, piece)
        await demoted

    async def _open(self, name: str, *, to_verify: bool = False) -> OpenCopy | None:
        holding = self._node.holding(name)
        for drive in [self._drives[holding.drive]] if holding else [*self._unlisted]:
            try:
                with self._kept_open.opening(name) as opening:
                    copy = await drive.open_copy(name, to_verify=to_verify)
            except OSError as error:
                if error.errno in PASSING_ERRORS:
                    raise
                continue
            if opening.is_void:  # It was dropped meanwhile, and what was found may be part of another.
                return await self._open(name, to_verify=to_verify)
            if copy and copy.agrees_with(self._node.info(name)):
                if copy.has_checksums and not to_verify:
                    self._kept_open.add(name, copy)
                return copy
            if holding and self._node.holding(name):
                self._damaged(name, None)
        return None

    def _is_held(self, name: str, copy: OpenCopy) -> bool:
        holding = self._node.holding(name)
        is_on_its_drive = holding is not None and holding.drive == copy.drive
        return bool(holding and is_on_its_drive and holding.fingerprint == fingerprint(copy.sha256))

    def _damaged(self, name: str, piece: int | None) -> None:
        warn("a copy was deleted or altered", object=name, piece=piece)
        self._counts.damaged += 1
        self._cache.damaged(name)
