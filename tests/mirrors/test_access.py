"""Who may read a mirror, and where credentials and requests may go."""

import json
from urllib.parse import quote

import pytest
from aiohttp import encode_basic_auth, web

from nearcopy.errors import InputError
from nearcopy_agent.mirrors.secrets import read_secrets
from tests.mirrors.fleet import READER
from tests.mirrors.registry import Registry, TokenService
from tests.mirrors.test_payloads import link
from tests.mirrors.upstreams import Hub, NpmRegistry, PythonIndex, Server, answer, page, redirect
from tests.system.harness import content, sha256

AS_READER, AS_OWNER = {"Authorization": f"Bearer {READER}"}, {"Authorization": "Bearer my-own"}


async def test_an_anonymous_mirror_opens_nothing_else(fleet):
    site = await fleet.upstream(Server())
    site.files = {"/open/file": b"open", "/closed/file": (secret := content("", 300_000))}
    mirrors = [
        {"path": f"/{name}", "kind": "http", "url": f"{site.url}/{name}"} for name in ("open", "closed")
    ]
    index = {"path": "/pypi", "kind": "pypi", "url": f"{site.url}/open", "anonymous": True}
    await fleet.start(mirrors[0] | {"anonymous": True}, mirrors[1], index, locked=True)

    assert (await fleet.request("a", "/open/file")).body == b"open"
    for header in (f"Bearer {READER}", encode_basic_auth("me", READER), encode_basic_auth(READER, "")):
        assert (await fleet.request("a", "/closed/file", headers={"Authorization": header})).body == secret
    await fleet.settled()
    name, key = quote(fleet.held("a")[0], safe=""), quote(f"GET /closed http {site.url}/closed/file", safe="")
    assert b"etag" in (await fleet.request("a", f"/.pages/1/{key}", headers=AS_READER)).body
    for headers in ({}, AS_OWNER, {"Nearcopy-Peer": "g"}):
        for path in ("/closed/file", f"/objects/{name}", f"/.pages/1/{key}", "/metrics"):
            assert (await fleet.request("a", path, headers=headers)).status == 401
    for way in ("..", "%2e%2E", "x%2f..%2f..", "..;", "%252e%252e"):
        assert (await fleet.request("a", f"/open/{way}/closed/file")).status == 400
    assert (await fleet.request("a", f"/pypi/-/files/none/none/http/{site.host}/closed/file")).status == 403
    assert not any("Authorization" in request.headers for request in site.requests)


@pytest.mark.parametrize("header", ["Authorization", "Cookie", "X-Api-Key", "Private-Token"])
@pytest.mark.parametrize("size", [10, 300_000])
async def test_what_a_callers_own_credential_fetched_is_served_to_nobody_else(fleet, header, size):
    async def private(request):
        is_known = request.headers.get(header) == "mine"
        return (
            answer(request, secret, Cache_Control="public, max-age=600")
            if is_known
            else web.Response(status=403)
        )

    site, secret = await fleet.upstream(Server()), content("secret", size)
    site.files["/file"] = private
    await fleet.start({"path": "/", "kind": "http", "url": site.url}, nodes="a")
    assert (await fleet.request("a", "/file", headers={header: "mine"})).body == secret
    for headers in ({}, {header: "theirs"}):
        assert (await fleet.request("a", "/file", headers=headers)).status == 403
    await fleet.assert_keeps_nothing_of(secret)


async def test_a_caller_with_its_own_credential_shares_only_what_is_open_to_the_mirror(fleet):
    hub = await fleet.upstream(Hub(await fleet.upstream(Server())))
    hub.publish({"file": (public := content("public", 20_000))})
    await fleet.start(hub.mirror(), nodes="a")
    for source in ("origin", "local"):
        found = await fleet.request("a", path := "/hub/org/model/resolve/main/file", headers=AS_OWNER)
        assert (found.body, found.headers["Nearcopy-Source"]) == (public, source)
        await fleet.settled()

    hub.authorization, commit = (
        AS_OWNER["Authorization"],
        hub.publish({"file": (secret := content("secret", 20_000))}),
    )
    found = await fleet.request("a", path, headers=AS_OWNER)
    assert (found.body, found.headers["X-Repo-Commit"]) == (secret, commit)
    for each in (path, path.replace("main", commit)):
        assert (await fleet.request("a", each)).status == 401
    await fleet.assert_keeps_nothing_of(secret)
    assert not any("Authorization" in request.headers for request in hub.store.requests)


async def test_a_link_that_is_signed_for_one_caller_names_no_object(fleet):
    index = await fleet.upstream(PythonIndex(store := await fleet.upstream(Server())))
    store.files["/app.whl"] = secret = content("secret", 20_000)
    await fleet.start(index.mirror(), nodes="a")
    path = f"/pypi/-/files/sha256-{sha256(secret)}/none/http/{store.host}/app.whl?signature=mine"
    assert (await fleet.request("a", path, headers=AS_OWNER)).body == secret
    await fleet.assert_keeps_nothing_of(secret)
    assert [request.headers.get("Authorization") for request in store.requests] == [None]


async def test_a_session_that_one_caller_was_given_goes_to_no_other(fleet):
    site = await fleet.upstream(Server())
    site.files["/page"] = page(b"welcome", Set_Cookie="session=first")
    await fleet.start({"path": "/", "kind": "http", "url": site.url}, nodes="a")
    assert (await fleet.request("a", "/page")).headers["Set-Cookie"] == "session=first"
    fleet.rig.http.cookie_jar.clear()
    site.files["/page"] = page(b"welcome")  # It would answer a revalidation with 304.
    assert "Set-Cookie" not in (await fleet.request("a", "/page")).headers
    await fleet.assert_keeps_nothing_of(b"session=first")


