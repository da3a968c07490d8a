"""Halfway through an upgrade: today's coordinator, with agents and clients of every release."""

import json
import os
import subprocess
import sys
from itertools import permutations

import pytest

from nearcopy.client import Admin, Credentials
from nearcopy.fleet.protocol import resuming, wire
from nearcopy.formats import write_topology
from nearcopy.model import Demand
from tests.release import released_client
from tests.release.newest_topology import NODES, RELEASES, TODAY, newest_topology
from tests.release.outside import (
    CONTENT_TYPE,
    MIB,
    MODIFIED,
    Fleet,
    content,
    converge,
    request,
    sha256,
    wait_for,
)
from tests.release.releases import ROOT, in_history, install, recorded_releases
from tests.release.stored import volume_flags

SIZES = {"empty": 0, "small": 1000, "large": 10 * MIB + 1}
EACH_PAIR = pytest.mark.parametrize(("holder", "other"), [*permutations(NODES, 2)])
EACH_RELEASE = pytest.mark.parametrize("release", RELEASES)


def token(who):
    return f"the-test-token-of-{who}"


class MixedFleet:
    """The agent of `disk` runs the first release. All ask for tokens, so peers must show theirs."""

    def __init__(self, fleet, pythons):
        self._fleet, self.origin, folder = fleet, fleet.origin, fleet.folder
        pythons = pythons | {"disk": pythons[RELEASES[0]]}
        self.upstream = fleet.upstream()
        write_topology(folder / "topology.yaml", newest_topology(self.upstream.url))
        (folder / "sites.csv").write_text("site,capacity\neu,100\n")
        (folder / "latency.csv").write_text("source,eu\nams,10\n")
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
        objects[f"/{prefix}/slash"] = content(f"{prefix}/slash", 500)
        self.origin.objects |= {name.removeprefix("/"): data for name, data in objects.items()}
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
def pythons(tmp_path_factory):
    """Each release's, and today's."""
    found = {}
    for record in recorded_releases():
        commit = (record / "commit").read_text().strip()
        if not in_history(commit):
            give_up = pytest.fail if os.environ.get("CI") else pytest.skip
            give_up(f"needs git, and a history that has the released commit {commit[:7]}")
        found[record.name] = install(commit, tmp_path_factory.mktemp("release"))
    return found | {TODAY: sys.executable}


@pytest.fixture(scope="module")
def mixed(pythons, tmp_path_factory):
    with Fleet(tmp_path_factory.mktemp("fleet")) as fleet:
        yield MixedFleet(fleet, pythons)


@EACH_PAIR
def test_an_agent_reads_from_a_peer_of_the_other_version(mixed, holder, other):
    whole, parts = mixed.publish(f"whole/{holder}/{other}"), mixed.publish(f"parts/{holder}/{other}")
    mixed.origin.objects[marker := f"marker/{holder}/{other}"] = b"marker"
    mixed.hold(**{holder: [*whole, *parts]})
    mixed.hold(**{holder: [*whole, *parts, marker]})
    mixed.origin.objects.clear()
    mixed.wait_until_known(other, marker)
    mixed.origin.requests.clear()

    mixed.assert_serves(other, whole, "peer")
    for size, start, stop in (("small", 10, 20), ("large", 4 * MIB - 5000, 8 * MIB + 5000)):
        reply = mixed.get(other, name := f"parts/{holder}/{other}/{size}", Range=f"bytes={start}-{stop - 1}")
        assert (reply.status, reply.headers["Nearcopy-Source"]) == (206, "peer")
        assert reply.headers["Content-Range"] == f"bytes {start}-{stop - 1}/{SIZES[size]}"
        assert sha256(reply.body) == sha256(parts[name][start:stop])
    assert mixed.origin.requests == []


@EACH_PAIR
def test_an_agent_fills_from_a_peer_of_the_other_version(mixed, holder, other):
    objects = mixed.publish(f"fill/{holder}/{other}")
    mixed.hold(**{holder: objects})
    mixed.origin.objects.clear()
    mixed.hold(**{holder: objects, other: objects})
    mixed.assert_serves(other, objects, "local")


