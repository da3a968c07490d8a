"""The greedy and amortizing algorithms (Section 4), run by managers and leaders (Section 7).

Shared groups of one depth are processed together. The manager of (vertex, object) knows the
object's requests under the vertex and its primary copy there. A secondary stays with the
manager that demoted it, and each leader keeps the potential of its vertex.
"""

from typing import Any, NamedTuple

import numpy as np

from nearcopy.arrays import Floats, Ids, Ints, pair_keys, run_starts
from nearcopy.hierarchy.problem.tables import Copies, Rows, concat, sums, take
from nearcopy.hierarchy.problem.tree_arrays import TreeArrays, density, size_of, sizes_if_any, sizes_of
from nearcopy.hierarchy.workers.collectives import Team
from nearcopy.hierarchy.workers.managers_and_leaders import Hosting, managers, subteam_for
from nearcopy.hierarchy.workers.splitter_selection import Items, select
from nearcopy.hierarchy.workers.travelling_sizes import route_sized
from nearcopy.jit import kernel

_MISSING = -1
_BATCH_ROWS = 600_000


class Method(NamedTuple):
    amortize: bool
    step: Floats  # per vertex: the integer value of one fixed-point request


class Level(NamedTuple):
    """What the managers of one depth's shared groups keep for refinement: who asked them for what."""

    keys: Ints  # the (group, object) pairs managed here, ascending
    pair: Ids  # per report from a child: an index into ``keys``
    child: Ids
    requests: Ints


class _Records(NamedTuple):
    vertex: Ids
    object: Ids
    requests: Ints
    benefit: Ints  # of the primary; 0 if the object is missing
    home: Ids  # the vertex at which the primary was swapped in, or _MISSING


class _Secondaries(NamedTuple):
    vertex: Ids  # the vertex now being processed
    object: Ids
    benefit: Ints
    home: Ids


class _Amounts(NamedTuple):
    vertex: Ids
    amount: Ints


class _Swapped(NamedTuple):
    """What is known of some vertices of one depth, after their swaps."""

    records: _Records
    secondaries: _Secondaries
    potential: Ints  # per vertex


