"""Local hits beside nginx, and an idle agent's memory: `python -m benchmarks.fleet_serving`.

Needs Debian's nginx and wrk. Each server has one process, and both use sendfile.
"""

import re
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import psutil

from nearcopy.client import Admin
from tests.system.harness import content, flat, wants
from tests.system.processes import Processes, free_port, wait_until

NAMES = [f"o{i}" for i in range(64)]
ROUNDS, SECONDS, CONNECTIONS = 3, 4, 16

NGINX = """
daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
http {{
    access_log off; sendfile on; tcp_nopush on; keepalive_requests 1000000;
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
    server {{ listen 127.0.0.1:{port}; root .; }}
}}
"""
ROTATION = (
    f'n = 0; request = function() n = n + 1; return wrk.format("GET", "/objects/o" .. n % {len(NAMES)}) end'
)


def requests_per_second(url, script):
    command = ["wrk", "-t1", f"-c{CONNECTIONS}", f"-d{SECONDS}s", "-s", script, url]
    report = subprocess.check_output(command, text=True)
    assert "Non-2xx" not in report and "Socket errors" not in report, report
    return float(re.search(r"Requests/sec:\s+([\d.]+)", report)[1])


def main():
    with tempfile.TemporaryDirectory() as temporary, Processes(folder := Path(temporary)) as fleet:
        (origin := folder / "objects").mkdir()
        for name in NAMES:
            (origin / name).write_bytes(content(name, 1 << 20))
        (script := folder / "rotation.lua").write_text(ROTATION)
        (config := folder / "nginx.conf").write_text(NGINX.format(port=(port := free_port())))

        fleet.coordinator(flat("a", len(NAMES))).wait_until_listening()
        agent = psutil.Process(fleet.agent("a", origin).popen.pid)
        with Admin(fleet.address) as admin:
            admin.propose(demand=wants(a=NAMES), apply=True)
            wait_until(lambda: admin.status().converged)
        with subprocess.Popen(["nginx", "-p", folder, "-c", config, "-e", "stderr"]) as nginx:
            try:
                time.sleep(2)
                print(f"idle agent with {len(NAMES)} copies: {agent.memory_info().rss / 1e6:.0f} MB resident")
                urls = f"http://127.0.0.1:{port}", fleet.urls["a"]
                rounds = [[requests_per_second(url, script) for url in urls] for _ in range(ROUNDS)]
            finally:
                nginx.terminate()
        theirs, ours = map(statistics.median, zip(*rounds, strict=True))
        print(f"1 MiB hits: {ours:,.0f} /s, {ours / theirs:.0%} of nginx's {theirs:,.0f} /s")
        print(f"the agent afterwards: {agent.memory_info().rss / 1e6:.0f} MB resident")


if __name__ == "__main__":
    main()
