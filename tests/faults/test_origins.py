"""What real origins and real clients do to the protocol."""

import asyncio
import gzip
import json

from nearcopy.formats import read_demand
from tests.faults.agents import group
from tests.faults.parties import MIB, FileServer, Stored, noise
from tests.system.harness import sha256, until, wants

DATA = noise(1, 12 * MIB)


async def test_a_pause_that_the_origin_asks_for_is_kept_and_passed_on(agents):
    agents.origin.default = Stored(b"", status="429 Too Many Requests", headers={"Retry-After": 60})
    await agents.start(group(a=1, b=1))
    for number in range(100):
        answer = await agents.get("ab"[number % 2], f"o{number}")
        assert answer.status == 503 and 30 <= int(answer.headers["Retry-After"]) <= 60
    await agents.rig.upload(wants({"planned": 5}, a=["planned"]))
    status = await agents.rig.status_when(lambda status: status.nodes[0].failures)
    assert "Retry-After" in status.nodes[0].failures[0].reason
    assert agents.origin.requests.total() == 2  # one from each agent

    agents.origin.default = Stored(b"", status="503 Busy", headers={"Retry-After": 1})
    await asyncio.gather(agents.restart("a"), agents.restart("b"))
    assert (await agents.get("a", "x")).status == 503
    agents.origin.default = Stored(b"fine")
    await asyncio.sleep(1.1)
    assert (await agents.get("a", "x")).body == b"fine"


async def test_a_redirect_is_followed_byte_for_byte_to_listed_hosts_only(agents):
    signed = "/blob/a%2Fb%2bc~%7E?Signature=ab%2Bc%2f%3D&x=a+b&empty=&list=[1]|2"
    async with FileServer().serving() as listed, FileServer().serving() as other:
        listed.default = other.default = Stored(DATA, drop_after=8 * MIB)
        agents.origin.default = Stored(b"here")
        for name, place in (("listed", listed.url), ("other", other.url), ("same", "")):
            agents.origin.objects[name] = Stored(
                b"", status="307 Moved", headers={"Location": place + signed}
            )
        origin = agents.origin.url.replace("//", "//user:p%40ss@")
        await agents.start(group(a=0), "--redirect-to", f"127.0.0.1:{listed.port}", origin=origin)

        assert (await agents.get("a", "listed")).body == DATA and listed.targets == [signed] * 2
        assert (await agents.get("a", "same")).body == b"here" and agents.origin.targets[-1] == signed
        refused = await agents.get("a", "other")
        assert refused.status == 502 and f"--redirect-to 127.0.0.1:{other.port}" in refused.body.decode()
        assert not other.targets and not any("authorization" in head.lower() for head in listed.headers)
        assert all("Basic dXNlcjpwQHNz" in head for head in agents.origin.headers)


async def test_names_and_bytes_reach_the_client_as_the_origin_stores_them(agents, cli):
    zipped = gzip.compress(DATA[:100_000])
    agents.origin.objects = {
        "g++.deb": Stored(b"planned"),
        "c++/a b.deb": Stored(b"missed"),
        **{name: Stored(zipped, headers={"Content-Encoding": "gzip"}) for name in ("a.tar.gz", "b.tar.gz")},
    }
    await agents.start(group(a=1, b=0))
    await agents.rig.admin.record_digests({"b.tar.gz": sha256(zipped)})
    await agents.hold(a=["g++.deb", "b.tar.gz"])
    for node in "ab":
        for path, body in (
            ("g%2B%2B.deb", b"planned"),
            ("g++.deb", b"planned"),
            ("c++%2Fa%20b.deb", b"missed"),
        ):
            assert (await agents.rig.request(node, f"/objects/{path}")).body == body
        for name in ("a.tar.gz", "b.tar.gz"):
            answer = await agents.get(node, name)
            assert (answer.body, answer.headers["Content-Encoding"]) == (zipped, "gzip")
            assert (await agents.get(node, name, headers={"Range": "bytes=5-9"})).body == zipped[5:10]
    await agents.rig.request("b", "/objects/g++.deb%3Fv=1")
    assert agents.origin.targets[-1] == "/g%2B%2B.deb?v=1"


async def test_a_download_begun_on_a_hit_resumes_after_an_eviction_and_on_another_node(agents):
    agents.origin.objects = {"x": Stored(DATA), "y": Stored(DATA[::-1]), "bare": Stored(DATA, None, None)}
    await agents.start(group(60, a=13, b=0))
    await agents.hold(a=["x"])
    hit = (await agents.get("a", "x", method="HEAD")).headers
    assert hit["ETag"] == f'"{sha256(DATA)}"'
    await agents.hold(a=["y"])
    await agents.restart("a")
    agents.origin.sent.clear()
    for node, name in (("a", "x"), ("b", "x"), ("b", "bare")):
        for condition, value in (("If-Range", hit["ETag"]), ("If-Match", hit["ETag"])):
            miss = await agents.get(node, name, headers={"Range": f"bytes={11 * MIB}-", condition: value})
            assert (miss.status, miss.headers["ETag"], miss.body) == (206, hit["ETag"], DATA[11 * MIB :])
        if node == "a":  # It remembers the digest, and need not see the whole again.
            assert agents.origin.sent["x"] <= 2 * MIB
    dated = await agents.get("b", "x", headers={"Range": "bytes=-5", "If-Range": hit["Last-Modified"]})
    assert (dated.status, dated.headers["Last-Modified"]) == (206, hit["Last-Modified"])
    other = f'"{sha256(b"")}"'
    assert (await agents.get("b", "x", headers={"Range": "bytes=5-", "If-Range": other})).body == DATA
    assert (await agents.get("b", "x", headers={"If-Match": other})).status == 412
    assert (await agents.get("b", "x", headers={"If-None-Match": hit["ETag"]})).status == 304


