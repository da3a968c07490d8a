"""A *slot* is a node and an object that it is ever asked for: a place where a rival may keep a copy."""

from typing import NamedTuple

import numpy as np

from nearcopy.adaptive.routing import GOLDEN_RATIO, ORIGIN
from nearcopy.arrays import Flags, Floats, Ids, Ints, pair_keys, run_starts
from nearcopy.jit import inner_kernel
from nearcopy.replay.workload import ReplayWorkload

NO_SLOT = -1


class Slots(NamedTuple):
    """They are sorted by object, and then by node."""

    asked: Ids  # per request: its slot
    node: Ids  # per slot, as are the next two
    object: Ids
    space: Ints
    first: Ints  # per object, and one more: its first slot
    capacity: Ints  # per node
    # Per node, and per group from the node itself up to the root: the range of its nodes, and its latency.
    group_start: Ids
    group_stop: Ids
    group_latency: Floats
    origin_latency: float


def slots_of(workload: ReplayWorkload, nodes: Ids) -> Slots:
    """``nodes`` has the one that each request goes to."""
    topology, tree = workload.topology, workload.topology.tree
    order = (pairs := pair_keys(workload.objects, nodes)).argsort()
    starts, asked = run_starts(pairs := pairs[order]), np.empty(len(order), np.int32)
    asked[order] = np.arange(len(starts), dtype=np.int32).repeat(np.diff(starts, append=len(order)))
    objects = (pairs[starts] >> 32).astype(np.int32)
    levels = [np.flatnonzero(tree.is_node)]
    while levels[-1].any():
        levels.append(tree.parent[levels[-1]].clip(0))
    groups = np.stack(levels, axis=1)
    before = np.append(0, np.cumsum(tree.is_node)).astype(np.int32)  # by vertex
    return Slots(
        asked,
        pairs[starts].astype(np.int32),
        objects,
        workload.spaces[objects],
        objects.searchsorted(np.arange(len(workload.names) + 1)),
        tree.capacity[tree.is_node],
        before[groups],
        before[tree.end[groups]],
        tree.latency[groups],
        float(topology.origin_latency),
    )


@inner_kernel
def nearest(slots: Slots, held: Flags, row: int) -> tuple[int, float, float]:
    """The slot that serves a request or ``NO_SLOT``, its latency, and how much more the next would cost.

    It chooses as a ``Router`` does. The slots of a group are neighbours, so the search widens a range.
    """
    own = slots.asked[row]
    node, item = slots.node[own], slots.object[own]
    low, high, levels = own, own + 1, slots.group_latency.shape[1]
    server, best, others = (own, 0.0, 0) if held[own] else (NO_SLOT, slots.origin_latency, 0)
    for level in range(1, levels):
        while low > slots.first[item] and slots.node[low - 1] >= slots.group_start[node, level]:
            low -= 1
            others += held[low]
        while high < slots.first[item + 1] and slots.node[high] < slots.group_stop[node, level]:
            others += held[high]
            high += 1
        latency = slots.group_latency[node, level]
        if not others or (level + 1 < levels and slots.group_latency[node, level + 1] == latency):
            continue
        if server != NO_SLOT:
            return server, best, latency - best
        server, to_pass = low, int(row * GOLDEN_RATIO % 1 * others)
        while to_pass or not held[server]:
            to_pass -= held[server]
            server += 1
        if others > 1:
            return server, latency, 0.0
        best, others = latency, 0
    return server, best, slots.origin_latency - best


@inner_kernel
def node_of(slots: Slots, slot: int) -> int:
    return ORIGIN if slot == NO_SLOT else int(slots.node[slot])


class Queues(NamedTuple):
    """Rings of slots, linked both ways. A slot is in at most one. Queue ``q`` starts at ``heads + q``."""

    heads: int
    newer: Ids
    older: Ids
    used: Ints  # per queue: the space of its slots


def queues_of(slots: Slots, per_node: int) -> Queues:
    count = per_node * len(slots.capacity)
    links = np.arange(len(slots.node) + count, dtype=np.int32)
    return Queues(len(slots.node), links, links.copy(), np.zeros(count, np.int64))


@inner_kernel
def append(queues: Queues, queue: int, slot: int, space: int) -> None:
    head = queues.heads + queue
    newest = queues.older[head]
    queues.newer[newest], queues.older[slot], queues.newer[slot], queues.older[head] = (
        slot,
        newest,
        head,
        slot,
    )
    queues.used[queue] += space


@inner_kernel
def unlink(queues: Queues, queue: int, slot: int, space: int) -> None:
    older, newer = queues.older[slot], queues.newer[slot]
    queues.newer[older], queues.older[newer] = newer, older
    queues.used[queue] -= space


@inner_kernel
def take_oldest(slots: Slots, queues: Queues, queue: int) -> int:
    slot = int(queues.newer[queues.heads + queue])
    unlink(queues, queue, slot, slots.space[slot])
    return slot
