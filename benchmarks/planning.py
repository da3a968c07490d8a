"""The cache planner's speed, memory and gap beside OR-Tools, and what fewer moves and even egress cost.

    python benchmarks/planning.py speed TOPOLOGY DEMAND [TOPOLOGY DEMAND ...] [--peer PYTHON] [--runs N]
    python benchmarks/planning.py moves TOPOLOGY DEMAND
    python benchmarks/planning.py egress TOPOLOGY DEMAND [TOPOLOGY DEMAND ...] [--max-egress X] [--runs N]
    python benchmarks/planning.py sizes

`--peer` names the Python of an environment that has OR-Tools. It needs whole counts and latencies.
"""

import argparse
import json
import os
import subprocess
import sys
from collections import defaultdict
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from workloads import SIZE_LAWS, large_objects

from nearcopy.cli.output import print_rows
from nearcopy.formats import read_demand, read_topology
from nearcopy.hierarchy import cost, plan
from nearcopy.hierarchy.exact import min_cost_flow
from nearcopy.hierarchy.per_object.rule_marks import marked_forest
from nearcopy.hierarchy.problem.tables import Rows, no_copies
from nearcopy.hierarchy.problem.tree_arrays import unsized_arrays
from nearcopy.hierarchy.rule_constraints import no_constraints
from nearcopy.hierarchy.workers.demand_loading import vertices_of
from nearcopy.model import Demand


