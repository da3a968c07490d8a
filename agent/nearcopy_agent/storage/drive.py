"""One drive: a folder, the threads that make every call on it, and its health.

The event loop never waits for a drive. While one hangs, its calls fail at once with OSError.
"""

import asyncio
import errno
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy_agent import clock
from nearcopy_agent.decisions.drive_health import SILENT, DriveHealth, DriveState
from nearcopy_agent.decisions.holdings import Holding
from nearcopy_agent.decisions.pieces import Copy
from nearcopy_agent.decisions.room import DriveRoom
from nearcopy_agent.storage.files import FULL_ERRORS, PASSING_ERRORS, DraftFile
from nearcopy_agent.storage.folder import FIRST_PAGE, Folder, Free
from nearcopy_agent.storage.open_copy import IN_MEMORY_BYTES, OpenCopy
from nearcopy_agent.storage.records import Notes, Row, Saved
from nearcopy_agent.storage.threads import Lane, Threads, settle

_T = TypeVar("_T")

LOOK_SECONDS = 0.2
READ_THREADS = 8
_TRIAL_BYTES, _MOST_TRIAL_BYTES = 16 << 20, 256 << 20  # beyond what a drive held when it was full


class Drive:
    """Writes happen in the order asked, so room that was freed is free for the next."""

    def __init__(self, number: int, folder: Folder, reads: Lane, writes: Lane) -> None:
        self.number = number
        self.path = folder.path
        self._health = DriveHealth()
        self.used: Callable[[], int] = int  # the bytes that were written to it and are still there
        self._folder = folder
        self._reads = reads
        self._writes = writes
        self._last_freeing: asyncio.Future[None] | None = None

    @classmethod
    def at(cls, number: int, path: Path) -> "Drive":
        writes = Threads(commit=lambda: folder.commit())
        folder = Folder(path, writes.close_file)
        return cls(number, folder, Threads(READ_THREADS), writes)

    @property
    def is_open(self) -> bool:
        return self._health.state is not DriveState.CLOSED

    @property
    def is_readable(self) -> bool:
        return self.is_open and not self._health.read_trouble

    @property
    def backlog(self) -> int:
        """The writes that wait, unless they may wait for ever."""
        return 0 if self._health.writes_hang else self._writes.backlog

    @property
    def freeing(self) -> asyncio.Future[None] | None:
        """What to wait for until all that it was told to delete is gone, unless that may take for ever."""
        last = self._last_freeing
        return last if last and not last.done() and self._lane_for_writes() else None

    @property
    def trouble(self) -> str:
        return self._health.trouble

    @property
    def is_troubled(self) -> bool:
        return self._health.is_troubled

    @property
    def is_lost(self) -> bool:
        return self._health.is_lost(clock.now())

    def room(self, held: int) -> DriveRoom:
        """``held`` is the bytes of its copies."""
        return self._health.room(held, clock.now())

    # Its life

    async def open(self) -> Saved:
        """Raises RefusedFolderError or OSError. It may take any time, as a drive that spins up does."""
        saved = await self._writes.run(self._folder.open)
        self._health.enter(DriveState.LOADING)
        return saved

    async def copies(self) -> AsyncIterator[list[tuple[str, Holding]]]:
        """All of them, a page at a time, the newest first."""
        page = FIRST_PAGE
        while page:
            copies, page = await self.read(self._folder.list_copies, page, self.number)
            yield copies

    async def sweep(self) -> list[str] | None:
        """After ``copies``, until it returns None: deletes strays, and returns copies that have no file."""
        return await self._writes.run(self._folder.sweep)

    async def measure(self) -> Free | None:
        """None while it hangs. Raises OSError if it can no longer be trusted."""
        try:
            return None if self._health.writes_hang else await self._writes.run(self._folder.measure)
        except OSError as error:
            if is_silence(error):
                return None
            raise

    def set_room(self, size: int) -> None:
        self._health.measured(size)

    def start_writing(self) -> None:
        """Its copies have been listed."""
        self._health.enter(DriveState.UP)

    async def try_writing_if_due(self) -> None:
        """See whether an error has passed."""
        if self._health.writes_hang or not self._health.needs_trial(clock.now()):
            return
        gap = max(min(self._health.ceiling - self.used(), _MOST_TRIAL_BYTES), 0)
        was_full = self._health.ceiling < float("inf")
        try:
            await self._writes.run(self._folder.try_writing, int(gap) + _TRIAL_BYTES if was_full else 1)
        except OSError as error:
            if error.errno in FULL_ERRORS and was_full:
                self._health.still_full(clock.now())
            else:
                self._note(error)
        else:
            self._health.passed_trial()

    def look(self) -> None:
        """Call it each ``LOOK_SECONDS``. It fails what waits for a drive that has stopped answering."""
        health = self._health
        reading = self._reads.stuck_looks() * LOOK_SECONDS
        writing = self._writes.stuck_looks() * LOOK_SECONDS
        health.timed(reading, writing, clock.now())
        if self.is_open and health.read_trouble:
            self._reads.fail_waiting(silence())
        if self.is_open and health.writes_hang:
            self._writes.fail_waiting(silence())

    def give_up(self, reason: str) -> None:
        self._health.enter(DriveState.CLOSED, reason)
        self._reads.fail_waiting(silence())
        self._writes.fail_waiting(silence())

    async def close(self, seconds: float) -> None:
        closed = self._writes.run(self._folder.close)
        self._reads.stop()
        self._writes.stop()
        deadline = clock.now() + seconds
        while not (closed.done() or self.trouble == SILENT) and clock.now() < deadline:
            await asyncio.wait([closed], timeout=LOOK_SECONDS)
            self.look()

    # Reading

    def read(self, action: Callable[..., _T], *arguments: object) -> asyncio.Future[_T]:
        return self._run(self._reads if self.is_readable else None, action, *arguments)

    async def open_copy(self, name: str, *, to_verify: bool = False) -> OpenCopy | None:
        """None if its record or its file is gone."""
        found = await self.read(self._folder.open_copy, name, -1 if to_verify else IN_MEMORY_BYTES)
        return found and OpenCopy(self.number, self.read, *found)

    async def touched_copies(self) -> AsyncIterator[tuple[list[str], float]]:
        """Of each page: those whose files are gone or look different, and what it cost if more follow."""
        page = FIRST_PAGE
        while page:
            touched, page, seconds = await self.read(self._folder.touched_copies, page)
            yield touched, seconds if page else 0.0

    # Writing

    def draft_file(self, file_name: str = "") -> DraftFile:
        return self._folder.draft_file(file_name)

    def write(self, file: DraftFile, offset: int, data: bytes) -> asyncio.Future[None]:
        return self._run(self._lane_for_writes(), file.write, offset, data)

    async def promote(self, spelling: str, name: str, copy: Copy, content: bytes | DraftFile) -> None:
        """Make a copy of a small object's bytes, or of a whole draft. If that fails, nothing of it stays."""
        lane = self._lane_for_writes()
        try:
            await self._run(lane, self._folder.promote, spelling, copy, content, recorded=True)
        except OSError:
            self.drop(name)
            if not isinstance(content, bytes):
                self.delete_draft(content)
            raise

    def demote(self, spelling: str, file: DraftFile) -> Awaitable[None]:
        """Make a copy's file a draft's. Later writes follow it, but reads must wait for the result."""
        self._free(self._folder.demote, spelling, file)
        return _ended(self.freeing)

    async def record(self, spelling: str, copy: Copy) -> None:
        """A new record of the same copy. If that fails, the old one is still true."""
        with suppress(OSError):
            await self._run(self._lane_for_writes(), self._folder.record, spelling, copy)

    def drop(self, name: str) -> None:
        self._free(self._folder.drop, name)

    def free(self, file: DraftFile, stretches: Sequence[tuple[int, float]]) -> None:
        self._free(file.free, stretches)

    def delete_draft(self, file: DraftFile) -> None:
        self._free(file.delete)

    def close_draft(self, file: DraftFile) -> None:
        self._writes.later(file.close)

    def put(self, table: str, rows: Sequence[Row]) -> None:
        if self._lane_for_writes():
            self._writes.later(self._folder.put, table, rows)

    def delete(self, table: str, names: Iterable[str]) -> None:
        self._writes.later(self._folder.delete, table, names)

    def save_notes(self, notes: Notes, catalog: Mapping[str, ObjectInfo], *, is_whole: bool) -> None:
        self._writes.later(self._folder.save_notes, notes, catalog, is_whole)

    def _lane_for_writes(self) -> Lane | None:
        return self._writes if self.is_open and not self._health.writes_hang else None

    def _free(self, action: Callable[..., None], *arguments: object) -> None:
        """It is done even if the drive hangs now, so that what was purged does not come back with it."""
        self._last_freeing = self._writes.run(action, *arguments)

    def _run(
        self, lane: Lane | None, action: Callable[..., _T], *arguments: object, recorded: bool = False
    ) -> asyncio.Future[_T]:
        if lane is None:
            return refused_call()
        done = lane.run(action, *arguments, recorded=recorded)
        done.add_done_callback(self._judge)
        return done

    def _judge(self, done: asyncio.Future[Any]) -> None:
        if not done.cancelled() and isinstance(error := done.exception(), OSError):
            self._note(error)

    def _note(self, error: OSError) -> None:
        if error.errno in FULL_ERRORS:
            self._health.filled(self.used(), clock.now())
        elif not (error.errno in PASSING_ERRORS or is_silence(error)):
            self._health.failed(error.strerror or str(error), clock.now())


async def _ended(future: asyncio.Future[None] | None) -> None:
    if future:
        await asyncio.wait([future])


silence = partial(OSError, errno.EBUSY, SILENT)


def refused_call() -> asyncio.Future[Any]:
    """In place of a call on a drive that does not answer."""
    refused = asyncio.get_running_loop().create_future()
    settle(refused, silence())
    return refused


def is_silence(error: OSError) -> bool:
    """The call was given up, which says nothing about its file."""
    return error.strerror == SILENT
