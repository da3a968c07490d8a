"""Faults around filling that users of similar systems have met."""

import asyncio
import errno
import gzip
import os
import time
from pathlib import Path

from aiohttp import web

from nearcopy.model import Demand, Plan
from nearcopy_agent.decisions.room import Limits
from nearcopy_agent.storage import files
from tests.system.harness import content, flat, regions, sha256, until, wants


def failures(status):
    return {failure.object: failure.reason for node in status.nodes for failure in node.failures}


async def test_a_new_plan_during_a_slow_fill_wins(rig):
    await rig.start(flat("a", 2))
    slow = rig.origin.hold("x")
    await rig.upload(wants(a="xy"))
    await until(lambda: rig.origin.hits["x"])
    await rig.roll_out(wants(a="pq"))
    slow.set()
    await until(lambda: rig.holds("a", "pq"))
    assert await rig.client.contents("a") == ["p", "q"]


async def test_status_names_an_object_that_stalls_and_one_that_is_missing(rig, cli):
    await rig.start(flat("a", 5), fetch_timeout=1)
    stall, rig.origin.objects["m"] = rig.origin.hold("s"), None
    await rig.upload(wants(a="msxyz"))
    status = await rig.status_when(lambda status: (status.nodes[0].present, status.nodes[0].failed) == (3, 2))
    assert failures(status) == {"m": "origin: not found (HTTP 404)", "s": "origin: it stalled, and timed out"}
    shown = await asyncio.to_thread(cli, "status", "--coordinator", rig.address, "--wait", 0.1)
    assert shown.code == 1 and all(reason in shown.out for reason in failures(status).values())
    assert [(await rig.get("a", name)).status for name in "ms"] == [404, 504]

    stall.set()
    del rig.origin.objects["m"]
    assert failures(await rig.converged()) == {}


async def test_files_deleted_or_altered_behind_an_agents_back_are_fetched_again(rig):
    await rig.start(flat("a", 4), wants(a="wxyz"))
    paths = {name: path for name in "wxyz" for path in rig.files("a") if path.read_bytes() == content(name)}
    gates = [rig.origin.hold(name) for name in "xy"]
    paths["x"].unlink()
    before = paths["y"].stat()
    paths["y"].write_bytes(content("other"))
    os.utime(paths["y"], ns=(before.st_atime_ns, before.st_mtime_ns))
    paths["z"].touch()
    status = await rig.status_when(lambda status: status.nodes[0].present == 2)
    assert not status.converged and await rig.client.contents("a") == ["w", "z"]
    for gate in gates:
        gate.set()
    await rig.converged()
    assert rig.holds("a", "wxyz") and rig.origin.hits == {"w": 1, "x": 2, "y": 2, "z": 1}


async def test_an_altered_file_is_not_served_even_before_an_audit_finds_it(rig):
    await rig.start(flat("a", 1), wants(a="x"), audit_interval=1000)
    await asyncio.sleep(0.1)
    rig.files("a")[0].write_bytes(content("other"))
    assert (await rig.get("a", "x")).body == content("x")


def raw(head, body):
    async def answer(request):
        request.transport.write(b"HTTP/1.1 " + head.encode() + b"\r\nConnection: close\r\n\r\n" + body)
        request.transport.close()
        return web.Response()

    return answer


RIGHT = content("x")
ZIPPED = gzip.compress(RIGHT)
BAD_ANSWERS = {
    "short": (raw("200 OK\r\nContent-Length: 1000", RIGHT[:500]), "truncated"),
    "short chunked": (
        raw("200 OK\r\nTransfer-Encoding: chunked", b"1f4\r\n" + RIGHT[:500] + b"\r\n"),
        "truncated",
    ),
    "no length": (raw("200 OK", RIGHT[:500]), "without a length"),
    "coded transfer": (raw("200 OK\r\nTransfer-Encoding: gzip", ZIPPED), "transfer coding"),
    "not HTTP": (raw("two hundred", b""), "not valid HTTP"),
    "unasked part": (
        raw("206 Part\r\nContent-Range: bytes 0-9/1000\r\nContent-Length: 10", RIGHT[:10]),
        "206",
    ),
    "error page": (raw("503 Busy\r\nContent-Length: 4", b"oops"), "503"),
    "changed byte": (bytes([RIGHT[0] ^ 1]) + RIGHT[1:], "SHA-256"),
}


async def test_a_wrong_answer_from_the_origin_is_never_stored_or_served(rig):
    await rig.start(flat("a", len(BAD_ANSWERS)))
    for name, (answer, _) in BAD_ANSWERS.items():
        rig.origin.objects[name] = rig.origin.objects[f"unplanned {name}"] = answer
    await rig.admin.record_digests(dict.fromkeys(["changed byte", "unplanned changed byte"], sha256(RIGHT)))
    await rig.upload(wants(a=BAD_ANSWERS))
    status = await rig.status_when(lambda status: status.nodes[0].failed == len(BAD_ANSWERS))
    for name, (_, reason) in BAD_ANSWERS.items():
        assert reason in failures(status)[name]
        for asked in (name, f"unplanned {name}"):
            assert (await rig.get("a", asked)).status == 502
            assert (await rig.get("a", asked, headers={"Range": "bytes=0-4"})).status == 502
    assert not [*rig.cache("a").glob("objects/*/*")]

    rig.origin.objects = dict.fromkeys(BAD_ANSWERS, RIGHT)
    await rig.converged()
    assert [path.read_bytes() for path in rig.files("a")] == [RIGHT] * len(BAD_ANSWERS)


