"""What both daemons need: logs, signals and an exclusive folder."""

import asyncio
import fcntl
import json
import logging
import os
import resource
import signal
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from nearcopy.errors import InputError, NearcopyError
from nearcopy.files import make_folder

_WARNINGS_PER_WINDOW, _WINDOW_SECONDS = 20, 10.0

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


class _RateLimit(logging.Filter):
    """Passes a few warnings of each kind in a window. The next to pass says how many were left out."""

    def __init__(self) -> None:
        super().__init__()
        self._windows: dict[str, tuple[float, int]] = {}  # when each began, and the warnings in it

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return True
        kind = str(record.msg) if record.name == _logger.name else record.name
        began, count = self._windows.get(kind, (record.created, 0))
        if not 0 <= record.created - began < _WINDOW_SECONDS:
            if count > _WARNINGS_PER_WINDOW:
                record.fields = {**getattr(record, "fields", {}), "left_out": count - _WARNINGS_PER_WINDOW}
            began, count = record.created, 0
        self._windows[kind] = began, count + 1
        return count < _WARNINGS_PER_WINDOW


def log_as_json(level: str, **constant: str) -> None:
    """Write one JSON object a line to standard error, with ``constant`` in each."""
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonLines(constant))
    handler.addFilter(_RateLimit())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    _logger.setLevel(level.upper())


def run_until_signalled(
    main: Coroutine[Any, Any, None], new_loop: Callable[[], asyncio.AbstractEventLoop] | None = None
) -> None:
    """Run ``main``. SIGTERM or SIGINT cancels it, once, and its clean-up then runs to the end."""

    async def supervise() -> None:
        task = asyncio.create_task(main)
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, lambda: task.cancelling() or task.cancel())
        with suppress(asyncio.CancelledError):
            await task

    try:
        with asyncio.Runner(loop_factory=new_loop) as runner:
            runner.run(supervise())
    except ExceptionGroup as group:
        first: Exception = group
        while isinstance(first, ExceptionGroup):
            first = first.exceptions[0]
        if isinstance(first, NearcopyError):
            raise first from None
        raise
    log("stopped")


def raise_file_limit(most: int = 1 << 20) -> int:
    """Raise the limit on open files as far as the system allows, up to ``most``. Returns the limit."""
    files, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = max(files, most if hard == resource.RLIM_INFINITY else min(hard, most))
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
        return wanted
    return files


def lower_priority(niceness: int) -> None:
    """Linux may share the cores between sessions first, so a session's leader lowers that priority too."""
    os.nice(niceness)
    if os.getsid(0) == os.getpid():
        with suppress(OSError):
            Path("/proc/self/autogroup").write_text(str(niceness))


@asynccontextmanager
async def running(*loops: Coroutine[Any, Any, None]) -> AsyncIterator[None]:
    """Run endless loops in the background during the block. If one fails, so does the block."""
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
        make_folder(folder)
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
