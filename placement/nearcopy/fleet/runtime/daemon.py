"""What both daemons need: logs, signals, an exclusive folder, an HTTP listener and metrics."""

import asyncio
import fcntl
import json
import logging
import os
import signal
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from nearcopy.errors import InputError, NearcopyError
from nearcopy.fleet.addresses import Address
from nearcopy.fleet.security.access import Gate
from nearcopy.model.checks import MAX_NAME_LENGTH

# A character of a name is at most four bytes, and an escaped byte three characters.
_MAX_REQUEST_LINE = 12 * MAX_NAME_LENGTH + 256
_SHUTDOWN_SECONDS = 3.0

_logger = logging.getLogger("nearcopy")


def log(event: str, level: int = logging.INFO, /, **fields: object) -> None:
    _logger.log(level, event, extra={"fields": fields})


def warn(event: str, /, **fields: object) -> None:
    log(event, logging.WARNING, **fields)


class _JsonLines(logging.Formatter):
    def __init__(self, constant: dict[str, str]) -> None:
        super().__init__()
        self._constant = constant

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        line = {"time": time, "level": record.levelname.lower(), "event": record.getMessage()}
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps({**line, **self._constant, **getattr(record, "fields", {})}, default=str)


def log_as_json(level: str, **constant: str) -> None:
    """Write one JSON object a line to standard error, with ``constant`` in each."""
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonLines(constant))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    _logger.setLevel(level.upper())


def run_until_signalled(main: Coroutine[Any, Any, None]) -> None:
    """Run ``main``. SIGTERM or SIGINT cancels it, once, and its clean-up then runs to the end."""

    async def supervise() -> None:
        task = asyncio.create_task(main)
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, lambda: task.cancelling() or task.cancel())
        with suppress(asyncio.CancelledError):
            await task

    try:
        asyncio.run(supervise())
    except ExceptionGroup as group:
        first: Exception = group
        while isinstance(first, ExceptionGroup):
            first = first.exceptions[0]
        if isinstance(first, NearcopyError):
            raise first from None
        raise
    log("stopped")


@asynccontextmanager
async def running(*loops: Coroutine[Any, Any, None]) -> AsyncIterator[None]:
    """Run endless loops beside the block. If one fails, so does the block."""
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(loop) for loop in loops]
        yield
        for task in tasks:
            task.cancel()


async def wait_for_event(event: asyncio.Event, seconds: float) -> None:
    """Wait until ``event`` is set or the time is up, and clear it."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
    event.clear()


@contextmanager
def exclusive(folder: Path, owner: str) -> Iterator[None]:
    """Create ``folder`` and keep any other daemon out of it. The lock ends with the process."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder / f"{owner}.lock", os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    except OSError as error:
        raise InputError(f"cannot use the folder ({error.strerror})", path=folder) from error
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another {owner} is using the folder", "stop it first", folder) from None
        yield
    finally:
        os.close(descriptor)


@asynccontextmanager
async def listening(
    address: Address, gate: Gate, handler: Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]
) -> AsyncIterator[str]:
    """Serve HTTP, or HTTPS if the gate has a certificate. Yields the URL, with the port that was bound."""
    gate.check_exposure(address)
    tls = gate.server_tls()
    server = web.Server(handler, access_log=None, max_line_size=_MAX_REQUEST_LINE, handler_cancellation=True)
    runner = web.ServerRunner(server, shutdown_timeout=_SHUTDOWN_SECONDS)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, address.host, address.port, ssl_context=tls, backlog=1024).start()
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error
            raise InputError(f"cannot listen on {address} ({cause})", "choose another address") from error
        yield f"{'https' if tls else 'http'}://{Address(address.host, runner.addresses[0][1])}"
    finally:
        await runner.cleanup()


def metrics_response(registry: CollectorRegistry) -> web.Response:
    return web.Response(body=generate_latest(registry), headers={"Content-Type": CONTENT_TYPE_LATEST})


def unauthorized() -> web.Response:
    return web.Response(status=401, text="a valid token is needed\n", headers={"WWW-Authenticate": "Bearer"})
