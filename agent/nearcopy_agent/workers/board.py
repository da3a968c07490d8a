"""Numbers in shared memory, for what the processes must know of each other without waiting."""

import mmap
import os
import tempfile
from collections.abc import MutableSequence
from typing import cast

OWNER = 0  # its number; the workers' follow
BEAT_SECONDS = 0.1

_ROWS, _NUMBER_BYTES = 6, 8


class Board:
    """Each row has a number for each process. Only one process writes a number, so none needs a lock."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        numbers = memoryview(mmap.mmap(descriptor, 0)).cast("q")
        self.processes = len(numbers) // _ROWS
        rows = [cast("MutableSequence[int]", numbers[row::_ROWS]) for row in range(_ROWS)]
        # Written by the process itself
        self.under_way = rows[0]  # answers
        self.closed = rows[1]  # connections, of all that it was dealt
        self.beats = rows[2]  # of its loop
        # Written by the owner
        self.recalls = rows[3]  # that were sent to it
        self.may_serve = rows[4]  # whether it may answer hits itself
        self.needs_bytes = rows[5]  # whether a hit counts only once it is known how much was read

    @classmethod
    def create(cls, processes: int) -> "Board":
        if hasattr(os, "memfd_create"):
            descriptor = os.memfd_create("nearcopy-board")
        else:
            with tempfile.TemporaryFile() as file:
                descriptor = os.dup(file.fileno())
        os.ftruncate(descriptor, processes * _ROWS * _NUMBER_BYTES)
        return cls(descriptor)

    def close(self) -> None:
        os.close(self.descriptor)

    def clear(self, number: int) -> None:
        """For a worker that has ended."""
        for row in self.under_way, self.closed, self.beats, self.recalls:
            row[number] = 0
