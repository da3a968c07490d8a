"""The coordinator's decisions: events in, instructions out. It owns no socket, disk or clock."""

from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain, filterfalse
from typing import NamedTuple

from nearcopy.errors import NearcopyError, quoted
from nearcopy.fleet.protocol.pool_messages import Routes
from nearcopy.fleet.protocol.purges import forgotten
from nearcopy.fleet.protocol.sync_messages import (
    UNKNOWN,
    Assignment,
    DirectoryUpdate,
    Holdings,
    Member,
    Mode,
    ObjectInfo,
    ProtocolError,
    Report,
    Version,
    Wanted,
    gathering_seconds,
)
from nearcopy_coordinator.errors import ConflictError, NotFoundError
from nearcopy_coordinator.rollout.node_records import NodeRecord, Offer, Session
from nearcopy_coordinator.rollout.waves import EMPTY_SHARE, Rollout, Target

_NAMES_PER_PART = 2000  # of a report that is read in parts
_GATHERINGS_PER_KEEP_CHECK = 5
_COPIES_PER_ANSWER = 250_000  # An agent serves while it takes a share, so each so many add as long again.


@dataclass(frozen=True)
class RolloutPolicy:
    """How patient the coordinator is, in seconds, and how much of the fleet a wave takes."""

    grace: float = 60.0  # for a node to come back before it is planned around
    wave_fraction: float = 0.25
    wave_timeout: float = 300.0
    silence: float = 15.0  # for any word from an agent
    answer: float = 60.0  # for the answer to an assignment
    inventory_wait: float = 3.0  # after a start, for agents to say what they hold


class Push(NamedTuple):
    session: Session
    assignment: Assignment


class SetMode(NamedTuple):
    session: Session
    mode: Mode


class HangUp(NamedTuple):
    session: Session
    error: NearcopyError


class Step(NamedTuple):
    """What to do, in this order."""

    modes: list[SetMode]
    hang_ups: list[HangUp]
    update: DirectoryUpdate | None  # for every copy of the directory


def _parts(names: list[str], is_present: bool) -> Iterator[tuple[list[str], bool]]:
    for start in range(0, len(names), _NAMES_PER_PART):
        yield names[start : start + _NAMES_PER_PART], is_present


