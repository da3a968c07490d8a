"""Carries out the node's decisions: it starts and ends fills, and drops copies and pieces."""

import asyncio
import errno
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial

from nearcopy.fleet.protocol.peer_tokens import PeerTokens
from nearcopy.fleet.protocol.purges import HORIZON, has_missed_purges, horizon_of
from nearcopy.fleet.protocol.sync_messages import Assignment, DirectoryUpdate, Mode
from nearcopy.fleet.runtime.daemon import running, warn
from nearcopy_agent.caching.fills import Fill, admit
from nearcopy_agent.caching.held_copies import TRUST_SECONDS, HeldCopies
from nearcopy_agent.decisions.instructions import Cancel, Drop, Fetch
from nearcopy_agent.decisions.node_state import NO_ROOM
from nearcopy_agent.decisions.quota import Copy
from nearcopy_agent.fetching.peers import Peers
from nearcopy_agent.fetching.sources import BusyError, FetchError, Source
from nearcopy_agent.metrics import Counts
from nearcopy_agent.storage.drafts import Drafts
from nearcopy_agent.storage.files import Files
from nearcopy_agent.storage.index import CacheIndex
from nearcopy_agent.storage.threads import FileThread
from nearcopy_agent.transfers.progress import QuotaError
from nearcopy_agent.transfers.shared import Pace, Shared, Signal
from nearcopy_agent.transfers.table import Transfers

_TICK_SECONDS = 0.1
# Crediting an object takes about 20 µs, however many its hits, so a busy agent does it less often.
_CREDIT_SECONDS, _FEW_OBJECTS = 1.0, 100
_DISK_PAUSE_SECONDS = 5.0  # after a failed write, during which misses pass through memory


def _is_full(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)


