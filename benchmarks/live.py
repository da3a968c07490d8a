"""Send a trace whose favourites shift to a real `up` fleet, and compare its hit rates with replay's.

python -m benchmarks.live [--requests N] [--rate PER_SECOND] [--engine ray] [--bytes] [--objective bytes]
"""

import argparse
import asyncio
import json
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import aiohttp
import numpy as np
import psutil

from benchmarks.replay_traces import zipf
from nearcopy.adaptive.goal import FleetGoal
from nearcopy.adaptive.routing import ORIGIN
from nearcopy.client import Client
from nearcopy.formats import write_topology
from nearcopy.model import Group, Node, Topology, Trace
from nearcopy.replay.fleet import ReplayedFleet
from nearcopy.replay.workload import workload_of
from tests.system.harness import content
from tests.system.processes import Processes, wait_until

SOURCES = ("local", "peer", "origin")
OBJECTS, WARM_UP = 300, 0.25


class Run(NamedTuple):
    live: dict  # the share of the requests after the warm-up, by source; and of their bytes
    replayed: dict
    periods: int
    plans: list  # the plan at the end of each era
    agent_bytes: int  # the largest resident size


def fleet(by_bytes):
    capacity = 20_000 if by_bytes else 20
    regions = [Group(f"r{r}", 10, [Node(f"n{2 * r + i}", capacity) for i in range(2)]) for r in range(2)]
    return Topology(Group("world", 80, regions), 200, "bytes" if by_bytes else "objects")


def eras(requests, seed=0):
    """Two halves that share no object. Each region ranks an era's objects in its own way."""
    rng = np.random.default_rng(seed)
    for era in ("old", "new"):
        nodes, ranks = rng.integers(4, size=requests // 2), zipf(rng, requests // 2, OBJECTS, 1.0)
        yield [(f"n{n}", f"{era}{(r + 5 * (n // 2)) % OBJECTS}") for n, r in zip(nodes, ranks, strict=True)]


def body(name):
    return content(name, 500 + int(name[3:]) * 37 % 1000)


async def send(urls, rows, rate):
    """One request at a time, at most ``rate`` a second. Returns what answered each."""
    sources = []
    async with aiohttp.ClientSession() as http:
        for node, name in rows:
            due = time.monotonic() + 1 / rate
            async with http.get(f"{urls[node]}/objects/{name}") as response:
                assert await response.read() == body(name)
                sources.append(response.headers["Nearcopy-Source"])
            await asyncio.sleep(due - time.monotonic())
    return sources


def shares(rows, sources):
    """After the warm-up."""
    start, requests, sent = int(len(rows) * WARM_UP), Counter(), Counter()
    for (_, name), source in zip(rows[start:], sources[start:], strict=True):
        requests[source] += 1
        sent[source] += len(body(name))
    by_bytes = {f"{source} bytes": sent[source] / sent.total() for source in SOURCES}
    return {source: requests[source] / requests.total() for source in SOURCES} | by_bytes


def replayed(topology, rows, periods, objective):
    """Replay's shares when its periods end after the same numbers of requests as the fleet's did."""
    times = np.searchsorted(np.cumsum(periods), np.arange(len(rows)), side="right")
    nodes, objects = zip(*rows, strict=True)
    everything = np.arange(len(rows))
    sizes = [len(body(name)) for name in objects]
    trace = Trace.from_ids(nodes, objects, everything, everything, sizes=sizes, times=times)
    workload = workload_of(topology, trace, FleetGoal(objective), interval=1)
    servers = ReplayedFleet(workload).run(lambda _: None).server
    return shares(
        rows, np.select([servers == workload.nodes, servers == ORIGIN], ["local", "origin"], "peer")
    )


def run(folder, requests, rate, *, engine="local", by_bytes=False, objective="requests", interval=1.0):
    topology, halves = fleet(by_bytes), list(eras(requests))
    rows = [row for half in halves for row in half]
    write_topology(folder / "topology.yaml", topology)
    (origin := folder / "origin").mkdir()
    for name in {name for _, name in rows}:
        (origin / name).write_bytes(body(name))
    with Processes(folder) as processes, Client(processes.address) as client:
        up = processes.run(
            *("up", folder / "topology.yaml", "--origin", origin, "--state", folder / "state"),
            *(
                "--listen",
                processes.address,
                "--engine",
                engine,
                "--interval",
                interval,
                "--objective",
                objective,
                "--log-level",
                "info",
            ),
        )

        def logged(event):
            assert up.popen.poll() is None, up.log.read_text()
            return [line for line in up.events() if line["event"] == event]

        wait_until(lambda: len(logged("connected to the coordinator")) == len(topology.nodes))
        urls = {node.name: node.url for node in client.status().nodes}
        # The first request starts the planning process, which takes longer than many of these periods.
        sources, plans = asyncio.run(send(urls, halves[0][:1], rate)), []
        wait_until(lambda: logged("period ended"), 180)
        for half in (halves[0][1:], halves[1]):
            sources += asyncio.run(send(urls, half, rate))
            plans.append(client.plan())
        wait_until(lambda: sum(line["requests"] for line in logged("period ended")) == len(rows))
        periods = [line["requests"] for line in logged("period ended")]
        agents = [child for child in psutil.Process(up.popen.pid).children() if "agent" in child.cmdline()]
        agent_bytes = max(agent.memory_info().rss for agent in agents)
        assert not logged("planning failed") and up.terminate() == 0, up.log.read_text()
    return Run(
        shares(rows, sources), replayed(topology, rows, periods, objective), len(periods), plans, agent_bytes
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=8000)
    parser.add_argument("--rate", type=float, default=200)
    parser.add_argument("--engine", default="local")
    parser.add_argument("--bytes", action="store_true", help="count capacities in bytes")
    parser.add_argument("--objective", default="requests")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        result = run(
            Path(folder),
            options.requests,
            options.rate,
            engine=options.engine,
            by_bytes=options.bytes,
            objective=options.objective,
        )
    planned = [Counter(name[:3] for _, name in plan) for plan in result.plans]
    print(json.dumps(result._asdict() | {"plans": planned}))


if __name__ == "__main__":
    main()
