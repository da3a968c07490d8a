"""How workers read a directory of demand, each its own share.

Ids follow the order of names, so a plan takes two runs. In the first, the workers read their files, agree
on splitters from a sample of the names, and send each row to the worker that owns that range of names.
Each sorts its own names, so an id is a place in a range plus the length of those before it. In the second
run the rows go on, as ids, to the hosts of their nodes.
"""

import hashlib
import math
import pickle
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from io import BytesIO
from itertools import chain
from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np
import polars as pl

from nearcopy.arrays import Floats, Ids, Ints
from nearcopy.errors import InputError, located
from nearcopy.formats import list_shards
from nearcopy.formats.caches import read_demand_columns, warn_of_unsized
from nearcopy.formats.interning import NameColumn
from nearcopy.formats.tables import no_rows
from nearcopy.hierarchy.problem.definition import Problem
from nearcopy.hierarchy.problem.object_ids import ObjectIds, unknown_sizes
from nearcopy.hierarchy.problem.objective import SIZES_NEEDED, Objective, weighed
from nearcopy.hierarchy.problem.tables import Rows, concat, take
from nearcopy.hierarchy.problem.tree_arrays import SizeTotals, TreeArrays
from nearcopy.hierarchy.workers.collectives import Team
from nearcopy.hierarchy.workers.demand_loading import (
    DemandSummary,
    NodeRows,
    by_host,
    joined_rows,
    node_rows,
    summary_of,
    vertices_of,
)
from nearcopy.hierarchy.workers.engines import Engine
from nearcopy.hierarchy.workers.object_ranges import ObjectRanges
from nearcopy.hierarchy.workers.travelling_sizes import Sizes, with_sizes
from nearcopy.model import Demand, Topology
from nearcopy.model.checks import MAX_TOTAL
from nearcopy.model.demand import UNKNOWN_SIZE

_SAMPLED_NAMES = 2000  # by each worker


@dataclass(frozen=True)
class _Assignment:
    """What a worker is to read."""

    packed_topology: bytes  # pickled once, and not again for each worker
    directory: Path
    files: list[Path]
    objective: Objective
    drop_unsized: bool

    @cached_property
    def topology(self) -> Topology:
        topology: Topology = pickle.loads(self.packed_topology)
        return topology


class _Counts(NamedTuple):
    vertex: Ids
    object: Ids
    amount: Floats


class _Unsized(NamedTuple):
    """The objects that were left out for having no size."""

    objects: int = 0
    first: str = ""


class _Owned(NamedTuple):
    demand: Demand  # of the worker's range of names, in the objective's unit
    requests: float
    digest: bytes
    unsized: _Unsized


class _Report(NamedTuple):
    summary: DemandSummary  # with names and sizes only if they were asked for
    objects: int
    requests: float
    digest: bytes
    unsized: _Unsized


# Per rank, what the first run read, until the second takes it. After a loss, all workers read it again.
_KEPT: dict[int, _Owned] = {}


class _NamesElsewhere(Sequence[str]):
    """Stands for the names where the driver needs only their number."""

    def __init__(self, length: int) -> None:
        self._length = length

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: object) -> NoReturn:
        raise LookupError("the names are with the workers")


class ShardedDemand:
    """A directory that the workers have read.

    Without ``names`` the driver learns nothing per object, and a worker only the sizes that it meets.
    """

    def __init__(
        self,
        directory: Path,
        topology: Topology,
        engine: Engine,
        objective: Objective,
        *,
        names: bool,
        drop_unsized: bool,
    ) -> None:
        dealt = deal(list_shards(directory), engine._hosts(topology)[0])
        packed = pickle.dumps(topology)
        self._shares = [_Assignment(packed, directory, files, objective, drop_unsized) for files in dealt]
        self._reports = reports = engine._run(_summarize, [(share, names) for share in self._shares])
        self._cuts = np.cumsum([0, *(report.objects for report in reports)])
        self.requests = math.fsum(report.requests for report in reports)
        if not self._cuts[-1]:
            raise no_rows(directory)
        if unsized := [report.unsized for report in reports if report.unsized.objects]:
            warn_of_unsized(directory, sum(own.objects for own in unsized), unsized[0].first)
        if self.requests > MAX_TOTAL:
            cause = f"the counts add up to more than {MAX_TOTAL:,}"
            raise InputError(cause, "divide them all by one factor", directory)
        objects, rows, weights, whole, least, sizes = zip(
            *(report.summary for report in reports), strict=True
        )
        listed = [name for own in objects for name in own.names] if names else _NamesElsewhere(self._cuts[-1])
        self.summary = DemandSummary(
            ObjectIds(listed, np.concatenate([own.sizes for own in objects])),
            np.sum(rows, axis=0),
            math.fsum(weights),
            all(whole) and math.fsum(weights) <= MAX_TOTAL,
            min(least),
            SizeTotals.joined(sizes) if sizes[0] else None,
        )

    def loaders(self, problem: Problem, objects: ObjectIds, workers: int) -> Sequence["ShardLoader"]:
        cuts, ids = self._cuts, [None] * workers
        if objects.names is not self.summary.objects.names:  # Rules have added objects.
            every = objects.ids(self.summary.objects.names)
            ids, cuts = np.split(every, cuts[1:-1]), np.append(every, problem.objects)[cuts]  # type: ignore[assignment]
            cuts[0] = 0
        return [
            ShardLoader(share, report.digest, problem, ObjectRanges(cuts), own)
            for share, report, own in zip(self._shares, self._reports, ids, strict=True)
        ]


