"""A hierarchy from measured latencies, by average-linkage clustering."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
from scipy.cluster.hierarchy import ClusterNode, linkage, to_tree
from scipy.spatial.distance import squareform

from nearcopy.arrays import Floats
from nearcopy.errors import InputError, quoted
from nearcopy.model import Group, LatencyMatrix, Node, Topology
from nearcopy.model.checks import MAX_DEPTH, check_number

ROOT = "world"
TOLERANCE = 0.3


def topology_from_matrix(
    matrix: LatencyMatrix,
    capacities: Mapping[str, int],
    origin_latency: float,
    *,
    unit: Literal["objects", "bytes"] = "objects",
    tolerance: float = TOLERANCE,
) -> Topology:
    """Group the nodes of ``capacities`` so that the tree's latencies stay near the measured ones.

    A group's latency is the mean over the pairs whose lowest common group it is. A level whose
    parent's latency is within ``tolerance`` (a fraction) of its own is merged into it. A group is named
    after its most central node and the number of others, as in ``ams+4``. Time is quadratic in the nodes.
    """
    check_number(tolerance, "the tolerance", 1000)
    names = sorted(capacities)
    if not names:
        raise InputError("there are no nodes", "give each a capacity")
    if len(names) == 1:
        return Topology(Node(names[0], capacities[names[0]]), origin_latency, unit)
    distances = between(matrix, names)
    distances = (distances + distances.T) / 2
    np.fill_diagonal(distances, 0)

    def entry(cluster: ClusterNode, depth: int) -> Group | Node:
        if cluster.is_leaf():
            return Node(names[cluster.id], capacities[names[cluster.id]])
        least = cluster.dist / (1 + tolerance) if depth < MAX_DEPTH - 1 else 0
        parts, pending, total, pairs = [], [cluster], 0.0, 0
        while pending:
            part = pending.pop()
            if part.is_leaf() or part.dist < least:
                parts.append(part)
            else:  # The height of a join is the mean latency across it.
                pending += [part.left, part.right]
                total += part.dist * part.left.count * part.right.count
                pairs += part.left.count * part.right.count
        members = sorted(cluster.pre_order())
        centre = names[members[distances[np.ix_(members, members)].sum(axis=1).argmin()]]
        name = unused(f"{centre}+{len(members) - 1}" if depth else ROOT, capacities)
        children = sorted((entry(part, depth + 1) for part in parts), key=lambda child: child.name)
        return fitted_group(name, total / pairs, children)

    return Topology(entry(to_tree(linkage(squareform(distances), "average")), 0), origin_latency, unit)


def between(matrix: LatencyMatrix, nodes: Sequence[str]) -> Floats:
    """The latencies among ``nodes``, in their order."""
    axes = []
    for names, what in ((matrix.sources, "row"), (matrix.targets, "column")):
        index = {name: position for position, name in enumerate(names)}
        if missing := [node for node in nodes if node not in index]:
            raise InputError(
                f"the latency matrix has no {what} for {quoted(missing[0])}",
                "give every node a row and a column, spelled alike",
            )
        axes.append([index[node] for node in nodes])
    return matrix.values[np.ix_(*axes)]


def fitted_group(name: str, mean: float, children: Sequence[Group | Node]) -> Group:
    """A group at its measured latency, to four figures, or at the least that does not rise going down."""
    below = [child.latency for child in children if isinstance(child, Group)]
    return Group(name, max([float(f"{mean:.4g}"), *below]), tuple(children))


def unused(name: str, taken: Mapping[str, object] | set[str]) -> str:
    while name in taken:
        name += "-group"
    return name
