"""The part of the surface that only running shows: JSON keys, HTTP routes and metrics."""

import json
from contextlib import chdir
from itertools import takewhile

from prometheus_client.parser import text_string_to_metric_families

from tests.release.outside import STEADY, Fleet, command, publish_package, request, sha256, wait_for

_LOG_LINE = '192.0.2.1 - - [01/Sep/2026:12:00:00 +0000] "{} /a HTTP/1.1" 200 1\n'
_INPUTS = {
    "topology.yaml": """
        origin_latency: 200
        name: world
        latency: 10
        children: [{name: ams, capacity: 2}, {name: fra, capacity: 1, uplink: 2}]
        pools: [{name: vod, disks: [{name: d1, storage: 2, load: 10}]}]
        mirrors: [{path: /pypi, kind: pypi, url: "UPSTREAM/index"}]
    """,
    "demand.csv": "node,object,count\nams,a,90\nams,absent,50\nfra,a,1\nfra,b,70\n",
    "trace.csv": "node,object\n" + "ams,a\nfra,b\nfra,a\nams,c\n" * 10,
    "ams.log": _LOG_LINE.format("GET") + _LOG_LINE.format("POST"),
    "ping.csv": "node,ams,fra,nyc\nams,0,9,70\nfra,11,0,90\nnyc,70,90,0\n",
    "disks.csv": "disk,storage,load\nd1,2,10\n",
    "viewers.csv": "object,demand\na,4\n",
    "pool-demand.csv": "pool,object,demand\nvod,a,4\n",
    "sites.csv": "site,capacity\neu,100\nus,500\n",
    "latency.csv": "source,eu,us\nams,10,30\nfra,10,150\n",
    "requests.csv": "request,source,size\nvm-1,fra,40\nvm-2,ams,90\n",
    "groups.csv": "group,unit\nplayer,a\nplayer,b\n",
    "digests.csv": f"object,sha256\nb,{sha256(b'b')}\n",
    "requirements.txt": "app==1.0\n",
    "files/a": "a",
    "files/b": "b",
}
# Where a key is one of the names above, the surface has `*`.
_USERS_NAMES = {"ams", "fra", "d1", "eu", "us", "ams.log"}

_ON_FILES = (
    "demand ams.log",
    "topology ping.csv --capacity 1 --origin-latency 200",
    "plan topology.yaml demand.csv -o plan.csv",
    "plan topology.yaml demand.csv --max-egress 2 --output-shards shards",
    "evaluate topology.yaml demand.csv plan.csv",
    "explain a topology.yaml demand.csv plan.csv",
    "report topology.yaml demand.csv plan.csv",
    "replay topology.yaml trace.csv --replans 2 --sweep 2",
    "disks disks.csv viewers.csv",
    "volumes sites.csv latency.csv requests.csv",
    "layout groups.csv",
    "pack write files groups.csv -o files.pack",
    "pack list files.pack",
    "pack read files.pack player -o unpacked",
    "credentials topology.yaml -o credentials --coordinator-host localhost",
    "experiment --engine local --nodes 4 --objects 100 --depth 2 --skew 0.8 --actors 1",
    "experiment disks --max-storage 1",
    "experiment fleet --nodes 4 --objects= --slots 20 --periods 1 --interval 0.2s -o fleet",
)
_UP = "up topology.yaml demand.csv --pool-demand pool-demand.csv --engine local --state state --json"
_ON_A_FLEET = (
    "status",
    "where a --from fra",
    "history",
    "download --topology saved.yaml --plan saved.csv --pool-plan saved-pool.csv",
    "upload demand.csv",
    "drain fra",
    "undrain fra",
    "rollback",
    "digests digests.csv",
    "purge b",
    "backup backup.db",
    "rotate-peer-token",
)
_OBJECT_HEADERS = (
    "Accept-Ranges",
    "Content-Length",
    "Content-Range",
    "Content-Type",
    "ETag",
    "Last-Modified",
    "Nearcopy-Source",
)


