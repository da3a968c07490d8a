"""gRPC channels to a coordinator, and the settings that its server must match."""

import grpc

from nearcopy.errors import InputError
from nearcopy.fleet.addresses import Address
from nearcopy.fleet.security.access import Credentials, Gate, read_secret, uses_tls

_KEEPALIVE = (("grpc.keepalive_time_ms", 10_000), ("grpc.keepalive_timeout_ms", 10_000))
_CHANNEL_OPTIONS = (
    *_KEEPALIVE,
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.enable_http_proxy", 0),  # or even loopback calls would go to `http_proxy`
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),  # the default grows to two minutes
    ("grpc.use_local_subchannel_pool", 1),  # a new channel does not inherit another's backoff
)
SERVER_OPTIONS = (
    *_KEEPALIVE,
    ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
    ("grpc.so_reuseport", 0),  # or a second coordinator would silently share the port
)


def open_channel(address: str, credentials: Credentials) -> grpc.Channel:
    target, tls = _route(address, credentials)
    if tls is None:
        return grpc.insecure_channel(target, _CHANNEL_OPTIONS)
    return grpc.secure_channel(target, tls, _CHANNEL_OPTIONS)


def open_async_channel(address: str, credentials: Credentials) -> grpc.aio.Channel:
    target, tls = _route(address, credentials)
    if tls is None:
        return grpc.aio.insecure_channel(target, _CHANNEL_OPTIONS)
    return grpc.aio.secure_channel(target, tls, _CHANNEL_OPTIONS)


def call_metadata(credentials: Credentials) -> tuple[tuple[str, str], ...]:
    return (("authorization", f"Bearer {credentials.token}"),) if credentials.token else ()


def server_credentials(gate: Gate) -> grpc.ServerCredentials | None:
    authority, key, certificate = _pems(gate.credentials)
    if key is None or certificate is None:
        return None
    return grpc.ssl_server_credentials(
        [(key, certificate)], authority if gate.mutual_tls else None, gate.mutual_tls
    )


def _route(address: str, credentials: Credentials) -> tuple[str, grpc.ChannelCredentials | None]:
    parsed = Address.parse(address)
    target = f"dns:///{parsed}"
    if uses_tls(credentials):
        return target, grpc.ssl_channel_credentials(*_pems(credentials))
    if not (parsed.is_loopback or credentials.insecure):
        raise InputError(f"talking to {parsed} without TLS is not safe", "give --tls-ca, or pass --insecure")
    return target, None


def _pems(credentials: Credentials) -> list[bytes | None]:
    paths = (credentials.tls_ca, credentials.tls_key, credentials.tls_cert)
    return [None if path is None else read_secret(path) for path in paths]
