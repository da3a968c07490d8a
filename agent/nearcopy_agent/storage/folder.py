"""One cache folder: its files and its index, kept in step. Every call blocks, so only a drive makes any."""

import errno
import math
import os
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from nearcopy.errors import InputError
from nearcopy.fleet.protocol.sync_messages import ObjectInfo, canonical, spellings
from nearcopy.fleet.runtime.daemon import exclusive
from nearcopy_agent.decisions.holdings import Holding, fingerprint
from nearcopy_agent.decisions.pieces import Copy, checksum
from nearcopy_agent.storage import records
from nearcopy_agent.storage.files import Closer, DraftFile, Files, OpenFile, delete
from nearcopy_agent.storage.index import DriveIndex, RefusedFolderError
from nearcopy_agent.storage.records import KnownDigest, Notes, Row, Saved
from nearcopy_agent.storage.sweep import Sweep

FIRST_PAGE = 1 << 62  # Copies are listed by falling row numbers, so the newest come first.
_PAGE_ROWS = 500
_MOST_RESERVE_BYTES, _RESERVE_SHARE = 1 << 30, 0.01  # left free, for the index, the pages and the logs
# A cache of an earlier release may hold an object under both spellings.
_HAS_TWIN = "name GLOB '/[^/]*' AND EXISTS (SELECT 1 FROM copies AS c WHERE c.name = substr(copies.name, 2))"


class FoundCopy(NamedTuple):
    spelling: str  # under which it is stored
    copy: Copy
    file: OpenFile
    data: bytes | None  # all of it, if that was asked for and is sound


class Free(NamedTuple):
    bytes: int
    device: int  # Folders on one device share its bytes.
    inodes: float = math.inf