class Cache:
    def __init__(
        self,
        files: Files,
        index: CacheIndex,
        origin: Source,
        peers: Peers,
        counts: Counts,
        rate: float | None,
    ) -> None:
        self.node, self.peers, self.counts = peers.node, peers, counts
        self.news = asyncio.Event()  # set when there is something to report
        self._files, self._index, peers.tokens = files, index, index.peer_tokens()
        self._saved_quota, self._disk = index.quota(), FileThread(index.commit)
        self._drafts = Drafts(files, index, self._disk)
        shared = Shared(origin, peers, self._drafts, self._disk, self, counts, Pace(rate) if rate else None)
        self.transfers = Transfers(shared)
        self.copies = HeldCopies(self.node.space.held, files, shared.memory, self._damaged, self._sound)
        self._fills: dict[str, asyncio.Task[Copy]] = {}
        self._admitting: set[str] = set()  # fills that are past cancelling
        self._hits: Counter[str] = Counter()  # that the policy has yet to hear of
        self._bytes_read: Counter[str] = Counter()  # by those hits, if the objective is bytes
        self._progress = Signal()  # a fill has ended, or a plan has arrived
        self._disk_paused_until, self._stopping, self._step_is_due = 0.0, False, False

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        try:
            self._restore()
            held = dict(self.node.space.held)
            drafts = [draft.file for draft in self._drafts.by_name.values() if draft.file]
            missing = self._disk.run(self._files.sweep, held, drafts)
            async with running(self._forget_missing(held, missing), self._tick()):
                del held
                yield
        finally:
            self._stopping = True
            self.copies.close()
            for name in self._fills.keys() - self._admitting:
                self._fills[name].cancel()
            await asyncio.gather(*self._fills.values(), return_exceptions=True)
            await self.transfers.close()
            self._drafts.save()
            await self._disk.close()

    def assign(self, assignment: Assignment) -> None:
        self._credit_hits()
        self.node.assign(assignment)
        self._step()
        self._progress.notify()

    def update_directory(self, update: DirectoryUpdate) -> None:
        changed = (update.catalog != self.node.directory.catalog) if update.snapshot else update.catalog
        if update.snapshot and has_missed_purges(self.node.directory.catalog, horizon_of(update.catalog)):
            self.drop_unverified()
        self.node.update_directory(update)
        if changed:
            is_whole = update.snapshot or HORIZON in update.catalog
            entries = dict(self.node.directory.catalog) if is_whole else update.catalog
            self._disk.later(self._index.save_catalog, entries, is_whole)
            self.transfers.discard_outdated()
        self._step()

    def drop_unverified(self) -> None:
        warn("purges were missed; dropping every copy whose digest is not on record")
        self.node.drop_unverified()
        self._step()

    def set_mode(self, mode: Mode) -> None:
        self.node.set_mode(mode)
        self._step()

    def set_peer_tokens(self, tokens: PeerTokens) -> None:
        if tokens != self.peers.tokens:
            self.peers.tokens = tokens
            self._disk.later(self._index.save_peer_tokens, tokens)

    def hit(self, name: str, read: int = 0) -> None:
        """A copy served a client. The policy hears of hits in batches, but always before it decides."""
        self._hits[name] += 1
        if read:
            self._bytes_read[name] += read

    def missed(self, name: str, size: int, latency: float) -> None:
        """A client is being served a whole object from elsewhere."""
        self._credit_hits()
        self.node.missed(name, size, latency)
        self._step()

    def fill_now(self, name: str) -> None:
        if name in self.node.planned:
            self.node.fill_now(name)
            self._step()

    async def wait_while(self, condition: Callable[[], bool], seconds: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while condition():
                    await self._progress.wait()

    # The quota, for transfers

    def reserve(self, name: str, size: int, *, displace: bool = True) -> bool:
        if name not in self.node.space.drafts and time.monotonic() < self._disk_paused_until:
            return False
        if size <= self.node.space.drafts.get(name, -1):
            return True
        granted = self.node.reserve(name, size, displace=displace)
        if self.node.has_instructions:
            self._step()
        return granted

    def settle(self, name: str) -> None:
        self.node.loose.shrank(name, self._drafts.size(name))

    def reclaim_for(self, name: str, size: int) -> bool:
        space = self.node.space
        lacking_objects, lacking_bytes = space.lacking(name not in space.loose, size - space.loose_size(name))
        if lacking_objects > 0 or lacking_bytes <= 0:
            return False
        larger = [other for other in space.in_use if other != name and space.loose_size(other) > size]
        return bool(larger) and self.transfers.free_a_piece(max(larger, key=space.loose_size))

    def write_failed(self, error: OSError) -> None:
        warn("the cache's disk failed, so misses pass through memory", error=error.strerror)
        self._disk_paused_until = time.monotonic() + _DISK_PAUSE_SECONDS
        if _is_full(error):
            self.node.loose.drop_unused()

    def _restore(self) -> None:
        drafts = self._drafts
        for name in [*drafts.by_name]:
            self.transfers.discard_if_outdated(name)
            if name in self.node.space.held or not drafts.size(name):
                drafts.delete(name)
        self.node.restore(
            self._saved_quota, {name: drafts.size(name) for name in drafts.by_name}, time.monotonic()
        )
        drafts.tidy()

    async def _forget_missing(self, held: dict[str, Copy], missing: Awaitable[list[str]]) -> None:
        """Forget the copies whose files went while the agent was away. It serves meanwhile."""
        with suppress(OSError):
            for name in await missing:
                if self.node.space.held.get(name) is held[name]:
                    self.node.damaged(name)
        self._step()

    async def _tick(self) -> None:
        trusted_since = credited_at = time.monotonic()
        while True:
            await asyncio.sleep(_TICK_SECONDS)
            self._step()
            self._drafts.save()
            self._disk.release_if_hung()
            self.transfers.end_lingering(time.monotonic())
            self.peers.probe_avoided(now := time.monotonic())
            if now - credited_at > _CREDIT_SECONDS or len(self._hits) < _FEW_OBJECTS:
                credited_at = now
                self._credit_hits()
            if now - trusted_since > TRUST_SECONDS:
                trusted_since = now
                self.copies.end_trust()
            if self.node.directory.topology and self.node.space.quota != self._saved_quota:
                self._saved_quota = self.node.space.quota
                self._disk.later(self._index.save_quota, self._saved_quota)

    def _credit_hits(self) -> None:
        for name, count in self._hits.items():
            self.node.hit(name, self.peers.own_saving(name), count, self._bytes_read[name])
        self._hits.clear()
        self._bytes_read.clear()

    def _step_soon(self) -> None:
        """Small fills end in batches, which one step can follow up."""
        if not self._step_is_due:
            self._step_is_due = True
            asyncio.get_running_loop().call_soon(self._step)

    def _step(self) -> None:
        self._step_is_due = False
        if self._stopping:
            return
        for instruction in self.node.step(time.monotonic()):
            name = instruction.name
            if isinstance(instruction, Fetch):
                self._start(instruction)
            elif isinstance(instruction, Drop):
                self._disk.later(self._delete_copy, name)
            elif isinstance(instruction, Cancel):
                if name not in self._admitting:
                    self._fills[name].cancel()
            else:
                self._drafts.trim(name, instruction.size, self.transfers.is_needed(name))
                self.settle(name)
        if self.node.has_news:
            self.news.set()

    def _delete_copy(self, name: str) -> None:
        self._files.delete(name)
        self._index.delete("copies", [name])

    def _start(self, fetch: Fetch) -> None:
        fill = Fill(fetch, self.transfers, partial(self.reserve, fetch.name))
        self._fills[fetch.name] = task = asyncio.create_task(self._fill(fetch.name, fill))
        # A task that is cancelled before it starts runs none of its own clean-up.
        task.add_done_callback(partial(self._fill_ended, fetch.name, fill))

    async def _fill(self, name: str, fill: Fill) -> Copy:
        data = await fill.download(self.node.version.sequence if self.node.version else 0)
        progress = fill.reader.progress
        assert progress.draft
        if (content := progress.draft.file if data is None else data) is None or not progress.current:
            raise BusyError("it was purged meanwhile")
        self._admitting.add(name)
        self.node.downloaded(name)
        self._step_soon()
        progress.begin_becoming_a_copy(with_its_file=data is None)
        try:
            copy = await self._disk.run(admit, self._files, self._index, name, fill.copy(), content)
        except OSError:
            self._disk.later(self._delete_copy, name)
            if not isinstance(content, bytes):
                self._disk.later(content.delete)
            raise
        self._outcomes(name)[progress.came_from or "origin"] += 1
        return copy

    def _fill_ended(self, name: str, fill: Fill, task: asyncio.Task[Copy]) -> None:
        del self._fills[name]
        self._admitting.discard(name)
        fill.reader.progress.end_becoming_a_copy()
        fill.reader.close()
        self.transfers.discard_if_outdated(name)
        error, now, left = (
            BusyError("") if task.cancelled() else task.exception(),
            time.monotonic(),
            self._drafts.size(name),
        )
        if error is None:
            self.node.fetched(name, task.result())
        elif isinstance(error, BusyError):
            self.node.postponed(name, now, left=left)
        else:
            reason = _reason(error)
            if name not in self.node.incoming and self.node.failures.get(name) != reason:
                warn("fill failed", object=name, reason=reason)
            self._outcomes(name)["none"] += 1
            self.node.failed(name, reason, now, disk_full=_is_full(error), left=left)
        self._step_soon()
        self._progress.notify()

    def _outcomes(self, name: str) -> Counter[str]:
        return self.counts.admissions if name in self.node.incoming else self.counts.fills

    async def _damaged(self, name: str, piece: int | None) -> None:
        warn("a copy was deleted or altered", object=name, piece=piece)
        self.counts.damaged += 1
        if piece is not None and name not in self.transfers:
            self._drafts.from_copy(name, self.node.space.held[name], self.node.directory.info(name), piece)
        self.node.damaged(name, self._drafts.size(name))
        self._step()
        with suppress(OSError):
            await self._disk.run(int)  # until the file is where its pieces are looked for

    def _sound(self, name: str, copy: Copy) -> None:
        self.node.space.held[name] = copy
        self._disk.later(self._index.put, "copies", [(name, *copy)])


def _reason(error: BaseException) -> str:
    if isinstance(error, OSError):
        return f"cannot write it ({error.strerror})"
    if isinstance(error, QuotaError):
        return NO_ROOM
    return f"origin: {error}" if isinstance(error, FetchError) else f"the fill failed ({error!r})"
