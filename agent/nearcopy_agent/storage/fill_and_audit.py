"""Carries out the node's decisions: it fills, drops and audits the cache."""

import asyncio
import errno
import time
from collections import Counter
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing
from typing import Any, BinaryIO, TypeVar

from nearcopy.fleet.protocol.sync_messages import Assignment, DirectoryUpdate, Mode
from nearcopy.fleet.runtime.daemon import running, wait_for_event, warn
from nearcopy_agent.decisions.node_state import NO_ROOM, Cancel, Drop, Fetch, NodeState
from nearcopy_agent.decisions.quota import Copy
from nearcopy_agent.fetching.checked_body import BusyError, FetchError, Source, checked
from nearcopy_agent.fetching.peers import Peer, Sources
from nearcopy_agent.fetching.shared_fetch import Tee
from nearcopy_agent.metrics import Counts
from nearcopy_agent.storage.files_and_index import Draft, Folder

_T = TypeVar("_T")

_TICK_SECONDS = 0.1
_AUDIT_BATCH, _AUDIT_PAUSE_SECONDS = 500, 0.05


class _NoRoomError(Exception):
    """Another source would not help."""


class Pace:
    """Spaces transfers so that together they stay under ``rate`` bytes a second."""

    def __init__(self, rate: float) -> None:
        self._rate, self._free_at = rate, 0.0

    def delay(self, size: int, now: float) -> float:
        self._free_at = max(self._free_at, now) + size / self._rate
        return self._free_at - now


