"""Reading speed and memory: `python benchmarks/reading.py logs [LINES] | table TOPOLOGY DEMAND`.

Each reading runs in a fresh process, so that the peak memory is its own. Times leave out the imports.
"""

import argparse
import gzip
import json
import re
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
from nearcopy.logs import LogOptions, convert_logs

AGENT = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/120.0 Safari/537.36"
DISTINCT_LINES = 500_000  # A longer log repeats these.
TIME, ISO = "{t:%d/%b/%Y:%H:%M:%S}", "{t:%Y-%m-%dT%H:%M:%S}.{ms:03}Z"
REQUEST = '"GET {path} HTTP/1.1"'
COMBINED = f'{{client}} - - [{TIME} +0000] {REQUEST} 200 {{size}} "-" "{{agent}}"'
SYSLOG = "<134>{t:%b %d %H:%M:%S} edge-1 web[41]: "


def record(**fields):
    """A template of JSON, in which the size is a number. Each object must end with a string."""
    text = json.dumps(fields, separators=(",", ":")).replace('"{size}"', "{size}")
    return text.replace('{"', '{{"').replace('"}', '"}}')


JSON = record(time=ISO, method="GET", uri="{path}", status=200, bytes="{size}", agent="{agent}")
TEMPLATES = {
    "combined": COMBINED,
    "combined, with hosts": f"example.org:443 {COMBINED}",
    "combined, after syslog": SYSLOG + COMBINED,
    "combined, in Docker's JSON": record(log=COMBINED + "\n", stream="stdout", time=ISO),
    "combined, clients by hash": COMBINED,
    "--log-format": f'{ISO} {{client}} 0.012 200 {{size}} {REQUEST} "{{agent}}"',
    "nexus": f'{{client}} - - [{TIME} +0000] {REQUEST} 200 - {{size}} 12 "{{agent}}" [qtp1-2]',
    "squid": "{epoch}.{ms:03}     51 {client} TCP_MISS/200 {size} GET http://example.org{path} "
    "- HIER_NONE/- -",
    "s3": f"{'7e' * 32} files [{TIME} +0000] {{client}} - 3E57427F3 REST.GET.OBJECT key{{path}} {REQUEST} "
    '200 - {size} {size} 70 10 "-" "{agent}" - aG9zdA== SigV4 - AuthHeader files.example.org TLSv1.3 - -',
    "alb": f"https {ISO} app/front/50dc {{client}}:2817 10.0.0.1:80 0.001 0.002 0.000 200 200 34 {{size}} "
    '"GET https://example.org:443{path} HTTP/1.1" "{agent}" - TLSv1.3 - "-" "example.org" "-" 0',
    "haproxy": f"{SYSLOG}{{client}}:2817 [{TIME}.{{ms:03}}] front pool/a 0/0/1/3/9 200 {{size}} - - ---- "
    f"2/2/0/0/0 0/0 {REQUEST}",
    "artifactory": ISO + "|5d75b3c41242768|{client}|anonymous|GET|{path}|200|-1|{size}|12|{agent}",
    "envoy": f'[{ISO}] {REQUEST} 200 - 0 {{size}} 4 3 "{{client}}" '
    '"{agent}" "id" "example.org" "10.0.0.1:80"',
    "cloudfront": "{t:%Y-%m-%d\t%H:%M:%S}\tFRA2\t{size}\t{client}\tGET\t{path}\t200\t{agent}",
    "w3c": "{t:%Y-%m-%d %H:%M:%S} GET {path} - {client} fetcher/2.1 200 0 {size} 15",
    "table": '{t:%Y-%m-%d %H:%M:%S},{client},GET,{path},200.0,{size}.0,"{agent}"',
    "json": JSON,
    "json, after syslog": SYSLOG + JSON,
    "json, an array": JSON + ",",
    "json, Google Cloud CDN": record(
        httpRequest={
            "requestMethod": "GET",
            "requestUrl": "https://example.org{path}",
            "status": 200,
            "responseSize": "{size}",
            "remoteIp": "{client}",
            "userAgent": "{agent}",
        },
        jsonPayload={"cacheId": "FRA-1209ea83", "statusDetails": "response_from_cache"},
        timestamp=ISO,
    ),
    "json, nearcopy's agent": record(
        time=ISO,
        node="ams-1",
        client="{client}",
        method="GET",
        object="{path}",
        status=200,
        size="{size}",
        bytes="{size}",
        source="cache",
        seconds="0.002",
    ),
}
HEADERS = {
    "cloudfront": "#Fields: date time x-edge-location sc-bytes c-ip cs-method cs-uri-stem sc-status agent\n",
    "w3c": "#Fields: date time cs-method cs-uri-stem cs-uri-query c-ip cs(User-Agent) sc-status sc-substatus "
    "sc-bytes time-taken\n",
    "table": "time,client,method,path,status,bytes,agent\n",
    "json, an array": "[\n",
}
OPTIONS = {
    "--log-format": LogOptions(
        log_format='$time_iso8601 $remote_addr $request_time $status $bytes_sent "$request" "$agent"'
    ),
    "combined, clients by hash": LogOptions(node_by_hash=("ams", "fra", "nyc")),
}


def log_text(template):
    ranks = np.random.default_rng(0).zipf(1.1, DISTINCT_LINES) % 1_000_000
    lines = []
    for row, rank in enumerate(ranks.tolist()):
        epoch, path = 1_700_000_000 + row // 100, f"/packages/{rank % 97}/library-{rank}.tar.gz"
        moment = datetime.fromtimestamp(epoch, UTC)
        fields = {"path": path, "size": 1000 + rank, "client": f"10.0.{row % 97}.{row % 101}", "agent": AGENT}
        lines.append(template.format(t=moment, epoch=epoch, ms=row % 100 * 10, **fields) + "\n")
    return "".join(lines).encode()


def log_lines(path, options, trace):
    return convert_logs([path], path.with_name("out.csv"), options, trace=trace).requests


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


def logs(lines, only):
    with TemporaryDirectory() as folder:
        path = Path(folder, "edge.log")
        for name, template in TEMPLATES.items():
            if not re.search(only, name):
                continue
            text = log_text(template)
            cases = [(name, text, 1, False)]
            if name == "combined":
                cases += [
                    (f"{name}, to a trace", text, 1, True),
                    (f"{name}, four times as long", text, 4, False),
                ]
                cases += [(f"{name}, gzip", gzip.compress(text, 4), 1, False)]
            for label, data, times, trace in cases:
                with path.open("wb") as file:
                    file.write(HEADERS.get(name, "").encode())
                    file.writelines([data] * max(times * lines // DISTINCT_LINES, 1))
                report(label, log_lines, path, OPTIONS.get(name), trace)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    kinds = parser.add_subparsers(dest="kind", required=True)
    of_logs = kinds.add_parser("logs")
    of_logs.add_argument("lines", type=int, nargs="?", default=2_000_000)
    of_logs.add_argument("--only", default="", help="a regular expression for the names of the logs")
    kinds.add_parser("table").add_argument("files", nargs=2)
    arguments = parser.parse_args()
    report("nothing", len, "x")  # This also starts the fork server while this process is small.
    if arguments.kind == "logs":
        logs(arguments.lines, arguments.only)
    else:
        report("read_demand", demand_rows, *arguments.files)
        report("Polars alone, text unchecked", bare_rows, arguments.files[1])


if __name__ == "__main__":
    main()