class Folder:
    def __init__(self, path: Path, close: Closer) -> None:
        self.path = path
        self._files = Files(path, close)
        self._index = DriveIndex(path)
        self._lock = ExitStack()
        self._mount: Path | None = None
        self._sweep: Sweep | None = None

    def open(self) -> Saved:
        """Raises RefusedFolderError, or OSError. It may be opened again."""
        self.close()
        mount = self._checked_mount()
        self._take_lock()
        self._index.open()
        try:
            saved = self._read_saved()
        except OSError:
            if not self._index.is_damaged:
                raise
            self._index.open()
            saved = self._read_saved()
        self._mount = mount
        self._sweep = Sweep(self._files)
        wanted = {draft.file_name for draft in saved.drafts.values()}
        for path in self._files.drafts():
            if Path(path).name not in wanted:
                delete(path)
        return saved

    def _checked_mount(self) -> Path:
        mount = _mount_of(self.path)
        if self._mount and mount in self._mount.parents:  # The folder would fill the drive beneath.
            raise OSError(errno.ENODEV, f"nothing is mounted at {self._mount}")
        return mount

    def _take_lock(self) -> None:
        try:
            self._lock.enter_context(exclusive(self.path, "agent"))
        except InputError as error:
            if isinstance(error.__cause__, OSError):
                raise error.__cause__ from None
            cause = "another agent is using the folder, or it is given twice"
            raise RefusedFolderError(cause, "stop that agent, or give it once", self.path) from None

    def _read_saved(self) -> Saved:
        select = self._index.select
        drafts = {}
        for name, *row in select("drafts"):
            with suppress(ValueError, TypeError, LookupError):
                drafts[canonical(name)] = records.decode_draft(*row)
        return Saved(
            records.decode_notes(select("meta")) if self._index.version else Notes(),
            {name: ObjectInfo(*info) for name, *info in select("catalog")},
            drafts,
            {canonical(name): KnownDigest(*row) for name, *row in select("digests")},
        )

    def close(self) -> None:
        with suppress(OSError):
            self._index.commit()
        self._index.close()
        self._lock.close()

    def commit(self) -> None:
        self._index.commit()

    def measure(self) -> Free:
        """Raises OSError if the folder can no longer be trusted."""
        self._checked_mount()
        self._index.check()
        system = os.statvfs(self.path)
        if not system.f_blocks:  # It does not tell.
            return Free(1 << 60, self.path.stat().st_dev)
        reserve = min(_RESERVE_SHARE * system.f_blocks * system.f_frsize, _MOST_RESERVE_BYTES)
        free = system.f_bavail * system.f_frsize
        self._index.fit_log(free)
        inodes = system.f_favail if system.f_files else math.inf
        return Free(max(int(free - reserve), 0), self.path.stat().st_dev, inodes)

    def try_writing(self, size: int) -> None:
        self._files.try_writing(size)

    # Reading copies

    def open_copy(self, name: str, read_up_to: int) -> FoundCopy | None:
        rows = self._index.select("copies", "WHERE name IN (?, ?)", name, spellings(name)[-1])
        if not rows:
            return None
        spelling, size, sha256, generation, content_type, *rest = min(rows, key=lambda row: len(row[0]))
        copy = Copy(size, sha256, generation, sys.intern(content_type), *rest)
        if (file := self._files.open(spelling, size)) is None:
            return None
        data = file.read(0, size) if size <= read_up_to else None
        is_sound = data is not None and copy.checksums == (checksum(data) if data else b"")
        return FoundCopy(spelling, copy, file, data if is_sound and len(data or b"") == size else None)

    def list_copies(self, page: int, drive: int) -> tuple[list[tuple[str, Holding]], int]:
        """Some of them, and the next page, which is 0 after the last."""
        rows = self._page(page, f"name, size, sha256, generation, {_HAS_TWIN}")
        copies, sweep = [], self._sweep
        for row, spelling, size, sha256, generation, has_twin in rows:
            if has_twin:
                continue
            if sweep:
                sweep.expect(spelling, row)
            name = canonical(spelling)
            copies.append((name, Holding(size, drive, generation, fingerprint(sha256), name != spelling)))
        return copies, _next_page(rows)

    def touched_copies(self, page: int) -> tuple[list[str], int, float]:
        """Those whose files are gone or look different, the next page, and the CPU time of this one."""
        began = time.thread_time()
        rows = self._page(page, f"name, stamp, {_HAS_TWIN}")
        touched = [name for _, name, stamp, twin in rows if not twin and self._files.stamp(name) != stamp]
        return [*map(canonical, touched)], _next_page(rows), time.thread_time() - began

    def _page(self, page: int, columns: str) -> list[Row]:
        clause = f"WHERE rowid < ? ORDER BY rowid DESC LIMIT {_PAGE_ROWS}"
        return list(self._index.select("copies", clause, page, columns=f"rowid, {columns}"))

    def sweep(self) -> list[str] | None:
        """Once the copies are listed: delete some strays, and return some copies that have no file.

        Returns None when all have been seen.
        """
        if self._sweep is None or self._sweep.is_done:
            self._sweep = None
            return None
        rows = self._sweep.step()
        found = (self._index.select("copies", "WHERE rowid = ?", row, columns="name") for row in rows)
        return [canonical(name) for names in found for (name,) in names]

    # Changing copies

    def promote(self, spelling: str, copy: Copy, content: bytes | DraftFile) -> None:
        if self._sweep:
            self._sweep.spare(spelling)
        if isinstance(content, bytes):
            stamp = self._files.write_copy(spelling, content)
        else:
            stamp = self._files.promote(spelling, content, copy.size)
        self.record(spelling, copy._replace(stamp=stamp))

    def record(self, spelling: str, copy: Copy) -> None:
        self._index.put("copies", [(spelling, *copy)])

    def demote(self, spelling: str, draft: DraftFile) -> None:
        self._files.demote(spelling, draft)
        self._index.delete("copies", spellings(spelling))

    def drop(self, name: str) -> None:
        for spelling in spellings(name):
            self._files.delete(spelling)
        self._index.delete("copies", spellings(name))

    # The rest

    def draft_file(self, file_name: str = "") -> DraftFile:
        """This alone does not block."""
        return self._files.draft(file_name)

    def put(self, table: str, rows: Sequence[Row]) -> None:
        self._index.put(table, rows)

    def delete(self, table: str, names: Iterable[str]) -> None:
        self._index.delete(table, names)

    def save_notes(self, notes: Notes, catalog: Mapping[str, ObjectInfo], is_whole: bool) -> None:
        if is_whole:
            self._index.clear("catalog")
        self._index.put("catalog", [(name, *info) for name, info in catalog.items()])
        self._index.put("meta", records.encode_notes(notes))


def _next_page(rows: Sequence[Row]) -> int:
    return int(rows[-1][0]) if len(rows) == _PAGE_ROWS else 0


def _mount_of(path: Path) -> Path:
    path = path.resolve()
    return next(each for each in (path, *path.parents) if each.is_mount() or each == each.parent)
