"""Carries out the fleet's decisions: it feeds the open streams and the coordinator's own directory."""

import asyncio
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from nearcopy.adaptive.cache import Margins
from nearcopy.adaptive.tally import Asked
from nearcopy.errors import NearcopyError
from nearcopy.fleet.protocol import wire
from nearcopy.fleet.protocol.directory import Directory
from nearcopy.fleet.protocol.sync_messages import ProtocolError, Report, Version
from nearcopy.fleet.runtime.daemon import log, wait_for_event
from nearcopy.v1 import common_pb2, sync_pb2
from nearcopy_coordinator.errors import UnavailableError
from nearcopy_coordinator.rollout.decisions import Fleet
from nearcopy_coordinator.rollout.node_records import Session
from nearcopy_coordinator.rollout.request_counts import Period

Chunk = common_pb2.DirectoryUpdate | sync_pb2.Assignment | sync_pb2.Mode

_MAX_BACKLOG = 4096  # chunks
_IDLE_SECONDS = 0.1
# Each step may write to every stream, so the more there are, the more changes a step gathers.
_PAUSE_SECONDS, _PAUSE_PER_STREAM = 0.01, 0.0004


class Outbox:
    """Chunks on their way to one stream. Streams share the chunks of a directory update."""

    def __init__(self) -> None:
        self.has_snapshot = False
        self.ended: asyncio.Future[NearcopyError | None] = asyncio.get_running_loop().create_future()
        self._chunks: deque[Chunk] = deque()
        self._filled = asyncio.Event()

    def put(self, chunks: Iterable[Chunk]) -> None:
        if len(self._chunks) > _MAX_BACKLOG:
            self.end(ProtocolError("the stream fell too far behind"))
        if not self.ended.done():
            self._chunks.extend(chunks)
            self._filled.set()

    async def get(self) -> Chunk:
        while not self._chunks:
            self._filled.clear()
            await self._filled.wait()
        return self._chunks.popleft()

    def end(self, error: NearcopyError | None) -> None:
        self._chunks.clear()
        if not self.ended.done():
            self.ended.set_result(error)


class Hub:
    def __init__(self, fleet: Fleet) -> None:
        self.fleet, self.directory = fleet, Directory()
        self.directory_ready = asyncio.Event()
        self._period = Period()
        self._outboxes: set[Outbox] = set()
        self._agents: dict[Session, Outbox] = {}
        self._wake = asyncio.Event()
        self.step()

    async def run(self) -> None:
        while True:
            await wait_for_event(self._wake, _IDLE_SECONDS)
            self.step()
            await asyncio.sleep(_PAUSE_SECONDS + _PAUSE_PER_STREAM * len(self._outboxes))

    def step(self) -> None:
        modes, hang_ups, update, pushes = self.fleet.step(time.monotonic())
        for session, mode in modes:
            self._agents[session].put([sync_pb2.Mode(**mode._asdict())])
        for session, error in hang_ups:
            if outbox := self._agents.get(session):
                outbox.end(error)
        if update:
            self.directory.apply(update)
            if followers := [outbox for outbox in self._outboxes if outbox.has_snapshot]:
                chunks = wire.encode_directory(update)
                for outbox in followers:
                    outbox.put(chunks)
        if self.fleet.directory_ready:
            self.directory_ready.set()
            if newcomers := [outbox for outbox in self._outboxes if not outbox.has_snapshot]:
                chunks = wire.encode_directory(self.fleet.snapshot())
                for outbox in newcomers:
                    outbox.has_snapshot = True
                    outbox.put(chunks)
        for session, assignment in pushes:
            self._agents[session].put(wire.encode_assignment(assignment))

    def take_period(self) -> tuple[dict[str, dict[str, Asked]], dict[str, Margins]]:
        """Every node's requests and margins since the last call."""
        return self._period.take(self.fleet.target.topology.nodes)

    @contextmanager
    def watcher(self) -> Iterator[Outbox]:
        self._outboxes.add(outbox := Outbox())
        self._wake.set()
        try:
            yield outbox
        finally:
            self._outboxes.remove(outbox)

    @contextmanager
    def agent(self, node: str, url: str, version: Version | None) -> Iterator[tuple[Session, Outbox]]:
        session = self.fleet.connect(node, url, version, time.monotonic())
        log("agent connected", node=node, url=url)
        with self.watcher() as self._agents[session]:
            try:
                yield session, self._agents[session]
            finally:
                del self._agents[session]
                self.fleet.disconnect(session)
                self._wake.set()
                log("agent disconnected", node=node)

    def report(self, session: Session, report: Report) -> None:
        now, before = time.monotonic(), session.reports
        self.fleet.report(session, report, now)
        if session.reports > before:
            (node := self.fleet.nodes[session.node]).count(report.traffic, now)
            if node.mode.counting:
                self._period.add(session.node, report.traffic, len(self.fleet.nodes))
        self._wake.set()

    def close(self) -> None:
        """End every stream, since open ones would use up the server's whole time to stop."""
        for outbox in self._outboxes:
            outbox.end(UnavailableError("the coordinator is stopping"))
