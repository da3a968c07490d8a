"""How workers read a directory of demand, each its own share.

Ids follow the order of names, so a plan takes two runs. In the first, the actors read their
shards and send each name to the actor that its hash picks, which passes it to the driver once.
In the second, the ids come back the same way, and each row goes to the host of its node.
"""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from nearcopy.arrays import Floats, Ids, Ints
from nearcopy.errors import InputError
from nearcopy.formats import list_shards, read_demand
from nearcopy.formats.tables import no_rows
from nearcopy.hierarchy.problem.definition import Problem
from nearcopy.hierarchy.problem.object_ids import ObjectIds
from nearcopy.hierarchy.problem.objective import SIZES_NEEDED, Objective
from nearcopy.hierarchy.problem.tables import Rows, concat, take
from nearcopy.hierarchy.workers.collectives import Team
from nearcopy.hierarchy.workers.demand_loading import (
    DemandSource,
    DemandSummary,
    Loader,
    fixed_point,
    vertices_of,
)
from nearcopy.hierarchy.workers.engines import Engine
from nearcopy.model import Topology
from nearcopy.model.checks import MAX_TOTAL
from nearcopy.model.demand import UNKNOWN_SIZE, summed_rows


def open_shards(
    directory: Path, topology: Topology, engine: Engine, objective: Objective
) -> tuple[DemandSource, float]:
    """The demand, and its number of requests."""
    shares = deal(list_shards(directory), engine._hosts(topology)[0])
    reports = engine._run(_summarize, [(topology, share, objective) for share in shares])
    source = _Stored(topology, shares, reports, objective)
    if not source.summary.rows.any():
        raise no_rows(directory)
    if (requests := math.fsum(total for report in reports for total in report.totals)) > MAX_TOTAL:
        cause = f"the counts add up to more than {MAX_TOTAL:,}"
        raise InputError(cause, "divide them all by one factor", directory)
    if objective == "bytes":
        source.summary.objects.known_sizes(SIZES_NEEDED)
    return source, requests


def deal(shards: Sequence[Path], workers: int) -> list[list[Path]]:
    """The largest first, each to the worker that has the fewest bytes so far."""
    sizes = {shard: shard.stat().st_size if shard.exists() else 0 for shard in shards}
    shares: list[list[Path]] = [[] for _ in range(workers)]
    loads = np.zeros(workers, np.int64)
    for shard in sorted(shards, key=lambda shard: -sizes[shard]):
        shares[rank := int(loads.argmin())].append(shard)
        loads[rank] += sizes[shard]
    return shares


class _Counts(NamedTuple):
    vertex: Ids
    object: Ids
    amount: Floats


class _WorkerRows(NamedTuple):
    """What one worker has read."""

    objects: pl.DataFrame  # name and size, sorted
    counts: _Counts  # its objects index ``objects``
    totals: list[float]  # per shard
    digest: bytes


class _Report(NamedTuple):
    objects: bytes  # those whose hash picks this worker
    rows: Ints
    totals: list[float]
    weights: list[float]  # the totals in the objective's unit
    whole: bool
    least: float
    digest: bytes


# Per rank, what the first run read, until the second takes it. A replacement actor reads it again.
_KEPT: dict[int, _WorkerRows] = {}


def _summarize(team: Team, topology: Topology, shards: Sequence[Path], objective: Objective) -> _Report:
    _KEPT.pop(team.rank, None)
    share = _KEPT[team.rank] = _read(topology, shards)
    pooled, places, order = _pool_names(team, share.objects)
    amounts = share.counts.amount
    if objective == "bytes":
        sizes = np.empty(len(order), np.int64)
        sizes[order] = np.concatenate(team.exchange([pooled["size"].to_numpy()[own] for own in places]))
        amounts = amounts * sizes[share.counts.object]
    return _Report(
        _packed(pooled),
        np.bincount(share.counts.vertex, minlength=len(topology.names)),
        share.totals,
        [float(amounts.sum())] if objective == "bytes" else share.totals,
        np.array_equal(amounts, amounts.round()),
        float(amounts.min(initial=np.inf, where=amounts > 0)),
        share.digest,
    )


def _read(topology: Topology, shards: Sequence[Path]) -> _WorkerRows:
    tables, parts, totals = [_objects([], np.empty(0, np.int64))], [], []
    for shard in shards:
        demand = read_demand(shard, topology, allow_empty=True)
        tables.append(_objects(demand.objects, demand.sizes))
        vertices = vertices_of(topology, demand.nodes)[demand.node_ids]
        parts.append(_Counts(vertices, demand.object_ids, demand.counts))
        totals.append(demand.total)
    objects, ids = _distinct(tables)
    nothing = _Counts(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))
    counts = concat(
        [nothing, *(p._replace(object=own[p.object]) for p, own in zip(parts, ids[1:], strict=True))]
    )
    digest = hashlib.sha256(objects.hash_rows().to_numpy().tobytes())
    for column in counts:
        digest.update(column.data)
    return _WorkerRows(objects, counts, totals, digest.digest())


