"""What a real worker answers, beside an owner in the test's own process."""

import asyncio
import json
import os
import socket
from collections import Counter

import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from nearcopy.model import Disk, Group, Mirror, Node, Pool, Topology
from nearcopy.model.pools import PoolDemand
from nearcopy_agent.caching.objects import Objects
from nearcopy_agent.caching.request_book import RequestBook
from tests.faults.agents import group
from tests.faults.parties import MIB, FileServer, Stored, noise
from tests.system.harness import until, wants

pytestmark = pytest.mark.system

HELD = {"empty": b"", "tiny": noise(1, 1000), "small": noise(2, 50_000), "big": noise(3, 24 * MIB)}
BIG = HELD["big"]


@pytest.fixture
async def origin():
    async with FileServer().serving() as origin:
        origin.objects = {name: Stored(data) for name, data in HELD.items()}
        yield origin


@pytest.fixture
def start(rig, origin, links):
    async def start(**settings):
        demand = wants({name: len(data) or 1 for name, data in HELD.items()}, a=["tiny", "small", "big"])
        await rig.start(group(a=100), demand, origin=origin.url, workers=2, audit_interval=3600, **settings)
        return await links.to_worker(rig.agents["a"].url, source="127.0.0.9")

    return start


async def test_a_worker_answers_hits_itself(start, monkeypatch):
    link = await start()
    assert await link.get("empty") == (200, "origin", b"")
    monkeypatch.delattr(Objects, "open")
    for name in ["tiny", "small", "big"] * 2:
        assert await link.get(name) == (200, "local", HELD[name])
        assert await link.get(f"/{name}", Range="bytes=5-9") == (206, "local", HELD[name][5:10])
        head = await link.ask(f"/objects/{name}", "HEAD")
        assert (head.headers["Content-Length"], head.body) == (str(len(HELD[name])), b"")
        assert (await link.get(name, **{"If-None-Match": head.headers["ETag"]}))[0] == 304


async def test_counts_and_the_log_are_as_with_one_process(rig, start, origin, tmp_path):
    link = await start(access_log=(log := tmp_path / "access.log"))
    origin.objects["miss"] = Stored(b"missed")
    for name in ("tiny", "tiny", "big", "miss", "absent"):
        await link.get(name, **{"X-Forwarded-For": "192.0.2.1"})
    await until(lambda: len(log.read_text().splitlines()) == 5)
    lines = [json.loads(line) for line in log.read_text().splitlines()]
    assert {line["client"] for line in lines} == {"127.0.0.9"}
    assert [(line["object"], line["source"], line["bytes"]) for line in lines] == [
        ("tiny", "local", 1000),
        ("tiny", "local", 1000),
        ("big", "local", len(BIG)),
        ("miss", "origin", 6),
        ("absent", "none", 0),
    ]
    assert +rig.agents["a"].counts.requests == {"local": 3, "origin": 1, "none": 1}
    assert b'nearcopy_agent_requests_total{source="local"} 3.0' in (await link.ask("/metrics")).body


async def test_the_policy_hears_of_a_workers_hits(start, monkeypatch):
    hits = Counter()
    monkeypatch.setattr(
        RequestBook, "hit", lambda _, name, size, read, count: hits.update({(name, size): count})
    )
    link = await start()
    for name in ("tiny", "big", "tiny", "tiny"):
        await link.get(name)
    await link.ask("/objects/big", "HEAD")
    await link.ask("/healthz")
    assert hits == {("tiny", 1000): 3, ("big", len(BIG)): 1}


async def test_the_owners_answers_pass_unchanged(rig, start, origin):
    link = await start()
    origin.objects["chunks"] = Stored(BIG[: 3 * MIB], chunked=True, headers={"Cache-Control": "no-store"})
    assert await link.get("chunks") == (200, "origin", BIG[: 3 * MIB])
    for method, path in [("GET", "/healthz"), ("HEAD", "/x"), ("GET", "/objects/%ff"), ("PUT", "/objects/x")]:
        ours, owners = await link.ask(path, method), await rig.request("a", path, method)
        assert (ours.status, ours.body) == (owners.status, owners.body)
        assert set(ours.headers) == set(owners.headers)
    link.connection.sock.sendall(b"GET /objects/chunks HTTP/1.0\r\n\r\n")
    with link.connection.sock.makefile("rb") as stream:
        assert (await asyncio.to_thread(stream.read)).partition(b"\r\n\r\n")[2] == BIG[: 3 * MIB]


@pytest.mark.parametrize("name", ["tiny", "big"])
async def test_a_purged_copy_is_not_served_even_by_a_worker_that_slept_through_it(rig, start, origin, name):
    link = await start()
    assert await link.get(name) == (200, "local", HELD[name])
    link.process.suspend()
    asked = asyncio.create_task(link.get(name))
    origin.objects[name] = Stored(new := HELD[name][::-1], etag='"2"')
    await rig.admin.purge(name)
    await until(lambda: rig.agents["a"].node.info(name).generation)
    link.process.resume()
    assert (await asked)[2] == new


