"""The view of a replay: the fleet as the trace leaves it, the plans on the way, and the rival policies."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace

from nearcopy.adaptive.routing import Route
from nearcopy.fleet.protocol.status_messages import PlanSummary
from nearcopy.model import Plan, Topology, Trace
from nearcopy.page.offline import summary_of
from nearcopy.page.view import Usage, View
from nearcopy.replay.policies import POLICIES, Fills, Nearcopy
from nearcopy.replay.simulation import WARM_UP, run_policies


class _Watched(Nearcopy):
    """Counts each node's hits after the first ``warm`` requests, and lists the plans that it applies."""

    def __init__(self, topology: Topology, ruled_sizes: Mapping[str, int], warm: int) -> None:
        super().__init__(topology, ruled_sizes)
        self._warm, self._served = warm, 0
        self.asked: Counter[str] = Counter()
        self.hits: Counter[str] = Counter()
        self.history: list[PlanSummary] = []

    def serve(self, node: str, name: str, size: int) -> Route:
        route = super().serve(node, name, size)
        self._served += 1
        if self._served > self._warm:
            self.asked[node] += 1
            self.hits[node] += route.node == node
        return route

    def end_period(self) -> Fills:
        before, fills = self.applied, super().end_period()
        if self.applied is not None and self.applied is not before:
            summary = summary_of(self.applied.evaluation, reason=f"after request {self._served:,}")
            self.history.append(replace(summary, version=len(self.history) + 1, moves=fills.copies))
        return fills


def replay_view(
    title: str, topology: Topology, trace: Trace, *, replans: int, progress: Callable[[str, float], None]
) -> View:
    made: list[_Watched] = []

    def watched(topology: Topology, ruled_sizes: Mapping[str, int]) -> _Watched:
        made.append(_Watched(topology, ruled_sizes, int(len(trace) * WARM_UP)))
        return made[0]

    policies = {**POLICIES, "nearcopy": watched}
    outcomes = run_policies(topology, trace, policies, replans, None, WARM_UP, progress)
    (fleet,) = made
    return View(
        title=title,
        note=f"A replay, measured over the last {fleet.asked.total():,} of {len(trace):,} requests.",
        topology=topology,
        usage={
            node: Usage(cache.used, len([*cache]), fleet.asked[node], fleet.hits[node])
            for node, cache in fleet.caches.items()
        },
        plan=fleet.history[-1] if fleet.history else None,
        prices=fleet.applied.evaluation.prices if fleet.applied else {},
        history=fleet.history[::-1],
        copies=Plan.from_rows((node, name) for node, cache in fleet.caches.items() for name in cache),
        policies=outcomes,
    )
