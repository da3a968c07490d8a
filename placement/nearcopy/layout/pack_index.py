"""The pack format: a header, an index, and then the files' bytes end to end.

The header is the magic, the format's version, the index's length and the index's SHA-256. The index is a
MessagePack map. Offsets in it count from the first byte after it.
"""

import hashlib
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import msgpack

from nearcopy.errors import InputError, quoted

FORMAT_VERSION = 1
HEADER = struct.Struct("<8sIQ32s")
MAX_INDEX_BYTES = 1 << 30
_MAGIC = b"NEARPACK"


class Entry(NamedTuple):
    offset: int  # of the unit's first copy
    size: int
    sha256: bytes


@dataclass(frozen=True)
class Index:
    units: Mapping[str, Entry]
    groups: Mapping[str, Mapping[str, int]]  # for each group, the offset of the copy of each unit to read

    def encode(self) -> bytes:
        """The header and the index."""
        ids = {name: i for i, name in enumerate(self.units)}
        body: bytes = msgpack.packb(
            {
                "units": [(name, *entry) for name, entry in self.units.items()],
                "groups": {
                    group: [(ids[unit], offset) for unit, offset in copies.items()]
                    for group, copies in self.groups.items()
                },
            }
        )
        _check_length(len(body))
        return HEADER.pack(_MAGIC, FORMAT_VERSION, len(body), hashlib.sha256(body).digest()) + body


def decode_header(header: bytes) -> tuple[int, bytes]:
    """The index's length and digest."""
    if len(header) < HEADER.size or not header.startswith(_MAGIC):
        raise InputError("this is not a pack", "make one with `nearcopy pack write`")
    _, version, length, digest = HEADER.unpack(header)
    if version != FORMAT_VERSION:
        raise InputError(
            f"the pack has format {version}, and this nearcopy reads {FORMAT_VERSION}", "upgrade it"
        )
    _check_length(length)
    return length, digest


def decode_index(body: bytes, digest: bytes) -> Index:
    try:
        if hashlib.sha256(body).digest() != digest:
            raise ValueError("its checksum is wrong")
        document = msgpack.unpackb(body)
        units = {
            name: Entry(_whole(at), _whole(size), sha256) for name, at, size, sha256 in document["units"]
        }
        names = list(units)
        groups = {
            group: {names[_whole(unit)]: _whole(offset) for unit, offset in copies}
            for group, copies in document["groups"].items()
        }
        if not all(groups.values()) or not all(isinstance(name, str) for name in (*names, *groups)):
            raise ValueError("a group is empty, or a name is not text")
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise damaged(f"its index cannot be read: {error}") from error
    for name in names:
        check_unit_path(name)
    return Index(units, groups)


def damaged(how: str) -> InputError:
    return InputError(f"the pack is damaged ({how})", "fetch or write it again")


def check_unit_path(name: str) -> None:
    """A unit's name must lead to a file inside the directory that it is read from or written to."""
    if "\0" in name or "\\" in name or any(part in ("", ".", "..") for part in name.split("/")):
        raise InputError(
            f"the unit {quoted(name)} is not a plain relative path",
            "name it like `folder/file`, with no `..`",
        )


def _whole(value: object) -> int:
    if not isinstance(value, int) or not 0 <= value < 1 << 61:
        raise ValueError(f"{quoted(value)} is not a size or an offset")
    return value


def _check_length(length: int) -> None:
    if length > MAX_INDEX_BYTES:
        raise InputError(f"the pack's index has {length:,} bytes", f"the limit is {MAX_INDEX_BYTES:,}")
