"""Pools in a running fleet, inside the test's event loop."""

import asyncio
import json
from collections import Counter
from dataclasses import replace

import pytest

from nearcopy.client import Client, CoordinatorError, PoolReader, ReadError, WatchingClient
from nearcopy.errors import InputError
from nearcopy.formats.disks import read_pool_plan
from nearcopy.model import Disk, Pool
from nearcopy.model.pools import PoolDemand
from nearcopy_coordinator.rollout.decisions import RolloutPolicy
from nearcopy_coordinator.storage import backups
from tests.system.harness import content, flat, until, wants

# `hit` needs two disks, and the third is needed too.
DEMAND = {"hit": 14, "a": 4, "b": 3}
DISKS = ("d1", "d2", "d3")


def with_pool(storage=2, load=10, disks=DISKS):
    return flat(["n"], 2, pools=[Pool("vod", [Disk(name, storage, load) for name in disks])])


async def start(rig, topology=None, demand=DEMAND):
    await rig.start(topology or with_pool())
    await rig.admin.propose(pool_demand={"vod": demand}, apply=True)
    return await held(rig)


async def held(rig):
    """Wait until the live disks hold the plan, and return it."""
    status = await rig.status_when(lambda status: status.converged and not status.pools[0].reassigned, 120)
    plan = await rig.client.pool_plan()
    assert status.pools[0].served == status.plan.pools[0].served == plan.served
    for node in status.nodes:
        if node.live and node.name != "n":
            await until(lambda name=node.name: rig.holds(name, plan.contents(name)))
    return plan


async def shares(rig, name):
    return {disk.disk: disk.share for disk in await rig.client.lookup_disks(name)}


async def test_disks_hold_the_plan_and_readers_follow_its_shares(rig):
    plan = await start(rig)
    assert plan.served == 21 and len(plan.shares("hit")) > 1
    for name in (*DEMAND, "unknown"):
        assert await shares(rig, name) == pytest.approx(plan.shares(name))
    assert await rig.client.lookup("hit") == []  # Caches must not use up the disks' load.

    with await asyncio.to_thread(WatchingClient, rig.address) as watcher:
        assert watcher.lookup_disks("hit", pool="vod") == await rig.client.lookup_disks("hit")
        reader = PoolReader(watcher)
        reader._random.seed(1)
        assert await asyncio.to_thread(lambda: {reader.read("hit") for _ in range(300)}) == {content("hit")}
        reads = Counter({disk: rig.agents[disk].counts.requests["local"] / 300 for disk in DISKS})
        assert +reads == pytest.approx(plan.shares("hit"), abs=0.08)

        assert await asyncio.to_thread(reader.read, "cold ?%") == content("cold ?%")
        rig.origin.objects["absent"] = None
        with pytest.raises(ReadError) as refusal:
            await asyncio.to_thread(reader.read, "absent")
        assert refusal.value.status == 404


async def test_a_disk_refuses_clients_beyond_its_load(rig):
    await start(rig, with_pool(load=2, disks=["d1"]), {"a": 2})
    gate = rig.origin.hold("slow")
    slow = [asyncio.create_task(rig.get("d1", "slow")) for _ in range(2)]
    await until(lambda: rig.origin.hits["slow"])

    async def refused():
        return (answer := await rig.get("d1", "a")).status == 503 and answer

    assert (await until(refused)).headers["Retry-After"] == "1"
    with Client(rig.address) as client:
        with pytest.raises(ReadError, match="at its load"):
            await asyncio.to_thread(PoolReader(client, timeout=0.1).read, "a")
        patient = asyncio.create_task(asyncio.to_thread(PoolReader(client).read, "a"))
        gate.set()
        assert await patient == content("a")
    assert [answer.status for answer in await asyncio.gather(*slow)] == [200, 200]


async def test_a_disk_that_is_down_leads_to_reassignment_before_any_replan(rig):
    await start(rig, with_pool(disks=DISKS[:2]), {"hit": 12, "a": 1})
    await rig.admin.propose(pool_demand={"vod": {"hit": 8, "a": 1}}, apply=True)
    plan, version = await held(rig), (await rig.client.status()).version
    victim = next(disk for disk, name, clients in plan if name == "hit" and clients)
    (other,) = {*DISKS[:2]} - {victim}
    await rig.stop(victim)

    status = await rig.status_when(lambda status: status.pools[0].reassigned)
    assert status.version == version and rig.holds(other, plan.contents(other))
    assert status.pools[0].served == 8 + ("a" in plan.contents(other))
    assert await shares(rig, "hit") == {other: 1}

    await rig.start_agent(victim)
    assert await held(rig) == plan and (await rig.client.status()).version == version


