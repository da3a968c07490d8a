"""Demand tables and cache plans."""

import numpy as np
import polars as pl

from nearcopy.arrays import Ids
from nearcopy.errors import InputError, located
from nearcopy.files import FilePath
from nearcopy.formats.tables import Column, Table, decoded, read_table, write_table
from nearcopy.model import Demand, Plan, Topology
from nearcopy.model.demand import UNKNOWN_SIZE

_COPY = (Column("node"), Column("object"))
_DEMAND = (
    *_COPY,
    Column("count", "number", required=False),
    Column("size", "whole", required=False, blanks=True),
)


def read_demand(path: FilePath, topology: Topology | None = None) -> Demand:
    """Read a demand table or a trace. Given a topology, refuse a node that is not in it, by line."""
    table = read_table(path, _DEMAND)
    nodes, node_ids = _nodes(table, topology)
    objects, object_ids = table.encoded("object")
    counts = table.frame["count"].to_numpy() if "count" in table else None
    sizes = table.frame["size"].fill_null(UNKNOWN_SIZE).to_numpy() if "size" in table else None
    with located(path):
        return Demand.from_ids(nodes, objects, node_ids, object_ids, counts, sizes)


def write_demand(path: FilePath, demand: Demand) -> None:
    whole = np.array_equal(demand.counts, demand.counts.round())
    columns = {
        "node": decoded(demand.nodes, demand.node_ids),
        "object": decoded(demand.objects, demand.object_ids),
        "count": demand.counts.astype(np.int64) if whole else demand.counts,
    }
    if (demand.sizes != UNKNOWN_SIZE).any():
        columns["size"] = pl.Series(demand.sizes[demand.object_ids]).replace(UNKNOWN_SIZE, None)
    write_table(path, columns)


def read_plan(path: FilePath, topology: Topology | None = None) -> Plan:
    """Read a cache plan. Given a topology, refuse a node that is not in it, by line."""
    table = read_table(path, _COPY, allow_empty=True)
    nodes, node_ids = _nodes(table, topology)
    objects, object_ids = table.encoded("object")
    with located(path):
        return Plan.from_ids(nodes, objects, node_ids, object_ids)


def write_plan(path: FilePath, plan: Plan) -> None:
    write_table(
        path, {"node": decoded(plan.nodes, plan.node_ids), "object": decoded(plan.objects, plan.object_ids)}
    )


def _nodes(table: Table, topology: Topology | None) -> tuple[list[str], Ids]:
    nodes, ids = table.encoded("node")
    if topology is not None and not (known := np.array([*map(topology.has_node, nodes)], bool)).all():
        row = int(known[ids].argmin())
        try:
            topology.vertex(nodes[ids[row]])
        except InputError as error:
            raise table.error(row, error.cause, error.remedy) from None
    return nodes, ids
