"""How planning grows with one quantity at a time, while the others stay at their middle values."""

import resource
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import asdict
from typing import Any, NamedTuple

from nearcopy.cluster import RayEngine
from nearcopy.cluster.engine import MAX_ACTORS
from nearcopy.experiments.workloads import Workload
from nearcopy.hierarchy import PlanResult, plan
from nearcopy.hierarchy.problem.definition import Options
from nearcopy.hierarchy.workers.collectives import Team
from nearcopy.hierarchy.workers.engines import Engine, LocalEngine
from nearcopy.model.checks import check_number

Row = dict[str, Any]

PHASES = ("load", "bottom_up", "refinement", "forest", "improvement")


class Point(NamedTuple):
    sweep: str  # the quantity that is varied
    workload: Workload
    actors: int


def points_of(values: Mapping[str, Sequence[Any]]) -> list[Point]:
    """``values`` has those of each field of ``Workload``, and of ``actors``."""
    ordered = {name: sorted(set(own)) for name, own in values.items()}
    middle = {name: own[(len(own) - 1) // 2] for name, own in ordered.items()}
    points = []
    for name, own in ordered.items():
        for value in own:
            setting = middle | {name: value}
            check_number(actors := setting.pop("actors"), "the number of actors", MAX_ACTORS, least=1)
            points.append(Point(name, Workload(**setting), actors))
    return points


def sweep(points: Sequence[Point], gap: float, seed: int, on_ray: bool, address: str | None) -> Iterator[Row]:
    """Each point gets new actors, so that their peak memory is its own, and is timed on its second plan."""
    Options(gap=gap)
    measured: dict[tuple[Workload, int], Row] = {}
    with RayEngine(1, address) if on_ray else nullcontext():  # This one only keeps Ray running.
        for name, workload, actors in points:
            if (workload, actors) not in measured:
                topology, demand = workload.generate(seed)
                with RayEngine(actors, address) if on_ray else nullcontext(LocalEngine(actors)) as engine:
                    for _ in range(2):
                        result = plan(topology, demand, gap=gap, engine=engine)
                    memory = max(peak_memory(engine, actors)) if on_ray else None
                measured[workload, actors] = {"rows": len(demand), **counted(result), "peak_memory": memory}
            yield {"sweep": name, **asdict(workload), "actors": actors, **measured[workload, actors]}


def counted(result: PlanResult) -> Row:
    """The workers' times and counts. A phase takes as long as it does on rank 0, which waits for all.

    ``busiest_share`` is the most CPU time of one worker's thread, as a multiple of an even share.
    """
    worker_stats = result._meters
    return {
        "seconds": result.solve_seconds,
        **{f"{phase}_seconds": worker_stats[0].seconds.get(phase, 0.0) for phase in PHASES},
        "rounds": max(stats.collectives.total() for stats in worker_stats),
        "selection_rounds": max(
            (rounds for stats in worker_stats for _, rounds in stats.selections), default=0
        ),
        "messages": sum(stats.messages.total() for stats in worker_stats),
        "bytes": sum(stats.bytes_sent.total() for stats in worker_stats),
        "peak_rows": max(stats.peak_rows for stats in worker_stats),
        "busiest_share": max(cpu := [stats.cpu_seconds for stats in worker_stats])
        * len(cpu)
        / (sum(cpu) or 1),
        "gap": result.gap,
    }


def peak_memory(engine: Engine, workers: int) -> list[int]:
    """The most bytes that each worker's process has had resident since it started."""
    return engine._run(_peak_memory, [()] * workers)


def cpu_seconds(engine: Engine, workers: int) -> list[float]:
    """The CPU time that each worker's process has used since it started, on all its threads."""
    return engine._run(_cpu_seconds, [()] * workers)


def _cpu_seconds(_: Team) -> float:
    return time.process_time()


def _peak_memory(_: Team) -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
