"""The live loop: each period it hands the agents' counts to the planner, and acts on its answer."""

import asyncio
import time
from dataclasses import dataclass, replace

from nearcopy.errors import NearcopyError
from nearcopy.fleet.runtime.daemon import log, warn
from nearcopy_coordinator.changes.commit import Coordinator
from nearcopy_coordinator.changes.next_revision import unchanged_summary
from nearcopy_coordinator.planning.messages import TrafficJob, WorthwhilePlan
from nearcopy_coordinator.rollout.observations import tallied
from nearcopy_coordinator.storage.database import Revision


@dataclass(frozen=True)
class Learning:
    interval: float  # seconds
    manual: bool = False  # whether a plan waits for an operator


class Learner:
    """With no ``settings`` it does nothing, and the agents keep no reactive share."""

    def __init__(self, coordinator: Coordinator, settings: Learning | None) -> None:
        self._coordinator, self._settings = coordinator, settings
        self._memory: bytes | None = None
        # A plan that rests on demand which the forecast has not seen, be it uploaded or from before a
        # restart, stands until there has been a request for each of its copies.
        self._demand, self._requests_due = coordinator.current.demand, coordinator.current.summary.copies

    async def run(self) -> None:
        while self._settings:
            await asyncio.sleep(self._settings.interval)
            await self.end_period()

    async def end_period(self) -> None:
        """Learn from the requests since the last call, if any. A failure leaves the plan in force."""
        coordinator = self._coordinator
        if coordinator.starting:
            return
        base, lost = coordinator.current, coordinator.hub.fleet.lost(time.monotonic())
        packed, margins, _ = coordinator.hub.period.take(coordinator.hub.fleet.target.topology.nodes)
        asked = {node: tallied(counts) for node, counts in packed.items()}
        if not (requests := sum(entry.requests for part in asked.values() for entry in part.values())):
            return
        if base.demand != self._demand and not base.reactive:
            self._requests_due = base.summary.copies
        self._demand, self._requests_due = base.demand, self._requests_due - requests
        nodes = coordinator.hub.fleet.nodes
        job = TrafficJob(
            memory=self._memory,
            asked=asked,
            margins=margins,
            observe_only=self._requests_due > 0,
            topology=base.topology,
            plan=base.plan,
            reactive=base.reactive,
            closed=(base.drained | lost).intersection(margins),
            present={name: [*nodes[name].present] for name in margins if nodes[name].live},
            ruled_sizes=self._ruled_sizes(),
        )
        try:
            self._memory, worthwhile, error = await asyncio.to_thread(coordinator.planner.run, job)
            outcome = await self._act(base, worthwhile, lost.intersection(margins))
        except NearcopyError as failure:
            outcome, error = "kept", str(failure)
        if error:
            warn("planning failed", error=error)
        coordinator.loop_error = error
        log("period ended", requests=requests, plan=outcome)

    async def _act(self, base: Revision, worthwhile: WorthwhilePlan | None, lost: frozenset[str]) -> str:
        coordinator = self._coordinator
        if worthwhile is None or coordinator.current is not base:
            coordinator.suggestion = None
            return "kept"
        planned, demand, plan, prices = worthwhile.outcome
        # The pools' plans, and the disks that they leave out, are no business of this loop.
        revision = replace(
            base,
            summary=replace(planned, reason="live traffic", pools=unchanged_summary(base.summary).pools),
            demand=demand,
            plan=plan,
            reactive=worthwhile.reactive,
            prices=prices,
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
