"""S3-FIFO (Yang, Zhang, Qiu, Yue and Rashmi, SOSP 2023) on each node. A miss goes to the nearest holder.

A new object enters a small queue. If it is read twice more there, it moves to the main queue; if not, only
its name stays, in a ghost queue, and its next miss goes straight to the main one. A peer's read counts.
"""

import numpy as np

from nearcopy.arrays import Flags, Floats, Ids, Ints
from nearcopy.jit import inner_kernel, kernel
from nearcopy.replay.rivals.slots import (
    NO_SLOT,
    Queues,
    Slots,
    append,
    nearest,
    node_of,
    queues_of,
    take_oldest,
    unlink,
)
from nearcopy.replay.workload import Answers

_SMALL, _MAIN, _GHOST, _QUEUES = 0, 1, 2, 3
_READS_TO_STAY, _MOST_READS = 2, 3
_GHOST_SHARE = 0.9


def cooperative_s3fifo(slots: Slots, small_share: float) -> Answers:
    """``small_share`` is the small queue's part of the capacity."""
    small = np.maximum(slots.capacity * small_share, 1).astype(np.int64)
    limits = np.stack([small, slots.capacity - small, (slots.capacity * _GHOST_SHARE).astype(np.int64)], 1)
    return Answers(*_serve(slots, queues_of(slots, _QUEUES), limits.ravel()))


@kernel
def _serve(slots: Slots, queues: Queues, limits: Ints) -> tuple[Ids, Floats, Flags]:
    servers, latencies = np.empty(len(slots.asked), np.int32), np.empty(len(slots.asked))
    held, is_ghost = np.zeros(len(slots.node), np.bool_), np.zeros(len(slots.node), np.bool_)
    reads, was_full = np.zeros(len(slots.node), np.int32), np.zeros(len(slots.capacity), np.bool_)
    kept = np.zeros(len(slots.asked), np.bool_)
    for row, own in enumerate(slots.asked):
        server, latency, _ = (own, 0.0, 0.0) if held[own] else nearest(slots, held, row)
        servers[row], latencies[row] = node_of(slots, server), latency
        if server != NO_SLOT:
            reads[server] = min(reads[server] + 1, _MOST_READS)
        node, space = slots.node[own], slots.space[own]
        base = _QUEUES * node
        if server == own or space > min(limits[base + _SMALL], slots.capacity[node]):
            continue
        queue = _MAIN if is_ghost[own] else _SMALL
        if is_ghost[own]:
            unlink(queues, base + _GHOST, own, space)
        while queues.used[base + _SMALL] + queues.used[base + _MAIN] + space > slots.capacity[node]:
            was_full[node] = True
            if queues.used[base + _MAIN] > limits[base + _MAIN] or not queues.used[base + _SMALL]:
                _evict_from_main(slots, queues, base, held, reads)
            else:
                _evict_from_small(slots, queues, base, limits, held, is_ghost, reads)
        if not was_full[node] and queues.used[base + _SMALL] >= limits[base + _SMALL]:
            queue = _MAIN
        append(queues, base + queue, own, space)
        held[own], is_ghost[own], reads[own], kept[row] = True, False, 0, True
    return servers, latencies, kept


@inner_kernel
def _evict_from_main(slots: Slots, queues: Queues, base: int, held: Flags, reads: Ids) -> None:
    slot = take_oldest(slots, queues, base + _MAIN)
    while reads[slot]:
        reads[slot] -= 1
        append(queues, base + _MAIN, slot, slots.space[slot])
        slot = take_oldest(slots, queues, base + _MAIN)
    held[slot] = False


@inner_kernel
def _evict_from_small(
    slots: Slots, queues: Queues, base: int, limits: Ints, held: Flags, is_ghost: Flags, reads: Ids
) -> None:
    """It frees nothing if every copy there has earned a place in the main queue."""
    while queues.used[base + _SMALL]:
        slot = take_oldest(slots, queues, base + _SMALL)
        if reads[slot] < _READS_TO_STAY:
            held[slot], is_ghost[slot] = False, True
            append(queues, base + _GHOST, slot, slots.space[slot])
            while queues.used[base + _GHOST] > limits[base + _GHOST]:
                is_ghost[take_oldest(slots, queues, base + _GHOST)] = False
            return
        reads[slot] = 0
        append(queues, base + _MAIN, slot, slots.space[slot])
