"""Each client fetches through one node, then through another with the payload gone from the upstream,
then sees a new release, and with the upstream down still installs what it had."""

import json
import os
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import pytest
from aiohttp import encode_basic_auth, web

from tests.mirrors import clients
from tests.mirrors.fleet import READER, need
from tests.mirrors.registry import INDEX, MANIFEST, Registry, TokenService
from tests.mirrors.upstreams import AptRepository, Hub, NpmRegistry, PythonIndex, Server
from tests.system.harness import content, sha256, until

LARGE = (5 << 20) + 1  # It is sent while it is still being fetched.


def with_password(url):
    return url.replace("//", f"//anyone:{READER}@")


@pytest.mark.parametrize(
    ("install", "index_has"),
    [
        (clients.pip, {}),
        (clients.uv, {}),
        (clients.uv, {"with_json": False, "with_metadata": False}),
    ],
)
async def test_pip_and_uv(fleet, install, index_has):
    index = await fleet.upstream(PythonIndex(store := await fleet.upstream(Server()), **index_has))
    index.publish("app", "1.0", "lib")
    index.publish("lib", "1.0", size=LARGE)
    index.authorization = "Bearer the-secret"
    await fleet.start(index.mirror(), locked=True, mirror_secrets={("/pypi", index.url): index.authorization})
    a, b = with_password(fleet.url("a")), with_password(fleet.url("b"))

    assert await install(fleet, a, "app") == {"app": "1.0", "lib": "1.0"}
    await fleet.settled()
    store.files.clear()
    assert await install(fleet, b, "app") == {"app": "1.0", "lib": "1.0"}
    index.publish("app", "1.1", "lib")
    assert await install(fleet, b, "app") == {"app": "1.1", "lib": "1.0"}
    await index.stop()
    await store.stop()
    assert await install(fleet, b, "app") == {"app": "1.1", "lib": "1.0"}
    assert not any("Authorization" in request.headers for request in store.requests)


async def test_npm(fleet):
    registry = await fleet.upstream(NpmRegistry())
    tarballs = [
        registry.publish("@team/app", "1.0.0", lib="1"),
        registry.publish("lib", "1.0.0", integrity=False),
    ]
    audits = []

    async def audit(request):
        audits.append(await request.json())
        return web.json_response({})

    registry.files["/-/npm/v1/security/advisories/bulk"] = audit
    await fleet.start(registry.mirror())
    a, b, first, installed = (
        fleet.url("a"),
        fleet.url("b"),
        fleet.scratch(),
        {"@team/app": "1.0.0", "lib": "1.0.0"},
    )

    assert await clients.npm(fleet, a, "install", "@team/app", "--audit", folder=first) == installed
    assert audits == [{"@team/app": ["1.0.0"], "lib": ["1.0.0"]}]
    await fleet.settled()
    for path in tarballs:
        del registry.files[path]
    # With a lock file, npm asks for no page.
    lock = (first / "package-lock.json").read_text()
    assert f"{a}/npm/lib/-/lib-1.0.0.tgz" in lock
    shutil.copy(first / "package.json", second := fleet.scratch())
    (second / "package-lock.json").write_text(lock.replace(a, b))
    assert await clients.npm(fleet, b, "ci", folder=second) == installed
    registry.publish("@team/app", "1.1.0", lib="1")
    installed["@team/app"] = "1.1.0"
    assert await clients.npm(fleet, b, "install", "@team/app") == installed
    await registry.stop()
    assert await clients.npm(fleet, b, "install", "@team/app") == installed


@pytest.mark.parametrize("layout", [{}, {"by_hash": False}, {"by_hash": False, "flat": True}])
async def test_apt(fleet, layout):
    need("dpkg-deb")
    repository = await fleet.upstream(AptRepository(fleet.scratch(), **layout))
    path = repository.publish("hello", "1.0+b1")
    await fleet.start(repository.mirror(), locked=True)
    a, b = with_password(fleet.url("a")), with_password(fleet.url("b"))
    new_apt = partial(clients.Apt, fleet, "./" if layout.get("flat") else "stable main")

    assert await (await new_apt().update(a)).install("hello") == "1.0+b1"
    await fleet.settled()
    data = repository.files.pop(path)
    # Behind a load balancer, a node may be asked for a package before it has seen any index.
    path = path.replace("/repository", "/debian").replace("+", "%2b")
    unprepared = await fleet.request("b", path, headers={"Authorization": encode_basic_auth("", READER)})
    assert (unprepared.body, unprepared.headers["Nearcopy-Source"]) == (data, "peer")
    assert await (apt := await new_apt().update(b)).install("hello") == "1.0+b1"
    repository.publish("hello", "1.1")
    assert await (await apt.update(b)).install("hello") == "1.1"
    repository.publish("hello", "1.1", note="-replaced-in-place")
    assert await (await apt.update(b)).install("hello") == "1.1-replaced-in-place"
    await repository.stop()
    assert await (await new_apt().update(b)).install("hello") == "1.1-replaced-in-place"


