"""Carries out the fleet's decisions: it admits agents, and feeds the streams and its own directory.

Whatever grows with the fleet runs in time slices, and lookups are answered between them.
"""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, contextmanager
from typing import NamedTuple

from nearcopy.fleet.protocol import wire
from nearcopy.fleet.protocol.assignments import encode_assignment
from nearcopy.fleet.protocol.directory import Directory
from nearcopy.fleet.protocol.resuming import Known
from nearcopy.fleet.protocol.sync_messages import Version, gathering_seconds
from nearcopy.fleet.runtime.daemon import log, wait_for_event
from nearcopy.holders.entries import combined
from nearcopy.v1 import query_pb2, sync_pb2
from nearcopy_coordinator.errors import UnavailableError
from nearcopy_coordinator.rollout.admission import AdmissionQueue
from nearcopy_coordinator.rollout.decisions import Fleet
from nearcopy_coordinator.rollout.mirror_totals import MirrorTotals
from nearcopy_coordinator.rollout.node_records import Session
from nearcopy_coordinator.rollout.observations import CopyLog, Period
from nearcopy_coordinator.rollout.outbox import Outbox
from nearcopy_coordinator.rollout.partial_feed import PartialFeed
from nearcopy_coordinator.rollout.time_slices import MESSAGE_SECONDS, TimeSlices
from nearcopy_coordinator.rollout.whole_feed import WholeFeed

_IDLE_SECONDS = 0.1
_STEPS_PER_GATHERING = 10
_CHANGES_PER_STEP = 3000  # after which reports make way for a step, so that no step is long
_JOINING_SECONDS = 60.0  # after a start: the longest that snapshots wait for agents that are still joining
_AGENT_STALL_SECONDS, _WATCHER_STALL_SECONDS = 60.0, 5.0  # for one write


class AgentStream(NamedTuple):
    session: Session
    outbox: Outbox


