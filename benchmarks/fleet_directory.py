"""What it costs that no agent knows every copy: `python -m benchmarks.fleet_directory [FOLDER...]`.

Replays each trace with the agents' own knowledge and with perfect knowledge. A folder holds
topology.yaml and requests.csv.gz. The synthetic fleets are too large for an agent to know whole.
"""

import sys
from pathlib import Path

import numpy as np

from benchmarks.replay_traces import zipf
from nearcopy.adaptive.goal import FleetGoal
from nearcopy.formats import read_topology, read_trace
from nearcopy.holders.entries import MAX_MEMBERS
from nearcopy.model import Group, Node, Topology, Trace
from nearcopy.replay.fleet import ReplayedFleet
from nearcopy.replay.outcome import outcome_of
from nearcopy.replay.simulation import run_policies
from nearcopy.replay.workload import workload_of

SLOTS, REQUESTS_PER_NODE, REPLANS = 40, 400, 10


def synthetic(nodes, region):
    names = [f"n{number:04}" for number in range(nodes)]
    starts = range(0, nodes, region)
    groups = [
        Group(f"r{start:04}", 5, [Node(n, SLOTS) for n in names[start : start + region]]) for start in starts
    ]
    rng, requests = np.random.default_rng(0), nodes * REQUESTS_PER_NODE
    rows = zip(rng.integers(nodes, size=requests), zipf(rng, requests, 2 * nodes * SLOTS, 0.9), strict=True)
    return Topology(Group("world", 60, groups), 200), Trace.from_rows((names[n], f"o{o}") for n, o in rows)


def compare(label, topology, trace, replans):
    workload = workload_of(topology, trace, FleetGoal(), replans=replans)
    outcomes = run_policies(workload, ["nearcopy", "cooperative-lru"], lambda *_: None)
    own, rival = (outcome.mean_latency for outcome in outcomes.values())
    perfect = outcome_of(workload, ReplayedFleet(workload, MAX_MEMBERS).run(lambda _: None)).mean_latency
    print(
        f"{label:28} {own:6.1f} against {perfect:6.1f} with perfect knowledge ({own / perfect - 1:+.1%}); "
        f"cooperative LRU with perfect knowledge {rival:6.1f}",
        flush=True,
    )


if __name__ == "__main__":
    for folder in map(Path, sys.argv[1:]):
        topology = read_topology(folder / "topology.yaml")
        compare(folder.name, topology, read_trace(folder / "requests.csv.gz", topology), 40)
    for nodes, region in ((250, 25), (1000, 25), (400, 5)):
        compare(f"{nodes} nodes in regions of {region}", *synthetic(nodes, region), REPLANS)
