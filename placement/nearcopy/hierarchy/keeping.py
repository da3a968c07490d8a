"""Copies of the previous plan stay wherever the new plan leaves room: dropping them would gain nothing."""

import numpy as np

from nearcopy.arrays import Flags, Ids, Ints
from nearcopy.hierarchy.catalog import Catalog
from nearcopy.hierarchy.columns import Copies, among, sums
from nearcopy.hierarchy.rules import covered
from nearcopy.jit import kernel
from nearcopy.model import Exclude, Plan, Topology


def with_leftovers(topology: Topology, catalog: Catalog, sizes: Ints, copies: Copies, previous: Plan) -> Plan:
    """``sizes`` is empty if capacities count objects. If not, an object of unknown size cannot stay."""
    tree, old = topology.tree, catalog.copies(topology, previous)
    may_stay = (old.vertex >= 0) & ~among(old, copies)
    for rule in topology.rules:
        if isinstance(rule, Exclude):
            span, group = covered(rule, previous.objects), topology.vertices[rule.group]
            ruled = (span.start <= previous.object_ids) & (previous.object_ids < span.stop)
            may_stay &= ~(ruled & (group <= old.vertex) & (old.vertex < tree.end[group]))
    by_bytes = topology.unit == "bytes"
    rows = np.flatnonzero(may_stay & (old.object >= 0) if by_bytes else may_stay)
    rows = rows[np.argsort(old.object[rows] < 0, kind="stable")]  # What is still requested goes first.
    room = tree.capacity - sums(copies.vertex, sizes[copies.object] if by_bytes else 1, len(tree.capacity))
    rows = rows[_fitting(old.vertex[rows], sizes[old.object[rows]] if by_bytes else np.ones_like(rows), room)]
    if not len(rows):
        return catalog.plan(topology, copies)
    return Plan.from_ids(
        topology.names,
        [*catalog.names, *previous.objects],
        np.append(copies.vertex, old.vertex[rows]),
        np.append(copies.object, previous.object_ids[rows] + len(catalog.names)),
    )


@kernel
def _fitting(nodes: Ids, sizes: Ints, room: Ints) -> Flags:
    fits = np.zeros(len(nodes), np.bool_)
    for i, node in enumerate(nodes):
        fits[i] = sizes[i] <= room[node]
        room[node] -= fits[i] * sizes[i]
    return fits