async def test_a_drained_disk_gives_up_its_clients_first_and_its_copies_last(rig):
    plan = await start(rig, with_pool(storage=3, load=15), {"hit": 20, "a": 4, "b": 3})
    victim = next(disk for disk in plan.shares("hit") if len(plan.contents(disk)) > 1)
    sole = next(name for name in plan.contents(victim) if name != "hit")
    for disk in {*DISKS} - {victim}:  # Fills that never start keep the handover from ending.
        node = rig.agents[disk].node
        node._filling._limits = replace(node._limits, concurrency=0)
    await rig.admin.propose(drain=[victim], apply=True)

    await rig.status_when(lambda status: status.pools[0].reassigned)
    assert (await shares(rig, "hit")).get(victim, 0) == 0
    assert await shares(rig, sole) == {victim: 1}

    hits = rig.origin.hits.copy()
    for agent in rig.agents.values():
        agent.node._filling._limits = agent.node._limits
    after = await held(rig)
    assert after.served == 27 and not after.contents(victim)
    assert rig.origin.hits == hits  # The copies came from other disks.


async def test_pools_are_previewed_rolled_back_and_backed_up_apart_from_the_caches(rig, tmp_path):
    first = await start(rig)
    assert (await rig.upload(wants(n="xy"))).pools[0].moves == 0
    assert await held(rig) == first and (await rig.client.plan()).nodes == ("n",)
    cached = await rig.client.status()

    proposal = await rig.admin.propose(pool_demand={"": {"new": 25}})
    (pool,) = proposal.pools
    assert (pool.served_before, pool.served, pool.moves) == (0, 25, 3)
    assert (proposal.cost, proposal.moves) == (cached.plan.cost, 0)
    assert await rig.client.pool_plan() == first
    await rig.admin.apply(proposal.proposal)
    assert (await held(rig)).served == 25
    assert (await rig.admin.propose(pool_demand={"vod": {"new": 25}}, apply=True)).reason == "no change"

    assert (await rig.admin.rollback()).version == cached.version + 2
    assert await held(rig) == first
    await rig.admin.backup(tmp_path / "backup")
    await rig.stop()
    backups.restore(tmp_path / "backup", tmp_path / "restored")
    await rig.start_coordinator(state=tmp_path / "restored")
    assert await held(rig) == first and rig.holds("n", "xy")

    assert (await rig.admin.propose(topology=flat(["n"], 2), apply=True)).pools == ()
    assert (await rig.status_when(lambda status: status.converged)).pools == ()


async def test_a_pool_without_demand_holds_nothing_up(rig):
    rig.settings = replace(rig.settings, policy=RolloutPolicy(inventory_wait=0.1, grace=0))
    await rig.start_coordinator(with_pool())
    await rig.start_agent("n")
    await rig.status_when(lambda status: status.nodes[0].live)
    await rig.upload(wants(n="x"))
    status = await rig.status_when(lambda status: status.converged)
    assert (status.version, status.pools[0].demand) == (1, None)
    with pytest.raises(CoordinatorError, match="no plan yet"):
        await rig.client.pool_plan()


async def test_demand_given_at_the_start_is_planned_once(rig):
    given = {"": PoolDemand.from_rows(DEMAND.items())}
    await rig.start_coordinator(with_pool(), pool_demand=given)
    await rig.status_when(lambda status: status.plan.pools, 120)
    await rig.admin.propose(pool_demand={"vod": {"a": 1}}, apply=True)
    await rig.stop()
    await rig.start_coordinator(with_pool())
    assert not rig.running.coordinator.starting
    assert (await rig.client.status()).pools[0].demand == 1


async def test_bad_pool_input_is_refused_and_changes_nothing(rig):
    pools = [Pool("vod", [Disk("d1", 1, 1)]), Pool("live", [Disk("d2", 1, 1)])]
    await rig.start_coordinator(flat(["n"], 2, pools=pools))
    for demand, cause in (
        ({"vdo": {"a": 1}}, "not a pool"),
        ({"": {"a": 1}}, "several pools"),
        ({"vod": {"a": -1}}, "whole number"),
        ({"vod": {"": 1}}, "object"),
    ):
        with pytest.raises(InputError, match=cause):
            await rig.admin.propose(pool_demand=demand, apply=True)
    with pytest.raises(InputError, match="not a pool"):
        await rig.client.lookup_disks("a", pool="vdo")
    assert (await rig.client.status()).version == 0


async def test_the_commands_upload_show_and_download_pools(rig, cli, tmp_path):
    async def run(*arguments):
        outcome = await asyncio.to_thread(cli, *arguments, "--coordinator", rig.address)
        assert outcome.code == 0, outcome
        return outcome.out

    await start(rig)
    (table := tmp_path / "pools.csv").write_text("pool,object,demand\nvod,007,9\nvod,007,6\n")
    assert "serves 15 of 15 clients" in await run("upload", "--pool-demand", str(table))
    plan = await held(rig)
    assert "Pool vod: serves 15 of 15 clients" in await run("status")
    (found,) = json.loads(await run("where", "007", "--json"))["objects"]
    assert {disk["disk"]: disk["share"] for disk in found["disks"]} == pytest.approx(plan.shares("007"))
    await run("download", "--pool-plan", str(tmp_path / "plan.csv"))
    assert read_pool_plan(tmp_path / "plan.csv") == plan
