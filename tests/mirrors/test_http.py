"""`kind: http`, and through it what all kinds do with their pages."""

import asyncio
import time
from contextlib import suppress
from email.utils import formatdate

import pytest
from aiohttp import web

from nearcopy_agent.mirrors import pages
from nearcopy_agent.mirrors.page_store import FILE_NAME
from tests.http.wire import first_answer, talk
from tests.mirrors.upstreams import Server, answer, page, redirect
from tests.system.harness import content, until

LARGE = content("large", 3 << 20)


@pytest.fixture
async def site(fleet):
    return await fleet.upstream(Server())


def mirror(site, **more):
    return {"path": "/site", "kind": "http", "url": f"{site.url}/base", **more}


async def read(fleet, path, node="a", **headers):
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    found = await fleet.request(node, f"/site{path}", headers=headers, allow_redirects=False)
    return found.status, found.body, found.headers.get("Nearcopy-Source")


async def test_freshness_revalidation_and_stale_answers(fleet, site):
    kinds = {"fresh": "max-age=600", "stale": "max-age=0", "strict": "max-age=0, must-revalidate"}
    kinds |= {"unchecked": "no-cache", "never": "no-store", "own": "private, max-age=600"}
    site.files = {f"/base/{name}": page(b"one", Cache_Control=control) for name, control in kinds.items()}
    await fleet.start(mirror(site), nodes="a")

    assert {await read(fleet, f"/{name}") for name in kinds} == {(200, b"one", "origin")}
    site.requests.clear()
    sources = [(await read(fleet, f"/{name}"))[2] for name in kinds]
    assert sources == ["local"] * 4 + ["origin"] * 2
    assert ["If-None-Match" in request.headers for request in site.requests] == [True] * 3 + [False] * 2
    site.files["/base/fresh"] = site.files["/base/stale"] = page(b"two", Cache_Control="max-age=0")
    assert [(await read(fleet, path))[1] for path in ("/fresh", "/stale")] == [b"one", b"two"]
    await site.stop()
    assert [(await read(fleet, f"/{name}"))[0] for name in kinds] == [200, 200, 502, 502, 502, 502]


@pytest.mark.parametrize("status", [429, 500, None])
async def test_a_stale_page_stands_in_for_a_failing_or_silent_upstream(fleet, site, monkeypatch, status):
    async def failing(_):
        return web.Response(status=status) if status else await asyncio.Event().wait()

    monkeypatch.setattr(pages, "PATIENCE_SECONDS", 0.3)
    site.files["/base/page"] = b"kept"
    await fleet.start(mirror(site), fetch_timeout=1)
    await read(fleet, "/page")
    site.files["/base/page"] = failing
    assert (await fleet.request("a", "/site/page")).headers["Nearcopy-Stale"] == "1"
    assert await read(fleet, "/page", "b") == (200, b"kept", "peer")


async def test_variants_conditions_and_ranges(fleet, site):
    async def by_language(request):
        body = request.headers["Accept-Language"].encode() * 3
        return answer(request, body, Vary="Accept-Language", Cache_Control="max-age=600")

    site.files["/base/page"] = by_language
    await fleet.start(mirror(site), nodes="a")
    for source in ("origin", "local"):
        assert await read(fleet, "/page", Accept_Language="de", Range="bytes=1-2") == (206, b"ed", source)
        assert await read(fleet, "/page", Accept_Language="fr") == (200, b"frfrfr", source)
    etag = (await fleet.request("a", "/site/page", "HEAD", {"Accept-Language": "fr"})).headers["ETag"]
    assert await read(fleet, "/page", Accept_Language="fr", If_None_Match=etag) == (304, b"", "local")
    assert len(site.requests) == 2


async def test_a_herd_shares_one_fetch_of_a_page(fleet, site):
    async def slow(request):
        await until(lambda: fleet.rig.agents["a"].limiter.under_way == 20)
        return answer(request, b"page", Cache_Control="max-age=600")

    site.files["/base/page"] = slow
    await fleet.start(mirror(site), nodes="a")
    assert {found[:2] for found in await asyncio.gather(*(read(fleet, "/page") for _ in range(20)))} == {
        (200, b"page")
    }
    assert (len(site.requests), fleet.rig.agents["a"].limiter.under_way) == (1, 0)


async def test_a_large_body_is_an_object_under_its_validator(fleet, site):
    site.files["/base/file"] = page(LARGE, Cache_Control="max-age=0", X_Note="kept")
    await fleet.start(mirror(site))
    assert await read(fleet, "/file") == (200, LARGE, "origin")
    assert len(site.requests) == 1
    await fleet.settled()
    assert await read(fleet, "/file", "b") == (200, LARGE, "peer")
    assert await read(fleet, "/file", Range="bytes=-5") == (206, LARGE[-5:], "local")
    assert (await fleet.request("a", "/site/file")).headers["X-Note"] == "kept"
    site.files["/base/file"] = LARGE[::-1]
    assert await read(fleet, "/file") == (200, LARGE[::-1], "origin")


async def test_a_fresh_head_is_never_joined_to_a_newer_body(fleet, site):
    site.files["/base/file"] = page(LARGE, Cache_Control="max-age=600")
    await fleet.start(mirror(site), nodes="a", capacity=0)
    before = await fleet.request("a", "/site/file")
    site.files["/base/file"] = page(LARGE[::-1], Cache_Control="max-age=600")
    after = await fleet.request("a", "/site/file")
    assert (after.body == LARGE[::-1], after.headers["ETag"] == before.headers["ETag"]) == (True, False)


