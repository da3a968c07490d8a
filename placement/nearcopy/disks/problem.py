"""A pool and its demand as flat arrays, which is how every solver sees them."""

from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Flags, Ints
from nearcopy.jit import kernel
from nearcopy.model.pools import merged_rows


class PoolProblem(NamedTuple):
    storage: Ints  # per disk
    load: Ints  # per disk
    demand: Ints  # per object

    def working_disks(self) -> Ints:
        """The disks that can serve anyone, by rising load per slot and then by rising storage."""
        disks = np.flatnonzero((self.storage > 0) & (self.load > 0))
        storage = self.storage[disks]
        return disks[np.lexsort((storage, self.load[disks] / storage))]

    def has_uniform_ratio(self) -> bool:
        disks = self.working_disks()
        shapes = np.stack([self.storage[disks], self.load[disks]])
        lowest_terms = shapes // np.gcd(*shapes)
        return bool((lowest_terms == lowest_terms[:, :1]).all())

    def slots(self) -> int:
        return sum(self.storage[self.working_disks()].tolist())

    def contenders(self) -> Ints:
        """Lemma 3.10: some best plan uses only the most wanted objects, as many as there are slots."""
        wanted = np.flatnonzero(self.demand)
        return wanted[np.argsort(-self.demand[wanted], kind="stable")[: min(self.slots(), len(wanted))]]


class DiskCopies(NamedTuple):
    """One entry per copy."""

    disks: Ints
    objects: Ints
    clients: Ints

    @classmethod
    def idle(cls, disks: Ints, objects: Ints) -> "DiskCopies":
        return cls(disks, objects, np.zeros(len(disks), np.int64))

    @property
    def served(self) -> int:
        return int(self.clients.sum())

    def where(self, chosen: Flags | Ints) -> "DiskCopies":
        return DiskCopies(self.disks[chosen], self.objects[chosen], self.clients[chosen])

    def busy(self) -> "DiskCopies":
        return self if self.clients.all() else self.where(self.clients > 0)

    def joined(self, *others: "DiskCopies") -> "DiskCopies":
        """These copies and others, each once, sorted by disk and then object."""
        return DiskCopies(*merged_rows(*map(np.concatenate, zip(self, *others, strict=True))))

    def ranks(self, priority: Ints) -> Ints:
        """Each copy's place on its disk, from 0 for the lowest ``priority``."""
        order = np.lexsort((priority, self.disks))
        disks, ranks = self.disks[order], np.empty_like(order)
        ranks[order] = np.arange(len(order)) - np.searchsorted(disks, disks)
        return ranks

    def left_over(self, problem: PoolProblem) -> PoolProblem:
        """The free slots, spare load and unserved demand."""
        used = self.usage(len(problem.load), len(problem.demand))
        return PoolProblem(*map(np.subtract, problem, used))

    def usage(self, disks: int, objects: int) -> PoolProblem:
        """The slots, load and demand that these copies take up."""
        used = PoolProblem(*(np.zeros(count, np.int64) for count in (disks, disks, objects)))
        _add_up(self.disks, self.objects, self.clients, used)
        return used


@kernel
def _add_up(disks: Ints, objects: Ints, clients: Ints, used: PoolProblem) -> None:
    for copy in range(len(disks)):
        used.storage[disks[copy]] += 1
        used.load[disks[copy]] += clients[copy]
        used.demand[objects[copy]] += clients[copy]
