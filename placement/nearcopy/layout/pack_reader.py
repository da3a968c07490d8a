"""Reading groups from a pack."""

import hashlib
from collections.abc import Iterator, Mapping
from typing import BinaryIO

from nearcopy.errors import InputError, located, quoted
from nearcopy.files import FilePath
from nearcopy.layout.pack_index import HEADER, damaged, decode_header, decode_index
from nearcopy.layout.ranges import open_range

_CHUNK = 8 << 20


class Pack:
    """A pack at a path, or at an ``http(s)://`` URL such as an agent's ``/objects/NAME``.

    Opening it reads the header and then the index. After that each group takes one contiguous read: over
    HTTP, one range request. Every file is checked against its SHA-256. Nothing stays open between calls,
    and threads may share one ``Pack``.
    """

    def __init__(
        self, location: FilePath, *, headers: Mapping[str, str] | None = None, timeout: float = 30.0
    ) -> None:
        self._location, self._headers, self._timeout = location, dict(headers or {}), timeout
        with located(location):
            with open_range(location, 0, HEADER.size, self._headers, timeout) as stream:
                length, digest = decode_header(b"".join(_chunks(stream, HEADER.size)))
            self._data_start = HEADER.size + length
            with open_range(location, HEADER.size, self._data_start, self._headers, timeout) as stream:
                self._index = decode_index(b"".join(_chunks(stream, length)), digest)

    @property
    def groups(self) -> tuple[str, ...]:
        return tuple(self._index.groups)

    @property
    def units(self) -> tuple[str, ...]:
        return tuple(self._index.units)

    def members(self, group: str) -> tuple[str, ...]:
        return tuple(self._copies(group))

    def extent(self, group: str) -> tuple[int, int]:
        """The bytes [start, stop) of the pack that hold the group."""
        return self._extent(self._copies(group))

    def read(self, group: str) -> dict[str, bytes]:
        """The contents of each of the group's files."""
        return dict(self.stream(group))

    def stream(self, group: str) -> Iterator[tuple[str, bytes]]:
        """The same, from the same one read, with only one file in memory at a time."""
        return self._fetch(self._copies(group))

    def read_unit(self, unit: str) -> bytes:
        """One file, whether or not a group holds it."""
        if unit not in self._index.units:
            raise InputError(f"the pack has no file {quoted(unit)}", path=self._location)
        return dict(self._fetch({unit: self._index.units[unit].offset}))[unit]

    def _copies(self, group: str) -> Mapping[str, int]:
        if group not in self._index.groups:
            raise InputError(
                f"the pack has no group {quoted(group)}", "see `nearcopy pack list`", self._location
            )
        return self._index.groups[group]

    def _extent(self, copies: Mapping[str, int]) -> tuple[int, int]:
        ends = (offset + self._index.units[unit].size for unit, offset in copies.items())
        return self._data_start + min(copies.values()), self._data_start + max(ends)

    def _fetch(self, copies: Mapping[str, int]) -> Iterator[tuple[str, bytes]]:
        units = self._index.units
        yield from ((unit, b"") for unit in copies if not units[unit].size)
        if not (wanted := {unit: offset for unit, offset in copies.items() if units[unit].size}):
            return
        start, stop = self._extent(wanted)
        position = start - self._data_start
        with (
            located(self._location),
            open_range(self._location, start, stop, self._headers, self._timeout) as stream,
        ):
            for unit in sorted(wanted, key=wanted.__getitem__):
                for _ in _chunks(stream, wanted[unit] - position):
                    pass
                content = b"".join(_chunks(stream, units[unit].size))
                if hashlib.sha256(content).digest() != units[unit].sha256:
                    raise damaged(f"{quoted(unit)} is cut short or altered")
                position = wanted[unit] + len(content)
                yield unit, content


def _chunks(stream: BinaryIO, size: int) -> Iterator[bytes]:
    """The next ``size`` bytes, or fewer if the stream ends."""
    while size > 0 and (chunk := stream.read(min(size, _CHUNK))):
        size -= len(chunk)
        yield chunk
