"""Pools of disks, which are planned apart from the caches."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nearcopy.arrays import Ids, Ints, frozen, run_starts
from nearcopy.errors import InputError, quoted
from nearcopy.model.checks import MAX_TOTAL, check_name, check_number, check_unique
from nearcopy.model.names import canonical, encode


@dataclass(frozen=True, slots=True)
class Disk:
    """A disk holds up to ``storage`` objects and serves up to ``load`` clients at once."""

    name: str
    storage: int
    load: int

    def __post_init__(self) -> None:
        check_name(self.name, "a disk")
        check_number(self.storage, f"the storage of {quoted(self.name)}", MAX_TOTAL, whole=True)
        check_number(self.load, f"the load of {quoted(self.name)}", MAX_TOTAL, whole=True)
        object.__setattr__(self, "storage", int(self.storage))
        object.__setattr__(self, "load", int(self.load))


@dataclass(frozen=True, slots=True)
class Pool:
    name: str
    disks: tuple[Disk, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "disks", tuple(self.disks))
        check_name(self.name, "a pool")
        check_unique((disk.name for disk in self.disks), "disk")
        if not self.disks:
            raise InputError(f"the pool {quoted(self.name)} has no disks", "add one, or remove the pool")


@dataclass(frozen=True, eq=False, repr=False)
class PoolDemand:
    """How many clients want each object at once, sorted by name. Build it with ``from_rows`` or ``from_ids``.

    >>> list(PoolDemand.from_rows([("b", 3), ("a", 1), ("b", 2)]))
    [('a', 1), ('b', 5)]
    """

    objects: tuple[str, ...]
    clients: Ints

    @classmethod
    def from_rows(cls, rows: Iterable[tuple[str, int]]) -> PoolDemand:
        """From (object, clients) rows. Repeated rows add up."""
        listed = list(rows)
        return cls.from_ids(*encode([row[0] for row in listed]), [row[1] for row in listed])

    @classmethod
    def from_ids(cls, objects: Sequence[str], object_ids: ArrayLike, clients: ArrayLike) -> PoolDemand:
        """From columns with one entry per row, whose ids index ``objects``."""
        objects, ids = canonical(objects, object_ids, "an object")
        totals = np.zeros(len(objects), np.int64)
        np.add.at(totals, ids, _clients(clients, objects, ids))
        return cls(objects, frozen(totals))

    @property
    def total(self) -> int:
        return int(self.clients.sum())

    def __len__(self) -> int:
        return len(self.objects)

    def __iter__(self) -> Iterator[tuple[str, int]]:
        return zip(self.objects, self.clients.tolist(), strict=True)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PoolDemand) and list(self) == list(other)

    def __repr__(self) -> str:
        return f"<PoolDemand: {self.total:,} clients of {len(self):,} objects>"


@dataclass(frozen=True, eq=False, repr=False)
class PoolPlan:
    """Copies on disks, and the clients that each takes. Build it with ``from_rows`` or ``from_ids``.

    Copies are sorted by object and then disk. One that takes no clients is idle, and still fills a slot.

    >>> plan = PoolPlan.from_rows([("d1", "a", 30), ("d2", "a", 10), ("d2", "b", 5)])
    >>> plan.shares("a"), plan.contents("d2")
    ({'d1': 0.75, 'd2': 0.25}, ('a', 'b'))
    """

    disks: tuple[str, ...]  # sorted; some may hold no copy
    objects: tuple[str, ...]  # sorted; some may have no copy
    disk_ids: Ids
    object_ids: Ids
    clients: Ints

    @classmethod
    def from_rows(cls, rows: Iterable[tuple[str, str, int]]) -> PoolPlan:
        """From (disk, object, clients) rows. Repeated rows are one copy, and their clients add up."""
        listed = list(rows)
        disks, disk_ids = encode([row[0] for row in listed])
        objects, object_ids = encode([row[1] for row in listed])
        return cls.from_ids(disks, objects, disk_ids, object_ids, [row[2] for row in listed])

    @classmethod
    def from_ids(
        cls,
        disks: Sequence[str],
        objects: Sequence[str],
        disk_ids: ArrayLike,
        object_ids: ArrayLike,
        clients: ArrayLike,
    ) -> PoolPlan:
        """From columns with one entry per copy, whose ids index ``disks`` and ``objects``."""
        disks, disk_ids = canonical(disks, disk_ids, "a disk")
        objects, object_ids = canonical(objects, object_ids, "an object")
        if len(disk_ids) != len(object_ids):
            raise InputError("the columns of the plan differ in length")
        by_object, by_disk, totals = merged_rows(object_ids, disk_ids, _clients(clients, objects, object_ids))
        return sorted_plan(disks, objects, by_disk, by_object, totals)

    @property
    def served(self) -> int:
        return int(self.clients.sum())

    def contents(self, disk: str) -> tuple[str, ...]:
        """The objects on ``disk``, sorted. This scans the whole plan."""
        if disk not in self.disks:
            return ()
        return tuple(self.objects[i] for i in self.object_ids[self.disk_ids == self.disks.index(disk)])

    def shares(self, name: str) -> dict[str, float]:
        """The part of an object's reads that each of its disks should take. Equal, if all are idle."""
        index = bisect_left(self.objects, name)
        if self.objects[index : index + 1] != (name,):
            return {}
        copies = slice(*np.searchsorted(self.object_ids, np.array([index, index + 1], np.int32)))
        weights = self.clients[copies] if self.clients[copies].any() else self.clients[copies] + 1
        disks = [self.disks[i] for i in self.disk_ids[copies]]
        return dict(zip(disks, (weights / weights.sum()).tolist(), strict=True))

    def __len__(self) -> int:
        return len(self.clients)

    def __iter__(self) -> Iterator[tuple[str, str, int]]:
        rows = zip(self.disk_ids.tolist(), self.object_ids.tolist(), self.clients.tolist(), strict=True)
        return ((self.disks[disk], self.objects[item], clients) for disk, item, clients in rows)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PoolPlan) and list(self) == list(other)

    def __repr__(self) -> str:
        return f"<PoolPlan: {len(self):,} copies serving {self.served:,} clients>"


