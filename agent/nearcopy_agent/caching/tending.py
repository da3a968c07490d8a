"""Takes each drive through its life: opened, listed, measured and, if it fails, given up and tried again."""

import asyncio
from collections import Counter
from collections.abc import Sequence
from functools import partial

from nearcopy.errors import InputError
from nearcopy.fleet.protocol.purges import has_missed_purges, horizon_of
from nearcopy.fleet.protocol.sync_messages import DirectoryUpdate
from nearcopy.fleet.runtime.daemon import log, warn
from nearcopy_agent import clock
from nearcopy_agent.caching.cache import Cache
from nearcopy_agent.caching.copies import HeldCopies
from nearcopy_agent.caching.notebook import Notebook
from nearcopy_agent.decisions.drive_health import RETRY_SECONDS, SILENT
from nearcopy_agent.decisions.node_state import NodeState
from nearcopy_agent.decisions.room import Part, usable_bytes
from nearcopy_agent.signals import Background
from nearcopy_agent.storage.digests import Digests
from nearcopy_agent.storage.drafts import Drafts
from nearcopy_agent.storage.drive import Drive
from nearcopy_agent.storage.index import RefusedFolderError
from nearcopy_agent.storage.records import Saved

_OPEN_SECONDS = 1.0  # that a start waits for the other drives once one is open
_LIST_SECONDS = 0.25  # that it waits for their copies, which can be served before they are listed
_MEASURE_SECONDS = 1.0