def _objects(names: Sequence[str], sizes: Ints) -> pl.DataFrame:
    return pl.DataFrame({"name": pl.Series(names, dtype=pl.String), "size": sizes})


def _distinct(tables: Sequence[pl.DataFrame]) -> tuple[pl.DataFrame, list[Ids]]:
    """Each object once, sorted, with its largest size; and for each table, where its rows went."""
    every = pl.concat(tables, rechunk=True)
    ids = every["name"].rank("dense").to_numpy().astype(np.int32) - 1
    example = np.empty(ids.max(initial=-1) + 1, np.int64)
    example[ids] = np.arange(len(ids))
    sizes = np.full(len(example), UNKNOWN_SIZE, np.int64)
    np.maximum.at(sizes, ids, every["size"].to_numpy())
    ends = np.cumsum([len(table) for table in tables])
    return pl.DataFrame({"name": every["name"].gather(example), "size": sizes}), np.split(ids, ends[:-1])


def _pool_names(team: Team, objects: pl.DataFrame) -> tuple[pl.DataFrame, list[Ids], Ints]:
    """The objects that hash to this worker; where each sender's are among them; and the order we sent in."""
    ranks = (objects["name"].hash() % team.size).to_numpy().astype(np.int32)
    sent = [rows for (rows,) in team.split(_Index(np.arange(len(ranks))), ranks)]
    received = team.exchange([_packed(objects[rows]) for rows in sent])
    return *_distinct([_unpacked(message) for message in received]), np.concatenate(sent)


class _Index(NamedTuple):
    row: Ints


def _packed(objects: pl.DataFrame) -> bytes:
    # The oldest layout holds only the names in use; a newer one may drag whole buffers along.
    return objects.write_ipc(None, compat_level=pl.CompatLevel.oldest()).getvalue()


def _unpacked(message: bytes) -> pl.DataFrame:
    return pl.read_ipc(BytesIO(message))


class _Stored:
    def __init__(
        self, topology: Topology, shares: list[list[Path]], reports: Sequence[_Report], objective: Objective
    ) -> None:
        self._by_bytes = objective == "bytes"
        weight = math.fsum(total for report in reports for total in report.weights)
        self._topology, self._shares, self._digests = topology, shares, [r.digest for r in reports]
        objects, self._ids = _distinct([_unpacked(report.objects) for report in reports])
        self.summary = DemandSummary(
            ObjectIds(objects["name"].to_list(), objects["size"].to_numpy()),
            np.sum([report.rows for report in reports], axis=0),
            weight,
            all(report.whole for report in reports) and weight <= MAX_TOTAL,
            min(report.least for report in reports),
        )

    def loaders(self, problem: Problem, objects: ObjectIds, workers: int) -> Sequence[Loader]:
        ids = objects.ids(self.summary.objects.names)  # Rules may have added objects.
        host = problem.hosts[np.cumsum(problem.tree.is_node) - 1]
        return [
            _Loader(
                self._topology,
                shards,
                digest,
                ids[own],
                host,
                problem.shift,
                objects.sizes if self._by_bytes else None,
            )
            for shards, digest, own in zip(self._shares, self._digests, self._ids, strict=True)
        ]


@dataclass(frozen=True)
class _Loader:
    topology: Topology
    shards: list[Path]
    digest: bytes
    ids: Ids  # of the objects that this worker reported
    host: Ids  # per vertex that is a node
    shift: int
    sizes: Ints | None  # per object, if the objective is bytes

    def __call__(self, team: Team) -> Rows:
        counts = self._own_counts(team)
        ranks = self.host[counts.vertex]
        leaving = int(np.sum(ranks != team.rank))
        counts = team.route(counts, ranks)
        team.stats.holding(len(counts.vertex) + leaving)
        vertices, objects, amounts = summed_rows(*counts)
        if self.sizes is not None:
            amounts = amounts * self.sizes[objects]
        return take(Rows(vertices, objects, fixed_point(amounts, self.shift)), amounts > 0)

    def _own_counts(self, team: Team) -> _Counts:
        share = _KEPT.pop(team.rank, None)
        if share is None or share.digest != self.digest:
            share = _read(self.topology, self.shards)
        if share.digest != self.digest:
            raise InputError(
                "the demand changed while it was being planned", "plan again", self.shards[0].parent
            )
        _, places, order = _pool_names(team, share.objects)
        ids = np.empty(len(order), np.int32)
        ids[order] = np.concatenate(team.exchange([self.ids[own] for own in places]))
        return share.counts._replace(object=ids[share.counts.object])
