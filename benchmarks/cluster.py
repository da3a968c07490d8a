"""The Ray engine: `python benchmarks/cluster.py speed | scale | rounds | traffic WORKLOAD`.

And the local command on more rows: `python benchmarks/cluster.py growth WORKLOAD --larger WORKLOAD`.

WORKLOAD is a directory with a topology.yaml and a demand.csv. Plans stop at a gap of 0.5 %.
"""

import argparse
import json
import os
import resource
import statistics
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from nearcopy import formats
from nearcopy.cluster import RayEngine, Shards, plan_to_shards
from nearcopy.experiments.scaling import PHASES, counted, cpu_seconds, peak_memory
from nearcopy.experiments.workloads import tied
from nearcopy.hierarchy import plan
from nearcopy.hierarchy.workers.engines import LocalEngine

GAP = 0.005


def speed(workload, actors=(2, 5, 8), repeats=5):
    """Warm actors beside the local engine, in turns, with the demand in memory."""
    topology, demand = read(workload)
    for count in actors:
        start = time.perf_counter()
        with RayEngine(count) as engine:
            started = time.perf_counter() - start
            turns = [
                (plan(topology, demand, gap=GAP), plan(topology, demand, gap=GAP, engine=engine))
                for _ in range(1 + repeats)
            ]
        assert all(local.plan == remote.plan for local, remote in turns)
        local, remote = (
            statistics.median(r.solve_seconds for r in own) for own in zip(*turns[1:], strict=True)
        )
        print(
            f"{count} actors: start {started:.1f} s, plan {remote:.2f} s, in process {local:.2f} s, "
            f"ratio {remote / local:.2f}, {counted(turns[-1][1])['messages']:,} messages",
            flush=True,
        )


def scale(workload, actors=(24,), shards=96):
    """Warm actors read Parquet shards and write the plan, beside the whole local command on the same files.

    Rows go to the shards in turn, so no shard suits the actor that reads it.
    """
    topology = formats.read_topology(workload / "topology.yaml")
    with TemporaryDirectory() as folder:
        demand, output = Path(folder, "demand"), Path(folder, "plan")
        demand.mkdir()
        # Another process writes them, so that this one's peak memory is that of a driver.
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            rows = pool.submit(write_shards, workload / "demand.csv", demand, shards).result()
        local = local_command(workload / "topology.yaml", demand, Path(folder, "plan.parquet"))
        print(f"the local command: {local['wall']:.1f} s, {local['cpu']:.1f} s of CPU", flush=True)
        for count in actors:
            with RayEngine(count) as engine:
                for _ in range(2):
                    before, started = cpu_seconds(engine, count), time.process_time()
                    result = plan_to_shards(topology, Shards(demand), output, gap=GAP, engine=engine)
                    driver = time.process_time() - started
                    used = np.subtract(cpu_seconds(engine, count), before)
                memory = np.array(peak_memory(engine, count))
            assert result.cost == local["cost"]
            report(result, count)
            critical, total = driver + used.max(), driver + used.sum()
            print(
                f"CPU: {total:.1f} s in all, {driver:.2f} s the driver, {used.max():.2f} s the busiest actor"
            )
            print(
                f"those two: {critical / local['wall']:.3f} of the local command, "
                f"{critical * count / total:.2f} of an even share"
            )
            print("each actor:", *(f"{seconds:.2f}" for seconds in used))
            print(f"most rows on one actor: {counted(result)['peak_rows'] / rows:.1%} of {rows:,}")
            print(
                f"peak memory: {memory.max() / 1e6:,.0f} MB an actor, "
                f"{memory.max() / memory.mean():.2f} of the mean; "
                f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:,.0f} MB the driver",
                flush=True,
            )


