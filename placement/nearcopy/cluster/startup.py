"""The one place where Ray is started or joined.

Left alone, a Ray head calls cloud metadata addresses, even with usage statistics off, and listens
on a routable address. What prevents that rests on Ray's internals, so its version is bounded.
"""

import atexit
import logging
import os
import secrets
import signal
import site
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from nearcopy.errors import NearcopyError

_OBJECT_STORE_BYTES = 2 << 30

_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}
_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}  # It applies on Linux too.


def private_environment(home: Path) -> dict[str, str]:
    """The variables under which a Ray process calls nothing outside its cluster. Prepares ``home``."""
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")  # With this file, Ray asks no cloud who it is.
    return {
        **_QUIET,
        "RAY_AUTH_MODE": "token",
        "HOME": str(home),
        # What Python and Numba keep under the real home must still be found.
        "PYTHONUSERBASE": site.getuserbase(),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", str(Path.home() / ".cache")),
    }


class _Connection:
    """A process has one connection to Ray, which its engines share."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._address: str | None = None
        self._open = ExitStack()

    @contextmanager
    def to(self, address: str | None) -> Iterator[None]:
        with self._lock:
            if self._users and address != self._address:
                raise NearcopyError("this process already uses another Ray cluster; close that engine first")
            if not self._users:
                self._open.enter_context(_connected(address))
                atexit.register(self._open.close)
            self._users, self._address = self._users + 1, address
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    atexit.unregister(self._open.close)
                    self._open.close()


connection = _Connection().to


@contextmanager
def _connected(address: str | None) -> Iterator[None]:
    with TemporaryDirectory(prefix="nearcopy-ray-") as home:
        variables = private_environment(Path(home))
        if address is None:
            variables |= _LOOPBACK | {"RAY_AUTH_TOKEN": os.environ.get("RAY_AUTH_TOKEN") or _TOKEN}
        else:
            del variables["HOME"]  # A driver starts no Ray process, and its token may lie in the real home.
        with _environment(variables), _own_sigterm_handler():
            import ray
            from ray._private import ray_constants

            if ray.is_initialized():
                raise NearcopyError("Ray is already running in this process; shut it down first")
            # Ray read the variable when it was imported, which may have been earlier.
            ray_constants.ENABLE_RAY_CLUSTER = address is not None
            ray.init(
                address=address or "local",
                include_dashboard=False,
                object_store_memory=None if address else _OBJECT_STORE_BYTES,
                log_to_driver=False,
                logging_level=logging.ERROR,
            )
        try:
            yield
        finally:
            ray.shutdown()


# Ray remembers the first token that a process reads, so every embedded cluster of one process has the same.
_TOKEN = secrets.token_hex(32)


@contextmanager
def _environment(variables: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def _own_sigterm_handler() -> Iterator[None]:
    """Ray takes over SIGTERM. Give it back, if the program had a use for it."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        if callable(handler) and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)
