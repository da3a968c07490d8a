"""An unexpected error leaves its traceback in the log, even if nobody is waiting for the work."""

import asyncio
import signal
import threading
from contextlib import closing
from dataclasses import replace

import psutil
import pytest

from nearcopy.client import CoordinatorError
from nearcopy.errors import NearcopyError
from nearcopy.fleet.security.access import Gate
from nearcopy_coordinator import daemon
from nearcopy_coordinator.changes import commit
from nearcopy_coordinator.changes.next_revision import Change
from nearcopy_coordinator.changes.peer_token_rotation import PeerTokenRotation
from nearcopy_coordinator.changes.pool_rerouting import PoolRerouter
from nearcopy_coordinator.changes.traffic_loop import Learner
from nearcopy_coordinator.planning.messages import Reassignment
from nearcopy_coordinator.planning.process_handle import Planner, PlannerSettings
from nearcopy_coordinator.rollout.snapshots import Snapshots
from nearcopy_coordinator.rollout.streams import Hub
from nearcopy_coordinator.services import http_pages, query
from nearcopy_coordinator.storage.lease import Lease
from tests.store.stores import on
from tests.system.harness import ANY_PORT, flat, until

NO_SUCH_POOL = Reassignment(None, "unknown", (), {}, {})


def broken(*_, **__):
    raise ZeroDivisionError("on purpose")


async def broken_loop(*_):
    broken()


@pytest.fixture
def tracebacks(caplog):
    """Gives all that have been logged so far, as one text."""

    def logged():
        ours = [getattr(record, "fields", {}).get("traceback") or "" for record in caplog.records]
        return "\n".join([*ours, caplog.text])

    return logged


def test_the_planning_process_has_its_traceback_logged(tracebacks):
    with closing(Planner(PlannerSettings())) as planner, pytest.raises(NearcopyError) as failure:
        planner.run(NO_SUCH_POOL)
    assert str(failure.value) == "planning failed: KeyError: 'unknown'"
    assert "pool_jobs.py" in tracebacks() and "in reassign" in tracebacks()


def test_a_planning_process_that_crashes_says_where_it_was(capfd):
    with closing(Planner(PlannerSettings())) as planner:
        planner._ask(NO_SUCH_POOL)  # Its answer shows that it has started.
        process, _ = planner._worker
        psutil.Process(process.pid).rlimit(psutil.RLIMIT_CORE, (0, 0))
        process.send_signal(signal.SIGSEGV)
        process.wait()
    assert "process_main.py" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("owner", "loop"),
    [
        (Hub, "run"),
        (Learner, "run"),
        (PoolRerouter, "run"),
        (PeerTokenRotation, "run"),
        (Gate, "follow_files"),
    ],
)
async def test_a_loop_that_fails_is_logged_and_stops_the_coordinator(
    rig, monkeypatch, tracebacks, owner, loop
):
    monkeypatch.setattr(owner, loop, broken_loop)
    with pytest.raises(ExceptionGroup):
        async with daemon.serving(rig.settings, flat("a", 1)):
            await asyncio.sleep(30)
    assert "in broken_loop" in tracebacks()


async def test_a_call_that_fails_is_logged(rig, monkeypatch, tracebacks):
    await rig.start_coordinator(flat("a", 1))
    monkeypatch.setattr(query, "_encoded_status", broken)
    with pytest.raises(CoordinatorError):
        await rig.client.status()
    assert "in broken" in tracebacks()


async def test_an_agents_stream_that_fails_is_logged(rig, scripted, monkeypatch, tracebacks):
    await rig.start_coordinator(flat("a", 1))
    monkeypatch.setattr(Hub, "report", broken_loop)
    await scripted("a")
    await until(lambda: "in broken_loop" in tracebacks())


@pytest.mark.parametrize("work", ["change", "page"])
async def test_work_whose_caller_has_gone_is_logged(rig, monkeypatch, tracebacks, work):
    begun, abandoned = threading.Event(), threading.Event()

    def broken_later(*_):
        begun.set()
        abandoned.wait(30)
        broken()

    await rig.start_coordinator(flat("a", 1), http=ANY_PORT)
    monkeypatch.setattr(commit, "apply_change", broken_later)
    monkeypatch.setattr(http_pages, "render", broken_later)
    call = (
        rig.running.coordinator.change(Change()) if work == "change" else rig.http.get(rig.running.http_url)
    )
    caller = asyncio.ensure_future(call)
    await until(begun.is_set)
    caller.cancel()
    await rig.client.status()  # Meanwhile the server learns that the caller has gone.
    abandoned.set()
    await until(lambda: "in broken_later" in tracebacks())


async def test_a_snapshot_whose_streams_have_gone_is_logged(tracebacks):
    with closing(Snapshots()) as snapshots:
        snapshots.send(broken, [])
        await until(lambda: "in broken" in tracebacks())


async def test_a_standbys_warming_up_is_logged(rig, postgres, monkeypatch, tracebacks):
    await rig.start_coordinator(flat("a", 1), **on(postgres.new_database()))
    monkeypatch.setattr(Planner, "run", broken)
    async with daemon.serving(replace(rig.settings, state=None, listen=ANY_PORT)):
        await until(lambda: "in _warm_up" in tracebacks())


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
async def test_the_thread_of_the_lease_is_logged(rig, postgres, monkeypatch, tracebacks):
    await rig.start_coordinator(flat("a", 1), **on(postgres.new_database()))
    monkeypatch.setattr(Lease, "_turn", broken)
    await until(lambda: "in _try_turn" in tracebacks())
