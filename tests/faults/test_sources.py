"""A fetch outlives its source, and never joins what does not belong together."""

import asyncio
import mmap
import signal
from itertools import cycle

import aiohttp
import pytest

from nearcopy_agent.decisions.herds import QUIET_MISSES
from tests.faults.agents import disk_usage, group
from tests.faults.parties import MIB, Download, Stored, crawl, flipped, noise, silence
from tests.system.harness import sha256, until, wants

BIG, OTHER = noise(1, 48 * MIB), noise(2, 48 * MIB)


async def hold_on(agents, holders, reader):
    """Have the object x on the holders alone."""
    await agents.rig.admin.propose(drain=[reader], apply=True)
    await agents.hold(**{node: ["x"] for node in holders})
    agents.origin.sent.clear()


async def test_a_read_draws_on_several_holders_and_outlives_them_all(agents):
    agents.origin.objects["x"] = Stored(BIG)
    await agents.start(group(60, a=60, b=60, c=60), proxied="ab")
    await hold_on(agents, "ab", "c")
    for proxy in agents.proxies.values():
        proxy.tamper, proxy.sent = crawl(20 * MIB), 0
    download = await Download().start(agents.urls["c"], "x")
    await download.read(8 * MIB)
    assert all(proxy.sent > 2 * MIB for proxy in agents.proxies.values()) and not agents.origin.sent
    agents.daemons["a"].kill()
    await download.read(8 * MIB)
    agents.daemons["b"].popen.send_signal(signal.SIGSTOP)
    assert await download.finish() == BIG
    assert 0 < agents.origin.sent["x"] <= 32 * MIB


