"""Fills: each reads a transfer to its end, and makes it a copy."""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial

from nearcopy.fleet.runtime.daemon import warn
from nearcopy_agent import clock
from nearcopy_agent.decisions.holdings import Holding, fingerprint
from nearcopy_agent.decisions.instructions import Fetch
from nearcopy_agent.decisions.node_state import NodeState
from nearcopy_agent.fetching.peers import Peers
from nearcopy_agent.fetching.sources import BusyError, ChangedError, FetchError
from nearcopy_agent.metrics import Counts
from nearcopy_agent.storage.drive import Drive
from nearcopy_agent.storage.files import DraftFile
from nearcopy_agent.transfers.asks import TO_STORE
from nearcopy_agent.transfers.cursors import Role
from nearcopy_agent.transfers.life import TransferStage
from nearcopy_agent.transfers.shelf import QuotaError, Storage
from nearcopy_agent.transfers.table import Transfers

_NO_STORE = "it is marked no-store; to keep it all the same, record its digest"


class _Fill:
    """It joins the transfer as soon as it is made, so that a miss that is kept is fetched once."""

    def __init__(self, fetch: Fetch, transfers: Transfers) -> None:
        self.name, self.wanted = fetch
        self.promoting: tuple[Drive, int] | None = None  # where and how much; it is then past cancelling
        self._transfers = transfers
        self._reading = ExitStack()
        self.join()

    def join(self) -> None:
        with self._reading.pop_all():
            self.transfer, self.reader = self._reading.enter_context(
                self._transfers.reading(self.name, Role.FILL)
            )
        self.transfer.assume_size(self.wanted.size)

    def leave(self) -> None:
        if self.transfer.stage is TransferStage.SEALED:
            self.transfer.detach()
        self._reading.close()


class RunningFills:
    """``on_change`` is called when the decisions have heard something that they may act on."""

    def __init__(
        self,
        node: NodeState,
        transfers: Transfers,
        storage: Storage,
        peers: Peers,
        counts: Counts,
        on_change: Callable[[], None],
    ) -> None:
        self._node = node
        self._transfers = transfers
        _, self._drives, self._drafts, self._make_way = storage
        self._peers = peers
        self._counts = counts
        self._on_change = on_change
        self._under_way: dict[str, tuple[_Fill, asyncio.Task[Holding]]] = {}

    def start(self, fetch: Fetch) -> None:
        fill = _Fill(fetch, self._transfers)
        task = asyncio.create_task(self._run(fill))
        self._under_way[fetch.name] = fill, task
        # A task that is cancelled before it starts runs none of its own clean-up.
        task.add_done_callback(partial(self._ended, fill))

    def cancel(self, name: str) -> None:
        fill, task = self._under_way.get(name, (None, None))  # It may have ended since it was decided.
        if fill and task and not fill.promoting:
            task.cancel()

    def promoting_bytes(self, drive: Drive) -> int:
        promoting = (fill.promoting for fill, _ in self._under_way.values())
        return sum([each[1] for each in promoting if each and each[0] is drive])

    async def close(self) -> None:
        for name in self._under_way:
            self.cancel(name)
        await asyncio.gather(*(task for _, task in self._under_way.values()), return_exceptions=True)

    async def _run(self, fill: _Fill) -> Holding:
        await self._wait_for_seeder(fill)
        with suppress(ChangedError):
            return await self._promote(fill, await self._download(fill))
        fill.join()
        return await self._promote(fill, await self._download(fill))

    async def _wait_for_seeder(self, fill: _Fill) -> None:
        """Raises BusyError while the node that fetches for the region is still at it."""
        name, version = fill.name, self._node.version
        seeder = (
            self._peers.usable(fill.wanted.seeder, self._node.spelling(name)) if fill.wanted.seeder else None
        )
        if seeder is None or any(
            holder.latency <= seeder.latency for holder in self._peers.near_holders(name, 1)
        ):
            return
        try:
            if await seeder.wait_for_seed(name, self._node.info(name), version.sequence if version else 0):
                fill.transfer.prefer(seeder)
        except BusyError:
            raise
        except FetchError as error:
            self._peers.blame(seeder, str(error))

    async def _download(self, fill: _Fill) -> bytes | None:
        """Returns a small object's bytes. A large one is then in its draft, verified."""
        await fill.reader.open(TO_STORE)
        if fill.transfer.is_no_store:
            raise FetchError(_NO_STORE)
        draft = self._drafts.get(fill.name)
        drive = self._reserve(fill.name, fill.transfer.size or 0, draft.drive_number if draft else None)
        if draft:
            draft.leave_unless_on(drive.number)
        await self._make_way(drive)
        return await fill.reader.store()

    def _reserve(self, name: str, size: int, drive: int | None) -> Drive:
        number = self._node.reserve(name, size, drive)
        if number is None:
            raise QuotaError(size)
        return self._drives[number]

    async def _promote(self, fill: _Fill, data: bytes | None) -> Holding:
        name, transfer = fill.name, fill.transfer
        if transfer.stage is not TransferStage.SHARED:
            raise BusyError("it was purged meanwhile")
        copy = transfer.copy()
        content: bytes | DraftFile
        if data is None:
            drive, content = transfer.seal_with_file()
        else:
            drive, content = self._reserve(name, copy.size, None), data
            transfer.seal_in_memory()
        fill.promoting = drive, copy.size
        self._node.downloaded(name)
        self._on_change()
        spelling = self._node.spelling(name)
        await self._make_way(drive)
        await drive.promote(spelling, name, copy, content)
        self._outcomes(name)[transfer.came_from or "origin"] += 1
        return Holding(copy.size, drive.number, copy.generation, fingerprint(copy.sha256), spelling != name)

    def _ended(self, fill: _Fill, task: asyncio.Task[Holding]) -> None:
        node, name = self._node, fill.name
        del self._under_way[name]
        fill.leave()
        self._transfers.discard_if_outdated(name)
        error = BusyError("it was cancelled") if task.cancelled() else task.exception()
        draft = self._drafts.get(name)
        left = draft.part if draft else None
        if error is None:
            node.fetched(name, task.result())
        elif isinstance(error, BusyError):
            node.postponed(name, clock.now(), left)
        else:
            reason = self._reason(name, error)
            if name not in node.incoming and node.failures.get(name) != reason:
                warn("fill failed", object=name, reason=reason)
            self._outcomes(name)["none"] += 1
            node.failed(name, reason, clock.now(), left)
        self._on_change()

    def _outcomes(self, name: str) -> Counter[str]:
        return self._counts.admissions if name in self._node.incoming else self._counts.fills

    def _reason(self, name: str, error: BaseException) -> str:
        if isinstance(error, OSError):
            return f"cannot write it ({error.strerror})"
        if isinstance(error, QuotaError):
            return self._node.why_no_room(name, error.size)
        if isinstance(error, FetchError):
            return f"origin: {error}"
        logging.getLogger("nearcopy").error("a fill failed", exc_info=error)
        return f"the fill failed ({error!r})"
