"""The approximation scheme of Section 4, for disks with one ratio of load to storage.

Large disks and objects are cut to a bounded size. Objects are then *small* or *large*, and disks *heavy*
or *light*. A heavy disk takes small objects whole, and large ones in multiples of a grain, as a dynamic
program finds best. Light disks take the largest of what is left.

The paper guesses the number of heavy disks and of small objects on each, and runs the program once for
each guess. Here the guesses are steps of the one program, so those that start alike share their work.
Steps that cannot be best are skipped. Some best assignment is a forest, so in a suitable order of the
disks each cuts at most one object; the program chooses that order too.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nearcopy.disks.assignment import assign
from nearcopy.disks.bounds import worst_case
from nearcopy.disks.problem import DiskCopies, PoolProblem
from nearcopy.disks.sliding_window import sliding_window
from nearcopy.errors import InputError

MAX_STEPS = 5_000_000
_MAX_SLOTS = 2_000


class _Shape(NamedTuple):
    storage: int
    load: int


class _State(NamedTuple):
    disks: tuple[_Shape, ...]  # those not yet filled, sorted
    small: int  # how many small objects are placed
    large: tuple[int, ...]  # the grains left of each large object, largest first: the paper's vector v


class _DiskChoice(NamedTuple):
    """The best way found to a state: one heavy disk's contents, after those of another step."""

    served: int
    before: "_DiskChoice | None" = None
    disk: _Shape = _Shape(0, 0)
    small: int = 0
    large: tuple[tuple[int, int], ...] = ()  # (grains that the object had, grains taken)


def approximate(problem: PoolProblem, epsilon: float) -> DiskCopies:
    """A plan that serves at least ``1 - epsilon`` of the optimum, or a refusal if that is too much work."""
    if not problem.has_uniform_ratio():
        raise InputError(
            "`ptas` needs one ratio of load to storage on all disks", "use sliding-window or exact"
        )
    contenders, demand = problem.contenders(), np.zeros_like(problem.demand)
    demand[contenders] = problem.demand[contenders]
    first = sliding_window(problem._replace(demand=demand))
    if not len(contenders):
        return first
    enough = 1 - worst_case(int(problem.storage[problem.working_disks()].min()))
    if epsilon >= enough:
        return first
    remedy = f"use sliding-window, or an epsilon of {math.ceil(enough * 1e6) / 1e6:g} or more"
    if problem.slots() > _MAX_SLOTS:
        raise InputError(f"the pool has {problem.slots():,} slots, and `ptas` takes {_MAX_SLOTS:,}", remedy)
    instance = _bounded(problem, epsilon)
    found = assign(problem, instance.copies(_best_steps(instance, first.served, remedy)))
    return found if found.served > first.served else first


