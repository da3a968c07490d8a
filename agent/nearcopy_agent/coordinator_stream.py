"""The agent's stream to the coordinator. Serving never waits for it."""

import asyncio
import logging
import random
from typing import Any, Protocol

import grpc

from nearcopy.errors import NearcopyError
from nearcopy.fleet.protocol import chunking, peer_tokens, resuming, wire
from nearcopy.fleet.protocol.assignments import AssignmentReader
from nearcopy.fleet.protocol.sync_messages import (
    HEARTBEAT_SECONDS,
    Assignment,
    DirectoryUpdate,
    Mode,
    Report,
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
from nearcopy_agent.metrics import CoordinatorLink
from nearcopy_agent.storage.followed_term import FollowedTerm

_FIRST_PAUSE_SECONDS, _LAST_PAUSE_SECONDS = 0.1, 1.0
_FEW_COPIES, _BULK_SECONDS = 16, 0.2  # A burst of fills is reported in fewer, larger messages.


class Follower(Protocol):
    """The shell that takes the stream's events to the decisions."""

    news: asyncio.Event  # set when there is something to report

    async def settled(self) -> None:
        """Returns once the node knows what it holds, and has no chore left."""

    def report(self) -> Report: ...
    def has_missed(self, horizon: int) -> bool: ...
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
        node: NodeState,
        follower: Follower,
        link: CoordinatorLink,
        followed: FollowedTerm | None = None,
    ) -> None:
        self._channel = channel
        self._credentials = credentials
        self._follower = follower
        self._node = node
        self._directory = node.directory
        self._news = follower.news
        self._link = link
        self._followed = followed or FollowedTerm()
        self._token_updates = 0
        self._known: pb.Known | None = None  # kept while the directory is unchanged, as it is between tries

    async def run(self, node: str, url: str) -> None:
        pause, complaint = _FIRST_PAUSE_SECONDS, ""
        while True:
            await self._follower.settled()
            try:
                async with to_leader(self._channel) as channel:
                    reason = await self._stream(channel, node, url)
            except LeaderError as error:
                reason = str(error)
            # gRPC swallows a cancellation that lands as a call fails, and the agent would never stop.
            if (task := asyncio.current_task()) and task.cancelling():
                raise asyncio.CancelledError
            if self._link.is_connected:
                self._link.is_connected = False
                pause, complaint = _FIRST_PAUSE_SECONDS, ""
            if reason != complaint:
                warn("not connected to the coordinator", reason=reason)
            complaint = reason
            await asyncio.sleep(pause * random.uniform(0.5, 1.5))
            pause = min(2 * pause, _LAST_PAUSE_SECONDS)

    async def _stream(self, channel: grpc.aio.Channel, node: str, url: str) -> str:
        """Run one stream to its end, and say why it ended."""
        call = SyncServiceStub(channel).Sync(metadata=call_metadata(self._credentials))
        self._node.connected()
        welcomed: asyncio.Future[pb.Welcome] = asyncio.get_running_loop().create_future()
        reporter = asyncio.create_task(self._report(call, pb.Hello(node=node, url=url), welcomed))
        try:
            await self._listen(call, welcomed)
        except grpc.aio.AioRpcError as error:
            if error.code() is grpc.StatusCode.ALREADY_EXISTS:
                self._link.set_refusal(error.details() or "another agent speaks for its node")
            return f"{error.code().name}: {error.details()}"
        except NearcopyError as error:
            return str(error)
        finally:
            reporter.cancel()
            call.cancel()
        return "the coordinator ended the stream"

    async def _listen(self, call: Any, welcomed: asyncio.Future[pb.Welcome]) -> None:
        follower = self._follower
        updates, assignments = chunking.Assembler[common_pb2.DirectoryUpdate](), AssignmentReader()
        async for response in call:
            kind = response.WhichOneof("kind")
            if kind == "welcome" and not welcomed.done():
                await self._take_welcome(response.welcome)
                welcomed.set_result(response.welcome)
            elif kind == "peer_tokens":
                follower.set_peer_tokens(peer_tokens.decode(response.peer_tokens))
                self._token_updates += 1
                self._news.set()
            elif kind == "mode":
                mode = response.mode
                follower.set_mode(Mode(mode.reactive, mode.counting, mode.weighs_bytes))
            elif kind == "directory" and (update := updates.add(response.directory)):
                self._known = None
                follower.update_directory(resuming.decode_update(update, self._directory))
                self._link.set_refusal("")  # It has now heard of every purge.
            elif kind == "assignment" and (assignment := assignments.add(response.assignment)):
                follower.assign(assignment)
                log("assignment received", version=assignment.version.sequence)
                del assignment  # which may be large

    async def _take_welcome(self, welcome: pb.Welcome) -> None:
        term = wire.decode_term(welcome.term)
        await self._followed.follow(term)
        log("connected to the coordinator", term=term and str(term))
        if self._follower.has_missed(welcome.purge_horizon):
            self._follower.drop_unverified()
            await self._follower.settled()  # before the inventory offers them to peers
        self._link.is_connected = True
        self._follower.set_peer_tokens(peer_tokens.decode(welcome.peer_tokens, welcome.peer_token))
        self._token_updates = 0

    async def _report(self, call: Any, hello: pb.Hello, welcomed: asyncio.Future[pb.Welcome]) -> None:
        try:
            await call.write(pb.SyncRequest(hello=self._completed(hello)))
            columns = (await welcomed).takes_columns  # The inventory waits for admission.
            while True:
                report = await self._send_report(call, columns)
                await self._gather_news(report)
        except (grpc.RpcError, grpc.aio.BaseError, asyncio.InvalidStateError):
            pass  # The stream has ended, and the listener learns why.
        except Exception:
            # The coordinator will end a stream that has fallen silent, and the next starts afresh.
            logging.getLogger("nearcopy").exception("a report failed")

    def _completed(self, hello: pb.Hello) -> pb.Hello:
        self._known = self._known or resuming.encode_known(self._directory)
        hello.MergeFrom(pb.Hello(version=wire.encode_version(self._node.version), known=self._known))
        hello.MergeFrom(pb.Hello(newest=wire.encode_term(self._followed.newest), release=THIS_RELEASE))
        return hello

    async def _send_report(self, call: Any, columns: bool) -> Report:
        """Or a part of the inventory, which the coordinator reads as chunks of one report."""
        report = self._follower.report()
        chunks = wire.encode_report(report, columns=columns)
        chunks[-1].more = self._node.is_amid_inventory
        for chunk in chunks:
            chunk.peer_token_updates = self._token_updates
            await call.write(pb.SyncRequest(report=chunk))
        return report

    async def _gather_news(self, last: Report) -> None:
        if self._node.has_more_to_report:
            return
        gathering = gathering_seconds(len(self._directory.names))
        if last.serial > 1 and len(last.present) > _FEW_COPIES:
            gathering = max(gathering, min(_BULK_SECONDS, HEARTBEAT_SECONDS))
        await asyncio.sleep(gathering)
        await wait_for_event(self._news, HEARTBEAT_SECONDS - gathering)
