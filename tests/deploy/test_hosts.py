"""The systemd units' command lines on three hosts, with two coordinators on PostgreSQL, TLS and tokens."""

import json
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from nearcopy import formats
from nearcopy.model import Demand, Group, Node, Topology
from tests.cluster.hosts import eventually, network, terminate
from tests.deploy.units import Machine
from tests.store.postgres import postgres_server

NODES = ("east", "west")
# Together the nodes hold both objects. Alone, east does better to hold west's.
DEMAND = [("east", "mild", 10), ("east", "hot", 20), ("west", "hot", 100)]
_GET = """
import http.client, json, ssl, sys
address, path, ca, token = sys.argv[1:]
link = http.client.HTTPSConnection(address, timeout=30, context=ssl.create_default_context(cafile=ca))
link.request("GET", path, headers={"Authorization": f"Bearer {token}"})
answer = link.getresponse()
print(json.dumps([answer.status, answer.getheader("Nearcopy-Source"), answer.read().decode()]))
"""


class Fleet:
    def __init__(self, lan, folder, stack):
        self.folder, self.credentials = folder, folder / "credentials"
        hosts = {name: lan.host(name) for name in ("hub", *NODES)}
        self.address = hosts["hub"].address
        self.coordinators = f"{hosts['east'].address}:7600,{self.address}:7600"
        database = stack.enter_context(postgres_server(hosts["hub"]))
        (folder / "store.env").write_text(f"NEARCOPY_STORE={database.url()}\n")
        formats.write_topology(
            folder / "topology.yaml", Topology(Group("all", 10, tuple(Node(n, 1) for n in NODES)), 200)
        )
        (folder / "origin").mkdir()
        for name in ("hot", "mild"):
            (folder / "origin" / name).write_text(f"all of {name}")
        command = [sys.executable, "-m", "nearcopy", "credentials", folder / "topology.yaml"]
        command += [
            "-o",
            self.credentials,
            *(f"--coordinator-host={hosts[n].address}" for n in ("hub", "east")),
        ]
        subprocess.run([*command, *(f"--host={n}={hosts[n].address}" for n in NODES)], check=True)

        self.hub, self.east, self.west = (
            Machine(
                host,
                folder,
                etc=folder,
                NEARCOPY_COORDINATOR=self.coordinators,
                NEARCOPY_NAME=host.name,
                NEARCOPY_LEASE="60",
                NEARCOPY_ADVERTISE=f"https://{host.address}:7610",
                NEARCOPY_ORIGIN=str(folder / "origin"),
                NEARCOPY_GRACE="3",
                RAY_NODE_IP=host.address,
            )
            for host in hosts.values()
        )
        self.coordinator = self.hub.start("nearcopy-coordinator")
        self.agents = [m.start(f"nearcopy-agent@{m.host.name}") for m in (self.east, self.west)]
        self.await_log(self.hub, "nearcopy-coordinator", '"leading"')
        self.standby = self.east.start("nearcopy-coordinator")

    def await_log(self, machine, unit, text):
        try:
            eventually(lambda: text in machine.log(unit).read_text(), f"{unit} to say {text}")
        except AssertionError:
            pytest.fail(machine.log(unit).read_text())

    def ask(self, *command, role="admin", check=True):
        flags = ("--coordinator", self.coordinators, "--tls-ca", self.credentials / "ca.crt")
        token = ("--token-file", self.credentials / f"{role}.token") if role else ()
        return self.hub.host.run("nearcopy", *command, *flags, *token, "--json", check=check)

    def upload(self, rows):
        formats.write_demand(self.folder / "demand.csv", Demand.from_rows(rows))
        self.ask("upload", self.folder / "demand.csv")

    def converged(self):
        status = json.loads(self.ask("status", "--wait", 100).stdout)
        return {node["name"]: node["state"] for node in status["nodes"]}

    def roles(self):
        """Whether each coordinator leads."""
        return {each["name"]: each["leads"] for each in json.loads(self.ask("status").stdout)["coordinators"]}

    def get(self, machine, port, path, token=None):
        token = token or (self.credentials / "reader.token").read_text()
        place = (f"{machine.host.address}:{port}", path, self.credentials / "ca.crt", token)
        return tuple(json.loads(machine.host.run("python", "-I", "-c", _GET, *place).stdout))

    def source(self, machine, name):
        status, source, content = self.get(machine, 7610, f"/objects/{name}")
        assert (status, content) == (200, f"all of {name}")
        return source

    def await_metric(self, line):
        eventually(lambda: line in self.get(self.hub, 7601, "/metrics")[2].splitlines(), line)


