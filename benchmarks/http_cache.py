"""The public suite `http-cache-tests`, through a mirror of `kind: http`: `python -m benchmarks.http_cache`.

It needs node and npm, and installs the suite in a scratch folder unless --suite names a copy. Results are
counted by the suite's own code, so a test fails if one that it depends on does.
"""

import argparse
import json
import os
import subprocess
import tempfile
from collections import Counter
from pathlib import Path

from nearcopy.client import Client
from nearcopy.model import Mirror, Node, Topology
from tests.system.processes import Processes, free_port, wait_until

PACKAGE = "http-cache-tests@0.4.5"
EXTRA = "surrogate-control"  # a group that is not in the suite's index, and not about RFC 9111

# Its server would listen on every address.
SERVER = """
import net from 'net'
const listen = net.Server.prototype.listen
net.Server.prototype.listen = function (port) { return listen.call(this, port, '127.0.0.1') }
await import('./server/server.mjs')
"""
CLIENT = """
import fs from 'fs'
import fetch from 'node-fetch'
import { getResults, runTests } from './client/runner.mjs'
import { determineTestResult } from './lib/display.mjs'
import groups from './tests/index.mjs'
import surrogate from './tests/surrogate-control.mjs'
groups.push(surrogate)
await runTests(groups, fetch, false, process.env.BASE)
const published = ['squid', 'apache', 'nginx', 'varnish', 'trafficserver', 'fastly', 'nuster']
const results = Object.fromEntries(published.map(n => [n, JSON.parse(fs.readFileSync(`results/${n}.json`))]))
results.nearcopy = getResults()
const judged = (results, group, test) => ({
  group: group.id, id: test.id, kind: test.kind || 'required', detail: results[test.id],
  passed: determineTestResult(groups, test.id, results)[2].includes('✅')
})
const all = r => groups.flatMap(g => g.tests.filter(t => !t.browser_only).map(t => judged(r, g, t)))
console.log(JSON.stringify(Object.fromEntries(Object.entries(results).map(([n, r]) => [n, all(r)]))))
"""


def node(script):
    return ["node", "--no-warnings", "--input-type=module", "--eval", script]


def run(suite, folder):
    port = free_port()
    settings = {"protocol": "http", "port": str(port), "pidfile": str(folder / "server.pid")}
    environment = os.environ | {f"npm_config_{name}": value for name, value in settings.items()}
    mirror = Mirror(path="/", kind="http", url=f"http://127.0.0.1:{port}")
    with (
        subprocess.Popen(node(SERVER), cwd=suite, env=environment, stdout=subprocess.PIPE) as server,
        Processes(folder) as processes,
    ):
        try:
            server.stdout.readline()
            topology = Topology(Node("a", 1 << 30), 100, "bytes", mirrors=(mirror,))
            processes.coordinator(topology).wait_until_listening()
            processes.agent("a", folder)
            with Client(processes.address) as client:
                wait_until(lambda: client.status().nodes[0].live)
            environment["BASE"] = processes.urls["a"]
            return json.loads(subprocess.check_output(node(CLIENT), cwd=suite, env=environment))
        finally:
            server.terminate()


def score(tests):
    total, passed = Counter(t["kind"] for t in tests), Counter(t["kind"] for t in tests if t["passed"])
    return "  ".join(f"{kind} {passed[kind]:3} of {total[kind]}" for kind in ("required", "optimal"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suite", type=Path, help="the folder of an installed http-cache-tests")
    suite = parser.parse_args().suite
    with tempfile.TemporaryDirectory() as folder:
        if suite is None:
            install = ["npm", "install", "--silent", "--ignore-scripts", "--no-audit", "--prefix", folder]
            subprocess.run([*install, PACKAGE], check=True)
            suite = Path(folder, "node_modules/http-cache-tests")
        results = run(suite, Path(folder))
    for name, tests in results.items():
        main_part = [test for test in tests if test["group"] != EXTRA]
        print(f"{name:<14}{score(main_part)}{'' if name == 'nearcopy' else '  (as published)'}")
    print(
        f"\nnearcopy, in {EXTRA}: {score([test for test in results['nearcopy'] if test['group'] == EXTRA])}"
    )
    print()
    for test in results["nearcopy"]:
        if test["kind"] != "check" and not test["passed"]:
            reason = "a test that it depends on fails" if test["detail"] is True else test["detail"][1]
            print(f"{test['kind']:<10}{test['group']:<19}{test['id']}: {reason}")


if __name__ == "__main__":
    main()