async def test_an_origin_that_ignores_range_still_gives_the_right_bytes(rig):
    rig.origin.objects = {"x": RIGHT, "plain": RIGHT}
    await rig.start(flat("a", 1), wants(a="x"))
    for name in rig.origin.objects:
        part = await rig.get("a", name, headers={"Range": "bytes=10-19"})
        assert (part.status, part.body, part.headers["Content-Range"]) == (
            206,
            RIGHT[10:20],
            "bytes 10-19/1000",
        )


async def test_two_nearly_full_nodes_swap_contents_within_their_quotas(rig, monkeypatch):
    size, peak, write = 50_000, {"a": 0, "b": 0}, files._write_all

    def measured(descriptor, offset, data):
        write(descriptor, offset, data)
        for node in peak:
            # Only the thread that is here changes these files.
            if rig.cache(node) in Path(f"/proc/self/fd/{descriptor}").resolve().parents:
                peak[node] = max(peak[node], sum(path.stat().st_size for path in rig.files(node)))

    monkeypatch.setattr(files, "_write_all", measured)
    left, right = ([f"{side}{i}" for i in range(19)] for side in "lr")
    sizes = dict.fromkeys(left + right, size)
    rig.origin.objects = {name: content(name, size) for name in sizes}
    await rig.start(flat("ab", 20 * size + 100, unit="bytes"), wants(sizes, a=left, b=right))
    await rig.roll_out(wants(sizes, a=right, b=left))
    assert set(await rig.client.contents("a")) >= set(right) and set(await rig.client.contents("b")) >= set(
        left
    )
    assert all(19 * size <= used <= 20 * size + 100 for used in peak.values())


async def test_an_object_larger_than_planned_does_not_break_the_quota(rig):
    await rig.start(flat("a", 2000, unit="bytes"))
    rig.origin.objects["liar"] = content("liar", 5000)
    await rig.upload(wants({"liar": 1000, "x": 1000}, a=["liar", "x"]))
    status = await rig.status_when(lambda status: status.nodes[0].failed and status.nodes[0].present)
    assert "no room" in failures(status)["liar"] and rig.holds("a", "x")
    assert (await rig.get("a", "liar")).body == content("liar", 5000)


async def test_a_full_disk_is_reported_and_recovered_from(rig, monkeypatch):
    await rig.start(flat("a", 3), wants(a="x"))
    write = files._write_all

    def full(descriptor, offset, data):
        write(descriptor, offset, data[:10])
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(files, "_write_all", full)
        await rig.upload(wants(a="xyz"))
        status = await rig.status_when(lambda status: status.nodes[0].failed == 2)
        assert failures(status) == dict.fromkeys("yz", "cannot write it (No space left on device)")
        assert (await rig.get("a", "y")).body == content("y")
        await until(lambda: rig.holds("a", "x"))
    await rig.converged()
    assert rig.holds("a", "xyz")


async def test_twenty_agents_fetch_a_new_object_once_a_region_and_under_the_rate_cap(rig):
    topology, rate = regions(4, 5, 1), 1_000_000
    await rig.start(topology, rate=rate)
    rig.origin.objects["new"] = new = content("new", rate)
    await rig.upload(Demand.from_rows([(node, "new", 1) for node in topology.nodes]))
    began = time.monotonic()
    await rig.converged()
    assert 1 <= rig.origin.hits["new"] <= 4
    assert time.monotonic() - began > 1.5  # a second for the seeders, and then one for the rest
    assert all([path.read_bytes() for path in rig.files(node)] == [new] for node in topology.nodes)


async def test_concurrency_is_bounded(rig):
    await rig.start(flat("a", 6), limits=Limits(concurrency=2))
    gates = [rig.origin.hold(name) for name in "uvwxyz"]
    await rig.upload(wants(a="uvwxyz"))
    await until(lambda: rig.origin.hits.total() >= 2)
    await asyncio.sleep(0.3)
    assert rig.origin.hits.total() == 2
    for gate in gates:
        gate.set()
    await rig.converged()


async def test_an_agent_rejects_a_share_past_its_own_ceiling_and_keeps_the_last(rig):
    sizes = dict.fromkeys("xyz", 1000)
    await rig.start(flat("a", 2000, unit="bytes"), wants(sizes, a="x"), limits=Limits(max_bytes=1500))
    by_hand = Plan.from_rows([("a", "y"), ("a", "z")])
    await rig.admin.propose(demand=wants(sizes, a="yz"), plan=by_hand, apply=True)
    node = (await rig.status_when(lambda status: status.nodes[0].rejection)).nodes[0]
    assert "--max-bytes" in node.rejection and node.accepted == 1 and rig.holds("a", "x")
    assert (await rig.roll_out(wants(sizes, a="yz"))).copies == 1  # The planner knows of the ceiling.
