"""The one place that carries out the node's decisions.

Events from above, of the stream, requests and drives, are carried out at once. Transfers only reserve room,
and wait in ``make_way`` for what follows from that. So nothing is ever cancelled under its own caller.
"""

import asyncio
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

from nearcopy.fleet.protocol.peer_tokens import PeerTokens
from nearcopy.fleet.protocol.purges import HORIZON, has_missed_purges, horizon_of
from nearcopy.fleet.protocol.sync_messages import Assignment, DirectoryUpdate, Mode, Report
from nearcopy.fleet.runtime.daemon import warn
from nearcopy_agent import clock
from nearcopy_agent.caching.fills import RunningFills
from nearcopy_agent.caching.kept_open import KeptOpen
from nearcopy_agent.caching.notebook import Notebook
from nearcopy_agent.caching.request_book import RequestBook
from nearcopy_agent.decisions.holdings import Holding
from nearcopy_agent.decisions.instructions import Cancel, Drop, Fetch, Instruction, Trim
from nearcopy_agent.decisions.node_state import NodeState
from nearcopy_agent.fetching.peers import Peers
from nearcopy_agent.signals import Signal
from nearcopy_agent.storage.drafts import Drafts
from nearcopy_agent.storage.drive import LOOK_SECONDS, Drive
from nearcopy_agent.transfers.table import Transfers

_CHORE_PAUSE_SECONDS = 0.002  # between the steps of a long chore, in which requests get many turns
_MOST_BACKLOG = 5000  # writes that wait for one drive, past which a chore waits too