@EACH_PAIR
def test_an_object_is_read_under_the_spelling_that_its_holder_does_not_use(mixed, holder, other):
    bare, slashed = f"bare/{holder}/{other}", f"slashed/{holder}/{other}"
    mixed.origin.objects |= {name: content(name, 500) for name in (bare, slashed)}
    mixed.hold(**{holder: [bare, f"/{slashed}"]})
    for name in (f"/{bare}", slashed):
        assert [found.node for found in mixed.admin.lookup(name)] == [holder]
        assert mixed.get(other, name).body == content(name.removeprefix("/"), 500)
    assert not any(node.avoids for node in mixed.admin.status().nodes)


def test_a_purge_reaches_every_release(mixed):
    mixed.origin.objects["purged"] = b"before"
    mixed.hold(**{node: ["purged"] for node in NODES})
    mixed.origin.objects["purged"] = b"after"
    mixed.admin.purge("purged", sha256=sha256(b"after"))
    wait_for(lambda: {mixed.get(node, "purged").body for node in NODES} == {b"after"}, "the purge", 30)


def test_every_release_follows_a_new_topology_and_serves_the_mirrors_that_it_knows(mixed):
    mixed.upstream.objects["page"] = b"a page"
    topology = newest_topology(mixed.upstream.url, uplink=3)
    mixed.admin.propose(topology=topology, apply=True)
    converge(mixed.admin)
    assert mixed.admin.topology() == topology
    for node in NODES[1:]:
        assert request(mixed.agents[node].url, "/http/page").body == b"a page"
    assert not any(agent.has_printed("unknown key") for agent in mixed.agents.values())


@pytest.mark.parametrize("node", NODES)
def test_each_releases_clients_work(mixed, pythons, node):
    mixed.origin.objects |= {
        name: content(name, released_client.SIZE) for name in released_client.objects(node)
    }
    other = NODES[NODES.index(node) - 1]
    program = [pythons[node], "-m", released_client.__name__, mixed.address, token("admin"), node, other]
    run = subprocess.run(program, cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    number = NODES.index(node) + 1
    assert json.loads(run.stdout) == json.loads(wire.encode_topology(mixed.admin.topology(), number))


@pytest.mark.parametrize("release", RELEASES[1:])
def test_an_agent_that_reconnects_has_the_digest_that_the_coordinator_expects(pythons, release):
    """Otherwise it would be sent the topology every time."""
    topology, number = newest_topology("http://127.0.0.1:17622"), RELEASES.index(release) + 1
    program = (
        "import sys; from nearcopy.fleet.protocol import resuming, wire;"
        "print(resuming.topology_digest(wire.decode_topology(sys.argv[1])))"
    )
    printed = subprocess.check_output(
        [pythons[release], "-c", program, wire.encode_topology(topology, number)]
    )
    assert int(printed) == resuming.topology_digest(topology, number)


def test_every_release_follows_a_rotation_of_the_peer_token(mixed):
    """It began with the fleet, so that it passes while the tests above run."""
    mixed.origin.objects |= {f"of-{node}": content(node, 1000) for node in NODES}
    mixed.hold(**{node: [f"of-{node}"] for node in NODES})
    mixed.origin.objects.clear()
    wait_for(lambda: mixed.coordinator.has_printed("peer token rotated"), "the rotation")
    for node, holder in permutations(NODES, 2):
        mixed.wait_until_known(node, f"of-{holder}")
    assert not any(agent.has_printed("HTTP 401") for agent in mixed.agents.values())


@EACH_RELEASE
def test_an_agent_upgraded_in_place_fetches_nothing_again(mixed, release):
    """This comes last, since it leaves the node on today's code."""
    objects = mixed.publish(f"kept/{release}")
    mixed.hold(**{release: objects})
    mixed.origin.requests.clear()
    assert mixed.agents[release].stop() == 0
    mixed.start_agent(release, sys.executable)
    url, name = mixed.agents[release].url, f"kept/{release}/large"
    wait_for(lambda: [h.url for h in mixed.admin.lookup(name)] == [url], "the agent to return", 60)
    converge(mixed.admin)
    mixed.assert_serves(release, objects, "local")
    assert mixed.origin.requests == []
