"""Every change takes one road: plan, commit to the store, and only then publish."""

import asyncio
import time
from collections.abc import Callable, Coroutine, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, replace
from typing import Any, TypeVar

from nearcopy.errors import InputError, NearcopyError, quoted
from nearcopy.fleet.daemon import log, warn
from nearcopy.fleet.messages import ObjectInfo, Version
from nearcopy.fleet.status import PlanSummary, Status
from nearcopy.fleet.wire import decode_topology
from nearcopy_coordinator import blobs
from nearcopy_coordinator.errors import NotFoundError, StateError
from nearcopy_coordinator.fleet import Fleet, Policy
from nearcopy_coordinator.hub import Hub
from nearcopy_coordinator.planner import Job, Planner
from nearcopy_coordinator.rollout import Target
from nearcopy_coordinator.status import node_statuses
from nearcopy_coordinator.store import Revision, Store

_T = TypeVar("_T")

_CHECK_SECONDS = 0.1
_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 2.0, 300.0


@dataclass(frozen=True)
class Change:
    """What is to differ from the current version. With nothing set it asks for a new plan alone."""

    topology: bytes | None = None
    uploads: Sequence[bytes] | None = None  # serialized DemandRows
    drain: frozenset[str] = frozenset()
    undrain: frozenset[str] = frozenset()
    pool_uploads: Sequence[bytes] = ()  # serialized PoolDemandRows