class Hub:
    def __init__(self, fleet: Fleet) -> None:
        self.fleet, self.directory = fleet, Directory()
        self.directory_ready = asyncio.Event()  # for lookups
        self.mirror_totals = MirrorTotals()
        self.period, self.copy_log = Period(), CopyLog(self.directory)
        self.slices, self._admission, self._wake = TimeSlices(), AdmissionQueue(), asyncio.Event()
        self.write_turns = TimeSlices()  # apart from the slices, so that no write waits for a long report
        self._sorter = ThreadPoolExecutor(1, "sorter")  # Reports wait for it, so nothing else may occupy it.
        self._agents: dict[Session, Outbox] = {}
        self._watchers: set[Outbox] = set()
        self._partial = PartialFeed(self.directory)
        self._whole, self._watched = WholeFeed(sync_pb2.SyncResponse), WholeFeed(query_pb2.WatchResponse)
        self._snapshots = [feed.snapshots for feed in (self._whole, self._watched)]
        self._joining_until = time.monotonic() + _JOINING_SECONDS
        self._next_round, self._changes = -math.inf, 0
        self._sent_to_ended = 0
        self.step()

    @property
    def sent_bytes(self) -> int:
        """To agents, since the start."""
        return self._sent_to_ended + sum(outbox.sent_bytes for outbox in self._agents.values())

    async def run(self) -> None:
        while True:
            await wait_for_event(self._wake, _IDLE_SECONDS)
            gathering = gathering_seconds(len(self.fleet.nodes))
            async with self.slices:
                self.step()
                await self._start_streams()
                if (now := time.monotonic()) >= self._next_round:
                    self._next_round = now + gathering
                    await self._round()
                else:
                    self._wake.set()
            await asyncio.sleep(max(gathering / _STEPS_PER_GATHERING, 0.01))

    @asynccontextmanager
    async def up_to_date(self) -> AsyncIterator[None]:
        """Inside, the records are cheap to read, no report is half read, and ``step`` may be called."""
        async with self.slices:
            await self.slices.run(self.fleet.comparisons())
            yield

    async def announce(self) -> None:
        """Show lookups a new version or a purge now, and tell the agents without gathering more."""
        async with self.slices:
            self.step()
        self._next_round = -math.inf
        self._wake.set()

    def step(self) -> None:
        modes, hang_ups, update = self.fleet.step(time.monotonic())
        self._changes = 0
        for session, mode in modes:
            message = sync_pb2.SyncResponse(mode=sync_pb2.Mode(**mode._asdict()))
            self._agents[session].put([message.SerializeToString()])
        for session, error in hang_ups:
            if outbox := self._agents.get(session):
                outbox.end(error)
        if update:
            changes = self.directory.apply(update)
            self.copy_log.note(changes, renumbered=update.topology is not None)
            self._partial.note(update, changes, max(len(node.present) for node in self.fleet.nodes.values()))
            self._whole.send(update)
            self._watched.send(update)
        if self.fleet.directory_ready:
            self.directory_ready.set()

    async def _start_streams(self) -> None:
        """After a restart, a snapshot would take from agents what they know of those still joining."""
        if not self.fleet.directory_ready:
            return
        for snapshots in self._snapshots:
            snapshots.forget_written()
        await self.slices.run(self._watched.start_waiting(self.fleet))
        if self._admission.is_crowded and time.monotonic() < self._joining_until:
            return
        await self.slices.run(self._whole.start_waiting(self.fleet))
        await self.slices.run(self._partial.start_waiting(), 4 * MESSAGE_SECONDS)

    async def _round(self) -> None:
        """An assignment follows the directory's changes, so that the agent knows where to fill from."""

        def is_informed(session: Session) -> bool:
            outbox = self._agents[session]
            return outbox in self._partial.followers or outbox in self._whole.followers

        target = self.fleet.target
        update, steps = self._partial.take_unsent()
        is_large = sum(step.size for step in steps) > _CHANGES_PER_STEP  # NumPy sorts beside the loop.
        loop = asyncio.get_running_loop()
        changes = await loop.run_in_executor(self._sorter, combined, steps) if is_large else combined(steps)
        await self.slices.run(self._partial.send(update, changes), MESSAGE_SECONDS)
        await self.slices.run(self.fleet.comparisons())
        if target is not self.fleet.target or target.topology != self.directory.topology:
            return
        for session, assignment in self.fleet.pushes(time.monotonic(), is_informed):
            chunks = (sync_pb2.SyncResponse(assignment=part) for part in encode_assignment(assignment))
            self._agents[session].put([chunk.SerializeToString() for chunk in chunks])
            await self.slices.pause(MESSAGE_SECONDS)

    @contextmanager
    def watcher(self, release: int) -> Iterator[Outbox]:
        self._watchers.add(outbox := Outbox(_WATCHER_STALL_SECONDS))
        self._watched.add(outbox, release)
        self._wake.set()
        try:
            yield outbox
        finally:
            self._watchers.remove(outbox)
            self._watched.discard(outbox)

    @asynccontextmanager
    async def agent(
        self, node: str, url: str, version: Version | None, known: Known | None, release: int
    ) -> AsyncIterator[AgentStream]:
        """Wait for admission. An agent that does not say what is ``known`` to it gets the whole directory."""
        self.slices.note_agent()
        async with self._admission.place(outbox := Outbox(_AGENT_STALL_SECONDS)):
            session = self.fleet.connect(node, url, version, time.monotonic())
            log("agent connected", node=node, url=url)
            self._agents[session] = outbox
            if known:
                self._partial.add(outbox, node, known, release)
            else:
                self._whole.add(outbox, release)
            self._wake.set()
            try:
                yield AgentStream(session, outbox)
            finally:
                self._sent_to_ended += self._agents.pop(session).sent_bytes
                self._partial.discard(outbox)
                self._whole.discard(outbox)
                self.fleet.disconnect(session)
                self._wake.set()
                reason = (
                    outbox.ended.result() if outbox.ended.done() and not outbox.ended.cancelled() else None
                )
                log("agent disconnected", node=node, reason=str(reason or "the stream ended"))

    async def report(self, stream: AgentStream, chunks: bytearray) -> None:
        """Serialized chunks, one after another, read as the whole message."""
        session, before = stream.session, stream.session.reports
        session.is_waiting = True
        async with self.slices:
            report = wire.decode_report(sync_pb2.Report.FromString(bytes(chunks)))
            for changes in self.fleet.read_report(session, report, time.monotonic()):
                self._changes += changes
                if self._changes > _CHANGES_PER_STEP:
                    await self.slices.pause()
                    self.step()
                await self.slices.pause()
            session.is_waiting, session.heard = False, time.monotonic()
            if session.reports > before:
                (node := self.fleet.nodes[session.node]).count(report.traffic, session.heard)
                self.mirror_totals.add(report.traffic, self.fleet.target.topology)
                if node.mode.counting:
                    self.period.add(session.node, report.traffic, len(self.fleet.nodes))
        self._admission.leave(stream.outbox)
        self._wake.set()

    def close(self) -> None:
        """End every stream, since open ones would use up the server's whole time to stop."""
        self._admission.close()
        for outbox in (*self._agents.values(), *self._watchers):
            outbox.end(UnavailableError("the coordinator is stopping"))
        for snapshots in self._snapshots:
            snapshots.close()
        self._sorter.shutdown(wait=False)
