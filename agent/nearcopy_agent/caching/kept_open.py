"""The copies that were read last, kept open so that the next hit needs no call on a drive."""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from nearcopy_agent.storage.open_copy import OpenCopy

MOST_FILES = 4096
_MEMORY_BYTES, _ENTRY_BYTES = 40 << 20, 2200


class Opening:
    is_void = False


class KeptOpen:
    """Whatever is here may be served, so a copy must be forgotten as soon as it is dropped."""

    def __init__(self, most_files: int = MOST_FILES) -> None:
        self.on_forget: Callable[[str], None] = _ignore  # also for a copy that only makes way for others
        self._most_files = most_files
        self._files: OrderedDict[str, OpenCopy] = OrderedDict()  # least recently read first, as is the next
        self._in_memory: OrderedDict[str, OpenCopy] = OrderedDict()
        self._bytes = 0
        self._opening: dict[str, list[Opening]] = {}

    def get(self, name: str) -> OpenCopy | None:
        table = self._in_memory if name in self._in_memory else self._files
        if copy := table.get(name):
            table.move_to_end(name)
        return copy

    @contextmanager
    def opening(self, name: str) -> Iterator[Opening]:
        """Tells afterwards whether the copy was dropped while it was being opened."""
        opening = Opening()
        self._opening.setdefault(name, []).append(opening)
        try:
            yield opening
        finally:
            self._opening[name].remove(opening)
            if not self._opening[name]:
                del self._opening[name]

    def add(self, name: str, copy: OpenCopy) -> None:
        self._remove(name)
        if copy.data is None:
            self._files[name] = copy
        else:
            self._in_memory[name] = copy
            self._bytes += _footprint(copy)
        while len(self._files) > self._most_files:
            self._make_way(next(iter(self._files)))
        while self._bytes > _MEMORY_BYTES:
            self._make_way(next(iter(self._in_memory)))

    def forget(self, name: str, drive: int | None = None) -> None:
        """With a ``drive``, only if it was opened there."""
        copy = self._in_memory.get(name) or self._files.get(name)
        if copy is None or drive in (None, copy.drive):
            for opening in self._opening.get(name, ()):
                opening.is_void = True
            self._remove(name)
            self.on_forget(name)

    def forget_drive(self, drive: int) -> None:
        for name in [*self._files, *self._in_memory, *self._opening]:
            self.forget(name, drive)

    def _make_way(self, name: str) -> None:
        self._remove(name)
        self.on_forget(name)

    def _remove(self, name: str) -> None:
        self._files.pop(name, None)
        if copy := self._in_memory.pop(name, None):
            self._bytes -= _footprint(copy)


def _footprint(copy: OpenCopy) -> int:
    return copy.size + _ENTRY_BYTES


def _ignore(_: str) -> None:
    pass
