"""The gRPC port: its services, and the health service by which a load balancer finds the leader."""

import socket

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from nearcopy.fleet.addresses import Address, binding
from nearcopy.fleet.runtime.grpc_channels import SERVER_OPTIONS, server_credentials
from nearcopy.fleet.security.access import Gate
from nearcopy.v1 import admin_pb2, leader_pb2, query_pb2, sync_pb2, volumes_pb2
from nearcopy_coordinator.changes.leadership import Leadership
from nearcopy_coordinator.services.admin import AdminService
from nearcopy_coordinator.services.call_guard import CallCounts, add_service
from nearcopy_coordinator.services.leader import LeaderService
from nearcopy_coordinator.services.query import QueryService
from nearcopy_coordinator.services.sync import SyncService
from nearcopy_coordinator.services.volumes import VolumeService

_STOP_SECONDS = 2.0
_SERVICES = {
    QueryService: query_pb2,
    AdminService: admin_pb2,
    SyncService: sync_pb2,
    VolumeService: volumes_pb2,
    LeaderService: leader_pb2,
}


def check_free(address: Address) -> None:
    """gRPC does not say why it cannot bind, and is content with some of a name's addresses."""
    with binding(address):
        for family, _, _, _, place in socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[:1]:
            socket.create_server(place, family=family).close()


class GrpcPort:
    def __init__(self, leadership: Leadership, gate: Gate, calls: CallCounts) -> None:
        self._gate, self._server = gate, grpc.aio.server(options=SERVER_OPTIONS)
        self._names, self._health = list[str](), health.aio.HealthServicer()
        for service, module in _SERVICES.items():
            descriptor = module.DESCRIPTOR.services_by_name[service.__name__]
            add_service(self._server, service(leadership, gate, calls), descriptor)
            self._names.append(descriptor.full_name)
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self._server)
        reflection.enable_server_reflection(
            [*self._names, health.SERVICE_NAME, reflection.SERVICE_NAME], self._server
        )

    async def start(self, address: Address) -> Address:
        """Returns the address with the port that was bound."""
        await self.show_health(leads=False)
        with binding(address):  # Last, since a server that never starts keeps its port.
            if credentials := server_credentials(self._gate):
                port = self._server.add_secure_port(str(address), credentials)
            else:
                port = self._server.add_insecure_port(str(address))
        await self._server.start()
        return Address(address.host, port)

    async def show_health(self, *, leads: bool) -> None:
        states = health_pb2.HealthCheckResponse
        for name in ("", *self._names):
            serves = leads or name.endswith(LeaderService.__name__)
            await self._health.set(name, states.SERVING if serves else states.NOT_SERVING)

    async def stop(self) -> None:
        """This ends every connection, so that callers behind a load balancer are sent elsewhere."""
        await self._health.enter_graceful_shutdown()
        await self._server.stop(_STOP_SECONDS)