async def test_nothing_is_served_while_the_coordinator_refuses_the_agent(rig, start):
    link = await start()
    assert (await link.get("tiny"))[0] == 200
    await rig.stop()
    rig.agents["a"].link.set_refusal("another agent speaks for its node")
    assert (await link.get("tiny"))[0] == 503
    rig.agents["a"].link.set_refusal("")
    assert (await link.get("tiny"))[0] == 200


@pytest.mark.parametrize("offset", [5, 20 * MIB])
async def test_a_damaged_copy_is_continued_with_the_right_bytes(rig, start, offset):
    link = await start()
    (path,) = [each for each in rig.cache("a").glob("objects/*/*") if each.stat().st_size == len(BIG)]
    assert await link.get("big") == (200, "local", BIG)
    with path.open("r+b") as file:
        os.pwrite(file.fileno(), b"damage", offset)
    assert (await link.get("big"))[2] == BIG
    assert rig.agents["a"].counts.damaged == 1
    assert (await link.get("big"))[2] == BIG


HANGING = f"""
import time
from nearcopy_agent.storage.files import OpenFile
sound = OpenFile.checksum
OpenFile.checksum = lambda file, at, *rest: time.sleep(600) if at == {3 * MIB} else sound(file, at, *rest)
"""


async def test_an_answer_goes_on_when_the_drive_hangs_under_the_worker(rig, start, tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(HANGING)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    link = await start()
    for name in ("big", "big", "small", "tiny"):
        assert await link.get(name) == (200, "local", HELD[name])
    assert rig.agents["a"].counts.damaged == 0


@pytest.mark.parametrize("chunked", [False, True])
async def test_a_cut_off_answer_stays_cut_off(start, origin, chunked):
    link = await start()
    origin.objects["cut"] = Stored(BIG, etag=None, ranges=False, chunked=chunked, drop_after=20 * MIB)
    assert await link.get("cut") == (200, "origin", None)


@pytest.mark.parametrize("stored", [Stored(b"", gate=asyncio.Event()), Stored(BIG, rate=MIB / 4)])
async def test_a_client_that_leaves_frees_the_owners_request(rig, start, origin, stored):
    link = await start(fetch_timeout=600)
    origin.objects["slow"], limiter = stored, rig.agents["a"].limiter
    link.connection.request("GET", "/objects/slow")
    await until(lambda: origin.requests["slow"] and limiter.under_way == 1)
    link.connection.close()
    await until(lambda: limiter.under_way == 0)


async def test_max_requests_holds_for_the_agent_as_a_whole(rig, start, links):
    first = await start(max_requests=1)
    second = await links.to_worker(rig.agents["a"].url)
    await first.begin("/objects/big")
    assert b"nearcopy_agent_open_requests 1.0" in (await rig.request("a", "/metrics")).body
    assert ((await rig.get("a", "big")).status, (await second.get("big"))[0]) == (503, 503)
    assert await first.finish() == BIG
    await until(lambda: rig.agents["a"].limiter.under_way == 0)
    assert await second.get("big") == (200, "local", BIG)


async def test_a_disks_load_holds_for_the_agent_as_a_whole(rig, origin, links):
    topology = Topology(Group("all", 10, [Node("a", 1)]), 100, pools=(Pool("pool", (Disk("d", 1, 1),)),))
    await rig.start_coordinator(topology)
    await rig.start_agent("d", origin=origin.url, workers=2)
    await rig.admin.propose(pool_demand={"pool": PoolDemand.from_rows([("big", 1)])}, apply=True)
    await rig.status_when(lambda status: status.nodes[1].present)
    link = await links.to_worker(rig.agents["d"].url)
    assert (await link.begin("/objects/big")).status == 200
    assert (await rig.get("d", "big")).status == 503
    assert await link.finish() == BIG


async def test_request_bodies_reach_a_mirrors_upstream(rig, links):
    async def echo(request):
        return web.Response(body=await request.content.read())

    async with RawTestServer(echo) as upstream:
        mirror = Mirror(path="/m", kind="http", url=str(upstream.make_url("")))
        await rig.start(
            Topology(Group("all", 5, [Node("a", MIB)]), 100, "bytes", mirrors=[mirror]), workers=2
        )
        url, data = rig.agents["a"].url, BIG[: 3 * MIB]
        for body in (data, iter([data[:10], data[10:]])):
            answer = await (await links.to_worker(url)).ask("/m/x", "POST", body)
            assert (answer.status, answer.body) == (200, data)

        for path, first_line in (("/m/x", b"HTTP/1.1 100"), ("/nowhere", b"HTTP/1.1 405")):
            sock = (await links.to_worker(url)).connection.sock
            head = f"POST {path} HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\nExpect: 100-continue\r\n\r\n"
            sock.sendall(head.encode())
            assert (await asyncio.to_thread(sock.recv, 4096)).startswith(first_line)
            sock.shutdown(socket.SHUT_RDWR)
        await until(lambda: rig.agents["a"].limiter.under_way == 0)