@dataclass(frozen=True)
class _Instance:
    """The problem after Lemmas 4.4 and 4.5. Each disk and object here is a piece of a real one."""

    epsilon: float  # the paper's inner ε
    grain: int
    disks: list[tuple[_Shape, int]]  # (shape, real disk), sorted
    small: list[tuple[int, int]]  # (clients, real object), largest first
    large: list[tuple[int, int]]  # (grains, real object), largest first

    def heavy_steps(self, state: _State, last: _DiskChoice) -> Iterator[tuple[_State, _DiskChoice]]:
        """Every useful way to fill one more heavy disk."""
        for disk in dict.fromkeys(state.disks):
            at = state.disks.index(disk)
            others = state.disks[:at] + state.disks[at + 1 :]
            room = math.ceil((1 - self.epsilon) * disk.load) // self.grain
            for count in range(min(disk.storage, len(self.small) - state.small) + 1):
                served = last.served + sum(size for size, _ in self.small[state.small : state.small + count])
                for taken, left in _selections(state.large, disk.storage - count, room):
                    total = served + self.grain * sum(grains for _, grains in taken)
                    yield (
                        _State(others, state.small + count, left),
                        _DiskChoice(total, last, disk, count, taken),
                    )

    def step_count(self, state: _State) -> int:
        """An estimate of the work of ``heavy_steps``, in steps on short vectors."""
        count, distinct, total = len(state.large), len(set(state.large)), 0
        for disk in set(state.disks):
            whole = min(disk.storage - 1, count)
            ways = min(math.comb(distinct + whole, whole), sum(math.comb(count, i) for i in range(whole + 1)))
            total += ways * max(distinct, 1) * (1 + min(disk.storage, len(self.small) - state.small))
        return total * (1 + (count + len(state.disks)) // 32)

    def best_rest(self, state: _State, cap: int) -> int:
        """The clients of the largest objects left, one a slot and at most ``cap`` of each."""
        sizes = [grains * self.grain for grains in state.large] + [s for s, _ in self.small[state.small :]]
        slots = sum(disk.storage for disk in state.disks)
        return sum(min(size, cap) for size in sorted(sizes, reverse=True)[:slots])

    def copies(self, last: _DiskChoice) -> DiskCopies:
        """Replay the steps on the real disks and objects, then fill the light disks."""
        steps = []
        while last.before is not None:
            steps.append(last)
            last = last.before
        disks, small, large, pairs = list(self.disks), list(self.small), list(self.large), []
        for step in reversed(steps):
            _, disk = disks.pop([shape for shape, _ in disks].index(step.disk))
            pairs += [(disk, small.pop(0)[1]) for _ in range(step.small)]
            for had, taken in step.large:
                _, item = large.pop([grains for grains, _ in large].index(had))
                pairs.append((disk, item))
                if taken < had:
                    large.append((had - taken, item))
        rest = sorted([(grains * self.grain, item) for grains, item in large] + small, reverse=True)
        light_slots = [disk for shape, disk in disks for _ in range(shape.storage)]
        pairs += [(disk, item) for disk, (_, item) in zip(light_slots, rest, strict=False)]
        return DiskCopies.idle(*np.array(pairs, np.int64).reshape(-1, 2).T).joined()


def _bounded(problem: PoolProblem, target: float) -> _Instance:
    # Each lemma that is used loses a factor of 1 - ε. Lemma 4.4, the fourth, is needed only if it cuts.
    epsilon = 1 - (1 - target) ** (1 / 4)
    disks = _cut_disks(problem, epsilon)
    if len(disks) == len(problem.working_disks()):
        epsilon = 1 - (1 - target) ** (1 / 3)
    largest = disks[-1][0]
    epsilon = max(min(epsilon, 1 / largest.storage), 1e-18)
    ratio = largest.load / largest.storage
    limit, total_load = math.ceil(largest.load / epsilon), sum(shape.load for shape, _ in disks)
    pieces = []
    for item in problem.contenders().tolist():
        full, rest = divmod(min(int(problem.demand[item]), total_load), limit)
        pieces += [(limit, item)] * full + [(rest, item)] * (rest > 0)
    pieces = sorted(pieces, reverse=True)[: problem.slots()]
    grain = math.ceil(epsilon**2 * ratio)
    small = [(size, item) for size, item in pieces if size <= epsilon * ratio]
    large = [(size // grain, item) for size, item in pieces if size > epsilon * ratio]
    return _Instance(epsilon, grain, disks, small, large)


def _cut_disks(problem: PoolProblem, epsilon: float) -> list[tuple[_Shape, int]]:
    """Lemma 4.4: cut disks into pieces that Sliding-Window could fill to within ε."""
    disks = [(_Shape(int(problem.storage[d]), int(problem.load[d])), int(d)) for d in problem.working_disks()]
    least = disks[0][0]
    multiple = max(1, math.ceil((max(epsilon, 1e-18) ** -0.5 - 1) ** 2 / least.storage))
    piece = _Shape(multiple * least.storage, multiple * least.load)
    pieces = []
    for shape, disk in disks:
        count = shape.storage // piece.storage - 1 if shape.storage > 2 * piece.storage else 0
        rest = _Shape(shape.storage - count * piece.storage, shape.load - count * piece.load)
        pieces += [(piece, disk)] * count + [(rest, disk)]
    return sorted(pieces)


def _best_steps(instance: _Instance, floor: int, remedy: str) -> _DiskChoice:
    """The dynamic program, one heavy disk a layer. States that cannot beat ``floor`` are dropped."""
    shapes = tuple(shape for shape, _ in instance.disks)
    light_cap = math.floor(instance.epsilon * shapes[-1].load)
    layer = {_State(shapes, 0, tuple(grains for grains, _ in instance.large)): _DiskChoice(0)}
    best, most, spent = _DiskChoice(0), -1, 0
    for disks_left in range(len(shapes), -1, -1):
        promising = []
        for state, step in layer.items():
            if (served := step.served + instance.best_rest(state, light_cap)) > most:
                best, most = step, served
            if step.served + _ceiling(instance, state) > max(floor, most):
                promising.append((state, step))
        work = sum(instance.step_count(state) for state, _ in promising)
        # Layers grow and then shrink as objects run out, so half of those to come are charged for.
        if (estimate := spent + work * ((disks_left + 1) // 2)) > MAX_STEPS:
            raise InputError(
                f"`ptas` would take 10^{math.log10(estimate):.1f} steps or more; its limit is {MAX_STEPS:,}",
                remedy,
            )
        spent, layer = spent + work, {}
        for state, step in promising:
            for after, longer in instance.heavy_steps(state, step):
                if after not in layer or longer.served > layer[after].served:
                    layer[after] = longer
    return best


def _ceiling(instance: _Instance, state: _State) -> int:
    """More than the disks that are left could serve."""
    load = sum(disk.load for disk in state.disks)
    return min(load, instance.best_rest(state, load))


_Selection = tuple[tuple[tuple[int, int], ...], tuple[int, ...]]


def _selections(large: tuple[int, ...], slots: int, room: int) -> Iterator[_Selection]:
    """Each way to use up the slots, the room or the objects, cutting one object at most.

    Yields what is taken, as (grains it had, grains taken), and the vector that is left.
    """
    pending: list[_Selection] = [((), large)]
    while pending:
        taken, left = pending.pop()
        spare = room - sum(grains for _, grains in taken)
        if len(taken) == slots or not spare or not left:
            yield taken, left
            continue
        for size in Counter(left):
            at = left.index(size)
            rest = left[:at] + left[at + 1 :]
            if size > spare:
                yield (*taken, (size, spare)), tuple(sorted((*rest, size - spare), reverse=True))
            elif not taken or size <= taken[-1][0]:  # Whole objects go largest first, so each set comes once.
                pending.append(((*taken, (size, size)), rest))
