"""Faults around planning and liveness that users of similar systems have met."""

import asyncio
import random
import time
from contextlib import suppress

import psutil
import pytest

from nearcopy import InputError
from nearcopy.client import CoordinatorError
from nearcopy.hierarchy import check, plan
from nearcopy.model import Demand, Group, Node, Spread, Topology
from nearcopy_coordinator.planning.process_handle import PlannerSettings
from nearcopy_coordinator.rollout.decisions import RolloutPolicy
from tests.system.harness import content, flat, regions, until, wants
from tests.system.processes import is_alive


async def test_tied_demand_replanned_with_shuffled_rows_moves_nothing(rig):
    nodes = [f"n{i}" for i in range(10)]
    rows = [(node, f"o{i}", 1) for node in nodes for i in range(80)]
    await rig.start_coordinator(flat(nodes, 5))
    await rig.upload(Demand.from_rows(rows))
    first = await rig.client.plan()
    for seed in range(20):
        random.Random(seed).shuffle(rows)
        summary = await rig.upload(Demand.from_rows(rows))
        assert (summary.moves, summary.version) == (0, 1)
    assert len(first) == 50 and await rig.client.plan() == first


async def test_zero_capacity_zero_demand_and_empty_objects_give_valid_plans(rig):
    empty = Group("empty", 5, [Node("a", 0), Node("b", 0)])
    topology = Topology(Group("all", 10, [empty, Node("c", 2000), Node("d", 0)]), 100, "bytes")
    rig.origin.objects["void"] = b""
    demand = wants({"void": 0, "x": 1000}, a=["void", "x"], d=["x"])
    await rig.start(topology, demand)
    check(topology, demand, await rig.client.plan())
    assert await rig.client.contents("c") == ["void", "x"]
    answer = await rig.get("a", "void")
    assert (answer.status, answer.body, answer.headers["Nearcopy-Source"]) == (200, b"", "peer")

    for nothing in (Demand.from_rows([("a", "x", 0)], {"x": 1000}), Demand.from_rows([])):
        assert (await rig.roll_out(nothing)).cost == 0
    with pytest.raises(InputError, match="size"):
        await rig.upload(wants(a=["of unknown size"]))


async def test_a_drain_that_would_break_a_rule_is_refused_by_its_name(rig):
    topology = flat("abc", 2, rules=[Spread(name="three-of-x", object="x", copies=3)])
    await rig.start(topology, wants(a="x"))
    with pytest.raises(InputError, match="three-of-x"):
        await rig.admin.propose(drain=["c"], apply=True)
    status = await rig.client.status()
    assert status.version == 1 and status.converged and not any(node.drained for node in status.nodes)


async def test_a_lost_node_that_a_rule_needs_leaves_the_last_plan_and_says_why(rig):
    topology = flat("abc", 2, rules=[Spread(name="three-of-x", object="x", copies=3)])
    await rig.start_coordinator(topology, policy=RolloutPolicy(grace=1, inventory_wait=0))
    for node in "abc":
        await rig.start_agent(node)
    version = (await rig.roll_out(wants(a="x"))).version
    await rig.stop("c")
    status = await rig.status_when(lambda status: status.planning_error)
    assert "three-of-x" in status.planning_error and status.version == version and not status.converged
    await rig.start_agent("c")
    await rig.status_when(lambda status: status.converged and not status.planning_error)


async def test_apply_runs_the_previewed_plan_or_refuses_it_as_stale(rig):
    await rig.start(flat("ab", 1), wants(a="x", b="y"))
    stale = await rig.admin.propose(demand=wants(a="p", b="y"))
    assert (stale.version, stale.moves, stale.cost_before, stale.cost) == (None, 1, 1000, 0)
    assert list(await rig.client.plan()) == [("a", "x"), ("b", "y")]

    await rig.upload(wants(a="x", b="z"))
    with pytest.raises(CoordinatorError, match="stale") as refusal:
        await rig.admin.apply(stale.proposal)
    assert refusal.value.code == "FAILED_PRECONDITION"

    fresh, other = [await rig.admin.propose(demand=wants(a=name, b="z")) for name in "pq"]
    applied = await rig.admin.apply(fresh.proposal)
    assert applied.version == 3 and await rig.admin.apply(fresh.proposal) == applied
    await rig.converged()
    assert rig.holds("a", "p") and rig.holds("b", "z")
    with pytest.raises(CoordinatorError, match="stale"):
        await rig.admin.apply(other.proposal)