def sorted_plan(
    disks: tuple[str, ...],
    objects: tuple[str, ...],
    disk_ids: Ints,
    object_ids: Ints,
    clients: Ints,
) -> PoolPlan:
    """A plan from names and rows that are known to be valid, distinct and sorted."""
    return PoolPlan(
        disks,
        objects,
        frozen(disk_ids.astype(np.int32)),
        frozen(object_ids.astype(np.int32)),
        frozen(clients),
    )


def merged_rows(major: Ids | Ints, minor: Ids | Ints, clients: Ints) -> tuple[Ints, Ints, Ints]:
    """The distinct pairs of ids, sorted, and the clients of each."""
    major_bits, minor_bits, client_bits = (
        int(c.max(initial=0)).bit_length() for c in (major, minor, clients)
    )
    keys = major.astype(np.int64)
    keys <<= minor_bits
    keys |= minor
    if major_bits + minor_bits + client_bits < 64:
        # Whole rows sort in place. An argsort would leave columns to gather from all over memory.
        keys <<= client_bits
        keys |= clients
        keys.sort()
        clients = keys & ((1 << client_bits) - 1)
        keys >>= client_bits
    else:
        order = np.argsort(keys)
        keys, clients = keys[order], clients[order]
    if (keys[1:] == keys[:-1]).any():
        starts = run_starts(keys)
        keys, clients = keys[starts], np.add.reduceat(clients, starts)
    minors: Ints = keys & ((1 << minor_bits) - 1)
    keys >>= minor_bits
    return keys, minors, clients


def _clients(column: ArrayLike, objects: Sequence[str], object_ids: Ids) -> Ints:
    try:
        clients = np.asarray(column, np.float64).reshape(-1)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"a number of clients is not a usable number ({error})") from error
    if len(clients) != len(object_ids):
        raise InputError("the columns of objects and of clients differ in length")
    valid = (clients >= 0) & (clients <= MAX_TOTAL) & (clients == clients.round())
    if not valid.all():
        row = int(valid.argmin())
        raise InputError(
            f"{quoted(objects[object_ids[row]])} has {clients[row]:g} clients",
            f"use a whole number from 0 to {MAX_TOTAL:,}",
        )
    if clients.sum() > MAX_TOTAL:
        raise InputError(f"there are more than {MAX_TOTAL:,} clients", "count them in larger units")
    return clients.astype(np.int64)
