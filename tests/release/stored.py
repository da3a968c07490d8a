"""Has a release write one of everything that users store, and say what it holds."""

import re
import shutil

from nearcopy.client import Admin, Volumes
from nearcopy.formats import write_topology
from nearcopy.layout import write_pack
from nearcopy.model import Demand, Disk, Exclude, Group, Mirror, Node, Pin, Pool, Spread, Topology
from tests.release.outside import (
    FIXED_UPSTREAM,
    MIB,
    Fleet,
    command,
    content,
    converge,
    plain,
    publish_package,
    request,
    sha256,
    wait_for,
)
from tests.release.stored_traffic import write_traffic

# The node whose cache is kept.
NODE = "ams"
_PLANNED = {"small": 1000, "/leading/slash": 2000, "empty": 0, "large": 9 * MIB + 1, "naïve +%": 30}
_PLANNED |= {"purged": 400, "digested": 500}
_REACTIVE = {"reactive": 600, "reactive/too": 70_000}
_ELSEWHERE = {"pinned": 100, "twice/a": 200, "eu-only": 300, "american": 700, "later": 800, "proposed": 900}
_SIZES = _PLANNED | _REACTIVE | _ELSEWHERE | {"film": 50, "trailer": 60, "digested/unheld": 70}
PARTLY_READ, PARTLY_READ_SIZE = "partly/read", 40 * MIB + 7
_PIECES = [(3 * MIB - 100, 3 * MIB + 100), (PARTLY_READ_SIZE - 8, PARTLY_READ_SIZE)]
_SECRETS = f"""\
version: 1
mirrors:
  - {{path: /site, url: "{FIXED_UPSTREAM}/site", token: the-site-token}}
  - {{path: /pypi, url: "{FIXED_UPSTREAM}/index", username: ci, password: the-password}}
"""
_TOPOLOGY = Topology(
    Group(
        "world",
        80,
        (
            Group("eu", 10, (Node(NODE, 32 * MIB), Node("fra", MIB, uplink=2.5)), site="europe"),
            Node("nyc", MIB),
        ),
    ),
    origin_latency=200.5,
    unit="bytes",
    pools=(Pool("vod", (Disk("d1", 2, 10), Disk("d2", 1, 10))),),
    rules=(
        Pin(name="pin", object="pinned", node=NODE),
        Spread(name="spread", prefix="twice/", copies=2, depth=1),
        Exclude(name="exclude", object="american", group="eu"),
    ),
    mirrors=(
        Mirror(path="/site", kind="http", url=f"{FIXED_UPSTREAM}/site", anonymous=True),
        Mirror(path="/pypi", kind="pypi", url=f"{FIXED_UPSTREAM}/index", hosts=("127.0.0.1:17622",)),
        *(
            Mirror(path=f"/{kind}", kind=kind, url=f"{FIXED_UPSTREAM}/{kind}")
            for kind in ("npm", "apt", "huggingface", "oci")
        ),
    ),
)


def in_force(admin):
    """What the current version holds, as far as a client can tell."""
    status = admin.status()
    return {
        "topology": plain(admin.topology()),
        "plan": sorted(plain(list(admin.plan()))),
        "pool_plan": sorted(plain(list(admin.pool_plan()))),
        "drained": sorted(node.name for node in status.nodes if node.drained),
        "pool_demand": status.pools[0].demand,
        "cost": status.plan.cost,
    }


def served(reply):
    headers = {name: reply.headers[name] for name in ("Content-Type", "ETag", "Last-Modified")}
    return {"status": reply.status, "size": len(reply.body), "sha256": sha256(reply.body), **headers}


def volume_flags(folder):
    return "--sites", folder / "sites.csv", "--site-latency", folder / "latency.csv"


def write_stored(folder, scratch):
    """Fill ``folder``, and return what a later release must find there."""
    write_topology(folder / "topology.yaml", _TOPOLOGY)
    (folder / "sites.csv").write_text("site,capacity\neu,100\nus,500\n")
    (folder / "latency.csv").write_text("source,eu,us\nams,10,30\ndub,10,150\n")
    (folder / "secrets.yaml").write_text(_SECRETS)
    expected = {"topology": plain(_TOPOLOGY), "pack": _write_pack(folder, scratch)}
    expected["tokens"] = _write_tokens(folder, scratch)
    with Fleet(scratch) as fleet:
        expected |= _run_fleet(fleet, folder, scratch)
        expected["traffic"] = write_traffic(fleet, folder / "traffic")
        # Only applying the proposal shows its plan, so that is done on a copy.
        copy = shutil.copytree(folder / "state", scratch / "state")
        with Admin(fleet.coordinator(copy).address) as admin:
            admin.apply(expected["proposal"]["proposal"])
            return expected | {"proposed": in_force(admin)}


def _write_pack(folder, scratch):
    files = {"a": content("a", 5000), "lib/b": content("b", 100), "empty": b"", "ç": b"c"}
    for name, data in files.items():
        (scratch / "files" / name).parent.mkdir(parents=True, exist_ok=True)
        (scratch / "files" / name).write_bytes(data)
    groups = {"player": ["a", "lib/b"], "editor": ["lib/b", "empty", "ç"]}
    write_pack(folder / "files.pack", scratch / "files", groups, ["lib/b", "a", "empty", "ç", "lib/b"])
    return {group: {name: sha256(files[name]) for name in names} for group, names in groups.items()}