class Fleet:
    """Feed it events, then call ``step`` and ``pushes``. Events of a session that has ended are ignored."""

    def __init__(
        self,
        target: Target,
        catalog: Mapping[str, ObjectInfo],
        policy: RolloutPolicy,
        now: float,
        *,
        adaptive: bool = False,
        weighs_bytes: bool = False,
    ) -> None:
        """With ``adaptive``, nodes count requests and keep reactive copies."""
        self.nodes: dict[str, NodeRecord] = {}
        self.directory_ready = False  # until then the directory is too incomplete to hand out
        self._policy, self._started, self._adaptive = policy, now, adaptive
        self._weighs_bytes = weighs_bytes
        self._catalog, self._new_catalog = dict(catalog), dict(catalog)
        self._routes: dict[str, Routes] = {}
        self._new_routes: dict[str, Routes] = {}
        self._awaited: dict[str, int] = {}
        self._members: dict[str, Member] = {}  # as last published
        self._departed: list[Holdings] = []
        self._hang_ups: list[HangUp] = []
        self._modes_due: dict[Session, Mode] = {}
        self._published: Target | None = None
        self._adopt(target, None, now)

    def publish(self, target: Target, now: float) -> None:
        """A version was committed."""
        self._adopt(target, self.rollout, now)

    def _adopt(self, target: Target, previous: Rollout | None, now: float) -> None:
        self.target = target
        self.rollout: Rollout = Rollout(
            target, self._policy.wave_fraction, self._policy.wave_timeout, previous
        )
        for name in self.nodes.keys() - set(target.members):
            node = self.nodes[name]
            self._hang_up(node, NotFoundError(f"{quoted(name)} has left the topology"))
            self._departed.append(Holdings(name, (), node.published()))
            node.assign(EMPTY_SHARE)
            node.compare()
            del self.nodes[name]
            self._members.pop(name, None)
        self.nodes = {name: self.nodes.get(name) or NodeRecord(self._awaited, now) for name in target.members}
        for name, node in self.nodes.items():
            node.assign(target.share(name))
            counting = self._adaptive and target.topology.has_node(name)  # A pool's disk is no node.
            mode = Mode(counting and name not in target.drained, counting, counting and self._weighs_bytes)
            before, node.mode = node.mode, mode
            if node.session and node.mode != before:
                self._modes_due[node.session] = node.mode

    def catalogue(self, entries: Mapping[str, ObjectInfo]) -> None:
        """Catalog entries were committed. Purged copies stop counting at once."""
        purged = {
            name
            for name, info in entries.items()
            if info.generation != self._catalog.get(name, UNKNOWN).generation
        }
        self._catalog.update(entries)
        self._new_catalog.update(entries)
        for name in forgotten(self._catalog, entries):
            del self._catalog[name]
        for node in self.nodes.values():
            for name in node.present.keys() & purged:
                node.lose(name)

    def route(self, pool: str, routes: Routes) -> None:
        """A pool's reads are to be spread differently."""
        if routes is not (before := self._routes.get(pool)) and routes != before:
            self._routes[pool] = self._new_routes[pool] = routes

    def connect(self, name: str, url: str, version: Version | None, now: float) -> Session:
        if (node := self.nodes.get(name)) is None:
            raise NotFoundError(f"{quoted(name)} is not a node of the topology")
        if node.session and node.url != url:
            node.note_duplicate(url, now)
            raise ConflictError(f"the agent at {node.url} already speaks for {quoted(name)}")
        node.duplicates.pop(url, None)
        self._hang_up(node, ProtocolError("a newer stream has replaced this one"))
        if version != node.accepted:
            node.accepted = version
            node.accepted_share = node.share if version == self.target.version else None
        node.url, node.session = url, Session(name, now)
        self._modes_due[node.session] = node.mode
        return node.session

    def disconnect(self, session: Session) -> None:
        if node := self._node_of(session):
            node.session = None

    def report(self, session: Session, report: Report, now: float) -> None:
        for _ in self.read_report(session, report, now):
            pass

    def read_report(self, session: Session, report: Report, now: float) -> Iterator[int]:
        """``report`` in parts, between which other events may come. Yields the number of names in each."""
        node = self._node_of(session)
        if node is None or report.serial <= session.reports:
            return
        if report.serial > session.reports + 1:
            self._hang_up(node, ProtocolError("a report was skipped"))
            return
        gone = [*report.absent, *report.failed]
        if report.serial == 1:
            node.failed.clear()
            gone += filterfalse(report.present.__contains__, node.present)
        for part, is_present in chain(_parts([*report.present], True), _parts(gone, False)):
            if is_present:
                catalogued = filter(self._catalog.__contains__, part)
                purged = {n for n in catalogued if not self._catalog[n].is_current(report.present[n])}
                node.gain([*filterfalse(purged.__contains__, part)])
            for name in purged if is_present else part:
                node.lose(name)
            yield len(part)
            if node is not self._node_of(session):
                return
        session.reports, session.heard, node.last_live = report.serial, now, now
        session.avoids = report.avoids
        node.room, node.has_reported = report.room, True
        node.failed.update(report.failed)
        if (offer := session.offer) and report.answered == session.offers:
            session.offer, session.rejection = None, report.rejection
            if report.rejection:
                session.rejected = offer.version
            else:
                node.accepted, node.accepted_share, session.keep = offer.version, offer.share, offer.keep

    def step(self, now: float) -> Step:
        self._watch_liveness(now)
        self.directory_ready = (
            self.directory_ready
            or now >= self._started + self._policy.inventory_wait
            or all(node.live or name in self.target.lost for name, node in self.nodes.items())
        )
        hang_ups, self._hang_ups = self._hang_ups, []
        modes = [SetMode(*due) for due in self._modes_due.items() if self._node_of(due[0])]
        self._modes_due = {}
        return Step(modes, hang_ups, self._directory_update())

    def lost(self, now: float) -> frozenset[str]:
        """The nodes that a plan made now should leave out."""
        return frozenset(
            name
            for name, node in self.nodes.items()
            if not node.live
            and name not in self.target.drained
            and (name in self.target.lost or now - node.last_live >= self._policy.grace)
        )

    def converged(self) -> bool:
        def holds_its_share(name: str, node: NodeRecord) -> bool:
            if name in self.target.unplanned and not (node.live and self._is_directed(name)):
                return True
            if not node.live:
                return name in self.target.lost or name in self.target.drained
            current = node.accepted == self.target.version and name not in self.target.lost
            return current and not node.missing and not node.extra

        return self.target.shares is not None and all(map(holds_its_share, self.nodes, self.nodes.values()))

    def snapshot(self) -> DirectoryUpdate:
        """The directory as the updates so far have built it."""
        return self._snapshot([Holdings(name, node.published()) for name, node in self.nodes.items()])

    def snapshot_in_parts(self) -> Generator[None, None, DirectoryUpdate]:
        """``snapshot`` as of now. It yields after each node, where any event may come, but no ``step``."""
        holdings: list[Holdings] = []
        snapshot = self._snapshot(holdings)
        for name, node in [*self.nodes.items()]:
            holdings.append(Holdings(name, node.published()))
            if node.present:
                yield
        return snapshot

    def _snapshot(self, holdings: list[Holdings]) -> DirectoryUpdate:
        catalog, routes = dict(self._catalog), dict(self._routes)
        return DirectoryUpdate(True, self.target.topology, dict(self._members), holdings, catalog, routes)

    def _node_of(self, session: Session) -> NodeRecord | None:
        node = self.nodes.get(session.node)
        return node if node and node.session is session else None

    def _hang_up(self, node: NodeRecord, error: NearcopyError) -> None:
        if node.session:
            self._hang_ups.append(HangUp(node.session, error))
            node.session = None

    def _watch_liveness(self, now: float) -> None:
        # With nobody in reach the fault is more likely here than everywhere, so no grace runs out.
        cut_off = not any(node.live for node in self.nodes.values())
        for node in self.nodes.values():
            node.forget_duplicates(before=now - self._policy.silence)
            if node.live or cut_off:
                node.last_live = now
            if session := node.session:
                if session.is_waiting:  # The delay is the coordinator's own.
                    continue
                if now - session.heard > self._policy.silence:
                    self._hang_up(node, ProtocolError("the agent fell silent"))
                elif session.offer and now > session.offer.deadline:
                    self._hang_up(node, ProtocolError("the agent did not answer its assignment"))

    def _is_directed(self, name: str) -> bool:
        """Until it has had a plan from this store, a member with no demand keeps whatever it holds."""
        accepted = self.nodes[name].accepted
        ours = accepted is not None and accepted.incarnation == self.target.version.incarnation
        return ours or name not in self.target.unplanned

    def _is_done(self, name: str) -> bool:
        """Whether the next wave need not wait for this node."""
        node, version = self.nodes[name], self.target.version
        if not (node.session and node.live) or name in self.target.lost or node.session.rejected == version:
            return True
        return not self._is_directed(name) or (
            node.accepted == version and node.missing <= node.failed.keys()
        )

    def comparisons(self) -> Iterator[None]:
        """Compare each node that has a new share with what it holds, and yield after each."""
        for node in [node for node in self.nodes.values() if not node.is_compared]:
            node.compare()
            yield

    def pushes(self, now: float, is_informed: Callable[[Session], bool] = bool) -> Iterator[Push]:
        """The assignments that are due to agents that have the directory. A new version ends them."""
        if not self.directory_ready or (target := self.target).shares is None:
            return
        for node in self.nodes.values():
            node.compare()
        self.rollout.advance(self._is_done, now)
        for name, node in self.nodes.items():
            session = node.session
            if not (session and node.live) or session.offer or session.rejected == target.version:
                continue
            if not (self._is_directed(name) and is_informed(session)):
                continue
            # A lost node that is back keeps what it has until a plan includes it again.
            # One that follows no plan has nothing to disturb, and need not wait for its wave.
            if name in target.lost or not (node.accepted is None or self.rollout.admits(name)):
                continue
            if node.accepted != target.version or self._keeps_too_much(node, session, now):
                keep = [*filter(self._awaited.__contains__, node.unplanned)] if self._awaited else []
                session.offers, session.keep_checked = session.offers + 1, now
                deadline = now + self._policy.answer * (1 + len(node.share) / _COPIES_PER_ANSWER)
                session.offer = Offer(target.version, node.share, keep, deadline)
                yield Push(session, self._assignment(name, session.offers, keep))
                if self.target is not target:
                    return

    def _keeps_too_much(self, node: NodeRecord, session: Session, now: float) -> bool:
        """Resending the list only when it has halved keeps the traffic linear in its length."""
        if not session.keep:
            return session.keep is None
        pause = _GATHERINGS_PER_KEEP_CHECK * gathering_seconds(len(self.nodes))
        if self._awaited and now < session.keep_checked + pause:
            return False
        session.keep_checked, unplanned = now, node.unplanned
        return 2 * sum(name in self._awaited and name in unplanned for name in session.keep) <= len(
            session.keep
        )

    def _assignment(self, name: str, serial: int, keep: list[str]) -> Assignment:
        node = self.nodes[name]
        before, missing = node.accepted_share or EMPTY_SHARE, node.missing
        added = {
            item: Wanted(size, self.rollout.seeder(name, item) if item in missing else "")
            for item, size in node.share.items()
            if before.get(item) != size
        }
        return Assignment(
            serial,
            self.target.version,
            None if node.accepted_share is None else node.accepted,
            *self.target.capacity(name),
            added,
            [*(before.keys() - node.share.keys())],
            keep,
        )

    def _directory_update(self) -> DirectoryUpdate | None:
        changed = {
            name: Member(node.url, node.live)
            for name, node in self.nodes.items()
            if self._members.get(name) != (node.url, node.live)
        }
        self._members.update(changed)
        holdings, self._departed = self._departed, []
        for name, node in self.nodes.items():
            if node.changed:
                added = [*filter(node.present.__contains__, node.changed)]
                holdings.append(Holdings(name, added, [*node.changed.difference(added)]))
                node.changed = set()
        catalog, self._new_catalog = self._new_catalog, {}
        routes, self._new_routes = self._new_routes, {}
        before, self._published = self._published, self.target
        same = before is self.target or (before is not None and before.topology == self.target.topology)
        if same and not (changed or holdings or catalog or routes):
            return None
        topology = None if same else self.target.topology
        return DirectoryUpdate(False, topology, changed, holdings, catalog, routes)
