"""Reactive copies and the loop that follows traffic. All tests but the last end periods themselves."""

import asyncio

import aiohttp
import pytest
from aiohttp import web

from benchmarks import live
from nearcopy import hierarchy
from nearcopy.adaptive.goal import FleetGoal
from nearcopy.adaptive.tally import Asked
from nearcopy.errors import NearcopyError
from nearcopy.fleet.protocol.sync_messages import Traffic
from nearcopy.model import Pin
from nearcopy_agent.decisions.sizes import SMALL_BYTES
from nearcopy_coordinator.changes.traffic_loop import Learning
from nearcopy_coordinator.planning.process_handle import Planner, PlannerSettings
from nearcopy_coordinator.rollout.observations import tallied
from tests.system.harness import content, flat, sha256, until, wants

NEVER = 1e6
LARGE = content("large", 2 * SMALL_BYTES + 1)


async def start(rig, topology, demand=None, manual=False, **settings):
    await rig.start_coordinator(topology, learning=Learning(NEVER, manual), **settings)
    for node in topology.nodes:
        await rig.start_agent(node)
    await until(lambda: all(agent.node.directory.topology for agent in rig.agents.values()))
    if demand is not None:
        await rig.roll_out(demand)


async def ask(rig, node, names):
    """What answered each request. Returns once the agent's news is at the coordinator."""
    record, sources = rig.running.coordinator.hub.fleet.nodes[node], []
    for name in names:
        answer = await rig.get(node, name)
        assert answer.body == content(name)
        sources.append(answer.headers["Nearcopy-Source"])
        await until(lambda: not rig.agents[node].node.incoming)
    made = rig.agents[node].node.reporter.made
    await until(lambda: record.session.reports > made and not record.session.is_waiting)
    return sources


def count(rig, name, requests):
    """As if node `a` had reported them."""
    rig.running.coordinator.hub.period.add("a", Traffic(asked={name: Asked(requests, 1000)}), 1)


async def end_period(rig):
    await rig.running.learner.end_period()
    return await rig.client.status()


@pytest.fixture(autouse=True)
def prompt_reports(monkeypatch):
    monkeypatch.setattr("nearcopy_agent.coordinator_stream.HEARTBEAT_SECONDS", 0.05)


async def test_a_miss_is_fetched_once_kept_and_found_by_peers(rig):
    await start(rig, flat("ab", 2), wants(a="p", b="qr"))
    assert await ask(rig, "a", "xx") == ["origin", "local"]
    await until(lambda: "x" in rig.agents["b"].node.directory)
    assert await ask(rig, "b", "x") == ["peer"]
    assert rig.origin.hits["x"] == 1 and rig.holds("a", "px") and rig.holds("b", "qr")
    assert (await rig.client.status()).converged

    await asyncio.sleep(0.4)  # The policy hears of hits at the next tick.
    hub = rig.running.coordinator.hub
    packed, margins, _ = hub.period.take("ab")
    asked = {node: tallied(counts) for node, counts in packed.items()}
    assert asked == {"a": {"x": (2, 1000, 0)}, "b": {"x": (1, 1000, 0)}}
    assert margins["a"] == (0, 100 + (100 - 10))
    a, b = hub.fleet.nodes.values()
    assert (a.hit_rate, a.reactive, b.peer_rate, b.reactive) == (pytest.approx(0.5, abs=0.05), 1, 1, 0)


@pytest.mark.parametrize(("headers", "fetches"), [({}, 1), ({"Range": "bytes=0-9"}, 2)])
async def test_a_large_miss_is_kept_whole_once_it_is_read_whole(rig, tmp_path, headers, fetches):
    (tmp_path / "large").write_bytes(LARGE)

    async def from_file(_):
        return web.FileResponse(tmp_path / "large")

    rig.origin.objects["x"] = from_file
    await start(rig, flat("a", 1))
    assert (await rig.get("a", "x", headers=headers)).body == (LARGE[:10] if headers else LARGE)
    assert (await rig.get("a", "x")).body == LARGE
    await until(lambda: "x" in rig.agents["a"].node.space.held)
    assert (await rig.get("a", "x")).body == LARGE and rig.origin.hits["x"] == fetches


