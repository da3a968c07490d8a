"""Fills Numba's cache by planning small made-up fleets, so that a container's first plan is quick."""

from dataclasses import replace

from nearcopy import disks, hierarchy
from nearcopy.experiments.workloads import balanced_fleet, zipf_demand
from nearcopy.model import Demand
from nearcopy_coordinator.planning.traffic_jobs import warm_up


def plan_caches() -> None:
    by_count = balanced_fleet([50] * 16, depth=2)
    by_bytes = replace(by_count, unit="bytes")
    # Small and large problems are improved in different ways.
    for objects in (200, 20_000):
        demand = zipf_demand(by_count, objects, 0.8)
        sizes = 1 + demand.object_ids % 5
        sized = Demand.from_ids(
            demand.nodes, demand.objects, demand.node_ids, demand.object_ids, demand.counts, sizes
        )
        for topology, table in ((by_count, demand), (by_bytes, sized)):
            first = hierarchy.plan(topology, table).plan
            hierarchy.plan(topology, table, previous=first, move_cost=1, max_moves=10)
            hierarchy.evaluate(topology, table, first)


def plan_pools() -> None:
    pool = disks.Pool("pool", tuple(disks.Disk(f"disk-{i}", 3 + i, 40) for i in range(6)))
    demand = disks.PoolDemand.from_rows((f"object-{i}", 1 + 60 // i) for i in range(1, 60))
    first = disks.place(pool, demand).plan
    disks.place(pool, demand, previous=first)
    disks.reassign(pool, demand, first)


if __name__ == "__main__":
    plan_caches()
    plan_pools()
    warm_up()
