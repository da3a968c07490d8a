"""The workers of one plan, and the collective operations between them.

Every worker runs the same program. Parcels between two workers are taken in the order they were
sent, so those with nothing to tell each other need not meet. The program cannot tell whether the
workers are threads or Ray actors.
"""

import copy
import threading
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from nearcopy.arrays import Ids, Ints
from nearcopy.hierarchy.problem.tables import Columns, concat, take

_Parcel = TypeVar("_Parcel")

Tag = tuple[int, int]  # the parcel's number among those from its sender, and the sender's rank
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
class WorkerStats:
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
    """``exchange`` and ``route`` reach the ``peers``; the other collectives reach all ``size`` workers."""

    def __init__(
        self, rank: int, size: int, mailbox: Mailbox, post: Post, meter: WorkerStats | None = None
    ) -> None:
        self.rank, self.size, self.meter = rank, size, meter or WorkerStats()
        self.peers: Sequence[int] = range(size)  # ascending, with this worker among them
        self.leaders: Sequence[int] = self.peers  # the peers that lead a list
        self._mailbox, self._post = mailbox, post
        self._sent: Counter[int] = Counter()
        self._received: Counter[int] = Counter()

    @property
    def members(self) -> Sequence[int]:
        """The peers that have this worker among their leaders."""
        return self.peers if self.rank in self.leaders else ()

    @classmethod
    def of_one(cls, meter: WorkerStats | None = None) -> "Team":
        mailbox = Mailbox()
        return cls(0, 1, mailbox, lambda _, tag, parcel: mailbox.put(tag, parcel), meter)

    def alone(self) -> "Team":
        """A team of only this worker, for work on groups that it hosts whole."""
        return Team.of_one(self.meter)

    def among(self, peers: Collection[int], leaders: Collection[int]) -> "Team":
        """The same team, with fewer peers. Each of those must have this worker as a peer too."""
        crew = copy.copy(self)
        crew.peers = sorted({self.rank, *peers})
        crew.leaders = [rank for rank in crew.peers if rank in leaders]
        return crew

    def trade(self, outgoing: Mapping[int, _Parcel], senders: Iterable[int]) -> list[_Parcel]:
        """One round: give these ranks their parcels, then wait for one from each of ``senders``."""
        meter, senders = self.meter, list(senders)
        meter.collectives[meter.phase] += any(rank != self.rank for rank in (*outgoing, *senders))
        for rank, parcel in outgoing.items():
            if rank != self.rank:
                meter.messages[meter.phase] += 1
                meter.bytes_sent[meter.phase] += _size_of(parcel)
                self._sent[rank] += 1
                self._post(rank, (self._sent[rank], self.rank), parcel)
        self._received.update(senders)
        return [
            outgoing[rank] if rank == self.rank else self._mailbox.get((self._received[rank], rank))
            for rank in senders
        ]

    def exchange(self, parcels: Sequence[_Parcel]) -> list[_Parcel]:
        """Give each peer its own of the parcels, which are by rank, and get one from each."""
        return self.trade({rank: parcels[rank] for rank in self.peers}, self.peers)

    def gather(self, parcel: _Parcel) -> list[_Parcel]:
        """Rank 0 gets everyone's parcel; the others get nothing, and do not wait."""
        return self.trade({0: parcel}, range(self.size if self.rank == 0 else 0))

    def scatter(self, parcels: Sequence[_Parcel]) -> _Parcel:
        """Each worker gets its own of the parcels that rank 0 gives."""
        return self.trade(dict(enumerate(parcels)) if self.rank == 0 else {}, [0])[0]

    def total(self, amounts: Ints) -> Ints:
        """The sum of everyone's array."""
        summed: Ints = self.scatter([np.sum(self.gather(amounts), axis=0)] * self.size)
        return summed.copy()

    def split(self, table: Columns, ranks: Ids) -> list[Columns]:
        """One table per worker, with the rows meant for it in their order."""
        tables = [take(table, slice(0))] * self.size
        if len(self.peers) == 1:
            tables[self.rank] = table
            return tables
        # NumPy sorts 16-bit keys by radix.
        order = np.argsort(ranks.astype(np.uint16), kind="stable")
        lengths = np.bincount(ranks, minlength=self.size)
        assert lengths[self.peers].sum() == len(ranks), "rows for a worker that is not a peer"
        ends = np.cumsum(lengths)
        for rank in np.flatnonzero(lengths).tolist():
            tables[rank] = take(table, order[ends[rank] - lengths[rank] : ends[rank]])
        return tables

    def route(self, table: Columns, ranks: Ids) -> Columns:
        """Send each row to its rank, and get the rows sent here."""
        return concat(self.exchange(self.split(table, ranks)))

    def report(self, table: Columns, ranks: Ids) -> Columns:
        """As ``route``, where all the ranks are leaders."""
        tables = self.split(table, ranks)
        received = self.trade({rank: tables[rank] for rank in self.leaders}, self.members)
        return concat([take(table, slice(0)), *received])


def _size_of(parcel: object) -> int:
    """The payload in bytes, without the transport's framing."""
    if isinstance(parcel, np.ndarray):
        return parcel.nbytes
    if isinstance(parcel, tuple | list):
        return sum(map(_size_of, parcel))
    return len(parcel) if isinstance(parcel, bytes | str) else 8