def deal(shards: Sequence[Path], workers: int) -> list[list[Path]]:
    """The largest first, each to the worker that has the fewest bytes so far."""
    sizes = {shard: shard.stat().st_size if shard.exists() else 0 for shard in shards}
    shares: list[list[Path]] = [[] for _ in range(workers)]
    loads = np.zeros(workers, np.int64)
    for shard in sorted(shards, key=lambda shard: -sizes[shard]):
        shares[rank := int(loads.argmin())].append(shard)
        loads[rank] += sizes[shard]
    return shares


def _summarize(team: Team, share: _Assignment, names: bool) -> _Report:
    _KEPT.pop(team.rank, None)
    owned = _KEPT[team.rank] = _read(team, share)
    summary = summary_of(share.topology, owned.demand)
    if not names:
        in_bytes = share.topology.unit == "bytes"
        totals = SizeTotals.of(summary.objects.known_sizes("capacities count bytes")) if in_bytes else None
        summary = summary._replace(objects=ObjectIds((), np.empty(0, np.int64)), sizes_elsewhere=totals)
    return _Report(summary, len(owned.demand.objects), owned.requests, owned.digest, owned.unsized)


def _read(team: Team, share: _Assignment) -> _Owned:
    objects, counts = zip(*team.exchange(_by_owner(team, share)), strict=True)
    tables, column = [pl.read_ipc(BytesIO(packed)) for packed in objects], NameColumn()
    for table in tables:
        column.add(table["name"])
    names, ids = column.finish()
    sizes = np.full(len(names), UNKNOWN_SIZE, np.int64)
    np.maximum.at(sizes, ids, pl.concat(tables)["size"].to_numpy())
    starts = np.cumsum([0, *map(len, tables)]).tolist()
    rows = concat(
        [own._replace(object=ids[start:][own.object]) for own, start in zip(counts, starts, strict=False)]
    )
    del objects, counts, tables, column
    unsized = _Unsized()
    if _needs_sizes(share):
        rows, unsized = _sized_rows(team, share, rows, names, sizes)
    with located(share.directory):
        row_sizes = sizes[rows.object] if (sizes != UNKNOWN_SIZE).any() else None
        demand = Demand.from_ids(
            share.topology.names, names, rows.vertex, rows.object, rows.amount, row_sizes
        )
    digest = hashlib.blake2b(repr((demand.nodes, demand.objects)).encode())
    for numbers in (demand.node_ids, demand.object_ids, demand.counts, demand.sizes):
        digest.update(numbers.data)
    return _Owned(weighed(demand, share.objective), demand.total, digest.digest(), unsized)


def _needs_sizes(share: _Assignment) -> bool:
    return share.topology.unit == "bytes" or share.objective == "bytes"


def _sized_rows(
    team: Team, share: _Assignment, rows: _Counts, names: Sequence[str], sizes: Ints
) -> tuple[_Counts, _Unsized]:
    """The rows of the objects that have a size, and what is left out. Refuses if nothing may be."""
    unknown = np.flatnonzero(sizes == UNKNOWN_SIZE)
    all_unknown, all_objects = team.total(np.array([len(unknown), len(names)], np.int64)).tolist()
    if not all_unknown:
        return rows, _Unsized()
    own = _Unsized(len(unknown), names[unknown[0]] if len(unknown) else "")
    if share.drop_unsized and share.topology.unit == "bytes" and all_unknown < all_objects:
        return take(rows, sizes[rows.object] != UNKNOWN_SIZE), own
    first = team.broadcast(next((each.first for each in team.gather(own) if each.objects), ""))
    reason = SIZES_NEEDED if share.objective == "bytes" else "capacities count bytes"
    raise unknown_sizes(reason, first, all_unknown)


