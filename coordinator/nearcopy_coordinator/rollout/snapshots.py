"""Encodes one feed's snapshots beside the event loop, and bounds the memory of those not yet written."""

import asyncio
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor

from nearcopy_coordinator.errors import logging_faults
from nearcopy_coordinator.rollout.outbox import Outbox, Snapshot

BUDGET_BYTES = 128 << 20  # which the last snapshot to be started may exceed


class Snapshots:
    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "snapshots")
        self._unwritten: dict[Snapshot, list[Outbox]] = {}

    def forget_written(self) -> None:
        """One whose streams have gone counts until it is encoded, so that they cannot pile up work."""
        for snapshot, outboxes in [*self._unwritten.items()]:
            outboxes[:] = [outbox for outbox in outboxes if snapshot in outbox.snapshots]
            if snapshot.done() and not outboxes:
                del self._unwritten[snapshot]

    def make_room(self) -> int:
        """The bytes that are free for new snapshots. If none are, it ends the streams that have stalled."""
        if self._free_bytes() <= 0:
            for outboxes in self._unwritten.values():
                for outbox in outboxes:
                    if outbox.is_stalled:
                        outbox.end_as_too_slow()
        return self._free_bytes()

    def _free_bytes(self) -> int:
        """One whose size is not known yet takes them all, so streams that come meanwhile share the next."""
        self.forget_written()
        return BUDGET_BYTES - sum(
            sum(map(len, snapshot.result())) if snapshot.done() and not snapshot.exception() else BUDGET_BYTES
            for snapshot in self._unwritten
        )

    def send(self, encode: Callable[[], list[bytes]], outboxes: Collection[Outbox]) -> None:
        """``encode`` runs on the thread, after all earlier ones. Later messages queue behind its result."""
        logged = logging_faults("encoding a snapshot")(encode)  # Its streams may be gone by then.
        snapshot = asyncio.get_running_loop().run_in_executor(self._thread, logged)
        self._unwritten[snapshot] = [*outboxes]
        for outbox in outboxes:
            outbox.put(snapshot)

    def close(self) -> None:
        self._unwritten.clear()
        self._thread.shutdown(wait=False, cancel_futures=True)