async def test_what_is_wrong_missing_or_purged_is_not_kept(rig):
    await start(rig, flat("a", 3))
    await rig.admin.record_digests({"wrong": sha256(LARGE)})
    await until(lambda: "wrong" in rig.agents["a"].node.directory)
    rig.origin.objects |= {"wrong": LARGE[:-1] + b"?", "missing": None}
    with pytest.raises(aiohttp.ClientError):
        await rig.get("a", "wrong")
    assert (await rig.get("a", "missing")).status == 404

    gate = rig.origin.hold("x")
    reader = asyncio.create_task(rig.get("a", "x"))
    await until(lambda: rig.origin.hits["x"])
    await rig.admin.purge("x")
    await until(lambda: "x" in rig.agents["a"].node.directory)
    gate.set()
    await reader
    await ask(rig, "a", "y")
    assert rig.holds("a", "y")
    await rig.admin.purge("y")
    await until(lambda: rig.holds("a", ""))


async def test_in_manual_mode_a_plan_waits_for_the_operator(rig):
    await start(rig, flat("a", 4), manual=True)
    assert (await end_period(rig)).proposal is None
    await ask(rig, "a", "xxxyyz")
    status = await end_period(rig)
    assert status.version == 0 and status.proposal.copies == 2
    await rig.admin.apply(status.proposal.proposal)
    assert (await rig.converged()).proposal is None
    assert (await rig.client.plan()).objects == ("x", "y") and rig.holds("a", "xyz")


async def test_an_uploaded_plan_stands_until_traffic_shows_a_better_one(rig):
    await start(rig, flat("a", 4), wants(a="pqrs"))
    for names, version in (("xxx", 1), ("pqrs" * 10, 1), ("x" * 60, 2)):
        await ask(rig, "a", names)
        assert (await end_period(rig)).version == version
    await rig.converged()
    assert "x" in (await rig.client.plan()).objects and await ask(rig, "a", "x") == ["local"]


async def test_a_drain_empties_a_node_and_leaves_the_others_their_reactive_share(rig):
    await start(rig, flat("ab", 4))
    await ask(rig, "a", "pqrs" * 3)
    await ask(rig, "b", "wxyz" * 3)
    await end_period(rig)
    await rig.admin.propose(drain=["b"], apply=True)
    status = await rig.converged()
    assert 0 < status.nodes[0].planned < 4
    await ask(rig, "b", "kk")
    assert rig.holds("b", "")
    await rig.admin.propose(undrain=["b"], apply=True)
    await rig.converged()
    assert await ask(rig, "b", "kk") == ["origin", "local"]


async def test_a_restart_costs_neither_the_plan_nor_the_reactive_copies(rig):
    await start(rig, flat("a", 4))
    await ask(rig, "a", "xxyyzw")
    version = (await end_period(rig)).version
    await rig.converged()
    await rig.stop()
    await rig.stop("a")
    await start(rig, flat("a", 4))
    await rig.converged()
    assert await ask(rig, "a", "z") == ["local"]
    assert (await rig.client.status()).version == version == 1 and rig.holds("a", "xyzw")


@pytest.mark.parametrize("stored", [None, b"nonsense"])
async def test_the_forecast_outlasts_a_restart_unless_it_is_damaged(rig, stored):
    await start(rig, flat("a", 4), manual=True)
    await ask(rig, "a", "xxxyy")
    assert (await end_period(rig)).proposal.copies == 2
    if stored:
        coordinator = rig.running.coordinator
        await coordinator.stored(lambda: coordinator.store.set_value("forecast", stored))
    await rig.stop()
    await rig.stop("a")
    await start(rig, flat("a", 4))
    await ask(rig, "a", "z")
    assert not (await end_period(rig)).planning_error
    assert (await rig.client.plan()).objects == (("z",) if stored else ("x", "y"))


