from dataclasses import replace

import pytest

from benchmarks.replay_traces import fleet, trace
from nearcopy.adaptive.goal import FleetGoal
from nearcopy.formats import write_topology
from nearcopy.model import Group, Node, Topology, Trace
from nearcopy.replay import Outcome, replay
from nearcopy.replay.fleet import ReplayedFleet
from nearcopy.replay.policies import POLICIES
from nearcopy.replay.verdict import verdict_on
from nearcopy.replay.workload import workload_of

PAIR = Topology(Group("g", 10, (Node("a", 1), Node("b", 1))), 100)


def decisions(rows, **options):
    """Every route, and the plan and all contents after every replan."""
    states = []

    class Watched(ReplayedFleet):
        def end_period(self, start, stop):
            super().end_period(start, stop)
            states.append((dict(self.shares), [sorted(cache) for cache in self.caches]))

    workload = workload_of(fleet(6), Trace.from_rows(rows, range(len(rows))), FleetGoal(), **options)
    return Watched(workload).run(lambda _: None).server.tolist(), states


def rows_of(requests):
    return [
        (requests.nodes[n], requests.objects[o])
        for n, o in zip(requests.node_ids, requests.object_ids, strict=True)
    ]


@pytest.mark.parametrize(("options", "length"), [({"replans": 7}, 1000), ({"interval": 250}, 300)])
def test_changing_the_future_changes_no_earlier_decision(options, length):
    rows = rows_of(trace("steady", 2000))
    other = rows[:1000] + rows_of(trace("shifts", length, seed=1))
    (first, states), (second, other_states) = decisions(rows, **options), decisions(other, **options)
    # The replan just before the traces part is included.
    assert (first[:1000], states[:4]) == (second[:1000], other_states[:4])
    assert sum(map(len, states[3][0].values())) > 10
    assert first[1000 : len(second)] != second[1000:]


def test_the_reactive_share_follows_the_traffic():
    options = {"policies": ["cooperative-lru", "nearcopy"], "replans": 12}
    steady, bursts = (replay(fleet(10), trace(shape, 12_000), **options) for shape in ("local", "bursts"))
    assert steady["nearcopy"].reactive_share < 0.3 < 0.55 < bursts["nearcopy"].reactive_share
    assert steady["nearcopy"].mean_latency < 0.9 * steady["cooperative-lru"].mean_latency
    assert 0 < steady["nearcopy"].fill_share <= 0.1


def test_prefetches_are_counted_and_load_the_origin():
    # Node `a` holds nothing, so only a prefetch can put the object on `b`.
    topology = PAIR.with_capacities({"a": 0, "b": 2})
    requests = Trace.from_rows([("a", "x")] * 100, sizes={"x": 7})
    outcome = replay(topology, requests, replans=1, warm_up=0)["nearcopy"]
    assert (outcome.mean_latency, outcome.origin_share, outcome.peer_share) == (55, 0.5, 0.5)
    assert (outcome.fill_share, outcome.origin_load) == (0.01, 0.51)
    assert (outcome.origin_byte_load, outcome.peer_byte_load) == (0.51, 0.5)
    assert (outcome.busiest_node, outcome.busiest_egress, outcome.egress_ratio) == ("b", 0.5, 2)


@pytest.mark.parametrize("replans", [0, 5])
def test_the_objective_of_bytes_keeps_the_large_object_and_that_of_requests_the_small_ones(replans):
    topology = replace(PAIR, unit="bytes").with_capacities({"a": 1000, "b": 0})
    sizes = {"large": 900} | {f"s{i}": 100 for i in range(8)}
    rows = [("a", name) for small in [*sizes][1:] for name in ("large", small)] * 60
    by_requests, by_bytes = (
        replay(topology, Trace.from_rows(rows, sizes=sizes), replans=replans, objective=objective)["nearcopy"]
        for objective in ("requests", "bytes")
    )
    assert by_bytes.origin_byte_load < 0.2 and by_requests.origin_byte_load > 0.8


@pytest.fixture
def run(cli, tmp_path):
    def run(text, *arguments, topology=PAIR):
        write_topology(tmp_path / "t.yaml", topology)
        (tmp_path / "r.csv").write_text(text)
        return cli("replay", tmp_path / "t.yaml", tmp_path / "r.csv", *arguments)

    return run


