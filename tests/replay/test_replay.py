import random
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.replay_traces import fleet, trace
from nearcopy.formats import write_topology
from nearcopy.model import Group, Node, Topology, Trace
from nearcopy.replay import policies, replay

PAIR = Topology(Group("g", 10, (Node("a", 1), Node("b", 1))), 100)


def naive_lru(topology, rows, sizes, cooperative):
    held = {node: [] for node in topology.nodes}
    for node, name in rows:
        sources = [other for other in held if name in held[other] and (cooperative or other == node)]
        yield min([topology.latency(node, source) for source in sources], default=topology.origin_latency)
        if sizes[name] <= topology.capacity(node):
            held[node] = [other for other in held[node] if other != name] + [name]
            while sum(map(sizes.get, held[node])) > topology.capacity(node):
                held[node].pop(0)


@pytest.mark.parametrize("seed", range(10))
def test_the_baselines_agree_with_a_naive_twin(seed):
    rng = random.Random(seed)
    topology = fleet(0).with_capacities({node: rng.randrange(12) for node in fleet(0).nodes})
    topology = replace(topology, unit="bytes" if seed % 2 else "objects")
    sizes = {f"o{i}": rng.randint(1, 6) if seed % 2 else 1 for i in range(30)}
    rows = [(rng.choice(topology.nodes), rng.choice(list(sizes))) for _ in range(400)]
    outcomes = replay(topology, Trace.from_rows(rows, sizes=sizes), policies=["lru", "cooperative-lru"])
    for cooperative, outcome in enumerate(outcomes.values()):
        latencies = list(naive_lru(topology, rows, sizes, cooperative))[100:]
        assert outcome.mean_latency == pytest.approx(np.mean(latencies))
        assert (outcome.origin_share, outcome.p95_latency) == (
            latencies.count(200) / 300,
            sorted(latencies)[284],
        )


def test_consistent_hashing_keeps_one_copy_a_group_in_proportion_to_capacity():
    policy = policies.ConsistentHash(PAIR.with_capacities({"a": 3000, "b": 1000}))
    assert {policy.serve("a", f"o{i}", 1).node for i in range(1000)} == {None}
    owners = [policy.serve("b", f"o{i}", 1).node for i in range(1000)]
    assert None not in owners
    assert 700 < owners.count("a") < 800


def decisions(rows, **options):
    """Every route, and the plan and all contents after every replan."""
    made = []

    class Watched(policies.Nearcopy):
        def serve(self, *request):
            made.append(super().serve(*request))
            return made[-1]

        def end_period(self):
            fills = super().end_period()
            made.append((list(self.plan), {node: sorted(cache) for node, cache in self.caches.items()}))
            return fills

    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(policies.POLICIES, "nearcopy", Watched)
        replay(fleet(6), Trace.from_rows(rows, range(len(rows))), policies=["nearcopy"], **options)
    return made


def rows_of(requests):
    return [
        (requests.nodes[n], requests.objects[o])
        for n, o in zip(requests.node_ids, requests.object_ids, strict=True)
    ]


@pytest.mark.parametrize(("options", "length"), [({"replans": 7}, 1000), ({"interval": 250}, 300)])
def test_changing_the_future_changes_no_earlier_decision(options, length):
    rows = rows_of(trace("steady", 2000))
    other = rows[:1000] + rows_of(trace("shifts", length, seed=1))
    first, second = decisions(rows, **options), decisions(other, **options)
    shared = 1000 + 4  # The replan just before the traces part is included.
    assert first[:shared] == second[:shared]
    assert len(first[shared - 1][0]) > 10
    assert first[shared : len(second)] != second[shared:]


def test_the_reactive_share_follows_the_traffic():
    options = {"policies": ["cooperative-lru", "nearcopy"], "replans": 12}
    steady, bursts = (replay(fleet(10), trace(shape, 12_000), **options) for shape in ("local", "bursts"))
    assert steady["nearcopy"].reactive_share < 0.3 < 0.55 < bursts["nearcopy"].reactive_share
    assert steady["nearcopy"].mean_latency < 0.9 * steady["cooperative-lru"].mean_latency
    assert 0 < steady["nearcopy"].fill_share <= 0.1


def test_prefetches_are_counted_and_load_the_origin():
    # Node `a` holds nothing, so only a prefetch can put the object on `b`.
    topology = PAIR.with_capacities({"a": 0, "b": 2})
    outcome = replay(topology, Trace.from_rows([("a", "x")] * 100), replans=1, warm_up=0)["nearcopy"]
    assert (outcome.mean_latency, outcome.origin_share, outcome.peer_share) == (55, 0.5, 0.5)
    assert (outcome.fill_share, outcome.origin_load) == (0.01, 0.51)


@pytest.fixture
def run(cli, tmp_path):
    def run(text, *arguments, topology=PAIR):
        write_topology(tmp_path / "t.yaml", topology)
        (tmp_path / "r.csv").write_text(text)
        return cli("replay", tmp_path / "t.yaml", tmp_path / "r.csv", *arguments)

    return run


def test_the_command_says_when_nearcopy_does_not_win(run):
    assert "nearcopy does not win: lru has the same" in run("node,object\n" + "a,x\n" * 8).out


def test_the_command_sweeps_capacity_and_draws(run, tmp_path):
    text = "time,node,object\n" + "".join(f"{i * 60},a,{i % 2}\n" for i in range(40))
    report = run(text, "--interval", "20m", "--sweep", "0,2", "--chart", tmp_path / "c.svg", "--json").json
    assert list(report["policies"]) == ["lru", "cooperative-lru", "consistent-hash", "nearcopy"]
    assert [point["policies"]["lru"]["mean_latency"] for point in report["sweep"]] == [100, 100, 0]
    assert "By capacity" in (tmp_path / "c.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--interval 5m", "needs a trace with a `time`"),
        ("--interval soon", "write it like 90s"),
        ("--interval 1h --replans 3", "keep one"),
        ("--replans 1000000", "from 0 to 10,000"),
        ("--warm-up 1", "less than 1"),
        ("--sweep nan", "factor for capacities is nan"),
        ("--chart c.txt", ".svg, .png or .pdf"),
        ("", "'x' has no size"),
    ],
)
def test_refusals(run, arguments, message):
    topology = PAIR if arguments else replace(PAIR, unit="bytes")
    outcome = run("node,object\na,x\n", *arguments.split(), topology=topology)
    assert outcome.code == 2
    assert message in outcome.err
