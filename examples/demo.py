"""Run a small generated fleet from end to end: plan on Ray, push, fill, look up, read and install."""

import hashlib
import json
import os
import random
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from nearcopy.client import Client, PoolReader, Status
from nearcopy.formats import write_demand, write_topology
from nearcopy.hierarchy import cost, independent_plan
from nearcopy.model import Demand, Disk, Group, Mirror, Node, Pool, Topology

REGIONS = {"europe": ("ams", "fra", "lon"), "america": ("nyc", "chi", "sfo")}
OBJECTS = [f"videos/{number:03}.mp4" for number in range(300)]
REQUESTS_PER_NODE = 20_000
POOL = Pool("vod", tuple(Disk(f"disk-{number}", storage=4, load=40) for number in (1, 2, 3)))
VIEWERS = {name: 45 // rank for rank, name in enumerate(OBJECTS[:8], 1)}


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *_: object) -> None:
        pass


@contextmanager
def package_index(folder: Path) -> Iterator[str]:
    """Serve an index that has one small package, and yield its URL."""
    (project := folder / "simple" / "greeting").mkdir(parents=True)
    with zipfile.ZipFile(path := project / "greeting-1.0-py3-none-any.whl", "w") as wheel:
        wheel.writestr("greeting.py", "print('Hello from a package that came through the fleet.')")
        about = "greeting-1.0.dist-info"
        wheel.writestr(f"{about}/METADATA", "Metadata-Version: 2.1\nName: greeting\nVersion: 1.0\n")
        wheel.writestr(f"{about}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
        wheel.writestr(f"{about}/RECORD", "")
    link = f"{path.name}#sha256={hashlib.sha256(path.read_bytes()).hexdigest()}"
    (project / "index.html").write_text(f'<!DOCTYPE html><a href="{link}">{path.name}</a>')
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(QuietHandler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def install(url: str, target: Path) -> None:
    """With none of this machine's own settings for pip, so that the package can come only from the agent."""
    arguments = ["install", "--index-url", f"{url}/pypi/simple/", "greeting"]
    print(f"\n$ pip {' '.join(arguments)}", flush=True)
    quiet = {"PIP_QUIET": "1", "PIP_DISABLE_PIP_VERSION_CHECK": "1", "PIP_ROOT_USER_ACTION": "ignore"}
    environment = {"PIP_CONFIG_FILE": os.devnull, "PIP_TARGET": str(target), "PIP_NO_CACHE_DIR": "1", **quiet}
    subprocess.run([sys.executable, "-m", "pip", *arguments], env=environment, check=True)
    subprocess.run([sys.executable, target / "greeting.py"], check=True)


def generate(folder: Path, index: str) -> tuple[Topology, Demand]:
    """Write a topology, Zipf demand with a taste of its own in each region, the pool's, and an origin."""
    rng = random.Random(1)
    groups = [Group(name, 10, tuple(Node(node, 20) for node in nodes)) for name, nodes in REGIONS.items()]
    mirror = Mirror(path="/pypi", kind="pypi", url=index)
    topology = Topology(
        Group("world", 80, tuple(groups)), origin_latency=200, pools=(POOL,), mirrors=(mirror,)
    )
    rows = []
    for nodes in REGIONS.values():
        weights = [rng.uniform(0.3, 1) / rank for rank in range(1, len(OBJECTS) + 1)]
        for node in nodes:
            rows += [(node, name, 1) for name in rng.choices(OBJECTS, weights, k=REQUESTS_PER_NODE)]
    demand = Demand.from_rows(rows)
    write_topology(folder / "topology.yaml", topology)
    write_demand(folder / "demand.csv", demand)
    viewers = "".join(f"{name},{count}\n" for name, count in VIEWERS.items())
    (folder / "viewers.csv").write_text(f"object,demand\n{viewers}")
    (folder / "origin" / "videos").mkdir(parents=True)
    for name in OBJECTS:
        (folder / "origin" / name).write_bytes(rng.randbytes(rng.randrange(10_000, 50_000)))
    return topology, demand


@contextmanager
def fleet(folder: Path) -> Iterator[str]:
    """Run `nearcopy up`, and yield its coordinator's address."""
    arguments = "up topology.yaml demand.csv --pool-demand viewers.csv --origin origin --state state"
    command = [sys.executable, "-m", "nearcopy", *arguments.split(), "--listen=127.0.0.1:0", "--json"]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE) as process:
        try:
            if not (line := process.stdout.readline()):
                sys.exit("The fleet did not start.")
            yield json.loads(line)["coordinator"]
        finally:
            process.terminate()


def wait_until_filled(client: Client) -> Status:
    deadline = time.monotonic() + 120
    while not (status := client.status()).converged:
        if status.planning_error or time.monotonic() > deadline:
            sys.exit(f"The fleet did not converge. {status.planning_error}")
        time.sleep(0.1)
    return status


def show(*arguments: str) -> None:
    print(f"\n$ nearcopy {' '.join(arguments)}", flush=True)
    subprocess.run([sys.executable, "-m", "nearcopy", *arguments], check=True)


def read(url: str, name: str, origin: Path) -> None:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"{url}/objects/{name}", timeout=30) as response:
        content, source = response.read(), response.headers["Nearcopy-Source"]
    report(name, content, source, origin)


def report(name: str, content: bytes, source: str, origin: Path) -> None:
    if content != (origin / name).read_bytes():
        sys.exit(f"{name} came back wrong.")
    print(f"  {name}: {len(content):,} bytes, source {source}")


def main() -> None:
    with (
        tempfile.TemporaryDirectory(prefix="nearcopy-demo-") as temporary,
        package_index(Path(temporary, "index")) as index,
    ):
        folder = Path(temporary)
        topology, demand = generate(folder, index)
        print(f"Starting {len(topology.nodes)} caches and {len(POOL.disks)} disks, and planning on Ray.")
        print("The first run also compiles the planner, which takes about a minute.", flush=True)
        with fleet(folder) as address, Client(address) as client:
            status, plan = wait_until_filled(client), client.plan()
            show("status", "--coordinator", address)
            show("where", OBJECTS[0], OBJECTS[40], "--from", "ams", "--coordinator", address)

            print("\nReading through the agent of ams:")
            url = next(node.url for node in status.nodes if node.name == "ams")
            own, planned = set(plan.contents("ams")), set(plan.objects)
            for names in (own, planned - own, set(OBJECTS) - planned):
                read(url, min(names), folder / "origin")
            print("Reading through the pool, from a disk drawn by its share:")
            report(OBJECTS[0], PoolReader(client).read(OBJECTS[0]), f"pool {POOL.name}", folder / "origin")
            install(url, folder / "site")

        alone = cost(topology, demand, independent_plan(topology, demand))
        print(f"\nMean latency over {demand.total:,.0f} requests:")
        print(f"  independent caches  {alone / demand.total:6.1f}")
        print(f"  nearcopy            {cost(topology, demand, plan) / demand.total:6.1f}")
        print(f"  no plan can beat    {status.plan.lower_bound / demand.total:6.1f}")


if __name__ == "__main__":
    main()
