"""Slow clients, a silent origin and a full disk hurt only their own requests."""

import asyncio
import resource
import socket
import subprocess

import pytest

from nearcopy.model import Disk, Group, Node, Pool, Topology
from nearcopy.model.pools import PoolDemand
from tests.faults.agents import disk_usage, group
from tests.faults.parties import MIB, Download, Stored, noise
from tests.system.harness import until, wants

BIG = noise(1, 24 * MIB)


@pytest.fixture(autouse=True)
def many_files():
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 4096)), hard))


async def test_a_quick_client_does_not_wait_for_a_slow_one(agents):
    agents.origin.default = Stored(BIG)
    await agents.start(group(60, a=100, b=0))
    for node in "ab":  # through the disk, and through memory
        slow = await Download().start(agents.urls[node], node)
        await slow.read(MIB)
        assert (await agents.get(node, node)).body == BIG  # while the slow one reads nothing
        assert await slow.finish() == BIG
    assert agents.origin.requests["a"] == 1


async def test_stalled_readers_leave_room_for_others_and_the_limit_refuses_at_once(agents):
    agents.origin.default, agents.origin.objects["held"] = Stored(BIG), Stored(BIG[:MIB])
    await agents.start(group(a=100), "--max-requests", 344)
    await agents.hold(a=["held"])
    before = agents.process("a").memory_info().rss
    stalled = await asyncio.gather(*(Download().start(agents.urls["a"], f"o{n}") for n in range(256)))
    await asyncio.gather(*(download.read(200_000) for download in stalled))
    assert (await agents.get("a", "another")).body == BIG
    assert agents.process("a").memory_info().rss - before < 250 * MIB
    assert disk_usage(agents.folder("a")) <= 100 * MIB

    stalled += [await Download().start(agents.urls["a"], f"p{n}") for n in range(3)]
    assert stalled[-1].status == 503 and "Retry-After: 1" in stalled[-1].head
    assert (await agents.get("a", "held")).body == BIG[:MIB]
    for download in stalled[4:]:
        download.close()
    assert [await download.finish() for download in stalled[:4]] == [BIG] * 4
    await agents.metric_when("a", "open_requests", 0)


async def test_a_silent_origin_does_not_hold_up_a_peers_object(agents):
    agents.origin.objects["x"], agents.origin.default = Stored(BIG), Stored(b"late", gate=asyncio.Event())
    await agents.start(group(60, a=0, b=30), "--fetch-timeout", 600)
    await agents.hold(b=["x"])
    waiting = [asyncio.create_task(Download().start(agents.urls["a"], f"o{n}")) for n in range(300)]
    await until(lambda: agents.origin.requests.total() == 301)
    assert (await agents.get("a", "x")).body == BIG and not any(task.done() for task in waiting)
    agents.origin.default.gate.set()
    assert {await (await task).finish() for task in waiting} == {b"late"}


async def test_idle_connections_past_the_limit_on_files_do_not_stop_hits(agents):
    agents.origin.default = agents.origin.objects["x"] = Stored(BIG[:MIB])
    await agents.start(group(a=2), wrapper=["prlimit", "--nofile=1024:1024"])
    await agents.hold(a=["x"])
    idle = [
        socket.create_connection(("127.0.0.1", int(agents.urls["a"].rpartition(":")[2]))) for _ in range(1100)
    ]
    for name in ("x", "miss"):
        assert await (await Download().start(agents.urls["a"], name)).finish() == BIG[:MIB]
    assert agents.daemons["a"].log.stat().st_size < 10_000
    for connection in idle:
        connection.close()


async def test_a_warning_that_repeats_is_logged_only_a_few_times(agents):
    await agents.start(group(a=1))
    await agents.rig.upload(wants(dict.fromkeys(names := [f"absent{n}" for n in range(200)], 1), a=names))
    await agents.rig.status_when(lambda status: status.nodes[0].failed == 200)
    assert 20 <= sum(event["event"] == "fill failed" for event in agents.daemons["a"].events()) <= 60


@pytest.fixture
def small_disk(tmp_path):
    (folder := tmp_path / "a").mkdir()
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=20m", "none", folder], capture_output=True
    ).returncode:
        pytest.skip("needs the right to mount a small file system")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


def fill_up(folder):
    with (folder / "filler").open("ab", buffering=0) as file, pytest.raises(OSError, match="No space"):
        for _ in range(10_000):
            file.write(bytes(4096))


@pytest.mark.parametrize("kill", [False, True])
async def test_on_a_full_disk_an_agent_starts_serves_passes_misses_and_makes_room(small_disk, agents, kill):
    agents.origin.objects = {name: Stored(noise(name, 6 * MIB)) for name in ("planned", "spare")}
    agents.origin.objects["next"] = Stored(BIG[: 5 * MIB])
    agents.origin.default = Stored(BIG)
    await agents.start(group(a=100))
    await agents.hold(a=["planned"])
    await agents.get("a", "spare")
    await agents.metric_when("a", "held_objects", 2)
    await asyncio.to_thread(agents.daemons["a"].kill if kill else agents.daemons["a"].terminate)
    fill_up(small_disk)
    await agents.start_again("a")
    for name in ("planned", "spare"):
        answer = await agents.get("a", name)
        assert (answer.body, answer.headers["Nearcopy-Source"]) == (agents.origin.objects[name].data, "local")
    await agents.hold(a=["planned", "next"])
    assert (await agents.get("a", "next")).headers["Nearcopy-Source"] == "local"
    fill_up(small_disk)
    assert (await agents.get("a", "miss")).body == BIG and agents.origin.requests["miss"] <= 2


async def test_a_disk_that_refuses_writes_lets_misses_pass(small_disk, agents):
    agents.origin.default = Stored(BIG)
    await agents.start(group(a=100))
    for name in ("objects", "drafts"):
        (small_disk / name).write_text("not a folder")
    assert [(await agents.get("a", name)).body for name in "xy"] == [BIG] * 2


@pytest.mark.parametrize(("grace", "pause", "finished"), [(100, 6.5, True), (0.5, 0, False)])
async def test_downloads_get_the_grace_period_after_sigterm_and_no_more(agents, grace, pause, finished):
    agents.origin.default = agents.origin.objects["held"] = Stored(BIG)
    await agents.start(group(a=30), "--shutdown-grace", grace)
    await agents.hold(a=["held"])
    downloads = [await Download().start(agents.urls["a"], name) for name in ("held", "miss")]
    (popen := agents.daemons["a"].popen).terminate()
    await agents.rig.status_when(lambda status: not status.nodes[0].live, 10)
    await asyncio.sleep(pause)
    await until(lambda: (popen.poll() is None) == finished)
    assert [await download.finish() == BIG for download in downloads] == [finished] * 2
    await until(lambda: popen.poll() == 0)


async def test_a_client_that_stops_reading_gives_up_its_place_on_a_disk(agents):
    agents.origin.objects["x"] = Stored(BIG)
    topology = Topology(Group("all", 10, [Node("a", 1)]), 100, pools=(Pool("pool", (Disk("d", 1, 1),)),))
    await agents.start(topology, "--send-timeout", 1)
    await agents.rig.admin.propose(pool_demand={"pool": PoolDemand.from_rows([("x", 1)])}, apply=True)
    await agents.rig.status_when(lambda status: status.converged and status.nodes[1].present)
    stuck = await Download().start(agents.urls["d"], "x")
    assert "Source: local" in stuck.head and (await agents.get("d", "x")).status == 503
    await agents.metric_when("d", "open_requests", 0)
    assert (await agents.get("d", "x")).body == BIG and await stuck.finish() is None
