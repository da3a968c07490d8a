"""Many requests at once, large pages, and token services that fail."""

import asyncio
import json
import threading

import pytest
from aiohttp import web

from nearcopy_agent.mirrors.derived import Derived
from nearcopy_agent.mirrors.freshness import Page
from nearcopy_agent.mirrors.kinds.documents import parse, serialize
from nearcopy_agent.mirrors.page_store import PageStore
from nearcopy_agent.mirrors.pages import MirrorPages
from tests.mirrors.upstreams import Server, page
from tests.system.harness import content, until

HERD = 20


def held_until(condition, **response):
    async def handle(_):
        await until(condition)
        return web.Response(**response)

    return handle


@pytest.mark.parametrize(("status", "rule"), [(200, "max-age=60"), (200, "no-cache"), (404, ""), (500, "")])
async def test_a_herd_makes_one_request_for_each_accept(fleet, monkeypatch, status, rule):
    registry = await fleet.upstream(Server())
    await fleet.start({"path": "/npm", "kind": "npm", "url": registry.url}, nodes="a")
    waiting, wait = [], MirrorPages._wait
    monkeypatch.setattr(MirrorPages, "_wait", lambda *arguments: waiting.append(1) or wait(*arguments))
    registry.files["/app"] = held_until(
        lambda: len(waiting) >= HERD, status=status, body=b"{}", headers={"Cache-Control": rule}
    )
    accepts = ["application/json", "*/*"] * (HERD // 2)
    found = await asyncio.gather(*(fleet.request("a", "/npm/app", headers={"Accept": a}) for a in accepts))
    assert ({(each.status, each.body) for each in found}, len(registry.requests)) == ({(status, b"{}")}, 2)


async def test_a_large_page_is_served_whole_and_in_ranges(fleet):
    site = await fleet.upstream(Server())
    site.files["/Release"] = page(body := content("", 700_000))
    await fleet.start({"path": "/debian", "kind": "apt", "url": site.url}, nodes="a")
    assert (await fleet.request("a", "/debian/Release")).body == body
    part = await fleet.request("a", "/debian/Release", headers={"Range": "bytes=5-600000"})
    assert (part.status, part.body) == (206, body[5:600_001])


async def test_a_body_is_in_memory_once_and_only_while_it_is_used(tmp_path):
    store = PageStore(tmp_path, 1 << 20)
    try:
        await store.put("key", Page(status=200, headers={}, body=content("", 10_000)))
        found = await asyncio.gather(*(store.variants("key") for _ in range(HERD)))
        assert len({id(each.body) for (each,) in found}) == 1
        del found
        await until(lambda: not store._in_use)
    finally:
        await store.close()


async def test_parsing_a_large_page_outlives_its_caller_and_holds_up_no_small_one():
    derived, calls, release = Derived(), [], threading.Event()
    large, small = (Page(status=200, headers={}, body=bytes(size)) for size in (1 << 20, 10))

    def slow(_):
        calls.append(1)
        release.wait(30)
        return b"done"

    first = asyncio.create_task(derived.of(large, "purpose", slow))
    await until(lambda: calls)
    assert (await derived.of(small, "purpose", bytes), first.done()) == (small.body, False)
    first.cancel()
    release.set()
    assert (await derived.of(large, "purpose", slow), calls) == (b"done", [1])


@pytest.mark.parametrize("value", [{}, [], "é", None, {"a": {'"%s': [1.5, {"b": []}]}, "c": [[{}], True]}])
def test_json_in_steps_is_the_same_json(value):
    assert serialize(value) == json.dumps(value, separators=(",", ":")).encode()
    assert parse(serialize(value)) == value


@pytest.fixture
async def guarded(fleet):
    """A registry that wants a token, and its token service."""
    registry, tokens = await fleet.upstream(Server()), await fleet.upstream(Server())

    async def tags(request):
        if request.headers.get("Authorization") == "Bearer granted":
            return web.json_response({})
        challenge = {"WWW-Authenticate": f'Bearer realm="{tokens.url}/token"'}
        return web.Response(status=401, text="refused", headers=challenge)

    registry.files = {"/v2/app/tags/list": tags}
    await fleet.start(
        {"path": "/images", "kind": "oci", "url": registry.url, "hosts": [tokens.host]}, nodes="a"
    )
    return registry, tokens


async def test_a_herd_asks_for_one_token(fleet, guarded):
    registry, tokens = guarded
    tokens.files["/token"] = held_until(lambda: len(registry.requests) >= HERD, text='{"token": "granted"}')
    found = await asyncio.gather(
        *(fleet.request("a", f"/images/v2/app/tags/list?n={n}") for n in range(HERD))
    )
    assert ({each.status for each in found}, len(tokens.requests)) == ({200}, 1)


@pytest.mark.parametrize(
    ("response", "status", "text", "asked"),
    [
        ({"status": 429, "headers": {"Retry-After": "30"}}, 503, "pause", 1),
        ({"status": 500}, 502, "token service failed", 2),
        ({"text": "<html>"}, 502, "gave no token", 2),
        ({"status": 403}, 401, "refused", 2),
    ],
)
async def test_a_token_service_that_fails(fleet, guarded, response, status, text, asked):
    guarded[1].files["/token"] = held_until(lambda: True, **response)
    for _ in range(2):
        found = await fleet.request("a", "/images/v2/app/tags/list")
        assert (found.status, text in found.body.decode()) == (status, True)
    assert len(guarded[1].requests) == asked
