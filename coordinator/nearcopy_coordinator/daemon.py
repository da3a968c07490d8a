"""Puts a coordinator together: its store, its loops, its gRPC port and its HTTP port.

It stands by until it is elected, loads the store, leads until it has lost, and starts over.
"""

import asyncio
import gc
import socket
import sys
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from nearcopy.errors import InputError, NearcopyError
from nearcopy.fleet.addresses import Address
from nearcopy.fleet.protocol.status_messages import PlanSummary
from nearcopy.fleet.protocol.sync_messages import Term
from nearcopy.fleet.runtime import daemon
from nearcopy.fleet.security.access import Gate
from nearcopy.model import Demand, Topology
from nearcopy.model.pools import PoolDemand
from nearcopy_coordinator.changes.commit import Coordinator, StoredState
from nearcopy_coordinator.changes.given_inputs import GivenInputs
from nearcopy_coordinator.changes.leadership import POLL_SECONDS, Leadership
from nearcopy_coordinator.changes.next_revision import Change
from nearcopy_coordinator.changes.traffic_loop import Learner, Learning
from nearcopy_coordinator.errors import UnavailableError, logging_faults
from nearcopy_coordinator.planning.messages import WarmUp
from nearcopy_coordinator.planning.process_handle import Planner, PlannerSettings
from nearcopy_coordinator.rollout.decisions import RolloutPolicy
from nearcopy_coordinator.services.call_guard import CallCounts
from nearcopy_coordinator.services.grpc_port import GrpcPort, check_free
from nearcopy_coordinator.services.http_listener import listening
from nearcopy_coordinator.services.http_pages import Pages
from nearcopy_coordinator.storage.backend import DamagedStoreError
from nearcopy_coordinator.storage.backups import remove_scratch_folders
from nearcopy_coordinator.storage.database import Revision, Store
from nearcopy_coordinator.storage.election import Election, SoleCoordinator
from nearcopy_coordinator.storage.volume_ledger import Allocating, Ledger, load_allocator

if TYPE_CHECKING:
    from nearcopy_coordinator.storage.postgres_link import DatabaseUrl

_MAKE_WAY_SECONDS = 0.5  # before a coordinator that has stopped leading stands again
_SWITCH_SECONDS = 0.0002
_COLLECTION_SECONDS, _YOUNG_COLLECTIONS_PER_FULL = 0.1, 3000


@dataclass(frozen=True, kw_only=True)
class CoordinatorSettings:
    state: Path | None  # the store's folder, or beside a `database` one for scratch files
    database: "DatabaseUrl | None" = None
    lease: float = 8.0  # seconds
    listen: Address
    name: str | None = None  # in statuses
    http: Address | None = None
    gate: Gate = field(default_factory=Gate)
    policy: RolloutPolicy = field(default_factory=RolloutPolicy)
    planner: PlannerSettings = field(default_factory=PlannerSettings)
    retain: int = 20
    pool_demand: Mapping[str, PoolDemand] = field(default_factory=dict)  # given at the start, by pool
    learning: Learning | None = None
    volumes: Allocating | None = None


class RunningCoordinator:
    learner: Learner  # once it has led

    def __init__(self, settings: CoordinatorSettings, election: Election, given: GivenInputs) -> None:
        self.address, self.leadership, self.calls = settings.listen, Leadership(election), CallCounts()
        self.http_url: str | None = None
        self.is_up = asyncio.Event()  # set once it leads, or has found that another does
        self._settings, self._election, self._given = settings, election, given
        self._planner = Planner(settings.planner)

    @property
    def coordinator(self) -> Coordinator:
        return self.leadership.coordinator

    async def run(self) -> None:
        try:
            with logging_faults("leading"):  # The loops of a term raise here.
                while True:
                    await self._stand_and_lead()
                    await asyncio.sleep(_MAKE_WAY_SECONDS)
        finally:
            await asyncio.to_thread(self._planner.close)

    async def _stand_and_lead(self) -> None:
        """None of the fleet's state outlasts a term, so the next begins from what the store holds."""
        async with AsyncExitStack() as state, AsyncExitStack() as service:
            port = GrpcPort(self.leadership, self._settings.gate, self.calls)
            self.address = await port.start(self.address)
            service.push_async_callback(port.stop)
            service.callback(self.leadership.end)
            await self._stand_by(state)
            try:
                coordinator, ledger = await self._take_over(state)
            except UnavailableError as error:
                daemon.warn("cannot take over", error=str(error))
                return
            self.learner = Learner(coordinator, self._settings.learning)
            self.leadership.begin(coordinator, ledger)
            await port.show_health(leads=True)
            daemon.log("leading", epoch=coordinator.term.epoch, version=coordinator.current.summary.version)
            hub = coordinator.hub
            rotation = coordinator.peer_token.run(
                self._settings.gate, hub.directory_ready, coordinator.stored
            )
            loops = hub.run(), coordinator.run(), self.learner.run(), rotation, self.leadership.open_lookups()
            async with daemon.running(*loops):
                self.is_up.set()
                reason = await self.leadership.until_lost()
            daemon.warn("no longer leading", reason=reason)

    async def _stand_by(self, state: AsyncExitStack) -> None:
        host = socket.gethostname() if self.address.is_wildcard else self.address.host
        self._election.stand(self._settings.name or str(Address(host, self.address.port)))
        warming = None
        while not self._election.has_won():
            if warming is None and self._election.is_outvoted:
                daemon.log("standing by")
                self.is_up.set()
                warming = asyncio.create_task(asyncio.to_thread(self._warm_up, self._planner))
                state.callback(warming.cancel)
            await asyncio.sleep(POLL_SECONDS)

    @logging_faults("warming up")  # Nobody waits for it.
    def _warm_up(self, planner: Planner) -> None:
        """Loading the planner and the allocator takes seconds, which a takeover should not."""
        if self._settings.volumes:
            load_allocator(self._settings.volumes)
        if not self._settings.planner.ray_address:  # There its actors would take the leader's cores.
            with suppress(NearcopyError):
                planner.run(WarmUp())

    async def _take_over(self, state: AsyncExitStack) -> tuple[Coordinator, Ledger | None]:
        settings = self._settings
        try:
            store, epoch = await asyncio.to_thread(self._election.take_store, settings.retain)
            state.callback(store.close)
            stored, ledger, change = await asyncio.to_thread(self._load, store)
        except DamagedStoreError as error:
            raise InputError(str(error), path=_place(settings)) from error
        coordinator = Coordinator(
            stored,
            Term(store.created, epoch),
            self._election,
            self._planner,
            settings.policy,
            adaptive=settings.learning is not None,
        )
        state.push_async_callback(coordinator.close)
        state.push_async_callback(self._stop_planning, coordinator)
        if change:
            coordinator.begin_with(change, partial(self._given.note_as_applied, store))
        return coordinator, ledger

    async def _stop_planning(self, coordinator: Coordinator) -> None:
        """An idle planning process stays warm for the next term, unless it holds a Ray cluster's cores."""
        is_stopping = (task := asyncio.current_task()) and task.cancelling()
        if is_stopping or coordinator.is_planning or self._settings.planner.ray_address:
            planner, self._planner = self._planner, Planner(self._settings.planner)
            await asyncio.to_thread(planner.close)

    def _load(self, store: Store) -> tuple[StoredState, Ledger | None, Change | None]:
        settings = self._settings
        if not store.history():
            if self._given.topology is None:
                raise InputError("the store is new and has no topology", "give --topology", _place(settings))
            store.commit(
                Revision(PlanSummary(reason="first topology", created=time.time()), self._given.topology)
            )
        ledger = Ledger(store, settings.volumes) if settings.volumes else None
        return StoredState.read(store), ledger, self._given.change(store)


