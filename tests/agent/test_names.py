"""Any name is safe."""

import os

import pytest
from aiohttp import web

from nearcopy import InputError
from tests.system.harness import Origin, content, flat, until, wants

AWKWARD = [
    *("a", "a/b", "a/", "A", ".", "a//b", "a?x=1&y=%20", "a#b", "a b", "100%", "%2e%2e", "-rf", "a\\b"),
    *("naïve/日本語/🎬", "line\r\nX-Injected: 1", "x" * 2000, "é" * 4096, "@host", "CON", "<script>"),
]
ESCAPING = ["..", "../secret", "a/../../secret", "/../secret", "..\\secret", "..;/secret", "nul\0"]


async def test_awkward_names_are_filled_served_and_dropped(rig):
    (foreign := rig.cache("a") / "objects" / "ab" / "notes.copy").parent.mkdir(parents=True)
    foreign.write_bytes(content("foreign"))
    await rig.start(flat("ab", len(AWKWARD)))
    await rig.admin.propose(demand=wants(a=AWKWARD), drain=["b"], apply=True)
    await rig.converged()
    for name in AWKWARD:
        for node, source in (("a", "local"), ("b", "peer")):
            answer = await rig.get(node, name)
            assert (answer.body, answer.headers["Nearcopy-Source"]) == (content(name), source), name
    assert (await rig.request("a", "/objects/a?x=1&y=%20")).body == content("a?x=1&y=%20")
    assert set(rig.origin.hits) == set(AWKWARD)

    await rig.stop("a")
    await rig.start_agent("a")
    await rig.admin.propose(drain=["a"], apply=True)
    await until(lambda: rig.holds("a", ["foreign"]))
    assert {path.name for path in rig.folder.iterdir()} == {"state", "caches"}


async def test_names_from_logs_are_found_with_or_without_their_slash(rig):
    await rig.start(flat("a", 2), wants(a=["/", "/img/x.gif"]))
    for path, name in (("", ""), ("/", ""), ("img/x.gif", "img/x.gif"), ("/img/x.gif", "img/x.gif")):
        answer = await rig.request("a", f"/objects/{path}")
        assert (answer.body, answer.headers["Nearcopy-Source"]) == (content(name), "local")


async def test_no_name_or_redirect_reaches_another_host_or_leaves_the_origins_path(rig):
    def redirect(place):
        async def answer(_):
            return web.Response(status=302, headers={"Location": place})

        return answer

    await rig.start(flat("a", 0))
    async with Origin().serving() as other:
        host = other.url.removeprefix("http:")
        for name in (other.url, host, f"/{host}", f"@{host[2:]}", f"\\\\{host[2:]}"):
            assert (await rig.get("a", name)).status == 200
        for place in (f"{other.url}/x", f"{host}/x", "/base/moved"):
            rig.origin.objects["moved"] = redirect(place)
            assert (await rig.get("a", "moved")).status == 502
        assert not other.hits
    for name in ESCAPING:
        assert (await rig.get("a", name)).status == 404
    assert all(request.raw_path.startswith("/base/") for request in rig.origin.requests)
    assert not any("secret" in name for name in rig.origin.hits)

    rig.origin.objects["moved"] = redirect("/base/here")
    assert (await rig.get("a", "moved")).body == content("here")


async def test_a_directory_origin_gives_only_regular_files_inside_it(rig):
    (origin := rig.folder / "origin" / "site").mkdir(parents=True)
    (rig.folder / "secret").write_text("secret")
    (origin / "index.html").write_text("index")
    (origin / "a.txt").write_text("text")
    (origin / "link").symlink_to(rig.folder / "secret")
    os.mkfifo(origin / "pipe")
    await rig.start(flat("a", 0), origin=origin.parent)
    for name, body in (("site", b"index"), ("/site/", b"index"), ("site/a.txt?v=2", b"text")):
        assert (await rig.get("a", name)).body == body
    part = await rig.get("a", "site/a.txt", headers={"Range": "bytes=1-2"})
    assert (part.body, part.headers["Content-Type"]) == (b"ex", "text/plain")
    outside = [str(rig.folder / "secret"), f"/{rig.folder}/secret", "site/x?/../../../secret"]
    for name in (*ESCAPING, *outside, "site/link", "site/pipe", "site/a.txt/", "x" * 2000, "a?\0"):
        assert (await rig.get("a", name)).status == 404, name


async def test_names_past_the_limits_are_refused(rig):
    await rig.start(flat("a", 0))
    assert (await rig.get("a", "x" * 4097)).status == 414
    assert (await rig.request("a", "/objects/%ff")).status == 400
    assert not rig.origin.hits


async def test_a_cache_folder_takes_one_agent_and_survives_a_damaged_index(rig):
    await rig.start(flat("ab", 1), wants(a="x", b="y"))
    with pytest.raises(InputError, match="another agent"):
        await rig.start_agent("b", cache=rig.cache("a"))
    await rig.stop("a")
    (rig.cache("a") / "nearcopy-index.db").write_bytes(b"rubbish" * 1000)
    await rig.start_agent("a")
    await until(lambda: rig.origin.hits["x"] == 2 and rig.holds("a", "x"))
