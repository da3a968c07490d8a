"""Multi-splitter selection over lists that stay where they are (Section 7).

Each vertex has a list, spread over the workers in no order. A selection finds, for all
lists at once, the longest prefix in key order whose weights fit a budget. In a round,

1. the workers propose a few of their items as splitters to the list's leader,
2. the leader sorts the splitters and sends them back,
3. each worker replies with the weight it holds between each two of them,
4. the leader takes the prefix sums, and names the one gap in which the budget runs out.

Only that gap's items stay in play, so a list shrinks by about the number of splitters in
each round. Keys are distinct, so equal benefits cost no extra rounds. A worker and a leader
exchange no more messages once they have no list in common, so no list waits for a longer one elsewhere.
"""

from collections.abc import Mapping, Sequence
from itertools import count
from typing import NamedTuple, cast

import numpy as np

from nearcopy.arrays import Flags, Ids, Ints, run_starts
from nearcopy.hierarchy.problem.seeded_random import uniform
from nearcopy.hierarchy.problem.tables import concat, sums, take
from nearcopy.hierarchy.workers.collectives import Team
from nearcopy.jit import kernel

# Splitters per list and round. A lone worker uses fewer, since its rounds cost no messages: with the one that
# closes the list, an item finds its gap in five steps.
_SPLITTERS_ALONE = 31
_SPLITTERS_SHARED = 256
_LEAST_PER_WORKER = 32

_LAST = np.iinfo(np.int64).max


class Items(NamedTuple):
    """Within a list, items are ordered by (major, minor), and no two have the same pair."""

    vertex: Ids  # whose list the item is in
    major: Ints
    minor: Ints
    weight: Ints


class TakenPrefix(NamedTuple):
    taken: Flags  # per item
    boundary: Ints  # the items here that are the first of their list not to be taken
    left: Ints  # per vertex: the unspent budget, known to the leader and to the holder of the boundary


class _Decisions(NamedTuple):
    vertex: Ids
    gap: Ints  # the budget runs out at or before this splitter of the list, and after the one before
    final: Flags  # it runs out exactly at that splitter
    left: Ints


class _Proposals(NamedTuple):
    """Items offered as splitters, each drawn from ``stands_for`` items."""

    vertex: Ids
    major: Ints
    minor: Ints
    weight: Ints
    stands_for: Ints