def growth(workload, larger):
    """The whole local command on two workloads."""
    figures = []
    for folder in (workload, larger):
        with TemporaryDirectory() as scratch:
            run = local_command(
                folder / "topology.yaml", folder / "demand.csv", Path(scratch, "plan.parquet")
            )
        rows = pl.scan_csv(folder / "demand.csv").select(pl.len()).collect(engine="streaming").item()
        figures.append([run["wall"] / rows, run["cpu"] / rows])
        print(
            f"{rows:,} rows: {run['wall']:.1f} s, of which planning {run['solve_seconds']:.1f} s; "
            f"{run['cpu']:.1f} s of CPU, {run['bytes'] / 1e9:.2f} GB, gap {run['gap']:.3%}",
            flush=True,
        )
    print("time for each row: {:.2f} times as much, and {:.2f} in CPU".format(*np.divide(*figures[::-1])))


def local_command(topology, demand, output):
    command = [sys.executable, "-m", "nearcopy", "plan", topology, demand, "-o", output, "--json"]
    started = time.perf_counter()
    with subprocess.Popen([*command, "--gap", str(100 * GAP)], stdout=subprocess.PIPE) as process:
        answer, usage = json.load(process.stdout), os.wait4(process.pid, 0)[2]
    wall, cpu = time.perf_counter() - started, usage.ru_utime + usage.ru_stime
    return answer | {"wall": wall, "cpu": cpu, "bytes": usage.ru_maxrss * 1024}


def rounds(workload, actors=(8,)):
    """Every selection's rounds, on the workload and on as many rows whose benefits are all equal."""
    topology, demand = read(workload)
    for count in actors:
        with RayEngine(count) as engine:
            for name, rows in (("as given", demand), ("all equal", tied(demand))):
                result = plan(topology, rows, improve=False, time_limit=0, engine=engine)
                print(f"{count} actors, benefits {name}: {selections(result)}", flush=True)


def traffic(workload, actors=(64,)):
    """What more actors than fit on one machine would send. Threads run the same program and count alike."""
    topology = formats.read_topology(workload / "topology.yaml")
    for count in actors:
        with TemporaryDirectory() as folder:
            write_shards(workload / "demand.csv", Path(folder), count)
            report(plan(topology, Shards(folder), gap=GAP, engine=LocalEngine(count)), count)


def read(workload):
    return formats.read_topology(workload / "topology.yaml"), formats.read_demand(workload / "demand.csv")


def write_shards(table, folder, shards):
    rows = pl.read_csv(table, schema_overrides={"node": pl.String, "object": pl.String})
    for number in range(shards):
        rows.gather_every(shards, number).write_parquet(folder / f"part-{number:03}.parquet")
    return len(rows)


def selections(result):
    lengths, taken = zip(*(entry for stats in result._meters for entry in stats.selections), strict=True)
    spread = ", ".join(f"{count:,} took {rounds}" for rounds, count in sorted(Counter(taken).items()))
    return f"of {len(taken):,} selections on lists of up to {max(lengths):,}, {spread} rounds"


def report(result, actors):
    print(f"{actors} actors: {result.solve_seconds:.1f} s, cost {result.cost:,}, gap {result.gap:.3%}")
    print(f"{'phase':<12}{'seconds':>8}{'rounds':>8}{'messages':>10}{'MB':>8}{'most MB from one':>18}")
    worker_stats = result._meters
    for phase in PHASES:
        sent = [stats.bytes_sent[phase] / 1e6 for stats in worker_stats]
        print(
            f"{phase:<12}{worker_stats[0].seconds[phase]:8.1f}"
            f"{max(m.collectives[phase] for m in worker_stats):8}"
            f"{sum(m.messages[phase] for m in worker_stats):10,}{sum(sent):8.1f}{max(sent):18.1f}"
        )
    print(selections(result))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, scale, rounds, traffic, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("workload", type=Path)
    parser.add_argument("--actors", type=int, nargs="+")
    parser.add_argument("--larger", type=Path)
    given = parser.parse_args()
    parts[given.part](given.workload, *filter(None, [given.actors, given.larger]))
