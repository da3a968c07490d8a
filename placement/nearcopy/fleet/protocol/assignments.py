"""A node's share on the wire. The agent decodes it a chunk at a time, since it may name a million objects."""

import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Generic, TypeVar

from nearcopy.fleet.protocol.chunking import Chunker, check_run_of_chunks, text_bytes
from nearcopy.fleet.protocol.sync_messages import Assignment, Version, Wanted
from nearcopy.fleet.protocol.wire import decode_version, encode_version
from nearcopy.v1 import sync_pb2

_T = TypeVar("_T")


class _Column(Generic[_T]):
    """One repeated field of all the chunks."""

    def __init__(self, chunks: Sequence[bytes], read: Callable[[sync_pb2.Assignment], Iterable[_T]]) -> None:
        self._chunks = chunks
        self._read = read

    def __iter__(self) -> Iterator[_T]:
        for chunk in self._chunks:
            yield from self._read(sync_pb2.Assignment.FromString(zlib.decompress(chunk)))

    items = __iter__


def encode_assignment(assignment: Assignment) -> list[sync_pb2.Assignment]:
    out = Chunker(
        sync_pb2.Assignment(
            serial=assignment.serial,
            version=encode_version(assignment.version),
            base=encode_version(assignment.base),
            capacity=assignment.capacity,
            counts_bytes=assignment.counts_bytes,
        )
    )
    for name, (size, seeder) in assignment.added.items():
        out.room_for(text_bytes(name + seeder) + 24).added.add(name=name, size=size, seeder=seeder)
    for name in assignment.removed:
        out.room_for(text_bytes(name)).removed.append(name)
    for name in assignment.keep:
        out.room_for(text_bytes(name)).keep.append(name)
    return out.chunks


class AssignmentReader:
    """Keeps the chunks serialized and compressed, which takes a small part of the memory."""

    _first: sync_pb2.Assignment | None
    _chunks: dict[str, list[bytes]]  # for each repeated field, those that have any of it
    _size: int

    def __init__(self) -> None:
        self._start_over()

    def add(self, chunk: sync_pb2.Assignment) -> Assignment | None:
        """The whole assignment, once ``chunk`` completes it."""
        data = chunk.SerializeToString()
        self._size += len(data)
        check_run_of_chunks(self._size)
        self._first = self._first or chunk
        data = zlib.compress(data, zlib.Z_BEST_SPEED)
        for field, chunks in self._chunks.items():
            if getattr(chunk, field):
                chunks.append(data)
        if chunk.more:
            return None
        first = self._first
        assignment = Assignment(
            first.serial,
            Version(first.version.incarnation, first.version.sequence),
            decode_version(first.base),
            first.capacity,
            first.counts_bytes,
            _Column(self._chunks["added"], _additions),
            _Column(self._chunks["removed"], lambda chunk: chunk.removed),
            _Column(self._chunks["keep"], lambda chunk: chunk.keep),
        )
        self._start_over()
        return assignment

    def _start_over(self) -> None:
        self._first = None
        self._chunks = {"added": [], "removed": [], "keep": []}
        self._size = 0


def _additions(chunk: sync_pb2.Assignment) -> Iterator[tuple[str, Wanted]]:
    return ((wanted.name, Wanted(wanted.size, wanted.seeder)) for wanted in chunk.added)
