"""Keeps each pool's routes in step with what its disks hold.

While they hold exactly the plan, its clients are the routes. Otherwise clients are reassigned over the
copies that are present. That moves no data and follows from the directory, so it makes no version.
"""

import asyncio
import time
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import NamedTuple

from nearcopy.errors import NearcopyError
from nearcopy.fleet.protocol.pool_messages import DiskStatus, PoolStatus
from nearcopy.fleet.runtime.daemon import log, warn
from nearcopy.model import Disk, Pool
from nearcopy_coordinator.planning.messages import Reassignment
from nearcopy_coordinator.planning.process_handle import Planner
from nearcopy_coordinator.rollout.decisions import Fleet
from nearcopy_coordinator.rollout.pool_routes import Routing
from nearcopy_coordinator.storage.database import Revision

_CHECK_SECONDS, _LONGEST_PAUSE_SECONDS = 0.1, 2.0


class _InForce(NamedTuple):
    routing: Routing
    situation: Hashable  # for which it was made; None if it is the plan's own


class PoolRerouter:
    def __init__(self, fleet: Fleet, planner: Planner, current: Callable[[], Revision]) -> None:
        self._fleet, self._planner, self._current = fleet, planner, current
        self._in_force: dict[str, _InForce] = {}
        self._settle()

    def statuses(self) -> tuple[PoolStatus, ...]:
        self._settle()
        demand = {pool.name: pool.demand for pool in self._current().summary.pools}
        return tuple(self._status(pool, demand.get(pool.name)) for pool in self._fleet.target.topology.pools)

    async def run(self) -> None:
        while True:
            began = time.monotonic()
            try:
                for pool in self._settle():
                    await self._reassign(pool)
                # As long as the work took, so that a large pool that is filling leaves time for plans.
                pause = min(time.monotonic() - began, _LONGEST_PAUSE_SECONDS)
            except NearcopyError as error:
                warn("reassignment failed", error=str(error))
                pause = _LONGEST_PAUSE_SECONDS
            await asyncio.sleep(_CHECK_SECONDS + pause)

    def _settle(self) -> list[Pool]:
        """Route by the plan where it is held, and return the pools that are due for reassignment."""
        target, due = self._fleet.target, []
        for pool in target.topology.pools:
            situation, before = self._situation(pool), self._in_force.get(pool.name)
            if situation is None or before is None:
                self._adopt(pool, _InForce(target.routings[pool.name], None))
            if situation != self._in_force[pool.name].situation and self._fleet.directory_ready:
                due.append(pool)
        return due

    def _situation(self, pool: Pool) -> Hashable:
        """None if the plan's own routes apply, else a value that changes as the disks do."""
        target, gaps = self._fleet.target, []
        for disk in pool.disks:
            node = self._fleet.nodes[disk.name]
            if not node.live and node.share:
                gaps.append((disk.name, -1, -1))
            elif node.live and (node.missing or node.extra):
                gaps.append((disk.name, len(node.missing), len(node.extra)))
        return (target.version, *gaps) if gaps and pool.name in target.pools else None

    async def _reassign(self, pool: Pool) -> None:
        target, tables = self._fleet.target, self._current().pools
        if pool not in target.topology.pools or (situation := self._situation(pool)) is None:
            return
        assert tables is not None
        live = {disk: node for disk in pool.disks if (node := self._fleet.nodes[disk.name]).live}
        job = Reassignment(
            tables,
            pool.name,
            [replace(disk, load=0) if disk.name in target.drained else disk for disk in live],
            {disk.name: set(node.missing) for disk, node in live.items()},
            {disk.name: set(node.extra) for disk, node in live.items()},
        )
        routing = await asyncio.to_thread(self._planner.run, job)
        if self._fleet.target is target and self._situation(pool) is not None:
            self._adopt(pool, _InForce(routing, situation))
            log("clients reassigned", pool=pool.name, served=sum(routing.clients.values()))

    def _adopt(self, pool: Pool, routed: _InForce) -> None:
        self._in_force[pool.name] = routed
        self._fleet.route(pool.name, routed.routing.routes)

    def _status(self, pool: Pool, demand: int | None) -> PoolStatus:
        planned, (routing, situation) = self._fleet.target.routings[pool.name], self._in_force[pool.name]

        def of(disk: Disk) -> DiskStatus:
            node = self._fleet.nodes[disk.name]
            # Until the first reassignment is in, the plan's clients count only where it is held.
            serving = node.live and not (situation is None and node.missing)
            return DiskStatus(
                name=disk.name,
                storage=disk.storage,
                load=disk.load,
                planned_clients=planned.clients.get(disk.name, 0),
                clients=routing.clients.get(disk.name, 0) if serving else 0,
            )

        disks = tuple(map(of, pool.disks))
        served = sum(disk.clients for disk in disks)
        return PoolStatus(
            name=pool.name, demand=demand, served=served, reassigned=situation is not None, disks=disks
        )