def _place(settings: CoordinatorSettings) -> str:
    return str(settings.database or settings.state)


def _election(settings: CoordinatorSettings) -> Election:
    if settings.database:
        from nearcopy_coordinator.storage.lease import Lease  # Only this loads PostgreSQL's client.

        return Lease(settings.database, settings.lease, settings.state)
    assert settings.state is not None
    return SoleCoordinator(settings.state)


@asynccontextmanager
async def serving(
    settings: CoordinatorSettings, topology: Topology | None = None, demand: Demand | None = None
) -> AsyncIterator[RunningCoordinator]:
    """Run a coordinator. ``topology`` and ``demand`` count only if they differ from the last start's."""
    settings.gate.check_exposure(settings.listen)
    async with AsyncExitStack() as stack:
        if settings.state:
            stack.enter_context(daemon.exclusive(settings.state, "coordinator"))
            remove_scratch_folders(settings.state)
        check_free(settings.listen)
        election = _election(settings)
        stack.push_async_callback(asyncio.to_thread, election.close)
        given = GivenInputs(topology, demand, settings.pool_demand, await asyncio.to_thread(election.open))
        running = RunningCoordinator(settings, election, given)
        if settings.http:
            pages = Pages(running.leadership, settings.gate, running.calls)
            running.http_url = await stack.enter_async_context(
                listening(settings.http, settings.gate, pages.handle)
            )
        await stack.enter_async_context(_started(running))
        await stack.enter_async_context(daemon.running(_follow_credentials(settings.gate)))
        version = running.coordinator.current.summary.version if running.leadership.leads else None
        daemon.log("listening", address=str(running.address), http=running.http_url, version=version)
        yield running


@asynccontextmanager
async def _started(running: RunningCoordinator) -> AsyncIterator[None]:
    """As ``daemon.running``, but it waits until the coordinator is up, and a failure to start is no group."""
    task, is_up = asyncio.create_task(running.run()), asyncio.create_task(running.is_up.wait())

    async def ended() -> None:
        await asyncio.shield(task)

    try:
        await asyncio.wait([task, is_up], return_when=asyncio.FIRST_COMPLETED)
        if task.done():
            task.result()
        async with daemon.running(ended()):
            yield
    finally:
        task.cancel()
        is_up.cancel()
        await asyncio.wait([task])


async def _follow_credentials(gate: Gate) -> None:
    with logging_faults("following credentials"):
        await gate.follow_files()


async def _collect_young_garbage() -> None:
    """Python waits for a net growth in objects, so under steady turnover it would walk them all at once."""
    while True:
        await asyncio.sleep(_COLLECTION_SECONDS)
        gc.collect(1)


async def serve(settings: CoordinatorSettings, topology: Topology | None, demand: Demand | None) -> None:
    """Run a coordinator that has this process to itself."""
    daemon.raise_file_limit()  # Each agent has a connection.
    # A lookup gives up the interpreter's lock many times, and each time a busy thread keeps it this long.
    sys.setswitchinterval(_SWITCH_SECONDS)
    # A full collection stops lookups, or a start, while it walks every object, so it is to be rare.
    gc.set_threshold(*gc.get_threshold()[:2], _YOUNG_COLLECTIONS_PER_FULL)
    async with serving(settings, topology, demand) as running, daemon.running(_collect_young_garbage()):
        while True:
            changed = running.leadership.changed
            if running.leadership.leads:
                gc.freeze()
            else:
                gc.unfreeze()  # or the last term's state would never be freed
            await changed.wait()
