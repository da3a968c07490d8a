"""Drives in memory, under the real ``Drive``: a folder that can fail, and lanes that can hang."""

import asyncio
import errno
import math
import os
from collections import deque
from itertools import count
from pathlib import Path

from nearcopy.fleet.protocol.sync_messages import canonical, spellings
from nearcopy_agent.decisions.holdings import Holding, fingerprint
from nearcopy_agent.decisions.pieces import checksum
from nearcopy_agent.decisions.sizes import PIECE_BYTES
from nearcopy_agent.storage import records
from nearcopy_agent.storage.drive import Drive
from nearcopy_agent.storage.folder import FoundCopy, Free
from nearcopy_agent.storage.threads import settle


class Lane:
    """Writes keep their order. Reads overtake them and each other."""

    def __init__(self, device, *, in_order):
        self._device, self._in_order, self._loop = device, in_order, asyncio.get_running_loop()
        self._waiting, self._held, self._awaited = deque(), [], {}
        self._looks, self._is_dead = 0, False

    @property
    def backlog(self):
        return len(self._waiting)

    def run(self, action, *arguments, recorded=False):
        self._awaited[done := self._loop.create_future()] = None
        self._add((action, arguments, done))
        return done

    def later(self, action, *arguments):
        self._add((action, arguments, None))

    def stuck_looks(self):
        self._looks = self._looks + 1 if self._held else 0
        return self._looks

    def fail_waiting(self, error):
        awaited, self._awaited = self._awaited, {}
        for done in awaited:
            settle(done, OSError(*error.args))

    def stop(self):
        pass

    def die(self):
        """With its process. What it has not done is lost."""
        self._is_dead = True

    def resume(self):
        held, self._held = self._held, []
        for task in held:
            self._work(task)

    def _add(self, task):
        if self._in_order:
            self._waiting.append(task)
        if len(self._waiting) <= 1:
            self._loop.call_later(self._device.delay(), self._work, task)

    def _work(self, task):
        if self._device.hangs(writes=self._in_order) and not self._is_dead:
            return self._held.append(task)
        while task:
            action, arguments, done = task
            try:
                if self._is_dead:
                    raise OSError(errno.EIO, "the process has ended")
                result = action(*arguments)
            except OSError as error:
                result = error
            if done:
                self._awaited.pop(done, None)
                settle(done, result)
            if self._in_order:
                self._waiting.popleft()
            task = self._waiting[0] if self._waiting else None


class Blob:
    """A file's bytes, which outlast its name for whoever has it open."""

    def __init__(self, device):
        self.descriptor, self._device = self, device
        self.pieces, self.changes = {}, next(device.changes)

    @property
    def size(self):
        return sum(map(len, self.pieces.values()))

    def peek(self, offset, length):
        index, within = divmod(offset, PIECE_BYTES)
        piece = self.pieces.get(index)
        return bytes(length) if piece is None else bytes(piece[within : within + length])

    def read(self, offset, length):
        self._device.check()
        return self.peek(offset, length)

    def write(self, offset, data):
        self._device.check(len(data))
        for start in range(0, len(data), PIECE_BYTES):
            index, within = divmod(offset + start, PIECE_BYTES)
            part = data[start : start + PIECE_BYTES]
            self.pieces.setdefault(index, bytearray())[within : within + len(part)] = part
        self.changes = next(self._device.changes)
        self._device.on_write()

    def checksum(self, offset, length, sha256=None):
        return checksum(self.read(offset, length))

    def stamp(self):
        return str(self.changes)

    def stamp_if_cached(self):
        return self.stamp() if self._device.is_local else None

    def is_cached(self, offset, length):
        return self._device.is_local and self._device.random.random() < 0.8

    def read_if_cached(self, offset, length):
        return self.peek(offset, length) if self.is_cached(offset, length) else None


class DraftFile:
    def __init__(self, device, name):
        self.name, self._device, self.blob = name, device, None

    def _opened(self):
        self.blob = self.blob or self._device.drafts.get(self.name)
        return self.blob

    def close(self):
        self.blob = None

    def read(self, offset, length):
        return self.blob.read(offset, length) if self._opened() else b""

    def read_if_cached(self, offset, length):
        return self.blob and self.blob.read_if_cached(offset, length)

    def write(self, offset, data):
        if not self._opened():
            self._device.check()
            self.blob = self._device.drafts[self.name] = Blob(self._device)
        self.blob.write(offset, data)

    def free(self, stretches):
        pieces = self.blob.pieces if self._opened() else {}
        for index in [i for i in pieces if any(start <= i * PIECE_BYTES < stop for start, stop in stretches)]:
            del pieces[index]

    def delete(self):
        self._device.drafts.pop(self.name, None)
        self.close()


