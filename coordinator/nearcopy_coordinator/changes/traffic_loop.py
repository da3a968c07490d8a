"""The live loop: the clock ends periods, the planner is told what is new, and its plans are applied."""

import asyncio
import time
from dataclasses import dataclass, replace
from typing import NamedTuple

from nearcopy.errors import NearcopyError
from nearcopy.fleet.runtime.daemon import log, running, warn
from nearcopy_coordinator.changes.commit import Coordinator
from nearcopy_coordinator.changes.next_revision import unchanged_summary
from nearcopy_coordinator.changes.standing_plans import Standing
from nearcopy_coordinator.planning.messages import (
    CurrentPlan,
    ForecastRequest,
    TrafficJob,
    TrafficOutcome,
    WarmUp,
    WorthwhilePlan,
)
from nearcopy_coordinator.rollout.observations import FLEET_BYTES, PeriodCounts
from nearcopy_coordinator.rollout.rooms import Limits, next_limits, reported_rooms
from nearcopy_coordinator.storage.backend import DamagedStoreError
from nearcopy_coordinator.storage.database import FROM_TRAFFIC, Revision
from nearcopy_coordinator.storage.table_encoding import StoredPlan

_MOST_WAITING_PERIODS = 1000
_POLL_SECONDS = 0.1
_FORECAST = "forecast"  # its name in the store
_SMALL_BYTES, _STORED_BYTES_PER_SECOND = 1 << 20, 100_000


@dataclass(frozen=True)
class Learning:
    interval: float  # seconds
    manual: bool = False  # whether a plan waits for an operator


class _Told(NamedTuple):
    """The plans that the planning process has in its columns."""

    current: StoredPlan | None
    proposed: StoredPlan | None = None


class _Basis(NamedTuple):
    """What a plan from traffic is made for. It says nothing of pools' disks."""

    revision: Revision
    lost: frozenset[str]
    limits: Limits


class Learner:
    """With no ``settings`` it does nothing, and the agents keep no reactive share."""

    def __init__(self, coordinator: Coordinator, settings: Learning | None) -> None:
        self._coordinator, self._settings = coordinator, settings
        self._ended: list[tuple[float, PeriodCounts]] = []  # with when they ended; not yet learned from
        self._due = asyncio.Event()
        self._told: _Told | None = None  # None if it must be told everything
        self._standing = Standing()
        self._has_begun = False  # whether the planning process has this loop's forecast, as far as is known
        self._store_again_at = 0.0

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
        self._standing.follow(coordinator.current, await coordinator.history())
        self._standing.count(len(periods), sum(period.requests for period in periods))
        try:
            basis, answer = await self._ask(periods, await self._stored_forecast(periods))
            if answer.forgotten:  # The planning process was replaced, as if the coordinator had restarted.
                self._has_begun = False
                basis, answer = await self._ask(periods, await self._stored_forecast(periods))
            if answer.unreadable:
                self._start_anew(periods, answer.unreadable)
                basis, answer = await self._ask(periods, None)
            self._has_begun = True
            outcome, error = await self._act(basis, answer.better), answer.error
        except NearcopyError as failure:
            outcome, error, self._has_begun = "kept", str(failure), False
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
        if self._has_begun and time.monotonic() >= self._store_again_at:
            await self._store_forecast()

    async def _stored_forecast(self, periods: list[PeriodCounts]) -> bytes | None:
        """None if there is none, or if the planning process does not need it."""
        if self._has_begun:
            return None
        coordinator, problem = self._coordinator, ""
        try:
            if blob := await coordinator.stored(lambda: coordinator.store.value(_FORECAST)):
                return blob
        except DamagedStoreError as error:
            problem = str(error)
        self._start_anew(periods, problem)
        return None

    def _start_anew(self, periods: list[PeriodCounts], problem: str) -> None:
        if problem:
            warn("the forecast starts anew", reason=problem)
        self._standing.forecast_lost(self._coordinator.current, sum(period.requests for period in periods))

    async def _store_forecast(self) -> None:
        """A small one is stored every period. A large one waits, to keep the rate of writing low."""
        coordinator = self._coordinator
        try:
            if blob := await asyncio.to_thread(
                coordinator.planner.run, ForecastRequest(coordinator.loop_name)
            ):
                await coordinator.stored(lambda: coordinator.store.set_value(_FORECAST, blob))
                self._store_again_at = (
                    time.monotonic() + (len(blob) - _SMALL_BYTES) / _STORED_BYTES_PER_SECOND
                )
        except NearcopyError as error:
            warn("the forecast was not stored", error=str(error))

    async def _ask(
        self, periods: list[PeriodCounts], stored_forecast: bytes | None
    ) -> tuple[_Basis, TrafficOutcome]:
        """The planner's answer, after what it is for."""
        coordinator, hub = self._coordinator, self._coordinator.hub
        told, self._told = self._told, None
        async with hub.up_to_date():
            hub.step()
            base, topology = coordinator.current, hub.fleet.target.topology
            nodes, rooms = topology.nodes, reported_rooms(hub.fleet.nodes)
            copies = hub.copy_log.take(from_nothing=told is None)
            self._standing.follow(
                base, await coordinator.history()
            )  # It may have changed since the turn began.
        lost = hub.fleet.lost(time.monotonic()).intersection(nodes)
        closed = base.drained.intersection(nodes) | lost
        limits = next_limits(topology, base.limits, rooms)
        limits = {
            node: limit for node, limit in limits.items() if topology.has_node(node) and node not in closed
        }
        plan: StoredPlan | CurrentPlan | None = base.plan
        if told and base.plan == told.current:
            plan = CurrentPlan.UNCHANGED
        elif told and base.plan and base.plan == told.proposed:
            plan = CurrentPlan.LAST_PROPOSED
        job = TrafficJob(
            loop=coordinator.loop_name,
            stored_forecast=stored_forecast,
            periods=periods,
            copies=copies,
            plan=plan,
            room_for_change=base.plan.room_for_change if base.plan and base.reactive else 0,
            observe_only=self._standing.stands,
            topology=base.topology,
            reactive=base.reactive,
            is_chosen=base.plan is not None and (not base.reactive or self._standing.is_rollback),
            closed=closed,
            limits=limits,
            absent=frozenset(n for n in nodes if n not in hub.fleet.nodes or not hub.fleet.nodes[n].live),
            ruled_sizes=self._ruled_sizes(),
        )
        answer = await asyncio.to_thread(coordinator.planner.run, job)
        self._told = None if answer.forgotten or answer.unreadable else _Told(base.plan)
        return _Basis(base, lost, limits), answer

    async def _act(self, basis: _Basis, worthwhile: WorthwhilePlan | None) -> str:
        coordinator, base = self._coordinator, basis.revision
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
        disks = coordinator.hub.fleet.target.disks.keys()
        revision = replace(
            base,
            summary=replace(worthwhile.summary, reason=FROM_TRAFFIC, pools=pools),
            demand=demand,
            plan=plan,
            reactive=worthwhile.reactive,
            prices=worthwhile.prices,
            lost=basis.lost | (base.lost & disks),
            limits={**basis.limits, **{disk: base.limits[disk] for disk in base.limits.keys() & disks}},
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
