"""Makes changes: each is planned, then committed to the store, and only then published."""

import asyncio
import secrets
import time
from collections.abc import Callable, Coroutine, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

from nearcopy.errors import NearcopyError, quoted
from nearcopy.fleet.protocol.pool_messages import PoolStatus
from nearcopy.fleet.protocol.status_messages import NodeStatus, PlanSummary, Status
from nearcopy.fleet.protocol.sync_messages import ObjectInfo, Term
from nearcopy.fleet.runtime.daemon import log, running, warn
from nearcopy_coordinator.changes.next_revision import (
    Change,
    apply_change,
    roll_back_to,
    target_of,
    unchanged_summary,
)
from nearcopy_coordinator.changes.peer_token_rotation import PeerTokenRotation
from nearcopy_coordinator.changes.pool_rerouting import PoolRerouter
from nearcopy_coordinator.changes.standing_plans import rollback_in_force
from nearcopy_coordinator.errors import NotFoundError, StateError, UnavailableError, logging_faults
from nearcopy_coordinator.planning.process_handle import Planner
from nearcopy_coordinator.rollout.decisions import Fleet, RolloutPolicy
from nearcopy_coordinator.rollout.rooms import RoomWatch, reported_rooms
from nearcopy_coordinator.rollout.status import node_statuses
from nearcopy_coordinator.rollout.streams import Hub
from nearcopy_coordinator.rollout.waves import Target
from nearcopy_coordinator.storage.database import Revision, Store
from nearcopy_coordinator.storage.election import Election

_T = TypeVar("_T")

_CHECK_SECONDS = 0.1
_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 2.0, 300.0


class StoredState(NamedTuple):
    """What a leader keeps in memory, so that it can answer while the store is out of reach."""

    store: Store
    current: Revision
    target: Target
    catalog: Mapping[str, ObjectInfo]
    history: list[PlanSummary]
    peer_token: PeerTokenRotation

    @classmethod
    def read(cls, store: Store) -> "StoredState":
        current = store.latest()
        assert current is not None
        target = target_of(store.incarnation, current)
        return cls(store, current, target, store.catalog(), store.history(), PeerTokenRotation(store))


