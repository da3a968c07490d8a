"""The rivals' kernels against naive twins, and their figures against a count by hand."""

import random
from collections import Counter, defaultdict
from dataclasses import replace

import pytest

from nearcopy.adaptive.goal import FleetGoal
from nearcopy.adaptive.routing import ORIGIN, Router
from nearcopy.model import Group, Node, Topology, Trace
from nearcopy.replay import replay
from nearcopy.replay.rivals import lru, s3fifo, valued
from nearcopy.replay.rivals.slots import slots_of
from nearcopy.replay.workload import workload_of


class Twin:
    """A fleet in lists. It routes as the agents do."""

    def __init__(self, seed):
        rng = random.Random(seed)
        a, b, c, d, e, f = (Node(name, rng.randrange(14)) for name in "abcdef")
        east = Group("east", 20, (Group("city", rng.choice([0, 5, 20]), (a, b, c)), d))
        self.topology = Topology(Group("all", 80, (east, e, f)), 200, "bytes" if seed % 2 else "objects")
        self.sizes = {f"o{i}": rng.randint(1, 4) for i in range(40)}
        self.rows = [(rng.randrange(6), f"o{int(41 ** rng.random()) - 1}") for _ in range(600)]
        self.trace = Trace.from_rows([(self.topology.nodes[n], o) for n, o in self.rows], sizes=self.sizes)
        self.workload = workload_of(self.topology, self.trace, FleetGoal("bytes" if seed % 3 else "requests"))
        self.slots = slots_of(self.workload, self.workload.nodes)
        self.capacity = [self.topology.capacity(node) for node in self.topology.nodes]
        self.routers = [Router(self.topology, node) for node in self.topology.nodes]

    def space(self, *names):
        return sum(self.sizes[name] if self.topology.unit == "bytes" else 1 for name in names)

    def requests(self, held, alone=False):
        for row, (node, name) in enumerate(self.rows):
            holders = sum(1 << n for n in ([node] if alone else range(6)) if name in held[n])
            yield node, name, *self.routers[node].route(holders, row)

    def lru(self, alone=False, refresh=False, least=0):
        held = defaultdict(list)
        for node, name, server, latency, _ in self.requests(held, alone):
            yield server, latency
            if server == node or (refresh and server != ORIGIN):
                held[server] = [*(other for other in held[server] if other != name), name]
            if server != node and latency >= least and self.space(name) <= self.capacity[node]:
                held[node].append(name)
                while self.space(*held[node]) > self.capacity[node]:
                    held[node].pop(0)

    def valued(self, half_life):
        held, scores = defaultdict(list), defaultdict(Counter)
        for node, name, server, latency, saving in self.requests(held):
            yield server, latency
            worth = (self.sizes[name] if self.workload.goal.weighs_bytes else 1) / self.space(name)
            for other in scores[node]:
                scores[node][other] *= 0.5 ** (1 / half_life / max(len(held[node]), 1))
            scores[server][name] += saving * worth
            if server != node:
                scores[node][name] += latency * worth
                kept = sorted([*held[node], name], key=lambda other: (scores[node][other], other != name))
                while self.space(*kept) > self.capacity[node] and name in kept:
                    kept.pop(0)
                held[node] = kept if name in kept else held[node]

    def s3fifo(self, share):
        reads, queues, was_full = defaultdict(dict), defaultdict(lambda: ([], [], [])), set()
        for node, name, server, latency, _ in self.requests(reads):
            yield server, latency
            if server != ORIGIN:
                reads[server][name] = min(reads[server][name] + 1, 3)
            (small, main, ghost), capacity, own = queues[node], self.capacity[node], reads[node]
            if server == node or self.space(name) > min(limit := max(int(capacity * share), 1), capacity):
                continue
            queue = main if name in ghost else small
            ghost[:] = [other for other in ghost if other != name]
            while self.space(*own, name) > capacity:
                was_full.add(node)
                source = main if self.space(*main) > capacity - limit or not small else small
                while source and own[source[0]] >= (1 if source is main else 2):
                    own[source[0]] = own[source[0]] - 1 if source is main else 0
                    main.append(source.pop(0))
                if source:
                    ghost += source[:1] * (source is small)
                    del own[source.pop(0)]
                while self.space(*ghost) > int(0.9 * capacity):
                    ghost.pop(0)
            (main if node not in was_full and self.space(*small) >= limit else queue).append(name)
            own[name] = 0


