"""Which worker does what: the hosts of nodes, and the managers and leaders of groups (Section 7)."""

from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Flags, Ids, Ints, run_starts
from nearcopy.hierarchy.problem.seeded_random import uniform
from nearcopy.hierarchy.workers.collectives import Team
from nearcopy.jit import kernel
from nearcopy.model.topology import Tree

_MANAGER_SEED = 1
_LEADER_SEED = 2


class Hosting(NamedTuple):
    """Which worker hosts each vertex.

    With all capacity on a line, in preorder, each vertex is a stretch of that line, and so is each host.
    """

    leader: Ids  # per vertex: the rank that hosts its leader. A node leads itself.
    shared: Flags  # per vertex: whether its nodes have more than one host
    start: Ints  # per vertex: where its stretch starts
    capacity: Ints
    run_start: Ints  # per run of neighbouring nodes with one host
    run_host: Ids
    first_run: Ints  # per vertex: the runs that its nodes lie in
    last_run: Ints


def divide(capacity: Ints, workers: int) -> Ids:
    """Each node's rank. A worker gets a run of neighbouring nodes, and all runs have similar capacity."""
    if workers >= len(capacity):
        return np.arange(len(capacity), dtype=np.int32)
    weight = capacity.astype(float) if capacity.any() else np.ones(len(capacity))
    middle = (np.cumsum(weight) - weight / 2) / weight.sum()
    hosts: Ids = np.minimum(middle * workers, workers - 1).astype(np.int32)
    return hosts


def hosting_of(tree: Tree, hosts: Ids) -> Hosting:
    """The hosts and leaders of all vertices, given in ``hosts`` the rank of each node, in preorder."""
    nodes_before = np.concatenate([[0], np.cumsum(tree.is_node)])
    first, stop = nodes_before[:-1], nodes_before[tree.end]
    line = np.concatenate([[0], np.cumsum(tree.capacity[tree.is_node])])
    runs = run_starts(hosts)
    first_run, last_run = (np.searchsorted(runs, node, "right") - 1 for node in (first, stop - 1))
    leader = hosts[np.random.default_rng(_LEADER_SEED).integers(first, stop)]
    return Hosting(
        leader,
        first_run != last_run,
        line[first],
        tree.capacity.copy(),
        line[runs],
        hosts[runs],
        first_run,
        last_run,
    )


def subteam_for(team: Team, hosting: Hosting, groups: Flags, leaders: Ids) -> Team:
    """The team of the workers with which this one shares any of ``groups``, led by ``leaders``."""
    shared = np.flatnonzero(groups & hosting.shared)
    if not len(shared):
        return team.alone()
    if groups[0] and len(set(leaders.tolist())) == 1:
        return team.led_by(int(leaders[0]))
    host_sets = (
        set(hosting.run_host[hosting.first_run[v] : hosting.last_run[v] + 1].tolist()) for v in shared
    )
    return team.with_peers(
        {rank for hosts in host_sets if team.rank in hosts for rank in hosts}, set(leaders.tolist())
    )


@kernel
def managers(hosting: Hosting, vertices: Ids, objects: Ids) -> Ids:
    """The host of each pair's manager: a node under the vertex, drawn in proportion to capacity."""
    ranks = np.empty(len(vertices), np.int32)
    for i, vertex in enumerate(vertices):
        capacity = hosting.capacity[vertex]
        if hosting.shared[vertex] and capacity > 0:
            offset = min(int(uniform(_MANAGER_SEED, vertex, objects[i]) * capacity), capacity - 1)
            run = np.searchsorted(hosting.run_start, hosting.start[vertex] + offset, side="right") - 1
            ranks[i] = hosting.run_host[run]
        else:
            ranks[i] = hosting.leader[vertex]
    return ranks
