"""The live loop: the clock ends periods, the planner is told what is new, and its plans are applied."""

import asyncio
import time
from dataclasses import dataclass, replace
from typing import NamedTuple

from nearcopy.errors import NearcopyError
from nearcopy.fleet.runtime.daemon import log, running, warn
from nearcopy_coordinator.changes.commit import Coordinator
from nearcopy_coordinator.changes.next_revision import unchanged_summary
from nearcopy_coordinator.planning.messages import (
    CurrentPlan,
    TrafficJob,
    TrafficOutcome,
    WarmUp,
    WorthwhilePlan,
)
from nearcopy_coordinator.rollout.observations import FLEET_BYTES, PeriodCounts
from nearcopy_coordinator.storage.database import Revision
from nearcopy_coordinator.storage.table_encoding import StoredPlan

_MOST_WAITING_PERIODS = 1000
_POLL_SECONDS = 0.1


@dataclass(frozen=True)
class Learning:
    interval: float  # seconds
    manual: bool = False  # whether a plan waits for an operator


class _Told(NamedTuple):
    """The plans that the planning process has in its columns."""

    current: StoredPlan | None
    proposed: StoredPlan | None = None


class Learner:
    """With no ``settings`` it does nothing, and the agents keep no reactive share."""

    def __init__(self, coordinator: Coordinator, settings: Learning | None) -> None:
        self._coordinator, self._settings = coordinator, settings
        self._ended: list[tuple[float, PeriodCounts]] = []  # with when they ended; not yet learned from
        self._due = asyncio.Event()
        self._told: _Told | None = None  # None if it must be told everything
        # A plan that rests on demand which the forecast has not seen, be it uploaded or from before a
        # restart, stands until there has been a request for each of its copies.
        self._demand, self._requests_due = coordinator.current.demand, coordinator.current.summary.copies

    async def run(self) -> None:
        if self._settings is None:
            return
        async with running(self._end_periods(self._settings.interval)):
            await self._warm_up()
            while True:
                await self._due.wait()
                self._due.clear()
                await self._turn()

    async def end_period(self) -> None:
        """End a period now, and learn from it."""
        self._close_period(time.monotonic())
        await self._turn()

    async def _end_periods(self, interval: float) -> None:
        """However long a turn takes. The next learns from all the periods that ended meanwhile."""
        end = time.monotonic()
        while True:
            end += interval * (1 + max(time.monotonic() - end, 0) // interval)
            await asyncio.sleep(end - time.monotonic())
            self._close_period(end)
            self._due.set()

    async def _warm_up(self) -> None:
        """Load the planner during the first period with requests, not after it."""
        while not (self._ended or self._coordinator.hub.period.has_requests):
            await asyncio.sleep(_POLL_SECONDS)
        try:
            await asyncio.to_thread(self._coordinator.planner.run, WarmUp())
        except NearcopyError as error:
            warn("planning failed", error=str(error))

    def _close_period(self, now: float) -> None:
        coordinator, ended = self._coordinator, self._ended
        if coordinator.starting:
            return
        if (period := coordinator.hub.period.take(coordinator.hub.fleet.target.topology.nodes)).requests:
            ended.append((now, period))
        while len(ended) > _MOST_WAITING_PERIODS or sum(part.size for _, part in ended[1:]) > FLEET_BYTES:
            warn("a period's counts were dropped", requests=ended.pop(0)[1].requests)

    async def _turn(self) -> None:
        """Learn from the periods that have ended, if any. A failure leaves the plan in force."""
        coordinator, ended, self._ended = self._coordinator, self._ended, []
        if not ended:
            return
        periods = [period for _, period in ended]
        try:
            base, lost, answer = await self._ask(periods)
            if answer.forgotten:  # The planning process was replaced, as if the coordinator had restarted.
                self._requests_due = base.summary.copies
                base, lost, answer = await self._ask(periods)
            outcome, error = await self._act(base, answer.better, lost), answer.error
        except NearcopyError as failure:
            outcome, error = "kept", str(failure)
        if error:
            warn("planning failed", error=error)
        coordinator.loop_error = error
        log(
            "period ended",
            requests=sum(period.requests for period in periods),
            plan=outcome,
            periods=len(periods),
            seconds=round(time.monotonic() - ended[0][0], 3),
        )

    async def _ask(self, periods: list[PeriodCounts]) -> tuple[Revision, frozenset[str], TrafficOutcome]:
        """The planner's answer, after the revision and the lost nodes that it is for."""
        coordinator, hub = self._coordinator, self._coordinator.hub
        told, self._told = self._told, None
        async with hub.up_to_date():
            hub.step()
            base, nodes = coordinator.current, hub.fleet.target.topology.nodes
            copies = hub.copy_log.take(from_nothing=told is None)
        if base.demand != self._demand and not base.reactive:
            self._requests_due = base.summary.copies
        self._demand = base.demand
        self._requests_due -= sum(period.requests for period in periods)
        lost = hub.fleet.lost(time.monotonic()).intersection(nodes)
        plan: StoredPlan | CurrentPlan | None = base.plan
        if told and base.plan == told.current:
            plan = CurrentPlan.UNCHANGED
        elif told and base.plan and base.plan == told.proposed:
            plan = CurrentPlan.LAST_PROPOSED
        job = TrafficJob(
            loop=coordinator.loop_name,
            periods=periods,
            copies=copies,
            plan=plan,
            room_for_change=base.plan.room_for_change if base.plan and base.reactive else 0,
            observe_only=self._requests_due > 0,
            topology=base.topology,
            reactive=base.reactive,
            is_uploaded=base.plan is not None and not base.reactive,
            closed=base.drained.intersection(nodes) | lost,
            absent=frozenset(n for n in nodes if n not in hub.fleet.nodes or not hub.fleet.nodes[n].live),
            ruled_sizes=self._ruled_sizes(),
        )
        answer = await asyncio.to_thread(coordinator.planner.run, job)
        self._told = None if answer.forgotten else _Told(base.plan)
        return base, lost, answer

    async def _act(self, base: Revision, worthwhile: WorthwhilePlan | None, lost: frozenset[str]) -> str:
        coordinator = self._coordinator
        if worthwhile is None or coordinator.current is not base:
            coordinator.suggestion = None
            return "kept"
        if isinstance(worthwhile.stored, bytes):
            assert base.plan is not None
            demand, plan = base.demand, base.plan.then(worthwhile.stored)
        else:
            demand, plan = worthwhile.stored
        self._told = _Told(base.plan, plan)
        # The pools' plans, and the disks that they leave out, are no business of this loop.
        pools = unchanged_summary(base.summary).pools
        revision = replace(
            base,
            summary=replace(worthwhile.summary, reason="live traffic", pools=pools),
            demand=demand,
            plan=plan,
            reactive=worthwhile.reactive,
            prices=worthwhile.prices,
            lost=lost | (base.lost & coordinator.hub.fleet.target.disks.keys()),
        )
        if self._settings and self._settings.manual:
            sequence = base.summary.version or 0
            proposed = await coordinator.stored(lambda: coordinator.store.propose(revision, sequence))
            coordinator.suggestion = proposed.summary if coordinator.current is base else None
            return "proposed"

        async def revise() -> Revision:
            """An operator's change that got in first wins."""
            return revision if coordinator.current is base else coordinator.current

        summary = await coordinator.commit(revise)
        return "applied" if summary.created == revision.summary.created else "kept"

    def _ruled_sizes(self) -> dict[str, int]:
        """Those on record, or else those that the plan in force assumed."""
        hub = self._coordinator.hub
        target, sizes = hub.fleet.target, {}
        for name in {rule.object for rule in target.topology.rules if rule.object}:
            assumed = max((share.get(name, 0) for share in (target.shares or {}).values()), default=0)
            if size := hub.directory.info(name).size or assumed:
                sizes[name] = size
        return sizes
