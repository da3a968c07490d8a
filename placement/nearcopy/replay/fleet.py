"""nearcopy in a replay: the agents' caches and the coordinator's loop, with instant news and fills."""

import gc
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import pairwise

import numpy as np

from nearcopy.adaptive.cache import SMALL_BYTES, NodeCache
from nearcopy.adaptive.replanning import Proposal, Replanner
from nearcopy.adaptive.routing import ORIGIN, Router, mask_of
from nearcopy.arrays import Flags
from nearcopy.holders.coverage import coverage_of, reach_for
from nearcopy.holders.entries import distinct, key_of, keys_of
from nearcopy.replay.workload import Answers, Fills, Progress, ReplayWorkload

_BATCH = 1 << 16


@contextmanager
def _no_collections() -> Iterator[None]:
    """Serving makes no cycles, but so many scores that looking for some takes a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class ReplayedFleet:
    """Each node knows what an agent would, and pays for asking a home. ``reach`` overrides the fleet's."""

    def __init__(
        self, workload: ReplayWorkload, reach: int | None = None, *, wants_bound: bool = False
    ) -> None:
        self._workload, self._topology = workload, (topology := workload.topology)
        self._names = np.array(workload.names, object)
        self._ids = dict(zip(workload.names, range(len(workload.names)), strict=True))
        self._holders = dict.fromkeys(workload.names, 0)  # as masks
        self._routers = [Router(topology, node) for node in topology.nodes]
        self._reach, self._reach_is_fixed = reach or reach_for(0), reach is not None
        self._coverage = coverage_of(topology, self._reach)
        self._fills: list[tuple[int, int, int]] = []
        # An operator knows the size of an object that a rule names, before anyone asks for it.
        ruled = [rule.object for rule in topology.rules if rule.object and rule.object in self._ids]
        self._ruled_sizes = {name: int(workload.sizes[self._ids[name]]) for name in ruled}
        self.caches = [NodeCache(topology, node, workload.goal.weighs_bytes) for node in topology.nodes]
        self.shares: dict[str, Mapping[str, int]] = {}  # of the plan, by node
        self.replanner = Replanner(goal=workload.goal, wants_bound=wants_bound)

    def run(self, progress: Progress) -> Answers:
        workload, begun = self._workload, 0
        servers, latencies = np.empty(len(workload), np.int32), np.empty(len(workload))
        cuts = sorted({*range(0, len(workload), _BATCH), *workload.period_ends, len(workload)})
        for start, stop in pairwise(cuts):
            progress(start / len(workload))
            if start in workload.period_ends:
                self.end_period(begun, begun := start)
            with _no_collections():
                servers[start:stop], latencies[start:stop] = self._serve(start, stop)
        fills = Fills(*np.array(self._fills, np.int64).reshape(-1, 3).T)
        return Answers(servers, latencies, self._is_whole(slice(None)), fills, self._reactive_share())

    def _serve(self, start: int, stop: int) -> tuple[list[int], list[float]]:
        holders, caches, routers, asks = self._holders, self.caches, self._routers, self._coverage.asks
        nodes, objects = self._workload.nodes[start:stop], self._workload.objects[start:stop]
        columns = nodes.tolist(), self._names[objects].tolist(), self._workload.sizes[objects].tolist()
        parts = self._workload.read(rows := slice(start, stop)).tolist(), self._is_whole(rows).tolist()
        servers, latencies = [], []
        for row, node, name, size, read, whole in zip(range(start, stop), *columns, *parts, strict=True):
            known, asking = self._find(node, name) if asks[node] else (holders[name], 0.0)
            server, latency, saving = routers[node].route(known, row)
            if server != ORIGIN:
                caches[server].hit(name, saving, 1, size if whole and server != node else read)
            if server != node and whole and (evicted := caches[node].miss(name, size, latency)) is not None:
                for changed in (name, *evicted):
                    holders[changed] ^= 1 << node
            servers.append(server)
            latencies.append(latency + asking)
        return servers, latencies

    def _is_whole(self, rows: slice) -> Flags:
        """Whether a miss would fetch all of the object. Only then does an agent offer it to the policy."""
        sizes = self._workload.sizes[self._workload.objects[rows]]
        return np.asarray((sizes <= SMALL_BYTES) | (self._workload.read(rows) == sizes))

    def _find(self, node: int, name: str) -> tuple[int, float]:
        """The holders that ``node`` learns of, and the latency of asking for them."""
        holders, key = self._holders[name], key_of(name)
        found, asking = holders & mask_of(self._coverage.known(node, key)), 0.0
        for tier in () if found else self._coverage.tiers_to_ask(node, key):
            asking += self._routers[node].route(1 << tier.homes_of(key)[0])[1]
            if found := holders & mask_of(tier.scope):
                break
        return found, asking

    def end_period(self, start: int, stop: int) -> Proposal | None:
        """Learn from these requests, and return the plan if one is applied."""
        workload, replanner, nodes = self._workload, self.replanner, self._topology.nodes
        asked, objects = np.unique(workload.objects[start:stop], return_inverse=True)
        sizes, requests = workload.sizes[asked][objects], np.ones(stop - start)
        if workload.goal.weighs_bytes:
            requests -= (sizes - workload.read(slice(start, stop))) / sizes.clip(1)
        replanner.observe_ids(
            replanner.nodes.ids_of(nodes)[workload.nodes[start:stop]],
            replanner.objects.ids_of(self._names[asked].tolist())[objects],
            requests,
            sizes,
            {node: cache.take_margins() for node, cache in zip(nodes, self.caches, strict=True)},
        )
        present = [keys_of([*cache]) | number for number, cache in enumerate(self.caches)]
        if not self._reach_is_fixed:
            self._reach = reach_for(max(map(len, present)), self._reach)
            self._coverage = coverage_of(self._topology, self._reach)
        entries = distinct(np.concatenate(present))
        proposal = replanner.propose(self._topology, entries, sizes=self._ruled_sizes)
        if not proposal.worthwhile:
            return None
        self._apply(proposal, stop)
        return proposal

    def _apply(self, proposal: Proposal, row: int) -> None:
        """Copies are fetched before any is dropped, as in a rollout."""
        changes, holders = self.replanner.changes(proposal), self._holders
        self.replanner.current = proposal.plan
        changed = [(number, node) for number, node in enumerate(self._topology.nodes) if node in changes]
        for number, node in changed:
            for name in changes[node].added:
                if not holders.setdefault(name, 0) >> number & 1:
                    server = self._routers[number].route(holders[name], len(self._fills))[0]
                    holders[name] |= 1 << number
                    if name in self._ids:  # A rule may pin an object that is not in the trace.
                        self._fills.append((row, self._ids[name], server))
        for number, node in changed:
            self.shares[node] = changes[node].applied_to(self.shares.get(node, {}))
            for name in self.caches[number].assign(self.shares[node]):
                holders[name] ^= 1 << number

    def _reactive_share(self) -> float:
        capacities = {node: self._topology.capacity(node) for node in self._topology.nodes}
        reactive = sum(self.replanner.share(node) * capacity for node, capacity in capacities.items())
        return reactive / max(sum(capacities.values()), 1)
