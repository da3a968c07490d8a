"""LRU and S3-FIFO on one node against libCacheSim: `python -m benchmarks.replay_peer [FOLDER...]`.

It needs `pip install libcachesim`. All requests go to the one node, and each hit or miss is compared.
"""

import sys
from pathlib import Path

import libcachesim
import numpy as np

from benchmarks.replay_traces import trace
from nearcopy.adaptive.goal import FleetGoal
from nearcopy.formats import read_trace
from nearcopy.model import Node, Topology, Trace
from nearcopy.replay.rivals.lru import lone_lru
from nearcopy.replay.rivals.s3fifo import cooperative_s3fifo
from nearcopy.replay.rivals.slots import slots_of
from nearcopy.replay.workload import workload_of

PAIRS = {
    "LRU": (lone_lru, libcachesim.LRU),
    "S3-FIFO": (lambda slots: cooperative_s3fifo(slots, 0.1), libcachesim.S3FIFO),
}


def their_hits(cache, workload):
    request, hits = libcachesim.Request(), []
    for item, space in zip(
        workload.objects.tolist(), workload.spaces[workload.objects].tolist(), strict=True
    ):
        request.obj_id, request.obj_size = item + 1, space
        hits.append(cache.get(request))
    return np.array(hits)


def compare(label, requests, capacity, unit):
    ids = requests.object_ids
    alone = Trace.from_ids(["n"], requests.objects, ids * 0, ids, sizes=requests.sizes[ids])
    workload = workload_of(Topology(Node("n", capacity), 1, unit), alone, FleetGoal())
    for name, (ours, theirs) in PAIRS.items():
        own, other = (
            ours(slots_of(workload, workload.nodes)).server == 0,
            their_hits(theirs(capacity), workload),
        )
        print(
            f"{label}, {capacity:,} {unit}, {name}: {own.mean():.4%} hits against {other.mean():.4%}; "
            f"{np.sum(own != other):,} of {len(own):,} requests differ"
        )


if __name__ == "__main__":
    traces = {Path(folder).name: read_trace(Path(folder) / "requests.csv.gz") for folder in sys.argv[1:]}
    for label, requests in (traces | {"mixed": trace("mixed")}).items():
        for capacity in (100, 1000):
            compare(label, requests, capacity, "objects")
        if requests.sizes.min() >= 0:
            compare(label, requests, 10**9, "bytes")