class Cache:
    def __init__(
        self,
        node: NodeState,
        drives: Sequence[Drive],
        drafts: Drafts,
        kept_open: KeptOpen,
        notebook: Notebook,
        transfers: Transfers,
        fills: RunningFills,
        requests: RequestBook,
        peers: Peers,
    ) -> None:
        self.news = asyncio.Event()  # set when there is something to report
        self._node = node
        self._space = node.space
        self._drafts = drafts
        self._notebook = notebook
        self._transfers = transfers
        self._fills = fills
        self._requests = requests
        self._directory = node.directory
        self._drives = drives
        self._peers = peers
        self._kept_open = kept_open
        self._stepped = Signal()
        self._next_step: asyncio.Handle | None = None
        self._next_chore: asyncio.Handle | None = None
        self._is_stopping = False

    async def run(self) -> None:
        while True:
            await asyncio.sleep(LOOK_SECONDS)
            now = clock.now()
            for drive in self._drives:
                drive.look()
                self.tell_room(drive)
            self._requests.credit_if_due()
            self._step()
            self._drafts.save()
            self._transfers.end_lingering(now)
            self._peers.probe_avoided(now)
            if self._directory.topology:
                self._notebook.set_quota(self._space.quota)

    async def close(self) -> None:
        self._is_stopping = True
        await self._fills.close()
        await self._transfers.close()
        self._drafts.save(all_of_them=True)

    async def wait_while(self, condition: Callable[[], bool], seconds: float | None = None) -> None:
        """For a condition that only the decisions change."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while condition():
                    await self._stepped.wait()

    # Events of the stream

    async def settled(self) -> None:
        await self.wait_while(lambda: not self._node.is_settled)

    def report(self) -> Report:
        self._requests.credit_if_due()
        report = self._node.report()
        troubles = tuple(f"{drive.path}: {drive.trouble}" for drive in self._drives if drive.is_troubled)
        return replace(report, room=report.room._replace(troubles=troubles)) if report.room else report

    def assign(self, assignment: Assignment) -> None:
        self._requests.credit()
        self._node.assign(assignment)
        self._step()

    def update_directory(self, update: DirectoryUpdate) -> None:
        catalog = self._directory.catalog
        has_changed = update.catalog != catalog if update.snapshot else bool(update.catalog)
        if update.snapshot and update.catalog is not catalog and self.has_missed(horizon_of(update.catalog)):
            self.drop_unverified()
        self._node.update_directory(update)
        if has_changed:
            self._notebook.catalog_changed(
                None if update.snapshot or HORIZON in update.catalog else update.catalog
            )
            self._transfers.discard_outdated()
        self._step()

    def has_missed(self, horizon: int) -> bool:
        return has_missed_purges(self._directory.catalog, horizon)

    def drop_unverified(self) -> None:
        warn("purges were missed; dropping every copy whose digest is not on record")
        self._transfers.discard_all()
        self._node.drop_unverified()
        self._step()

    def set_mode(self, mode: Mode) -> None:
        self._peers.weighs_bytes = mode.weighs_bytes
        self._node.set_mode(mode)
        self._step()

    def set_peer_tokens(self, tokens: PeerTokens) -> None:
        self._peers.set_tokens(tokens)
        self._notebook.set_tokens(tokens)

    # Events of requests

    def missed(self, name: str, size: int, latency: float) -> None:
        """A client is being served a whole object from elsewhere."""
        self._requests.credit()
        self._node.missed(name, size, latency)
        self._carry_out(self._node.take_instructions())

    def fill_now(self, name: str) -> None:
        if self._node.is_planned(name):
            self._node.fill_now(name)
            self._carry_out(self._node.take_instructions())

    def damaged(self, name: str) -> None:
        """Its sound pieces may have been made a draft."""
        self._kept_open.forget(name)
        self._node.damaged(name, self._drafts.size(name))
        self._carry_out(self._node.take_instructions())
        self.step_soon()

    # Events of drives

    def found(self, copies: Iterable[tuple[str, Holding]], *, missed_purges: bool) -> None:
        self._node.found(copies, missed_purges=missed_purges)
        self._carry_out(self._node.take_instructions())

    def loaded(self, drive: Drive) -> None:
        self.tell_room(drive)
        self._node.loaded(drive.number)
        self._step()

    def lost(self, drive: Drive) -> None:
        self._kept_open.forget_drive(drive.number)
        for draft in self._drafts.on(drive):
            draft.delete()
        self.tell_room(drive)
        self._node.lost(drive.number)
        self._step()

    def tell_room(self, drive: Drive) -> None:
        self._node.measured(drive.number, drive.room(self._space.held_bytes[drive.number]))

    def used_bytes(self, drive: Drive) -> int:
        """All that the drive has been told to write, and not to delete."""
        in_drafts = sum([draft.stored_bytes for draft in self._drafts.on(drive)])
        return self._space.held_bytes[drive.number] + in_drafts + self._fills.promoting_bytes(drive)

    # Instructions

    async def make_way(self, drive: Drive) -> None:
        """Wait until all that the decisions have given up is gone, or will be before ``drive`` writes."""
        if self._node.has_instructions and not self._is_stopping:
            self.step_soon()
            await self._stepped.wait()
        freeing = [other.freeing for other in self._drives if other is not drive and other.freeing]
        if freeing:
            await asyncio.wait(freeing)

    def step_soon(self) -> None:
        """Small fills end in batches, which one step can follow up."""
        self._next_step = self._next_step or asyncio.get_running_loop().call_soon(self._step)

    def _step(self) -> None:
        self._next_step = None
        if self._is_stopping:
            return self._stepped.notify()
        self._carry_out(self._node.step(clock.now()))
        if self._node.has_work and self._next_chore is None:
            self._next_chore = asyncio.get_running_loop().call_later(_CHORE_PAUSE_SECONDS, self._go_on)
        return None

    def _go_on(self) -> None:
        if max([drive.backlog for drive in self._drives]) > _MOST_BACKLOG:
            self._next_chore = asyncio.get_running_loop().call_later(5 * _CHORE_PAUSE_SECONDS, self._go_on)
        else:
            self._next_chore = None
            self._step()

    def _carry_out(self, instructions: list[Instruction]) -> None:
        for instruction in instructions:
            match instruction:
                case Fetch() if not self._is_stopping:
                    self._fills.start(instruction)
                case Cancel(name):
                    self._fills.cancel(name)
                case Drop(name, drive):
                    self._kept_open.forget(name, drive)
                    self._drives[drive].drop(name)
                case Trim(name, size):
                    self._trim(name, size)
        self._stepped.notify()
        if self._node.has_news:
            self.news.set()

    def _trim(self, name: str, size: int) -> None:
        if draft := self._drafts.get(name):
            draft.trim(size)
        self._node.shrank(name, self._drafts.size(name))
