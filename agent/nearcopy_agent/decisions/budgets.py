"""The budgets that all reads share: for memory, and for the bandwidth of fills."""

from nearcopy_agent.decisions.sizes import PIECE_BYTES

_WINDOWS_BYTES, _FOR_SMALL_OBJECTS_BYTES = 80 * PIECE_BYTES, 16 * PIECE_BYTES
_CHUNKS_BYTES, _LEAST_CHUNK_BYTES = 16 * PIECE_BYTES, PIECE_BYTES // 32


class Memory:
    """Each reader and flight holds one chunk, which shrinks as they multiply. Windows have a fixed budget."""

    def __init__(self, windows_bytes: int = _WINDOWS_BYTES) -> None:
        self.free = windows_bytes
        self.holders = 0

    def enter(self) -> None:
        self.holders += 1

    def leave(self) -> None:
        self.holders -= 1

    @property
    def chunk_bytes(self) -> int:
        """A power of two, so that it is a whole number of TLS records."""
        share = _CHUNKS_BYTES >> max(self.holders - 1, 0).bit_length()
        return min(max(share, _LEAST_CHUNK_BYTES), PIECE_BYTES)

    def take(self, size: int, *, for_small_object: bool = False) -> bool:
        """A small object that is read whole takes few turns of the loop, so large ones leave room for it."""
        free = self.free if for_small_object else self.free - _FOR_SMALL_OBJECTS_BYTES
        if size > max(free, _LEAST_CHUNK_BYTES):
            return False
        self.free -= size
        return True

    def give_back(self, size: int) -> None:
        self.free += size


class Pace:
    """Spaces transfers so that together they stay under ``rate`` bytes a second."""

    def __init__(self, rate: float) -> None:
        self.chunk_bytes = max(int(rate / 20), 1 << 10)  # so that a client who joins does not wait long
        self._rate = rate
        self._free_at = 0.0

    def delay(self, size: int, now: float) -> float:
        self._free_at = max(self._free_at, now) + size / self._rate
        return self._free_at - now
