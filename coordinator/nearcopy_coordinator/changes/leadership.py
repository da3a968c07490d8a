"""Whether this coordinator leads. The services reach the fleet's state only through this."""

import asyncio
import time

from nearcopy.fleet.protocol.sync_messages import HEARTBEAT_SECONDS, Term
from nearcopy.fleet.runtime.daemon import warn
from nearcopy_coordinator.changes.commit import Coordinator
from nearcopy_coordinator.errors import UnavailableError
from nearcopy_coordinator.storage.election import Election
from nearcopy_coordinator.storage.volume_ledger import Ledger

POLL_SECONDS = 0.02
_SILENT_SECONDS = 4 * HEARTBEAT_SECONDS  # from all agents, after which the leader is taken to be cut off
_STALL_SECONDS = 0.5  # the most that a stall counts for: a busy leader is slow to read, but is not cut off
_JOINED_SECONDS = 0.75  # after a handover: with no agent joining for this long, the rest are taken to be down


class Leadership:
    def __init__(self, election: Election) -> None:
        self.election, self._silence = election, 0.0
        self.ledger: Ledger | None = None
        self.changed = asyncio.Event()  # set once, and then replaced
        self.lookups_open = asyncio.Event()  # each term has its own
        self._coordinator: Coordinator | None = None

    @property
    def leads(self) -> bool:
        return self._coordinator is not None

    @property
    def coordinator(self) -> Coordinator:
        """Raises unless it leads."""
        if self._coordinator is None:
            raise UnavailableError(self.why_not_leading())
        return self._coordinator

    def why_not_leading(self) -> str:
        if self.election.has_won():
            return "the coordinator is starting"
        leader = next((f"{each.name} leads" for each in self.election.coordinators if each.leads), "")
        return f"the coordinator stands by, and {self.election.store_error or leader or 'none leads'}"

    def begin(self, coordinator: Coordinator, ledger: Ledger | None) -> None:
        self._coordinator, self.ledger, self.lookups_open = coordinator, ledger, asyncio.Event()
        self._notify()

    async def open_lookups(self) -> None:
        """Once the directory is complete, or after a handover once agents have stopped joining.

        Only then do all come at once. After a time with no leader, each comes when its own pause ends.
        """
        hub, joined, quiet = self.coordinator.hub, 0, 0.0
        while not hub.directory_ready.is_set() and quiet < _JOINED_SECONDS:
            before = time.monotonic()
            await asyncio.sleep(POLL_SECONDS)
            sessions = [node.session for node in hub.fleet.nodes.values() if node.session]
            is_quiet = 0 < len(sessions) <= joined and all(session.reports for session in sessions)
            joined = max(joined, len(sessions))
            counts = is_quiet and self.election.was_handed_over
            quiet = quiet + min(time.monotonic() - before, 2 * POLL_SECONDS) if counts else 0.0
        self.lookups_open.set()

    async def until_lost(self) -> str:
        """Wait until it must stop leading, and say why."""
        self._silence = 0.0
        while not (reason := self.election.why_lost()):
            if self._silence > _SILENT_SECONDS and self.election.standby_has_agents:
                return "the agents reach a standby, and not this coordinator"
            before = time.monotonic()
            await asyncio.sleep(POLL_SECONDS)
            self._silence += min(time.monotonic() - before, _STALL_SECONDS)
        return reason

    def hear_an_agent(self) -> None:
        self._silence = 0.0

    def end(self) -> None:
        if self._coordinator:
            self._coordinator.hub.close()
        self._coordinator = self.ledger = None
        self.election.resign()
        self._notify()

    def hear_of(self, term: Term | None) -> None:
        """A trusted caller has seen a leader of ``term``."""
        if self._coordinator and term and term > self._coordinator.term:
            warn("the fleet has seen a newer leader", ours=str(self._coordinator.term), newer=str(term))
            self.election.hear_of_newer_leader()

    def _notify(self) -> None:
        self.changed.set()
        self.changed = asyncio.Event()
