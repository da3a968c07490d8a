"""Everything at once, with a rest at every place where the coordinator's bulk work can be interrupted."""

import asyncio
from collections import Counter
from contextlib import AsyncExitStack
from random import Random

from nearcopy.client import Credentials, WatchingClient
from nearcopy.fleet.runtime.grpc_channels import open_async_channel
from nearcopy.holders import coverage
from nearcopy.model import Group, Node, Topology
from nearcopy_agent.coordinator_stream import CoordinatorStream
from nearcopy_agent.metrics import CoordinatorLink
from nearcopy_agent.simulation import SimulatedAgent
from nearcopy_coordinator.rollout import admission, decisions, snapshots, streams, time_slices
from tests.system.harness import until, wants

NODES, NAMES = [f"n{n:02}" for n in range(12)], [f"o{i}" for i in range(120)]


def some_topology(random, count):
    nodes, size = [Node(name, 40) for name in random.sample(NODES, count)], random.choice([1, 2, 3, 12])
    groups = [Group(f"g{start}", 5, nodes[start : start + size]) for start in range(0, count, size)]
    return Topology(Group("world", 60, groups), 100)


async def test_directories_come_right_after_flapping_agents_new_versions_and_restarts(rig, monkeypatch):
    for module, name, value in (
        (coverage, "MAX_REACH", 6),
        (time_slices, "_SLICE_SECONDS", 0),
        (decisions, "_NAMES_PER_PART", 10),
        (streams, "_CHANGES_PER_STEP", 15),
        (admission, "_PLACES", 3),
        (snapshots, "BUDGET_BYTES", 4000),
    ):
        monkeypatch.setattr(module, name, value)
    random, tasks = Random(0), {}
    agents = {node: SimulatedAgent(node, random.sample(NAMES, 30), Counter()) for node in NODES}
    await rig.start_coordinator(some_topology(random, 12))

    async def connect(node):
        async with open_async_channel(rig.address, Credentials()) as channel:
            agent = agents[node]
            stream = CoordinatorStream(channel, Credentials(), agent.node, agent, CoordinatorLink())
            await stream.run(node, "http://a:1")

    async def disconnect(node):
        (task := tasks.pop(node)).cancel()
        await asyncio.wait([task])
        assert task.cancelled()

    async def agents_churn():
        for _ in range(150):
            agent = agents[node := random.choice(NODES)]
            if node not in tasks:
                tasks[node] = asyncio.create_task(connect(node))
            elif random.random() < 0.4:
                await disconnect(node)
            elif held := sorted(agent.node.space.held):
                agent.node.damaged(random.choice(held))
                agent._step()
            await asyncio.sleep(random.uniform(0, 0.03))

    async def operator_acts():
        for turn in range(6):
            topology = some_topology(random, 12 if turn == 5 else random.randint(4, 12))
            demand = wants(**{node: random.sample(NAMES, 30) for node in topology.nodes})
            await rig.admin.propose(topology=topology, demand=demand, apply=True)
            await asyncio.gather(rig.admin.purge(random.choice(NAMES)), rig.client.status())
            if turn == 2:
                await rig.stop()
                await rig.start_coordinator()

    async def all_are_right():
        found = await rig.client.lookup_many(NAMES, limit=12)
        holders = [[node for node in NODES if name in agents[node].node.space.held] for name in NAMES]
        return (
            [sorted(holder.node for holder in each) for each in found] == holders
            and found == [watcher.lookup(name, limit=12) for name in NAMES]
            and all(rig.knows_its_part(agent.node) for agent in agents.values())
        )

    async with AsyncExitStack() as stack:
        watcher = stack.enter_context(await asyncio.to_thread(WatchingClient, rig.address))
        try:
            await asyncio.gather(agents_churn(), operator_acts())
            tasks.update({node: asyncio.create_task(connect(node)) for node in NODES if node not in tasks})
            await rig.status_when(lambda status: status.converged)
            await until(all_are_right)
        finally:
            for node in [*tasks]:
                await disconnect(node)
