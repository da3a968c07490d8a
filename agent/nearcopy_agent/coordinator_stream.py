"""The agent's stream to the coordinator. Serving never waits for it."""

import asyncio
import random
from typing import Any

import grpc

from nearcopy.errors import NearcopyError
from nearcopy.fleet.protocol import wire
from nearcopy.fleet.protocol.sync_messages import HEARTBEAT_SECONDS, Mode
from nearcopy.fleet.runtime.daemon import log, wait_for_event, warn
from nearcopy.fleet.runtime.grpc_channels import call_metadata
from nearcopy.fleet.security.access import Credentials
from nearcopy.v1 import common_pb2
from nearcopy.v1 import sync_pb2 as pb
from nearcopy.v1.sync_pb2_grpc import SyncServiceStub
from nearcopy_agent.metrics import Counts
from nearcopy_agent.storage.fill_and_audit import Cache

_FIRST_PAUSE_SECONDS, _LAST_PAUSE_SECONDS = 0.1, 1.0
_GATHER_SECONDS = 0.02  # Changes in quick succession share a report.


class CoordinatorStream:
    def __init__(
        self, channel: grpc.aio.Channel, credentials: Credentials, cache: Cache, counts: Counts
    ) -> None:
        self._stub, self._metadata = SyncServiceStub(channel), call_metadata(credentials)
        self._cache, self._counts = cache, counts

    async def run(self, node: str, url: str) -> None:
        pause, complaint = _FIRST_PAUSE_SECONDS, ""
        while True:
            reason = await self._stream(node, url)
            # gRPC swallows a cancellation that lands as a call fails, and the agent would never stop.
            if (task := asyncio.current_task()) and task.cancelling():
                raise asyncio.CancelledError
            if self._counts.connected:
                self._counts.connected, pause, complaint = False, _FIRST_PAUSE_SECONDS, ""
            if reason != complaint:
                warn("not connected to the coordinator", reason=(complaint := reason))
            await asyncio.sleep(pause * random.uniform(0.5, 1.5))
            pause = min(2 * pause, _LAST_PAUSE_SECONDS)

    async def _stream(self, node: str, url: str) -> str:
        """Run one stream to its end, and say why it ended."""
        call = self._stub.Sync(metadata=self._metadata)
        hello = pb.Hello(node=node, url=url, version=wire.encode_version(self._cache.node.version))
        self._cache.node.connected()
        reporter = asyncio.create_task(self._report(call, hello))
        try:
            await self._listen(call)
        except grpc.aio.AioRpcError as error:
            return f"{error.code().name}: {error.details()}"
        except NearcopyError as error:
            return str(error)
        finally:
            reporter.cancel()
            call.cancel()
        return "the coordinator ended the stream"

    async def _listen(self, call: Any) -> None:
        updates, assignments = wire.Assembler[common_pb2.DirectoryUpdate](), wire.Assembler[pb.Assignment]()
        async for response in call:
            kind = response.WhichOneof("kind")
            if kind == "welcome":
                log("connected to the coordinator")
                self._counts.connected = True
                self._cache.set_peer_token(response.welcome.peer_token)
            elif kind == "mode":
                self._cache.set_mode(Mode(response.mode.reactive, response.mode.counting))
            elif kind == "directory" and (update := updates.add(response.directory)):
                self._cache.update_directory(wire.decode_directory(update))
            elif kind == "assignment" and (assignment := assignments.add(response.assignment)):
                self._cache.assign(wire.decode_assignment(assignment))
                log("assignment answered", version=assignment.version.sequence)

    async def _report(self, call: Any, hello: pb.Hello) -> None:
        try:
            await call.write(pb.SyncRequest(hello=hello))
            while True:
                for chunk in wire.encode_report(self._cache.node.report()):
                    await call.write(pb.SyncRequest(report=chunk))
                await asyncio.sleep(_GATHER_SECONDS)
                await wait_for_event(self._cache.news, HEARTBEAT_SECONDS - _GATHER_SECONDS)
        except (grpc.aio.BaseError, asyncio.InvalidStateError):
            pass  # The stream has ended, and the listener learns why.