@pytest.mark.parametrize("file", ["weights/model.bin", None])
async def test_huggingface_hub(fleet, file):
    def wanted():
        return {file: files[file]} if file else files

    hub = await fleet.upstream(Hub(store := await fleet.upstream(Server())))
    files = {
        "config.json": b"{}",
        "a b+c.txt": b"",
        "weights/model.bin": content("1", LARGE),
        "same.bin": content("", 300_000),
    }
    commit = hub.publish(files)
    await fleet.start(hub.mirror(), locked=True)
    download = partial(clients.hub, fleet, file=file, HF_TOKEN=READER)

    assert await download(fleet.url("a")) == wanted()
    await fleet.settled()
    store.files.clear()
    del hub.files[f"/api/resolve-cache/{commit}/config.json"]
    assert await download(fleet.url("b")) == wanted()
    hub.publish(files := files | {"weights/model.bin": content("2", LARGE)})
    assert await download(fleet.url("b")) == wanted()
    await hub.stop()
    await store.stop()
    assert await download(fleet.url("b")) == wanted()
    assert len(store.asked(sha256(files["same.bin"]))) == (0 if file else 1)
    assert not any("xet" in request.path or "Authorization" in request.headers for request in hub.requests)


async def test_skopeo_and_a_registry_with_tokens(fleet, caplog):
    tokens = await fleet.upstream(TokenService(encode_basic_auth("mirror", "the-secret")))
    registry = await fleet.upstream(Registry(fleet.scratch(), tokens))
    layers = await registry.publish("1", LARGE)
    secrets = {("/images", registry.url): tokens.authorization}
    await fleet.start(registry.mirror(hosts=[tokens.host]), locked=True, mirror_secrets=secrets)
    pull = partial(clients.skopeo, fleet)
    login = f"--src-creds=anyone:{READER}"

    with pytest.raises(AssertionError, match="a valid token is needed"):
        await pull(fleet.url("a"))
    assert await pull(fleet.url("a"), login) == [layers["amd64"]]
    assert len(tokens.requests) == 1
    await fleet.settled()
    registry.blob_file(layers["amd64"]).unlink()
    assert await pull(fleet.url("b"), login) == [layers["amd64"]]
    layers = await registry.publish("2")
    assert await pull(fleet.url("b"), login) == [layers["amd64"]]
    await registry.stop()
    await tokens.stop()
    assert await pull(fleet.url("b"), login) == [layers["amd64"]]
    assert tokens.authorization.split()[1] not in caplog.text


@pytest.fixture
async def containerd():
    """Its socket. The folder's path must be short."""
    if os.geteuid():
        pytest.skip("containerd needs root")
    with tempfile.TemporaryDirectory() as folder:
        address, off = Path(folder, "socket"), ["io.containerd.grpc.v1.cri", "io.containerd.internal.v1.opt"]
        (settings := Path(folder, "config.toml")).write_text(
            f"version = 2\ndisabled_plugins = {json.dumps(off)}\n"
        )
        flags = [
            f"--config={settings}",
            f"--root={folder}/root",
            f"--state={folder}/state",
            f"--address={address}",
        ]
        with subprocess.Popen([need("containerd"), *flags], env={}, stderr=subprocess.DEVNULL) as daemon:
            try:
                await until(address.exists)
                yield address
            finally:
                daemon.terminate()


async def test_ctr(fleet, containerd):
    async def pull(node):
        (hosts := (folder := fleet.scratch()) / "registry.example").mkdir()
        # With `server` set too, it has nothing to fall back on.
        (hosts / "hosts.toml").write_text(
            f'server = "{(url := fleet.url(node) + "/images")}"\n[host."{url}"]\n'
        )
        ctr = ["ctr", f"--address={containerd}", f"--namespace={folder.name}", "content"]
        await fleet.run(
            folder,
            *ctr,
            "fetch",
            "--platform=linux/amd64",
            f"--hosts-dir={folder}",
            "registry.example/team/app:latest",
        )
        return (await fleet.run(folder, *ctr, "list", "--quiet")).output.split()

    registry = await fleet.upstream(Registry(fleet.scratch()))
    layer = (await registry.publish("1"))["amd64"]
    await fleet.start(registry.mirror(hosts=["registry.example"]))

    assert {layer, registry.index} <= {*await pull("a")}
    await fleet.settled()
    registry.blob_file(layer).unlink()
    assert layer in await pull("b")
    layer = (await registry.publish("2"))["amd64"]
    assert {layer, registry.index} <= {*await pull("b")}
    await registry.stop()
    assert {layer, registry.index} <= {*await pull("b")}


async def test_a_registry_is_chosen_by_path_or_by_namespace(fleet):
    one, other = [await fleet.upstream(Registry(fleet.scratch())) for _ in range(2)]
    layers, _ = await one.publish("1"), await other.publish("2")
    await fleet.start(one.mirror(path="/"), other.mirror(hosts=["other.example"]), nodes="a")
    head = partial(fleet.request, "a", method="HEAD", headers={"Accept": f"{MANIFEST}, {INDEX}"})

    assert await clients.skopeo(fleet, fleet.url("a"), name="team/app") == [layers["amd64"]]
    found = await head("/v2/team/app/manifests/latest?ns=other.example")
    told = [found.headers[name] for name in ("Docker-Content-Digest", "Content-Type", "OCI-Namespace")]
    assert told == [other.index, INDEX, "other.example"]
    assert int(found.headers["Content-Length"]) == other.blob_file(other.index).stat().st_size
    refused = await fleet.request("a", "/v2/team/app/manifests/latest?ns=third.example")
    assert (refused.status, b"add third.example to its `hosts`" in refused.body) == (403, True)
    assert json.loads((await fleet.request("a", "/v2/images/team/app/tags/list")).body)["tags"] == ["latest"]
    assert (await head("/v2/team/app/manifests/absent")).status == 404
    assert (await fleet.request("a", "/healthz")).body == b"ok\n"