async def test_more_actors_than_cpus_and_an_actor_killed_in_a_plan_give_the_same_plan(rig):
    topology, rng = regions(3, 4, 300), random.Random(0)
    rows = [
        (node, f"o{rng.randrange(9000)}", rng.randrange(1, 99))
        for node in topology.nodes
        for _ in range(4000)
    ]
    demand, count = Demand.from_rows(rows), min(psutil.cpu_count(), 4) + 1
    others = set(psutil.Process().children(recursive=True))
    await rig.start_coordinator(topology, planner=PlannerSettings("ray", actors=count))

    def busy_actor():
        for process in set(psutil.Process().children(recursive=True)) - others:
            with suppress(psutil.Error):
                if "".join(process.cmdline()).startswith("ray::Worker.work"):
                    return process

    planning = asyncio.create_task(rig.upload(demand))
    victim = await until(lambda: busy_actor() or planning.done(), 200)
    victim.kill()
    await asyncio.wait_for(planning, 300)
    assert await rig.client.plan() == (await asyncio.to_thread(plan, topology, demand)).plan

    started = set(psutil.Process().children(recursive=True)) - others
    await rig.stop()
    await until(lambda: not any(map(is_alive, started)))


async def test_an_agent_that_bounces_causes_no_copying_and_one_that_stays_down_one_replan(rig):
    await rig.start_coordinator(flat("ab", 2), policy=RolloutPolicy(grace=3, inventory_wait=0))
    for node in "ab":
        await rig.start_agent(node)
    await rig.roll_out(Demand.from_rows([("a", "x", 1), ("a", "y", 1), ("b", "hot", 99), ("b", "z", 1)]))
    hits = rig.origin.hits.copy()
    for _ in range(10):
        await rig.stop("b")
        await rig.status_when(lambda status: not status.nodes[1].live)
        assert await rig.client.lookup("hot") == []
        await rig.start_agent("b")
        assert (await rig.converged()).version == 1
    assert rig.origin.hits == hits and rig.agents["a"].counts.fills.total() == 2

    await rig.stop("b")
    left = time.monotonic()
    status = await rig.status_when(lambda status: status.version == 2 and status.converged)
    assert time.monotonic() - left > 2.5 and status.nodes[1].lost and status.plan.reason == "lost b"
    assert (await rig.get("a", "hot")).headers["Nearcopy-Source"] == "local"
    await asyncio.sleep(0.5)
    assert (await rig.client.status()).version == 2

    # Back again, it keeps what it had, though the plan in force gives it nothing.
    await rig.start_agent("b")
    await rig.status_when(lambda status: status.version == 3 and status.converged)
    assert rig.holds("b", ["hot", "z"]) and rig.agents["b"].counts.fills.total() == 0


async def test_a_coordinator_without_a_plan_makes_agents_evict_nothing(rig):
    await rig.start(flat("ab", 2), wants(a="xy", b="z"))
    await rig.admin.purge("x")
    await rig.converged()
    await rig.stop()
    await rig.start_coordinator(flat("ab", 1), state=rig.folder / "new store")
    await rig.stop("b")
    await rig.start_agent("b")
    status = await rig.status_when(lambda status: all(node.live for node in status.nodes))
    await asyncio.sleep(0.5)
    assert not status.converged and [node.extra for node in status.nodes] == [2, 1]
    assert rig.holds("a", "xy") and rig.holds("b", "z")
    assert (await rig.get("b", "x")).body == content("x")


async def test_an_object_that_leaves_the_plan_while_its_agent_is_away_is_gone_after(rig):
    await rig.start(flat("ab", 2), wants(a="xy", b="pq"))
    await rig.stop("a")
    await rig.upload(wants(a="yz", b="pq"))
    assert rig.holds("a", "xy")
    await rig.start_agent("a")
    await rig.converged()
    await until(lambda: rig.holds("a", "yz"))
    assert rig.origin.hits["y"] == 1
