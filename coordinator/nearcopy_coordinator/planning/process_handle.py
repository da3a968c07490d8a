"""The coordinator's handle on its planning process, which keeps heavy work off the event loop."""

import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, overload

from nearcopy.adaptive.goal import DEFAULT_GOAL, FleetGoal
from nearcopy.errors import InputError, NearcopyError
from nearcopy.fleet.runtime.daemon import warn
from nearcopy_coordinator.errors import UnavailableError
from nearcopy_coordinator.planning.messages import (
    ForecastRequest,
    Job,
    PlanningFault,
    PlanOutcome,
    PoolJob,
    PoolOutcome,
    Reassignment,
    TrafficJob,
    TrafficOutcome,
    WarmUp,
)
from nearcopy_coordinator.rollout.pool_routes import Routing

_ATTEMPTS = 2
_EXIT_SECONDS = 8.0


@dataclass(frozen=True)
class PlannerSettings:
    engine: str = "local"
    actors: int | None = None
    ray_address: str | None = None
    move_cost: float = 0.0
    timeout: float = 1800.0
    goal: FleetGoal = DEFAULT_GOAL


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
        self.settings = settings
        self._busy = threading.Lock()
        self._worker: tuple[subprocess.Popen[bytes], Pipe] | None = None
        self._closed = False

    @overload
    def run(self, job: Job) -> PlanOutcome: ...
    @overload
    def run(self, job: PoolJob) -> PoolOutcome: ...
    @overload
    def run(self, job: Reassignment) -> Routing: ...
    @overload
    def run(self, job: TrafficJob) -> TrafficOutcome: ...
    @overload
    def run(self, job: ForecastRequest) -> bytes | None: ...
    @overload
    def run(self, job: WarmUp) -> None: ...
    def run(self, job: object) -> object:
        """Blocks. Jobs from several threads take turns."""
        with self._busy:
            for _ in range(_ATTEMPTS):
                answer = self._ask(job)
                if isinstance(answer, InputError):
                    raise answer
                if not isinstance(answer, PlanningFault):
                    return answer
                error = answer.error
                self._end_worker()
                if self._closed:
                    raise UnavailableError("the coordinator is stopping")
                warn("planner failed", error=error, traceback=answer.traceback or None)
            raise NearcopyError(f"planning failed: {error}")

    def _ask(self, job: object) -> object:
        """The answer, an InputError or a PlanningFault."""
        if self._closed:
            return PlanningFault("closed")
        try:
            _, pipe = self._worker = self._worker or self._start_worker()
            pipe.send(job)
            answer: object = pipe.receive()
        except TimeoutError:
            self._end_worker()
            raise NearcopyError(f"planning took more than {self.settings.timeout:g} s") from None
        except (EOFError, OSError, pickle.UnpicklingError):
            return PlanningFault("the planning process ended")
        return answer

    def _start_worker(self) -> tuple[subprocess.Popen[bytes], Pipe]:
        ours, theirs = socket.socketpair()
        with theirs:
            # A session of its own keeps a terminal's Ctrl-C from it, and gives Ray's processes one group.
            process = subprocess.Popen(
                [
                    sys.executable,
                    "-P",
                    "-m",
                    "nearcopy_coordinator.planning.process_main",
                    str(theirs.fileno()),
                ],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
            )
        pipe = Pipe(ours, self.settings.timeout)
        pipe.send(self.settings)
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
    process.stdin.close()  # The worker exits when its input closes.
    with suppress(subprocess.TimeoutExpired):
        process.wait(_EXIT_SECONDS)
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()
