"""The Ray actor: one worker of the team. Parcels go from actor to actor, never through the driver."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

from nearcopy.errors import NearcopyError
from nearcopy.hierarchy.team import Mailbox, Tag, Team

# One thread runs the program; the others take deliveries meanwhile.
THREADS = 4


class Worker:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._run, self._mailbox = 0, Mailbox()

    def ready(self) -> None:
        """Imports the planner, so that the first plan does not wait for that."""
        import nearcopy.hierarchy.program  # noqa: F401

    def work(
        self, run: int, rank: int, peers: Sequence[Any], program: Callable[..., Any], *arguments: Any
    ) -> Any:
        """A known failure is returned rather than raised, since Ray would wrap it in a traceback."""

        def post(peer: int, tag: Tag, parcel: Any) -> None:
            peers[peer].deliver.remote(run, tag, parcel)

        try:
            return program(Team(rank, len(peers), self._mailbox_of(run), post), *arguments)
        except NearcopyError as error:
            return error

    def deliver(self, run: int, tag: Tag, parcel: Any) -> None:
        self._mailbox_of(run).put(tag, parcel)

    def abandon(self, run: int) -> None:
        self._mailbox_of(run).close()

    def _mailbox_of(self, run: int) -> Mailbox:
        """Runs are numbered upwards. A newer one ends the one before, and an older one gets a closed box."""
        with self._lock:
            if run > self._run:
                self._mailbox.close()
                self._run, self._mailbox = run, Mailbox()
            if run == self._run:
                return self._mailbox
        closed = Mailbox()
        closed.close()
        return closed
