"""Simulated annealing over the contents of a few slots on a few disks.

No flow is computed. By max-flow min-cut, the clients served are the least, over all sets S of disks, of
the load of S plus the demand for the objects that have a copy outside S. With six disks that is a table
of 64 cuts, which a change of one object's disks updates in one short pass.
"""

from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Floats, Ints
from nearcopy.jit import kernel

MAX_DISKS = 6


class Corner(NamedTuple):
    """A part of a pool, numbered afresh. Object 0 stands for an empty slot, and has no demand."""

    load: Ints  # per disk
    demand: Ints  # per object
    slot_disks: Ints
    tolls: Floats  # [disk, object]: what that copy costs, in clients
    stay: bool  # whether a state that is no better than the start is refused


@kernel
def anneal(corner: Corner, start: Ints, hot: float, cold: float, draws: Floats) -> Ints:
    """The object in each slot, in the best state met: clients served, less tolls.

    Unless told to stay, the last of equals wins, so that one call after another wanders across a plateau.

    Each row of ``draws`` holds the three random numbers of a step. A step puts another object in a slot,
    or exchanges the objects of two slots.
    """
    disks, demand, tolls = corner.slot_disks, corner.demand, corner.tolls
    contents, best = start.copy(), start.copy()
    holders, cuts = _cut_table(corner, contents)
    served, toll = cuts.min(), 0.0  # The toll is counted from that of the start.
    best_served, best_toll = served, toll
    margin = 1e-9 if corner.stay else -0.5
    temperature, cooling = hot, (cold / hot) ** (1 / len(draws))
    for step in range(len(draws)):
        temperature *= cooling
        slot = int(draws[step, 0] * len(contents))
        other = int(draws[step, 1] * (len(contents) + len(demand)))
        exchange = other < len(contents)
        old, new = contents[slot], contents[other] if exchange else other - len(contents)
        here = 1 << disks[slot]
        there = 1 << disks[other] if exchange else 0
        if old == new or here == there or holders[new] & here or holders[old] & there:
            continue
        extra = tolls[disks[slot], new] - tolls[disks[slot], old]
        if exchange:
            extra += tolls[disks[other], old] - tolls[disks[other], new]
        flip = here | there
        trial = _least_cut(cuts, flip, holders[old], demand[old], holders[new], demand[new])
        if trial - served - extra < temperature * np.log(draws[step, 2]):
            continue
        for item in (old, new):
            if item:
                _move(cuts, holders[item], holders[item] ^ flip, demand[item])
                holders[item] ^= flip
        contents[slot] = new
        if exchange:
            contents[other] = old
        served, toll = trial, toll + extra
        if served - best_served > toll - best_toll + margin:
            best_served, best_toll = served, toll
            for i in range(len(contents)):
                best[i] = contents[i]
    return best


@kernel
def _cut_table(corner: Corner, contents: Ints) -> tuple[Ints, Ints]:
    """Each object's disks, as a set of bits, and the capacity of each cut."""
    holders = np.zeros(len(corner.demand), np.int64)
    for slot, item in enumerate(contents):
        if item:
            holders[item] |= 1 << corner.slot_disks[slot]
    cuts = np.zeros(1 << len(corner.load), np.int64)
    for inside in range(len(cuts)):
        for disk, load in enumerate(corner.load):
            cuts[inside] += load * (inside >> disk & 1)
    for item in range(len(holders)):
        _move(cuts, 0, holders[item], corner.demand[item])
    return holders, cuts


@kernel
def _change(inside: int, before: int, after: int, demand: int) -> int:
    """What one cut gains when an object's disks change."""
    return (demand if after & ~inside else 0) - (demand if before & ~inside else 0)


@kernel
def _move(cuts: Ints, before: int, after: int, demand: int) -> None:
    for inside in range(len(cuts)):
        cuts[inside] += _change(inside, before, after, demand)


@kernel
def _least_cut(cuts: Ints, flip: int, first: int, first_demand: int, second: int, second_demand: int) -> int:
    """The clients served if the disks in ``flip`` were toggled for two objects."""
    least = 1 << 62
    for inside in range(len(cuts)):
        change = _change(inside, first, first ^ flip, first_demand)
        least = min(least, cuts[inside] + change + _change(inside, second, second ^ flip, second_demand))
    return least
