"""The view of a replay: the fleet as the trace leaves it, the plans on the way, and the rival policies."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from nearcopy.adaptive.goal import FleetGoal
from nearcopy.adaptive.replanning import Proposal
from nearcopy.fleet.protocol.status_messages import PlanSummary
from nearcopy.model import Plan, Topology, Trace
from nearcopy.page.offline import summary_of
from nearcopy.page.view import Usage, View
from nearcopy.replay.fleet import ReplayedFleet
from nearcopy.replay.outcome import outcome_of
from nearcopy.replay.policies import RIVALS
from nearcopy.replay.simulation import run_policies
from nearcopy.replay.verdict import broken_ceiling, verdict_on
from nearcopy.replay.workload import ReplayWorkload, workload_of


class _Watched(ReplayedFleet):
    """Lists the plans that it applies."""

    def __init__(self, workload: ReplayWorkload) -> None:
        super().__init__(workload, wants_bound=True)
        self.history: list[PlanSummary] = []
        self.prices: Mapping[str, float] = {}

    def end_period(self, start: int, stop: int) -> Proposal | None:
        if applied := super().end_period(start, stop):
            summary = summary_of(applied.evaluation, reason=f"after request {stop:,}")
            self.history.append(replace(summary, version=len(self.history) + 1, moves=applied.fills))
            self.prices = applied.evaluation.prices
        return applied


def replay_view(
    title: str,
    topology: Topology,
    trace: Trace,
    goal: FleetGoal,
    *,
    replans: int,
    progress: Callable[[str, float], None],
) -> View:
    workload = workload_of(topology, trace, goal, replans=replans)
    outcomes, fleet = run_policies(workload, RIVALS, progress), _Watched(workload)
    served = fleet.run(partial(progress, "nearcopy"))
    nodes, caches = workload.nodes[workload.warm :], dict(zip(topology.nodes, fleet.caches, strict=True))
    asked = np.bincount(nodes, minlength=len(caches)).tolist()
    hits = np.bincount(nodes[served.server[workload.warm :] == nodes], minlength=len(caches)).tolist()
    outcomes["nearcopy"] = outcome_of(workload, served)
    note = [
        f"A replay, measured over the last {len(nodes):,} of {len(trace):,} requests.",
        verdict_on(outcomes, goal).sentences[0],
        *broken_ceiling(outcomes["nearcopy"], goal),
    ]
    return View(
        title=title,
        note=" ".join(note),
        topology=topology,
        usage={
            node: Usage(cache.used, len([*cache]), asked[number], hits[number])
            for number, (node, cache) in enumerate(caches.items())
        },
        plan=fleet.history[-1] if fleet.history else None,
        objective=goal.objective,
        prices=fleet.prices,
        history=fleet.history[::-1],
        copies=Plan.from_rows((node, name) for node, cache in caches.items() for name in cache),
        policies=outcomes,
    )
