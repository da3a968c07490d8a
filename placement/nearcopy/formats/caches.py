"""Demand tables, traces and cache plans. Each may be one file or a directory of shards."""

import logging
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from nearcopy.arrays import Floats, Ids, Ints
from nearcopy.errors import InputError, located, quoted
from nearcopy.files import FilePath
from nearcopy.formats.interning import NameColumn
from nearcopy.formats.shards import list_shards
from nearcopy.formats.streams import ahead
from nearcopy.formats.tables import Column, Table, decoded, no_rows, read_batches, write_table
from nearcopy.model import Demand, Plan, Topology, Trace
from nearcopy.model.demand import UNKNOWN_SIZE
from nearcopy.model.trace import check_length

_COPY = (Column("node"), Column("object"))
_SIZE = Column("size", "whole", required=False, blanks=True)
_DEMAND = (*_COPY, Column("count", "number", required=False), _SIZE)
_TRACE = (
    *_COPY,
    Column("count", "whole", required=False),
    _SIZE,
    Column("time", "time", required=False),
    Column("bytes_read", "whole", required=False, blanks=True),
)
_BATCHES_AHEAD = 6  # enough to keep parsing while names are being interned
_DEFAULTS = {"count": 1, "size": UNKNOWN_SIZE, "bytes_read": UNKNOWN_SIZE}


class _Rows(NamedTuple):
    nodes: list[str]
    objects: list[str]
    node_ids: Ids
    object_ids: Ids
    numbers: dict[str, NDArray[Any]]


class ShardColumns(NamedTuple):
    nodes: list[str]
    objects: pl.Series  # distinct, in no order
    node_ids: Ids
    object_ids: Ids
    counts: Floats
    sizes: Ints  # per object


def read_demand(
    path: FilePath, topology: Topology | None = None, *, allow_empty: bool = False, drop_unsized: bool = False
) -> Demand:
    """Read a demand table or a trace. Given a topology, refuse a node that is not in it, by line.

    One shard of a directory may well have no rows: read it with ``allow_empty``.
    With ``drop_unsized``, if the capacities count bytes, objects with no size are left out, with a warning.
    """
    rows = _read(path, _DEMAND, topology)
    if not len(rows.node_ids) and not allow_empty:
        raise no_rows(path)
    if drop_unsized:
        rows = _with_sizes(rows, topology, path)
    with located(path):
        return Demand.from_ids(*rows[:4], rows.numbers.get("count"), rows.numbers.get("size"))


def read_demand_columns(files: Sequence[Path], topology: Topology) -> ShardColumns:
    """The rows of some shards as they stand, for a reader that has others' rows to add to them."""
    nodes, objects, parts = _collected(files, _DEMAND, topology)
    (node_names, node_ids), numbers = nodes.finish(), _joined(parts)
    names, ids = objects.finish_as_series(sort=False)
    sizes = np.full(len(names), UNKNOWN_SIZE, np.int64)
    if "size" in numbers:
        np.maximum.at(sizes, ids, numbers["size"].astype(np.int64))
    counts = numbers["count"].astype(np.float64, copy=False) if "count" in numbers else np.ones(len(ids))
    return ShardColumns(node_names, names, node_ids, ids, counts, sizes)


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


def read_trace(path: FilePath, topology: Topology | None = None, *, drop_unsized: bool = False) -> Trace:
    """Read requests in order of time, or of rows if there is none. A row with a count is that many.

    ``drop_unsized`` is as in ``read_demand``.
    """
    rows = _read(path, _TRACE, topology)
    if drop_unsized:
        rows = _with_sizes(rows, topology, path)
    with located(path):
        counts = rows.numbers.get("count", np.ones(len(rows.node_ids), np.int64))
        check_length(counts.sum(dtype=np.float64))
        if not counts.any():
            raise no_rows(path)
        row = np.repeat(np.arange(len(counts)), counts)
        columns = (rows.numbers.get(name) for name in ("time", "size", "bytes_read"))
        times, sizes, read = (None if column is None else column[row] for column in columns)
        return Trace.from_ids(
            rows.nodes, rows.objects, rows.node_ids[row], rows.object_ids[row], times, sizes, read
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


def _collected(
    files: Sequence[Path], columns: Sequence[Column], topology: Topology | None
) -> tuple[NameColumn, NameColumn, list[tuple[int, pl.DataFrame]]]:
    nodes, objects = NameColumn(), NameColumn()
    parts: list[tuple[int, pl.DataFrame]] = []  # the length and the numbers of each batch
    for shard in files:
        for batch in ahead(_checked(read_batches(shard, columns), topology), _BATCHES_AHEAD):
            if parts and ("time" in batch) != ("time" in parts[-1][1]):
                raise batch.error(0, "only some of the rows have a `time`", "give it for all, or for none")
            nodes.add(batch.frame["node"])
            objects.add(batch.frame["object"])
            parts.append((len(batch), batch.frame.drop("node", "object")))
    return nodes, objects, parts


def _read(path: FilePath, columns: Sequence[Column], topology: Topology | None) -> _Rows:
    nodes, objects, parts = _collected(list_shards(path), columns, topology)
    with ThreadPoolExecutor(1) as thread:
        named = thread.submit(objects.finish)
        (node_names, node_ids), numbers = nodes.finish(), _joined(parts)
        parts.clear()
        object_names, object_ids = named.result()
    return _Rows(node_names, object_names, node_ids, object_ids, numbers)


def _with_sizes(rows: _Rows, topology: Topology | None, path: FilePath) -> _Rows:
    """The rows that a fleet with capacities in bytes can plan for. With no size at all, planners refuse."""
    if topology is None or topology.unit != "bytes" or "size" not in rows.numbers:
        return rows
    sized = np.zeros(len(rows.objects), np.bool_)
    sized[rows.object_ids[rows.numbers["size"] != UNKNOWN_SIZE]] = True
    if sized.all() or not sized.any():
        return rows
    unsized = np.flatnonzero(~sized)
    warn_of_unsized(path, len(unsized), rows.objects[unsized[0]])
    kept = sized[rows.object_ids]
    numbers = {name: column[kept] for name, column in rows.numbers.items()}
    return _Rows(rows.nodes, rows.objects, rows.node_ids[kept], rows.object_ids[kept], numbers)


def warn_of_unsized(path: FilePath, count: int, example: str) -> None:
    logging.getLogger("nearcopy").warning(
        "%s: left out %s no size, such as %s; fill in `size`, or use `nearcopy demand --unknown-size SIZE`",
        path,
        "1 object that has" if count == 1 else f"{count:,} objects that have",
        quoted(example),
    )


def _joined(parts: list[tuple[int, pl.DataFrame]]) -> dict[str, NDArray[Any]]:
    """A column that only some batches have takes its default in the others."""
    numbers = {}
    for name in {name for _, frame in parts for name in frame.columns}:
        default = _DEFAULTS.get(name, 0)
        numbers[name] = np.concatenate(
            [f[name].fill_null(default).to_numpy() if name in f else np.full(n, default) for n, f in parts]
        )
    return numbers


def _checked(batches: Iterator[Table], topology: Topology | None) -> Iterator[Table]:
    """The batches that have rows, once their nodes are known to be in the topology."""
    for batch in filter(len, batches):
        if topology is not None:
            nodes = batch.frame["node"]
            for row in (~nodes.is_in(topology.nodes)).arg_true().head(1):
                try:
                    topology.vertex(nodes[row])
                except InputError as error:
                    raise batch.error(row, error.cause, error.remedy) from None
        yield batch
