"""The agent's HTTP port."""

import asyncio
import threading

import aiohttp
import pytest
from aiohttp import web

from nearcopy.model import Demand
from nearcopy_agent.decisions.sizes import PIECE_BYTES, SMALL_BYTES
from nearcopy_agent.fetching.peer_protocol import PEER, SEED
from nearcopy_agent.storage.folder import Folder
from tests.system.harness import content, flat, regions, sha256, until, wants

MODIFIED, EARLIER = "Sat, 01 Jul 1995 00:00:00 GMT", "Fri, 30 Jun 1995 00:00:00 GMT"
LARGE = content("large", SMALL_BYTES * 3)


@pytest.mark.parametrize(("name", "source"), [("x", "local"), ("y", "peer"), ("z", "origin")])
async def test_head_range_and_conditions_work_wherever_the_object_is(rig, name, source):
    await rig.start(flat("ab", 1), wants(a="x", b="y"))
    whole, etag = content(name), f'"{sha256(content(name))}"'
    for method, body in (("GET", whole), ("HEAD", b"")):
        answer = await rig.get("a", name, method=method)
        assert (answer.status, answer.body) == (200, body)
        expected = {"Content-Type": "video/x-test", "Content-Length": "1000", "Nearcopy-Source": source}
        expected |= {"ETag": etag, "Last-Modified": MODIFIED}
        assert {header: answer.headers[header] for header in expected} == expected

    for headers, status, body in [
        ({"Range": "bytes=10-19"}, 206, whole[10:20]),
        ({"Range": "bytes=990-"}, 206, whole[990:]),
        ({"Range": "bytes=-5"}, 206, whole[-5:]),
        ({"Range": "bytes=5-5000"}, 206, whole[5:]),
        ({"Range": "bytes=1000-"}, 416, b""),
        ({"Range": "bytes=-0"}, 416, b""),
        ({"Range": "bytes=0-1,5-6"}, 200, whole),
        ({"Range": "bytes=9-3"}, 200, whole),
        ({"Range": "bytes=0-1", "If-Range": etag}, 206, whole[:2]),
        ({"Range": "bytes=0-1", "If-Range": MODIFIED}, 206, whole[:2]),
        ({"Range": "bytes=0-1", "If-Range": '"other"'}, 200, whole),
        ({"If-None-Match": f'"other", W/{etag}'}, 304, b""),
        ({"If-None-Match": '"other"', "If-Modified-Since": MODIFIED}, 200, whole),
        ({"If-Modified-Since": MODIFIED}, 304, b""),
        ({"If-Modified-Since": EARLIER}, 200, whole),
        ({"If-Modified-Since": "never"}, 200, whole),
        ({"If-Match": '"other"'}, 412, b""),
        ({"If-Match": etag}, 200, whole),
        ({"If-Unmodified-Since": EARLIER}, 412, b""),
    ]:
        assert (await rig.get("a", name, headers=headers))[:2] == (status, body), headers
    assert (await rig.get("a", name, method="PUT")).status == 405


async def test_a_head_that_names_a_digest_learns_it(rig):
    rig.origin.objects["x"] = LARGE
    await rig.start(flat("a", 0))
    answer = await rig.get("a", "x", method="HEAD", headers={"If-None-Match": f'"{sha256(LARGE)}"'})
    assert answer.status == 304 and rig.origin.requests[0].headers["Range"] == f"bytes=0-{PIECE_BYTES - 1}"


async def test_a_miss_goes_to_the_nearest_holder_that_works(rig):
    await rig.start(regions(2, 2, 1), Demand.from_rows([("r0n1", "x", 9), ("r1n0", "x", 9)]))
    await rig.admin.propose(drain=["r0n0", "r1n1"], apply=True)
    await rig.converged()
    await rig.stop()  # From here on the directory cannot learn who is down.
    near, far = (rig.agents[node].counts.peer_requests for node in ("r0n1", "r1n0"))
    before, hits = (near["local"], far["local"]), rig.origin.hits["x"]
    assert (await rig.get("r0n0", "x")).body == content("x")
    assert (near["local"], far["local"]) == (before[0] + 1, before[1])
    await rig.stop("r0n1")
    assert (await rig.get("r0n0", "x")).body == content("x")
    assert far["local"] == before[1] + 1 and rig.origin.hits["x"] == hits
    await rig.stop("r1n0")
    assert (await rig.get("r0n0", "x")).headers["Nearcopy-Source"] == "origin"


async def test_a_peers_request_is_answered_from_the_disk_or_not_at_all(rig):
    await rig.start(flat("ab", 1), wants(a="x", b="y"))
    hits = rig.origin.hits.copy()
    for name, generation, status in (("x", "g", 200), ("x", "gnewer", 404), ("y", "g", 404), ("z", "g", 404)):
        for seed in ({}, {SEED: "1"}):
            assert (await rig.get("a", name, headers={PEER: generation, **seed})).status == status
    assert rig.origin.hits == hits


