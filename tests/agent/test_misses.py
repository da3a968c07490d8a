"""What a miss costs the origin, and what it may give and keep."""

import email
from contextlib import suppress
from types import SimpleNamespace

import pytest
from aiohttp import web

from nearcopy_agent.fetching import spared_origin
from nearcopy_agent.storage.index import FILE_NAME
from tests.faults.agents import group
from tests.faults.parties import MIB, Download, FileServer, Stored, noise
from tests.system.harness import sha256, until, wants

OLD, NEW = noise("old", 12 * MIB), noise("new", 12 * MIB)


@pytest.fixture
async def origin():
    async with FileServer().serving() as server:
        yield server


def ranges_in(answer):
    message = email.message_from_bytes(
        f"Content-Type: {answer.headers['Content-Type']}\n\n".encode() + answer.body
    )
    return [(part["Content-Range"], part.get_payload(decode=True)) for part in message.get_payload()]


async def received(download):
    """All that arrives before the answer ends or is cut off."""
    with suppress(OSError, EOFError):
        while len(download.body) < download.length:
            await download.read(min(4096, download.length - len(download.body)))
    download.close()
    return download.body


@pytest.mark.parametrize("digest", ["remembered", "on record"])
async def test_a_read_gives_none_of_a_version_that_replaces_its_own(rig, origin, digest):
    origin.objects["x"] = Stored(OLD)
    await rig.start(group(a=0), origin=origin.url)
    if digest == "on record":
        await rig.admin.record_digests({"x": sha256(OLD)})
        await until(lambda: rig.agents["a"].node.info("x").sha256)
    else:
        assert (await rig.get("a", "x")).body == OLD
    origin.objects["x"] = Stored(OLD, drop_after=MIB // 2 * 3, rate=64 * MIB)
    download = await Download().start(rig.agents["a"].url, "x")
    origin.objects["x"] = Stored(NEW, etag='"2"')
    assert sha256(OLD) in download.head
    body = await received(download)
    assert len(body) < len(OLD) and OLD.startswith(body)


@pytest.mark.parametrize("modified", ["Sat, 01 Jul 1995 00:00:00 GMT", None], ids=["tagged", "bare"])
async def test_ranges_of_two_versions_have_different_validators(rig, origin, modified):
    origin.objects["x"] = Stored(OLD, etag=modified and '"1"', modified=modified)
    await rig.start(group(a=0), origin=origin.url)
    end = await rig.get("a", "x", headers={"Range": "bytes=-8"})
    origin.objects["x"] = Stored(NEW, etag=modified and '"2"', modified=modified)
    start = await rig.get("a", "x", headers={"Range": "bytes=0-3"})
    assert (end.body, start.body) == (OLD[-8:], NEW[:4])
    assert end.headers["ETag"] != start.headers["ETag"]
    refused = await rig.get("a", "x", headers={"Range": "bytes=0-3", "If-Match": end.headers["ETag"]})
    assert refused.status == 412
    if modified:
        again = await rig.get("a", "x", headers={"Range": "bytes=-8", "If-Range": start.headers["ETag"]})
        assert (again.body, again.headers["ETag"]) == (NEW[-8:], start.headers["ETag"])


async def test_the_ends_of_huge_objects_cost_only_their_pieces(rig):
    size, names = 200 * 10**9 // MIB * MIB + 100, [f"huge{number}" for number in range(150)]

    async def zeros(request):
        start, stop, _ = request.http_range.indices(size)
        headers = {"ETag": '"1"', "Content-Range": f"bytes {start}-{stop - 1}/{size}"}
        return web.Response(status=206, body=bytes(min(stop - start, 4 * MIB)), headers=headers)

    rig.origin.objects = dict.fromkeys(names, zeros)
    await rig.start(group(a=1000))
    for name in names:
        assert (await rig.get("a", name, headers={"Range": f"bytes={size - 8}-"})).body == bytes(8)
    await rig.stop("a")
    assert sum(path.stat().st_size for path in rig.cache("a").glob(f"{FILE_NAME}*")) < 500_000
    await rig.start_agent("a")
    answer = await rig.get("a", names[-1], headers={"Range": "bytes=-8"})
    assert (answer.body, answer.headers["Nearcopy-Source"]) == (bytes(8), "local")


async def test_cold_heads_fetch_next_to_nothing(rig, origin):
    origin.objects["x"] = Stored(OLD[: 3 * MIB])
    await rig.start(group(a=100), origin=origin.url)
    for _ in range(20):
        answer = await rig.get("a", "x", method="HEAD")
        assert (answer.status, answer.headers["Content-Length"]) == (200, str(3 * MIB))
    assert origin.sent["x"] < MIB // 2


async def test_several_ranges_cost_their_pieces_and_are_the_same_on_a_hit(rig, origin):
    data = OLD + NEW
    near, far = [(0, 9), (100, 109)], [(5, 9), (11 * MIB, 11 * MIB + 9), (len(data) - 10, len(data) - 1)]
    origin.objects = {"near": Stored(data), "far": Stored(data)}
    await rig.start(group(a=100), origin=origin.url)

    async def read(name, spans):
        asked = ",".join(f"{first}-{last}" for first, last in spans)
        answer = await rig.get("a", name, headers={"Range": f"bytes={asked}"})
        assert answer.status == 206
        if "Content-Range" in answer.headers:  # Neighbours may be joined.
            assert (spans, answer.body) == (near, data[:110])
        else:
            assert ranges_in(answer) == [(f"bytes {a}-{b}/{len(data)}", data[a : b + 1]) for a, b in spans]
        return answer.headers["Nearcopy-Source"]

    assert [await read("near", near), await read("far", far)] == ["origin"] * 2
    assert origin.sent["near"] <= MIB and origin.sent["far"] <= 3 * MIB
    await rig.roll_out(wants({"far": len(data)}, a=["far"]))
    assert [await read("far", near), await read("far", far)] == ["local"] * 2


@pytest.mark.parametrize("size", [100, 6 * MIB])
async def test_what_is_marked_no_store_is_passed_on_and_kept_nowhere(rig, origin, size):
    origin.objects["x"] = Stored(OLD[:size], etag=None, headers={"Cache-Control": "private, no-store"})
    await rig.start(group(a=100, b=100), origin=origin.url)
    for node in "abab":
        answer = await rig.get(node, "x")
        assert (answer.body, answer.headers["Cache-Control"]) == (OLD[:size], "no-store")
    await rig.upload(wants({"x": size}, a=["x"]))
    status = await rig.status_when(lambda status: status.nodes[0].failures)
    assert "no-store" in status.nodes[0].failures[0].reason
    await until(lambda: not (rig.files("a") or rig.files("b")))
    origin.objects["x"] = Stored(NEW[:size])
    await until(lambda: rig.agents["a"].node.holds("x"))
    assert [(await rig.get(node, "x")).body for node in "ab"] == [NEW[:size]] * 2


async def test_a_storm_for_missing_names_is_kept_from_the_origin(rig, origin, monkeypatch):
    now = 0.0
    monkeypatch.setattr(spared_origin, "clock", SimpleNamespace(now=lambda: now))
    await rig.start(group(a=1), origin=origin.url)
    for _ in range(50):
        assert [(await rig.get("a", name)).status for name in "xyz"] == [404] * 3
    assert origin.requests == dict.fromkeys("xyz", 3)
    origin.default = Stored(b"there")
    now += 1.01
    assert (await rig.get("a", "x")).body == b"there"
