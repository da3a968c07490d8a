"""Stand-ins for many agents at once, shared by the fleet's benchmarks.

Each is a real stream on a connection of its own. It decodes its assignments and says at once that
it holds them. It receives the directory's updates, but keeps no directory and fetches nothing.
"""

import asyncio
import sys
from contextlib import asynccontextmanager, suppress
from itertools import count
from pathlib import Path

import grpc

from nearcopy.client import Credentials
from nearcopy.fleet.protocol import wire
from nearcopy.fleet.protocol.assignments import AssignmentReader
from nearcopy.fleet.protocol.directory import Directory
from nearcopy.fleet.protocol.resuming import encode_known
from nearcopy.fleet.protocol.sync_messages import HEARTBEAT_SECONDS, Report
from nearcopy.fleet.runtime.grpc_channels import open_async_channel
from nearcopy.v1 import sync_pb2 as pb
from nearcopy.v1.sync_pb2_grpc import SyncServiceStub

LIFETIME_SECONDS = 900


async def stand_in(address, node, held):
    serials, answered, writing = count(1), 0, asyncio.Lock()
    # Made before any stream opens, since a large one would keep them all silent for too long.
    names = (f"{node}/{number:09}.mp4" for number in range(held))
    inventory = wire.encode_report(Report(next(serials), present=dict.fromkeys(names, "")))
    await asyncio.sleep(0)

    async def report(added=(), removed=()):
        async with writing:
            message = Report(next(serials), answered, present=dict.fromkeys(added, ""), absent=removed)
            for chunk in wire.encode_report(message):
                await call.write(pb.SyncRequest(report=chunk))

    async def beat():
        async with writing:
            while inventory:
                await call.write(pb.SyncRequest(report=inventory.pop(0)))
        while True:
            await report()
            await asyncio.sleep(HEARTBEAT_SECONDS)

    async with open_async_channel(address, Credentials()) as channel, asyncio.TaskGroup() as group:
        call, assignments = SyncServiceStub(channel).Sync(), AssignmentReader()
        hello = pb.Hello(node=node, url="http://127.0.0.1:1", known=encode_known(Directory()))
        await call.write(pb.SyncRequest(hello=hello))
        await call.read()  # the welcome
        group.create_task(beat())
        while (response := await call.read()) is not grpc.aio.EOF:
            if response.HasField("assignment") and (assignment := assignments.add(response.assignment)):
                answered = assignment.serial
                await report(dict(assignment.added.items()), [*assignment.removed])


@asynccontextmanager
async def stand_ins(address, nodes, held=0):
    """Run them in a process of their own. Each starts with ``held`` objects that no other has."""
    process = await asyncio.create_subprocess_exec(sys.executable, Path(__file__), address, str(held), *nodes)
    try:
        yield
    finally:
        process.kill()
        await process.wait()


async def converged(client, version, pause=0.05):
    async with asyncio.timeout(300):
        while not ((status := await client.status()).converged and status.version == version):
            await asyncio.sleep(pause)


async def main(address, held, *nodes):
    with suppress(TimeoutError, grpc.RpcError):
        await asyncio.wait_for(
            asyncio.gather(*(stand_in(address, node, int(held)) for node in nodes)), LIFETIME_SECONDS
        )


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