async def test_both_spellings_of_a_name_are_one_object(agents, cli):
    agents.origin.objects["v.bin"] = Stored(b"old")
    await agents.start(group(a=1, b=0))
    await agents.rig.upload(wants({"/v.bin": 3}, a=["/v.bin"]))
    await agents.rig.status_when(lambda status: status.converged)

    async def comes_to_hold(body):
        async def holds():
            paths = [(node, f"/objects/{name}") for node in "ab" for name in ("v.bin", "/v.bin")]
            answers = [await agents.rig.request(*path) for path in paths]
            seen = [(answer.body, answer.headers.get("Nearcopy-Source")) for answer in answers]
            return seen == [(body, "local")] * 2 + [(body, "peer")] * 2

        await until(holds)

    agents.origin.objects["v.bin"] = Stored(b"new")
    purge = await asyncio.to_thread(cli, "purge", "v.bin", "--coordinator", agents.rig.address, "--json")
    assert purge.json["copies"] == 1
    await comes_to_hold(b"new")
    agents.origin.objects["v.bin"] = Stored(b"3rd")
    await agents.rig.admin.record_digests({"v.bin": sha256(b"3rd")})
    await comes_to_hold(b"3rd")


async def test_requests_are_read_as_the_rfcs_say(agents):
    agents.origin.objects = {
        "x": Stored(b"0123456789"),
        "large": Stored(DATA),
        "chunked": Stored(DATA, chunked=True),
    }
    await agents.start(group(a=0))

    async def exchange(text):
        reader, writer = await asyncio.open_connection("127.0.0.1", int(agents.urls["a"].rpartition(":")[2]))
        writer.write(text.replace("\n", "\r\n").encode())
        answer = await asyncio.wait_for(reader.read(), 30)
        writer.close()
        return answer

    for name, size in (("x", 10), ("large", len(DATA))):
        head = await agents.get("a", name, method="HEAD", headers={"Range": "bytes=0-1"})
        assert (head.status, head.headers["Content-Length"]) == (200, str(size))
    assert (
        await exchange("GET http://cache.example/objects/x HTTP/1.1\nHost: a\nConnection: close\n\n")
    ).endswith(b"789")
    assert (await exchange("GET /objects/chunked HTTP/1.0\n\n")).endswith(b"\r\n\r\n" + DATA)
    one = "GET /objects/x HTTP/1.1\nHost: a\nRange: bytes={0}-{0}\nUpgrade: h2c\nConnection: {1}\n\n"
    answers = await exchange("".join(one.format(n, "close" if n == 9 else "Upgrade") for n in range(10)))
    assert b"".join(answer[-1:] for answer in answers.split(b"HTTP/1.1 206")) == b"0123456789"
    for text, status in (
        ("nonsense\n\n", b"400"),
        ("GET /objects/x HTTP/1.1\nContent-Length: 1\nTransfer-Encoding: chunked\n\n", b"400"),
        (f"GET /objects/x HTTP/1.1\nA: b\nPadding: {'x' * 200_000}\n\n", b"431"),
        (f"GET /{'x' * 200_000} HTTP/1.1\n\n", b"414"),
        (f"PUT /objects/x HTTP/1.1\nHost: a\nContent-Length: 300000\n\n{'x' * 300_000}", b"405"),
    ):
        assert (await exchange(text)).split()[1] == status


async def test_demand_reads_the_access_log(agents, cli, tmp_path):
    agents.origin.objects = {'a b,"c".txt': Stored(b"small"), "large": Stored(DATA)}
    await agents.start(group(a=1), "--access-log", log := tmp_path / "access.log")
    for name in [*agents.origin.objects, 'a b,"c".txt', "absent"]:
        await agents.get("a", name, headers={"Range": "bytes=0-1"} if name == "large" else {})
    await until(lambda: len(log.read_text().splitlines()) == 4)
    log.rename(rotated := tmp_path / "access.log.1")
    await agents.get("a", "large")
    assert await asyncio.to_thread(agents.daemons["a"].terminate) == 0
    line = json.loads(rotated.read_text().splitlines()[1])
    assert line.items() >= {"status": 206, "size": len(DATA), "bytes": 2, "source": "origin"}.items()

    assert cli("demand", rotated, log, "-o", tmp_path / "demand.csv").code == 0
    demand = read_demand(tmp_path / "demand.csv")
    assert demand.nodes == ("a",) and demand.objects == tuple(agents.origin.objects)
    assert (demand.counts.tolist(), demand.sizes.tolist()) == ([2, 2], [5, len(DATA)])
