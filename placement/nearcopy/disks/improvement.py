"""Making a plan better: refill and repack the whole pool, then search one small corner after another.

Work is counted in rounds, never in seconds, so the result does not depend on the machine.
"""

from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Flags, Ints, pair_keys
from nearcopy.disks.annealing import MAX_DISKS, Corner, anneal
from nearcopy.disks.assignment import assign
from nearcopy.disks.packing import pack
from nearcopy.disks.piece_annealing import anneal_pieces
from nearcopy.disks.problem import DiskCopies, PoolProblem
from nearcopy.disks.sliding_window import sliding_window

_MAX_ROUNDS = 2000
_PATIENCE = 200  # rounds without a gain, after which a pool that is one corner is left alone
_STEPS_PER_SLOT = 500
_SLOTS_PER_DISK = 8
_NEWCOMERS = 12  # unserved objects on offer in a round
_EMPTY = -1


class Goal(NamedTuple):
    """Clients served, less ``move_cost`` for each copy that is not yet in place."""

    in_place: Ints  # sorted (disk, object) keys
    move_cost: float

    def is_new(self, disks: Ints, objects: Ints) -> Flags:
        keys = pair_keys(disks, objects)
        if not len(self.in_place):
            return np.ones(len(keys), np.bool_)
        new: Flags = self.in_place.take(np.searchsorted(self.in_place, keys), mode="clip") != keys
        return new

    def prefers(self, copies: DiskCopies, to: DiskCopies) -> bool:
        mine, theirs = (int((self.is_new(c.disks, c.objects) & (c.clients > 0)).sum()) for c in (copies, to))
        return copies.served - to.served > self.move_cost * (mine - theirs)


MOST_CLIENTS = Goal(np.empty(0, np.int64), 0.0)


def refill(problem: PoolProblem, copies: DiskCopies, goal: Goal) -> DiskCopies:
    """Run Sliding-Window on what is left over, again and again.

    Idle copies give up their slots. So do the lightest copies on disks with spare load: first none, then
    one a disk, then two, four and so on.
    """
    for released in (0, 1, 2, 4, 8, 16):
        busy = copies.busy()
        left = busy.left_over(problem)
        if not left.demand.any() or not left.load.any():
            break
        # A copy gives way only where a more wanted object could use the load that it leaves.
        outranked = (left.load[busy.disks] > 0) & (busy.clients < left.demand.max())
        rivals = np.flatnonzero(outranked)
        outranked[rivals] = busy.where(rivals).ranks(busy.clients[rivals]) < released
        kept = busy.where(~outranked)
        trial = kept.joined(sliding_window(kept.left_over(problem)))
        if goal.prefers(trial, copies):
            copies = assign(problem, trial)
    return copies


def repack(problem: PoolProblem, copies: DiskCopies, bound: int) -> DiskCopies:
    """The better of ``copies`` and a packing with few splits, annealed. It pays no heed to moves."""
    if copies.served >= bound or len(problem.working_disks()) <= MAX_DISKS:
        return copies
    packed = refill(problem, assign(problem, pack(problem).joined()), MOST_CLIENTS)
    best = packed if packed.served > copies.served else copies
    return best if best.served >= bound else anneal_pieces(problem, best)


