"""The planning process's work on pools: placing objects, and reassigning clients."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from nearcopy import disks
from nearcopy.errors import InputError
from nearcopy.fleet.protocol.pool_messages import PoolSummary, pool_named
from nearcopy.fleet.protocol.wire import decode_topology
from nearcopy.model import Pool, Topology
from nearcopy.model.names import encode
from nearcopy.model.pools import PoolDemand, PoolPlan
from nearcopy.v1.pools_pb2 import PoolDemandRows
from nearcopy_coordinator.planning.messages import PoolJob, PoolOutcome, Reassignment
from nearcopy_coordinator.rollout.pool_routes import Routing, routing_of
from nearcopy_coordinator.storage import table_encoding


def place(job: PoolJob) -> PoolOutcome:
    topology = decode_topology(job.topology)
    uploaded, before = _uploaded(job.uploads, topology), table_encoding.decode_pools(job.previous)
    tables, summaries = {}, []
    for pool in topology.pools:
        demand, previous = before.get(pool.name, (None, None))
        if pool.name in job.settled and pool.name not in uploaded:
            tables[pool.name] = before[pool.name]
            summaries.append(job.settled[pool.name])
        elif (demand := uploaded.get(pool.name, demand)) is not None:
            plan, summary = _placed(pool, demand, previous, job)
            tables[pool.name] = table_encoding.PoolTables(demand, plan)
            summaries.append(summary)
    return PoolOutcome(tuple(summaries), table_encoding.encode_pools(tables))


def _placed(
    pool: Pool, demand: PoolDemand, previous: PoolPlan | None, job: PoolJob
) -> tuple[PoolPlan, PoolSummary]:
    usable = [
        replace(disk, storage=job.limits.get(disk.name, disk.storage))
        for disk in pool.disks
        if disk.name not in job.closed
    ]
    current = None
    if previous is not None:
        returned = {disk.name: job.returned[disk.name] for disk in usable if disk.name in job.returned}
        current = disks.reassign(usable, demand, _amended(previous, {}, returned))
    result = disks.place(usable, demand, previous=current.plan if current else None)
    return result.plan, PoolSummary(
        name=pool.name,
        demand=result.demand,
        served_before=current.served if current else None,
        served=result.served,
        upper_bound=result.upper_bound,
        copies=len(result.plan),
        moves=result.moves,
    )


def reassign(job: Reassignment) -> Routing:
    demand, plan = table_encoding.decode_pools(job.pools)[job.pool]
    # A disk with no load takes no clients, and one with room to spare has none of its copies left out.
    roomy = [replace(disk, storage=disk.storage + len(job.extra.get(disk.name, ()))) for disk in job.disks]
    result = disks.reassign(roomy, demand, _amended(plan, job.missing, job.extra))
    return routing_of(result.plan, job.disks)


def _amended(
    plan: PoolPlan, missing: Mapping[str, Collection[str]], extra: Mapping[str, Collection[str]]
) -> PoolPlan:
    """``plan`` without each disk's ``missing`` copies, and with its ``extra`` ones, idle."""
    if not any(chain(missing.values(), extra.values())):
        return plan
    kept = (row for row in plan if row[1] not in missing.get(row[0], ()))
    return PoolPlan.from_rows(chain(kept, ((disk, name, 0) for disk in extra for name in extra[disk])))


def _uploaded(uploads: Sequence[bytes], topology: Topology) -> dict[str, PoolDemand]:
    parts = defaultdict(list)
    for rows in map(PoolDemandRows.FromString, uploads):
        if len(rows.objects) != len(rows.clients):
            raise InputError("the columns of objects and of clients differ in length")
        parts[pool_named(topology, rows.pool).name].append(rows)
    return {
        pool: PoolDemand.from_ids(
            *encode([name for rows in chunks for name in rows.objects]),
            np.concatenate([np.array(rows.clients[:], float) for rows in chunks]),
        )
        for pool, chunks in parts.items()
    }
