"""Keeps messages small: long ones are cut into chunks, and put together again."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Generic, TypeVar

from nearcopy.fleet.protocol.sync_messages import ProtocolError
from nearcopy.v1 import common_pb2, sync_pb2

CHUNK_BYTES = 1 << 20
MAX_TRANSFER_BYTES = 1 << 30

_Chunked = TypeVar("_Chunked", common_pb2.DirectoryUpdate, sync_pb2.Assignment, sync_pb2.Report)


def runs(names: Sequence[str], extra: int = 0) -> Iterator[tuple[slice, int]]:
    """Slices of ``names`` that fit a chunk, each with a bound on its bytes. No name is looked at singly."""
    widest = 4 * max(map(len, names), default=0) + 8 + extra
    step = max(CHUNK_BYTES // widest, 1)
    for start in range(0, len(names), step):
        yield slice(start, start + step), min(step, len(names) - start) * widest


def text_bytes(text: str) -> int:
    """An upper bound on what a string takes in a message, framing included."""
    return 8 + len(text) * (1 if text.isascii() else 4)


def batches(names: Iterable[str], *, extra: int = 0, most: int | None = None) -> Iterator[list[str]]:
    """Runs of names that fit a chunk if each brings ``extra`` more bytes, and number at ``most``."""
    batch: list[str] = []
    room = CHUNK_BYTES
    for name in names:
        if room <= 0 or len(batch) == most:
            yield batch
            batch, room = [], CHUNK_BYTES
        batch.append(name)
        room -= text_bytes(name) + extra
    if batch:
        yield batch


class Chunker(Generic[_Chunked]):
    """Spreads the repeated fields of one message over as many chunks as they need."""

    def __init__(self, first: _Chunked) -> None:
        self.chunks: list[_Chunked] = [first]
        self._used: int = first.ByteSize()

    def room_for(self, size: int) -> _Chunked:
        if self._used and self._used + size > CHUNK_BYTES:
            self.chunks[-1].more = True
            self.chunks.append(type(self.chunks[0])())
            self._used = 0
        self._used += size
        return self.chunks[-1]


def check_run_of_chunks(size: int) -> None:
    if size > MAX_TRANSFER_BYTES:
        raise ProtocolError(f"a run of chunks exceeds {MAX_TRANSFER_BYTES:,} bytes")


class Assembler(Generic[_Chunked]):
    """Puts chunks together again."""

    def __init__(self) -> None:
        self._whole: _Chunked | None = None
        self._size = 0

    def add(self, chunk: _Chunked) -> _Chunked | None:
        """The whole message, once ``chunk`` completes it."""
        if self._whole is None:
            self._whole, self._size = chunk, 0
        else:
            self._size += chunk.ByteSize()
            check_run_of_chunks(self._size)
            self._whole.MergeFrom(chunk)
        if chunk.more:
            return None
        whole, self._whole = self._whole, None
        return whole