def search(problem: PoolProblem, copies: DiskCopies, goal: Goal, bound: int) -> DiskCopies:
    """Anneal corners of the pool until ``bound`` is reached, gains dry up or the rounds run out."""
    if copies.served >= bound and not goal.move_cost:
        return copies
    slots = _Slots(problem, copies)
    if not len(slots.disks):
        return copies
    patience = _PATIENCE * max(1, len(slots.disks) // 4, len(slots.objects) // 32)
    # Listing the unserved objects takes a pass over them all, so a large pool does it now and then.
    listing_period = 1 + len(problem.demand) // 10_000
    served, last_gain = copies.served, 0
    for turn in range(_MAX_ROUNDS):
        if turn - last_gain > (_PATIENCE if served >= bound else patience):
            break
        if turn % listing_period == 0:
            waiting = np.flatnonzero(slots.unserved)
        if (gain := slots.rearrange(waiting, goal)) is not None:
            served += gain
            last_gain = turn if gain or goal.move_cost else last_gain
            if served >= bound and not goal.move_cost:
                break
    found = assign(problem, slots.copies())
    return found if goal.prefers(found, copies) else copies


class _Slots:
    """A plan that can be edited in place: every copy, and a few empty slots on each disk that has them."""

    def __init__(self, problem: PoolProblem, copies: DiskCopies) -> None:
        copies = copies.busy().joined()
        free, self.spare, self.unserved = copies.left_over(problem)
        self.disks = problem.working_disks()
        held = problem.storage - free
        self.counts = held + np.minimum(free, _SLOTS_PER_DISK)
        self.starts = self.counts.cumsum() - self.counts
        self.objects = np.full(self.counts.sum(), _EMPTY)
        self.clients = np.zeros_like(self.objects)
        places = (self.starts - (held.cumsum() - held))[copies.disks] + np.arange(len(copies.disks))
        self.objects[places], self.clients[places] = copies.objects, copies.clients
        self.random = np.random.default_rng(0)

    def copies(self) -> DiskCopies:
        disks = np.repeat(np.arange(len(self.counts)), self.counts)
        return DiskCopies(disks, self.objects, self.clients).busy().joined()

    def rearrange(self, waiting: Ints, goal: Goal) -> int | None:
        """Anneal one corner. Return the clients gained, or None if nothing changed."""
        disks = self._pick_disks()
        picked = [self._pick_slots(disk) for disk in disks]
        slots = np.concatenate(picked)
        slot_disks = np.repeat(np.arange(len(disks)), [len(some) for some in picked])
        objects = np.unique(np.concatenate([[_EMPTY], self.objects[slots], self._pick_newcomers(waiting)]))
        before = DiskCopies(slot_disks, np.searchsorted(objects, self.objects[slots]), self.clients[slots])

        # The corner may share out anew whatever its slots serve now, and whatever is left over.
        storage, load, demand = before.usage(len(disks), len(objects))
        load += self.spare[disks]
        demand[1:] += self.unserved[objects[1:]]
        new = goal.is_new(np.repeat(disks, len(objects)), np.tile(objects, len(disks)))
        tolls = goal.move_cost * new.reshape(len(disks), -1) * (objects != _EMPTY)
        typical = max(min(load.sum(), demand.sum()) / len(slots), 1.0)
        hot = typical * 10 ** self.random.uniform(-2, -0.5)
        cold = min(hot, typical / 300, goal.move_cost / 4 or hot)
        draws = self.random.random((_STEPS_PER_SLOT * len(slots), 3))
        corner = Corner(load, demand, slot_disks, tolls, stay=goal.move_cost > 0)
        contents = anneal(corner, before.objects, hot, cold, draws)
        if np.array_equal(contents, before.objects):
            return None

        part = PoolProblem(storage, load, demand)
        after = assign(part, before._replace(objects=contents))
        _, self.spare[disks], unserved = after.left_over(part)
        self.unserved[objects[1:]] = unserved[1:]
        self.objects[slots], self.clients[slots] = objects[contents], after.clients
        return after.served - before.served

    def _pick_disks(self) -> Ints:
        """Two with spare load, without which no one more can be served, and any others."""
        if len(self.disks) <= MAX_DISKS:
            return self.disks
        sample = self.random.choice(self.disks, min(len(self.disks), 256), replace=False)
        roomy = sample[self.spare[sample] > 0][:2]
        return np.concatenate([roomy, sample[~np.isin(sample, roomy)]])[:MAX_DISKS]

    def _pick_slots(self, disk: int) -> Ints:
        """The two lightest, the heaviest, and any others. No object comes twice."""
        start, count = self.starts[disk], self.counts[disk]
        slots = start + self.random.choice(count, min(count, 256), replace=False)
        if count > _SLOTS_PER_DISK:
            extremes = np.argsort(self.clients[slots], kind="stable")[[0, 1, -1]]
            slots = np.concatenate([slots[extremes], np.delete(slots, extremes)])[:_SLOTS_PER_DISK]
        # An earlier corner may have added an object that was in a slot out of its sight.
        names = np.where(self.objects[slots] == _EMPTY, -1 - slots, self.objects[slots])
        distinct: Ints = slots[np.unique(names, return_index=True)[1]]
        return distinct

    def _pick_newcomers(self, waiting: Ints) -> Ints:
        """Of a sample of the unserved objects, the most wanted and as many others."""
        sample = self.random.choice(waiting, min(len(waiting), 256), replace=False)
        most_wanted = np.argsort(-self.unserved[sample], kind="stable")[: _NEWCOMERS // 2]
        return np.concatenate([sample[most_wanted], np.delete(sample, most_wanted)])[:_NEWCOMERS]