async def test_escapes_and_redirects(fleet, site):
    other = await fleet.upstream(Server())
    old = formatdate(time.time() - 1e6, usegmt=True)
    other.files = {f"/{v}": page(v.encode(), Cache_Control="max-age=600", Last_Modified=old) for v in "12"}
    site.files = {
        "/base/moved": redirect(f"{site.url}/base/here"),
        "/base/latest": redirect(f"{other.url}/2"),
    }
    await fleet.start(mirror(site, hosts=[other.host]), nodes="a")

    await read(fleet, target := "/a%2Fb/what%3F.mp4?x=%2B+")
    assert site.requests[0].raw_path == f"/base{target}"
    assert (await fleet.request("a", "/site/moved", allow_redirects=False)).headers[
        "Location"
    ] == "/site/here"
    assert (await read(fleet, "/latest"))[1] == b"2"
    site.files["/base/latest"] = redirect(f"{other.url}/1")
    assert (await read(fleet, "/latest"))[1] == b"1"


@pytest.mark.parametrize("chunked", [False, True])
async def test_other_methods_pass_through_and_end_what_was_kept(fleet, site, chunked):
    async def parts():
        for start in range(0, len(LARGE), 100_000):
            yield LARGE[start : start + 100_000]

    async def resource(request):
        if request.method == "GET":
            return answer(request, b"page", Cache_Control="max-age=600")
        response = web.Response(status=201, body=await request.content.read())
        for name in "ab":
            response.set_cookie(name, "1", expires="Fri, 01 Jan 2038 00:00:00 GMT")
        return response

    site.files["/base/page"] = resource
    await fleet.start(
        mirror(site), nodes="a", mirror_secrets={("/site", f"{site.url}/base"): "Bearer secret"}
    )
    await read(fleet, "/page")
    found = await fleet.request(
        "a", "/site/page", "PUT", data=parts() if chunked else LARGE[:900_000], expect100=chunked
    )
    assert (found.status, found.body == (LARGE if chunked else LARGE[:900_000])) == (201, True)
    assert len(found.headers.getall("Set-Cookie")) == 2
    assert [request.headers.get("Authorization") for request in site.requests] == ["Bearer secret", None]
    fleet.rig.http.cookie_jar.clear()
    assert await read(fleet, "/page") == (200, b"page", "origin")


async def test_a_request_body_is_passed_on_whole_or_blamed_on_the_client(fleet, site):
    bodies = []

    async def resource(request):
        with suppress(ConnectionError):
            bodies.append(await request.read())
        return web.Response(status=201)

    async def post(*pieces, finish=False):
        head = b"POST /site/page HTTP/1.1\r\nHost: a\r\n"
        received, _ = await talk(int(fleet.url("a").rpartition(":")[2]), head, *pieces, finish=finish)
        return first_answer(received)[0].head.status_code

    site.files["/base/page"] = resource
    await fleet.start(mirror(site), nodes="a")
    assert await post(b"Transfer-Encoding: chunked\r\n\r\n", *[b"1\r\nx\r\n"] * 20, b"no chunk\r\n") == 400
    assert await post(b"Content-Length: 21\r\n\r\n", *[b"x"] * 20, finish=True) == 400
    assert await post(b"Connection: Upgrade\r\nUpgrade: h2c\r\nContent-Length: 1\r\n\r\nx") == 201
    assert bodies == [b"x"]


async def test_pages_stay_within_their_limit(fleet, site):
    site.files = {
        f"/base/{n}": page(content(f"{n}", 100_000), Cache_Control="max-age=600") for n in range(12)
    }
    await fleet.start(mirror(site), nodes="a", page_bytes=500_000)
    for number in range(12):
        await read(fleet, f"/{number}")
    assert 400_000 < await fleet.metric("a", "page_bytes") <= 500_000
    assert [(await read(fleet, path))[2] for path in ("/11", "/0")] == ["local", "origin"]
    await fleet.rig.stop("a")
    assert (fleet.rig.cache("a") / FILE_NAME).stat().st_size < 600_000


async def test_a_restarted_agent_serves_without_the_coordinator_or_the_upstream(fleet, site):
    site.files = {"/base/page": b"page", "/base/file": LARGE}
    await fleet.start(mirror(site), nodes="a")
    await read(fleet, "/page")
    await read(fleet, "/file")
    await fleet.settled()
    await asyncio.sleep(0.3)  # for the settings to be saved
    await site.stop()
    await fleet.rig.stop()
    await fleet.rig.stop("a")
    await fleet.start_agent("a")
    assert await read(fleet, "/page") == (200, b"page", "local")
    assert await read(fleet, "/file") == (200, LARGE, "local")


async def test_damaged_pages_are_fetched_again(fleet, site):
    site.files["/base/page"] = page(b"page", Cache_Control="max-age=600")
    await fleet.start(mirror(site), nodes="a")
    await read(fleet, "/page")
    await fleet.rig.stop("a")
    (fleet.rig.cache("a") / FILE_NAME).write_bytes(b"not a database" * 1000)
    await fleet.start_agent("a")
    await until(lambda: fleet.rig.agents["a"].node.directory.topology)
    assert [await read(fleet, "/page") for _ in range(2)] == [
        (200, b"page", "origin"),
        (200, b"page", "local"),
    ]
