"""What releases from 0.2 on store besides: pieces, digests, mirrors, the forecast and the leader's term."""

from base64 import b64encode

import pytest

from nearcopy.client import Admin
from tests.release import stored_traffic
from tests.release.outside import FIXED_COORDINATOR, MIB, command, content, plain, request, wait_for
from tests.release.releases import recorded_releases
from tests.release.stored import NODE, PARTLY_READ, PARTLY_READ_SIZE, served
from tests.release.test_stored import assert_holds


@pytest.fixture(scope="module", params=recorded_releases()[1:], ids=lambda folder: folder.name)
def record(request):
    return request.param


def test_loose_pieces_are_served_and_joined_with_the_rest(stored, expected, fleet, no_coordinator):
    whole = content(PARTLY_READ, PARTLY_READ_SIZE)
    fleet.origin.objects[PARTLY_READ] = whole
    for is_last in (False, True):  # The second start opens whatever a migration has left.
        agent = fleet.agent(NODE, stored / "cache", no_coordinator)
        for start, stop in expected["pieces"]:
            reply = agent.get(PARTLY_READ, Range=f"bytes={start}-{stop - 1}")
            assert (reply.status, reply.headers["Nearcopy-Source"]) == (206, "local")
            assert reply.body == whole[start:stop]
        assert fleet.origin.requests == []
        if is_last:
            assert agent.get(PARTLY_READ).body == whole
        assert agent.stop() == 0


def test_a_remembered_digest_is_the_etag_of_a_miss(stored, expected, fleet, no_coordinator):
    whole = content(stored_traffic.SEEN, stored_traffic.SEEN_SIZE)
    fleet.origin.objects[stored_traffic.SEEN] = whole
    agent = fleet.agent("nil", stored / "traffic" / "nil", no_coordinator)
    reply = agent.get(stored_traffic.SEEN, Range=f"bytes={MIB}-{MIB + 9}")
    assert (reply.body, reply.headers["Nearcopy-Source"]) == (whole[MIB : MIB + 10], "origin")
    assert reply.headers["ETag"] == f'"{expected["traffic"]["seen"]}"'


def test_mirrors_answer_from_their_pages_and_use_their_secrets(stored, expected, fleet, no_coordinator):
    upstream = fleet.fixed_upstream()
    flags = ("--mirror-secrets-file", stored / "secrets.yaml")
    for _ in range(2):
        agent = fleet.agent(NODE, stored / "cache", no_coordinator, *flags)
        assert {path: served(request(agent.url, path)) for path in expected["mirrored"]} == expected[
            "mirrored"
        ]
        assert upstream.requests == []
        assert agent.stop() == 0

    agent = fleet.agent(NODE, stored / "cache", no_coordinator, *flags)
    upstream.objects = {"site/new": b"new", "index/simple/new/": b"new"}
    assert [request(agent.url, path).body for path in ("/site/new", "/pypi/simple/new/")] == [b"new"] * 2
    assert upstream.authorizations == {
        "site/new": "Bearer the-site-token",
        "index/simple/new/": f"Basic {b64encode(b'ci:the-password').decode()}",
    }


@pytest.mark.parametrize("source", ["store", "backup"])
def test_plans_from_traffic_and_their_forecast_go_on(source, stored, expected, fleet):
    state, expected = stored / "traffic" / "state", expected["traffic"]
    if source == "backup":
        state = stored / "restored"
        command("restore", stored / "traffic" / "backup.db", "--state", state)
    coordinator = fleet.coordinator(state, *stored_traffic.FLAGS)
    with Admin(coordinator.address) as admin:
        assert_holds(plain(admin.history()), expected["history"])
        assert sorted(plain(list(admin.plan()))) == expected["plan"]

        fleet.origin.objects = {name: content(name, stored_traffic.SIZE) for name in stored_traffic.REQUESTED}
        agent = fleet.agent("ams", stored / "traffic" / "ams", coordinator.address)
        wait_for(lambda: admin.status().nodes[0].accepted is not None, "the agent to take its share", 60)
        assert agent.get(stored_traffic.REQUESTED[0]).status == 200
        coordinator.printed("event", "period ended")
        # Only the forecast knows of the objects that no plan had room for.
        admin.propose(topology=stored_traffic.topology(100), apply=True)
        assert len(expected["plan"]) < len(stored_traffic.REQUESTED)
        assert {name for _, name in admin.plan()} == set(stored_traffic.REQUESTED)


def test_an_agent_still_knows_the_newest_leader_that_it_followed(stored, expected, fleet):
    fleet.fixed_upstream()  # Whoever has that port may use the other.
    older = fleet.coordinator(stored / "state", "--listen", FIXED_COORDINATOR)
    agent = fleet.agent("ams", stored / "traffic" / "ams", older.address)
    assert agent.url
    assert older.printed("newer")["newer"] == expected["traffic"]["term"]
