"""The workers of one plan, and the collective operations between them.

Every worker runs the same program. Messages between two workers are taken in the order they were
sent, so those with nothing to tell each other need not meet. The program cannot tell whether the
workers are threads or Ray actors.
"""

import copy
import functools
import threading
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from nearcopy.arrays import Ids, Ints
from nearcopy.hierarchy.problem.tables import Columns, concat, take

_Message = TypeVar("_Message")

Tag = tuple[int, int]  # the message's number among those from its sender, and the sender's rank
Post = Callable[[int, Tag, Any], None]  # delivers a message to the mailbox of a rank

# Gathering and scattering go through a tree, so that no worker handles a message from every other.
_CHILDREN = 3


class Abandoned(Exception):
    """Another worker failed, so this one's result is no longer wanted."""


class Mailbox:
    """Holds messages until their worker reaches the collective they belong to."""

    def __init__(self) -> None:
        self._messages: dict[Tag, Any] = {}
        self._closed = False
        self._changed = threading.Condition()

    def put(self, tag: Tag, message: Any) -> None:
        with self._changed:
            self._messages[tag] = message
            self._changed.notify_all()

    def get(self, tag: Tag) -> Any:
        with self._changed:
            self._changed.wait_for(lambda: self._closed or tag in self._messages)
            if self._closed:
                raise Abandoned
            return self._messages.pop(tag)

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._messages.clear()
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
    cpu_seconds: float = 0.0  # of its own thread
    phase: str = "start"

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        self.phase, start, cpu = phase, time.perf_counter(), time.thread_time()
        yield
        self.cpu_seconds += time.thread_time() - cpu
        self.seconds[phase] = self.seconds.get(phase, 0.0) + time.perf_counter() - start

    def holding(self, rows: int) -> None:
        self.peak_rows = max(self.peak_rows, rows)


