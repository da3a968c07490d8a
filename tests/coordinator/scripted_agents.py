"""Agents on the real stream that hold their shares at once, and report whatever room a test gives them."""

import asyncio
from contextlib import suppress

import grpc
import pytest

from nearcopy.fleet.protocol import wire
from nearcopy.fleet.protocol.assignments import AssignmentReader
from nearcopy.fleet.protocol.sync_messages import Report, Traffic
from nearcopy.model.vocabulary import THIS_RELEASE
from nearcopy.v1 import sync_pb2 as pb
from nearcopy.v1.sync_pb2_grpc import SyncServiceStub


class ScriptedAgent:
    """It connects again after any break. ``asked`` goes into every report."""

    def __init__(self, address, node, *, url="", held=(), room=None):
        self.room, self.asked, self.held = room, {}, set(held)
        self.capacity = self.refusal = None
        self.reports = 0
        self._hello = pb.Hello(node=node, url=url or f"http://{node}.invalid", release=THIS_RELEASE)
        self._task = asyncio.create_task(self._run(address))

    async def stop(self):
        self._task.cancel()
        while not (await asyncio.wait([self._task], timeout=0.1))[0]:
            self._task.cancel()  # gRPC may swallow one.

    async def _run(self, address):
        while True:
            async with grpc.aio.insecure_channel(address, [("grpc.use_local_subchannel_pool", 1)]) as channel:
                call, self._answered = SyncServiceStub(channel).Sync(), 0
                reporter = asyncio.create_task(self._report(call))
                try:
                    await self._listen(call)
                except grpc.aio.AioRpcError as error:
                    self.refusal = error.code()
                finally:
                    reporter.cancel()
            await asyncio.sleep(0.05)

    async def _listen(self, call):
        async for response in call:
            if response.HasField("assignment"):
                assignment = AssignmentReader().add(response.assignment)
                kept = self.held - set(assignment.removed) if assignment.base else set()
                self.held = kept | {name for name, _ in assignment.added.items()}
                self.capacity, self._answered = assignment.capacity, assignment.serial

    async def _report(self, call):
        serial, told = 0, set()
        with suppress(grpc.aio.BaseError, asyncio.InvalidStateError):
            await call.write(pb.SyncRequest(hello=self._hello))
            while True:
                serial += 1
                report = Report(
                    serial,
                    self._answered,
                    present=dict.fromkeys(self.held - told, ""),
                    absent=[*told - self.held],
                    traffic=Traffic(asked=self.asked),
                    room=self.room,
                )
                told = set(self.held)
                for chunk in wire.encode_report(report):
                    await call.write(pb.SyncRequest(report=chunk))
                self.reports += 1
                await asyncio.sleep(0.03)


@pytest.fixture
async def scripted(rig):
    """Starts one for the rig's coordinator."""
    agents = []

    async def start(node, **script):
        agents.append(ScriptedAgent(rig.address, node, **script))
        return agents[-1]

    yield start
    for agent in agents:
        await agent.stop()
