"""Reading speed and memory: `python benchmarks/reading.py logs [LINES] | table TOPOLOGY DEMAND`.

Each reading runs in a fresh process, so that the peak memory is its own. Times leave out the imports.
"""

import argparse
import gzip
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from nearcopy.formats import read_demand, read_topology
from nearcopy.logs import convert_logs

AGENT = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/120.0 Safari/537.36"
DISTINCT_LINES = 500_000  # A longer log repeats these.
CLOUDFRONT = "#Fields: date time x-edge-location sc-bytes c-ip cs-method cs-uri-stem sc-status agent\n"
TEMPLATES = {
    "combined": '192.0.2.1 - - [{t:%d/%b/%Y:%H:%M:%S} +0000] "GET {path} HTTP/1.1" 200 {size} '
    '"-" "{agent}"\n',
    "squid": "{epoch}.000     51 192.0.2.1 TCP_MISS/200 {size} GET http://example.org{path} "
    "- HIER_NONE/- -\n",
    "cloudfront": "{t:%Y-%m-%d\t%H:%M:%S}\tFRA2\t{size}\t192.0.2.1\tGET\t{path}\t200\t{agent}\n",
    "json": '{{"time":"{t:%Y-%m-%dT%H:%M:%SZ}","method":"GET","uri":"{path}","status":200,"bytes":{size},'
    '"agent":"{agent}"}}\n',
}


def log_text(template):
    ranks = np.random.default_rng(0).zipf(1.1, DISTINCT_LINES) % 1_000_000
    lines = []
    for row, rank in enumerate(ranks.tolist()):
        epoch, path = 1_700_000_000 + row // 100, f"/packages/{rank % 97}/library-{rank}.tar.gz"
        moment = datetime.fromtimestamp(epoch, UTC)
        lines.append(template.format(t=moment, epoch=epoch, path=path, size=1000 + rank, agent=AGENT))
    return "".join(lines).encode()


def log_lines(path, trace):
    return convert_logs([path], path.with_name("out.csv"), trace=trace).requests


def demand_rows(topology, demand):
    return len(read_demand(demand, read_topology(topology)))


def bare_rows(demand):
    return len(pl.read_csv(demand))


def measured(read, *arguments):
    start = time.perf_counter()
    rows = read(*arguments)
    return rows, time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10


def report(label, read, *arguments):
    with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
        rows, seconds, peak = pool.submit(measured, read, *arguments).result()
    print(f"{label:<34}{rows:>12,} rows{seconds:7.2f} s{rows / seconds:>12,.0f} /s{peak:>7,} MiB", flush=True)


def logs(lines):
    with TemporaryDirectory() as folder:
        path = Path(folder, "edge.log")
        for name, template in TEMPLATES.items():
            text = (CLOUDFRONT.encode() if name == "cloudfront" else b"") + log_text(template)
            cases = [(name, text, 1, False)]
            if name == "combined":
                cases += [
                    (f"{name}, to a trace", text, 1, True),
                    (f"{name}, four times as long", text, 4, False),
                ]
                cases += [(f"{name}, gzip", gzip.compress(text, 4), 1, False)]
            for label, data, times, trace in cases:
                with path.open("wb") as file:
                    file.writelines([data] * max(times * lines // DISTINCT_LINES, 1))
                report(label, log_lines, path, trace)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    kinds = parser.add_subparsers(dest="kind", required=True)
    kinds.add_parser("logs").add_argument("lines", type=int, nargs="?", default=2_000_000)
    kinds.add_parser("table").add_argument("files", nargs=2)
    arguments = parser.parse_args()
    report("nothing", len, "x")  # This also starts the fork server while this process is small.
    if arguments.kind == "logs":
        logs(arguments.lines)
    else:
        report("read_demand", demand_rows, *arguments.files)
        report("Polars alone, text unchecked", bare_rows, arguments.files[1])


if __name__ == "__main__":
    main()
