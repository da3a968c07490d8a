"""The Ray actor: one worker of the team. Messages go from actor to actor, never through the driver."""

import pickle
import threading
from collections.abc import Callable, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np

from nearcopy.errors import NearcopyError
from nearcopy.hierarchy.workers.collectives import Abandoned, Mailbox, Tag, Team

VERSION = version("nearcopy")  # Reading it takes milliseconds, and every run asks every actor.
# One thread runs the program; the others take deliveries and answer the driver meanwhile.
THREADS = 4
_SHARED_BYTES = 1 << 22  # Sharing a smaller array through Ray's object store costs more than copying it.


class Worker:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._run, self._mailbox = 0, Mailbox()
        self._deliveries: list[Any] = []

    def ready(self) -> str:
        """The version of nearcopy here. Imports the planner, so that no plan waits for that."""
        import nearcopy.hierarchy.worker_program  # noqa: F401

        return VERSION

    def work(
        self, run: int, rank: int, peers: Sequence[Any], program: Callable[..., Any], *arguments: Any
    ) -> Any:
        """A known failure is returned rather than raised, since Ray would wrap it in a traceback."""

        def post(peer: int, tag: Tag, message: Any) -> None:
            delivery = peers[peer].deliver.remote(*_packed((run, tag, message)))
            with self._lock:
                if run == self._run:
                    self._deliveries.append(delivery)

        try:
            return program(Team(rank, len(peers), self._mailbox_of(run), post), *arguments)
        except (NearcopyError, Abandoned) as error:
            return error
        except MemoryError:
            return NearcopyError("an actor ran out of memory; use more actors, on more machines")

    def deliver(self, packed: bytes, shared: Sequence[Any] = ()) -> None:
        run, tag, message = pickle.loads(packed, buffers=shared)
        self._mailbox_of(run).put(tag, message)

    def pulse(self, run: int) -> str | None:
        """Why a message from here was lost, if one was: its receiver would wait for ever."""
        import ray

        self._mailbox_of(run)
        with self._lock:
            sent, self._deliveries = self._deliveries, []
        done, pending = ray.wait(sent, num_returns=len(sent), timeout=0) if sent else ([], [])
        with self._lock:
            if run == self._run:
                self._deliveries += pending
        try:
            ray.get(done)
        except ray.exceptions.RayError as error:
            return f"a message between actors was lost: {type(error).__name__}"
        return None

    def abandon(self, run: int) -> None:
        self._mailbox_of(run).close()

    def _mailbox_of(self, run: int) -> Mailbox:
        """Runs are numbered upwards. A newer one ends the one before, and an older one gets a closed box."""
        with self._lock:
            if run > self._run:
                self._mailbox.close()
                self._run, self._mailbox, self._deliveries = run, Mailbox(), []
            if run == self._run:
                return self._mailbox
        closed = Mailbox()
        closed.close()
        return closed


def _packed(message: object) -> tuple[Any, ...]:
    """The arguments of ``deliver``.

    Ray's own serializer takes longer than sending most messages, but passes bytes on as they are. Large
    arrays go beside them, and the receiver reads those where they lie in the object store.
    """
    shared: list[np.ndarray] = []

    def stays_inside(buffer: pickle.PickleBuffer) -> bool:
        if (raw := buffer.raw()).nbytes >= _SHARED_BYTES:
            shared.append(np.frombuffer(raw, np.uint8))
        return raw.nbytes < _SHARED_BYTES

    packed = pickle.dumps(message, pickle.HIGHEST_PROTOCOL, buffer_callback=stays_inside)
    return (packed, shared) if shared else (packed,)
