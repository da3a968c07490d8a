"""nginx and the alerts' series, against a real coordinator and agent on loopback."""

import http.client
import re
import socket
import ssl
import subprocess
import sys
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from urllib.parse import quote

import pytest

from nearcopy.client import Admin, Credentials
from nearcopy.fleet.security.credentials_folder import write_credentials
from nearcopy.model import Demand, Disk, Group, Node, Pool, Topology
from scripts.check_deploy import ROOT, nginx_command
from tests.system.processes import Processes, free_port, wait_until

DEPLOY = ROOT / "deploy"
OBJECTS = {"planned.bin": bytes(range(256)) * 1000, "a b/ü%2F#.txt": b"odd", "large": b"x" * 6_000_000}


class Site:
    def __init__(self, folder, processes):
        self.folder, self.credentials = folder, folder / "credentials"
        write_credentials(self.credentials, [], {"a": []}, datetime.now(UTC), 1)
        self.token, self.http = (self.credentials / "reader.token").read_text(), free_port()
        for name, content in OBJECTS.items():
            (path := folder / "origin" / name).parent.mkdir(exist_ok=True)
            path.write_bytes(content)
        pools = (Pool("pool", (Disk("disk", 1, 1),)),)
        topology = Topology(Group("all", 10, (Node("a", 1),)), 200, pools=pools)
        flags = (*self._flags("coordinator"), "--http", f"127.0.0.1:{self.http}")
        coordinator = processes.coordinator(topology, *flags)
        token = ("--token-file", self.credentials / "agents/a.token")
        processes.agent("a", folder / "origin", *self._flags("agents/a"), *token).wait_until_listening()
        self.agent = int(processes.urls["a"].rpartition(":")[2])
        coordinator.wait_until_listening()
        token = (self.credentials / "admin.token").read_text()
        with Admin(processes.address, Credentials(token=token, tls_ca=self.credentials / "ca.crt")) as admin:
            admin.propose(demand=Demand.from_rows([("a", "/planned.bin", 1000)]), apply=True)
            wait_until(lambda: admin.status().converged)

    def _flags(self, stem):
        files = {
            "tls-ca": "ca.crt",
            "tls-cert": f"{stem}.crt",
            "tls-key": f"{stem}.key",
            "tokens": "tokens.yaml",
        }
        return [f"--{flag}={self.credentials / file}" for flag, file in files.items()]

    def get(self, port, path, method="GET", token=True, **headers):
        tls = ssl.create_default_context(cafile=self.credentials / "ca.crt")
        headers |= {"Authorization": f"Bearer {self.token}"} if token else {}
        with closing(http.client.HTTPSConnection("127.0.0.1", port, timeout=30, context=tls)) as link:
            link.request(method, path, headers={key.replace("_", "-"): text for key, text in headers.items()})
            answer = link.getresponse()
            return answer.status, answer.read(), answer.headers

    @contextmanager
    def nginx(self, folder):
        def listening():
            assert process.poll() is None
            with socket.socket() as probe:
                return not probe.connect_ex(("127.0.0.1", port))

        if not (folder / "credentials").exists():
            (folder / "credentials").symlink_to(self.credentials)
        with subprocess.Popen(nginx_command(DEPLOY, folder, port := free_port(), self.agent)) as process:
            try:
                wait_until(listening)
                yield port
            finally:
                process.terminate()


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Processes(folder := tmp_path_factory.mktemp("site")) as processes:
        yield Site(folder, processes)


def test_nginx_serves_objects_with_ranges_and_conditions(site, tmp_path):
    with site.nginx(tmp_path) as port:
        status, content, headers = site.get(port, "/planned.bin")
        assert (status, content, headers["Nearcopy-Source"]) == (200, OBJECTS["planned.bin"], "local")
        assert site.get(port, "/planned.bin", Range="bytes=1-3")[:2] == (206, b"\1\2\3")
        assert site.get(port, "/planned.bin", If_None_Match=headers["ETag"])[0] == 304
        assert site.get(port, "/planned.bin", "HEAD")[2]["Content-Length"] == "256000"
        for name in OBJECTS:
            assert site.get(port, f"/{quote(name)}")[:2] == (200, OBJECTS[name])
        assert site.get(port, f"/{quote('𝄞' * 4000)}")[1].startswith(b"origin:")


def test_nginx_asks_for_a_token_until_the_objects_are_made_public(site, tmp_path):
    with site.nginx(tmp_path) as port:
        assert site.get(port, "/planned.bin", token=False)[0] == 401
    (tmp_path / "public.conf").write_text(f'proxy_set_header Authorization "Bearer {site.token}";')
    with site.nginx(tmp_path) as port:
        assert site.get(port, "/planned.bin", token=False)[0] == 200
        for path in ("/metrics", "/x/../metrics", "/../metrics", "/%2e%2e/metrics"):
            assert site.get(port, path, token=False)[0] in (400, 404)
        assert site.get(port, "/planned.bin", "POST", token=False)[0] == 403
        # A peer would get 404, since the object is not held.
        assert site.get(port, "/large", "HEAD", token=False, Nearcopy_Peer="g")[0] == 200


def test_nginx_does_not_trust_an_agent_of_another_authority(site, tmp_path):
    write_credentials(tmp_path / "credentials", [], {}, datetime.now(UTC), 1)
    for suffix in ("crt", "key"):
        own = site.credentials / f"coordinator.{suffix}"
        (tmp_path / "credentials" / own.name).write_bytes(own.read_bytes())
    with site.nginx(tmp_path) as port:
        assert site.get(port, "/planned.bin")[0] == 502


def test_the_containers_health_check_tells_a_live_daemon_from_a_dead_one(site):
    def healthy(port):
        command = [sys.executable, DEPLOY / "image/healthy.py", f"https://localhost:{port}/healthz"]
        variables = {"NEARCOPY_TLS_CA": str(site.credentials / "ca.crt")}
        return subprocess.run(command, env=variables, capture_output=True).returncode == 0

    assert [healthy(port) for port in (site.http, site.agent, free_port())] == [True, True, False]


def test_every_series_in_the_alerts_is_exported(site):
    exported = "".join(site.get(port, "/metrics")[1].decode() for port in (site.http, site.agent))
    rules = (DEPLOY / "prometheus/alerts.yml").read_text()
    used = set(re.findall(r"\bnearcopy_\w+", rules))
    assert len(used) > 8 and used <= set(re.findall(r"^# TYPE (\w+)", exported, re.M))
    selectors = re.findall(r'nearcopy_\w+\{\w+="\w+"\}', rules)
    assert selectors and all(f"\n{selector} " in exported for selector in selectors)
