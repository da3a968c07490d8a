"""The best assignment of clients to fixed copies: the maximum flow of Section 3.4.

SciPy's maximum flow counts in 32 bits and cannot start from a given flow. Starting from one is what
keeps clients on the disks that they already use.
"""

from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Ints
from nearcopy.disks.problem import DiskCopies, PoolProblem
from nearcopy.jit import kernel


class _ClientNetwork(NamedTuple):
    """Disks and objects are vertices, disks first. Clients can always pass from an object to a disk
    that holds it, and back along a copy that has some."""

    disk_count: int
    starts: Ints  # a vertex's copies are copies[starts[vertex]:starts[vertex + 1]]
    copies: Ints
    ends: Ints  # per copy, the sum of its two vertices: either gives the other
    clients: Ints  # per copy
    slack: Ints  # per vertex: a disk's spare load, or an object's unserved demand


def assign(problem: PoolProblem, copies: DiskCopies) -> DiskCopies:
    """Serve the most clients from ``copies``, starting from those of their present clients that fit."""
    disk_count = len(problem.load)
    vertices = np.concatenate([copies.disks, copies.objects + disk_count])
    slack = np.concatenate([problem.load, problem.demand])
    starts = np.concatenate([[0], np.bincount(vertices, minlength=len(slack)).cumsum()])
    network = _ClientNetwork(
        disk_count,
        starts,
        np.argsort(vertices, kind="stable") % max(len(copies.disks), 1),
        copies.disks + copies.objects + disk_count,
        copies.clients.copy(),
        slack,
    )
    _maximise(network, copies.disks)
    return copies._replace(clients=network.clients)


@kernel
def _maximise(network: _ClientNetwork, disks: Ints) -> None:
    """Dinic's method, except that a phase sends every object's clients along its own shortest paths."""
    clients, slack = network.clients, network.slack
    for copy, disk in enumerate(disks):
        item = network.ends[copy] - disk
        clients[copy] = min(clients[copy], slack[disk], slack[item])
        slack[disk] -= clients[copy]
        slack[item] -= clients[copy]
    path = np.empty(len(slack), np.int64)
    while True:
        distance, nearest_first = _distances(network)
        sources = [vertex for vertex in nearest_first if vertex >= network.disk_count and slack[vertex] > 0]
        if not sources:
            return
        cursor = network.starts.copy()
        for source in sources:
            _send(network, source, distance, cursor, path)


@kernel
def _distances(network: _ClientNetwork) -> tuple[Ints, Ints]:
    """Each vertex's steps to spare load, or -1; and the vertices that have a way there, nearest first."""
    distance = np.full(len(network.slack), -1)
    queue, count = np.empty_like(distance), 0
    for disk in np.flatnonzero(network.slack[: network.disk_count]):
        distance[disk], queue[count] = 0, disk
        count += 1
    done = 0
    while done < count:
        vertex = queue[done]
        done += 1
        for i in range(network.starts[vertex], network.starts[vertex + 1]):
            copy = network.copies[i]
            other = network.ends[copy] - vertex
            if distance[other] < 0 and (vertex < network.disk_count or network.clients[copy] > 0):
                distance[other], queue[count] = distance[vertex] + 1, other
                count += 1
    return distance, queue[:count]


@kernel
def _send(network: _ClientNetwork, source: int, distance: Ints, cursor: Ints, path: Ints) -> None:
    """Send the source's clients downhill until they are served or blocked. Odd steps take clients back."""
    clients, slack = network.clients, network.slack
    vertex, depth = source, 0
    while slack[source] > 0:
        if distance[vertex] == 0 and slack[vertex] > 0:
            amount = min(slack[source], slack[vertex])
            for step in range(1, depth, 2):
                amount = min(amount, clients[path[step]])
            for step in range(depth):
                clients[path[step]] += -amount if step % 2 else amount
            slack[source] -= amount
            slack[vertex] -= amount
            vertex, depth = source, 0
        elif distance[vertex] > 0 and cursor[vertex] < network.starts[vertex + 1]:
            copy = network.copies[cursor[vertex]]
            other = network.ends[copy] - vertex
            if distance[other] == distance[vertex] - 1 and (depth % 2 == 0 or clients[copy] > 0):
                path[depth] = copy
                vertex, depth = other, depth + 1
            else:
                cursor[vertex] += 1
        elif depth > 0:
            depth -= 1
            vertex = network.ends[path[depth]] - vertex
            cursor[vertex] += 1
        else:
            return
