"""Payloads are ordinary objects: counted, planned, shared, and checked against their digests."""

import re
from contextlib import suppress
from dataclasses import replace
from urllib.parse import quote

import aiohttp
import pytest

from nearcopy.formats import read_demand
from tests.mirrors.fleet import need
from tests.mirrors.registry import MANIFEST, Registry
from tests.mirrors.upstreams import AptRepository, Hub, NpmRegistry, PythonIndex, Server
from tests.system.harness import ANY_PORT, content, sha256, until, wants


async def link(fleet, project="app"):
    return re.search(r'href="([^"#]*)', (await fleet.request("a", f"/pypi/simple/{project}/")).body.decode())[
        1
    ]


async def completes(fleet, node, path, **headers):
    with suppress(aiohttp.ClientError):
        return (await fleet.request(node, path, headers=headers)).status < 400
    return False


async def published(fleet, kind, size):
    """Starts the fleet. Returns a payload's path on it, its bytes, and what replaces them at the upstream."""
    files = (store := await fleet.upstream(Server())).files
    if kind.startswith("pypi"):
        key = (index := await fleet.upstream(PythonIndex(store))).publish("app", "1.0", size=size)
        await fleet.start(index.mirror())
        suffix = ".metadata" * kind.endswith("metadata")
        path, key = await link(fleet) + suffix, key + suffix
    elif kind.startswith("npm"):
        registry = await fleet.upstream(NpmRegistry())
        key, files = registry.publish("app", "1.0.0", size=size, integrity=kind == "npm"), registry.files
        await fleet.start(registry.mirror())
        path = f"/npm{key}"
    elif kind.startswith("apt"):
        need("dpkg-deb")
        repository = await fleet.upstream(AptRepository(fleet.scratch()))
        key, files = repository.publish("app", "1.0", size=size), repository.files
        key = key if kind == "apt" else next(name for name in files if "by-hash" in name)
        await fleet.start(repository.mirror())
        await fleet.request("a", "/debian/dists/stable/Release")
        path = key.replace("/repository", "/debian")
    elif kind == "huggingface":
        commit = (hub := await fleet.upstream(Hub(store))).publish({"file": (data := content("", size))})
        key, files = (
            (f"/{sha256(data)}", files) if files else (f"/api/resolve-cache/{commit}/file", hub.files)
        )
        await fleet.start(hub.mirror())
        path = "/hub/org/model/resolve/main/file"
    else:
        layer = (await (registry := await fleet.upstream(Registry(fleet.scratch()))).publish("1", size))[
            "amd64"
        ]
        await fleet.start(registry.mirror())
        file = registry.blob_file(layer)
        return f"/v2/images/team/app/blobs/{layer}", file.read_bytes(), file.write_bytes
    return path, files[key], lambda data: files.update({key: data})


@pytest.mark.parametrize(
    ("kind", "size"),
    [
        *((kind, size) for kind in ("pypi", "npm", "apt", "huggingface", "oci") for size in (1000, 6 << 20)),
        *((kind, 1000) for kind in ("pypi metadata", "npm with SHA-1", "apt by hash")),
    ],
)
async def test_a_tampered_payload_is_never_stored_or_completed(fleet, kind, size):
    path, data, put = await published(fleet, kind, size)
    put(data[:-12] + (mark := b"tampered!!!!"))
    for node in "ab":
        assert not await completes(fleet, node, path)
        assert not await completes(fleet, node, path, Range="bytes=10-19")
    await fleet.assert_keeps_nothing_of(mark)
    assert fleet.held("a") == fleet.held("b") == []
    put(data)
    assert (await fleet.request("b", path)).body == data


async def test_a_tampered_manifest_is_never_stored_or_served(fleet):
    await (registry := await fleet.upstream(Registry(fleet.scratch()))).publish("1")
    file = registry.blob_file(registry.index)
    file.write_bytes(file.read_bytes().replace(b"arm64", b"evil!"))
    await fleet.start(registry.mirror(), nodes="a")
    accept = f"{MANIFEST}, application/vnd.oci.image.index.v1+json"
    for reference in ("latest", registry.index):
        assert not await completes(fleet, "a", f"/images/v2/team/app/manifests/{reference}", Accept=accept)
    await fleet.assert_keeps_nothing_of(b"evil!")


async def test_a_made_up_link_plants_nothing(fleet):
    index = await fleet.upstream(PythonIndex(await fleet.upstream(Server())))
    data, _ = index.store.files[index.publish("app", "1.0")], index.publish("other", "1.0")
    await fleet.start(index.mirror(), nodes="a")
    path = await link(fleet)
    assert (await fleet.request("a", path.replace("app-1.0", "other-1.0"))).status == 502
    assert (await fleet.request("a", path)).body == data


async def test_payloads_are_counted_and_planned_from_traffic(fleet, tmp_path, cli):
    index = await fleet.upstream(PythonIndex(await fleet.upstream(Server())))
    data = index.store.files[index.publish("app", "1.0", size=50_000)]
    fleet.rig.settings = replace(fleet.rig.settings, http=ANY_PORT)
    await fleet.start(index.mirror(), nodes="a", interval=0.3, access_log=tmp_path / "access.log")
    path, page = await link(fleet), (await fleet.request("a", "/pypi/simple/app/")).body
    for _ in range(10):
        await fleet.request("a", path)
        await fleet.settled()
    (name,) = fleet.held("a")
    assert name == f"../pypi/@sha256:{sha256(data)}/{index.store.url}/packages/app-1.0-py3-none-any.whl"

    (mirror,) = (await fleet.rig.status_when(lambda status: status.mirrors[0].requests == 12)).mirrors
    assert (mirror.hits, mirror.saved_bytes) == (10, saved := 9 * len(data) + len(page))
    assert await fleet.metric("a", 'mirror_saved_bytes_total{mirror="/pypi"}') == saved
    async with fleet.rig.http.get(f"{fleet.rig.running.http_url}/metrics") as metrics:
        assert 'nearcopy_mirror_hits_total{mirror="/pypi"} 10.0' in await metrics.text()
    async with fleet.rig.http.get(fleet.rig.running.http_url) as status_page:
        assert re.search(r"(?s)<h2>Mirrors.*/pypi.*>12<.*>83\.3 ?%<.*>45\d\.\d kB", await status_page.text())

    async def is_planned():
        await fleet.request("a", path)
        return fleet.rig.agents["a"].node.is_planned(name)

    await until(is_planned, 120)
    await fleet.rig.stop("a")  # That writes out the access log.
    assert cli("demand", tmp_path / "access.log", "-o", tmp_path / "demand.csv").code == 0
    assert read_demand(tmp_path / "demand.csv").objects == (name,)


async def test_a_plan_fills_a_node_that_has_seen_no_page(fleet):
    registry = await fleet.upstream(NpmRegistry())
    data = registry.files[path := registry.publish("app", "1.0.0")]
    await fleet.start(registry.mirror())
    await fleet.request("a", f"/npm{path}")
    await fleet.settled()
    (name,) = fleet.held("a")
    await fleet.rig.stop("a")
    registry.requests.clear()
    await fleet.rig.upload(wants({name: len(data)}, b=[name]))
    await until(lambda: fleet.held("b") == [name], 60)
    assert [request.path for request in registry.requests] == [path]
    assert (await fleet.request("b", f"/objects/{quote(name, safe='')}")).body == data
