"""Halfway through an upgrade: today's coordinator, with agents and clients of both versions."""

import os
import subprocess
import sys

import pytest

from nearcopy.client import Admin, Credentials
from nearcopy.formats import write_topology
from nearcopy.model import Demand, Disk, Group, Mirror, Node, Pool, Topology
from tests.release import released_client
from tests.release.outside import CONTENT_TYPE, MIB, MODIFIED, Fleet, content, converge, sha256, wait_for
from tests.release.releases import ROOT, in_history, install, recorded_releases
from tests.release.stored import volume_flags

TOPOLOGY = Topology(
    Group("eu", 10, (Node("old", 99), Node("new", 99, uplink=2))),
    200,
    pools=(Pool("vod", (Disk("disk", 2, 10),)),),
    # The release refuses keys that it does not know, as this one and `uplink` are.
    mirrors=(Mirror(path="/pypi", kind="pypi", url="https://index.example"),),
)
SIZES = {"empty": 0, "small": 1000, "large": 10 * MIB + 1}
BOTH_WAYS = pytest.mark.parametrize(("holder", "other"), [("old", "new"), ("new", "old")])


def token(who):
    return f"the-test-token-of-{who}"


class MixedFleet:
    """The agents of `old` and `disk` run the release. All ask for tokens, so peers must show theirs."""

    def __init__(self, fleet, released_python):
        self._fleet, self.origin, folder = fleet, fleet.origin, fleet.folder
        pythons = {"old": released_python, "disk": released_python, "new": sys.executable}
        write_topology(folder / "topology.yaml", TOPOLOGY)
        (folder / "sites.csv").write_text("site,capacity\neu,100\n")
        (folder / "latency.csv").write_text("source,eu\nold,10\n")
        entries = [f"{{role: agent, node: {node}, token: {token(node)}}}" for node in pythons]
        entries.append(f"{{role: admin, token: {token('admin')}}}")
        spare = f"{{role: agent, node: spare, token: {token('spare')}}}"
        (folder / "tokens.yaml").write_text(f"tokens: [{', '.join([*entries, spare])}]")
        flags = (
            "--topology",
            folder / "topology.yaml",
            "--tokens",
            folder / "tokens.yaml",
            "--replan",
            "off",
        )
        self.coordinator = fleet.coordinator(folder / "state", *flags, *volume_flags(folder))
        self.address = self.coordinator.address
        self.admin = fleet.enter_context(Admin(self.address, Credentials(token=token("admin"))))
        self.agents = {}
        for node, python in pythons.items():
            self.start_agent(node, python)
        wait_for(lambda: all(node.live for node in self.admin.status().nodes), "the agents to connect")
        # Striking the spare token starts a rotation of the peer token.
        (folder / "tokens.yaml").write_text(f"tokens: [{', '.join(entries)}]")

    def start_agent(self, node, python):
        folder = self._fleet.folder
        (folder / f"{node}.token").write_text(token(node))
        flags = ("--token-file", folder / f"{node}.token", "--tokens", folder / "tokens.yaml")
        self.agents[node] = self._fleet.agent(node, folder / node, self.address, *flags, python=python)

    def publish(self, prefix):
        """Put an object of each size on the origin, and return them."""
        objects = {f"{prefix}/{name}": content(f"{prefix}/{name}", size) for name, size in SIZES.items()}
        self.origin.objects |= objects
        return objects

    def hold(self, **shares):
        """Have these objects held by these nodes alone. Earlier tests' copies may stay."""
        copies = [(node, name) for node, names in shares.items() for name in names]
        self.admin.propose(demand=Demand.from_rows([(*copy, 1) for copy in copies]), apply=True)
        names = {name for _, name in copies}
        assert {(node, name) for node, name in self.admin.plan() if name in names} == set(copies)
        converge(self.admin)

    def get(self, node, name, **headers):
        return self.agents[node].get(name, Authorization=f"Bearer {token('admin')}", **headers)

    def assert_serves(self, node, objects, source):
        for name, data in objects.items():
            reply = self.get(node, name)
            assert (name, reply.status, reply.headers["Nearcopy-Source"]) == (name, 200, source)
            assert sha256(reply.body) == sha256(data)
            about = [reply.headers[header] for header in ("ETag", "Content-Type", "Last-Modified")]
            assert about == [f'"{sha256(data)}"', CONTENT_TYPE, MODIFIED]

    def wait_until_known(self, node, name):
        """A holder's news takes a moment to reach other agents. The origin must not have the object."""
        wait_for(lambda: self.get(node, name).status == 200, f"{node} to find {name} on its peer", 30)


