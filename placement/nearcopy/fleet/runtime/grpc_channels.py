"""gRPC channels to a coordinator, and the settings that its server must match."""

from typing import Any, cast

import grpc

from nearcopy.errors import InputError
from nearcopy.fleet.addresses import Address
from nearcopy.fleet.runtime.renewing_channels import AsyncRenewingChannel, RenewingChannel
from nearcopy.fleet.security.access import Credentials, Gate, current_token, uses_tls
from nearcopy.fleet.security.tls import TlsMaterial

REFUSAL = ("nearcopy-refusal", "1")  # in the trailers of an error that the coordinator itself gave

_KEEPALIVE = (
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 10_000),
)
_CHANNEL_OPTIONS = (
    *_KEEPALIVE,
    ("grpc.http2.ping_timeout_ms", 8_000),  # This, not the keepalive's, limits the wait for a frozen server.
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.enable_http_proxy", 0),  # or even loopback calls would go to `http_proxy`
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),  # the default grows to two minutes
    ("grpc.use_local_subchannel_pool", 1),  # a new channel does not inherit another's backoff
)
SERVER_OPTIONS = (
    *_KEEPALIVE,
    ("grpc.http2.ping_timeout_ms", 20_000),  # longer than an agent may be silent
    ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
    ("grpc.so_reuseport", 0),  # or a second coordinator would silently share the port
)


def open_channel(address: str, credentials: Credentials) -> grpc.Channel:
    target = _target(address, credentials)
    if not uses_tls(credentials):
        return grpc.insecure_channel(target, _CHANNEL_OPTIONS)
    channel = RenewingChannel(
        credentials, lambda tls: grpc.secure_channel(target, _as_client(tls), _CHANNEL_OPTIONS)
    )
    return cast(grpc.Channel, channel)


def open_async_channel(address: str, credentials: Credentials) -> grpc.aio.Channel:
    target = _target(address, credentials)
    if not uses_tls(credentials):
        return grpc.aio.insecure_channel(target, _CHANNEL_OPTIONS)
    channel = AsyncRenewingChannel(
        credentials, lambda tls: grpc.aio.secure_channel(target, _as_client(tls), _CHANNEL_OPTIONS)
    )
    return cast(grpc.aio.Channel, channel)


def call_metadata(credentials: Credentials) -> tuple[tuple[str, str], ...]:
    """For one call, since the token may be renewed."""
    return (("authorization", f"Bearer {token}"),) if (token := current_token(credentials)) else ()


def is_refusal(error: grpc.RpcError) -> bool:
    trailers: Any = error.trailing_metadata() or ()
    return any(key == REFUSAL[0] for key, _ in trailers)


def cause_of(error: grpc.RpcError) -> str:
    return (error.details() or error.code().name).rpartition("last error: ")[2]


def server_credentials(gate: Gate) -> grpc.ServerCredentials | None:
    """gRPC asks before each handshake whether the gate's certificates were renewed."""
    served = None

    def renewed() -> grpc.ServerCertificateConfiguration | None:
        nonlocal served
        if (tls := gate.tls) is served or not (tls and tls.key and tls.certificate):
            return None
        served, authorities = tls, tls.authorities if gate.mutual_tls else None
        return grpc.ssl_server_certificate_configuration([(tls.key, tls.certificate)], authorities)

    if (first := renewed()) is None:
        return None
    return grpc.dynamic_ssl_server_credentials(first, cast(Any, renewed), gate.mutual_tls)


def _target(address: str, credentials: Credentials) -> str:
    parsed = Address.parse(address)
    if not (uses_tls(credentials) or parsed.is_loopback or credentials.insecure):
        raise InputError(f"talking to {parsed} without TLS is not safe", "give --tls-ca, or pass --insecure")
    return f"dns:///{parsed}"


def _as_client(tls: TlsMaterial) -> grpc.ChannelCredentials:
    return grpc.ssl_channel_credentials(tls.authorities, tls.key, tls.certificate)
