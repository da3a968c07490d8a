"""The workers of one plan, and the collective operations between them.

Every worker runs the same program and meets the others at each collective, in the same
order. The program cannot tell whether the workers are threads or Ray actors.
"""

import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from nearcopy.arrays import Ids, Ints
from nearcopy.hierarchy.columns import Columns, concat, take

_Parcel = TypeVar("_Parcel")

Tag = tuple[int, int]  # the collective's number, and the sender's rank
Post = Callable[[int, Tag, Any], None]  # delivers a parcel to the mailbox of a rank


class Abandoned(Exception):
    """Another worker failed, so this one's result is no longer wanted."""


class Mailbox:
    """Holds parcels until their worker reaches the collective they belong to."""

    def __init__(self) -> None:
        self._parcels: dict[Tag, Any] = {}
        self._closed = False
        self._changed = threading.Condition()

    def put(self, tag: Tag, parcel: Any) -> None:
        with self._changed:
            self._parcels[tag] = parcel
            self._changed.notify_all()

    def get(self, tag: Tag) -> Any:
        with self._changed:
            self._changed.wait_for(lambda: self._closed or tag in self._parcels)
            if self._closed:
                raise Abandoned
            return self._parcels.pop(tag)

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._parcels.clear()
            self._changed.notify_all()


@dataclass
class Meter:
    """What one worker did. Times and traffic are by phase."""

    seconds: dict[str, float] = field(default_factory=dict)
    collectives: Counter[str] = field(default_factory=Counter)
    messages: Counter[str] = field(default_factory=Counter)
    bytes_sent: Counter[str] = field(default_factory=Counter)
    # For each selection that this worker led: the length of the list, and the rounds it took.
    selections: list[tuple[int, int]] = field(default_factory=list)
    managed: int = 0  # (group, object) pairs
    peak_rows: int = 0  # the most demand rows held at once
    phase: str = "start"

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        self.phase, start = phase, time.perf_counter()
        yield
        self.seconds[phase] = self.seconds.get(phase, 0.0) + time.perf_counter() - start

    def holding(self, rows: int) -> None:
        self.peak_rows = max(self.peak_rows, rows)


class Team:
    def __init__(
        self, rank: int, size: int, mailbox: Mailbox, post: Post, meter: Meter | None = None
    ) -> None:
        self.rank, self.size, self.meter = rank, size, meter or Meter()
        self._mailbox, self._post, self._step = mailbox, post, 0

    @classmethod
    def of_one(cls, meter: Meter | None = None) -> "Team":
        mailbox = Mailbox()
        return cls(0, 1, mailbox, lambda _, tag, parcel: mailbox.put(tag, parcel), meter)

    def alone(self) -> "Team":
        """A team of only this worker, for work on groups that it hosts whole."""
        return Team.of_one(self.meter)

    def _collective(self, outgoing: dict[int, _Parcel], senders: Sequence[int]) -> list[_Parcel]:
        self._step += 1
        meter = self.meter
        meter.collectives[meter.phase] += self.size > 1
        for rank, parcel in outgoing.items():
            if rank != self.rank:
                meter.messages[meter.phase] += 1
                meter.bytes_sent[meter.phase] += _size_of(parcel)
                self._post(rank, (self._step, self.rank), parcel)
        return [
            outgoing[rank] if rank == self.rank else self._mailbox.get((self._step, rank)) for rank in senders
        ]

    def exchange(self, parcels: Sequence[_Parcel]) -> list[_Parcel]:
        """Give one parcel to each worker, and get one from each."""
        return self._collective(dict(enumerate(parcels)), range(self.size))

    def gather(self, parcel: _Parcel) -> list[_Parcel]:
        """Rank 0 gets everyone's parcel; the others get nothing, and do not wait."""
        return self._collective({0: parcel}, range(self.size if self.rank == 0 else 0))

    def scatter(self, parcels: Sequence[_Parcel]) -> _Parcel:
        """Each worker gets its own of the parcels that rank 0 gives."""
        return self._collective(dict(enumerate(parcels)) if self.rank == 0 else {}, [0])[0]

    def total(self, amounts: Ints) -> Ints:
        """The sum of everyone's array."""
        summed: Ints = np.sum(self.exchange([amounts] * self.size), axis=0)
        return summed

    def split(self, table: Columns, ranks: Ids) -> list[Columns]:
        """One table per worker, with the rows meant for it in their order."""
        if self.size == 1:
            return [table]
        # NumPy sorts 16-bit keys by radix.
        order = np.argsort(ranks.astype(np.uint16), kind="stable")
        ends = np.cumsum(np.bincount(ranks, minlength=self.size))
        return [take(table, index) for index in np.split(order, ends[:-1])]

    def route(self, table: Columns, ranks: Ids) -> Columns:
        """Send each row to its rank, and get the rows sent here."""
        return concat(self.exchange(self.split(table, ranks)))


def _size_of(parcel: object) -> int:
    """The payload in bytes, without the transport's framing."""
    if isinstance(parcel, np.ndarray):
        return parcel.nbytes
    if isinstance(parcel, tuple | list):
        return sum(map(_size_of, parcel))
    return len(parcel) if isinstance(parcel, bytes | str) else 8
