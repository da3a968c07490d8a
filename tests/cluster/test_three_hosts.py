"""A real Ray cluster on three hosts. The head offers no CPUs, so all actors run on the other two."""

import json
import secrets
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from nearcopy import formats
from nearcopy.cluster.startup import private_environment
from tests.cluster.hosts import eventually, network

PORT = 6379


class Cluster:
    def __init__(self, lan, folder):
        self.folder, self._token = folder, secrets.token_hex(32)
        self.head, self.east, self.west = (self._host(lan, name) for name in ("head", "east", "west"))
        self.address = f"{self.head.address}:{PORT}"
        self._start(self.head, "--head", f"--port={PORT}", "--include-dashboard=false", "--num-cpus=0")
        self._await(self.head)
        for host in (self.east, self.west):
            self._start(
                host, f"--address={self.address}", "--num-cpus=1", f"--labels=nearcopy/site={host.name}"
            )
        self._await(self.east, self.west)

    def _host(self, lan, name):
        host, home = lan.host(name), self.folder / name
        home.mkdir()
        host.environment = private_environment(home) | {"RAY_AUTH_TOKEN": self._token, "TEST_HOST": name}
        return host

    def _start(self, host, *flags):
        own = (f"--node-ip-address={host.address}", f"--temp-dir={self.folder / host.name}")
        command = ("ray", "start", "--block", "--object-store-memory=200000000", *own, *flags)
        host.start(*command, log=self.folder / f"{host.name}.log", environment={"PYTHONUNBUFFERED": "1"})

    def _await(self, *hosts):
        logs = [self.folder / f"{host.name}.log" for host in hosts]
        eventually(lambda: all("Ray runtime started" in log.read_text() for log in logs), "Ray to start")


@pytest.fixture(scope="module")
def cluster():
    """The tests share it, and run in order: the last ones take it apart."""
    # Ray's sockets need a shorter path than pytest's.
    with TemporaryDirectory(dir="/tmp", prefix="t") as folder, network() as lan:
        yield Cluster(lan, Path(folder))


def sited(topology, path, sites):
    regions = tuple(replace(g, site=site) for g, site in zip(topology.root.children, sites, strict=True))
    formats.write_topology(path, replace(topology, root=replace(topology.root, children=regions)))
    return path


def refusal(host, *arguments, **environment):
    outcome = host.run("nearcopy", "plan", *arguments, environment=environment, check=False, timeout=50)
    assert outcome.returncode == 1 and "Traceback" not in outcome.stderr, outcome.stderr
    return outcome.stderr.splitlines()[-1]


def test_a_wrong_address_token_or_site_gets_a_prompt_error(cluster, problem, files, tmp_path):
    head, there = cluster.head, ("--ray-address", cluster.address)
    assert "cannot reach" in refusal(head, *files, "--ray-address", f"{cluster.east.address}:{PORT}")
    assert "token" in refusal(head, *files, *there, RAY_AUTH_TOKEN="wrong")
    topology = sited(problem[0], tmp_path / "sited.yaml", ["east", "north", "west"])
    assert "site 'north'" in refusal(head, topology, files[1], *there)


def test_a_host_that_dies_during_a_plan_costs_only_time(cluster, problem, files, shard, cli, tmp_path):
    expected = cli("plan", *files, "--no-improve", "-o", tmp_path / "local.csv", "--json").json
    topology = sited(problem[0], tmp_path / "sited.yaml", ["east", "west", "east"])
    shards, marker, log = (
        shard(files[1], ["a.csv", "b.parquet", "c.csv"]),
        tmp_path / "stalled",
        tmp_path / "log",
    )
    command = cluster.head.start(
        *("python", "-m", "tests.cluster.faults", marker, "plan", topology, shards, "--no-improve", "--json"),
        *("--ray-address", cluster.address, "--actors", 3, "-o", tmp_path / "ray.csv"),
        log=log,
    )
    eventually(
        lambda: command.poll() is not None or (marker.exists() and marker.read_text()), "the plan to start"
    )
    assert marker.exists() and marker.read_text() == "west", log.read_text()
    cluster.west.power_off()
    assert command.wait(120) == 0, log.read_text()
    assert (tmp_path / "ray.csv").read_bytes() == (tmp_path / "local.csv").read_bytes()
    assert json.loads(log.read_text().splitlines()[-1])["cost"] == expected["cost"]


def test_losing_the_head_during_a_plan_gets_a_prompt_error(cluster, files, tmp_path):
    marker, log = tmp_path / "stalled", tmp_path / "log"
    command = cluster.east.start(
        "python",
        "-m",
        "tests.cluster.faults",
        marker,
        "plan",
        *files,
        "--ray-address",
        cluster.address,
        log=log,
    )
    eventually(lambda: command.poll() is not None or marker.exists(), "the plan to start")
    cluster.head.power_off()
    assert command.wait(50) == 1
    assert "cannot reach the Ray cluster" in log.read_text()