def _by_owner(team: Team, share: _Assignment) -> list[tuple[bytes, _Counts]]:
    """For each owner, its part of this worker's files: the names and sizes, and rows that index them."""
    read = read_demand_columns(share.files, share.topology)
    sample = read.objects.gather(read.object_ids[:: len(read.object_ids) // _SAMPLED_NAMES + 1])
    # Each name in the sample stands for so many rows.
    splitters = _splitters(team, sample.to_list(), len(read.object_ids) / max(len(sample), 1))
    owners = pl.Series(splitters, dtype=pl.String).search_sorted(read.objects).to_numpy().astype(np.uint16)
    order, lengths = np.argsort(owners, kind="stable"), np.bincount(owners, minlength=team.size)
    starts, places = np.cumsum(lengths) - lengths, np.empty(len(order), np.int32)
    places[order] = np.arange(len(order)) - starts.repeat(lengths)
    objects = pl.DataFrame({"name": read.objects, "size": read.sizes})[order]
    rows = _Counts(
        vertices_of(share.topology, read.nodes)[read.node_ids], places[read.object_ids], read.counts
    )
    return [
        (_packed(objects.slice(int(start), int(length))), own)
        for start, length, own in zip(starts, lengths, team.split(rows, owners[read.object_ids]), strict=True)
    ]


def _splitters(team: Team, sample: list[str], rows_each: float) -> list[str]:
    """The last name of each range but the last, such that all ranges have about as many rows."""
    samples, splitters = team.gather((sample, rows_each)), []
    if names := [name for own, _ in samples for name in own]:
        order = pl.Series(names).arg_sort().to_numpy()
        rows = np.repeat([each for _, each in samples], [len(own) for own, _ in samples])[order].cumsum()
        splitters = [
            names[i] for i in order[rows.searchsorted(rows[-1] * np.arange(1, team.size) / team.size)]
        ]
    return team.broadcast(splitters)


def _packed(objects: pl.DataFrame) -> bytes:
    # The oldest layout holds only the names in use; a newer one may drag whole buffers along.
    return objects.write_ipc(None, compat_level=pl.CompatLevel.oldest()).getvalue()


@dataclass
class ShardLoader:
    share: _Assignment
    digest: bytes
    problem: Problem
    ranges: ObjectRanges
    ids: Ids | None  # of the owned objects, unless they simply count up from the start of the range

    def hosted(self, team: Team, tree: TreeArrays) -> tuple[Rows, TreeArrays]:
        owned = _KEPT.pop(team.rank, None)
        if team.total(np.array([owned is None or owned.digest != self.digest], np.int64))[0] or not owned:
            owned = _read(team, self.share)
        if owned.digest != self.digest:
            raise InputError(
                "the demand changed while it was being planned", "plan again", self.share.directory
            )
        self.names, self.sizes = owned.demand.objects, owned.demand.sizes
        ids = np.arange(len(self.names), dtype=np.int32) + int(self.ranges.cuts[team.rank])
        self._nodes: list[NodeRows] = node_rows(
            self.share.topology, owned.demand, ids if self.ids is None else self.ids
        )
        hosts = by_host(self.problem, self._nodes, team.size)
        outgoing = [(nodes, self._sizes_for(team, nodes) if self._has_sizes else None) for nodes in hosts]
        received, sizes = zip(*team.exchange(outgoing), strict=True)
        rows = joined_rows(chain.from_iterable(received), self.problem.shift)
        team.stats.holding(len(rows.object) + len(owned.demand))
        return rows, with_sizes(tree, sizes) if self._has_sizes else tree

    @property
    def _has_sizes(self) -> bool:
        """Whether sizes matter, and the problem has come without them."""
        return self.share.topology.unit == "bytes" and not len(self.problem.sizes)

    def _sizes_for(self, team: Team, nodes: Sequence[NodeRows] | None = None) -> Sizes:
        """The sizes of the owned objects that these nodes ask for, or of all."""
        first, asked = int(self.ranges.cuts[team.rank]), np.full(len(self.sizes), nodes is None)
        for node in nodes or ():
            asked[node.objects - first] = True
        return Sizes(np.flatnonzero(asked).astype(np.int32) + first, np.maximum(self.sizes[asked], 1))

    def owned(self, team: Team, tree: TreeArrays) -> tuple[Rows, TreeArrays, ObjectRanges]:
        nodes, self._nodes = self._nodes, []
        tree = with_sizes(tree, [self._sizes_for(team)]) if self._has_sizes else tree
        return joined_rows(nodes, self.problem.shift), tree, self.ranges