def command_run(*files):
    """The report of `nearcopy plan` in a new process, and that process's peak memory."""
    command = [sys.executable, "-m", "nearcopy", "plan", *files, "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        report = json.load(process.stdout)
        return report | {"bytes": os.wait4(process.pid, 0)[2].ru_maxrss * 1024}


def peer_run(python, topology, demand):
    """OR-Tools' seconds and optimum, on the network of `--algorithm exact`."""
    tree = unsized_arrays(topology.tree)
    askers = vertices_of(topology, demand.nodes)[demand.node_ids]
    rows = Rows(askers, demand.object_ids.copy(), demand.counts.astype(np.int64))
    forest, quotas = marked_forest(tree, rows, no_constraints(), no_copies(), lambda ids: ids >= 0)
    values = forest.requests * tree.step[forest.vertex]
    network = min_cost_flow._network(tree, forest, quotas, values, 0)
    arcs = network.arcs
    with TemporaryDirectory() as folder:
        path = Path(folder, "network.npz")
        ends = {"tail": arcs.tail.astype(np.int32), "head": arcs.head.astype(np.int32)}
        np.savez(path, **ends, most=arcs.most, cost=arcs.cost.astype(np.int64), supply=network.supply)
        del network, arcs, ends, forest, rows
        script = Path(__file__).with_name("planning_peer.py")
        report = json.loads(subprocess.check_output([python, script, path]))
    return report["seconds"], int(values.sum()) - report["saved"]


def speed(files, peer, runs):
    # A child's peak memory starts from its parent's, so the commands run before anything is read here.
    pairs = list(zip(files[::2], files[1::2], strict=True))
    every_report = [
        sorted((command_run(*pair) for _ in range(runs)), key=lambda r: r["solve_seconds"]) for pair in pairs
    ]
    for pair, reports in zip(pairs, every_report, strict=True):
        report, topology, demand = reports[runs // 2], read_topology(pair[0]), read_demand(pair[1])
        warm = [plan(topology, demand) for _ in range(runs)]
        seconds = np.median([result.solve_seconds for result in warm])
        first = np.median(
            [max(m.seconds["bottom_up"] + m.seconds["refinement"] for m in r._meters) for r in warm]
        )
        rows = [
            (pair[1], f"{len(demand):,} rows"),
            ("cost", f"{report['cost']:,}"),
            ("proven gap", f"{100 * report['gap']:.3f} %"),
            *(
                (f"{stage} over bound", f"{c / report['lower_bound']:.3f}")
                for stage, c in report["stages"].items()
            ),
            ("solve_seconds of the command", f"{report['solve_seconds']:.2f}"),
            ("its peak memory, with reading", f"{report['bytes'] / 1e9:.2f} GB"),
            ("solve_seconds in a warm process", f"{seconds:.2f}"),
            ("of which bottom-up and refinement", f"{first:.2f}"),
        ]
        if peer and topology.unit == "objects":
            peer_seconds, optimum = peer_run(peer, topology, demand)
            assert report["lower_bound"] <= optimum <= report["cost"]
            cold = peer_seconds / report["solve_seconds"]
            ratios = f"{cold:.1f} × the command, {peer_seconds / seconds:.1f} × warm"
            rows += [("optimum", f"{optimum:,}"), ("OR-Tools", f"{peer_seconds:.2f} s, {ratios}")]
        print_rows(rows)
        print(flush=True)


def moves(topology_file, demand_file):
    topology, old = read_topology(topology_file), read_demand(demand_file)
    previous, counts = plan(topology, old).plan, np.random.default_rng(0).poisson(old.counts)
    demand = Demand.from_ids(
        old.nodes, old.objects, old.node_ids, old.object_ids, counts, old.sizes[old.object_ids]
    )
    fresh = plan(topology, demand)

    def row(label, chosen):
        moved = len(set(chosen) - set(previous))
        over = cost(topology, demand, chosen) / fresh.lower_bound - 1
        return label, f"{moved:,}", f"{100 * moved / len(previous):.1f} %", f"{100 * over:.2f} %"

    rows = [("replanning", "moves", "of copies", "cost over bound"), row("from nothing", fresh.plan)]
    move_costs = [{"move_cost": share * topology.origin_latency} for share in (0, 0.1, 0.5, 2, 5)]
    for options in [*move_costs, {"max_moves": len(previous) // 100}]:
        label = " ".join(f"--{key.replace('_', '-')} {value:g}" for key, value in options.items())
        rows.append(row(label, plan(topology, demand, previous=previous, **options).plan))
    print_rows([*rows, row("not at all", previous)])
    print("moves on unchanged demand:", plan(topology, old, previous=previous).moves)


def counted(topology, demand, chosen):
    """The cost, and the busiest node's egress over the mean, request by request and without the planner."""
    position = {node: i for i, node in enumerate(topology.nodes)}
    latencies = {node: topology.latencies(node).tolist() for node in topology.nodes}
    holders, sent, total = defaultdict(list), [0.0] * len(position), 0.0
    for node, name in chosen:
        holders[name].append(position[node])
    for node, name, count in demand:
        if position[node] not in holders[name]:
            least = min((latencies[node][h] for h in holders[name]), default=topology.origin_latency)
            nearest = [h for h in holders[name] if latencies[node][h] == least]
            total += count * least
            for holder in nearest:
                sent[holder] += count / len(nearest)
    return total, max(sent) / np.mean(sent)


def egress(files, ceiling, runs):
    rows = [("demand", "busiest", "with the ceiling", "cost added", "seconds", "with the ceiling", "ratio")]
    for topology_file, demand_file in zip(files[::2], files[1::2], strict=True):
        topology, demand = read_topology(topology_file), read_demand(demand_file)
        pairs = [[plan(topology, demand, max_egress=x) for x in (None, ceiling)] for _ in range(runs + 1)]
        free, kept = np.median([[result.solve_seconds for result in pair] for pair in pairs[1:]], axis=0)
        (before, busiest), (after, reached) = (counted(topology, demand, result.plan) for result in pairs[0])
        added, times = f"{100 * (after / before - 1):.3f} %", (free, kept, kept / free)
        rows.append((demand_file, f"{busiest:.2f}", f"{reached:.4f}", added, *(f"{t:.2f}" for t in times)))
    print_rows(rows)


def sizes(seeds=3):
    """Proven gaps where objects take up to a tenth of a node: the worst over seeds and both objectives."""
    shapes = {
        "8 nodes, 200 objects": ((2, 2, 2), 200),
        "32, 600": ((2, 4, 4), 600),
        "32, 3,000": ((2, 4, 4), 3000),
    }
    print(f"{'sizes':<16}", *(f"{label:>22}" for label in shapes))
    for law in SIZE_LAWS:
        cells = []
        for shape in shapes.values():
            problems = [large_objects(seed, law, *shape) for seed in range(seeds)]
            results = [plan(*problem, objective=o) for problem in problems for o in ("requests", "bytes")]
            gap, seconds = np.max([(result.gap, result.solve_seconds) for result in results], axis=0)
            cells.append(f"{100 * gap:.2f} % in {seconds:.1f} s")
        print(f"{law:<16}", *(f"{cell:>22}" for cell in cells), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["speed", "moves", "egress", "sizes"])
    parser.add_argument("files", nargs="*")
    parser.add_argument("--peer", metavar="PYTHON")
    parser.add_argument("--runs", type=int, default=3, help="times are the median of so many")
    parser.add_argument("--max-egress", type=float, default=2)
    given = parser.parse_args()
    if given.what == "speed":
        speed(given.files, given.peer, given.runs)
    elif given.what == "egress":
        egress(given.files, given.max_egress, given.runs)
    elif given.what == "sizes":
        sizes()
    else:
        moves(*given.files)
