"""An HTTP port on aiohttp, for pages and metrics."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from nearcopy.fleet.addresses import Address, binding
from nearcopy.fleet.security.access import Gate
from nearcopy.model.checks import MAX_NAME_LENGTH

# A character of a name is at most four bytes, and an escaped byte three characters.
_MAX_REQUEST_LINE = 12 * MAX_NAME_LENGTH + 256
_SHUTDOWN_SECONDS = 3.0


@asynccontextmanager
async def listening(
    address: Address, gate: Gate, handler: Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]
) -> AsyncIterator[str]:
    """Serve HTTP, or HTTPS if the gate has a certificate. Yields the URL, with the port that was bound."""
    gate.check_exposure(address)
    if tls := gate.server_tls():
        # asyncio keeps this context, so each handshake is moved to the one that is current.
        tls.sni_callback = lambda connection, *_: setattr(connection, "context", gate.server_tls())

    async def handle(request: web.BaseRequest) -> web.StreamResponse:
        connection = request.get_extra_info("ssl_object") if gate.dropped else None
        if connection and gate.dropped.issued(connection.getpeercert(binary_form=True)):
            refusal = web.Response(status=403, text="the certificate's authority is no longer trusted\n")
            refusal.force_close()
            return refusal
        return await handler(request)

    server = web.Server(handle, access_log=None, max_line_size=_MAX_REQUEST_LINE, handler_cancellation=True)
    runner = web.ServerRunner(server, shutdown_timeout=_SHUTDOWN_SECONDS)
    await runner.setup()
    try:
        with binding(address):
            await web.TCPSite(runner, address.host, address.port, ssl_context=tls, backlog=1024).start()
        yield f"{'https' if tls else 'http'}://{Address(address.host, runner.addresses[0][1])}"
    finally:
        await runner.cleanup()


def metrics_response(registry: CollectorRegistry) -> web.Response:
    return web.Response(body=generate_latest(registry), headers={"Content-Type": CONTENT_TYPE_LATEST})


def unauthorized() -> web.Response:
    return web.Response(status=401, text="a valid token is needed\n", headers={"WWW-Authenticate": "Bearer"})
