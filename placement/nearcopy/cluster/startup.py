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
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory, gettempdir
from types import SimpleNamespace

from nearcopy.cluster.address import silence
from nearcopy.errors import NearcopyError
from nearcopy.fleet.addresses import Address

_OBJECT_STORE_BYTES = 2 << 30
# Ray puts Unix sockets 70 bytes below its directory, and their paths must fit in about 100.
_LONGEST_TEMP_ROOT = 14

_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_AUTH_MODE": "token",
}
_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}  # It applies on Linux too.
_ONE_TRY = {"RAY_gcs_server_port_wait_time_s": "1"}

# Each is a Python process that a private cluster of one machine has no use for.
_SPARED = ("start_api_server", "start_monitor", "start_log_monitor")


def private_environment(home: Path) -> dict[str, str]:
    """The variables under which a Ray process calls nothing outside its cluster. Prepares ``home``."""
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")  # With this file, Ray asks no cloud who it is.
    return {
        **_QUIET,
        "HOME": str(home),
        # What Python and Numba keep under the real home must still be found.
        "PYTHONUSERBASE": site.getuserbase(),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", str(Path.home() / ".cache")),
    }


def check_reachable(head: Address) -> None:
    if why := silence(head):
        raise NearcopyError(
            f"cannot reach the Ray cluster at {head} ({why}); check the address, and that its head is running"
        )


class _Connection:
    """A process has one connection to Ray, which its engines share."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._head: Address | None = None
        self._open = ExitStack()

    @contextmanager
    def to(self, head: Address | None) -> Iterator[None]:
        with self._lock:
            if self._users and head != self._head:
                raise NearcopyError("this process already uses another Ray cluster; close that engine first")
            if not self._users:
                self._open.enter_context(_embedded() if head is None else _joined(head))
                atexit.register(self._open.close)
            self._users, self._head = self._users + 1, head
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
def _embedded() -> Iterator[None]:
    root = gettempdir() if len(os.fsencode(gettempdir())) <= _LONGEST_TEMP_ROOT else "/tmp"
    with ExitStack() as stack:
        home = stack.enter_context(
            TemporaryDirectory(prefix="nearcopy-", dir=root, ignore_cleanup_errors=True)
        )
        variables = private_environment(Path(home)) | _LOOPBACK | {"RAY_AUTH_TOKEN": secrets.token_hex(32)}
        with _starting(variables), _sparing_processes():
            import ray

            stack.enter_context(_without_notices())
            stack.callback(_leave)
            try:
                ray.init(
                    address="local",
                    include_dashboard=False,
                    object_store_memory=_OBJECT_STORE_BYTES,
                    num_cpus=2,  # Actors reserve none. This is how many processes Ray starts in advance.
                    num_gpus=0,
                    log_to_driver=False,
                    logging_level=logging.ERROR,
                    _temp_dir=home,
                    # At Ray's niceness of 15, any busy neighbour holds up every round.
                    _system_config={"worker_niceness": max(0, os.nice(0))},
                )
            except Exception as error:  # Ray raises plain ones too.
                raise NearcopyError(f"Ray did not start ({last_line(error)})") from error
        yield


@contextmanager
def _joined(head: Address) -> Iterator[None]:
    """A driver starts no Ray process, and keeps its real home, where its token may lie."""
    check_reachable(head)
    with ExitStack() as stack:
        with _starting(_QUIET | _ONE_TRY | (_LOOPBACK if head.is_loopback else {})):
            import ray
            from ray._private.services import find_node_ids

            if not find_node_ids():  # type: ignore[no-untyped-call]
                raise NearcopyError(
                    f"this machine is not part of the Ray cluster at {head}; "
                    f"join it first, with `ray start --address={head} --num-cpus=0`"
                )
            stack.enter_context(_without_notices())
            stack.callback(_leave)
            try:
                ray.init(address=str(head), log_to_driver=False, logging_level=logging.CRITICAL)
            except ray.exceptions.AuthenticationError as error:
                raise NearcopyError(
                    f"the token for the Ray cluster at {head} is missing or wrong; "
                    "set RAY_AUTH_TOKEN, or RAY_AUTH_TOKEN_PATH, to the cluster's"
                ) from error
            except Exception as error:
                raise NearcopyError(f"cannot join the Ray cluster at {head} ({last_line(error)})") from error
        yield


def current_head() -> Address:
    """The head that this process is connected to, be it embedded or not."""
    import ray

    return Address.parse(ray.get_runtime_context().gcs_address)


def _leave() -> None:
    import ray
    from ray._private.worker import global_worker

    # Ray's shutdown would wait for ever to take leave of a head that has gone.
    if ray.is_initialized() and silence(current_head()):
        state = vars(global_worker)
        gone = SimpleNamespace(close=lambda: None, poll=sys.exit)  # A thread that polls it ends.
        state.update(gcs_error_subscriber=gone, gcs_log_subscriber=gone)
        for thread in ("listener_thread", "logger_thread"):
            state.pop(thread, None)
    ray.shutdown(wait_for_processes=True)


def last_line(error: BaseException) -> str:
    """Ray's messages carry whole tracebacks, which end in the cause."""
    return (str(error).strip().splitlines() or [type(error).__name__])[-1].strip()


@contextmanager
def _starting(variables: Mapping[str, str]) -> Iterator[None]:
    """The setting in which to call ``ray.init``."""
    with _environment(variables), _own_sigterm_handler():
        import ray
        from ray._private import ray_constants
        from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

        if ray.is_initialized():
            raise NearcopyError("Ray is already running in this process; shut it down first")
        # Ray keeps what it read first, which may have been for another cluster.
        ray_constants.ENABLE_RAY_CLUSTER = not _LOOPBACK.items() <= variables.items()
        AuthenticationTokenLoader.instance().reset_cache()
        yield


@contextmanager
def _without_notices() -> Iterator[None]:
    """Ray prints the loss of an actor or a machine on standard output, which is for a command's result."""
    from ray._private import worker

    before, worker._worker_logs_enabled = worker._worker_logs_enabled, False
    try:
        yield
    finally:
        worker._worker_logs_enabled = before


@contextmanager
def _sparing_processes() -> Iterator[None]:
    """``ray.init`` has no switch for these, and they take most of its time."""
    from ray._private.node import Node

    with ExitStack() as stack:
        for name in _SPARED:
            stack.callback(setattr, Node, name, getattr(Node, name))
            setattr(Node, name, lambda *_, **__: None)
        yield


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