def _write_tokens(folder, scratch):
    made = scratch / "credentials"
    command("credentials", folder / "topology.yaml", "-o", made, "--coordinator-host", "localhost")
    shutil.copy(next(made.rglob("tokens.yaml")), folder)
    return {str(path.relative_to(made)): path.read_text().strip() for path in sorted(made.rglob("*.token"))}


def _demand(*more):
    rows = [*((NODE, name) for name in _PLANNED), ("fra", "pinned"), ("fra", "twice/a"), ("fra", "eu-only")]
    # A rule keeps the last from being served locally, so that each demand has a cost of its own.
    rows += [("nyc", "american"), *more, (NODE, "american")]
    return Demand.from_rows([(node, name, 10 + i) for i, (node, name) in enumerate(rows)], _SIZES)


def _read_mirrors(agent, upstream):
    """Have the agent keep a page and a payload of two kinds. Returns its answers by path."""
    publish_package(upstream)
    upstream.objects |= {"site/page": b"a page", "site/payload": content("payload", 300_000)}
    link = re.search('href="([^"#]*)', request(agent.url, "/pypi/simple/app/").body.decode())[1]
    paths = ("/site/page", "/site/payload", "/pypi/simple/app/", link)
    for path in paths:
        wait_for(lambda path=path: request(agent.url, path).headers["Nearcopy-Source"] == "local", path, 20)
    return {path: served(request(agent.url, path)) for path in paths}


def _run_fleet(fleet, folder, scratch):
    objects = fleet.origin.objects = {name.lstrip("/"): content(name, size) for name, size in _SIZES.items()}
    objects[PARTLY_READ] = content(PARTLY_READ, PARTLY_READ_SIZE)
    upstream = fleet.fixed_upstream()
    flags = ("--topology", folder / "topology.yaml", *volume_flags(folder))
    coordinator = fleet.coordinator(folder / "state", *flags)
    agents = {
        node: fleet.agent(node, folder / "cache" if node == NODE else scratch / node, coordinator.address)
        for node in (NODE, "fra", "nyc", "d1", "d2")
    }
    with Admin(coordinator.address) as admin, Volumes(coordinator.address) as volumes:
        versions = {}
        for change in (
            {"demand": _demand(), "pool_demand": {"vod": {"film": 14, "trailer": 3}}},
            {"demand": _demand(("nyc", "later")), "pool_demand": {"vod": {"film": 5, "trailer": 8}}},
            {"drain": ["fra"]},
        ):
            version = admin.propose(**change, apply=True).version
            converge(admin)
            versions[version] = in_force(admin)

        assert agents[NODE].stop() == 0
        shutil.copytree(folder / "cache", folder / "cache-before-the-purge")
        secrets = ("--mirror-secrets-file", folder / "secrets.yaml")
        agent = agents[NODE] = fleet.agent(NODE, folder / "cache", coordinator.address, *secrets)
        wait_for(lambda: [holder.url for holder in admin.lookup("purged")] == [agent.url], "the agent")

        objects["purged"] = content("after the purge", _SIZES["purged"])
        admin.purge("purged")
        digested = ("digested", "digested/unheld")
        admin.record_digests({name: sha256(objects[name]) for name in digested})
        wait_for(lambda: agent.get("purged").body == objects["purged"], "the purge")
        for name in _REACTIVE:
            wait_for(lambda name=name: agent.get(name).headers["Nearcopy-Source"] == "local", name, 20)
        mirrored = _read_mirrors(agent, upstream)
        for start, stop in _PIECES:
            assert agent.get(PARTLY_READ, Range=f"bytes={start}-{stop - 1}").status == 206
        copies = len(_PLANNED) + len(_REACTIVE) + 2  # Two of the mirrors' answers are payloads.
        wait_for(lambda: len(admin.contents(NODE)) >= copies, "the copies' report", 20)
        converge(admin)

        for name, source, size in (("vm-1", "dub", 60), ("released", "ams", 5), ("vm-2", "dub", 520)):
            volumes.allocate(name, source, size)
        volumes.release("released")
        expected = {
            "versions": versions,
            "proposal": plain(
                admin.propose(demand=_demand(("nyc", "later"), ("nyc", "proposed")), undrain=["fra"])
            ),
            "history": plain(admin.history()),
            "incarnation": admin.status().incarnation,
            "volumes": {name: plain(volumes.allocation(name)) for name in ("vm-1", "vm-2")},
            "sites": plain(volumes.sites()),
            "cache": {name: served(agent.get(name)) for name in admin.contents(NODE)},
            "mirrored": mirrored,
            "pieces": _PIECES,
            "unheld_digest": {"object": digested[1], "content": objects[digested[1]].decode()},
        }
        admin.backup(folder / "backup.db")
    assert [daemon.stop() for daemon in (coordinator, *agents.values())] == [0] * 6
    return expected
