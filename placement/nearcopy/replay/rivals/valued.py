"""Each node keeps the copies that have lately saved the most per unit of space, for its clients and peers.

It remembers the score of every object that it was ever asked for.
"""

from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Flags, Floats, Ids, Ints
from nearcopy.jit import inner_kernel, kernel
from nearcopy.replay.rivals.slots import NO_SLOT, Slots, nearest, node_of
from nearcopy.replay.workload import Answers


class _Heaps(NamedTuple):
    """Each node's copies as a binary heap, weakest first, in its own stretch of ``slots``."""

    start: Ints  # per node, as is the next
    length: Ints
    slots: Ids
    place: Ids  # per slot, as is the next: its index in its node's heap
    score: Floats  # a base-2 logarithm with the node's clock added, so that fading changes none


def valued(slots: Slots, weights: Floats, half_life: float) -> Answers:
    """``weights`` are per request. ``half_life`` is in a node's requests per copy that it holds."""
    lengths, count = np.bincount(slots.node, minlength=len(slots.capacity)), len(slots.node)
    places = np.zeros(count, np.int32)
    heaps = _Heaps(lengths.cumsum() - lengths, lengths * 0, places.copy(), places, np.full(count, -np.inf))
    return Answers(*_serve(slots, heaps, weights, float(half_life)))


@kernel
def _serve(slots: Slots, heaps: _Heaps, weights: Floats, half_life: float) -> tuple[Ids, Floats, Flags]:
    servers, latencies = np.empty(len(slots.asked), np.int32), np.empty(len(slots.asked))
    held, kept = np.zeros(len(slots.node), np.bool_), np.zeros(len(slots.asked), np.bool_)
    free, clock = slots.capacity.copy(), np.zeros(len(slots.capacity))
    victims = np.empty(len(slots.node), np.int32)
    for row, own in enumerate(slots.asked):
        server, latency, saving = nearest(slots, held, row)
        servers[row], latencies[row] = node_of(slots, server), latency
        node, worth = slots.node[own], weights[row] / slots.space[own]
        clock[node] += 1 / (half_life * max(heaps.length[node], 1))
        if server != NO_SLOT:
            _credit(heaps.score, server, saving * worth, clock[slots.node[server]])
            _sift(heaps, slots.node[server], server, heaps.place[server])
        if server == own or slots.space[own] > slots.capacity[node]:
            continue
        _credit(heaps.score, own, latency * worth, clock[node])
        count, lacking = 0, slots.space[own] - free[node]
        while lacking > 0 and heaps.score[heaps.slots[heaps.start[node]]] < heaps.score[own]:
            victims[count] = _pop(heaps, node)
            lacking -= slots.space[victims[count]]
            count += 1
        for index in range(count):
            if lacking > 0:
                _push(heaps, node, victims[index])
            else:
                held[victims[index]] = False
        if lacking <= 0:
            held[own], free[node], kept[row] = True, -lacking, True
            _push(heaps, node, own)
    return servers, latencies, kept


@inner_kernel
def _credit(scores: Floats, slot: int, worth: float, clock: float) -> None:
    if worth > 0:
        scores[slot] = np.log2(2.0 ** (scores[slot] - clock) + worth) + clock


@inner_kernel
def _push(heaps: _Heaps, node: int, slot: int) -> None:
    heaps.length[node] += 1
    _sift(heaps, node, slot, heaps.length[node] - 1)


@inner_kernel
def _pop(heaps: _Heaps, node: int) -> int:
    weakest = int(heaps.slots[heaps.start[node]])
    heaps.length[node] -= 1
    _sift(heaps, node, heaps.slots[heaps.start[node] + heaps.length[node]], 0)
    return weakest


@inner_kernel
def _sift(heaps: _Heaps, node: int, slot: int, place: int) -> None:
    """Put ``slot`` at ``place``, or as far above or below it as the order requires."""
    start, length, ranked, scores = heaps.start[node], heaps.length[node], heaps.slots, heaps.score
    while True:
        other = 2 * place + 1
        if other + 1 < length and scores[ranked[start + other + 1]] < scores[ranked[start + other]]:
            other += 1
        if place and scores[ranked[start + (place - 1) // 2]] > scores[slot]:
            other = (place - 1) // 2
        elif other >= length or scores[ranked[start + other]] >= scores[slot]:
            break
        ranked[start + place] = ranked[start + other]
        heaps.place[ranked[start + place]], place = place, other
    ranked[start + place], heaps.place[slot] = slot, place