@pytest.mark.parametrize("seed", range(12))
def test_each_rival_serves_every_request_as_its_twin_does(seed):
    twin = Twin(seed)
    pairs = [
        (lru.lone_lru(twin.slots), twin.lru(alone=True)),
        (lru.cooperative_lru(twin.slots), twin.lru()),
        (lru.distant_lru(twin.slots, 50), twin.lru(refresh=True, least=50)),
        (s3fifo.cooperative_s3fifo(twin.slots, 0.3), twin.s3fifo(0.3)),
    ]
    if twin.topology.latency("a", "b"):  # Otherwise scores of 0 tie, and either copy may go.
        pairs.append((valued.valued(twin.slots, twin.workload.weights(), 4), twin.valued(4)))
    for served, expected in pairs:
        assert [*zip(served.server.tolist(), served.latency.tolist(), strict=True)] == [*expected]


@pytest.mark.parametrize("objective", ["requests", "bytes"])
def test_the_figures_agree_with_a_count_by_hand(objective):
    twin = Twin(1)
    (outcome,) = replay(twin.topology, twin.trace, policies=["cooperative-lru"], objective=objective).values()
    rows = [
        (node, twin.sizes[name], *route) for (node, name), route in zip(twin.rows, twin.lru(), strict=True)
    ]
    total, sent = sum(row[1] for row in rows[150:]), Counter()
    for node, size, server, _ in rows[150:]:
        sent[server] += (server not in (node, ORIGIN)) * (size if objective == "bytes" else 1)
    ((busiest, most),) = sent.most_common(1)
    assert outcome.busiest_node == twin.topology.nodes[busiest]
    assert [
        outcome.p95_latency,
        outcome.mean_byte_latency,
        outcome.origin_byte_load,
        outcome.peer_byte_load,
        outcome.busiest_egress,
        outcome.egress_ratio,
    ] == pytest.approx(
        [
            sorted(latency for *_, latency in rows[150:])[427],
            sum(size * latency for _, size, _, latency in rows[150:]) / total,
            sum(size for _, size, server, _ in rows[150:] if server == ORIGIN) / total,
            sum(size for node, size, server, _ in rows[150:] if server not in (node, ORIGIN)) / total,
            most / (total if objective == "bytes" else 450),
            most / sent.total() * 6,
        ]
    )


def test_a_rival_is_shown_at_its_best_setting():
    twin = Twin(9)
    (outcome,) = replay(twin.topology, twin.trace, policies=["valued"]).values()
    costs = {life: sum(latency for _, latency in [*twin.valued(life)][150:]) / 450 for life in (1, 4, 16, 64)}
    assert outcome.mean_latency == pytest.approx(min(costs.values()))
    assert outcome.setting == f"half-life {min(costs, key=costs.get)}"


def test_consistent_hashing_keeps_one_copy_a_group_in_proportion_to_capacity():
    topology = Topology(Group("g", 10, (Node("a", 3000), Node("b", 1000), Node("c", 0))), 100)
    rows = [(node, f"o{i}") for node in "cb" for i in range(1000)]
    (outcome,) = replay(topology, Trace.from_rows(rows), policies=["consistent-hash"], warm_up=0.5).values()
    assert outcome.origin_share == 0 and 0.7 < outcome.peer_share < 0.8
    assert outcome.mean_latency == pytest.approx(10 * outcome.peer_share)
    alone = replace(topology, root=Node("c", 0))
    assert replay(alone, Trace.from_rows(rows[:9]))["consistent-hash"].mean_latency == 100
