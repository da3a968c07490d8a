"""Each caller is sent the keys and kinds that it knows, and today's callers ignore later ones."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing
from dataclasses import replace

import grpc
import pytest

from nearcopy.client import Client, WatchingClient
from nearcopy.errors import InputError
from nearcopy.fleet.protocol import chunking, resuming, wire
from nearcopy.formats import read_topology
from nearcopy.model import Pin
from nearcopy.model.document import topology_to_dict
from nearcopy.model.vocabulary import FIRST_RELEASE, SINCE, THIS_RELEASE
from nearcopy.v1 import admin_pb2, common_pb2, query_pb2, query_pb2_grpc, sync_pb2, sync_pb2_grpc
from nearcopy.v1.admin_pb2_grpc import AdminServiceStub
from tests.release.newest_topology import RELEASES, TODAY, newest_topology
from tests.release.outside import request, wait_for
from tests.system.harness import rig  # noqa: F401

URL = "http://127.0.0.1:17622"


def words_in(document):
    """Each as its place in the table, and itself."""
    vertices = [document]
    for vertex in vertices:
        vertices += vertex.get("children", ())
    pools, mirrors = document.get("pools", ()), document.get("mirrors", ())
    entries = {
        "group": [vertex for vertex in vertices if "children" in vertex],
        "node": [vertex for vertex in vertices if "children" not in vertex],
        "pool": pools,
        "disk": [disk for pool in pools for disk in pool["disks"]],
        "rule": document.get("rules", ()),
        "mirror": mirrors,
        "mirror kind": [[mirror["kind"]] for mirror in mirrors],
    }
    found = {(place, word) for place, each in entries.items() for entry in each for word in entry}
    of_the_fleet = {word for word in document if word in SINCE["fleet"]}
    return found - {("group", word) for word in of_the_fleet} | {("fleet", word) for word in of_the_fleet}


def test_the_mixed_fleet_has_every_key_and_kind_that_came_after_the_first_release():
    later = {
        (place, word) for place in SINCE for word, since in SINCE[place].items() if since > FIRST_RELEASE
    }
    assert later - words_in(topology_to_dict(newest_topology(URL))) == set()


def test_this_release_is_the_one_after_the_last_record():
    assert len(RELEASES) + 1 == THIS_RELEASE
    assert max(since for words in SINCE.values() for since in words.values()) <= THIS_RELEASE


def test_a_line_in_the_table_hides_a_key_or_a_kind_from_earlier_releases(monkeypatch):
    monkeypatch.setitem(SINCE["mirror"], "hosts", THIS_RELEASE)
    monkeypatch.setitem(SINCE["mirror kind"], "npm", THIS_RELEASE)
    monkeypatch.setitem(SINCE["rule"], "pin", THIS_RELEASE)
    topology = replace(newest_topology(URL), rules=(Pin(name="pin", object="a", node=TODAY),))
    mirrors = [replace(mirror, hosts=()) for mirror in topology.mirrors if mirror.kind != "npm"]
    earlier = replace(topology, rules=(), mirrors=mirrors)
    assert wire.encode_topology(topology, THIS_RELEASE - 1) == wire.encode_topology(earlier)


async def topologies(responses):
    """The topology in each whole update that is a snapshot or has one."""
    updates = chunking.Assembler()
    async for response in responses:
        update = updates.add(response.directory) if response.HasField("directory") else None
        if update and (update.snapshot or update.topology_json):
            yield update.topology_json


async def join(channel, **hello):
    call = sync_pb2_grpc.SyncServiceStub(channel).Sync()
    await call.write(sync_pb2.SyncRequest(hello=sync_pb2.Hello(node=TODAY, url=URL, **hello)))
    await call.write(sync_pb2.SyncRequest(report=sync_pb2.Report(serial=1)))
    return call


@pytest.mark.parametrize(
    ("stated", "is_after_first", "release"),
    [(0, False, 1), (0, True, 2), (1, True, 1), (2, False, 2), (3, True, 3), (99, False, THIS_RELEASE)],
)
async def test_every_call_sends_only_what_its_caller_knows(rig, stated, is_after_first, release):  # noqa: F811
    first, second = newest_topology(URL), newest_topology(URL, uplink=3)
    await rig.start_coordinator(first)
    every_word = words_in(topology_to_dict(first))

    def assert_is_for(release, text):
        assert words_in(json.loads(text)) == {
            (p, word) for p, word in every_word if SINCE[p][word] <= release
        }

    async with grpc.aio.insecure_channel(rig.address) as channel:
        query = query_pb2_grpc.QueryServiceStub(channel)
        asked = query_pb2.GetTopologyRequest(release=stated, all_keys=is_after_first)
        assert_is_for(release, (await query.GetTopology(asked)).topology_json)

        known = sync_pb2.Known(buckets=bytes(4)) if is_after_first else None
        streams = [
            (release, topologies(await join(channel, release=stated, known=known))),
            (release if stated else 1, topologies(query.Watch(query_pb2.WatchRequest(release=stated)))),
            (THIS_RELEASE, topologies(query.Watch(query_pb2.WatchRequest(release=THIS_RELEASE)))),
        ]
        for its_release, stream in streams:
            assert_is_for(its_release, await anext(stream))
        await rig.admin.propose(topology=second, apply=True)
        for its_release, stream in streams:
            async with aclosing(stream):
                assert_is_for(its_release, await anext(stream))


async def test_an_agent_that_has_its_releases_topology_is_not_sent_it_again(rig):  # noqa: F811
    await rig.start_coordinator(newest_topology(URL))
    held = wire.decode_topology(wire.encode_topology(newest_topology(URL), 1))
    known = sync_pb2.Known(topology=resuming.topology_digest(held), buckets=bytes(4))
    async with grpc.aio.insecure_channel(rig.address) as channel:
        for release, is_sent in ((1, False), (2, True)):
            async with aclosing(topologies(await join(channel, release=release, known=known))) as stream:
                assert bool(await anext(stream)) == is_sent


def from_the_future(topology):
    document = topology_to_dict(topology) | {"weather": {"wind": [1, 2]}, "colour": "red"}
    for entry in (*document["children"], *document["pools"], *document["pools"][0]["disks"]):
        entry["colour"] = ["green"]
    document["mirrors"][0]["colour"] = "blue"
    document["mirrors"].append({"path": "/pigeons", "kind": "pigeon", "loft": 7})
    document["rules"] = [{"name": "later", "prefix": "a", "paint": "red"}, *document.get("rules", ())]
    return json.dumps(document)


class LaterCoordinator(query_pb2_grpc.QueryServiceServicer, sync_pb2_grpc.SyncServiceServicer):
    """It leaves nothing out."""

    def __init__(self, text):
        member = common_pb2.Member(node=TODAY, url=URL, live=True)
        holdings = common_pb2.Holdings(node=TODAY, added=["a"])
        self._snapshot = common_pb2.DirectoryUpdate(
            snapshot=True, topology_json=text, members=[member], holdings=[holdings]
        )

    def GetTopology(self, request, context):
        return query_pb2.GetTopologyResponse(topology_json=self._snapshot.topology_json)

    def Watch(self, request, context):
        yield query_pb2.WatchResponse(directory=self._snapshot)

    def Sync(self, requests, context):
        yield sync_pb2.SyncResponse(welcome=sync_pb2.Welcome(peer_token="token", takes_columns=True))
        yield sync_pb2.SyncResponse(directory=self._snapshot)
        for _ in requests:
            pass


def test_todays_agents_and_clients_ignore_later_keys_and_kinds(fleet):
    upstream = fleet.upstream()
    upstream.objects["page"] = b"a page"
    topology = replace(newest_topology(upstream.url), rules=(Pin(name="pin", object="a", node=TODAY),))
    later, server = LaterCoordinator(from_the_future(topology)), grpc.server(ThreadPoolExecutor(8))
    query_pb2_grpc.add_QueryServiceServicer_to_server(later, server)
    sync_pb2_grpc.add_SyncServiceServicer_to_server(later, server)
    address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    server.start()
    fleet.callback(server.stop, 0)

    with Client(address) as client, WatchingClient(address) as watcher:
        assert client.topology() == topology
        assert [holder.node for holder in watcher.lookup("a")] == [TODAY]
    url = fleet.agent(TODAY, fleet.folder / "cache", address).url
    wait_for(lambda: request(url, "/http/page").body == b"a page", "the agent to serve the mirror", 30)
    assert request(url, "/pigeons/page").status == 404


async def test_files_and_uploads_with_later_keys_are_still_refused(rig, tmp_path):  # noqa: F811
    text = from_the_future(newest_topology(URL))
    (tmp_path / "topology.json").write_text(text)
    with pytest.raises(InputError, match="unknown key 'weather'"):
        read_topology(tmp_path / "topology.json")
    await rig.start_coordinator(newest_topology(URL))
    async with grpc.aio.insecure_channel(rig.address) as channel:
        upload = admin_pb2.ProposeRequest(topology_json=text, complete=True, apply=True)
        with pytest.raises(grpc.aio.AioRpcError, match="unknown key 'weather'"):
            await AdminServiceStub(channel).Propose([upload])
