"""SyncService."""

import asyncio
import time
from collections.abc import AsyncIterator
from functools import partial

from nearcopy.errors import InputError, quoted
from nearcopy.fleet.addresses import check_agent_url
from nearcopy.fleet.protocol import chunking, wire
from nearcopy.fleet.protocol.purges import horizon_of
from nearcopy.fleet.protocol.resuming import decode_known
from nearcopy.fleet.protocol.sync_messages import ProtocolError
from nearcopy.v1 import sync_pb2 as pb
from nearcopy_coordinator.errors import ForbiddenError
from nearcopy_coordinator.services.call_guard import Context, Service, begin_stream, rpc, stream_until_ended
from nearcopy_coordinator.services.peer_token_feed import PeerTokenFeed

_HELLO_SECONDS = 10.0


class SyncService(Service):
    @rpc("agent")
    async def Sync(self, requests: AsyncIterator[pb.SyncRequest], context: Context) -> None:
        hello = await self._hello(requests, context)
        self.leadership.hear_an_agent()
        self.leadership.hear_of(wire.decode_term(hello.newest))
        hub, term = self.coordinator.hub, wire.encode_term(self.coordinator.term)
        welcome = pb.Welcome(takes_columns=True, term=term)

        async def read() -> None:
            # A report may wait long for its turn, and serialized it takes a fifth of the memory.
            chunks = bytearray()
            async for request in requests:
                self.leadership.hear_an_agent()
                if not request.HasField("report"):
                    raise ProtocolError("only reports may follow the hello")
                stream.session.heard = time.monotonic()  # A long report on a slow link is no silence.
                chunks += request.report.SerializeToString()
                chunking.check_run_of_chunks(len(chunks))
                if not request.report.more:
                    tokens.note(request.report)
                    del request
                    await hub.report(stream, chunks)
                    chunks = bytearray()

        async def write() -> None:
            await context.write(pb.SyncResponse(welcome=welcome))
            # The hub paces what it gives agents of this release. Turns as well would hold up a large rollout.
            await stream.outbox.write_all(context.write, hub.write_turns if known is None else None)

        known = decode_known(hello.known) if hello.HasField("known") else None
        check = partial(self._check_caller, context, hello.node)
        tokens = PeerTokenFeed(self.coordinator.peer_token, knows_one_token=known is None)
        await begin_stream(context)
        version = wire.decode_version(hello.version)
        release = wire.release_of(hello.release, is_after_first=known is not None)
        async with hub.agent(hello.node, hello.url, version, known, release) as stream:
            check()  # Its token may have been struck while it waited.
            tokens.fill(welcome)
            welcome.purge_horizon = horizon_of(hub.directory.catalog)
            loops = self.while_admitted(check), tokens.run(stream.outbox, check), read(), write()
            await stream_until_ended(stream.outbox, *loops)

    async def _hello(self, requests: AsyncIterator[pb.SyncRequest], context: Context) -> pb.Hello:
        try:
            async with asyncio.timeout(_HELLO_SECONDS):
                first = await anext(aiter(requests), None)
        except TimeoutError:
            first = None
        if first is None or not first.HasField("hello"):
            raise InputError("the stream did not begin with a hello")
        self._check_caller(context, first.hello.node)
        check_agent_url(first.hello.url)
        return first.hello

    def _check_caller(self, context: Context, node: str) -> None:
        if (caller := self.caller(context, ("agent",))) and caller.node != node:
            raise ForbiddenError(f"the agent of {quoted(caller.node)} may not speak for {quoted(node)}")