def test_the_command_says_when_nearcopy_does_not_win(run):
    assert "nearcopy does not win: lru has the same" in run("node,object\n" + "a,x\n" * 8).out


def test_the_verdict_names_what_nearcopy_loses_on_and_a_ceiling_that_it_breaks():
    plain = Outcome(1, 100, 200, 200, 0, 0, 1, 0, 0.5, 1, (), 90, 0.53, 0.2, 0.2, "a", 0.1, 1.5)
    outcomes = {
        "alone": replace(plain, mean_latency=150, origin_byte_load=0.9, peer_load=0, busiest_egress=0),
        "rival": plain,
        "nearcopy": replace(
            plain, mean_latency=80, mean_byte_latency=100, origin_byte_load=0.57, egress_ratio=3
        ),
    }
    winner, sentences, losses = verdict_on(outcomes, FleetGoal("requests", 2))
    assert (winner, losses) == ("nearcopy", {"mean_byte_latency": "alone", "origin_byte_load": "rival"})
    assert sentences[0] == "nearcopy wins: its mean latency is 20.0% below that of rival."
    assert "It loses on bytes from the origin: 57.0% against 53.0% for rival." in sentences
    assert "3.00 times its share, which is above the ceiling of 2" in sentences[-1]
    assert verdict_on(outcomes, FleetGoal("bytes")).winner == "alone"


def test_the_verdict_never_sets_a_figure_against_itself():
    rival = Outcome(1, 100, 200, 200, 0, 0, 1, 0, 0.5, 1, ())
    ours = replace(rival, mean_latency=99.999, origin_load=0.50001, egress_ratio=2.001)
    assert verdict_on({"rival": rival, "nearcopy": ours}, FleetGoal("requests", 2)).sentences == [
        "nearcopy wins: its mean latency is less than 0.1% below that of rival.",
        "It loses on fetches from the origin to rival, by too little to show: both round to 50.0%.",
        "Its busiest node sends 2.00 times its share, which is just above the ceiling of 2.",
    ]
    even = replace(rival, egress_ratio=1 + 2e-16)
    assert len(verdict_on({"rival": rival, "nearcopy": even}, FleetGoal("requests", 1)).sentences) == 1


def test_the_sweep_the_chart_and_the_page_follow_the_objective(run, cli, tmp_path):
    # Latencies of 100, 10 and 100 make a mean of 70 for a request, and of 91 for a byte.
    text = "node,object,size\na,x,100\nb,x,100\nb,y,800\n"
    flags = "--objective", "bytes", "--replans", 0
    out = run(text, *flags, "--warm-up", 0, "--sweep", 1, "--chart", tmp_path / "c.svg").out
    assert "Mean latency of a byte by capacity" in out
    assert out.splitlines()[-1].split()[:3] == ["x1", "100", "91"]
    chart = (tmp_path / "c.svg").read_text()
    assert "Mean latency of a byte after warm-up" in chart and "<!-- 91 -->" in chart

    files = tmp_path / "t.yaml", tmp_path / "r.csv", "-o", tmp_path / "r.html"
    assert cli("report", *files, "--replay", *flags, "--max-egress", 1.5).code == 0
    page = (tmp_path / "r.html").read_text()
    assert "has the same mean latency of a byte" in page and "above the ceiling of 1.5" in page


def test_the_command_sweeps_capacity_and_draws(run, tmp_path):
    text = "time,node,object\n" + "".join(f"{i * 60},a,{i % 2}\n" for i in range(40))
    report = run(text, "--interval", "20m", "--sweep", "0,2", "--chart", tmp_path / "c.svg", "--json").json
    assert list(report["policies"]) == [*POLICIES]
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
        ("--objective bytes", "the objective counts bytes, but 'x' has no size"),
        ("--max-egress inf", "ceiling on egress"),
        ("", "'x' has no size"),
    ],
)
def test_refusals(run, arguments, message):
    topology = PAIR if arguments else replace(PAIR, unit="bytes")
    outcome = run("node,object\na,x\n", *arguments.split(), topology=topology)
    assert outcome.code == 2
    assert message in outcome.err
