"""The coordinator's handle on its planning process, which keeps heavy work off the event loop."""

import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, overload

from nearcopy.errors import InputError, NearcopyError
from nearcopy.fleet.daemon import warn
from nearcopy.fleet.pools import PoolSummary
from nearcopy.fleet.status import PlanSummary
from nearcopy.model import Disk
from nearcopy_coordinator.errors import UnavailableError
from nearcopy_coordinator.routing import Routing

if TYPE_CHECKING:
    from nearcopy_coordinator.turns import Turn, Verdict

_ATTEMPTS = 2
_EXIT_SECONDS = 8.0


@dataclass(frozen=True)
class PlannerSettings:
    engine: str = "local"
    actors: int | None = None
    ray_address: str | None = None
    move_cost: float = 0.0
    timeout: float = 1800.0


@dataclass(frozen=True)
class Job:
    """Tables stay encoded, so that only the planning process pays for reading them."""

    topology: bytes
    demand: bytes | None
    uploads: Sequence[bytes] | None  # serialized DemandRows, which replace `demand`
    previous: bytes | None
    closed: frozenset[str]  # nodes that get nothing
    returned: Mapping[str, Sequence[str]] = field(default_factory=dict)  # what lost nodes came back with
    reactive: Mapping[str, float] = field(default_factory=dict)  # the part of each node to leave unplanned


class Outcome(NamedTuple):
    summary: PlanSummary
    demand: bytes
    plan: bytes
    prices: Mapping[str, float]


@dataclass(frozen=True)
class PoolJob:
    topology: bytes
    previous: bytes | None  # the demand and plans of all pools
    uploads: Sequence[bytes]  # serialized PoolDemandRows, which replace the demand of their pools
    settled: Mapping[str, PoolSummary]  # pools that keep their plans, unless they get new demand
    closed: frozenset[str]
    returned: Mapping[str, Sequence[str]]


class PoolOutcome(NamedTuple):
    summaries: tuple[PoolSummary, ...]
    pools: bytes | None


@dataclass(frozen=True)
class Reassignment:
    """Asks how to spread a pool's clients over what its live disks hold."""

    pools: bytes
    pool: str
    disks: Sequence[Disk]  # one that is drained has no load
    missing: Mapping[str, Collection[str]]  # by disk, as against the plan
    extra: Mapping[str, Collection[str]]


class Pipe:
    """Values to and from the other process. Large tables go straight to the socket, uncopied,
    since a copy would hold the interpreter's lock, and with it every lookup."""

    def __init__(self, end: socket.socket, timeout: float | None = None) -> None:
        end.settimeout(timeout)
        with end:
            self._file = end.makefile("rwb")

    def send(self, value: object) -> None:
        pickle.dump(value, self._file, pickle.HIGHEST_PROTOCOL)
        self._file.flush()

    def receive(self) -> Any:
        return pickle.load(self._file)

    def close(self) -> None:
        with suppress(OSError):
            self._file.close()


class Planner:
    """Starts the process on first use, keeps it warm, and replaces it if it dies or overruns."""

    def __init__(self, settings: PlannerSettings) -> None:
        self._settings = settings
        self._busy = threading.Lock()
        self._worker: tuple[subprocess.Popen[bytes], Pipe] | None = None
        self._closed = False

    @overload
    def run(self, job: Job) -> Outcome: ...
    @overload
    def run(self, job: PoolJob) -> PoolOutcome: ...
    @overload
    def run(self, job: Reassignment) -> Routing: ...
    @overload
    def run(self, job: "Turn") -> "Verdict": ...
    def run(self, job: object) -> object:
        """Blocks. Jobs from several threads take turns."""
        with self._busy:
            for _ in range(_ATTEMPTS):
                answer = self._ask(job)
                if not isinstance(answer, InputError | str):
                    return answer
                if isinstance(answer, InputError):
                    raise answer
                self._end_worker()
                if self._closed:
                    raise UnavailableError("the coordinator is stopping")
                warn("planner failed", error=answer)
            raise NearcopyError(f"planning failed: {answer}")

    def _ask(self, job: object) -> object:
        """The answer, an InputError, or as text why there is neither."""
        if self._closed:
            return "closed"
        try:
            _, pipe = self._worker = self._worker or self._start_worker()
            pipe.send(job)
            answer: object = pipe.receive()
        except TimeoutError:
            self._end_worker()
            raise NearcopyError(f"planning took more than {self._settings.timeout:g} s") from None
        except (EOFError, OSError, pickle.UnpicklingError):
            return "the planning process ended"
        return answer

    def _start_worker(self) -> tuple[subprocess.Popen[bytes], Pipe]:
        ours, theirs = socket.socketpair()
        with theirs:
            # A session of its own keeps a terminal's Ctrl-C from it, and gives Ray's processes one group.
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", "nearcopy_coordinator.worker", str(theirs.fileno())],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
            )
        pipe = Pipe(ours, self._settings.timeout)
        pipe.send(self._settings)
        return process, pipe

    def _end_worker(self) -> None:
        worker, self._worker = self._worker, None
        if worker:
            _end(worker[0])
            worker[1].close()

    def close(self) -> None:
        """Blocks until the process is gone. A job in progress fails."""
        self._closed = True
        if worker := self._worker:
            _end(worker[0])
        with self._busy:
            self._end_worker()


def _end(process: subprocess.Popen[bytes]) -> None:
    assert process.stdin is not None
    if process.stdin.closed:
        return
    process.stdin.close()  # The worker takes this as its cue to leave.
    with suppress(subprocess.TimeoutExpired):
        process.wait(_EXIT_SECONDS)
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()