class Coordinator:
    def __init__(self, store: Store, planner: Planner, policy: Policy) -> None:
        current = store.latest()
        assert current is not None
        self.store, self.current, self._planner = store, current, planner
        self.hub = Hub(Fleet(self._target(current), store.catalog(), policy, time.monotonic()))
        self._store_thread = ThreadPoolExecutor(1, "store")
        self._committing = asyncio.Lock()  # held from reading `current` until replacing it
        self._errands: set[asyncio.Task[Any]] = set()
        self._jobs = 0
        self.failure: NearcopyError | None = None  # why `run` could not make the plan that is due
        self._initial: tuple[Change, Callable[[], None]] | None = None

    async def close(self) -> None:
        await asyncio.to_thread(self._planner.close)
        await asyncio.gather(*self._errands, return_exceptions=True)
        self._store_thread.shutdown()

    def status(self) -> Status:
        self.hub.step()  # So that lookups already show whatever this reports.
        fleet = self.hub.fleet
        return Status(
            incarnation=fleet.target.version.incarnation,
            version=fleet.target.version.sequence,
            converged=fleet.converged() and not self._committing.locked() and not self.starting,
            planning=self._jobs > 0,
            planning_error=str(self.failure or ""),
            wave=fleet.rollout.begun,
            waves=len(fleet.rollout.waves),
            plan=self.current.summary,
            nodes=node_statuses(fleet),
        )

    async def history(self) -> list[PlanSummary]:
        return await self.stored(self.store.history)

    async def propose(self, change: Change) -> PlanSummary:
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

        summary = await self._commit(revise)
        if unchanged:
            return replace(summary, reason="no change", cost_before=summary.cost, moves=0, move_bytes=0)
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

        return await self._commit(revise)

    async def roll_back(self, sequence: int | None) -> PlanSummary:
        async def revise() -> Revision:
            now = self.hub.fleet.target
            wanted = now.version.sequence - 1 if sequence is None else sequence
            old = await self.stored(lambda: self.store.version(wanted))
            if old is None or old.plan is None:
                what = "no earlier version" if sequence is None else f"no version {sequence}"
                raise NotFoundError(f"the store has {what} with a plan; `nearcopy history` lists what it has")
            moved = await asyncio.to_thread(_new_copies, old.plan, now)
            summary = replace(
                old.summary,
                proposal="",
                reason=f"rollback to {wanted}",
                created=time.time(),
                cost_before=self.current.summary.cost if old.demand == self.current.demand else None,
                moves=len(moved),
                move_bytes=sum(moved),
            )
            return replace(old, summary=summary)

        return await self._commit(revise)

    async def update_catalog(self, entries: Mapping[str, ObjectInfo], *, purge: bool) -> None:
        async def update() -> None:
            self.hub.fleet.catalogue(
                await self.stored(lambda: self.store.update_catalog(entries, purge=purge))
            )
            self.hub.step()
            log("objects purged" if purge else "digests recorded", objects=len(entries))

        await self._to_the_end(update())

    def begin_with(self, change: Change, done: Callable[[], None]) -> None:
        """Have ``run`` make this change first, then call ``done`` on the store's thread."""
        self._initial = change, done

    @property
    def starting(self) -> bool:
        return self._initial is not None

    async def run(self) -> None:
        """Replan whenever a node is lost or comes back. A failure leaves the last plan in force."""
        failed_on, retry_at, pause = None, 0.0, _FIRST_RETRY_SECONDS
        while True:
            now = time.monotonic()
            lost = self.hub.fleet.lost(now)
            outdated = self.current.demand is not None and lost != self.current.lost
            situation = (self.current.summary.version, lost)
            if not (self._initial or outdated):
                self.failure, pause = None, _FIRST_RETRY_SECONDS
            elif not self._committing.locked() and (situation != failed_on or now >= retry_at):
                try:
                    await self.change(self._initial[0] if self._initial else Change())
                    self.failure = None
                except NearcopyError as error:
                    warn("planning failed", error=str(error))
                    self.failure, failed_on = error, situation
                    retry_at, pause = time.monotonic() + pause, min(2 * pause, _LAST_RETRY_SECONDS)
            await asyncio.sleep(_CHECK_SECONDS)

    async def _planned(self, base: Revision, change: Change) -> Revision:
        encoded, fleet = change.topology or base.topology, self.hub.fleet
        topology = await asyncio.to_thread(decode_topology, encoded)
        for node in change.drain | change.undrain:
            topology.vertex(node)
        if both := change.drain & change.undrain:
            raise InputError(f"{quoted(min(both))} is to be both drained and undrained", "ask for one")
        drained = frozenset(filter(topology.has_node, (base.drained | change.drain) - change.undrain))
        if base.demand is None and change.uploads is None:
            summary = PlanSummary(reason=_reason(base, change, base.lost), created=time.time())
            return Revision(summary, encoded, drained=drained)
        lost = frozenset(filter(topology.has_node, fleet.lost(time.monotonic()))) - drained
        job = Job(
            reason=_reason(base, change, lost),
            topology=encoded,
            demand=base.demand if change.uploads is None else None,
            uploads=change.uploads,
            previous=base.plan,
            closed=drained | lost,
            returned={node: [*fleet.nodes[node].present] for node in (base.lost - lost) & fleet.nodes.keys()},
        )
        self._jobs += 1
        try:
            summary, demand, plan, prices = await asyncio.to_thread(self._planner.run, job)
        finally:
            self._jobs -= 1
        return Revision(summary, encoded, demand, plan, drained, lost, prices=prices)

    async def _commit(self, revise: Callable[[], Coroutine[Any, Any, Revision]]) -> PlanSummary:
        async def commit() -> PlanSummary:
            async with self._committing:
                if (revision := await revise()) is not self.current:
                    revision = await self.stored(lambda: self.store.commit(revision))
                    target = await asyncio.to_thread(self._target, revision)
                    self.current = revision
                    self.hub.fleet.publish(target, time.monotonic())
                    self.hub.step()
                    log("version committed", **asdict(revision.summary))
                # An operator's change, too, supersedes an initial one that could not be planned.
                if self._initial:
                    await self.stored(self._initial[1])
                    self._initial = None
                return revision.summary

        return await self._to_the_end(commit())

    def _target(self, revision: Revision) -> Target:
        assert revision.summary.version is not None
        return Target(
            Version(self.store.incarnation, revision.summary.version),
            decode_topology(revision.topology),
            None if revision.plan is None else blobs.decode_shares(revision.plan),
            revision.drained,
            revision.lost,
        )

    async def stored(self, action: Callable[[], _T]) -> _T:
        return await asyncio.get_running_loop().run_in_executor(self._store_thread, action)

    async def _to_the_end(self, errand: Coroutine[Any, Any, _T]) -> _T:
        """A caller who hangs up must not leave a write stored but unpublished."""
        self._errands.add(task := asyncio.create_task(errand))
        task.add_done_callback(self._errands.discard)
        return await asyncio.shield(task)


def _new_copies(plan: bytes, before: Target) -> list[int]:
    """The size of each copy in ``plan`` that ``before`` lacks."""
    shares = blobs.decode_shares(plan)
    return [
        share[name] for node, share in shares.items() for name in share.keys() - before.share(node).keys()
    ]


def _reason(base: Revision, change: Change, lost: frozenset[str]) -> str:
    def listed(verb: str, nodes: frozenset[str]) -> str:
        others = f" and {len(nodes) - 1} more" if len(nodes) > 1 else ""
        return f"{verb} {min(nodes)}{others}" if nodes else ""

    parts = (
        "new topology" if change.topology not in (None, base.topology) else "",
        "new demand" if change.uploads is not None else "",
        listed("drain", change.drain),
        listed("undrain", change.undrain),
        listed("lost", lost - base.lost),
        listed("regained", base.lost - lost - change.drain),
    )
    return ", ".join(filter(None, parts)) or "replan"
