"""Puts a coordinator together: its store, its loops, its gRPC port and its HTTP port."""

import asyncio
import gc
import hashlib
import shutil
import socket
import sys
import time
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from nearcopy.errors import InputError
from nearcopy.fleet.addresses import Address
from nearcopy.fleet.protocol import wire
from nearcopy.fleet.protocol.status_messages import PlanSummary
from nearcopy.fleet.runtime import daemon
from nearcopy.fleet.runtime.grpc_channels import SERVER_OPTIONS, server_credentials
from nearcopy.fleet.runtime.http_listener import listening
from nearcopy.fleet.security.access import Gate
from nearcopy.model import Demand, Topology
from nearcopy.model.pools import PoolDemand
from nearcopy.v1 import admin_pb2, query_pb2, sync_pb2, volumes_pb2
from nearcopy_coordinator.changes.commit import Coordinator
from nearcopy_coordinator.changes.next_revision import Change
from nearcopy_coordinator.changes.traffic_loop import Learner, Learning
from nearcopy_coordinator.planning.process_handle import Planner, PlannerSettings
from nearcopy_coordinator.rollout.decisions import RolloutPolicy
from nearcopy_coordinator.services.admin import AdminService
from nearcopy_coordinator.services.call_guard import CallCounts, add_service
from nearcopy_coordinator.services.http_pages import Pages
from nearcopy_coordinator.services.query import QueryService
from nearcopy_coordinator.services.sync import SyncService
from nearcopy_coordinator.services.volumes import VolumeService
from nearcopy_coordinator.storage.database import FILE_NAME, Revision, Store
from nearcopy_coordinator.storage.volume_ledger import Allocating, Ledger

_STOP_SECONDS = 2.0
_SWITCH_SECONDS = 0.0002
_YOUNG_COLLECTIONS_PER_FULL = 300


@dataclass(frozen=True, kw_only=True)
class CoordinatorSettings:
    state: Path
    listen: Address
    http: Address | None = None
    gate: Gate = field(default_factory=Gate)
    policy: RolloutPolicy = field(default_factory=RolloutPolicy)
    planner: PlannerSettings = field(default_factory=PlannerSettings)
    retain: int = 20
    pool_demand: Mapping[str, PoolDemand] = field(default_factory=dict)  # given at the start, by pool
    learning: Learning | None = None
    volumes: Allocating | None = None


class RunningCoordinator(NamedTuple):
    coordinator: Coordinator
    learner: Learner
    address: Address
    http_url: str | None


@asynccontextmanager
async def serving(
    settings: CoordinatorSettings, topology: Topology | None = None, demand: Demand | None = None
) -> AsyncIterator[RunningCoordinator]:
    """Run a coordinator. ``topology`` and ``demand`` count only if they differ from the last start's."""
    settings.gate.check_exposure(settings.listen)
    async with AsyncExitStack() as stack:
        stack.enter_context(daemon.exclusive(settings.state, "coordinator"))
        _check_free(settings.listen)
        store = stack.enter_context(closing(_open_store(settings, topology)))
        ledger = Ledger(store, settings.volumes) if settings.volumes else None
        coordinator = Coordinator(
            store, Planner(settings.planner), settings.policy, adaptive=settings.learning is not None
        )
        learner = Learner(coordinator, settings.learning)
        _queue_inputs(coordinator, topology, demand, settings.pool_demand)
        server, calls = grpc.aio.server(options=SERVER_OPTIONS), CallCounts()
        await _add_services(server, coordinator, ledger, settings.gate, calls)
        address = _bind(server, settings)  # Last, since a server that never starts keeps its port.
        await server.start()
        stack.push_async_callback(_stop, server, coordinator)
        await stack.enter_async_context(daemon.running(settings.gate.follow_files()))
        url = None
        if settings.http:
            pages = Pages(coordinator, ledger, settings.gate, calls)
            url = await stack.enter_async_context(listening(settings.http, settings.gate, pages.handle))
        await stack.enter_async_context(
            daemon.running(coordinator.hub.run(), coordinator.run(), learner.run())
        )
        daemon.log("listening", address=str(address), http=url, version=coordinator.current.summary.version)
        yield RunningCoordinator(coordinator, learner, address, url)


