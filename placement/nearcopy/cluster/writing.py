"""Planning into a directory, where each worker writes the copies of the objects that it owns."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nearcopy import hierarchy
from nearcopy.arrays import Ints
from nearcopy.cluster.shards import Shards
from nearcopy.errors import NearcopyError
from nearcopy.files import FilePath
from nearcopy.hierarchy import Evaluation
from nearcopy.hierarchy.planner import checked_problem, solution_fields
from nearcopy.hierarchy.problem.definition import Options
from nearcopy.hierarchy.problem.tables import sums
from nearcopy.hierarchy.worker_program import Solution, solve
from nearcopy.hierarchy.workers.collectives import Team, WorkerStats
from nearcopy.hierarchy.workers.engines import Engine
from nearcopy.model import Demand, Plan, Topology

# Reading and writing load Polars, which only the actors that do either need, so they are imported late.
if TYPE_CHECKING:
    from nearcopy.cluster.reading import ShardLoader


@dataclass(frozen=True)
class ShardedPlanResult(Evaluation):
    """As ``PlanResult``, but the plan is in its directory."""

    copies: int
    objects: int  # that have a copy
    moves: int
    move_bytes: int
    stages: Mapping[str, float]
    guarantee: float | None
    solve_seconds: float = field(compare=False)  # with reading shards and writing
    _meters: tuple[WorkerStats, ...] = field(default=(), repr=False, compare=False)


class _Written(NamedTuple):
    load: Ints  # per vertex
    copies: int
    objects: int
    known_bytes: int


def plan_to_shards(
    topology: Topology,
    demand: Demand | Shards,
    directory: FilePath,
    *,
    engine: Engine | None = None,
    previous: Plan | None = None,
    **options: Any,
) -> ShardedPlanResult:
    """Plan as ``hierarchy.plan`` does, with its options, and write the plan as a directory of Parquet files.

    The directory is replaced once the plan is whole and checked. It must be new, empty or an earlier plan.
    With ``Shards`` and an engine, the workers write it, and no name, size or copy reaches the caller. Rules,
    a ``previous`` plan and a cost or cap on moves need the names, so the caller then writes it as one file.
    """
    from nearcopy.formats.plan_shards import plan_directory, write_plan_shard

    started, chosen = time.perf_counter(), Options(**options)
    needs_names = topology.rules or previous is not None or chosen.weighs_moves
    with plan_directory(directory) as draft:
        if isinstance(demand, Shards) and engine is not None and not needs_names:
            fields = _plan_on_workers(topology, demand, draft, engine, chosen)
        else:
            result = hierarchy.plan(topology, demand, engine=engine, previous=previous, **options)
            plan, fields = result.plan, dict(vars(result))
            write_plan_shard(draft, 0, 1, plan.nodes, plan.objects, plan.node_ids, plan.object_ids)
            fields |= {"copies": len(plan), "objects": len(fields.pop("plan").objects)}
    fields["solve_seconds"] = time.perf_counter() - started
    return ShardedPlanResult(**fields)


def _plan_on_workers(
    topology: Topology, demand: Shards, folder: Path, engine: Engine, options: Options
) -> dict[str, Any]:
    from nearcopy.cluster.reading import ShardedDemand

    source = ShardedDemand(
        demand.directory, topology, engine, options.objective, names=False, drop_unsized=demand.drop_unsized
    )
    demand.total, summary = source.requests, source.summary
    workers, hosts = engine._hosts(topology)
    problem = checked_problem(topology, summary, summary.objects, options, hosts)
    loaders = source.loaders(problem, summary.objects, workers)
    outcomes = engine._run(_solve_and_write, [(loader, folder) for loader in loaders])
    (written, solution, _), stats = outcomes[0], [stats for *_, stats in outcomes]
    assert written is not None
    if (written.load > topology.tree.capacity * topology.tree.is_node).any():
        raise NearcopyError("a fault in the planner made an invalid plan: it overfills a node")
    if len(list(folder.glob("*.parquet"))) != workers:
        raise NearcopyError("some actors wrote their shards elsewhere; use a file system that all share")
    counts = {"copies": written.copies, "objects": written.objects}
    moves = {"moves": written.copies, "move_bytes": written.known_bytes}
    return solution_fields(topology, summary, problem, solution, stats) | counts | moves


def _solve_and_write(
    team: Team, loader: "ShardLoader", folder: Path
) -> tuple[_Written | None, Solution | None, WorkerStats]:
    """Rank 0 returns the sums of what all have written."""
    from nearcopy.formats.plan_shards import write_plan_shard

    (nodes, objects), solution, stats = solve(team, loader.problem, loader)
    topology, objects = loader.share.topology, objects - int(loader.ranges.cuts[team.rank])
    write_plan_shard(folder, team.rank, team.size, topology.names, loader.names, nodes, objects)
    sizes = np.maximum(loader.sizes[objects], 0)
    load = sums(nodes, np.maximum(sizes, 1) if topology.unit == "bytes" else 1, len(topology.names))
    written = team.reduce(_Written(load, len(nodes), len(np.unique(objects)), int(sizes.sum(dtype=float))))
    return None if team.rank else written, solution, stats
