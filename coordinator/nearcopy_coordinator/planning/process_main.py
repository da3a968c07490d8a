"""The planning process. It alone loads the planners and Ray."""

import faulthandler
import os
import pickle
import signal
import socket
import sys
import threading
import time
import traceback
from contextlib import ExitStack, suppress
from functools import cache
from typing import TYPE_CHECKING, Any

from nearcopy.errors import InputError
from nearcopy.fleet.protocol.wire import decode_topology
from nearcopy.fleet.runtime.daemon import lower_priority
from nearcopy_coordinator.planning.messages import (
    ForecastRequest,
    Job,
    PlanningFault,
    PoolJob,
    Reassignment,
    WarmUp,
)
from nearcopy_coordinator.planning.process_handle import Pipe, PlannerSettings

if TYPE_CHECKING:
    from nearcopy.adaptive.goal import FleetGoal
    from nearcopy.cluster import RayEngine
    from nearcopy_coordinator.planning.traffic_jobs import TrafficPlanner

# Lookups and serving come first when the machine is busy.
_NICENESS = 5
_LAST_SECONDS = 10.0


def _leave_with_parent() -> None:
    """Standard input closes when the coordinator stops, even if it was killed."""
    os.read(sys.stdin.fileno(), 1)
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(_LAST_SECONDS)
    os.killpg(0, signal.SIGKILL)


@cache
def _traffic_planner(goal: "FleetGoal") -> "TrafficPlanner":
    from nearcopy_coordinator.planning.traffic_jobs import TrafficPlanner

    return TrafficPlanner(goal)


def _answer(job: Any, settings: PlannerSettings, engine: "RayEngine | None") -> object:
    """Each kind of job loads only the planner that it needs."""
    if isinstance(job, PoolJob | Reassignment):
        from nearcopy_coordinator.planning import pool_jobs

        return pool_jobs.place(job) if isinstance(job, PoolJob) else pool_jobs.reassign(job)
    if isinstance(job, Job):
        from nearcopy_coordinator.planning.cache_jobs import solve

        forecast = (
            _traffic_planner(settings.goal).forecast(job.loop, decode_topology(job.topology))
            if job.reactive
            else None
        )
        return solve(job, settings, engine, forecast)
    if isinstance(job, WarmUp):
        from nearcopy_coordinator.planning.traffic_jobs import warm_up

        warm_up()
        return None
    if isinstance(job, ForecastRequest):
        return _traffic_planner(settings.goal).encoded_forecast(job.loop)
    return _traffic_planner(settings.goal).turn(job, engine)


def _serve(pipe: Pipe, stack: ExitStack) -> None:
    settings: PlannerSettings = pipe.receive()
    engine = None
    while True:
        job = pipe.receive()
        try:
            if engine is None and settings.engine == "ray" and not isinstance(job, PoolJob | Reassignment):
                from nearcopy.cluster import RayEngine

                engine = stack.enter_context(RayEngine(actors=settings.actors, address=settings.ray_address))
            pipe.send(_answer(job, settings, engine))
        except InputError as error:
            pipe.send(InputError(str(error)))
        except Exception as error:
            pipe.send(PlanningFault(f"{type(error).__name__}: {error}", traceback.format_exc()))


def main() -> None:
    faulthandler.enable()  # A crash in a kernel raises nothing. Standard error is the coordinator's.
    lower_priority(_NICENESS)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background jobs ignore it.
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        threading.Thread(target=_leave_with_parent, daemon=True).start()
        try:
            _serve(Pipe(socket.socket(fileno=int(sys.argv[1]))), stack)
        except (EOFError, OSError, pickle.UnpicklingError):
            time.sleep(_LAST_SECONDS)  # The interrupt is on its way, and must not land in the clean-up.


if __name__ == "__main__":
    main()
