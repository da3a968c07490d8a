"""An agent beside nginx's proxy_cache: `python -m benchmarks.fleet_serving [small] [large] [tls] [cold]`.

Needs Debian's nginx, wrk and curl. Each cache has one process, and the origin is another nginx.
"""

import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import psutil

from nearcopy.client import Admin, Credentials
from nearcopy.fleet.security.credentials_folder import write_credentials
from tests.release.releases import install, recorded_releases
from tests.system.harness import flat, wants
from tests.system.processes import Processes, free_port, wait_until

KIB, MIB = 1 << 10, 1 << 20
HITS = {
    "4 KiB": (4 * KIB, 1000),
    "64 KiB": (64 * KIB, 1000),
    "1 MiB": (MIB, 64),
    "64 MiB": (64 * MIB, 4),
}  # each size, and how many objects
COLD_BYTES = 2048 * MIB
ROUNDS, HIT_ROUNDS, SECONDS, CONNECTIONS = 3, 7, 1, 16

NGINX = """
daemon off; user root; worker_processes 1; pid nginx.pid; error_log stderr crit;
worker_rlimit_nofile 16384; events {{ worker_connections 8192; }}
http {{
    access_log off; sendfile on; tcp_nopush on; keepalive_requests 100000000; send_timeout 600;
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
    {}
}}
"""
CACHE = """
proxy_cache_path cache keys_zone=all:10m max_size=20g use_temp_path=off;
server {{
    listen 127.0.0.1:{port} {ssl}; {certificate}
    location /objects/ {{ proxy_pass {origin}/; proxy_cache all; proxy_cache_valid 1h; }}
}}
"""
ROTATION = """
init = function()
    n, requests = 0, {{}}
    for i = 1, {count} do requests[i] = wrk.format("GET", "/objects/{size}-" .. (i - 1), {headers}) end
end
request = function() n = n % {count} + 1; return requests[n] end
"""


@contextmanager
def nginx(folder, servers, url):
    folder.mkdir()
    (config := folder / "nginx.conf").write_text(NGINX.format(servers))
    with subprocess.Popen(["nginx", "-p", folder, "-c", config, "-e", "stderr"]) as server:
        try:
            wait_until(
                lambda: (
                    subprocess.run(["curl", "-sk", "--noproxy", "*", "-o", os.devnull, url]).returncode == 0
                )
            )
            yield url
        finally:
            server.terminate()


def origin_server(folder, location=""):
    (folder / "objects").mkdir()
    port = free_port()
    servers = f"server {{ listen 127.0.0.1:{port} backlog=4096; root {folder}/objects; {location} }}"
    return nginx(folder / "origin", servers, f"http://127.0.0.1:{port}")


@contextmanager
def caches(objects, *, tls=False, agent_flags=(), python=sys.executable):
    """Yields the folder, the URLs of the origin, nginx and the agent, a reader's token, and the agent."""
    with tempfile.TemporaryDirectory() as temporary, Processes(folder := Path(temporary)) as fleet:
        write_credentials(keys := folder / "keys", [], {"a": []}, datetime.now(UTC), 1)

        def flags(stem):
            files = {
                "tls-ca": "ca.crt",
                "tls-cert": f"{stem}.crt",
                "tls-key": f"{stem}.key",
                "tokens": "tokens.yaml",
            }
            return [f"--{flag}={keys / file}" for flag, file in files.items() if tls]

        port, scheme = free_port(), "https" if tls else "http"
        certificate = f"ssl_certificate {keys}/agents/a.crt; ssl_certificate_key {keys}/agents/a.key;"
        certificate += " ssl_protocols TLSv1.3;"
        with origin_server(folder) as origin:
            for name, size in objects.items():
                (folder / "objects" / name).write_bytes(os.urandom(size))
            fleet.coordinator(flat("a", 8 << 30, unit="bytes"), *flags("coordinator")).wait_until_listening()
            token = [f"--token-file={keys}/agents/a.token"] if tls else []
            agent = fleet.agent("a", origin, *flags("agents/a"), *token, *agent_flags, python=python)
            agent.wait_until_listening()
            admin_token = (keys / "admin.token").read_text()
            with Admin(
                fleet.address, Credentials(token=admin_token, tls_ca=keys / "ca.crt") if tls else None
            ) as admin:
                admin.propose(demand=wants(objects, a=objects), apply=True)
                wait_until(lambda: admin.status().converged)
            servers = CACHE.format(port=port, ssl="ssl" * tls, certificate=certificate, origin=origin)
            with nginx(folder / "proxy", servers, f"{scheme}://127.0.0.1:{port}") as proxy:
                urls = origin, proxy, fleet.urls["a"].replace("http", scheme)
                yield folder, urls, (keys / "reader.token").read_text(), psutil.Process(agent.popen.pid)


