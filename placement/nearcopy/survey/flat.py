"""A hierarchy from a flat table: ``node,region,zone,…,capacity``."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from nearcopy.errors import InputError, located, quoted
from nearcopy.files import FilePath
from nearcopy.formats.json_documents import json_document, records_on_lines
from nearcopy.formats.kubernetes import labels_as_table, node_labels
from nearcopy.formats.streams import chunks
from nearcopy.formats.tables import Column, Table, read_table
from nearcopy.model import Group, LatencyMatrix, Node, Topology
from nearcopy.model.checks import MAX_DEPTH, MAX_VERTICES, check_unique, too_large
from nearcopy.model.document import Capacities
from nearcopy.survey.measured import ROOT, between, fitted_group, unused


@dataclass(frozen=True)
class NodeTable:
    levels: tuple[str, ...]  # widest first
    places: Mapping[str, tuple[str | None, ...]]  # each node's group at each level; None skips the level
    capacities: Mapping[str, int]
    unit: Literal["objects", "bytes"] = "objects"


def read_node_table(path: FilePath, levels: Sequence[str] = (), *, capacity: str | None = None) -> NodeTable:
    """Read the columns ``node``, ``capacity`` and ``levels``, and ignore any other.

    The file may be what ``kubectl get nodes -o json`` prints. ``capacity`` is for nodes that have none.
    """
    levels = tuple(level.strip().casefold() for level in levels)
    check_unique(["node", "capacity", *levels], "level")
    with located(path):
        document, content = json_document(chunks(path))
        if (nodes := node_labels(document)) is not None:
            if capacity is None:
                raise InputError("Kubernetes does not say how large each cache is", "add --capacity")
            table = Table(path, labels_as_table(nodes, levels))
        else:
            sized = Column("capacity", required=capacity is None, blanks=capacity is not None)
            columns = [Column("node"), sized, *(Column(level, blanks=True) for level in levels)]
            table = read_table(path, columns, content=records_on_lines(content))
    groups = sum(
        table.frame.select(levels[:n]).drop_nulls(levels[n - 1]).n_unique() for n in range(1, len(levels) + 1)
    )
    if 1 + groups + len(table) > MAX_VERTICES or len(levels) >= MAX_DEPTH:
        raise too_large()
    given = pl.col("capacity") if "capacity" in table else pl.lit(None, pl.String)
    rows = table.frame.select(
        "node", pl.coalesce(given, pl.lit(capacity, pl.String)).alias("capacity"), *levels
    )
    reader, places, capacities = Capacities(), {}, {}
    for row, (node, size, *place) in enumerate(rows.iter_rows()):
        if node in places:
            raise table.error(row, f"the node {quoted(node)} appears twice", "remove one")
        try:
            capacities[node] = reader.read(node, size)
        except InputError as error:
            raise table.error(row, error.cause, error.remedy) from None
        places[node] = tuple(place)
    return NodeTable(levels, places, capacities, reader.unit)


def topology_from_table(
    table: NodeTable, latencies: Mapping[str, float] | LatencyMatrix, origin_latency: float
) -> Topology:
    """Build the table's groups under a root called ``world``. A group is named by its path, as in ``eu/a``.

    ``latencies`` gives the latency within a group of each level, and within ``world``; or it is a matrix,
    and each group gets the mean over the pairs whose lowest common group it is.
    """
    names = sorted(table.places)
    if isinstance(latencies, LatencyMatrix):
        measured = between(latencies, names)
    elif missing := [level for level in (ROOT, *table.levels) if level not in latencies]:
        raise InputError(
            f"the latency within {quoted(missing[0])} is not given",
            f"add --latency {missing[0]}=NUMBER, or a matrix",
        )
    taken = set(names)

    def group(path: tuple[str, ...], level: int, members: list[int]) -> Group:
        taken.add(name := unused("/".join(path) or ROOT, taken))
        parts: dict[tuple[int, str], list[int]] = defaultdict(list)
        for member in members:
            place = (*table.places[names[member]], names[member])
            parts[next((i, label) for i, label in enumerate(place) if i > level and label)].append(member)
        children = [
            group((*path, label), below, part)
            if below < len(table.levels)
            else Node(label, table.capacities[label])
            for (below, label), part in sorted(parts.items())
        ]
        if not isinstance(latencies, LatencyMatrix):
            return Group(name, latencies[table.levels[level] if path else ROOT], tuple(children))
        inside = sum(measured[np.ix_(part, part)].sum() for part in parts.values())
        pairs = len(members) ** 2 - sum(len(part) ** 2 for part in parts.values())
        total = measured[np.ix_(members, members)].sum() - inside
        return fitted_group(name, max(total, 0) / pairs if pairs else 0, children)

    return Topology(group((), -1, list(range(len(names)))), origin_latency, table.unit)