class Tending:
    def __init__(
        self,
        cache: Cache,
        node: NodeState,
        drives: Sequence[Drive],
        drafts: Drafts,
        digests: Digests,
        notebook: Notebook,
        copies: HeldCopies,
    ) -> None:
        self._cache = cache
        self._node = node
        self._directory = node.directory
        self._drafts = drafts
        self._digests = digests
        self._notebook = notebook
        self._copies = copies
        self._drives = drives
        self._devices: dict[int, int] = {}  # by drive
        self._tasks = Background()

    async def start(self) -> None:
        """Raises InputError if no drive can be used, or if any is refused."""
        openings = [asyncio.ensure_future(drive.open()) for drive in self._drives]
        try:
            opened = await self._wait_for(openings)
        except BaseException:
            for opening in openings:
                opening.cancel()
            raise
        self._restore(opened)
        for drive, opening in zip(self._drives, openings, strict=True):
            drive.used = partial(self._cache.used_bytes, drive)
            self._cache.tell_room(drive)
            self._tasks.start(self._tend(drive, opening, is_restored=drive in opened))
        await self._cache.wait_while(lambda: not self._node.is_settled, _LIST_SECONDS)

    async def stop(self) -> None:
        self._tasks.cancel()
        await self._tasks.wait()

    async def _wait_for(self, openings: list[asyncio.Task[Saved]]) -> dict[Drive, Saved]:
        pending = set(openings)
        while pending and not any(each.done() and not each.exception() for each in openings):
            _, pending = await asyncio.wait(pending, return_when=asyncio.FIRST_COMPLETED)
        if pending:
            await asyncio.wait(pending, timeout=_OPEN_SECONDS)
        ended = {drive: each for drive, each in zip(self._drives, openings, strict=True) if each.done()}
        errors = {drive: error for drive, each in ended.items() if (error := each.exception())}
        for drive, error in errors.items():
            if not isinstance(error, OSError):
                raise error
            if len(errors) == len(openings):
                raise InputError(f"cannot use the folder ({error.strerror})", path=drive.path) from error
        return {drive: each.result() for drive, each in ended.items() if drive not in errors}

    def _restore(self, opened: dict[Drive, Saved]) -> None:
        """The newest notes count. Pieces are kept only from the drives that are there at a start."""
        newest = max(opened.values(), key=lambda saved: saved.notes.serial)
        self._notebook.restore(newest.notes)
        self._cache.set_peer_tokens(newest.notes.tokens)
        self._node.update_directory(DirectoryUpdate(catalog=newest.catalog))
        if newest.notes.quota:
            self._node.restore_quota(newest.notes.quota)
        for drive, saved in opened.items():
            self._node.loading(drive.number)
            missed_purges = self._has_missed_purges(saved)
            self._copies.set_unlisted(drive, not missed_purges)
            self._digests.restore(saved.digests)
            for name, (_, pieces) in [*saved.drafts.items()]:
                is_current = pieces.info == self._node.info(name) and not missed_purges
                if is_current and pieces.stored_bytes and not self._drafts.get(name):
                    self._drafts.restore(name, saved.drafts.pop(name), drive)
                    self._node.found_pieces(name, Part(pieces.stored_bytes, drive.number, clock.now()))

    def _has_missed_purges(self, saved: Saved) -> bool:
        """A drive that was away may hold what was purged, and has been forgotten since."""
        return has_missed_purges(saved.catalog, horizon_of(self._directory.catalog))

    async def _tend(self, drive: Drive, opening: asyncio.Future[Saved], *, is_restored: bool) -> None:
        complaint = ""
        if not opening.done():
            warn("a drive is out of use", path=str(drive.path), reason=SILENT)
        while True:
            began = clock.now()
            try:
                await self._load(drive, await opening)
                if complaint or not is_restored:
                    log("a drive is in use", path=str(drive.path))
                complaint = ""
                reason = await self._watch(drive)
            except OSError as error:
                reason = error.strerror or str(error)
            except RefusedFolderError as error:
                reason = error.cause
            if reason != complaint:
                warn("a drive is out of use", path=str(drive.path), reason=reason)
            complaint = reason
            self._give_up(drive, reason)
            await asyncio.sleep(began + RETRY_SECONDS - clock.now())
            await self._cache.wait_while(lambda: self._node.has_work)  # Its copies are being forgotten.
            opening = asyncio.ensure_future(drive.open())

    async def _load(self, drive: Drive, saved: Saved) -> None:
        self._node.loading(drive.number)
        for name, draft in saved.drafts.items():  # those that were not restored
            drive.delete_draft(drive.draft_file(draft.file_name))
            drive.delete("drafts", [name])
        missed_purges = self._has_missed_purges(saved)
        async for copies in drive.copies():
            self._cache.found(copies, missed_purges=missed_purges)
        self._notebook.attach(drive, saved.notes)
        self._copies.set_unlisted(drive, False)
        await self._measure(drive)
        drive.start_writing()
        self._cache.loaded(drive)

    async def _watch(self, drive: Drive) -> str:
        """Returns why the drive is lost, or raises OSError."""
        sweeping = self._tasks.start(self._sweep(drive))
        complaint = ""
        try:
            while not drive.is_lost:
                await asyncio.sleep(_MEASURE_SECONDS)
                if drive.is_troubled and drive.trouble != complaint:
                    warn("a drive is in trouble", path=str(drive.path), reason=drive.trouble)
                complaint = drive.trouble
                await self._measure(drive)
                await drive.try_writing_if_due()
        finally:
            sweeping.cancel()
        return drive.trouble

    async def _sweep(self, drive: Drive) -> None:
        while True:
            try:
                if (missing := await drive.sweep()) is None:
                    return
                for name in missing:
                    await self._copies.verify(name)
            except OSError:  # The audit finds what this step has missed.
                await asyncio.sleep(_MEASURE_SECONDS)

    async def _measure(self, drive: Drive) -> None:
        used = self._cache.used_bytes(drive)
        if (free := await drive.measure()) is None:
            return
        self._devices[drive.number] = free.device
        usable = usable_bytes(free.bytes, free.inodes, self._node.usage(), len(set(self._devices.values())))
        drive.set_room(used + usable // Counter(self._devices.values())[free.device])
        self._cache.tell_room(drive)

    def _give_up(self, drive: Drive, reason: str) -> None:
        self._devices.pop(drive.number, None)
        self._copies.set_unlisted(drive, False)
        self._notebook.detach(drive)
        drive.give_up(reason)
        self._cache.lost(drive)