class Coordinator:
    """The state of one term as leader."""

    def __init__(
        self,
        stored: StoredState,
        term: Term,
        election: Election,
        planner: Planner,
        policy: RolloutPolicy,
        *,
        adaptive: bool,
    ) -> None:
        self.store, self.current, self._history = stored.store, stored.current, stored.history
        self.term, self.election, self.planner = term, election, planner
        fleet = Fleet(
            stored.target,
            stored.catalog,
            policy,
            time.monotonic(),
            adaptive=adaptive,
            weighs_bytes=planner.settings.goal.weighs_bytes,
        )
        self._router = PoolRerouter(fleet, planner, lambda: self.current)
        self._room_watch = RoomWatch(policy.grace)
        self.hub, self.peer_token = Hub(fleet), stored.peer_token
        self._store_thread = ThreadPoolExecutor(1, "store")
        # Changes queue here, since on the shared threads those that wait for the planner would take them all.
        self._planning_thread = ThreadPoolExecutor(1, "planning")
        self._committing = asyncio.Lock()  # held from reading `current` until replacing it
        self._uncancelled: set[asyncio.Task[Any]] = set()
        self._jobs, self._is_closed = 0, False
        self.loop_name = secrets.token_hex(8)  # under which the planning process keeps the forecast
        self.failure: NearcopyError | None = None  # why `run` could not make the plan that is due
        self.loop_error = ""  # why the last plan from observed demand could not be made
        self.suggestion: PlanSummary | None = None  # such a plan, if it waits for an operator
        self._initial: tuple[Change, Callable[[], None]] | None = None

    @property
    def is_planning(self) -> bool:
        return self._jobs > 0

    async def close(self) -> None:
        """It waits for the changes that are under way, unless the planner has been closed."""
        await asyncio.gather(*self._uncancelled, return_exceptions=True)
        self._is_closed = True
        self._planning_thread.shutdown(wait=False)
        await asyncio.to_thread(self._store_thread.shutdown)

    async def status(self) -> Status:
        hub = self.hub
        while True:
            async with hub.up_to_date():
                target = hub.fleet.target
                nodes = tuple(await hub.slices.run(node_statuses(hub.fleet)))
                if target is hub.fleet.target:
                    pools = self._router.statuses()
                    hub.step()  # So that lookups already show whatever this reports.
                    return self._status(nodes, pools)

    def _status(self, nodes: tuple[NodeStatus, ...], pools: tuple[PoolStatus, ...]) -> Status:
        fleet = self.hub.fleet
        return Status(
            incarnation=fleet.target.version.incarnation,
            version=fleet.target.version.sequence,
            converged=fleet.converged() and not self._committing.locked() and not self.starting,
            planning=self.is_planning,
            planning_error=str(self.failure or self.loop_error),
            wave=fleet.rollout.begun,
            waves=len(fleet.rollout.waves),
            plan=self.current.summary,
            nodes=nodes,
            pools=pools,
            proposal=self.suggestion,
            mirrors=self.hub.mirror_totals.of(fleet.target.topology),
            coordinators=self.election.coordinators,
            store_error=self.election.store_error,
        )

    async def history(self) -> list[PlanSummary]:
        return self._history

    async def propose(self, change: Change) -> PlanSummary:
        self.store.backend.check_writable()
        base, sequence = self.current, self.hub.fleet.target.version.sequence
        revision = await self._planned(base, change)
        return (await self.stored(lambda: self.store.propose(revision, sequence))).summary

    async def change(self, change: Change) -> PlanSummary:
        """Plan and commit in one go. If that changes nothing, no version is made."""
        unchanged = False

        async def revise() -> Revision:
            nonlocal unchanged
            revision = await self._planned(self.current, change)
            unchanged = replace(revision, summary=self.current.summary) == self.current
            return self.current if unchanged else revision

        summary = await self.commit(revise)
        if unchanged:
            return replace(unchanged_summary(summary), reason="no change")
        return summary

    async def apply(self, proposal: str) -> PlanSummary:
        async def revise() -> Revision:
            if (found := await self.stored(lambda: self.store.proposal(proposal))) is None:
                raise NotFoundError(f"there is no proposal {quoted(proposal)}; propose again")
            revision, base = found
            if revision.summary == self.current.summary:  # A retry of a call that went through.
                return self.current
            if base != (version := self.current.summary.version):
                raise StateError(
                    f"the proposal is stale, for the fleet is now at version {version}; propose again"
                )
            return revision

        return await self.commit(revise)

    async def roll_back(self, sequence: int | None) -> PlanSummary:
        async def revise() -> Revision:
            now = self.hub.fleet.target
            wanted = now.version.sequence - 1 if sequence is None else sequence
            old = await self.stored(lambda: self.store.version(wanted))
            if old is None or (old.plan is None and old.pools is None):
                what = "no earlier version" if sequence is None else f"no version {sequence}"
                raise NotFoundError(f"the store has {what} with a plan; `nearcopy history` lists what it has")
            return await asyncio.to_thread(roll_back_to, old, self.current, now, time.time())

        return await self.commit(revise)

    async def update_catalog(self, entries: Mapping[str, ObjectInfo], *, purge: bool) -> None:
        async def update() -> None:
            self.hub.fleet.catalogue(
                await self.stored(lambda: self.store.update_catalog(entries, purge=purge))
            )
            await self.hub.announce()
            log("objects purged" if purge else "digests recorded", objects=len(entries))

        await self._run_uncancelled(update())

    def begin_with(self, change: Change, done: Callable[[], None]) -> None:
        """Have ``run`` make this change first, then call ``done`` on the store's thread."""
        self._initial = change, done

    @property
    def starting(self) -> bool:
        return self._initial is not None

    async def run(self) -> None:
        async with running(self._router.run()):
            await self._replan()

    async def _replan(self) -> None:
        """Replan whenever a node is lost or comes back, or its room calls for it.

        A failure leaves the last plan in force.
        """
        failed_on, retry_at, pause = None, 0.0, _FIRST_RETRY_SECONDS
        while True:
            now, fleet = time.monotonic(), self.hub.fleet
            lost = fleet.lost(now) - fleet.target.unplanned
            resized = self._room_watch.due(fleet.target, self.current.limits, fleet.nodes, now)
            outdated = lost != self.current.lost or bool(resized)
            situation = (self.current.summary.version, lost, resized)
            if not (self._initial or outdated):
                self.failure, pause = None, _FIRST_RETRY_SECONDS
            elif not self._committing.locked() and (situation != failed_on or now >= retry_at):
                try:
                    await self.change(self._initial[0] if self._initial else Change())
                    self.failure = None
                except NearcopyError as error:
                    warn("planning failed", error=str(error))
                    self.failure, failed_on = error, situation
                    retry_at = time.monotonic() + pause
                    if not isinstance(error, UnavailableError):  # That costs nothing to try again.
                        pause = min(2 * pause, _LAST_RETRY_SECONDS)
            await asyncio.sleep(_CHECK_SECONDS)

    async def _planned(self, base: Revision, change: Change) -> Revision:
        if self._is_closed:
            raise UnavailableError("the coordinator is stopping")
        fleet = self.hub.fleet
        lost = fleet.lost(time.monotonic())
        returned = {node: [*fleet.nodes[node].present] for node in (base.lost - lost) & fleet.nodes.keys()}
        # After a rollback, a plan for the forecast would bring back what the operator has just undone.
        loop = "" if rollback_in_force(self._history) else self.loop_name
        rooms = reported_rooms(fleet.nodes)
        self._jobs += 1
        try:
            job = partial(apply_change, base, change, lost, returned, rooms, self.planner, loop, time.time())
            return await asyncio.get_running_loop().run_in_executor(self._planning_thread, job)
        finally:
            self._jobs -= 1

    async def commit(self, revise: Callable[[], Coroutine[Any, Any, Revision]]) -> PlanSummary:
        async def commit() -> PlanSummary:
            async with self._committing:
                self.store.backend.check_writable()
                if (revision := await revise()) is self.current:
                    await self.stored(self.store.confirm)
                else:
                    revision, history = await self.stored(lambda: self.store.commit(revision))
                    before = self.current, self.hub.fleet.target
                    target = await asyncio.to_thread(target_of, self.store.incarnation, revision, before)
                    self.current, self._history, self.suggestion = revision, history, None
                    self.hub.fleet.publish(target, time.monotonic())
                    log("version committed", **asdict(revision.summary))
                    await self.hub.announce()
                # An operator's change, too, supersedes an initial one that could not be planned.
                if self._initial:
                    await self.stored(self._initial[1])
                    self._initial = None
                return revision.summary

        return await self._run_uncancelled(commit())

    async def stored(self, action: Callable[[], _T]) -> _T:
        """Call ``action`` on the store's thread. Nothing else may use the store, since it can take long."""
        if self._is_closed:
            raise UnavailableError("the coordinator is stopping")
        return await asyncio.get_running_loop().run_in_executor(self._store_thread, action)

    async def _run_uncancelled(self, write: Coroutine[Any, Any, _T]) -> _T:
        """A caller who hangs up must not leave a write stored but unpublished."""
        self._uncancelled.add(task := asyncio.create_task(write))
        task.add_done_callback(self._forget)
        return await asyncio.shield(task)

    def _forget(self, task: asyncio.Task[Any]) -> None:
        self._uncancelled.discard(task)
        # Its caller has been told, or has gone.
        with suppress(Exception, asyncio.CancelledError), logging_faults("committing"):
            task.result()
