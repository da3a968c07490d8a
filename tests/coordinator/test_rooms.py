"""Plans fit the room that agents report, and follow it without a stream of versions."""

import asyncio
import random
from dataclasses import replace

import pytest

from nearcopy.adaptive.tally import Asked
from nearcopy.fleet.protocol.sync_messages import Room, Version
from nearcopy.model import Demand, Disk, Node, Pin, Plan, Pool, Spread, Topology
from nearcopy_coordinator.changes.traffic_loop import Learning
from nearcopy_coordinator.rollout.decisions import RolloutPolicy
from nearcopy_coordinator.rollout.node_records import NodeRecord, Session
from nearcopy_coordinator.rollout.rooms import RoomWatch, next_limits
from nearcopy_coordinator.rollout.waves import Target
from tests.system.harness import ANY_PORT, flat, until

QUICK = RolloutPolicy(grace=0.2, inventory_wait=0)
PATIENT = replace(QUICK, grace=1000)
NAMES = [f"o{rank:02}" for rank in range(30)]  # hottest first
SIZE = 1000
DEMAND = Demand.from_rows(
    [("a", name, 100 - rank) for rank, name in enumerate(NAMES)], dict.fromkeys(NAMES, SIZE)
)
ONE_NODE = Topology(Node("a", 20 * SIZE), 100, "bytes")


def room_for(objects, *troubles):
    return Room(objects * SIZE, objects, troubles)


async def holds(agent, names):
    await until(lambda: agent.held == set(names), 120)


async def reasons(rig):
    return [plan.reason for plan in reversed(await rig.client.history())][1:]


async def start(rig, scripted, topology, room, **settings):
    await rig.start_coordinator(topology, **{"policy": QUICK} | settings)
    agent = await scripted("a", room=room)
    await rig.status_when(lambda status: any(node.live for node in status.nodes))
    return agent


async def several_grace_periods(agent):
    enough = agent.reports + 25
    await until(lambda: agent.reports > enough)


@pytest.mark.parametrize("topology", [ONE_NODE, Topology(Node("a", 20), 100)], ids=["bytes", "objects"])
async def test_the_hottest_objects_stay_as_the_room_shrinks_and_grows(rig, scripted, topology):
    agent = await start(rig, scripted, topology, room_for(10))
    await rig.upload(DEMAND)
    await holds(agent, NAMES[:10])
    for objects in (5, 0, 15, 50):
        agent.room = room_for(objects)
        await holds(agent, NAMES[: min(objects, 20)])
        assert (agent.capacity, await rig.client.topology()) == (topology.capacity("a"), topology)
    assert await reasons(rig) == ["new demand", *["less room on a"] * 2, *["more room on a"] * 2]


async def test_no_version_is_made_while_the_share_fits_or_within_the_grace_period(rig, scripted):
    agent = await start(rig, scripted, ONE_NODE, room_for(50))
    await rig.upload(Demand.from_rows([("a", name, 1) for name in NAMES[:5]], dict.fromkeys(NAMES, SIZE)))
    agent.room = room_for(5)
    await several_grace_periods(agent)
    await rig.stop()
    agent.room = room_for(2)
    await rig.start_coordinator(policy=PATIENT)
    await rig.status_when(lambda status: status.nodes[0].room == 2 * SIZE)
    await several_grace_periods(agent)
    assert await reasons(rig) == ["new demand"]


async def test_limits_outlast_a_restart_and_hold_for_a_plan_around_a_lost_node(rig, scripted, on_both_stores):
    agent = await start(rig, scripted, flat("abc", 20), room_for(3))
    others = [await scripted(node, room=room_for(1)) for node in "bc"]
    await rig.status_when(lambda status: all(node.live for node in status.nodes))
    await rig.upload(DEMAND)
    await others[1].stop()
    await rig.status_when(lambda status: status.nodes[2].lost and status.converged)
    assert (agent.held, others[0].held) == (set(NAMES[:3]), {NAMES[3]})

    await rig.stop()
    await agent.stop()
    await rig.start_coordinator(policy=PATIENT)
    await rig.status_when(lambda status: status.nodes[1].live)
    assert (await rig.admin.propose()).copies == 4  # though `a` has not reported to this coordinator
    await rig.stop()
    await rig.start_coordinator(policy=replace(QUICK, grace=0.5))
    before = await reasons(rig)
    await several_grace_periods(await scripted("a", room=room_for(3)))
    assert not any("room" in reason for reason in (await reasons(rig))[len(before) :])


async def test_an_agent_that_stops_measuring_is_planned_to_its_capacity(rig, scripted):
    agent = await start(rig, scripted, ONE_NODE, room_for(3))
    await rig.upload(DEMAND)
    agent.room = None
    await holds(agent, NAMES[:20])


async def test_a_given_plan_or_a_rollback_that_does_not_fit_is_replanned(rig, scripted):
    agent = await start(rig, scripted, ONE_NODE, room_for(3))
    plan = Plan.from_rows([("a", name) for name in NAMES[:20]])
    given = await rig.admin.propose(demand=DEMAND, plan=plan, apply=True)
    await rig.status_when(lambda status: status.version == given.version + 1)
    await rig.admin.rollback(given.version)
    await rig.status_when(lambda status: status.version == given.version + 3)
    await holds(agent, NAMES[:3])
    assert given.copies == 20


