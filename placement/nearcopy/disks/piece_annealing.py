"""Simulated annealing over a whole pool, with steps so cheap that each slot gets thousands.

All of an object's demand is dealt to its *pieces*, one to a slot, and a disk serves its pieces' sum or
its load, whichever is less. What has no slot lies on one more disk, *outside*, whose load is 0. A step
swaps two pieces, shifts clients between two pieces of an object, or cuts off what a disk cannot serve.
"""

from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Floats, Ints
from nearcopy.disks.assignment import assign
from nearcopy.disks.problem import DiskCopies, PoolProblem
from nearcopy.jit import inlined, inner_kernel, kernel

_STEPS_PER_SLOT, _MOST_STEPS, _MOST_SLOTS = 15_000, 200_000_000, 200_000
_SPARE_SLOTS = 16  # empty slots in play on one disk
_HOT, _COLD = 0.1, 0.01  # temperatures, as shares of the median demand
_EMPTY = -1


class _Pieces(NamedTuple):
    """Per slot, with those outside last. The pieces of an object form a ring."""

    disk: Ints
    item: Ints
    clients: Ints
    after: Ints
    before: Ints
    over: Ints  # per disk: its pieces' sum less its load


def anneal_pieces(problem: PoolProblem, copies: DiskCopies) -> DiskCopies:
    """A plan that serves no fewer clients. A pool of very many slots is left as it is."""
    wanted = problem.contenders()
    if not 0 < len(wanted) <= _MOST_SLOTS:
        return copies
    pieces, inside = _pieces_of(problem, copies.busy(), wanted)
    steps, typical = min(_STEPS_PER_SLOT * inside, _MOST_STEPS), float(np.median(problem.demand[wanted]))
    tolerances = np.random.default_rng(0).exponential(size=1 << 12)
    _anneal(pieces, inside, _HOT * typical, _COLD * typical, steps, tolerances)
    held = np.flatnonzero(pieces.item[:inside] != _EMPTY)
    found = assign(problem, DiskCopies(pieces.disk[held], pieces.item[held], pieces.clients[held]).joined())
    return found if found.served > copies.served else copies


def _pieces_of(problem: PoolProblem, copies: DiskCopies, wanted: Ints) -> tuple[_Pieces, int]:
    """The pieces, and how many slots are inside."""
    left, outside = copies.left_over(problem), len(problem.load)
    free = np.repeat(np.arange(outside), np.minimum(left.storage, _SPARE_SLOTS) * (problem.load > 0))
    unserved = wanted[left.demand[wanted] > 0]
    spare = np.full(outside // 8 + _SPARE_SLOTS, outside)
    disk = np.concatenate([copies.disks, free, np.full(len(unserved), outside), spare])
    item = np.concatenate([copies.objects, free * 0 + _EMPTY, unserved, spare * 0 + _EMPTY])
    clients = np.concatenate([copies.clients, free * 0, left.demand[unserved], spare * 0])
    after, before = np.arange(len(item)), np.arange(len(item))
    order = np.flatnonzero(item != _EMPTY)
    order = order[np.argsort(item[order], kind="stable")]
    following = np.arange(1, len(order) + 1)
    last = np.append(item[order][1:] != item[order][:-1], True)
    following[last] = np.searchsorted(item[order], item[order][last])
    after[order], before[order[following]] = order[following], order
    over = np.append(-left.load, 1 << 61)  # The disk outside is always full.
    return _Pieces(disk, item, clients, after, before, over), len(copies.disks) + len(free)


@kernel
def _anneal(pieces: _Pieces, inside: int, hot: float, cold: float, steps: int, tolerances: Floats) -> None:
    disk, item, clients, after, before, over = pieces
    slots, bits = len(disk), np.uint64(1)
    temperature, cooling = hot, (cold / hot) ** (1 / max(steps, 1))
    for _ in range(steps):
        bits = bits * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        draw = int(np.int64((bits ^ (bits >> np.uint64(29))) >> np.uint64(1)))
        temperature *= cooling
        slack, kind = temperature * tolerances[draw >> 3 & 0xFFF], draw & 7
        first, chance = (draw >> 15 & 0xFFFFFF) * slots >> 24, draw >> 39
        here, second = disk[first], chance * inside >> 24
        if kind < 3 and after[first] != first:
            second = after[first]
            there = disk[second]
            amount = clients[first] if kind == 0 else over[here] if kind == 1 else -over[there]
            amount = min(clients[first], amount if amount > 0 else 1 + (chance * clients[first] >> 27))
            if here == there or _loss(over[here], -amount) + _loss(over[there], amount) <= slack:
                clients[first], clients[second] = clients[first] - amount, clients[second] + amount
                over[here] -= amount
                over[there] += amount
                if not clients[first]:
                    after[before[first]], before[second] = second, before[first]
                    item[first], after[first], before[first] = _EMPTY, first, first
        elif kind == 3 and over[here] > 0 and clients[first] > 1:
            there, parking = disk[second], inside + (chance & 0xFFF) * (slots - inside) // 0x1000
            amount = min(over[here], clients[first] - 1, clients[second] - over[there])
            cuttable = here != there and amount > 0 and item[parking] == _EMPTY
            if cuttable and _loss(over[there], amount - clients[second]) + temperature <= slack:
                _swap(disk, item, clients, after, before, over, second, parking)
                item[second], clients[second], clients[first] = item[first], amount, clients[first] - amount
                over[here] -= amount
                over[there] += amount
                after[second], before[second] = after[first], first
                before[after[first]] = second
                after[first] = second
        else:
            if kind == 4:
                second = inside + (chance * (slots - inside) >> 24)
            there, change = disk[second], clients[second] - clients[first]
            if here != there and _loss(over[here], change) + _loss(over[there], -change) <= slack:
                _swap(disk, item, clients, after, before, over, first, second)


@inlined
def _loss(over: int, added: int) -> int:
    """The clients that a disk no longer serves when so many are added to its pieces."""
    return min(over, 0) - min(over + added, 0)


@inner_kernel
def _swap(
    disk: Ints, item: Ints, clients: Ints, after: Ints, before: Ints, over: Ints, a: int, b: int
) -> None:
    """Swap the pieces in two slots. Two of one object keep their places in the ring."""
    over[disk[a]] += clients[b] - clients[a]
    over[disk[b]] += clients[a] - clients[b]
    clients[a], clients[b] = clients[b], clients[a]
    if item[a] != item[b]:
        item[a], item[b] = item[b], item[a]
        after[a], after[b], before[a], before[b] = after[b], after[a], before[b], before[a]
        for slot, other in ((a, b), (b, a)):
            if after[slot] == other:
                after[slot] = before[slot] = slot
            else:
                before[after[slot]] = after[before[slot]] = slot
