"""How long a day of logs takes to replay: `python -m benchmarks.replay_speed [REQUESTS]`.

64 nodes of 500 slots, and Zipf requests for 200,000 objects. A short replay loads the kernels first.
"""

import resource
import sys
import time

import numpy as np

from benchmarks.replay_traces import zipf
from benchmarks.workloads import workload
from nearcopy.model import Trace
from nearcopy.replay import replay
from nearcopy.replay.policies import POLICIES

OBJECTS = 200_000


def trace(topology, requests):
    rng, names = np.random.default_rng(0), [f"o{number}" for number in range(OBJECTS)]
    nodes = rng.integers(len(topology.nodes), size=requests)
    return Trace.from_ids(topology.nodes, names, nodes, zipf(rng, requests, OBJECTS, 0.9))


def timed(topology, requests, label, **options):
    began, cpu = time.perf_counter(), time.process_time()
    outcomes = replay(topology, requests, **options)
    seconds, latencies = (
        time.perf_counter() - began,
        {n: round(o.mean_latency, 1) for n, o in outcomes.items()},
    )
    print(f"{label}: {seconds:.1f} s ({time.process_time() - cpu:.1f} s of CPU)", latencies, flush=True)
    return outcomes


if __name__ == "__main__":
    topology, _ = workload(fan=(4, 4, 4), objects=1, slots=500, requests=1)
    replay(topology, trace(topology, 20_000), policies=[*POLICIES], replans=2)
    requests = trace(topology, int(sys.argv[1]) if len(sys.argv) > 1 else 2_000_000)
    done = timed(topology, requests, "the default four policies")
    timed(topology, requests, "the other rivals", policies=[name for name in POLICIES if name not in done])
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:,.0f} MiB")
