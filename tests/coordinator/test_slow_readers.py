"""Streams that stop reading, and a planner that stops answering, hold up nobody else."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from nearcopy.fleet.protocol import chunking, wire
from nearcopy.fleet.protocol.directory import Directory
from nearcopy.fleet.protocol.sync_messages import DirectoryUpdate, Holdings, Member, Report
from nearcopy.v1 import query_pb2, sync_pb2
from nearcopy.v1.query_pb2_grpc import QueryServiceStub
from nearcopy.v1.sync_pb2_grpc import SyncServiceStub
from nearcopy_coordinator.changes import commit
from nearcopy_coordinator.changes.next_revision import Change, apply_change
from nearcopy_coordinator.rollout import outbox, snapshots, streams
from nearcopy_coordinator.rollout.decisions import RolloutPolicy
from nearcopy_coordinator.rollout.outbox import Outbox
from nearcopy_coordinator.rollout.time_slices import TimeSlices
from nearcopy_coordinator.rollout.whole_feed import WholeFeed
from nearcopy_coordinator.services import query
from tests.system.harness import flat, until

PATIENT = RolloutPolicy(inventory_wait=0, silence=1000)
SMALL_WINDOW = [("grpc.http2.bdp_probe", 0), ("grpc.use_local_subchannel_pool", 1)]


async def join(channel, node, names):
    """An agent that reads nothing after its welcome."""
    call, known = SyncServiceStub(channel).Sync(), sync_pb2.Known(buckets=bytes(4))
    await call.write(sync_pb2.SyncRequest(hello=sync_pb2.Hello(node=node, url="http://a:1", known=known)))
    await call.read()
    for chunk in wire.encode_report(Report(1, present=dict.fromkeys(names, ""))):
        await call.write(sync_pb2.SyncRequest(report=chunk))
    return call


async def read_snapshot(call):
    updates = chunking.Assembler()
    while True:
        response = await call.read()
        if response.HasField("directory") and (update := updates.add(response.directory)):
            return update


async def test_a_watcher_that_does_not_read_its_snapshot_makes_room_for_the_next(rig, monkeypatch):
    monkeypatch.setattr(snapshots, "BUDGET_BYTES", 1_000_000)
    await rig.start_coordinator(flat("ab", 10), policy=PATIENT)
    await rig.admin.record_digests({f"{i:04000}": "0" * 64 for i in range(1000)})
    feed = rig.running.coordinator.hub._watched

    def start(channel):
        return QueryServiceStub(channel).Watch(query_pb2.WatchRequest())

    monkeypatch.setattr(streams, "_WATCHER_STALL_SECONDS", 0.2)
    async with (
        grpc.aio.insecure_channel(rig.address, SMALL_WINDOW) as first,
        grpc.aio.insecure_channel(rig.address) as second,
    ):
        deaf = start(first)
        (stalled,) = await until(lambda: [box for box in feed.followers if box.is_stalled])
        assert not stalled.ended.done()  # It is in nobody's way yet.
        assert len((await read_snapshot(start(second))).catalog) == 2000
        with pytest.raises(grpc.aio.AioRpcError, match="too far behind") as failure:
            await read_snapshot(deaf)
        assert failure.value.code() is grpc.StatusCode.ABORTED


async def test_changes_for_a_stalled_stream_are_bounded_in_bytes():
    box, megabyte = Outbox(patience=0), bytes(1 << 20)
    writer = asyncio.create_task(box.write_all(lambda _: asyncio.Event().wait(), TimeSlices()))
    box.put([b"first"])
    await until(lambda: box.is_stalled)
    for _ in range((outbox._STALLED_BACKLOG_BYTES >> 20) + 2):
        assert not box.ended.done()
        box.put([megabyte])
    assert "too far behind" in str(box.ended.result())
    writer.cancel()


async def test_a_watcher_that_is_behind_gets_the_same_directory_in_fewer_messages():
    feed, box, written = WholeFeed(query_pb2.WatchResponse), Outbox(), asyncio.Queue()
    feed.followers[box] = 1
    updates = [DirectoryUpdate(topology=flat("ab", 1))]
    for turn in range(50):
        holdings = [Holdings("ab"[turn % 2], [f"o{turn % 7}"], [f"o{(turn + 3) % 7}"])]
        updates.append(DirectoryUpdate(members={"b": Member(f"u{turn}", turn % 3 > 0)}, holdings=holdings))
    updates.insert(20, DirectoryUpdate(topology=flat("0ab", 1)))
    truth, seen = Directory(), Directory()
    for update in updates:
        truth.apply(update)
        feed.send(update)
    writer = asyncio.create_task(box.write_all(written.put, TimeSlices()))
    for _ in range(4):
        seen.apply(wire.decode_directory(query_pb2.WatchResponse.FromString(await written.get()).directory))
    writer.cancel()
    assert seen.members == truth.members and seen.table.entries().tolist() == truth.table.entries().tolist()


async def test_reports_and_statuses_go_on_while_many_proposals_wait_for_the_planner(rig, monkeypatch):
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(5))  # as on one core
    thawed = threading.Event()
    monkeypatch.setattr(commit, "apply_change", lambda *args: thawed.wait(60) and apply_change(*args))
    await rig.start_coordinator(flat("ab", 10), policy=PATIENT)
    proposals = [asyncio.create_task(rig.running.coordinator.propose(Change())) for _ in range(8)]
    try:
        async with grpc.aio.insecure_channel(rig.address) as channel:
            first = await join(channel, "a", [])
            await read_snapshot(first)
            second = await join(channel, "b", map(str, range(10_000)))
            await rig.status_when(lambda status: status.planning and all(node.live for node in status.nodes))
            assert await rig.client.lookup("9999") and not second.done()
    finally:
        thawed.set()
        await asyncio.gather(*proposals)


async def test_a_batch_of_objects_with_many_copies_is_answered_in_small_turns(monkeypatch):
    monkeypatch.setattr(query, "_COPIES_PER_TURN", 25)
    topology, directory = flat([f"n{n}" for n in range(40)], 1), Directory()
    names = [f"o{i * 7 % 41}" for i in range(200)]  # Object k has k copies.
    holdings = [Holdings(f"n{n}", [f"o{k}" for k in range(n + 1, 41)]) for n in range(40)]
    members = dict.fromkeys(topology.nodes, Member("u", True))
    directory.apply(DirectoryUpdate(True, topology, members, holdings))
    search, copies = directory.table.holders_of_all, []
    monkeypatch.setattr(
        directory.table, "holders_of_all", lambda keys: copies.append(len(search(keys)[0])) or search(keys)
    )
    response = await query._located(directory, "n3", names, 3)
    answers = [directory.nearest("n3", name) for name in names]
    assert max(copies) == 40 and response.counts == [*map(len, answers)]
    assert [response.holders[i].node for i in response.indexes] == [h.node for a in answers for h in a]
