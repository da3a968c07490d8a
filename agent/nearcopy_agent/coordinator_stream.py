"""The agent's stream to the coordinator. Serving never waits for it."""

import asyncio
import random
from typing import Any, Protocol

import grpc

from nearcopy.errors import NearcopyError
from nearcopy.fleet.protocol import chunking, peer_tokens, resuming, wire
from nearcopy.fleet.protocol.purges import has_missed_purges
from nearcopy.fleet.protocol.sync_messages import (
    HEARTBEAT_SECONDS,
    Assignment,
    DirectoryUpdate,
    Mode,
    gathering_seconds,
)
from nearcopy.fleet.runtime.daemon import log, wait_for_event, warn
from nearcopy.fleet.runtime.grpc_channels import call_metadata
from nearcopy.fleet.runtime.leader_channels import LeaderError, to_leader
from nearcopy.fleet.security.access import Credentials
from nearcopy.model.vocabulary import THIS_RELEASE
from nearcopy.v1 import common_pb2
from nearcopy.v1 import sync_pb2 as pb
from nearcopy.v1.sync_pb2_grpc import SyncServiceStub
from nearcopy_agent.decisions.node_state import NodeState
from nearcopy_agent.metrics import Counts
from nearcopy_agent.storage.followed_term import FollowedTerm

_FIRST_PAUSE_SECONDS, _LAST_PAUSE_SECONDS = 0.1, 1.0
_FEW_COPIES, _BULK_SECONDS = 16, 0.2  # A burst of fills is reported in fewer, larger messages.


class Follower(Protocol):
    """What the stream needs of an agent."""

    node: NodeState
    news: asyncio.Event  # set when there is something to report

    def set_peer_tokens(self, tokens: peer_tokens.PeerTokens) -> None: ...
    def set_mode(self, mode: Mode) -> None: ...
    def update_directory(self, update: DirectoryUpdate) -> None: ...
    def drop_unverified(self) -> None: ...
    def assign(self, assignment: Assignment) -> None: ...


class CoordinatorStream:
    def __init__(
        self,
        channel: grpc.aio.Channel,
        credentials: Credentials,
        cache: Follower,
        counts: Counts,
        followed: FollowedTerm | None = None,
    ) -> None:
        self._channel, self._credentials, self._followed = channel, credentials, followed or FollowedTerm()
        self._cache, self._counts, self._token_updates = cache, counts, 0
        self._known: pb.Known | None = None  # kept while the directory is unchanged, as it is between tries

    async def run(self, node: str, url: str) -> None:
        pause, complaint = _FIRST_PAUSE_SECONDS, ""
        while True:
            try:
                async with to_leader(self._channel) as channel:
                    reason = await self._stream(channel, node, url)
            except LeaderError as error:
                reason = str(error)
            # gRPC swallows a cancellation that lands as a call fails, and the agent would never stop.
            if (task := asyncio.current_task()) and task.cancelling():
                raise asyncio.CancelledError
            if self._counts.connected:
                self._counts.connected, pause, complaint = False, _FIRST_PAUSE_SECONDS, ""
            if reason != complaint:
                warn("not connected to the coordinator", reason=(complaint := reason))
            await asyncio.sleep(pause * random.uniform(0.5, 1.5))
            pause = min(2 * pause, _LAST_PAUSE_SECONDS)

    async def _stream(self, channel: grpc.aio.Channel, node: str, url: str) -> str:
        """Run one stream to its end, and say why it ended."""
        call = SyncServiceStub(channel).Sync(metadata=call_metadata(self._credentials))
        self._cache.node.connected()
        welcomed: asyncio.Future[pb.Welcome] = asyncio.get_running_loop().create_future()
        reporter = asyncio.create_task(self._report(call, pb.Hello(node=node, url=url), welcomed))
        try:
            await self._listen(call, welcomed)
        except grpc.aio.AioRpcError as error:
            return f"{error.code().name}: {error.details()}"
        except NearcopyError as error:
            return str(error)
        finally:
            reporter.cancel()
            call.cancel()
        return "the coordinator ended the stream"

    async def _listen(self, call: Any, welcomed: asyncio.Future[pb.Welcome]) -> None:
        updates, assignments = (
            chunking.Assembler[common_pb2.DirectoryUpdate](),
            chunking.Assembler[pb.Assignment](),
        )
        async for response in call:
            kind = response.WhichOneof("kind")
            if kind == "welcome" and not welcomed.done():
                await self._followed.follow(term := wire.decode_term(response.welcome.term))
                log("connected to the coordinator", term=term and str(term))
                if has_missed_purges(self._cache.node.directory.catalog, response.welcome.purge_horizon):
                    self._cache.drop_unverified()  # before the inventory offers them to peers
                self._counts.connected = True
                tokens = peer_tokens.decode(response.welcome.peer_tokens, response.welcome.peer_token)
                self._cache.set_peer_tokens(tokens)
                self._token_updates = 0
                welcomed.set_result(response.welcome)
            elif kind == "peer_tokens":
                self._cache.set_peer_tokens(peer_tokens.decode(response.peer_tokens))
                self._token_updates += 1
                self._cache.news.set()
            elif kind == "mode":
                mode = response.mode
                self._cache.set_mode(Mode(mode.reactive, mode.counting, mode.weighs_bytes))
            elif kind == "directory" and (update := updates.add(response.directory)):
                self._known = None
                self._cache.update_directory(resuming.decode_update(update, self._cache.node.directory))
            elif kind == "assignment" and (assignment := assignments.add(response.assignment)):
                self._cache.assign(wire.decode_assignment(assignment))
                log("assignment answered", version=assignment.version.sequence)

    async def _report(self, call: Any, hello: pb.Hello, welcomed: asyncio.Future[pb.Welcome]) -> None:
        node = self._cache.node
        if self._known is None:
            self._known = resuming.encode_known(node.directory)
        hello.MergeFrom(pb.Hello(version=wire.encode_version(node.version), known=self._known))
        hello.MergeFrom(pb.Hello(newest=wire.encode_term(self._followed.newest), release=THIS_RELEASE))
        try:
            await call.write(pb.SyncRequest(hello=hello))
            columns = (await welcomed).takes_columns  # The inventory waits for admission.
            while True:
                for chunk in wire.encode_report(report := node.report(), columns=columns):
                    chunk.peer_token_updates = self._token_updates
                    await call.write(pb.SyncRequest(report=chunk))
                gathering = gathering_seconds(len(node.directory.names))
                if report.serial > 1 and len(report.present) > _FEW_COPIES:
                    gathering = max(gathering, min(_BULK_SECONDS, HEARTBEAT_SECONDS))
                await asyncio.sleep(gathering)
                await wait_for_event(self._cache.news, HEARTBEAT_SECONDS - gathering)
        except (grpc.aio.BaseError, asyncio.InvalidStateError):
            pass  # The stream has ended, and the listener learns why.
