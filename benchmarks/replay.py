"""Against the best rival: `python -m benchmarks.replay [FOLDER...] [--ablate] [--shapes tuned|unseen]`.

A folder holds `topology.yaml` and `requests.csv.gz`. Each rival is at its best setting for the trace.
With `--ablate`, parts of the policy are changed, or given knowledge of the future.
"""

import argparse
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.replay_traces import SHAPES, UNSEEN_SHAPES, fleet, trace
from nearcopy.adaptive.goal import FleetGoal
from nearcopy.arrays import pair_keys
from nearcopy.formats import read_topology, read_trace
from nearcopy.hierarchy.warm_start import DemandColumns
from nearcopy.replay import scaled
from nearcopy.replay.fleet import ReplayedFleet
from nearcopy.replay.outcome import outcome_of
from nearcopy.replay.policies import RIVALS
from nearcopy.replay.simulation import run_policies
from nearcopy.replay.workload import workload_of


class Unplanned(ReplayedFleet):
    def end_period(self, start, stop):
        return None


class Foreseeing(ReplayedFleet):
    """Plans for the requests that the next period will really have."""

    def end_period(self, start, stop):
        workload, replanner, rows = self._workload, self.replanner, slice(stop, 2 * stop - start)

        def expected(topology):
            objects = replanner.objects.ids_of([workload.names[item] for item in workload.objects[rows]])
            vertices = np.flatnonzero(topology.tree.is_node)[workload.nodes[rows]]
            pairs, counts = np.unique(pair_keys(objects, vertices), return_counts=True)
            return DemandColumns(pairs.astype(np.int32), (pairs >> 32).astype(np.int32), counts.astype(float))

        with patch.object(replanner, "expected", expected):
            return super().end_period(start, stop)


ABLATIONS = {
    "no plan": (Unplanned, {}),
    "5 % reactive": (ReplayedFleet, {"replanning.MOST_SHARE": 0.05}),
    "one rate of fading": (ReplayedFleet, {"scores.HALF_LIVES": (1, 1, 1)}),
    "perfect forecast": (Foreseeing, {}),
}


def ours(workload, kind=ReplayedFleet, changes=()):
    with ExitStack() as stack:
        for name in changes:
            stack.enter_context(patch(f"nearcopy.adaptive.{name}", changes[name]))
        return outcome_of(workload, kind(workload).run(lambda _: None))


def cells(workload, ablate):
    rivals = run_policies(workload, RIVALS, lambda *_: None)
    best = min(rivals, key=lambda name: rivals[name].mean_latency)
    least = rivals[best].mean_latency
    yield f"{best} ({rivals[best].setting}) {least:.1f}"
    if ablate:
        for label, variant in ABLATIONS.items():
            yield f"{label} {ours(workload, *variant).mean_latency / least:.3f}"
        return
    outcome = ours(workload)
    yield f"cooperative-lru {rivals['cooperative-lru'].mean_latency:.1f}"
    yield f"cooperative-s3fifo {rivals['cooperative-s3fifo'].mean_latency:.1f}"
    yield f"nearcopy {outcome.mean_latency:.1f}, ratio {outcome.mean_latency / least:.3f}"
    yield f"{100 * outcome.fill_share:.1f} prefetches per 100, {outcome.reactive_share:.0%} reactive"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--shapes", nargs="+", choices=["tuned", "unseen"], default=[])
    parser.add_argument("--capacity", type=float, default=1, help="a factor for every capacity")
    parser.add_argument("--ablate", action="store_true")
    options = parser.parse_args()
    inputs = {
        folder.name: (read_topology(folder / "topology.yaml"), read_trace(folder / "requests.csv.gz"))
        for folder in options.folders
    }
    for kind in options.shapes:
        inputs |= {
            shape: (fleet(40), trace(shape)) for shape in (SHAPES if kind == "tuned" else UNSEEN_SHAPES)
        }
    for name, (topology, requests) in inputs.items():
        workload = workload_of(scaled(topology, options.capacity), requests, FleetGoal())
        print(name, *cells(workload, options.ablate), sep=" | ", flush=True)


if __name__ == "__main__":
    main()