async def _stop(server: grpc.aio.Server, coordinator: Coordinator) -> None:
    coordinator.hub.close()
    await server.stop(_STOP_SECONDS)
    await coordinator.close()


@contextmanager
def _binding(address: Address) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        cause = str(getattr(error, "strerror", error)).partition(" (")[0]
        raise InputError(f"cannot listen on {address} ({cause})", "choose another address") from error


def _check_free(address: Address) -> None:
    """gRPC does not say why it cannot bind, and is content with some of a name's addresses."""
    with _binding(address):
        for family, _, _, _, place in socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[:1]:
            socket.create_server(place, family=family).close()


def _bind(server: grpc.aio.Server, settings: CoordinatorSettings) -> Address:
    with _binding(listen := settings.listen):
        if credentials := server_credentials(settings.gate):
            return Address(listen.host, server.add_secure_port(str(listen), credentials))
        return Address(listen.host, server.add_insecure_port(str(listen)))


def _open_store(settings: CoordinatorSettings, topology: Topology | None) -> Store:
    for leftover in settings.state.glob("backup-*.nearcopy"):
        shutil.rmtree(leftover, ignore_errors=True)
    store = Store(settings.state / FILE_NAME, settings.retain)
    if not store.history():
        if topology is None:
            store.close()
            raise InputError("the store is new and has no topology", "give --topology", settings.state)
        summary = PlanSummary(reason="first topology", created=time.time())
        store.commit(Revision(summary, wire.encode_topology(topology).encode()))
    return store


def _queue_inputs(
    coordinator: Coordinator,
    topology: Topology | None,
    demand: Demand | None,
    pools: Mapping[str, PoolDemand],
) -> None:
    """A restart with the same files must not undo what operators have changed since."""
    inputs: dict[str, list[bytes]] = {}
    if topology is not None:
        inputs["topology"] = [wire.encode_topology(topology).encode()]
    if demand is not None:
        inputs["demand"] = [rows.SerializeToString() for rows in wire.encode_demand(demand)]
    if pools:
        inputs["pools"] = [rows.SerializeToString() for rows in wire.encode_pool_demand(pools)]
    store = coordinator.store
    digests = {kind: hashlib.sha256(b"".join(parts)).hexdigest() for kind, parts in inputs.items()}
    new = {kind: parts for kind, parts in inputs.items() if digests[kind] != store.note(f"given_{kind}")}

    def remember() -> None:
        for kind, digest in digests.items():
            store.set_note(f"given_{kind}", digest)

    if new:
        encoded = new["topology"][0] if "topology" in new else None
        coordinator.begin_with(
            Change(encoded, new.get("demand"), pool_uploads=new.get("pools", ())), remember
        )


async def _add_services(
    server: grpc.aio.Server, coordinator: Coordinator, ledger: Ledger | None, gate: Gate, calls: CallCounts
) -> None:
    services = (
        (QueryService(coordinator, gate, calls), query_pb2),
        (AdminService(coordinator, gate, calls), admin_pb2),
        (SyncService(coordinator, gate, calls), sync_pb2),
        (VolumeService(coordinator, gate, calls, ledger), volumes_pb2),
    )
    for service, module in services:
        add_service(server, service, module.DESCRIPTOR.services_by_name[type(service).__name__])
    names = [f"nearcopy.v1.{type(service).__name__}" for service, _ in services]
    checks = health.aio.HealthServicer()
    health_pb2_grpc.add_HealthServicer_to_server(checks, server)
    for name in names:
        await checks.set(name, health_pb2.HealthCheckResponse.SERVING)
    reflection.enable_server_reflection([*names, health.SERVICE_NAME, reflection.SERVICE_NAME], server)


async def serve(settings: CoordinatorSettings, topology: Topology | None, demand: Demand | None) -> None:
    """Run a coordinator that has this process to itself."""
    daemon.raise_file_limit()  # Each agent has a connection.
    # A lookup gives up the interpreter's lock many times, and each time a busy thread keeps it this long.
    sys.setswitchinterval(_SWITCH_SECONDS)
    async with serving(settings, topology, demand):
        # A full collection stops lookups while it walks every stream's objects, so it is to be rare.
        gc.freeze()
        gc.set_threshold(*gc.get_threshold()[:2], _YOUNG_COLLECTIONS_PER_FULL)
        await asyncio.Event().wait()
