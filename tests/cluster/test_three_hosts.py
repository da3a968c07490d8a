"""Ray, a coordinator and agents on three hosts.

Ray's head offers no CPUs, so all actors run on the other two.
"""

import json
import secrets
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from nearcopy import formats
from nearcopy.cluster.startup import private_environment
from nearcopy.hierarchy import plan
from nearcopy.model import Demand, Group, Node, Topology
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


class Fleet:
    """A coordinator on east that plans on the cluster, and an agent on each host."""

    def __init__(self, cluster, folder):
        hosts, self._east, self._folder = (cluster.head, cluster.east, cluster.west), cluster.east, folder
        self.topology = Topology(Group("all", 10, tuple(Node(host.name, 4) for host in hosts)), 200)
        self.demand = Demand.from_rows(
            (h.name, f"o{i}", 1 + i * len(h.address + h.name) % 7) for h in hosts for i in range(20)
        )
        formats.write_topology(folder / "topology.yaml", self.topology)
        formats.write_demand(folder / "demand.csv", self.demand)
        (folder / "origin").mkdir()
        for name in self.demand.objects:
            (folder / "origin" / name).write_text(f"the bytes of {name}")
        self._flags = ("--coordinator", f"{cluster.east.address}:7600", "--insecure")
        cluster.east.start(
            *("nearcopy", "coordinator", "--state", folder / "state", "--insecure", "--grace", 3600),
            *("--topology", folder / "topology.yaml", "--demand", folder / "demand.csv"),
            *("--listen", self._flags[1], "--engine", "ray", "--ray-address", cluster.address),
            log=folder / "coordinator.log",
        )
        eventually(
            lambda: self._flags[1] in " ".join(cluster.east.listening()).replace("]", ""), "the coordinator"
        )
        for host in hosts:
            host.start(
                *("nearcopy", "agent", "--node", host.name, "--origin", folder / "origin", *self._flags),
                *("--cache", folder / host.name, "--listen", f"{host.address}:7610"),
                log=folder / f"{host.name}.log",
            )
        eventually(lambda: self.status()["converged"], "the agents to hold the plan")

    def ask(self, *command, check=True):
        return self._east.run("nearcopy", *command, *self._flags, check=check)

    def status(self):
        return json.loads(self.ask("status", "--json").stdout)

    def plan(self):
        self.ask("download", "--plan", self._folder / "plan.csv")
        return formats.read_plan(self._folder / "plan.csv")

    def upload(self, rows, check=True):
        formats.write_demand(self._folder / "new.csv", Demand.from_rows(rows))
        return self.ask("upload", self._folder / "new.csv", check=check)


@pytest.fixture(scope="module")
def fleet(cluster, tmp_path_factory):
    return Fleet(cluster, tmp_path_factory.mktemp("fleet"))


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


def test_the_coordinator_plans_on_both_workers_and_the_agents_hold_the_plan(cluster, fleet):
    expected = plan(fleet.topology, fleet.demand).plan
    assert fleet.plan() == expected
    assert [node["present"] for node in fleet.status()["nodes"]] == [4, 4, 4]
    for host, actors in ((cluster.head, 0), (cluster.east, 1), (cluster.west, 1)):
        assert sum("ray::Worker" in line for line in host.processes()) == actors
    name = next(name for node, name in expected if node == "west")
    read = "import sys, urllib.request as u; print(u.urlopen(sys.argv[1]).read().decode())"
    answer = cluster.head.run("python", "-c", read, f"http://{cluster.east.address}:7610/objects/{name}")
    assert answer.stdout == f"the bytes of {name}\n"


def test_a_host_that_dies_during_a_plan_costs_only_time(cluster, fleet, problem, files, shard, cli, tmp_path):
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
    fleet.upload([("east", "o19", 1000)])  # The coordinator has lost a warm actor too.
    assert ("east", "o19") in list(fleet.plan())
    assert command.wait(120) == 0, log.read_text()
    assert (tmp_path / "ray.csv").read_bytes() == (tmp_path / "local.csv").read_bytes()
    assert json.loads(log.read_text().splitlines()[-1])["cost"] == expected["cost"]


def test_losing_the_head_gets_a_prompt_error_and_the_last_plan_stays(cluster, fleet, files, tmp_path):
    version = fleet.status()["version"]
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
    refused = fleet.upload([("east", "o18", 1000)], check=False)
    assert refused.returncode and "cannot reach the Ray cluster" in refused.stderr
    assert fleet.status()["version"] == version
    assert command.wait(30) == 1
    assert "cannot reach the Ray cluster" in log.read_text()
