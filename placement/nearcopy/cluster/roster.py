"""The actors of one engine: starting them where they belong, and noticing when they are gone."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import ray
from ray.exceptions import RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from nearcopy.cluster.actor import THREADS, VERSION, Worker
from nearcopy.cluster.address import silence
from nearcopy.cluster.spreading import SITE_LABEL, Machine, Site, spread
from nearcopy.cluster.startup import check_reachable, current_head, last_line
from nearcopy.errors import NearcopyError
from nearcopy.fleet.addresses import Address

_PULSE_SECONDS = 1.0
_PULSES_A_SECOND = 5  # at most, over all actors, but each is asked at least every _LONGEST_PAUSE seconds
_LONGEST_PAUSE = 5.0
# After so long with no answer from an actor, see whether its machine is still there.
_DOUBT_SECONDS = 3.0
# The longest wait for one more actor to start.
_READY_SECONDS = 60.0
# Ray lists a machine as alive for up to about so long after it has gone.
_SHUN_SECONDS = 90.0


class Fault(Exception):
    """An actor, a machine or a message was lost. Another run may well succeed."""


class _Actor(NamedTuple):
    handle: Any
    machine: Machine


class Roster:
    def __init__(self) -> None:
        self._head = current_head()
        self._actors: list[_Actor] = []  # by rank, once staffed
        self._shunned: dict[str, float] = {}  # per machine that has not answered: until when
        # Actors reserve no CPU: they idle between plans, and a plan needs all of them at once.
        options: Any = {"num_cpus": 0, "max_concurrency": THREADS, "enable_task_events": False}
        self._class = ray.remote(**options)(Worker)

    def machines(self) -> list[Machine]:
        check_reachable(self._head)
        machines = []
        for entry in ray.nodes():  # type: ignore[no-untyped-call]
            address = Address(entry["NodeManagerAddress"], entry["NodeManagerPort"])
            alive = entry["Alive"] and time.monotonic() > self._shunned.get(entry["NodeID"], 0)
            cpus = entry["Resources"].get("CPU", 0 if entry["Alive"] else 1)  # Ray forgets those of the dead.
            machines.append(Machine(entry["NodeID"], address, cpus, entry["Labels"].get(SITE_LABEL), alive))
        return machines

    def staff(self, sites: Sequence[Site]) -> None:
        """Have one ready actor for each rank, keeping those that are on the right machines already."""
        wanted = spread(sites, self.machines())
        spare, actors = list(self._actors), []
        for machine in wanted:
            if actor := next((actor for actor in spare if actor.machine.id == machine.id), None):
                spare.remove(actor)
            else:
                there = NodeAffinitySchedulingStrategy(machine.id, soft=False)
                actor = _Actor(self._class.options(scheduling_strategy=there).remote(), machine)
                self._actors.append(actor)
            actors.append(actor)
        self._dismiss(spare)
        self._actors = actors
        self._await_ready()

    def _await_ready(self) -> None:
        """Finds all the dead at once, so that replacing them takes one attempt."""
        waiting = {actor.handle.ready.remote(): actor for actor in self._actors}
        faults, progressed = [], time.monotonic()
        while waiting:
            done, _ = ray.wait(list(waiting), timeout=_DOUBT_SECONDS)
            try:
                if done:
                    actor, progressed = waiting.pop(done[0]), time.monotonic()
                    _check_version(self._result(actor, done[0]), actor.machine)
                else:
                    self._check_machines(list(waiting.values()))
            except Fault as fault:
                faults.append(fault)
                waiting = {call: actor for call, actor in waiting.items() if actor in self._actors}
            if waiting and time.monotonic() > progressed + _READY_SECONDS:
                late = list(waiting.values())
                self._dismiss(late)
                raise NearcopyError(
                    f"an actor on {late[0].machine.address.host} was not ready within {_READY_SECONDS:g} s; "
                    "check that machine's memory and load, or use fewer actors"
                )
        if faults:
            raise faults[0]

    def run(
        self, run: int, program: Callable[..., Any], arguments: Sequence[tuple[Any, ...]], patience: float
    ) -> list[Any]:
        """Each rank's result. An actor that answers nothing for ``patience`` seconds counts as lost."""
        actors = list(self._actors)
        handles = [actor.handle for actor in actors]
        try:
            calls = [
                handle.work.remote(run, rank, handles, program, *own)
                for rank, (handle, own) in enumerate(zip(handles, arguments, strict=True))
            ]
            results = self._watch(run, dict(zip(calls, actors, strict=True)), patience)
        except BaseException:
            for actor in self._actors:
                actor.handle.abandon.remote(run)
            raise
        return [results[call] for call in calls]

    def _watch(self, run: int, calls: dict[Any, _Actor], patience: float) -> dict[Any, Any]:
        results: dict[Any, Any] = {}
        pulses: dict[Any, _Actor] = {}
        asked = time.monotonic()
        pause = min(max(_PULSE_SECONDS, len(calls) / _PULSES_A_SECOND), _LONGEST_PAUSE)
        while pending := [call for call in calls if call not in results]:
            for call in ray.wait([*pending, *pulses], timeout=_PULSE_SECONDS)[0]:
                if call in pulses:
                    if loss := self._result(pulses.pop(call), call):
                        raise Fault(loss)
                else:
                    results[call] = self._result(calls[call], call)
                    if isinstance(results[call], Exception):
                        raise results[call]
            silent = time.monotonic() - asked
            if not pulses and silent > pause:
                check_reachable(self._head)
                pulses, asked = {a.handle.pulse.remote(run): a for a in self._actors}, time.monotonic()
            elif pulses and silent > _DOUBT_SECONDS and not ray.wait(list(pulses), timeout=0.1)[0]:
                self._check_machines(list(pulses.values()))
                if silent > patience:
                    raise self._lost(list(pulses.values()), f"it did not answer for {patience:g} s")
        return results

    def _result(self, actor: _Actor, call: Any) -> Any:
        try:
            return ray.get(call)
        except RayError as error:
            if isinstance(error, RayTaskError) and not isinstance(error.cause, RayError):
                raise  # A fault in the program, which running it again would only repeat.
            self._check_machines([actor])
            raise self._lost([actor], last_line(error)) from error

    def _check_machines(self, actors: Sequence[_Actor]) -> None:
        check_reachable(self._head)
        for machine in {actor.machine for actor in actors}:
            if why := silence(machine.address):
                self._shunned[machine.id] = time.monotonic() + _SHUN_SECONDS
                raise self._lost([actor for actor in self._actors if actor.machine == machine], why)

    def _lost(self, actors: Sequence[_Actor], why: str) -> Fault:
        self._dismiss(actors)
        return Fault(f"an actor on {actors[0].machine.address.host} was lost: {why}")

    def _dismiss(self, actors: Sequence[_Actor]) -> None:
        self._actors = [actor for actor in self._actors if actor not in actors]
        for actor in actors:
            ray.kill(actor.handle)

    def close(self) -> None:
        # With the head gone, the request would wait for it; and the actors end by themselves.
        if not silence(self._head):
            self._dismiss(self._actors)
        self._actors = []


def _check_version(theirs: str, machine: Machine) -> None:
    if theirs != VERSION:
        raise NearcopyError(
            f"{machine.address.host} has nearcopy {theirs}, but this is {VERSION}; install the same there"
        )