class Team:
    """One worker's link to the others. ``exchange`` and ``route`` reach its ``peers``; the rest, all."""

    def __init__(
        self, rank: int, size: int, mailbox: Mailbox, post: Post, stats: WorkerStats | None = None
    ) -> None:
        self.rank, self.size, self.stats = rank, size, stats or WorkerStats()
        self.peers: Sequence[int] = range(size)  # ascending, with this worker among them
        self.leaders: Sequence[int] = self.peers  # the peers that lead a list
        self.sole_leader = 0 if size == 1 else None  # set if all workers take part, and one leads every list
        self._mailbox, self._post = mailbox, post
        self._sent: Counter[int] = Counter()
        self._received: Counter[int] = Counter()

    @property
    def members(self) -> Sequence[int]:
        """The peers that have this worker among their leaders."""
        return self.peers if self.rank in self.leaders else ()

    @classmethod
    def of_one(cls, stats: WorkerStats | None = None) -> "Team":
        mailbox = Mailbox()
        return cls(0, 1, mailbox, lambda _, tag, message: mailbox.put(tag, message), stats)

    def alone(self) -> "Team":
        """A team of only this worker, for work on groups that it hosts whole."""
        return Team.of_one(self.stats)

    def with_peers(self, peers: Collection[int], leaders: Collection[int]) -> "Team":
        """The same team, with fewer peers. Each of those must have this worker as a peer too."""
        subteam = copy.copy(self)
        subteam.peers = sorted({self.rank, *peers})
        subteam.leaders = [rank for rank in subteam.peers if rank in leaders]
        subteam.sole_leader = None
        return subteam

    def led_by(self, leader: int) -> "Team":
        """All workers, for lists that have one leader."""
        subteam = copy.copy(self)
        subteam.leaders, subteam.sole_leader = [leader], leader
        return subteam

    def send_and_receive(self, outgoing: Mapping[int, _Message], senders: Iterable[int]) -> list[_Message]:
        """A message from each of ``senders``, after sending ``outgoing`` to its ranks. One round."""
        stats, senders = self.stats, list(senders)
        stats.collectives[stats.phase] += any(rank != self.rank for rank in (*outgoing, *senders))
        for rank, message in outgoing.items():
            if rank != self.rank:
                stats.messages[stats.phase] += 1
                stats.bytes_sent[stats.phase] += _size_of(message)
                self._sent[rank] += 1
                self._post(rank, (self._sent[rank], self.rank), message)
        self._received.update(senders)
        return [
            outgoing[rank] if rank == self.rank else self._mailbox.get((self._received[rank], rank))
            for rank in senders
        ]

    def exchange(self, messages: Sequence[_Message]) -> list[_Message]:
        """Give each peer its own of the messages, which are by rank, and get one from each."""
        return self.send_and_receive({rank: messages[rank] for rank in self.peers}, self.peers)

    def gather(self, message: _Message, root: int = 0) -> list[_Message]:
        """``root`` gets everyone's message, in the order of ranks from its own. The others get nothing."""
        gathered = self.reduce([message], root)
        return gathered if self.rank == root else []

    def reduce(self, amount: _Message, root: int = 0) -> _Message:
        """``root`` gets the sum of everyone's amounts, which are added up on their way to it.

        Tuples add up field by field. The others get the sum of their own branch.
        """
        parent, children = self._branch(root)
        if children:
            amount = functools.reduce(_added, self._pass({}, children), amount)
        if parent is not None:
            self._pass({parent: amount}, (), counted=not children)
        return amount

    def scatter(self, messages: Sequence[_Message], root: int = 0) -> _Message:
        """Each worker gets its own of the messages that ``root`` gives, by rank from its own."""
        parent, children = self._branch(root)
        if parent is not None:
            (messages,) = self._pass({}, [parent])
        if children:
            self._pass({rank: messages[part] for rank, part in children.items()}, (), counted=parent is None)
        return messages[0]

    def broadcast(self, message: _Message, root: int = 0) -> _Message:
        return self.scatter([message] * self.size, root)

    def total(self, amounts: Ints) -> Ints:
        """The sum of everyone's array."""
        return self.broadcast(self.reduce(amounts)).copy()

    def _pass(self, outgoing: Mapping[int, Any], senders: Iterable[int], counted: bool = True) -> list[Any]:
        """Passing on what has just come in belongs to the same round."""
        self.stats.collectives[self.stats.phase] -= not counted
        return self.send_and_receive(outgoing, senders)

    def _branch(self, root: int) -> tuple[int | None, dict[int, slice]]:
        """This worker's parent in the tree of messages, and for each child its part of this branch."""
        parent, parts = _branch_of((self.rank - root) % self.size, self.size)
        children = {(self.rank + part.start) % self.size: part for part in parts}
        return None if parent is None else (parent + root) % self.size, children

    def split(self, table: Columns, ranks: np.ndarray) -> list[Columns]:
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
        received = self.send_and_receive({rank: tables[rank] for rank in self.leaders}, self.members)
        return concat([take(table, slice(0)), *received])


@functools.cache
def _branch_of(place: int, size: int) -> tuple[int | None, list[slice]]:
    """A branch is a range of places. The first is its head, and the rest are divided among its children."""
    parent, head, stop = None, 0, size
    while True:
        cuts = sorted({1 + (stop - head - 1) * i // _CHILDREN for i in range(_CHILDREN + 1)})
        parts = [slice(*pair) for pair in pairwise(cuts)]
        if head == place:
            return parent, parts
        part = next(part for part in parts if place < head + part.stop)
        parent, head, stop = head, head + part.start, head + part.stop


def _added(first: Any, second: Any) -> Any:
    if not isinstance(first, tuple):
        return first + second
    fields = map(_added, first, second)
    return type(first)(*fields) if hasattr(first, "_fields") else tuple(fields)


def _size_of(message: object) -> int:
    """The payload in bytes, without the transport's framing. What stands in it twice is sent once."""
    if isinstance(message, np.ndarray):
        return message.nbytes
    if isinstance(message, tuple | list):
        return sum(map(_size_of, {id(part): part for part in message}.values()))
    return len(message) if isinstance(message, bytes | str) else 8
