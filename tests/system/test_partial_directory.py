"""Fleets larger than the reach, in which an agent knows its region and asks a home about the rest."""

import asyncio
from collections import Counter
from contextlib import AsyncExitStack

import numpy as np
import pytest

from nearcopy.client import Credentials, WatchingClient
from nearcopy.fleet.runtime.daemon import running
from nearcopy.fleet.runtime.grpc_channels import open_async_channel
from nearcopy.holders import coverage
from nearcopy.holders.entries import key_of
from nearcopy.model import Group, Node, Topology, Trace
from nearcopy.replay import replay
from nearcopy_agent.coordinator_stream import CoordinatorStream
from nearcopy_agent.decisions import locating
from nearcopy_agent.metrics import CoordinatorLink
from nearcopy_agent.simulation import SimulatedAgent
from nearcopy_coordinator.rollout import admission
from nearcopy_coordinator.rollout.decisions import RolloutPolicy
from tests.system.harness import content, regions, until, wants

NAMES = [f"o{i}" for i in range(24)]


@pytest.fixture(autouse=True)
def short_reach(monkeypatch):
    monkeypatch.setattr(coverage, "MAX_REACH", 6)


async def source(rig, node, name):
    answer = await rig.get(node, name)
    assert answer.body == content(name)
    return answer.headers["Nearcopy-Source"]


def unknown_to(rig, node, home):
    directory = rig.agents[node].node.directory
    return [name for name in NAMES if name not in directory and first_home(directory, node, name) == home]


def first_home(directory, node, name):
    return locating.rounds(directory, node, name)[0][0].homes[0]


async def test_far_copies_are_found_with_the_coordinator_and_a_home_down_and_wrong_hints_do_no_harm(rig):
    await rig.start(regions(3, 3, 30), wants(r2n0=[*NAMES, "/spelled"]))
    await rig.stop()
    far = unknown_to(rig, "r0n0", "r0n1")
    assert 3 <= len(far) < len(NAMES)
    assert await source(rig, "r0n0", far[0]) == await source(rig, "r0n0", "spelled") == "peer"
    await rig.stop("r0n1")
    assert await source(rig, "r0n0", far[1]) == "peer"
    assert set(rig.origin.hits.values()) == {1}
    await rig.stop("r2n0")
    assert await source(rig, "r0n0", far[2]) == "origin"


async def start_simulated(stack, rig, holdings):
    agents = {node: SimulatedAgent(node, names, Counter()) for node, names in holdings.items()}
    for node, agent in agents.items():
        channel = await stack.enter_async_context(open_async_channel(rig.address, Credentials()))
        stream = CoordinatorStream(channel, Credentials(), agent.node, agent, CoordinatorLink())
        await stack.enter_async_context(running(stream.run(node, "http://127.0.0.1:1")))
    return agents


def in_step(rig, agents):
    return all(map(rig.knows_its_part, (agent.node for agent in agents.values())))


async def test_a_crowd_is_admitted_in_turn_and_after_a_restart_is_sent_only_what_changed(rig, monkeypatch):
    monkeypatch.setattr(admission, "_PLACES", 2)
    topology = regions(6, 2, 5000)
    holdings = {node: [f"{node}/{i}" for i in range(5000)] for node in topology.nodes}

    async def settled():
        await rig.status_when(lambda status: all(node.live for node in status.nodes))
        await until(lambda: in_step(rig, agents))
        return rig.running.coordinator.hub.sent_bytes

    await rig.start_coordinator(topology, policy=RolloutPolicy(inventory_wait=60))
    await rig.admin.record_digests({f"listed/{i}": "0" * 64 for i in range(2000)})
    async with AsyncExitStack() as stack:
        agents = await start_simulated(stack, rig, holdings)
        at_first = await settled()
        assert len(agents["r0n0"].node.directory.table.entries()) < 5 * 5000
        await rig.stop()
        agents["r0n1"].node.damaged("r0n1/7")
        await rig.start_coordinator()
        assert await settled() < at_first / 100
        assert (
            "r0n1/7" not in agents["r0n0"].node.directory
            and len(agents["r0n0"].node.directory.catalog) >= 2000
        )


async def test_agents_and_watchers_follow_a_topology_that_renumbers_the_nodes(rig):
    before = regions(3, 2, 50)
    after = Topology(
        Group("world", 60, [*before.root.children[1:], Node("a", 1), Node("b", 1), Node("c", 1)]), 100
    )
    await rig.start_coordinator(before)
    async with AsyncExitStack() as stack:
        agents = await start_simulated(stack, rig, {node: [node, "all"] for node in before.nodes})
        await until(lambda: in_step(rig, agents))
        watcher = stack.enter_context(await asyncio.to_thread(WatchingClient, rig.address))
        await rig.admin.propose(topology=after, apply=True)
        del agents["r0n0"], agents["r0n1"]
        await until(lambda: in_step(rig, agents) and len(watcher.lookup("all", limit=9)) == 4)
        names = [*before.nodes, "all"]
        found = await rig.client.lookup_many(names, node="r2n1")
        assert found == [watcher.lookup(name, node="r2n1") for name in names]
        assert [[holder.node for holder in holders] for holders in found[:6]] == [
            [],
            [],
            *([n] for n in agents),
        ]


def test_replay_charges_for_asking_a_home():
    topology = regions(3, 3, 9)
    (tier,) = coverage.Coverage(topology, 6).asks[0]
    asked, own = (next(name for name in NAMES if tier.homes_of(key_of(name))[0] == home) for home in (1, 0))
    rows = [("r2n0", asked), ("r2n0", own), ("r0n0", asked), ("r0n0", own), ("r0n0", asked)]
    outcome = replay(topology, Trace.from_rows(rows), policies=["nearcopy"], replans=0, warm_up=0)["nearcopy"]
    assert np.array_equal(outcome.timeline[2:], [5 + 60, 60, 0])