def bottom_up(
    team: Team, tree: TreeArrays, hosting: Hosting, method: Method, rows: Rows
) -> tuple[Copies, list[Level], TreeArrays]:
    """This worker's part of the placement, its levels, and the tree with the sizes that it has learned.

    ``rows`` are those of the nodes that it hosts.
    """
    first_row = np.searchsorted(rows.vertex, np.arange(len(tree.parent) + 1, dtype=np.int32))
    rows_under, no_rows = first_row[tree.end] - first_row[:-1], take(rows, slice(0))

    def alone(vertices: Ints) -> list[_Swapped]:
        """Vertices of one depth that this worker hosts whole. Batches keep the memory in use small."""
        vertices, states = vertices[rows_under[vertices] > 0], []
        starts = run_starts((np.cumsum(rows_under[vertices]) - rows_under[vertices]) // _BATCH_ROWS)
        for batch in np.split(vertices, starts)[1:]:
            below = alone(np.flatnonzero(np.isin(tree.parent, batch)))
            own = concat([take(rows, slice(first_row[v], first_row[v + 1])) for v in batch.tolist()])
            states.append(_climb(team.alone(), tree, hosting, method, below, own)[0])
        return states

    tops = ~hosting.shared & np.append(True, hosting.shared[tree.parent[1:]])
    states: list[_Swapped] = []
    levels: list[Level] = []
    for depth in range(int(tree.depth.max()), -1, -1):
        here = hosting.shared & (tree.depth == depth)
        subteam = subteam_for(team, hosting, here, hosting.leader[here])
        state, level, tree = _climb(subteam, tree, hosting, method, states, no_rows)
        states = [state, *alone(np.flatnonzero(tops & (tree.depth == depth)))]
        levels.insert(0, level)
    primaries = [Copies(records.home, records.object) for records, _, _ in states]
    copies = concat(
        [*primaries, *(Copies(secondaries.home, secondaries.object) for _, secondaries, _ in states)]
    )
    return take(copies, copies.vertex != _MISSING), levels, tree


def _climb(
    team: Team, tree: TreeArrays, hosting: Hosting, method: Method, below: list[_Swapped], rows: Rows
) -> tuple[_Swapped, Level, TreeArrays]:
    """The state of the parents of ``below``, which is used up, and of the nodes that have ``rows``."""
    records = _leaf_records(take(rows, slice(0)))
    secondaries = _Secondaries(records.vertex, records.object, records.benefit, records.home)
    secondaries = concat([secondaries, *(state.secondaries for state in below)])
    potential = sum((state.potential for state in below), np.zeros(len(tree.parent), np.int64))
    records = concat([records, *(below.pop(0).records for _ in range(len(below)))])
    if len(team.peers) > 1:  # Each manager reports to the object's manager at the parent.
        ranks = managers(hosting, tree.parent[records.vertex], records.object)
        records, tree = route_sized(team, tree, records, records.object, ranks)
    records, demoted, level = _combine(tree, records)
    team.stats.managed += len(level.keys)
    secondaries = concat([secondaries._replace(vertex=tree.parent[secondaries.vertex]), demoted])
    children = np.flatnonzero(potential > 0)
    potential = _at_leaders(team, hosting, _Amounts(tree.parent[children], potential[children]))
    if len(rows.vertex):
        records = concat([records, _leaf_records(rows)]) if len(records.vertex) else _leaf_records(rows)
    secondaries = _swap(team, tree, hosting, method, records, secondaries, potential)
    return _Swapped(records, secondaries, potential), level, tree


def _leaf_records(rows: Rows) -> _Records:
    return _Records(
        *rows, np.zeros(len(rows.vertex), np.int64), np.full(len(rows.vertex), _MISSING, np.int32)
    )


def _at_leaders(team: Team, hosting: Hosting, amounts: _Amounts) -> Ints:
    """Per vertex, the sum of everyone's amounts, at its leader; 0 elsewhere."""
    local = sums(*amounts, len(hosting.leader))
    vertices = np.flatnonzero(local).astype(np.int32)
    return sums(*team.report(_Amounts(vertices, local[vertices]), hosting.leader[vertices]), len(local))


def _combine(tree: TreeArrays, records: _Records) -> tuple[_Records, _Secondaries, Level]:
    """The records one depth up, the copies demoted there, and what refinement needs of that depth."""
    keys = pair_keys(tree.parent[records.vertex], records.object)
    # The reports come as sorted runs, which a stable sort merges rather than sorts.
    merged, demoted, pair = _merge(records, keys, np.argsort(keys, kind="stable"))
    demoted = np.flatnonzero(demoted)
    secondaries = _Secondaries(
        tree.parent[records.vertex[demoted]],
        records.object[demoted],
        records.benefit[demoted],
        records.home[demoted],
    )
    level = Level(pair_keys(merged.vertex, merged.object), pair, records.vertex, records.requests)
    return merged, secondaries, level


@kernel
def _merge(reports: _Records, keys: Ints, order: Ints) -> tuple[_Records, np.ndarray, Ids]:
    """One record per key, which reports were demoted, and each report's record.

    Requests add up. The best primary stays one, and the rest become secondaries (Fact 4.6).
    """
    count = len(order)
    vertex, item, home = np.empty(count, np.int32), np.empty(count, np.int32), np.empty(count, np.int32)
    requests, benefit = np.empty(count, np.int64), np.empty(count, np.int64)
    demoted, pair, primary = reports.home != _MISSING, np.empty(count, np.int32), np.empty(count, np.uint64)
    last, key, best, total = -1, -1, np.uint64(0), 0
    # Where a key's reports end cannot be predicted, so each one rewrites its record, without a branch.
    for index in order:
        report = np.uint64(index)
        fresh = keys[report] != key
        last, key, total = last + fresh, keys[report], total * (not fresh) + reports.requests[report]
        lead = reports.benefit[report] - reports.benefit[best]
        wins = fresh | (lead > 0) | ((lead == 0) & (reports.home[report] < reports.home[best]))
        best = report if wins else best
        pair[report], requests[np.uint64(last)], primary[np.uint64(last)] = last, total, best
    pairs = last + 1
    for i, best in enumerate(primary[:pairs]):
        demoted[best] = False
        vertex[i], item[i] = keys[best] >> 32, reports.object[best]
        benefit[i], home[i] = reports.benefit[best], reports.home[best]
    merged = _Records(vertex[:pairs], item[:pairs], requests[:pairs], benefit[:pairs], home[:pairs])
    return merged, demoted, pair


def _swap(
    team: Team,
    tree: TreeArrays,
    hosting: Hosting,
    method: Method,
    records: _Records,
    secondaries: _Secondaries,
    potential: Ints,
) -> _Secondaries:
    """The secondaries left by the swap loop of Figure 3. Updates ``records`` and ``potential``.

    The loop is two selections. Swapping the cheapest copy for the best candidate until that no longer
    pays leaves just the best of copies and candidates together, so the second one selects those.
    """
    _add_values(records, method.step)
    discount = np.zeros(len(secondaries.vertex), np.int64)
    if method.amortize:
        secondaries, discount = _amortize(team, tree, hosting, method, secondaries, potential)

    # At equal benefit the copy stays, except that amortizing gives up a secondary for a candidate.
    candidate_rank, secondary_rank = (1, 2) if method.amortize else (2, 1)
    sizes = sizes_if_any(tree, records.object)
    contenders = _contenders(records, sizes, tree, candidate_rank, len(secondaries.vertex))
    tail = slice(len(records.vertex), None)
    contenders.vertex[tail] = secondaries.vertex
    contenders.major[tail] = -density(tree, secondaries.benefit - discount, secondaries.object)
    contenders.minor[tail] = _tie_key(secondary_rank, secondaries.object, secondaries.home)
    contenders.weight[tail] = sizes_of(tree, secondaries.object)
    kept = select(team, contenders, tree.capacity, hosting.leader).taken

    lost = _apply_selection(records, sizes, kept, tree)
    if method.amortize:
        # Δ is the value of what stays missing, plus the benefit of each primary that went.
        spent = ~kept[tail] & (discount > 0)
        lost -= sums(secondaries.vertex[spent], discount[spent], len(lost))
        potential += _at_leaders(team, hosting, _Amounts(np.arange(len(lost), dtype=np.int32), lost))
    return take(secondaries, kept[tail])


def _amortize(
    team: Team,
    tree: TreeArrays,
    hosting: Hosting,
    method: Method,
    secondaries: _Secondaries,
    potential: Ints,
) -> tuple[_Secondaries, Ints]:
    """The secondaries left after the potential is spent on the cheapest, and a discount for each.

    What remains of the potential discounts the cheapest one left.
    """
    # A group as slow as its parent is only a part of that parent, and passes its potential on.
    budget = np.where(method.step > 0, potential, 0)
    cheapest_first = Items(
        secondaries.vertex,
        density(tree, secondaries.benefit, secondaries.object),
        -_tie_key(0, secondaries.object, secondaries.home),
        secondaries.benefit,
    )
    gone, boundary, left = select(team, cheapest_first, budget, hosting.leader)
    potential -= np.where(budget > 0, budget - left, 0)
    discount = np.zeros(len(gone), np.int64)
    discount[boundary] = left[secondaries.vertex[boundary]]
    return take(secondaries, ~gone), discount[~gone]


@kernel
def _tie_key(rank: int, item: Any, home: Any) -> Any:
    """A key that orders equal benefits: by rank, then by the names of object and home."""
    return (np.int64(rank) << 56) + item * np.int64(1 << 24) + home


@kernel
def _add_values(records: _Records, step: Floats) -> None:
    """Add each object's value at the vertex to its benefit, which starts at 0 for a missing object."""
    for i, vertex in enumerate(records.vertex):
        if step[vertex] > 0:
            records.benefit[i] += max(1, int(np.rint(records.requests[i] * step[vertex])))


@kernel
def _contenders(records: _Records, sizes: Ints, tree: TreeArrays, candidate_rank: int, spare: int) -> Items:
    """Primaries and candidates, best first, with ``spare`` unset rows at the end."""
    count = len(records.vertex) + spare
    items = Items(
        np.empty(count, np.int32),
        np.empty(count, np.int64),
        np.empty(count, np.int64),
        np.empty(count, np.int64),
    )
    for i, vertex in enumerate(records.vertex):
        item, benefit = records.object[i], records.benefit[i]
        size = size_of(sizes, i)
        if len(sizes):
            benefit = np.float64(benefit / size).view(np.int64)
        rank = candidate_rank if records.home[i] == _MISSING else 0
        items.vertex[i], items.major[i], items.minor[i] = vertex, -benefit, _tie_key(rank, item, 0)
        # What cannot or need not be held weighs nothing, so that it keeps nothing else out.
        items.weight[i] = size if benefit > 0 and size <= tree.largest[vertex] else 0
    return items


@kernel
def _apply_selection(records: _Records, sizes: Ints, kept: np.ndarray, tree: TreeArrays) -> Ints:
    """The benefit lost per vertex, after swapping the kept candidates in and the other primaries out."""
    lost = np.zeros(len(tree.parent), np.int64)
    for i, vertex in enumerate(records.vertex):
        size = size_of(sizes, i)
        if not (kept[i] and records.benefit[i] > 0 and size <= tree.largest[vertex]):
            lost[vertex] += records.benefit[i]
            records.benefit[i], records.home[i] = 0, _MISSING
        elif records.home[i] == _MISSING:
            records.home[i] = vertex
    return lost