async def test_the_mirrors_credential_reads_nothing_about_its_account(fleet):
    site = await fleet.upstream(Server())
    paths = {
        "npm": "/-/npm/v1/tokens",
        "huggingface": "/api/models/a/b/xet-write-token/main",
        "oci": "/token",
    }
    secrets = {(f"/{kind}", site.url): "Bearer secret" for kind in paths}
    mirrors = [{"path": f"/{kind}", "kind": kind, "url": site.url} for kind in paths]
    await fleet.start(*mirrors, nodes="a", mirror_secrets=secrets)
    for kind, path in paths.items():
        await fleet.request("a", f"/{kind}{path}")
        await fleet.rig.get("a", f"../{kind}/@none/{site.url}{path}")
    assert [request.headers.get("Authorization") for request in site.requests] == [None, None]


async def test_a_secret_stays_with_its_url_and_its_session_is_not_passed_on(fleet):
    site, other = await fleet.upstream(Server()), await fleet.upstream(Server())
    site.files = {"/away": redirect(f"{other.url}/file"), "/page": page(b"", Set_Cookie="session=1")}
    mirrors = [{"path": "/a", "url": site.url, "hosts": [other.host]}, {"path": "/b", "url": other.url}]
    secrets = {("/a", site.url): "Bearer secret", ("/b", "https://former.example"): "Bearer secret"}
    await fleet.start(*(mirror | {"kind": "http"} for mirror in mirrors), nodes="a", mirror_secrets=secrets)
    assert "Set-Cookie" not in (await fleet.request("a", "/a/page")).headers
    await fleet.request("a", "/a/away")
    await fleet.request("a", "/b/file")
    assert [request.headers.get("Authorization") for request in site.requests] == ["Bearer secret"] * 2
    assert [request.headers.get("Authorization") for request in other.requests] == [None] * 2


async def test_a_host_that_is_not_listed_is_named_and_never_called(fleet):
    index = await fleet.upstream(PythonIndex(store := await fleet.upstream(Server())))
    hub, tokens = await fleet.upstream(Hub(store)), await fleet.upstream(TokenService(None))
    registry = await fleet.upstream(Registry(fleet.scratch(), tokens))
    index.publish("app", "1.0")
    index.files["/simple/moved/"] = redirect(store.url)
    hub.publish({"file": content("", 20_000)})
    await fleet.start(index.mirror(hosts=[]), hub.mirror(hosts=[]), registry.mirror(), nodes="a")

    refused = dict.fromkeys(
        [await link(fleet), "/pypi/simple/moved/", "/hub/org/model/resolve/main/file"], store
    )
    for path, server in (refused | {"/images/v2/team/app/manifests/latest": tokens}).items():
        found = await fleet.request("a", path)
        assert (found.status >= 400, f"add {server.host} to its `hosts`" in found.body.decode()) == (
            True,
            True,
        )
        assert server.requests == []


async def test_a_host_header_changes_only_its_own_answer(fleet):
    registry = await fleet.upstream(NpmRegistry())
    registry.publish("app", "1.0.0")
    await fleet.start(registry.mirror(), {"path": "/site", "kind": "http", "url": registry.url}, nodes="a")

    async def tarball(**headers):
        found = await fleet.request("a", "/npm/app", headers=headers)
        return json.loads(found.body)["versions"]["1.0.0"]["dist"]["tarball"]

    forged = {"Host": "evil.example", "X-Forwarded-Host": "evil.example", "X-Forwarded-Proto": "https"}
    assert await tarball(**forged) == "https://evil.example/npm/app/-/app-1.0.0.tgz"
    assert await tarball() == f"{fleet.url('a')}/npm/app/-/app-1.0.0.tgz"
    assert (await fleet.request("a", "/npm/app", headers={"Host": 'a"b/c'})).status == 400
    await fleet.request("a", "/site/app", headers=forged)
    assert not any("evil" in str(request.headers) for request in registry.requests)


def test_secrets_come_from_a_file_or_a_variable(tmp_path, monkeypatch):
    monkeypatch.setenv(
        "NEARCOPY_MIRROR_SECRETS", "mirrors: [{path: /a/, url: 'https://a.example/', token: 007}]"
    )
    assert read_secrets(None) == {("/a", "https://a.example"): "Bearer 007"}
    (path := tmp_path / "secrets.yaml").write_text(
        "mirrors: [{path: /, url: u, username: é, password: 'p:q'}]"
    )
    assert read_secrets(path) == {("/", "u"): encode_basic_auth("é", "p:q")}


@pytest.mark.parametrize(
    "text",
    [
        "hunter2",
        "mirrors: [{token: hunter2",
        "mirrors: [{path: /a, token: hunter2}]",
        "mirrors: [{path: /a, url: u, token: [hunter2]}]",
        "mirrors: [{path: /a, url: u, token: hunter2 and more}]",
        "{version: hunter2, mirrors: []}",
    ],
)
def test_an_error_in_the_secrets_does_not_quote_them(tmp_path, text):
    (path := tmp_path / "secrets.yaml").write_text(text)
    with pytest.raises(InputError) as refusal:
        read_secrets(path)
    assert "hunter2" not in str(refusal.value)