@pytest.mark.parametrize("fault", ["silent", "crawling", "corrupting"])
async def test_a_bad_holder_is_avoided_shown_and_tried_again(agents, cli, fault):
    async def corrupt(data):
        return flipped(data, len(data) // 2) if len(data) > 4096 else data

    async def source(mebibyte):
        start = mebibyte * MIB
        answer = await agents.get("b", "x", headers={"Range": f"bytes={start}-{start + 3 * MIB - 1}"})
        assert answer.body == BIG[start : start + 3 * MIB]
        return answer.headers["Nearcopy-Source"]

    agents.origin.objects["x"] = Stored(BIG)
    await agents.start(group(60, a=60, b=0), proxied="a")
    await agents.hold(a=["x"])
    assert await source(0) == "peer"
    agents.proxies["a"].tamper = {"silent": silence, "crawling": crawl(200_000), "corrupting": corrupt}[fault]
    await source(3)
    agents.proxies["a"].tamper = silence  # so that no probe is answered yet
    asked = await agents.metric("a", 'peer_requests_total{source="local"}')
    assert [await source(at) for at in (6, 9)] == ["origin"] * 2
    assert await agents.metric("a", 'peer_requests_total{source="local"}') == asked
    await agents.rig.status_when(lambda status: status.nodes[1].avoids == ("a",))
    assert "avoided by 1" in (await asyncio.to_thread(cli, "status", "--coordinator", agents.rig.address)).out

    agents.proxies["a"].tamper = None
    await agents.metric_when("b", "avoided_peers", 0)
    assert await source(12) == "peer"


async def test_a_herd_outlives_its_owner(agents):
    agents.origin.objects["x"] = Stored(BIG, rate=20 * MIB)
    await agents.start(group(a=60, b=60, c=60))
    downloads = {node: await Download().start(agents.urls[node], "x") for node in "abc"}
    await asyncio.gather(*(download.read(8 * MIB) for download in downloads.values()))
    (owner,) = [node for node in "abc" if await agents.metric(node, 'fetched_bytes_total{source="origin"}')]
    agents.daemons[owner].popen.send_signal(signal.SIGSTOP)
    downloads.pop(owner).close()
    assert await asyncio.gather(*(download.finish() for download in downloads.values())) == [BIG] * 2
    assert agents.origin.sent["x"] < 1.75 * len(BIG)


async def test_a_fill_resumes_after_each_dropped_connection_and_after_a_kill(agents):
    data = BIG[: 24 * MIB]
    agents.origin.objects = {
        "drops": Stored(data, drop_after=8 * MIB),
        "drops early": Stored(data[: 3 * MIB], drop_after=256 << 10),
        "dated": Stored(data, etag=None, drop_after=8 * MIB),
    }
    await agents.start(group(a=100))
    await agents.hold(a=[*agents.origin.objects])
    for name, item in agents.origin.objects.items():
        assert (await agents.get("a", name)).body == item.data and agents.origin.sent[name] == len(item.data)

    agents.origin.objects["slow"] = item = Stored(data, drop_after=8 * MIB, rate=8 * MIB)
    await agents.rig.upload(wants({"slow": len(data)}, a=["slow"]))
    await until(lambda: agents.origin.sent["slow"] > 8 * MIB)
    item.gate = asyncio.Event()
    await until(lambda: agents.origin.requests["slow"] == 3)
    await asyncio.sleep(1)
    item.rate = None
    await agents.restart("a", kill=True)
    item.gate.set()
    await agents.rig.status_when(lambda status: status.converged)
    assert (await agents.get("a", "slow")).body == data and agents.origin.sent["slow"] <= len(data) + MIB


VERSIONS = {
    "etag": ({"etag": '"1"'}, {"etag": '"2"'}),
    "date": ({"etag": None}, {"etag": None, "modified": "Sun, 02 Jul 1995 00:00:00 GMT"}),
    "weak": ({"etag": 'W/"1"', "modified": None},) * 2,
    "none": ({"etag": None, "modified": None},) * 2,
    "no ranges": ({"etag": '"1"', "ranges": False}, {"etag": '"2"', "ranges": False}),
}


async def test_pieces_of_two_versions_are_never_joined(agents):
    old, new = BIG[: 24 * MIB], BIG[:MIB] + OTHER[MIB : 24 * MIB]
    await agents.start(group(a=300))
    for kind, (before, after) in VERSIONS.items():
        name = kind.replace(" ", "-")
        # It changes between two ranges.
        agents.origin.objects[name] = Stored(old, **before)
        first = await agents.get("a", name, headers={"Range": f"bytes={8 * MIB}-{10 * MIB - 1}"})
        assert first.body == old[8 * MIB : 10 * MIB]
        agents.origin.objects[name] = Stored(new, **after)
        second = await agents.get("a", name, headers={"Range": f"bytes={9 * MIB}-{12 * MIB - 1}"})
        kept = old if kind == "no ranges" else new  # There the first range brought the whole.
        assert second.body == kept[9 * MIB : 12 * MIB], kind
        assert (await agents.get("a", name)).body == kept, kind

        # It changes under a reader.
        agents.origin.objects[name := f"{name}-midway"] = Stored(
            old, **before, drop_after=8 * MIB, rate=32 * MIB
        )
        download = await Download().start(agents.urls["a"], name)
        agents.origin.objects[name] = Stored(new, **after)
        assert await download.finish() is None, kind
        assert (await agents.get("a", name)).body == new, kind


async def test_an_origin_without_validators_lengths_or_ranges_still_serves_every_range(agents):
    data = BIG[: 12 * MIB + 5]
    agents.origin.objects = {
        "bare": Stored(data, etag=None, modified=None),
        "whole": Stored(data, ranges=False),
        "small": Stored(data[: 3 * MIB], etag=None, modified=None),
    }
    await agents.start(group(a=8, b=0))

    async def read(node, name, header, part):
        answer = await agents.get(node, name, headers={"Range": f"bytes={header}"})
        assert answer.body == agents.origin.objects[name].data[part], (node, name, header)

    ranges = {"2000000-2000009": slice(2000000, 2000010), "-7": slice(-7, None), "5-": slice(5, None)}
    await asyncio.gather(
        *(read(n, o, *r) for n in "ab" for o in agents.origin.objects for r in ranges.items())
    )

    answer = await agents.get("b", "bare", headers={"Range": "bytes=-8,0-9"})
    assert (answer.status, answer.body == data) == (200, True)  # Two stretches could be of two versions.

    for size in (0, 5, MIB, 4 * MIB, 6 * MIB, 12 * MIB + 5):
        agents.origin.objects[name := f"chunked{size}"] = Stored(data[:size], chunked=True)
        for node in "aba":
            assert (await agents.get(node, name)).body == data[:size], (node, size)
    assert (await agents.get("a", "chunked5")).headers["Nearcopy-Source"] == "local"


async def test_pieces_are_given_up_when_an_object_with_no_validator_or_length_has_grown(agents):
    agents.origin.objects = {"log": Stored(BIG[: 6 * MIB], etag=None, modified=None)}
    await agents.start(group(a=20))
    await agents.get("a", "log", headers={"Range": "bytes=0-9"})
    agents.origin.objects = {"log": Stored(grown := BIG[: 7 * MIB], etag=None, modified=None, chunked=True)}
    await agents.hold(a=["log"])
    assert (await agents.get("a", "log")).body == grown


async def test_a_piece_that_has_rotted_is_fetched_again_alone(agents):
    data = BIG[: 16 * MIB]
    agents.origin.objects = {"x": Stored(data), "small": Stored(data[:1000]), "loose": Stored(OTHER)}
    await agents.start(group(a=30))
    await agents.hold(a=["x", "small"])
    some = {"Range": f"bytes=0-{2 * MIB - 1}"}
    await agents.get("a", "loose", headers=some)
    agents.origin.sent.clear()
    for path in [*agents.folder("a").glob("objects/*/*"), *agents.folder("a").glob("drafts/*")]:
        with path.open("r+b") as file, mmap.mmap(file.fileno(), 0) as pages:
            # Only the first write to a page moves the file's times, and an audit then finds it sound.
            pages[at] = pages[(at := len(pages) * 2 // 3)]
            await agents.restart("a")
            await asyncio.sleep(0.3)
            pages[at] ^= 1
    await agents.connected()
    assert (await agents.get("a", "x")).body == data
    assert (await agents.get("a", "small")).body == data[:1000]
    assert (await agents.get("a", "loose", headers=some)).body == OTHER[: 2 * MIB]
    await agents.rig.status_when(lambda status: status.nodes[0].present == 2)
    assert agents.origin.sent == {"x": MIB, "small": 1000, "loose": MIB}
    assert await agents.metric("a", "damaged_total") >= 1


async def test_with_a_digest_on_record_no_part_of_a_wrong_object_completes(agents):
    data = BIG[: 12 * MIB]
    agents.origin.objects["x"] = Stored(flipped(data, 11 * MIB))
    await agents.start(group(a=30, b=30))
    await agents.rig.admin.record_digests({"x": sha256(data)})
    await asyncio.sleep(0.5)
    for node in "ab":
        for headers in ({}, {"Range": "bytes=0-99"}):
            with pytest.raises(aiohttp.ClientError):
                await agents.get(node, "x", headers=headers, raise_for_status=True)
    await until(lambda: not any(disk_usage(agents.folder(node)) for node in "ab"))
    agents.origin.objects["x"] = Stored(data)
    for node in "ab":
        assert (await agents.get(node, "x", headers={"Range": "bytes=0-99"})).body == data[:100]


async def test_servers_that_give_one_object_different_etags_cut_no_download(agents):
    data, etags = BIG[: 16 * MIB], cycle(['"one"', '"other"'])
    agents.origin.default = Stored(b"small")
    await agents.start(group(a=0, b=100))
    for number in range(3 * QUIET_MISSES):  # after which a node fetches the start of a miss itself
        await agents.get("a", f"quiet{number}")
    agents.origin.default = Stored(data, etag=lambda: next(etags))
    for number in range(6):
        assert (await agents.get("a", f"whole{number}")).body == data

    async def part(start):
        answer = await agents.get("b", "parts", headers={"Range": f"bytes={start}-{start + 2 * MIB - 1}"})
        return answer.body

    assert b"".join(await asyncio.gather(*map(part, range(0, len(data), 2 * MIB)))) == data