def observed_surface(folder):
    surface = {}
    with chdir(folder), Fleet(folder) as fleet:
        upstream = fleet.upstream()
        publish_package(upstream)
        for name, text in _INPUTS.items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_text(text.replace("UPSTREAM", upstream.url))
        fleet.origin.objects = {"a": b"a", "b": b"b"}
        ports = ("--listen", "127.0.0.1:0", "--http", "127.0.0.1:0")
        up = fleet.start(*_UP.split(), *STEADY, *ports, "--origin", fleet.origin.url)
        for line in _ON_FILES:
            surface |= _run(line)
        started = up.printed("nodes")
        surface |= _keys("json up", started)

        there = ("--coordinator", started["coordinator"])
        wait_for(lambda: _has_tried_every_fill(command("status", *there)), "the fills")
        surface |= _routes(started["http"], next(n["url"] for n in started["nodes"] if n["name"] == "ams"))
        for line in _ON_A_FLEET:
            surface |= _run(line, *there)
        proposal = command("propose", "--demand", "demand.csv", *there)
        surface |= _keys("json propose", proposal) | _run("apply", proposal["proposal"], *there)
        surface |= _warm(fleet)
        return surface | _run("restore backup.db --state restored")


def _warm(fleet):
    """In a fleet with no plan, which has room to spare."""
    address = fleet.coordinator("empty-state", "--topology", "topology.yaml").address
    fleet.agent("ams", "empty-cache", address)
    there = ("--coordinator", address)
    wait_for(lambda: command("status", *there)["nodes"][0]["live"], "the agent")
    url = command("status", *there)["nodes"][0]["url"]
    wait_for(lambda: request(url, "/pypi/simple/app/").status == 200, "the agent to learn of the mirror")
    return _run("warm --requirements requirements.txt --group ams", *there)


def _has_tried_every_fill(status):
    """One object is absent from the origin, so that a failure's keys show too."""
    states = {node["name"]: node["state"] for node in status["nodes"]}
    return states == {"ams": "failing", "fra": "ready", "d1": "ready"}


def _run(line, *more):
    words = line.split()
    name = takewhile(_is_command, words[: 2 if words[0] in ("pack", "experiment") else 1])
    return _keys(f"json {' '.join(name)}", command(*words, *more))


def _is_command(word):
    return word[0].isalpha() and word.replace("-", "").isalpha()


def _keys(owner, document):
    return {owner: []} | {f"{owner} {path}": [] for path in _paths(document)}


def _paths(value, path=""):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield (inner_path := f"{path}.{'*' if key in _USERS_NAMES else key}")
            yield from _paths(inner, inner_path)
    elif isinstance(value, list):
        for inner in value:
            yield from _paths(inner, f"{path}[]")


def _routes(coordinator, agent):
    surface = {}
    # A mirror has metrics once it has been used.
    request(agent, "/pypi/simple/app/")
    for daemon, url, paths in (
        ("coordinator", coordinator, ("/", "/search?q=a", "/metrics", "/healthz", "/leader")),
        ("agent", agent, ("/objects/a", "/objects/unknown", "/pypi/simple/app/", "/metrics", "/healthz")),
    ):
        for path in paths:
            for method in ("GET", "HEAD"):
                surface[f"http {daemon} {method} {path}"] = _reply(path, request(url, path, method))
        surface |= _metrics(f"metric {daemon}", request(url, "/metrics").body.decode())
    for header, value in (("Range", "bytes=0-0"), ("If-None-Match", f'"{sha256(b"a")}"')):
        reply = request(agent, "/objects/a", **{header: value})
        surface[f"http agent GET /objects/a with {header}"] = _reply("/objects/a", reply)
    return surface | _keys("json /search", json.loads(request(coordinator, "/search?q=a").body))


def _reply(path, reply):
    headers = {"/objects/a": _OBJECT_HEADERS, "/pypi/simple/app/": ("Nearcopy-Source",)}.get(path, ())
    return [f"answers {reply.status}", *(f"sends {name}" for name in headers if name in reply.headers)]


def _metrics(owner, text):
    return {
        f"{owner} {sample.name}": [family.type, *(f"by {label}" for label in sorted(sample.labels))]
        for family in text_string_to_metric_families(text)
        for sample in family.samples
        if family.name.startswith("nearcopy_")
    }
