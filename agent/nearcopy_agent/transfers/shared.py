"""What all transfers share: the sources, the disk, and the budgets for memory and for bandwidth."""

import asyncio
from dataclasses import dataclass, field
from typing import Protocol

from nearcopy_agent.decisions.pieces import PIECE_BYTES
from nearcopy_agent.fetching.peers import Peers
from nearcopy_agent.fetching.sources import Source
from nearcopy_agent.metrics import Counts
from nearcopy_agent.storage.drafts import Drafts
from nearcopy_agent.storage.threads import FileThread

_WINDOWS_BYTES, _FOR_SMALL_OBJECTS_BYTES = 80 << 20, 16 << 20
_CHUNKS_BYTES, LEAST_CHUNK_BYTES = 16 << 20, 32 << 10


class Memory:
    """Each reader and flight holds one chunk, which shrinks as they multiply. Windows have a fixed budget."""

    def __init__(self) -> None:
        self.holders = 0
        self._free = _WINDOWS_BYTES

    @property
    def chunk_bytes(self) -> int:
        """A power of two, so that it is a whole number of TLS records."""
        share = _CHUNKS_BYTES >> max(self.holders - 1, 0).bit_length()
        return min(max(share, LEAST_CHUNK_BYTES), PIECE_BYTES)

    def take(self, size: int, *, for_small_object: bool = False) -> bool:
        """A small object that is read whole takes few turns of the loop, so large ones leave room for it."""
        free = self._free if for_small_object else self._free - _FOR_SMALL_OBJECTS_BYTES
        if granted := size <= max(free, LEAST_CHUNK_BYTES):
            self._free -= size
        return granted

    def give_back(self, size: int) -> None:
        self._free += size


class Pace:
    """Spaces transfers so that together they stay under ``rate`` bytes a second."""

    def __init__(self, rate: float) -> None:
        self._rate, self._free_at = rate, 0.0
        self.chunk_bytes = max(int(rate / 20), 1 << 10)  # so that a client who joins does not wait long

    def delay(self, size: int, now: float) -> float:
        self._free_at = max(self._free_at, now) + size / self._rate
        return self._free_at - now


class Signal:
    """Wakes whoever is waiting now."""

    def __init__(self) -> None:
        self._waiters: list[asyncio.Future[None]] = []

    def wait(self) -> asyncio.Future[None]:
        self._waiters.append(waiter := asyncio.get_running_loop().create_future())
        return waiter

    def notify(self) -> None:
        waiters, self._waiters = self._waiters, []
        for waiter in waiters:
            if not waiter.done():
                waiter.set_result(None)


class Room(Protocol):
    """The quota, as a transfer sees it."""

    def reserve(self, name: str, size: int, *, displace: bool) -> bool: ...
    def settle(self, name: str) -> None:
        """The object's pieces may now take less than was reserved."""

    def reclaim_for(self, name: str, size: int) -> bool:
        """Free a piece of an object that is being read, and has more than ``size`` bytes of loose ones."""

    def write_failed(self, error: OSError) -> None: ...


@dataclass
class Shared:
    origin: Source
    peers: Peers
    drafts: Drafts
    disk: FileThread
    room: Room
    counts: Counts
    pace: Pace | None  # for fills that no client is waiting for
    memory: Memory = field(default_factory=Memory)