async def test_a_rollback_stands_and_plans_from_traffic_leave_an_operators_versions_alone(rig, monkeypatch):
    monkeypatch.setattr("nearcopy_coordinator.changes.standing_plans.ROLLBACK_PERIODS", 1)
    await start(rig, flat("a", 2), wants(a="pq"), retain=2)
    for version, name in enumerate("wxyz", 2):
        count(rig, name, 100**version)
        assert (await end_period(rig)).version == version
    assert [plan.version for plan in await rig.client.history()] == [5, 4, 1, 0]
    await rig.admin.rollback(4)
    for version in (6, 7):
        count(rig, "z", 100**6)
        assert (await end_period(rig)).version == version


async def test_a_change_to_the_fleet_does_not_undo_a_rollback_to_a_plan_from_traffic(rig):
    await start(rig, flat("ab", 2).with_capacities({"b": 0}))
    for version, name in enumerate("xy", 1):
        count(rig, name, 1000**version)
        assert (await end_period(rig)).version == version
    await rig.admin.rollback(1)
    await rig.admin.propose(drain=["b"], apply=True)
    assert (await rig.client.plan()).objects == ("x",)


async def test_for_bytes_agents_count_what_clients_read(rig, monkeypatch):
    planner = Planner(PlannerSettings(goal=FleetGoal("bytes")))  # It is never started.
    monkeypatch.setattr("nearcopy_coordinator.daemon.Planner", lambda _: planner)
    await start(rig, flat("a", 1000, unit="bytes"))
    await until(lambda: rig.agents["a"].node.mode.weighs_bytes)
    for headers in ({}, {"Range": "bytes=0-9"}, {"Range": "bytes=-100"}):
        await rig.get("a", "x", headers=headers)
    await ask(rig, "a", "x")
    period = rig.running.coordinator.hub.period
    await until(lambda: period._requests["a"] == 4)
    assert tallied(period.take("a").packed["a"]) == {"x": (4, 1000, 990 + 900)}


async def test_equally_near_holders_share_reads_so_the_fleet_has_the_planned_egress(rig):
    topology = flat("abcde", 1).with_capacities({"a": 0})
    demand = wants(a="x", b="x", c="x", d="x", e="y")
    await rig.start(topology, demand)
    await until(lambda: len(rig.agents["a"].node.directory.nearest("a", "x", 9)) == 3)
    planned = hierarchy.evaluate(topology, demand, await rig.client.plan()).egress
    counts = {node: agent.counts.peer_requests for node, agent in rig.agents.items()}
    before = {node: count["local"] for node, count in counts.items()}
    for _ in range(150):
        await rig.get("a", "x")
    sent = {node: count["local"] - before[node] for node, count in counts.items()}
    assert sent == pytest.approx(
        {node: 150 * share / sum(planned.values()) for node, share in planned.items()}, abs=15
    )


async def test_a_period_that_cannot_be_planned_is_reported_and_the_next_is_tried(rig, monkeypatch):
    await start(rig, flat("a", 50_000, unit="bytes", rules=[Pin(name="needed", object="p", node="a")]))
    await ask(rig, "a", "xx")
    assert "'p'" in (await end_period(rig)).planning_error  # Nothing has told its size yet.

    def crash(_):
        raise NearcopyError("the planner broke")

    await ask(rig, "a", "x")
    with monkeypatch.context() as patch:
        patch.setattr(rig.running.coordinator.planner, "run", crash)
        assert (await end_period(rig)).planning_error == "the planner broke"
    await ask(rig, "a", "p")
    assert not (await end_period(rig)).planning_error
    assert (await rig.client.plan()).objects == ("p", "x")


def test_on_a_real_fleet_copies_follow_the_traffic_and_hit_rates_agree_with_replay(tmp_path):
    run = live.run(tmp_path, requests=3000, rate=200)
    before, after = ([name[:3] for _, name in plan] for plan in run.plans)
    assert set(before) == {"old"} and after.count("new") > max(0.75 * len(after), 20)
    assert run.live == pytest.approx(run.replayed, abs=0.05)


@pytest.mark.parametrize("interval", ["0", "soon", "-1m", "9" * 400])
def test_a_bad_interval_is_refused(cli, tmp_path, interval):
    outcome = cli("coordinator", "--state", tmp_path, f"--interval={interval}")
    assert outcome.code == 2 and "--interval is" in outcome.err
