"""The Ray engine. A program keeps nothing, so recovery is to run it again on replacements."""

import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from itertools import count
from typing import TYPE_CHECKING, Any, Self, TypeVar

from nearcopy.arrays import Ids
from nearcopy.cluster.address import head_address
from nearcopy.cluster.spreading import Site, divide_by_site
from nearcopy.cluster.startup import connection
from nearcopy.errors import NearcopyError
from nearcopy.hierarchy.workers.managers_and_leaders import divide
from nearcopy.model import Topology
from nearcopy.model.checks import check_number

if TYPE_CHECKING:
    from nearcopy.cluster.roster import Roster

_Result = TypeVar("_Result")

MAX_ACTORS = 1024
_LEAST_BY_DEFAULT = 2
_ATTEMPTS = 4
# A solver that holds the interpreter's lock is silent too, so this is long, and doubles with each attempt.
_PATIENCE_SECONDS = 120.0


class RayEngine:
    """Ray actors that plan. Pass it to ``plan`` as ``engine``; the actors stay warm until it is closed.

    With no ``address``, Ray starts embedded, on loopback only. With a head's ``HOST:PORT``, the actors
    spread over that cluster's machines, and follow the topology's sites. The token is taken from
    ``RAY_AUTH_TOKEN``, ``RAY_AUTH_TOKEN_PATH`` or ``~/.ray/auth_token``. By default there is one actor
    for each machine, and at least two.

    Lost actors are replaced, and their plan starts again. A cluster that cannot be reached or cannot
    run the actors raises ``NearcopyError``.
    """

    def __init__(self, actors: int | None = None, address: str | None = None) -> None:
        if actors is not None:
            check_number(actors, "the number of actors", MAX_ACTORS, whole=True, least=1)
        self._head = None if address is None else head_address(address)
        self._lock, self._runs = threading.Lock(), count(1)
        self._planning = threading.local()  # The sites of the plan that each thread is making.
        with ExitStack() as stack:
            stack.enter_context(connection(self._head))
            from nearcopy.cluster.roster import Roster  # It imports Ray, which must follow the connection.

            self._roster = roster = Roster()
            stack.callback(roster.close)
            machines = sum(machine.alive and machine.cpus > 0 for machine in roster.machines())
            self._size = int(actors or min(max(_LEAST_BY_DEFAULT, machines), MAX_ACTORS))
            self._closed = False
            self._persist([None] * self._size, lambda *_: None)
            self._open = stack.pop_all()

    def close(self) -> None:
        """End the actors, and embedded Ray with its last engine. Waits for a plan on another thread."""
        with self._lock:
            self._closed = True
            self._open.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _hosts(self, topology: Topology) -> tuple[int, Ids]:
        sites: list[Site] = [None] * self._size
        if self._head is None:  # One machine stands in for all sites.
            hosts = divide(topology.tree.capacity[topology.tree.is_node], self._size)
        else:
            sites, hosts = divide_by_site(topology, self._size)
        self._planning.sites = sites
        return len(sites), hosts

    def _run(self, program: Callable[..., _Result], arguments: Sequence[tuple[Any, ...]]) -> list[_Result]:
        sites = getattr(self._planning, "sites", [None] * self._size)
        return self._persist(
            sites, lambda roster, patience: roster.run(next(self._runs), program, arguments, patience)
        )

    def _persist(self, sites: Sequence[Site], act: "Callable[[Roster, float], _Result]") -> _Result:
        from nearcopy.cluster.roster import Fault

        with self._lock:
            if self._closed:
                raise NearcopyError("the Ray engine is closed")
            for attempt in range(_ATTEMPTS):
                try:
                    self._roster.staff(sites)
                    return act(self._roster, _PATIENCE_SECONDS * 2**attempt)
                except Fault as fault:
                    last = str(fault)
        raise NearcopyError(f"planning on Ray failed {_ATTEMPTS} times; the last time, {last}")