@pytest.mark.parametrize("planned", [False, True])
@pytest.mark.parametrize("body", [content("x"), LARGE], ids=["small", "large"])
async def test_concurrent_misses_share_one_fetch(rig, planned, body):
    await rig.start(flat("a", 1))
    gate = asyncio.Event()

    async def slow(_):
        await gate.wait()
        return web.Response(body=body)

    rig.origin.objects["x"] = slow
    if planned:
        await rig.upload(wants(a="x"))
        await until(lambda: rig.origin.hits["x"])
    quitter, *readers = [asyncio.create_task(rig.get("a", "x")) for _ in range(9)]
    await asyncio.sleep(0.3)
    quitter.cancel()
    gate.set()
    assert all(answer.body == body for answer in await asyncio.gather(*readers))
    assert rig.origin.hits["x"] == 1


async def test_a_large_wrong_object_never_arrives_complete(rig):
    await rig.start(flat("a", 0))
    await rig.admin.record_digests({"x": sha256(LARGE)})
    await until(lambda: "x" in rig.agents["a"].node.directory)
    rig.origin.objects["x"] = LARGE[:-1] + bytes([LARGE[-1] ^ 1])
    for headers in ({}, {"Range": "bytes=0-99"}):
        with pytest.raises(aiohttp.ClientError):
            await rig.get("a", "x", headers=headers)
    rig.origin.objects["x"] = LARGE
    assert (await rig.get("a", "x", headers={"Range": "bytes=5000000-5000099"})).body == LARGE[
        5_000_000:5_000_100
    ]


async def test_a_range_of_a_large_miss_fetches_only_its_piece(rig, tmp_path):
    (tmp_path / "large").write_bytes(LARGE)

    async def from_file(_):
        return web.FileResponse(tmp_path / "large")

    rig.origin.objects["large"] = from_file
    await rig.start(flat("a", 0))
    assert (await rig.get("a", "large", headers={"Range": "bytes=-100"})).body == LARGE[-100:]
    assert rig.agents["a"].counts.fetched_bytes["origin"] == PIECE_BYTES
    assert (await rig.get("a", "large", headers={"Range": f"bytes={len(LARGE)}-"})).status == 416


@pytest.mark.parametrize(("capacity", "fetches"), [(1, 1), (0, 2)], ids=["through the disk", "with no room"])
async def test_a_reader_that_stops_holds_up_nobody_and_can_go_on(rig, capacity, fetches):
    await rig.start(flat("a", capacity))
    body = LARGE * 3

    async def late(_):
        await asyncio.sleep(0.3)
        return web.Response(body=body)

    rig.origin.objects["x"] = late
    reader = asyncio.create_task(rig.get("a", "x"))
    async with rig.http.get(f"{rig.agents['a'].url}/objects/x") as idle:
        assert (await asyncio.wait_for(reader, 30)).body == body and rig.origin.hits["x"] == 1
        assert await idle.read() == body and rig.origin.hits["x"] == fetches


async def test_a_restarted_agent_serves_and_checks_digests_with_the_coordinator_down(rig):
    await rig.start(flat("a", 2), wants(a="xy"))
    await rig.admin.record_digests({"z": sha256(b"something else")})
    await until(lambda: "z" in rig.agents["a"].node.directory)
    await rig.stop()
    await rig.stop("a")
    await rig.start_agent("a")
    answers = [await rig.get("a", name) for name in "xyzw"]
    assert [answer.status for answer in answers] == [200, 200, 502, 200]
    assert answers[0].headers["Content-Type"] == "video/x-test" and rig.origin.hits["x"] == 1


async def test_metrics_count_requests_by_source(rig):
    await rig.start(flat("ab", 1), wants(a="x", b="y"))
    for name in "xxyz":
        await rig.get("a", name)
    text = (await rig.request("a", "/metrics")).body.decode()
    for source, count in (("local", 2), ("peer", 1), ("origin", 1)):
        assert f'nearcopy_agent_requests_total{{source="{source}"}} {count}.0' in text
    assert "nearcopy_agent_used_bytes 1000.0" in text


@pytest.mark.parametrize("body", [content("x"), LARGE], ids=["small", "large"])
async def test_a_read_while_the_copy_is_being_recorded_fetches_nothing(rig, monkeypatch, body):
    promote, begun, go_on = Folder.promote, threading.Event(), threading.Event()

    def slowly(*arguments):
        begun.set()
        go_on.wait(5)
        return promote(*arguments)

    monkeypatch.setattr(Folder, "promote", slowly)
    rig.origin.objects["x"] = body
    await rig.start(flat("a", 1))
    await rig.upload(wants(a="x"))
    await until(begun.is_set)
    assert (await rig.get("a", "x")).body == body and rig.origin.hits["x"] == 1
    go_on.set()
