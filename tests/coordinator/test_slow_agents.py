"""Agents on slow links."""

import time

import grpc

from nearcopy.fleet.protocol import wire
from nearcopy.fleet.protocol.sync_messages import Report
from nearcopy.v1 import sync_pb2 as pb
from nearcopy.v1.sync_pb2_grpc import SyncServiceStub
from nearcopy_coordinator.rollout.decisions import RolloutPolicy
from tests.system.harness import flat, until


async def test_an_inventory_may_take_longer_than_the_silence_while_its_chunks_keep_coming(rig):
    await rig.start_coordinator(flat("a", 10), policy=RolloutPolicy(inventory_wait=0, silence=100))
    hub = rig.running.coordinator.hub
    async with grpc.aio.insecure_channel(rig.address) as channel:
        call = SyncServiceStub(channel).Sync()
        await call.write(pb.SyncRequest(hello=pb.Hello(node="a", url="http://127.0.0.1:1")))
        await call.read()
        node = hub.fleet.nodes["a"]
        session = node.session
        for name in "xyz":
            session.heard -= 60  # Each chunk takes a minute.
            (chunk,) = wire.encode_report(Report(1, present={name: ""}))
            chunk.more, sent = name != "z", time.monotonic()
            await call.write(pb.SyncRequest(report=chunk))
            await until(lambda sent=sent: session.heard >= sent)
        await until(lambda: node.live)
        assert node.session is session and [*node.present] == ["x", "y", "z"]
