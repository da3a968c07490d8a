"""Replay: `python benchmarks/replay.py [--ablate] [FOLDER ...]`.

Prints nearcopy's mean latency over cooperative LRU's, on synthetic traces and on each folder that holds
a `topology.yaml` and a `requests.csv.gz`: at three capacities, or with parts of the policy changed.
"""

import argparse
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

from replay_traces import SHAPES, fleet, trace

from nearcopy.formats import read_topology, read_trace
from nearcopy.replay import replay, scaled

FACTORS = (0.25, 1, 4)
ABLATIONS = {
    "default": {},
    "5 % reactive": {"replanning.FIRST_SHARE": 0.05, "replanning.SHARE_STEP": 0},
    "50 % reactive": {"replanning.SHARE_STEP": 0},
    "95 % reactive": {"replanning.FIRST_SHARE": 0.95, "replanning.SHARE_STEP": 0},
    "no pull": {"forecast.PULL": 0.01},
    "slow fading": {"cache.HALF_LIFE": 8},
}


def compared(topology, requests):
    theirs, ours = replay(topology, requests, policies=["cooperative-lru", "nearcopy"]).values()
    return ours.mean_latency / theirs.mean_latency, ours


def by_capacity(topology, requests):
    for factor in FACTORS:
        ratio, ours = compared(scaled(topology, factor), requests)
        yield f"{ratio:.3f} ({100 * ours.fill_share:.1f}, {ours.reactive_share:.0%})"


def by_ablation(topology, requests):
    for changes in ABLATIONS.values():
        with ExitStack() as stack:
            for name, value in changes.items():
                stack.enter_context(patch(f"nearcopy.adaptive.{name}", value))
            yield f"{compared(topology, requests)[0]:.3f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--ablate", action="store_true")
    arguments = parser.parse_args()
    workloads = {
        folder.name: (read_topology(folder / "topology.yaml"), read_trace(folder / "requests.csv.gz"))
        for folder in arguments.folders
    } | {shape: (fleet(40), trace(shape)) for shape in SHAPES}
    headings = (
        ABLATIONS if arguments.ablate else [f"x{factor} (prefetches per 100, reactive)" for factor in FACTORS]
    )
    print("trace", *headings, sep=" | ")
    for name, workload in workloads.items():
        print(name, *(by_ablation if arguments.ablate else by_capacity)(*workload), sep=" | ", flush=True)


if __name__ == "__main__":
    main()
