"""What a release stored opens whole. Each test works on its own copy of the release's files."""

import pytest

from nearcopy.client import Admin, Client, CoordinatorError, Credentials, Volumes
from nearcopy.formats import read_topology
from nearcopy.layout import Pack
from tests.release.outside import MIB, command, content, plain, sha256, wait_for
from tests.release.stored import NODE, in_force, served, volume_flags


def assert_holds(found, expected):
    """Like ==, but records may have gained fields."""

    def trimmed(found, expected):
        if isinstance(found, dict) and isinstance(expected, dict):
            return {key: trimmed(found[key], expected[key]) for key in expected if key in found}
        if isinstance(found, list) and isinstance(expected, list) and len(found) == len(expected):
            return list(map(trimmed, found, expected))
        return found

    assert trimmed(found, expected) == expected


def assert_serves_without_fetching(agent, origin, copies):
    for name, copy in copies.items():
        reply = agent.get(name)
        assert (name, served(reply), reply.headers["Nearcopy-Source"]) == (name, copy, "local")
    assert origin.requests == []


def assert_knows_the_digest(agent, origin, digest):
    name, right = digest["object"], digest["content"].encode()
    origin.objects[name] = content("wrong", len(right))
    assert agent.get(name).status == 502
    origin.objects[name] = right
    assert agent.get(name).body == right


@pytest.mark.parametrize("source", ["store", "backup"])
def test_a_store_opens_with_its_versions_proposal_and_volumes(source, database, stored, expected, fleet):
    state, current = stored / "state", expected["history"][0]["version"]
    store, is_restored = ("--store", database) if database else (), source == "backup" or database
    if is_restored:
        file, state = (
            stored / "backup.db" if source == "backup" else state / "coordinator.db",
            stored / "restored",
        )
        assert command("restore", file, "--state", state, *store)["version"] == current
    # An operator restarts with the same flags as before, which must undo nothing.
    flags = ("--topology", stored / "topology.yaml", *volume_flags(stored), *store)
    if not is_restored:  # The second start opens whatever a migration has left.
        first = fleet.coordinator(state, *flags)
        assert first.address and first.stop() == 0
    address = fleet.coordinator(state, *flags).address
    with Admin(address) as admin, Volumes(address) as volumes:
        assert (admin.status().incarnation == expected["incarnation"]) == (not is_restored)
        assert_holds(plain(admin.history()), expected["history"])
        assert_holds(in_force(admin), expected["versions"][str(current)])

        assert_holds(plain(volumes.sites()), expected["sites"])
        for request, allocation in expected["volumes"].items():
            assert_holds(plain(volumes.allocation(request)), allocation)
        assert volumes.release("released") is None

        assert admin.apply(expected["proposal"]["proposal"]).version == current + 1
        assert_holds(in_force(admin), expected["proposed"])
        for version, held in expected["versions"].items():
            admin.rollback(int(version))
            assert_holds(in_force(admin), held)
            if source == "store":  # No call returns the demand, but a new plan prices the old one by it.
                assert admin.propose(undrain=held["drained"]).cost_before == pytest.approx(held["cost"])


def test_a_store_still_purges_an_agent_that_was_away(stored, expected, fleet):
    new = fleet.origin.objects["purged"] = content("after the purge", expected["cache"]["purged"]["size"])
    agent = fleet.agent(NODE, stored / "cache-before-the-purge", fleet.coordinator(stored / "state").address)
    wait_for(lambda: agent.get("purged").body == new, "the purge", 60)
    assert set(fleet.origin.requests) == {"purged"}


def test_a_store_and_its_cache_agree_and_keep_their_digests(stored, expected, fleet):
    address = fleet.coordinator(stored / "state").address
    # The first would discard the purged object if it had lost its generation. The second knows nothing.
    kept, empty = fleet.agent(NODE, stored / "cache", address), fleet.agent("fra", stored / "empty", address)
    with Client(address) as client:

        def settled():
            status = client.status()
            states = {node.name: node.state(status.version) for node in status.nodes if node.live}
            return states == {NODE: "ready", "fra": "drained"}

        wait_for(settled, "the agents to take their shares", 60)
        assert client.contents(NODE) == sorted(expected["cache"])
    assert_serves_without_fetching(kept, fleet.origin, expected["cache"])
    # A peer can be found only through the directory, so by then the digests have come too.
    wait_for(lambda: empty.get("purged").headers["Nearcopy-Source"] == "peer", "the directory", 60)
    assert served(empty.get("purged")) == expected["cache"]["purged"]
    assert_knows_the_digest(empty, fleet.origin, expected["unheld_digest"])


def test_a_moved_cache_serves_every_copy_on_its_own(stored, expected, fleet, no_coordinator):
    for _ in range(2):  # The second start opens whatever a migration has left.
        agent = fleet.agent(NODE, stored / "cache", no_coordinator)
        assert_serves_without_fetching(agent, fleet.origin, expected["cache"])
        assert agent.get("leading/slash").headers["Nearcopy-Source"] == "local"
        across = agent.get("large", Range=f"bytes={8 * MIB - 5000}-{8 * MIB + 4999}")
        assert across.body == content("large", 8 * MIB + 5000)[-10_000:]
        assert fleet.origin.requests == []
        assert_knows_the_digest(agent, fleet.origin, expected["unheld_digest"])
        assert agent.stop() == 0
        fleet.origin.requests.clear()


def test_a_pack_gives_every_group(stored, expected):
    pack = Pack(stored / "files.pack")
    found = {group: {name: sha256(data) for name, data in pack.stream(group)} for group in pack.groups}
    assert found == expected["pack"]


def test_a_topology_reads_the_same(stored, expected):
    assert_holds(plain(read_topology(stored / "topology.yaml")), expected["topology"])


def test_each_token_keeps_its_role(stored, expected, fleet):
    tokens = expected["tokens"]
    address = fleet.coordinator(stored / "state", "--tokens", stored / "tokens.yaml").address

    def may_back_up(token):
        with Admin(address, Credentials(token=token)) as admin:
            try:
                return admin.status().version > 0 and admin.backup(stored / "again.db") > 0
            except CoordinatorError as error:
                return error.code

    assert {file: may_back_up(token) for file, token in tokens.items()} == {
        **dict.fromkeys(tokens, "PERMISSION_DENIED"),
        "admin.token": True,
        "ray.token": "UNAUTHENTICATED",
    }
    (token_file := stored / "agent.token").write_text(tokens[f"agents/{NODE}.token"])
    fleet.agent(NODE, stored / "cache", address, "--token-file", token_file)
    with Client(address, Credentials(token=tokens["reader.token"])) as client:
        wait_for(lambda: client.lookup("small"), "the agent to be let in", 60)