def bytes_per_second(url, script, seconds):
    command = ["wrk", "-t1", f"-c{CONNECTIONS}", f"-d{seconds}s", "--timeout", "30s", "-s", script, url]
    report = subprocess.check_output(command, text=True)
    assert "Non-2xx" not in report and "Socket errors" not in report, report
    rate = float(re.search(r"Requests/sec:\s+([\d.]+)", report)[1])
    amount, unit = re.search(r"Transfer/sec:\s+([\d.]+)(\w+)", report).groups()
    return rate, float(amount) * 1024 ** ("B", "KB", "MB", "GB").index(unit)


@contextmanager
def released_python():
    with tempfile.TemporaryDirectory() as temporary:
        yield install((recorded_releases()[-1] / "commit").read_text().strip(), Path(temporary))


def hits(labels, released, *, tls):
    """nginx, the last release's agent and today's take turns."""
    objects = {f"{HITS[label][0]}-{i}": HITS[label][0] for label in labels for i in range(HITS[label][1])}
    with (
        caches(objects, tls=tls) as (folder, (_, proxy, url), token, agent),
        caches(objects, tls=tls, python=released) as (_, (_, _, old_url), old_token, _),
    ):
        if not tls:
            print(f"an idle agent with {len(objects):,} copies: {agent.memory_info().rss / 1e6:.0f} MB")
        for label in labels:
            size, count = HITS[label]

            def rate(url, token, size=size, count=count):
                """Answers of 64 MiB are too few to count, so their bytes are."""
                headers = f'{{Authorization = "Bearer {token}"}}' if tls else "{}"
                (script := folder / "rotation.lua").write_text(
                    ROTATION.format(count=count, size=size, headers=headers)
                )
                requests, sent = bytes_per_second(url, script, SECONDS)
                return requests if size <= MIB else sent / size

            servers = (proxy, token), (old_url, old_token), (url, token)
            for server in servers:
                rate(*server)
            os.sync()
            rounds = [[rate(*server) for server in servers] for _ in range(HIT_ROUNDS)]
            theirs, old, ours = map(statistics.median, zip(*rounds, strict=True))
            print(
                f"{label} hits{', TLS' * tls}: {ours:,.0f}/s, {ours / theirs:.0%} of nginx's {theirs:,.0f},"
                f" and {ours / old:.0%} of the last release's {old:,.0f}"
            )


def timed_download(url):
    """Bytes a second, and seconds to the first byte of the body."""
    parts, buffer, received = urlsplit(url), bytearray(MIB), 1
    with closing(HTTPConnection(parts.netloc, timeout=60)) as connection:
        began = time.monotonic()
        connection.request("GET", parts.path)
        (response := connection.getresponse()).read(1)
        first = time.monotonic() - began
        while size := response.readinto(buffer):
            received += size
    assert received == COLD_BYTES
    return received / (time.monotonic() - began), first


def cold():
    with caches({"warm": 1}) as (folder, (origin, proxy, agent), _, process):
        with (file := folder / "objects/cold").open("wb") as out:
            for _ in range(COLD_BYTES // (64 * MIB)):
                out.write(os.urandom(MIB) * 64)
        rounds = []
        for turn in range(ROUNDS):
            (folder / f"objects/cold{turn}").hardlink_to(file)
            row = []
            for url in (f"{origin}/cold{turn}", f"{proxy}/objects/cold{turn}", f"{agent}/objects/cold{turn}"):
                os.sync()
                row += timed_download(url)
            rounds.append(row)
        _, direct, theirs, _, ours, first = map(statistics.median, zip(*rounds, strict=True))
        print(f"2 GiB, cold: {ours / 1e6:,.0f} MB/s, {ours / theirs:.0%} of nginx's {theirs / 1e6:,.0f}")
        print(f"its first byte: {(first - direct) * 1000:.1f} ms after the origin's")
        print(f"the agent afterwards: {process.memory_info().rss / 1e6:.0f} MB")


if __name__ == "__main__":
    parts = sys.argv[1:] or ["small", "large", "tls", "cold"]
    with released_python() as released:
        if "small" in parts:
            hits(["4 KiB", "64 KiB"], released, tls=False)
        if "large" in parts:
            hits(["1 MiB", "64 MiB"], released, tls=False)
        if "tls" in parts:
            hits(["4 KiB", "1 MiB"], released, tls=True)
    if "cold" in parts:
        cold()
