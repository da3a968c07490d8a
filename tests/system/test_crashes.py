"""Real processes, really killed."""

import asyncio
import http.client
import json
import random
import subprocess
import sys
import threading
import time
import urllib.request
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psutil
import pytest
from aiohttp import web

from nearcopy.client import Admin, Client, CoordinatorError
from nearcopy.formats import write_demand, write_topology
from nearcopy.model import Spread
from nearcopy_coordinator.storage.database import Store
from nearcopy_coordinator.storage.sqlite_file import FILE_NAME, SqliteFile
from tests.system.harness import Threaded, content, flat, sha256, until, wants
from tests.system.processes import Processes, is_alive, wait_until

DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def read(url):
    """The body, or None if the answer was not complete."""
    with suppress(OSError, http.client.HTTPException), DIRECT.open(url, timeout=20) as response:
        return response.read()
    return None


def settled(client):
    def status():
        with suppress(CoordinatorError):
            return (found := client.status()).converged and found

    return wait_until(status, 120)


def directory_origin(folder, objects):
    (origin := folder / "origin").mkdir()
    for name, data in objects.items():
        (origin / name).write_bytes(data)
    return origin


@pytest.mark.parametrize("kills", [16, pytest.param(50, marks=pytest.mark.soak)])
def test_kills_under_read_load_lose_no_write_and_serve_no_wrong_byte(tmp_path, kills):
    rng, stop = random.Random(5), threading.Event()
    objects = {f"o{i}": content(f"o{i}", rng.randrange(600_000)) for i in range(24)}
    names, origin = [*objects], directory_origin(tmp_path, objects)
    versions, digests, reads = {}, {}, Counter()

    def reader():
        choose = random.Random(6).choice
        for _ in range(100_000):
            if stop.wait(0.01):
                return
            body = read(f"{choose([*fleet.urls.values()])}/objects/{(name := choose(names))}")
            reads["failed" if body is None else "right" if body == objects[name] else "wrong"] += 1

    def writer():
        """Flip between two plans, so that copies are always moving, and write to the catalog."""
        for turn in range(10_000):
            if stop.wait(0.15):
                return
            with suppress(CoordinatorError):
                source = 1 + turn % 2
                versions[admin.rollback(source).version] = source
                admin.purge(name := names[turn % len(names)], sha256=sha256(objects[name]))
                admin.record_digests(entry := {f"extra{turn}": sha256(b"%d" % turn)})
                digests.update(entry)

    with Processes(tmp_path) as fleet, Admin(fleet.address, retries=30, timeout=60) as admin:
        daemons = [fleet.coordinator(flat("abc", 6), "--retain", 1000, "--grace", 600, "--wave", 100)]
        daemons += [fleet.agent(node, origin, "--rate", "8MB") for node in "abc"]
        plans = {}
        for shift in (0, 9):
            order = names[shift:] + names[:shift]
            summary = admin.propose(demand=wants(a=order[:6], b=order[6:12], c=order[12:18]), apply=True)
            plans[summary.version] = admin.plan()
        settled(admin)

        with ThreadPoolExecutor() as pool:
            loads = [pool.submit(reader), pool.submit(writer)]
            try:
                for _ in range(kills // 2):
                    for victim in (victims := rng.sample(daemons, 2)):
                        time.sleep(rng.uniform(0, 0.25))
                        victim.kill()
                        victim.start()
                    for victim in victims:
                        victim.wait_until_listening()
            finally:
                stop.set()
        for load in loads:
            load.result()

        status = settled(admin)
        for node, name in (plan := admin.plan()):
            assert read(f"{fleet.urls[node]}/objects/{name}") == objects[name]
        assert plan in plans.values() and status.version >= max(versions)
        assert [daemon.terminate() for daemon in daemons] == [0] * 4

    assert reads["wrong"] == 0 and reads["right"] > 2 * kills and len(versions) > kills // 10
    store = Store(SqliteFile(tmp_path / "state" / FILE_NAME), 1000)
    assert all(
        store.version(version).plan == store.version(source).plan for version, source in versions.items()
    )
    assert digests.items() <= {name: info.sha256 for name, info in store.catalog().items()}.items()
    store.close()
    assert not [*tmp_path.glob("*/drafts/*")]


async def test_a_rollout_resumes_after_its_coordinator_is_killed_and_downloads_nothing_twice(rig):
    with Processes(rig.folder) as fleet, Admin(fleet.address, retries=30, timeout=60) as client:
        coordinator, admin = fleet.coordinator(flat("abc", 2), "--wave", 1), Threaded(client)
        rig.address = fleet.address
        for node in "abc":
            await rig.start_agent(node)
        await admin.propose(demand=wants(a="mn", b="op", c="qr"), apply=True)
        await asyncio.to_thread(settled, client)

        gates = [rig.origin.hold(name) for name in "uwy"]
        await admin.propose(demand=wants(a="uv", b="wx", c="yz"), apply=True)
        await until(lambda: sum(rig.origin.hits[name] for name in "uwy"))
        status = await admin.status()
        assert (status.wave, status.waves) == (1, 3)
        assert sorted(node.accepted for node in status.nodes)[:2] == [1, 1]

        helpers = psutil.Process(coordinator.popen.pid).children(recursive=True)
        coordinator.kill()
        for gate in gates:
            gate.set()
        await until(lambda: helpers and not any(map(is_alive, helpers)))
        coordinator.start()
        assert (await asyncio.to_thread(settled, client)).version == 2
    assert rig.origin.hits == Counter("mnopqruvwxyz")
    assert sum(agent.counts.fills.total() for agent in rig.agents.values()) == 12


async def test_an_agent_killed_while_writing_never_serves_the_half_file(rig):
    whole, release = content("x", 6_000_000), asyncio.Event()

    async def halting(request):
        await (response := web.StreamResponse(headers={"Content-Length": str(len(whole))})).prepare(request)
        await response.write(whole[:1_000_000])
        await release.wait()
        await response.write(whole[1_000_000:])
        return response

    rig.origin.objects["x"] = halting
    await rig.start_coordinator(flat("a", 2))
    await rig.upload(wants(a="xy"))
    with Processes(rig.folder / "caches") as fleet:
        fleet.folder.mkdir()
        fleet.address = rig.address
        agent = fleet.agent("a", rig.origin.url)
        await rig.status_when(lambda status: status.nodes[0].present == 1)
        await until(lambda: any(path.stat().st_size > 500_000 for path in rig.cache("a").glob("drafts/*")))
        agent.kill()
        await rig.stop()
        release.set()
        agent.start()
        await asyncio.to_thread(agent.wait_until_listening)
        await until(lambda: rig.holds("a", "y"))
        for name, expected in (("x", whole), ("y", content("y"))):
            assert await asyncio.to_thread(read, f"{fleet.urls['a']}/objects/{name}") == expected
        assert rig.origin.hits["y"] == 1


async def test_an_object_far_larger_than_the_agents_memory_streams(rig):
    block, blocks = content("block", 1 << 20), 300

    async def huge(request):
        await (response := web.StreamResponse(headers={"Content-Length": str(blocks << 20)})).prepare(request)
        for _ in range(blocks):
            await response.write(block)
        return response

    rig.origin.objects = {"planned": huge, "relayed": huge}
    await rig.start_coordinator(flat("a", 1))
    await rig.upload(wants(a=["planned"]))
    with Processes(rig.folder) as fleet:
        fleet.address = rig.address
        process, peak = psutil.Process(fleet.agent("a", rig.origin.url).popen.pid), 0

        def sample():
            nonlocal peak
            peak = max(peak, process.memory_info().rss)

        await rig.status_when(lambda status: sample() or status.converged, 120)
        for name in rig.origin.objects:
            async with rig.http.get(f"{fleet.urls['a']}/objects/{name}") as response:
                for _ in range(blocks):
                    assert await response.content.readexactly(len(block)) == block
                    sample()
    assert peak < (blocks << 20) / 2
    for path in rig.folder.glob("a/objects/*/*"):
        path.unlink()


@pytest.mark.parametrize(("engine", "ending"), [("ray", "terminate"), ("local", "kill")])
def test_up_fills_a_fleet_and_leaves_no_process_behind(tmp_path, engine, ending):
    nodes = ["../a", "-B b"]
    origin = directory_origin(tmp_path, {name: content(name) for name in "xy"})
    write_topology(tmp_path / "topology.yaml", flat(nodes, 1))
    write_demand(tmp_path / "demand.csv", wants(**dict(zip(nodes, "xy", strict=True))))
    arguments = f"up topology.yaml demand.csv --state state --listen 127.0.0.1:0 --json --engine {engine}"
    command = [sys.executable, "-m", "nearcopy", *arguments.split(), "--origin", origin]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE) as up:
        try:
            with Client(json.loads(up.stdout.readline())["coordinator"]) as client:
                status = settled(client)
            assert [read(f"{node.url}/objects/x") for node in status.nodes] == [content("x")] * 2
            family = psutil.Process(up.pid).children(recursive=True)
            assert any("raylet" in process.name() for process in family) == (engine == "ray")
        finally:
            getattr(up, ending)()
        assert up.wait(60) == (0 if ending == "terminate" else -9) and up.stdout.read() == b""
    wait_until(lambda: not any(map(is_alive, family)))
    assert len([*tmp_path.glob("state/agents/*/objects/*/*")]) == 2


def test_up_refuses_inputs_that_no_plan_can_satisfy(tmp_path):
    write_topology(
        tmp_path / "topology.yaml", flat("a", 1, rules=[Spread(name="twice", object="x", copies=2)])
    )
    write_demand(tmp_path / "demand.csv", wants(a="x"))
    arguments = "up topology.yaml demand.csv --origin . --state state --listen 127.0.0.1:0 --engine local"
    command = [sys.executable, "-m", "nearcopy", *arguments.split()]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert ended.returncode == 2 and "twice" in ended.stderr and "Traceback" not in ended.stderr