class Cache:
    def __init__(
        self, node: NodeState, folder: Folder, sources: Sources, counts: Counts, rate: float | None
    ) -> None:
        self.node, self.sources = node, sources
        self.news = asyncio.Event()  # set when there is something to report
        self._folder, self._counts, self._pace = folder, counts, Pace(rate) if rate else None
        # One thread does all writing in the order asked, so a drop frees room before it is used.
        self._writer = ThreadPoolExecutor(1, "disk")
        self._downloads: dict[str, asyncio.Task[Copy]] = {}
        self._fills: asyncio.Queue[tuple[str, Draft]] = asyncio.Queue()
        self._checks: dict[str, asyncio.Task[None]] = {}
        self._progress = asyncio.Event()  # replaced whenever a fetch ends or a plan arrives

    async def run(self, audit_seconds: float) -> None:
        try:
            async with running(self._tick(), self._audit(audit_seconds)), asyncio.TaskGroup() as fills:
                while True:
                    fills.create_task(self._finish(*await self._fills.get()))
        finally:
            for task in (*self._downloads.values(), *self._checks.values()):
                task.cancel()
            await asyncio.to_thread(self._writer.shutdown)

    def assign(self, assignment: Assignment) -> None:
        self.node.assign(assignment)
        self._step()
        self._announce()

    def update_directory(self, update: DirectoryUpdate) -> None:
        if (update.catalog != self.node.directory.catalog) if update.snapshot else update.catalog:
            self._write_behind(self._folder.save_catalog, update.catalog, update.snapshot)
        self.node.update_directory(update)
        self._step()

    def set_mode(self, mode: Mode) -> None:
        self.node.set_mode(mode)
        self._step()

    def missed(self, name: str, size: int, latency: float, tee: Callable[[], Tee] | None) -> None:
        """A client was served from elsewhere. ``tee`` gives the bytes, if all of them are passing by."""
        self.node.missed(name, size, latency)
        self._step({name: tee} if tee else {})

    def set_peer_token(self, token: str) -> None:
        if token != self.sources.peer_token:
            self.sources.peer_token = token
            self._write_behind(self._folder.save_peer_token, token)

    async def open(self, name: str) -> tuple[Copy, BinaryIO] | None:
        """A held copy and its file, which the caller must close."""
        for checked_again in (False, True):
            if (copy := self.node.space.held.get(name)) is None:
                break
            if file := self._folder.open_untouched(name, copy):
                return copy, file
            if not checked_again:
                await self._check(name, copy)
        return None

    async def wait_while(self, condition: Callable[[], bool], seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while condition() and (left := deadline - time.monotonic()) > 0:
            await wait_for_event(self._progress, left)

    def _announce(self) -> None:
        self._progress.set()
        self._progress = asyncio.Event()

    def _step(self, tees: Mapping[str, Callable[[], Tee]] | None = None) -> None:
        instructions = self.node.step(time.monotonic())
        if dropped := [instruction.name for instruction in instructions if isinstance(instruction, Drop)]:
            self._write_behind(self._folder.drop, dropped)
        for instruction in instructions:
            if isinstance(instruction, Fetch):
                self._start(
                    instruction, tees[instruction.name]() if tees and instruction.name in tees else None
                )
            elif isinstance(instruction, Cancel):
                self._downloads[instruction.name].cancel()
        if self.node.has_news:
            self.news.set()

    def _start(self, fetch: Fetch, tee: Tee | None) -> None:
        draft = self._folder.draft()
        download = self._downloads[fetch.name] = asyncio.create_task(self._download(fetch, draft, tee))
        if tee:  # A task that is cancelled before it starts runs none of its own clean-up.
            download.add_done_callback(lambda _: tee.close())
        self._fills.put_nowait((fetch.name, draft))

    async def _tick(self) -> None:
        while True:
            await asyncio.sleep(_TICK_SECONDS)
            self._step()

    async def _write(self, action: Callable[..., _T], *arguments: Any) -> _T:
        return await asyncio.get_running_loop().run_in_executor(self._writer, action, *arguments)

    def _write_behind(self, action: Callable[..., None], *arguments: Any) -> None:
        def attempt() -> None:
            try:
                action(*arguments)
            except OSError as error:
                warn("cannot update the index", error=error.strerror)

        self._writer.submit(attempt)

    async def _finish(self, name: str, draft: Draft) -> None:
        """Only the download can be cancelled, so the node always hears how a fetch ended."""
        download = self._downloads[name]
        try:
            await asyncio.wait([download])
            if download.cancelled():
                raise BusyError
            copy = await self._write(self._folder.admit, name, draft, download.result())
        except (FetchError, _NoRoomError, OSError) as error:
            await self._write(draft.discard)
            self._give_up(name, error)
        except asyncio.CancelledError:
            download.cancel()
            self._writer.submit(draft.discard)
            raise
        else:
            self.node.fetched(name, copy)
        del self._downloads[name]
        self._step()
        self._announce()

    def _give_up(self, name: str, error: Exception) -> None:
        if isinstance(error, BusyError):
            self.node.postponed(name, time.monotonic())
            return
        reason = f"cannot write it ({error.strerror})" if isinstance(error, OSError) else str(error)
        if name not in self.node.incoming and self.node.failures.get(name) != reason:
            warn("fill failed", object=name, reason=reason)
        self._outcomes(name)["none"] += 1
        full = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)
        self.node.failed(name, reason, time.monotonic(), disk_full=full)

    def _outcomes(self, name: str) -> Counter[str]:
        return self._counts.admissions if name in self.node.incoming else self._counts.fills

    async def _download(self, fetch: Fetch, draft: Draft, tee: Tee | None) -> Copy:
        sequence = self.node.version.sequence if self.node.version else 0
        sources: list[Source] = [tee] if tee else self.sources.of(fetch.name, fetch.wanted.seeder, sequence)
        for source in sources:
            try:
                return await self._download_from(source, fetch, draft)
            except FetchError as error:
                if isinstance(error, BusyError) and isinstance(source, Peer) and source.seed_for is not None:
                    raise
                reason = f"{source.kind}: {error}"
                await self._write(draft.discard)
        raise FetchError(reason)

    async def _download_from(self, source: Source, fetch: Fetch, draft: Draft) -> Copy:
        name, written = fetch.name, 0
        info = self.node.directory.info(name)
        own = not isinstance(source, Tee)  # A relay counts its bytes itself, and a client sets its pace.
        async with (
            source.open(name, info) as body,
            aclosing(checked(body, info, fetch.wanted.size)) as chunks,
        ):
            async for chunk in chunks:
                written += len(chunk)
                self._counts.fetched_bytes[source.kind] += len(chunk) if own else 0
                if not self.node.reserve(name, max(written, body.size or 0)):
                    raise _NoRoomError(NO_ROOM)
                self._step()
                await self._write(draft.write, chunk)
                if self._pace and own:
                    await asyncio.sleep(self._pace.delay(len(chunk), time.monotonic()))
        self._outcomes(name)[source.kind] += 1
        return Copy(written, body.sha256, info.generation, body.content_type, body.modified)

    async def _audit(self, seconds: float) -> None:
        """Find files that were deleted or altered, even if nobody asks for them."""

        def touched(batch: list[tuple[str, Copy]]) -> list[tuple[str, Copy]]:
            return [entry for entry in batch if not self._folder.is_untouched(*entry)]

        while True:
            names, held = [*self.node.space.held], self.node.space.held
            for start in range(0, len(names), _AUDIT_BATCH):
                batch = [(name, held[name]) for name in names[start : start + _AUDIT_BATCH] if name in held]
                for name, copy in await asyncio.to_thread(touched, batch):
                    await self._check(name, copy)
                await asyncio.sleep(_AUDIT_PAUSE_SECONDS)
            await asyncio.sleep(seconds)

    async def _check(self, name: str, copy: Copy) -> None:
        async def check() -> None:
            try:
                stamp = await asyncio.to_thread(self._folder.verify, name, copy)
            finally:
                del self._checks[name]
            if self.node.space.held.get(name) is not copy:
                return
            if stamp is None:
                warn("a copy was deleted or altered", object=name)
                self._counts.damaged += 1
                self.node.damaged(name)
                self._step()
            else:
                self.node.restamped(name, stamp)
                self._write_behind(self._folder.record, name, self.node.space.held[name])

        if name not in self._checks:
            self._checks[name] = asyncio.create_task(check())
        await asyncio.shield(self._checks[name])
