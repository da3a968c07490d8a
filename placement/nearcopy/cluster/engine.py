"""The driver's side of the Ray engine: it keeps the actors, and starts each run on them."""

import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from itertools import count
from typing import Any, Self

from nearcopy.arrays import Ids
from nearcopy.cluster.actor import THREADS, Worker
from nearcopy.cluster.startup import connection
from nearcopy.errors import NearcopyError
from nearcopy.hierarchy.engine import Result
from nearcopy.hierarchy.hosting import divide
from nearcopy.model import Topology
from nearcopy.model.checks import check_number

MAX_ACTORS = 1024
_READY_SECONDS = 120


class RayEngine:
    """Ray actors that plan. Pass it to ``plan`` as ``engine``; the actors stay warm until it is closed.

    With no ``address``, Ray starts embedded, on loopback only.
    """

    def __init__(self, actors: int = 2, address: str | None = None) -> None:
        check_number(actors, "the number of actors", MAX_ACTORS, whole=True, least=1)
        self._lock, self._runs = threading.Lock(), count(1)
        with ExitStack() as stack:
            stack.enter_context(connection(address))
            import ray

            remote: Any = ray.remote(num_cpus=0, max_concurrency=THREADS, scheduling_strategy="SPREAD")(
                Worker
            )
            self._actors = [remote.remote() for _ in range(actors)]
            for actor in self._actors:
                stack.callback(ray.kill, actor)
            try:
                ray.get([actor.ready.remote() for actor in self._actors], timeout=_READY_SECONDS)
            except ray.exceptions.RayError as error:
                raise NearcopyError(f"the Ray actors did not start ({error})") from error
            self._open = stack.pop_all()

    def close(self) -> None:
        self._open.close()
        self._actors = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _hosts(self, topology: Topology) -> tuple[int, Ids]:
        if not self._actors:
            raise NearcopyError("the Ray engine is closed")
        tree = topology.tree
        return len(self._actors), divide(tree.capacity[tree.is_node], len(self._actors))

    def _run(self, program: Callable[..., Result], arguments: Sequence[tuple[Any, ...]]) -> list[Result]:
        import ray

        with self._lock:
            run = next(self._runs)
            pending = calls = [
                actor.work.remote(run, rank, self._actors, program, *own)
                for rank, (actor, own) in enumerate(zip(self._actors, arguments, strict=True))
            ]
            try:
                while pending:
                    done, pending = ray.wait(pending)
                    if isinstance(outcome := ray.get(done[0]), NearcopyError):
                        raise outcome
            except BaseException:
                for actor in self._actors:
                    actor.abandon.remote(run)
                raise
            return ray.get(calls)
