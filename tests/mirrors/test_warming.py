import json
import sys

import pytest

from nearcopy.errors import InputError
from nearcopy_agent.warming.requirements import read_requirements
from tests.mirrors import clients
from tests.mirrors.fleet import ADMIN, READER
from tests.mirrors.registry import Registry
from tests.mirrors.upstreams import Hub, PythonIndex, Server
from tests.system.harness import content, wants


async def warm(fleet, *arguments, token=ADMIN, requirements=None):
    folder, flags = fleet.scratch(), ["--coordinator", fleet.rig.address]
    if requirements:
        (folder / "requirements.txt").write_text(requirements)
        flags += ["-r", "requirements.txt"]
    command = [sys.executable, "-m", "nearcopy", "warm", *flags, *arguments]
    return await fleet.run(folder, *command, check=False, NEARCOPY_TOKEN=token)


async def files_in(fleet, nodes):
    """As the coordinator has them."""
    return sorted(
        [name.rpartition("/")[2] for node in nodes for name in await fleet.rig.client.contents(node)]
    )


async def test_a_requirements_file_with_its_dependencies(fleet):
    index = await fleet.upstream(PythonIndex(store := await fleet.upstream(Server())))
    index.publish(
        "app", "1.0", "lib<2", "plugin; extra == 'more'", "absent; python_version < '3'", size=5 << 20
    )
    for name, version in (("app", "2.0"), ("lib", "1.0"), ("lib", "1.5"), ("lib", "2.0"), ("plugin", "1.0")):
        index.publish(name, version)
    index.publish("lib", "1.5", tag="cp27-none-win32")
    await fleet.start(index.mirror(anonymous=True), nodes="abc", locked=True)
    text = "# ours\n--index-url https://index.example/simple\nApp[more]==1.0\n"

    assert "needs the admin role" in (await warm(fleet, token=READER, requirements=text)).output
    ran = await warm(fleet, "--group=eu", "--group=us", requirements=text)
    assert (ran.code, "of 12 copies present" in ran.output, ran.output.count("6 of 6")) == (0, True, 2), (
        ran.output
    )
    wheels = [
        f"{name}-py3-none-any.whl{end}"
        for name in ("app-1.0", "lib-1.5", "plugin-1.0")
        for end in ("", ".metadata")
    ]
    assert await files_in(fleet, "c") == wheels == sorted({*await files_in(fleet, "ab")})
    assert len(store.asked("app-1.0-py3-none-any.whl")) <= 2
    await index.stop()
    await store.stop()
    installed = await clients.uv(fleet, fleet.url("b"), "app[more]==1.0")
    assert installed == {"app": "1.0", "lib": "1.5", "plugin": "1.0"}


async def test_an_image(fleet):
    layers = await (registry := await fleet.upstream(Registry(fleet.scratch()))).publish("1")
    await fleet.start(registry.mirror(), nodes="abc")
    ran = await warm(fleet, "--image=team/app", "--match=linux/amd64", "--group=us", "--json")
    copies = json.loads(ran.output.splitlines()[-1])["copies"]
    assert [(copy["node"], copy["present"]) for copy in copies] == [("c", True)] * 2
    assert (layers["amd64"] in await files_in(fleet, "c"), await files_in(fleet, "ab")) == (True, [])
    await registry.stop()
    assert await clients.skopeo(fleet, fleet.url("a")) == [layers["amd64"]]


async def test_a_model_takes_the_place_of_what_clients_have_read(fleet):
    hub = await fleet.upstream(Hub(await fleet.upstream(Server())))
    hub.publish({"popular": content("popular", 700_000)})
    await fleet.start(hub.mirror(), nodes="a", capacity=1_000_000)
    await fleet.rig.upload(wants(a=[]))  # A node drops nothing until it has a plan.
    await fleet.rig.status_when(lambda status: status.converged)
    for _ in range(20):
        await fleet.request("a", "/hub/org/model/resolve/main/popular")
    hub.publish(files := {"config.json": b"{}", "weights.bin": content("weights", 800_000)})
    assert (await warm(fleet, "--model=org/model")).code == 0
    assert await files_in(fleet, "a") == [*files]
    assert not any("Authorization" in request.headers for request in hub.requests)
    await hub.stop()
    assert await clients.hub(fleet, fleet.url("a")) == files


async def test_a_full_node_says_that_it_waits_for_its_first_plan(fleet):
    hub = await fleet.upstream(Hub(await fleet.upstream(Server())))
    hub.publish({name: content(name, 700_000) for name in ("read", "warmed")})
    await fleet.start(hub.mirror(), nodes="a", capacity=1_000_000)
    await fleet.request("a", "/hub/org/model/resolve/main/read")
    await fleet.settled()
    ran = await warm(fleet, "--model=org/model", "--match=warmed", "--json")
    assert (ran.code, "until it has its first plan" in ran.output) == (1, True), ran.output


async def test_what_cannot_be_kept_is_named(fleet):
    hub = await fleet.upstream(Hub(store := await fleet.upstream(Server())))
    hub.publish(
        {"good": b"{}", "huge": content("huge", 2_000_000), "tampered": (data := content("", 20_000))}
    )
    store.files |= {path: data[::-1] for path, each in store.files.items() if each == data}
    await fleet.start(hub.mirror(), nodes="a", capacity=1_000_000)
    ran = await warm(fleet, "--model=org/model@main")
    assert ran.code == 1
    assert all(
        text in ran.output for text in ("no room", "sha256 digest", "2 of 3 copies are not present")
    ), ran.output
    assert "no mirror of the kind oci" in (await warm(fleet, "--image=debian")).output


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_requirements_files_as_tools_write_them(tmp_path, encoding):
    (tmp_path / "limits.txt").write_text("lib<2\n")
    lines = [
        "app==1.0 ; os_name == 'posix' \\",
        "  --hash=sha256:aa \\",
        "  --hash=sha256:bb",
        "  # via x",
        "-e .",
        "-c limits.txt",
    ]
    (path := tmp_path / "requirements.txt").write_bytes("\r\n".join(lines).encode(encoding))
    found = [(each.requirement.name, each.hashes, each.is_constraint) for each in read_requirements(path)]
    assert found == [("app", {"aa", "bb"}, False), ("lib", set(), True)]


@pytest.mark.parametrize(
    ("text", "message"), [("a\nb=1", "self.txt:2"), ("-r self.txt", "each other"), ("-r no", "cannot read")]
)
def test_bad_requirements_are_refused(tmp_path, text, message):
    (path := tmp_path / "self.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        list(read_requirements(path))
