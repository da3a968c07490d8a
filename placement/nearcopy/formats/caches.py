"""Demand tables, traces and cache plans. Each may be one file or a directory of shards."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from nearcopy.arrays import Ids
from nearcopy.errors import InputError, located
from nearcopy.files import FilePath
from nearcopy.formats.shards import list_shards
from nearcopy.formats.tables import Column, Table, decoded, no_rows, read_batches, write_table
from nearcopy.model import Demand, Plan, Topology, Trace
from nearcopy.model.demand import UNKNOWN_SIZE
from nearcopy.model.trace import check_length

_COPY = (Column("node"), Column("object"))
_SIZE = Column("size", "whole", required=False, blanks=True)
_DEMAND = (*_COPY, Column("count", "number", required=False), _SIZE)
_TRACE = (*_COPY, Column("count", "whole", required=False), _SIZE, Column("time", "time", required=False))
_DEFAULTS = {"count": 1, "size": UNKNOWN_SIZE}


class _Rows(NamedTuple):
    nodes: list[str]
    objects: list[str]
    node_ids: Ids
    object_ids: Ids
    numbers: dict[str, NDArray[Any]]


def read_demand(path: FilePath, topology: Topology | None = None, *, allow_empty: bool = False) -> Demand:
    """Read a demand table or a trace. Given a topology, refuse a node that is not in it, by line.

    One shard of a directory may well have no rows: read it with ``allow_empty``.
    """
    rows = _read(path, _DEMAND, topology)
    if not len(rows.node_ids) and not allow_empty:
        raise no_rows(path)
    with located(path):
        return Demand.from_ids(*rows[:4], rows.numbers.get("count"), rows.numbers.get("size"))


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


def read_trace(path: FilePath, topology: Topology | None = None) -> Trace:
    """Read requests in order of time, or of rows if there is none. A row with a count is that many."""
    rows = _read(path, _TRACE, topology)
    with located(path):
        counts = rows.numbers.get("count", np.ones(len(rows.node_ids), np.int64))
        check_length(counts.sum(dtype=np.float64))
        if not counts.any():
            raise no_rows(path)
        row = np.repeat(np.arange(len(counts)), counts)
        times, sizes = (
            rows.numbers[name][row] if name in rows.numbers else None for name in ("time", "size")
        )
        return Trace.from_ids(
            rows.nodes, rows.objects, rows.node_ids[row], rows.object_ids[row], times, sizes
        )


def read_plan(path: FilePath, topology: Topology | None = None) -> Plan:
    """Read a cache plan. Given a topology, refuse a node that is not in it, by line."""
    rows = _read(path, _COPY, topology)
    with located(path):
        return Plan.from_ids(*rows[:4])


def write_plan(path: FilePath, plan: Plan) -> None:
    write_table(
        path, {"node": decoded(plan.nodes, plan.node_ids), "object": decoded(plan.objects, plan.object_ids)}
    )


def _read(path: FilePath, columns: Sequence[Column], topology: Topology | None) -> _Rows:
    """Each batch gives up its text for ids at once, so a row takes 8 bytes and its numbers."""
    names = {name: pl.Categorical(pl.Categories.random()) for name in ("node", "object")}
    frames: list[pl.DataFrame] = []
    for shard in list_shards(path):
        for batch in read_batches(shard, columns):
            frame = batch.frame.with_columns(pl.col(name).cast(kind) for name, kind in names.items())
            if topology is not None:
                _check_nodes(batch, frame["node"].unique(maintain_order=True), topology)
            if len(frame) and frames and len(frames[-1]) and ("time" in frame) != ("time" in frames[-1]):
                raise batch.error(0, "only some of the rows have a `time`", "give it for all, or for none")
            frames.append(frame)
    whole = pl.concat(frames, how="diagonal", rechunk=False)
    (nodes, node_ids), (objects, object_ids) = (_sorted_names(whole[name]) for name in names)
    numbers = {
        cells.name: cells.fill_null(_DEFAULTS.get(cells.name, 0)).to_numpy() for cells in whole.drop(*names)
    }
    return _Rows(nodes, objects, node_ids, object_ids, numbers)


def _sorted_names(column: pl.Series) -> tuple[list[str], Ids]:
    codes = column.to_physical().to_numpy()
    example = np.full(int(codes.max(initial=0)) + 1, -1, np.int32)  # a row that has each code
    example[codes] = np.arange(len(codes), dtype=np.int32)
    used = np.flatnonzero(example >= 0)
    names = column.gather(example[used]).cast(pl.String)
    order = names.arg_sort().to_numpy()
    ids = np.zeros(len(example), np.int32)
    ids[used[order]] = np.arange(len(order))
    return names.gather(order).to_list(), ids[codes]


def _check_nodes(batch: Table, nodes: pl.Series, topology: Topology) -> None:
    for node in nodes:
        try:
            topology.vertex(node)
        except InputError as error:
            row = (batch.frame["node"] == node).arg_true()[0]
            raise batch.error(row, error.cause, error.remedy) from None