@pytest.mark.parametrize(
    ("rule", "planned"),
    [
        (Pin(name="pin", prefix="o2", node="a"), NAMES[20:]),
        (Pin(name="pin", object="o29", node="a"), [*NAMES[:3], "o29"]),
        (Spread(name="spread", prefix="o2", copies=1), NAMES[:10] + NAMES[20:]),
    ],
)
async def test_rules_that_no_longer_fit_are_kept_and_block_no_plan(rig, scripted, rule, planned):
    agent = await start(rig, scripted, replace(ONE_NODE, rules=(rule,)), room_for(50))
    await rig.upload(DEMAND)
    agent.room = room_for(4)
    await rig.status_when(lambda status: status.plan.reason == "less room on a")
    await holds(agent, planned)
    await several_grace_periods(agent)
    assert await reasons(rig) == ["new demand", "less room on a"]
    assert (await rig.client.status()).planning_error == ""


async def test_a_pools_disk_is_planned_to_its_room(rig, scripted):
    agent = await start(rig, scripted, flat("n", 1, pools=(Pool("vod", (Disk("a", 5, 1000),)),)), room_for(3))
    demand = {name: 50 - rank for rank, name in enumerate(NAMES[:8])}
    await rig.admin.propose(pool_demand={"vod": demand}, apply=True)
    await holds(agent, NAMES[:3])
    for objects in (2, 0, 9):
        agent.room = room_for(objects)
        await holds(agent, NAMES[: min(objects, 5)])
        assert agent.capacity == 5


@pytest.mark.parametrize("manual", [False, True], ids=["auto", "manual"])
async def test_plans_from_traffic_leave_the_reactive_share_of_the_real_room(rig, scripted, manual):
    topology = replace(ONE_NODE, rules=(Pin(name="pin", prefix="o00", node="a"),))
    agent = await start(rig, scripted, topology, room_for(12), learning=Learning(1000, manual))
    agent.asked = {name: Asked(100 - 3 * rank, SIZE) for rank, name in enumerate(NAMES)}
    await several_grace_periods(agent)
    await rig.running.learner.end_period()
    if manual:
        await rig.admin.apply((await rig.client.status()).proposal.proposal)
    await holds(agent, NAMES[:6])
    # As for a lost node, this waits for neither a period nor an operator.
    agent.room = room_for(4)
    await holds(agent, NAMES[:2])
    assert await reasons(rig) == ["live traffic", "less room on a"]


async def test_status_shows_a_short_room_and_troubled_drives(rig, scripted, cli):
    await start(rig, scripted, flat("ab", 20), room_for(7, "/mnt/<2> hangs"), http=ANY_PORT)
    await scripted("b", room=room_for(20))
    status = await rig.status_when(lambda status: all(node.live for node in status.nodes))
    assert [(node.room, node.troubles) for node in status.nodes] == [(7, ("/mnt/<2> hangs",)), (None, ())]

    as_json = (await asyncio.to_thread(cli, "status", "--coordinator", rig.address, "--json")).json
    assert (as_json["nodes"][0]["room"], as_json["nodes"][0]["troubles"]) == (7, ["/mnt/<2> hangs"])
    table = (await asyncio.to_thread(cli, "status", "--coordinator", rig.address)).out
    assert "/mnt/<2> hangs" in table and table.count("leave room for 7") == 1
    page = await (await rig.http.get(rig.running.http_url)).text()
    assert "/mnt/&lt;2&gt; hangs" in page and "leave room for 7" in page
    metrics = await (await rig.http.get(f"{rig.running.http_url}/metrics")).text()
    assert 'nearcopy_node_room{node="a"} 7.0' in metrics and 'nearcopy_node_room{node="b"}' not in metrics
    assert 'nearcopy_node_troubles{node="a"} 1.0' in metrics


def replans_for(rooms, grace=0):
    """The limit of each replan for a node of 1,000 slots that every plan fills. A room lasts a second."""
    topology, watch, limits, made = Topology(Node("a", 1000), 100), RoomWatch(grace), {}, []
    node = NodeRecord({}, 0, session=Session("a", 0, reports=1))
    for now, objects in enumerate(rooms):
        node.room = room_for(objects)
        target = Target(Version("", 0), topology, {"a": dict.fromkeys(range(limits.get("a", 1000)), 1)})
        if watch.due(target, limits, {"a": node}, now):
            limits = next_limits(topology, limits, {"a": node.room})
            made.append(limits.get("a", 1000))
    return made


@pytest.mark.parametrize("around", [300, 1000])
@pytest.mark.parametrize("seed", range(5))
def test_a_wobbling_room_causes_at_most_two_plans(around, seed):
    chance = random.Random(seed)
    rooms = [round(around * chance.uniform(0.985, 1.015)) for _ in range(500)]
    made = replans_for(rooms)
    assert 1 <= len(made) <= 2 and 0.94 * around <= made[-1] <= min(rooms)


def test_a_room_that_creeps_down_is_followed_in_few_steps():
    made = replans_for(range(1000, 799, -1))
    assert len(made) <= 6 and 0.96 * 800 <= made[-1] <= 800


def test_only_a_change_that_lasts_for_the_grace_period_counts():
    assert replans_for(([500] * 9 + [1000]) * 5, grace=10) == []
    assert replans_for([500] * 11 + ([1000] * 9 + [500]) * 5 + [1000] * 11, grace=10) == [500, 1000]
