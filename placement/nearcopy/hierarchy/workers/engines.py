"""What runs a plan's workers. The local engine uses threads; ``nearcopy.cluster`` uses Ray actors."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol, TypeVar

from nearcopy.arrays import Ids
from nearcopy.hierarchy.workers.collectives import Abandoned, Mailbox, Tag, Team
from nearcopy.hierarchy.workers.managers_and_leaders import divide
from nearcopy.model import Topology

Result = TypeVar("Result")

_ROWS_PER_THREAD = 50_000
_MOST_THREADS = 8


class Engine(Protocol):
    """Engines are nearcopy's own: pass one to ``plan``, but do not call or implement these methods."""

    def _hosts(self, topology: Topology) -> tuple[int, Ids]:
        """The number of workers, and the rank that hosts each of ``topology.nodes``."""

    def _run(self, program: Callable[..., Result], arguments: Sequence[tuple[Any, ...]]) -> list[Result]:
        """Call ``program(team, *arguments[rank])`` on every worker. It may be run again after a fault."""


class LocalEngine:
    def __init__(self, threads: int) -> None:
        self._threads = threads

    @classmethod
    def sized_for(cls, rows: int) -> "LocalEngine":
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        return cls(max(1, min(cores, _MOST_THREADS, rows // _ROWS_PER_THREAD)))

    def _hosts(self, topology: Topology) -> tuple[int, Ids]:
        tree = topology.tree
        return self._threads, divide(tree.capacity[tree.is_node], self._threads)

    def _run(self, program: Callable[..., Result], arguments: Sequence[tuple[Any, ...]]) -> list[Result]:
        mailboxes = [Mailbox() for _ in arguments]

        def post(rank: int, tag: Tag, message: Any) -> None:
            mailboxes[rank].put(tag, message)

        def work(rank: int) -> Result:
            try:
                return program(Team(rank, len(arguments), mailboxes[rank], post), *arguments[rank])
            except BaseException:
                for mailbox in mailboxes:
                    mailbox.close()
                raise

        # Rank 0 runs on the calling thread, where an interrupt reaches it.
        with ThreadPoolExecutor(len(arguments), thread_name_prefix="nearcopy") as pool:
            others = [pool.submit(work, rank) for rank in range(1, len(arguments))]
            try:
                return [work(0), *(other.result() for other in others)]
            except Abandoned:
                errors = (other.exception() for other in others)
                raise next(e for e in errors if e and not isinstance(e, Abandoned)) from None
