"""The top-down pass that takes each copy from its group to a node, towards its demand.

At each depth, a copy's manager proposes it to the child that asks for it most and still has
room. A leader selects the best proposals that fit each child, and the rest propose again.
"""

from itertools import count
from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Ids, Ints
from nearcopy.hierarchy.first_plan.bottom_up import Level
from nearcopy.hierarchy.first_plan.child_requests import ChildRequests, child_requests
from nearcopy.hierarchy.problem.seeded_random import uniform
from nearcopy.hierarchy.problem.tables import Copies, Rows, among, concat, sums, take
from nearcopy.hierarchy.problem.tree_arrays import TreeArrays, density, load_of, nodes_of, sizes_of
from nearcopy.hierarchy.workers.collectives import Team
from nearcopy.hierarchy.workers.managers_and_leaders import Hosting, managers, subteam_for
from nearcopy.hierarchy.workers.splitter_selection import Items, select
from nearcopy.hierarchy.workers.travelling_sizes import route_sized
from nearcopy.jit import kernel

# Copies that all rank the children alike would fill only one child in each round. So after
# this many rounds they go wherever there is room, which ends in a few more.
_ROUNDS_BY_DEMAND = 4
# One leader for all children of a group takes fewer messages. Beyond so many, it would get too much to sort.
_MOST_CHILDREN_LED = 64
_NOWHERE = -1


class _Siblings(NamedTuple):
    children: Ids  # all vertices, by parent
    first_child: Ints  # per vertex: where its children start
    room_before: Ints  # the room of all the children before each


def refine(
    team: Team, tree: TreeArrays, hosting: Hosting, copies: Copies, levels: list[Level], rows: Rows
) -> Copies:
    """The copies on the nodes hosted here, after moving each down from its group. Uses up ``levels``."""
    is_node = nodes_of(tree)
    copies, tree = route_sized(team, tree, copies, copies.object, managers(hosting, *copies))
    few = np.bincount(tree.parent[1:], minlength=len(is_node))[tree.parent] <= _MOST_CHILDREN_LED
    leader = np.where(few, hosting.leader[tree.parent], hosting.leader)
    for depth in range(len(levels) - 1):
        subteam = subteam_for(team, hosting, tree.depth == depth, leader[tree.depth == depth + 1])
        room = tree.capacity - subteam.total(load_of(tree, copies))
        waits = (tree.depth[copies.vertex] == depth) & ~is_node[copies.vertex]
        asked = child_requests(tree, hosting.shared, waiting := take(copies, waits), levels.pop(0), rows)
        lowered = _move_to_children(subteam, tree, leader, waiting, asked, room)
        lowered, tree = route_sized(subteam, tree, lowered, lowered.object, managers(hosting, *lowered))
        copies = concat([take(copies, ~waits), lowered])
    levels.clear()
    return concat([copies, _fill_free_room(team.alone(), tree, hosting, copies, rows)])


def _move_to_children(
    team: Team, tree: TreeArrays, leader: Ids, copies: Copies, asked: ChildRequests, room: Ints
) -> Copies:
    """The copies, each moved to a child. With byte sizes, one that fits no child is dropped."""
    sizes = sizes_of(tree, copies.object)
    children = np.argsort(tree.parent, kind="stable").astype(np.int32)
    first_child = np.searchsorted(tree.parent[children], np.arange(len(room) + 1))
    placed, waiting = np.full(len(sizes), _NOWHERE, np.int32), np.ones(len(sizes), np.bool_)
    for number in count():
        asked = take(asked, waiting[asked.copy] & (number < _ROUNDS_BY_DEMAND))
        child, requests = _best_children(tree, copies, sizes, asked, room)
        # The sums may wrap around, but their differences within a group are right.
        siblings = _Siblings(children, first_child, np.append(0, np.cumsum(room[children])))
        undecided = np.flatnonzero(waiting & (child == _NOWHERE))
        _draw_by_room(tree, copies, sizes, undecided, child, siblings, room, number)
        index = np.flatnonzero(child != _NOWHERE)
        objects = copies.object[index]
        proposals = Items(
            child[index], -density(tree, requests[index], objects), objects.astype(np.int64), sizes[index]
        )
        accepted = index[select(team, proposals, room, leader).taken]
        placed[accepted] = child[accepted]
        waiting = (child != _NOWHERE) & (placed == _NOWHERE)
        tally = team.total(np.append(sums(child[accepted], sizes[accepted], len(room)), waiting.sum()))
        room -= tally[:-1]
        if not tally[-1]:
            break
    return take(Copies(placed, copies.object), placed != _NOWHERE)


@kernel
def _best_children(
    tree: TreeArrays, copies: Copies, sizes: Ints, asked: ChildRequests, room: Ints
) -> tuple[Ids, Ints]:
    """For each copy, the child with room that has the most requests for it, and those requests."""
    best, most = np.full(len(copies.object), _NOWHERE, np.int32), np.zeros(len(copies.object), np.int64)
    for i, copy in enumerate(asked.copy):
        child, requests, item = asked.child[i], asked.requests[i], copies.object[copy]
        if requests < most[copy] or sizes[copy] > min(room[child], tree.largest[child]):
            continue
        # Ties go by hash: by name, the first child would be asked to take them all.
        if requests > most[copy] or uniform(0, child, item) < uniform(0, best[copy], item):
            best[copy], most[copy] = child, requests
    return best, most


@kernel
def _draw_by_room(
    tree: TreeArrays,
    copies: Copies,
    sizes: Ints,
    undecided: Ints,
    child: Ids,
    siblings: _Siblings,
    room: Ints,
    seed: int,
) -> None:
    """Give each undecided copy a child, drawn in proportion to room."""
    children, first_child, room_before = siblings
    for copy in undecided:
        group, item = copies.vertex[copy], copies.object[copy]
        start, stop = first_child[group], first_child[group + 1]
        point = int(uniform(seed, group, item) * (room_before[stop] - room_before[start]))
        low, high = start, stop - 1
        while low < high:
            middle = (low + high) // 2
            low, high = (
                (low, middle) if room_before[middle + 1] - room_before[start] > point else (middle + 1, high)
            )
        for offset in range(stop - start):
            option = children[start + (low - start + offset) % (stop - start)]
            if sizes[copy] <= min(room[option], tree.largest[option]):
                child[copy] = option
                break


def _fill_free_room(team: Team, tree: TreeArrays, hosting: Hosting, copies: Copies, rows: Rows) -> Copies:
    """Copies for the free slots, the paper's dummies: the objects that their nodes ask for most."""
    room = tree.capacity - load_of(tree, copies)
    rows = take(rows, (room > 0)[rows.vertex])
    rows = take(rows, sizes_of(tree, rows.object) <= room[rows.vertex])
    rows = take(rows, ~among(Copies(rows.vertex, rows.object), copies))
    return most_requested(team, tree, hosting.leader, rows, room)


def most_requested(team: Team, tree: TreeArrays, leader: Ids, rows: Rows, room: Ints) -> Copies:
    """For each node, the objects with the most requests per unit of capacity that fit its room."""
    items = Items(
        rows.vertex,
        -density(tree, rows.requests, rows.object),
        rows.object.astype(np.int64),
        sizes_of(tree, rows.object),
    )
    return take(Copies(rows.vertex, rows.object), select(team, items, room, leader).taken)