@pytest.fixture(scope="module")
def released_python(tmp_path_factory):
    commit = (recorded_releases()[-1] / "commit").read_text().strip()
    if not in_history(commit):
        give_up = pytest.fail if os.environ.get("CI") else pytest.skip
        give_up(f"needs git, and a history that has the released commit {commit[:7]}")
    return install(commit, tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="module")
def mixed(released_python, tmp_path_factory):
    with Fleet(tmp_path_factory.mktemp("fleet")) as fleet:
        yield MixedFleet(fleet, released_python)


@BOTH_WAYS
def test_an_agent_reads_from_a_peer_of_the_other_version(mixed, holder, other):
    whole, parts = mixed.publish(f"whole/{holder}"), mixed.publish(f"parts/{holder}")
    mixed.origin.objects[marker := f"marker/{holder}"] = b"marker"
    mixed.hold(**{holder: [*whole, *parts]})
    mixed.hold(**{holder: [*whole, *parts, marker]})
    mixed.origin.objects.clear()
    mixed.wait_until_known(other, marker)
    mixed.origin.requests.clear()

    mixed.assert_serves(other, whole, "peer")
    for size, start, stop in (("small", 10, 20), ("large", 4 * MIB - 5000, 8 * MIB + 5000)):
        reply = mixed.get(other, name := f"parts/{holder}/{size}", Range=f"bytes={start}-{stop - 1}")
        assert (reply.status, reply.headers["Nearcopy-Source"]) == (206, "peer")
        assert reply.headers["Content-Range"] == f"bytes {start}-{stop - 1}/{SIZES[size]}"
        assert sha256(reply.body) == sha256(parts[name][start:stop])
    assert mixed.origin.requests == []


@BOTH_WAYS
def test_an_agent_fills_from_a_peer_of_the_other_version(mixed, holder, other):
    objects = mixed.publish(f"fill/{holder}")
    mixed.hold(**{holder: objects})
    mixed.origin.objects.clear()
    mixed.hold(**{holder: objects, other: objects})
    mixed.assert_serves(other, objects, "local")


def test_a_purge_reaches_both_versions(mixed):
    mixed.origin.objects["purged"] = b"before"
    mixed.hold(old=["purged"], new=["purged"])
    mixed.origin.objects["purged"] = b"after"
    mixed.admin.purge("purged", sha256=sha256(b"after"))
    wait_for(
        lambda: {mixed.get(node, "purged").body for node in ("old", "new")} == {b"after"}, "the purge", 30
    )


def test_the_released_clients_work(mixed, released_python):
    mixed.origin.objects |= {name: content(name, released_client.SIZE) for name in released_client.OBJECTS}
    program = [released_python, "-m", released_client.__name__, mixed.address, token("admin")]
    run = subprocess.run(program, cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_both_versions_follow_a_rotation_of_the_peer_token(mixed):
    """It began with the fleet, so that it passes while the tests above run."""
    mixed.origin.objects |= {name: content(name, 1000) for name in ("of-old", "of-new")}
    mixed.hold(old=["of-old"], new=["of-new"])
    mixed.origin.objects.clear()
    wait_for(lambda: mixed.coordinator.has_printed("peer token rotated"), "the rotation")
    for node, name in (("new", "of-old"), ("old", "of-new")):
        mixed.wait_until_known(node, name)
    assert not any(agent.has_printed("HTTP 401") for agent in mixed.agents.values())


def test_an_agent_upgraded_in_place_fetches_nothing_again(mixed):
    """This comes last, since it leaves `old` on today's code."""
    objects = mixed.publish("kept")
    mixed.hold(old=objects)
    mixed.origin.requests.clear()
    assert mixed.agents["old"].stop() == 0
    mixed.start_agent("old", sys.executable)
    url = mixed.agents["old"].url
    wait_for(lambda: [h.url for h in mixed.admin.lookup("kept/large")] == [url], "the agent to return", 60)
    converge(mixed.admin)
    mixed.assert_serves("old", objects, "local")
    assert mixed.origin.requests == []