@pytest.fixture(scope="module")
def fleet():
    # Ray's sockets need a shorter path than pytest's.
    with TemporaryDirectory(dir="/tmp", prefix="") as folder, network() as lan, ExitStack() as stack:
        fleet = Fleet(lan, Path(folder), stack)
        fleet.upload(DEMAND)
        assert fleet.converged() == {"east": "ready", "west": "ready"}
        # Ray starts while the first test waits. The running coordinator does not use it.
        for machine, unit in ((fleet.hub, "nearcopy-ray-head"), (fleet.east, "nearcopy-ray-worker")):
            machine.settings["NEARCOPY_RAY_ADDRESS"] = f"{fleet.address}:6379"
            machine.start(unit)
        yield fleet


def test_a_second_agent_on_a_machine_has_its_own_settings(fleet):
    """It calls no coordinator, since the real one has an agent of that name."""
    east, unit = fleet.east, "nearcopy-agent@west"
    url = f"https://{east.host.address}:7611"
    (settings := fleet.folder / "agents/west.env").parent.mkdir()
    settings.write_text(
        f"NEARCOPY_LISTEN=0.0.0.0:7611\nNEARCOPY_ADVERTISE={url}\nNEARCOPY_COORDINATOR=127.0.0.1:1\n"
    )
    second = east.start(unit)
    try:
        fleet.await_log(east, unit, f'"url": "{url}"')
        assert fleet.get(east, 7610, "/healthz")[0] == 200
    finally:
        settings.unlink()
        terminate(second)


def test_a_host_is_cut_off_and_planned_around_and_rejoins(fleet):
    east, west = fleet.east, fleet.west
    assert (fleet.source(east, "hot"), fleet.source(west, "mild")) == ("peer", "peer")

    west.host.ip("link set eth0 down")
    assert fleet.source(west, "hot") == "local"
    assert fleet.get(east, 7610, "/objects/hot", token="not-one-of-the-tokens")[0] == 401
    assert "token" in fleet.ask("status", role=None, check=False).stderr
    assert fleet.ask("drain", "east", role="reader", check=False).returncode
    fleet.await_metric('nearcopy_node_planned{node="west"} 0.0')
    assert fleet.converged() == {"east": "ready", "west": "lost"}
    assert (fleet.source(east, "hot"), fleet.source(west, "hot")) == ("local", "local")

    west.host.ip("link set eth0 up")
    fleet.await_metric('nearcopy_node_planned{node="west"} 1.0')
    assert fleet.converged() == {"east": "ready", "west": "ready"}
    assert (fleet.source(east, "mild"), fleet.source(west, "hot")) == ("local", "local")
    assert [agent.poll() for agent in fleet.agents] == [None, None]


def test_the_coordinators_hand_over_and_with_the_drop_in_plan_on_the_ray_units(fleet):
    fleet.await_log(fleet.east, "nearcopy-ray-worker", "Ray runtime started")
    fleet.await_metric("nearcopy_standbys 1.0")
    assert fleet.roles() == {"hub": True, "east": False}
    terminate(fleet.coordinator)
    assert fleet.coordinator.wait(30) == 0
    assert fleet.converged() == {"east": "ready", "west": "ready"} and fleet.roles()["east"]
    fleet.hub.log("nearcopy-coordinator").unlink()
    fleet.hub.start("nearcopy-coordinator", "plan-on-ray.conf")
    fleet.await_log(fleet.hub, "nearcopy-coordinator", '"listening"')
    terminate(fleet.standby)
    assert fleet.standby.wait(30) == 0
    fleet.upload([("east", "hot", 10), ("west", "mild", 10)])
    fleet.converged()
    assert (fleet.source(fleet.east, "hot"), fleet.source(fleet.west, "mild")) == ("local", "local")
    assert sum("ray::Worker" in line for line in fleet.east.host.processes()) == 2