def select(team: Team, items: Items, budget: Ints, leader: Ids) -> TakenPrefix:
    """The longest prefix of each list that fits its budget.

    ``budget`` and ``leader`` are per vertex, and only a list's leader needs to know its budget.
    """
    vertices = len(budget)
    peers = len(team.peers)
    quota = _SPLITTERS_ALONE if peers == 1 else max(_LEAST_PER_WORKER, _SPLITTERS_SHARED // peers)
    taken, left = np.zeros(len(items.vertex), np.bool_), budget.copy()
    in_play, boundary = np.arange(len(taken)), [np.empty(0, np.int64)]
    lengths, rounds = np.zeros(vertices, np.int64), np.zeros(vertices, np.int64)
    leaders, members = team.leaders, team.members
    for number in count():
        picks, stands_for = _propose(items.vertex, in_play, vertices, quota, number)
        own = _Proposals(*take(items, picks), stands_for)
        if team.sole_leader is not None:
            in_play, found, offered, finished = _round_with_one_leader(team, items, in_play, own, left, taken)
        else:
            messages = team.split(own, leader[own.vertex])
            offers = team.send_and_receive({rank: messages[rank] for rank in leaders}, members)
            leaders = [rank for rank in leaders if len(messages[rank].vertex)]
            proposals = {rank: some for rank, some in zip(members, offers, strict=True) if len(some.vertex)}
            offered = concat([take(own, slice(0)), *offers])
            in_play, found, leaders, members = _round(team, items, in_play, leaders, proposals, left, taken)
            finished = not (leaders or members)
        lengths = np.maximum(lengths, sums(offered.vertex, offered.stands_for, vertices))
        rounds[offered.vertex] += 1
        boundary.append(found)
        if finished:
            break
    team.stats.selections += zip(lengths[rounds > 0].tolist(), rounds[rounds > 0].tolist(), strict=True)
    return TakenPrefix(taken, np.concatenate(boundary), left)


def _round_with_one_leader(
    team: Team, items: Items, in_play: Ints, own: _Proposals, left: Ints, taken: Flags
) -> tuple[Ints, Ints, _Proposals, bool]:
    """The items still in play, the boundaries found, the proposals if led here, and whether it is over.

    All workers take part, so the messages can go through a tree.
    """
    leader = team.sole_leader or 0
    offered = concat([take(own, slice(0)), *team.gather(own, leader)])
    splitters = concat([team.broadcast(_sorted_splitters(Items(*offered[:4])), leader)])
    if not len(splitters.vertex):
        return in_play, in_play, offered, True
    starts = run_starts(splitters.vertex)
    first = sums(splitters.vertex[starts], starts, len(left))
    gaps, weights = _weigh(items, in_play, splitters, first, np.bincount(splitters.vertex))
    totals = team.reduce(weights, leader)
    decided = _decide(splitters, starts, totals, left) if team.rank == leader else None
    decisions = concat([cast(_Decisions, team.broadcast(decided, leader))])
    left[decisions.vertex] = decisions.left
    finished = bool(decisions.final.all())
    return *_narrow(items, in_play, gaps, splitters, first, decisions, taken), offered, finished


def _round(
    team: Team,
    items: Items,
    in_play: Ints,
    leaders: Sequence[int],
    proposals: Mapping[int, _Proposals],
    left: Ints,
    taken: Flags,
) -> tuple[Ints, Ints, list[int], list[int]]:
    """The items still in play, the boundaries found, and the leaders and members that go on.

    This is steps 2 to 4. Each worker acts both as a leader, of ``led``, and as a member, of
    ``splitters``.
    """
    no_items, no_ints = take(items, slice(0)), np.empty(0, np.int64)
    led = _sorted_splitters(concat([no_items, *(Items(*offer[:4]) for offer in proposals.values())]))
    rows_for = {rank: np.flatnonzero(np.isin(led.vertex, offer.vertex)) for rank, offer in proposals.items()}
    parts = team.send_and_receive({rank: take(led, rows) for rank, rows in rows_for.items()}, leaders)

    splitters = concat([no_items, *parts])
    starts = run_starts(splitters.vertex)
    first = sums(splitters.vertex[starts], starts, len(left))
    gaps, weights = _weigh(items, in_play, splitters, first, np.bincount(splitters.vertex))
    by_leader = np.split(weights, np.cumsum([len(part.vertex) for part in parts], dtype=np.int64))[:-1]
    replies = team.send_and_receive(dict(zip(leaders, by_leader, strict=True)), proposals)

    totals = sums(
        np.concatenate([no_ints, *rows_for.values()]), np.concatenate([no_ints, *replies]), len(led.vertex)
    )
    decided = _decide(led, run_starts(led.vertex), totals, left)
    given = {rank: take(decided, np.isin(decided.vertex, offer.vertex)) for rank, offer in proposals.items()}
    received = team.send_and_receive(given, leaders)

    decisions = concat([take(decided, slice(0)), *received])
    left[decisions.vertex] = decisions.left
    return (
        *_narrow(items, in_play, gaps, splitters, first, decisions, taken),
        [rank for rank, own in zip(leaders, received, strict=True) if not own.final.all()],
        [rank for rank, own in given.items() if not own.final.all()],
    )


def _sorted_splitters(proposals: Items) -> Items:
    """Each list's splitters in order, closed by one that lies past every item."""
    lists = np.unique(proposals.vertex)
    last = np.full(len(lists), _LAST)
    splitters = concat([proposals, Items(lists, last, last, np.zeros(len(lists), np.int64))])
    return take(splitters, np.lexsort((splitters.minor, splitters.major, splitters.vertex)))


@kernel
def _propose(vertex: Ids, in_play: Ints, vertices: int, quota: int, seed: int) -> tuple[Ints, Ints]:
    """Items drawn as splitters, and how many each stands for: one from each of up to ``quota`` strata."""
    length = np.zeros(vertices, np.int64)
    for item in in_play:
        length[vertex[item]] += 1
    picks = np.empty(np.minimum(length, quota).sum(), np.int64)
    stands_for = np.empty(len(picks), np.int64)
    seen, drawn, due = np.zeros_like(length), np.zeros_like(length), np.zeros_like(length)
    filled = 0
    for item in in_play:
        v = vertex[item]
        if seen[v] >= due[v] and drawn[v] < quota:
            strata = min(length[v], quota)
            low, high = drawn[v] * length[v] // strata, (drawn[v] + 1) * length[v] // strata
            due[v] = low + int(uniform(seed, v, drawn[v]) * (high - low))
            if seen[v] == due[v]:
                picks[filled], stands_for[filled] = item, high - low
                filled += 1
                drawn[v] += 1
                due[v] = high
        seen[v] += 1
    return picks, stands_for


@kernel
def _weigh(items: Items, in_play: Ints, splitters: Items, first: Ints, length: Ints) -> tuple[Ids, Ints]:
    """Each item's gap, named by the first splitter not below it, and the weight in each gap."""
    gaps = np.empty(len(in_play), np.int32)
    weights = np.zeros(len(splitters.vertex), np.int64)
    majors, minors = splitters.major, splitters.minor
    for i, index in enumerate(in_play):
        item = np.uint64(index)  # Unsigned indices spare Numba's test for negative ones.
        major, minor, vertex = items.major[item], items.minor[item], np.uint32(items.vertex[item])
        low, width = first[vertex], length[vertex]
        while width > 1:  # A binary search without branches: its outcomes cannot be predicted.
            half = width >> 1
            probe = np.uint64(low + half - 1)
            low += half * ((majors[probe] < major) | ((majors[probe] == major) & (minors[probe] < minor)))
            width -= half
        gaps[i] = low
        weights[np.uint64(low)] += items.weight[item]
    return gaps, weights


@kernel
def _decide(splitters: Items, starts: Ints, weights: Ints, left: Ints) -> _Decisions:
    """Per list, the first gap that does not fit its budget. Takes the gaps before it out of ``left``."""
    decisions = _Decisions(
        splitters.vertex[starts],
        np.empty_like(starts),
        np.empty(len(starts), np.bool_),
        np.empty_like(starts),
    )
    for i, start in enumerate(starts):
        vertex, gap = splitters.vertex[start], start
        budget = left[vertex]
        while weights[gap] <= budget and splitters.minor[gap] != _LAST:
            budget -= weights[gap]
            gap += 1
        before_splitter = weights[gap] - splitters.weight[gap]
        final = before_splitter <= budget
        left[vertex] = budget - before_splitter if final else budget
        decisions.gap[i], decisions.final[i], decisions.left[i] = gap - start, final, left[vertex]
    return decisions


@kernel
def _narrow(
    items: Items, in_play: Ints, gaps: Ids, splitters: Items, first: Ints, decisions: _Decisions, taken: Flags
) -> tuple[Ints, Ints]:
    """The items still in play, and the boundaries found. Marks in ``taken`` what the decisions take."""
    gap_of, final = np.zeros(len(first), np.int64), np.zeros(len(first), np.bool_)
    for i, vertex in enumerate(decisions.vertex):
        gap_of[vertex], final[vertex] = first[vertex] + decisions.gap[i], decisions.final[i]
    remaining, boundary = np.empty(len(in_play), np.int64), np.empty(len(decisions.vertex), np.int64)
    kept = found = 0
    for i, item in enumerate(in_play):
        vertex = items.vertex[item]
        gap = gap_of[vertex]
        if gaps[i] != gap:
            taken[item] = gaps[i] < gap
        elif items.major[item] == splitters.major[gap] and items.minor[item] == splitters.minor[gap]:
            if final[vertex]:
                boundary[found] = item
                found += 1
        elif final[vertex]:
            taken[item] = True
        else:
            remaining[kept] = item
            kept += 1
    return remaining[:kept].copy(), boundary[:found]
