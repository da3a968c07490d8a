import asyncio
import subprocess
import sys
import time

import pytest

from nearcopy import InputError
from nearcopy.client import AsyncClient, Client, CoordinatorError, Holder, WatchingClient
from nearcopy.model import Demand
from tests.system.harness import Threaded, flat, regions, until, wants
from tests.system.processes import free_port


async def test_every_client_gives_the_same_nearest_holders(rig):
    await rig.start(regions(2, 2, 1))
    demand = Demand.from_rows([("r0n1", "x", 9), ("r1n0", "x", 9)])
    await rig.admin.propose(demand=demand, drain=["r0n0", "r1n1"], apply=True)
    await rig.converged()
    expected = [Holder("r1n0", rig.agents["r1n0"].url, 5), Holder("r0n1", rig.agents["r0n1"].url, 60)]
    with Client(rig.address) as sync, await asyncio.to_thread(WatchingClient, rig.address) as watcher:
        for client in (rig.client, Threaded(sync), Threaded(watcher)):
            assert await client.lookup("x", node="r1n1") == expected
            assert await client.lookup("x", node="r1n1", limit=1) == expected[:1]
            assert await client.lookup("y") == []
            for bad in ({"node": "nowhere"}, {"limit": 0}):
                with pytest.raises(InputError):
                    await client.lookup("x", **bad)
        for method, arguments in (("plan", ()), ("contents", ["r0n1"]), ("topology", ()), ("history", ())):
            assert await getattr(Threaded(sync), method)(*arguments) == await getattr(rig.client, method)(
                *arguments
            )
    many = await rig.client.lookup_many(["y", "x"] * 12_000 + ["é" * 4096] * 600, node="r1n1")
    assert many == [[], expected] * 12_000 + [[]] * 600


async def test_a_watcher_follows_changes_and_outlives_the_coordinator(rig):
    await rig.start(flat("a", 1), wants(a="x"))
    with await asyncio.to_thread(WatchingClient, rig.address) as watcher:
        await rig.upload(wants(a="y"))
        await until(lambda: watcher.lookup("y") and not watcher.lookup("x"))
        await rig.stop()
        await until(lambda: not watcher.connected)
        assert watcher.lookup("y")
        await rig.start_coordinator()
        await rig.upload(wants(a="z"))
        await until(lambda: watcher.connected and watcher.lookup("z") and not watcher.lookup("y"))


async def test_calls_are_retried_across_a_restart(rig):
    await rig.start(flat("a", 1), wants(a="x"))
    await rig.stop()
    with Client(rig.address, retries=20, timeout=30) as sync:
        async with AsyncClient(rig.address, retries=20, timeout=30) as client:
            calls = asyncio.gather(client.status(), Threaded(sync).status())
            await asyncio.sleep(0.3)
            await rig.start_coordinator()
            assert [status.version for status in await calls] == [1, 1]


def test_a_deadline_bounds_all_attempts(cli):
    address, began = f"127.0.0.1:{free_port()}", time.monotonic()
    with Client(address, timeout=0.3, retries=1000) as client, pytest.raises(CoordinatorError) as failure:
        client.status()
    with pytest.raises(CoordinatorError):
        WatchingClient(address, timeout=0.3)
    assert failure.value.code in ("UNAVAILABLE", "DEADLINE_EXCEEDED") and time.monotonic() - began < 20
    refused = cli("status", "--coordinator", address, "--timeout", 0.3)
    assert refused.code == 1 and address in refused.err and refused.err.count("\n") == 1


def test_the_agent_the_client_and_help_load_nothing_heavy():
    program = (
        "import sys, nearcopy.client, nearcopy_agent.daemon;"
        "from nearcopy.cli.main import build_app; build_app();"
        "print({'ray', 'numba', 'polars', 'scipy'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"