class Device:
    """It stands in for ``storage.folder.Folder``, and outlasts its agent."""

    def __init__(self, number, random, on_write):
        self.number, self.path, self.random, self.on_write = number, Path(str(number)), random, on_write
        self.is_local = random.random() < 0.7
        self.size, self.hidden_size = 1 << 40, math.inf  # A user's quota does not show as free room.
        self.hung, self.error = "", 0
        self.changes, self._lanes = count(), []
        self.empty()
        self._is_emptied = False

    def empty(self):
        self.copies, self.records, self.drafts, self._is_emptied = {}, {}, {}, True
        self._tables, self._catalog, self._notes = {"drafts": {}, "digests": {}}, {}, records.Notes()

    def drive(self):
        self._lanes = [Lane(self, in_order=False), Lane(self, in_order=True)]
        self.current = Drive(self.number, self, *self._lanes)
        return self.current

    def crash(self):
        for lane in self._lanes:
            lane.die()
        self.heal()

    def heal(self):
        self.hung, self.error = "", 0
        for lane in self._lanes:
            lane.resume()

    def hangs(self, *, writes):
        return self.hung == "all" or (writes and self.hung == "writes")

    def delay(self):
        return self.random.choice((0, 0, 0.001, 0.001, 0.03))

    def check(self, more=0):
        if self.error:
            raise OSError(self.error, os.strerror(self.error))
        if more and self.used + more > min(self.size, self.hidden_size):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    @property
    def blobs(self):
        return [*self.copies.values(), *self.drafts.values()]

    @property
    def used(self):
        return sum([blob.size for blob in self.blobs])

    # As a folder

    def open(self):
        self.check()
        self._is_emptied = self._is_swept = False
        drafts = {name: records.decode_draft(*row) for name, row in self._tables["drafts"].items()}
        wanted = {draft.file_name for draft in drafts.values()}
        self.drafts = {name: blob for name, blob in self.drafts.items() if name in wanted}
        self.copies = {name: blob for name, blob in self.copies.items() if name in self.records}
        digests = {name: records.KnownDigest(*row) for name, row in self._tables["digests"].items()}
        return records.Saved(self._notes, dict(self._catalog), drafts, digests)

    def close(self):
        pass

    def measure(self):
        self._check_index()
        return Free(max(self.size - self.used, 0), self.number)

    def _check_index(self):
        self.check()
        if self._is_emptied:
            raise OSError(errno.ENOENT, "its index has been deleted")

    def try_writing(self, size):
        self.check(min(size, 4 * PIECE_BYTES))

    def open_copy(self, name, read_up_to):
        self.check()
        spelling = next(filter(self.records.__contains__, spellings(name)), None)
        if spelling not in self.copies:
            return None
        copy, blob = self.records[spelling], self.copies[spelling]
        data = blob.read(0, copy.size) if copy.size <= read_up_to else None
        is_sound = data is not None and copy.checksums == (checksum(data) if data else b"")
        return FoundCopy(spelling, copy, blob, data if is_sound else None)

    def list_copies(self, page, drive):
        self.check()
        return [
            (
                canonical(name),
                Holding(copy.size, drive, copy.generation, fingerprint(copy.sha256), name[0] == "/"),
            )
            for name, copy in reversed(self.records.items())
        ], 0

    def touched_copies(self, page):
        self.check()
        stamps = {name: blob.stamp() for name, blob in self.copies.items()}
        return (
            [canonical(name) for name, copy in self.records.items() if stamps.get(name) != copy.stamp],
            0,
            0,
        )

    def sweep(self):
        was_swept, self._is_swept = self._is_swept, True
        return None if was_swept else [canonical(name) for name in self.records if name not in self.copies]

    def promote(self, spelling, copy, content):
        self._check_index()
        if isinstance(content, bytes):
            blob = self.copies[spelling] = Blob(self)
            blob.write(0, content)
        elif content.name in self.drafts:
            blob = self.copies[spelling] = content.blob = self.drafts.pop(content.name)
        else:
            raise OSError(errno.ENOENT, os.strerror(errno.ENOENT))
        self.record(spelling, copy._replace(stamp=blob.stamp()))

    def record(self, spelling, copy):
        self.records[spelling] = copy

    def demote(self, spelling, draft):
        if spelling in self.copies:
            self.drafts[draft.name] = self.copies[spelling]
        self.drop(spelling)

    def drop(self, name):
        for spelling in spellings(name):
            self.copies.pop(spelling, None)
            self.records.pop(spelling, None)

    def draft_file(self, file_name=""):
        return DraftFile(self, file_name or f"draft{next(self.changes)}")

    def put(self, table, rows):
        self._check_index()
        self._tables[table].update({name: row for name, *row in rows})

    def delete(self, table, names):
        for name in names:
            self._tables[table].pop(name, None)

    def save_notes(self, notes, catalog, is_whole):
        self._notes, self._catalog = notes, ({} if is_whole else self._catalog) | dict(catalog)
