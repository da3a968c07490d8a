"""From one revision to the next: which parts a change touches, and what becomes of each.

The caches are one part and each pool is another. These functions block, so call them off the event loop.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from nearcopy.errors import InputError, quoted
from nearcopy.fleet.protocol.pool_messages import members
from nearcopy.fleet.protocol.status_messages import PlanSummary
from nearcopy.fleet.protocol.sync_messages import Version
from nearcopy.fleet.protocol.wire import decode_topology
from nearcopy.model import Pool, Topology
from nearcopy.model.pools import PoolPlan
from nearcopy_coordinator.planning.messages import Job, PoolJob
from nearcopy_coordinator.planning.process_handle import Planner
from nearcopy_coordinator.rollout.pool_routes import Routing, routing_of
from nearcopy_coordinator.rollout.rooms import Limits, Rooms, next_limits
from nearcopy_coordinator.rollout.waves import Share, Target
from nearcopy_coordinator.storage import table_encoding
from nearcopy_coordinator.storage.database import Revision
from nearcopy_coordinator.storage.table_encoding import StoredPlan


@dataclass(frozen=True)
class Change:
    """What is to differ from the current version. With nothing set it asks for a new plan alone."""

    topology: bytes | None = None
    uploads: Sequence[bytes] | None = None  # serialized DemandRows
    drain: frozenset[str] = frozenset()
    undrain: frozenset[str] = frozenset()
    pool_uploads: Sequence[bytes] = ()  # serialized PoolDemandRows
    plan_uploads: Sequence[bytes] = ()  # serialized PlanRows, made for `uploads`


def apply_change(
    base: Revision,
    change: Change,
    lost: frozenset[str],
    returned: Mapping[str, Sequence[str]],
    rooms: Rooms,
    planner: Planner,
    loop: str,
    now: float,
) -> Revision:
    """Plan the parts that ``change``, ``lost`` or ``rooms`` touch.

    ``returned`` is what lost members came back with.
    """
    topology = decode_topology(encoded := change.topology or base.topology)
    drained = _drained(base, change, topology)
    lost = lost.intersection(members(topology)) - drained
    closed = drained | lost
    flipped = closed ^ (base.drained | base.lost)
    limits = _without(next_limits(topology, _limits_in_unit(base, topology), rooms), closed)
    if change.plan_uploads:  # It is taken as it is. If it does not fit, the next plan is soon due.
        limits = _without(limits, topology.nodes)
    resized = frozenset(name for name, _ in limits.items() ^ base.limits.items())
    changed = (flipped | resized) - _unplanned(base, topology)
    asked_for = change == Change() and not changed

    def touched(names: Iterable[str]) -> bool:
        return asked_for or encoded != base.topology or not changed.isdisjoint(names)

    new = replace(base, summary=unchanged_summary(base.summary), topology=encoded, drained=drained)
    disks = {pool.name: [disk.name for disk in pool.disks] for pool in topology.pools}
    settled = {p.name: p for p in new.summary.pools if p.name in disks and not touched(disks[p.name])}
    if change.pool_uploads or len(settled) < len(base.summary.pools):
        pool_job = PoolJob(encoded, base.pools, change.pool_uploads, settled, closed, returned, limits)
        placed = planner.run(pool_job)
        new = replace(new, summary=replace(new.summary, pools=placed.summaries), pools=placed.pools)
    if change.uploads is not None or (base.demand is not None and touched(topology.nodes)):
        job = Job(
            topology=encoded,
            demand=base.demand if change.uploads is None else None,
            uploads=change.uploads,
            previous=base.plan,
            closed=closed.intersection(topology.nodes),
            returned={node: names for node, names in returned.items() if topology.has_node(node)},
            reactive=base.reactive if change.uploads is None else {},
            loop=loop,
            plan_uploads=change.plan_uploads,
            limits={node: limit for node, limit in limits.items() if topology.has_node(node)},
        )
        summary, demand, plan, prices = planner.run(job)
        summary = replace(summary, pools=new.summary.pools)
        new = replace(new, summary=summary, demand=demand, plan=plan, prices=prices, reactive=job.reactive)
    lost -= _unplanned(new, topology)
    limits = _without(limits, _unplanned(new, topology))
    reason = _reason(base, change, lost, limits, changed - flipped)
    summary = replace(new.summary, version=None, proposal="", reason=reason, created=now)
    return replace(new, summary=summary, lost=lost, limits=limits)


def _limits_in_unit(base: Revision, topology: Topology) -> Limits:
    """The limits of ``base``, unless ``topology`` counts in another unit."""
    if base.limits and decode_topology(base.topology).unit != topology.unit:
        return {}
    return base.limits


def _without(limits: Limits, names: Iterable[str]) -> Limits:
    return {name: limits[name] for name in limits.keys() - names}


def roll_back_to(old: Revision, current: Revision, held: Target, now: float) -> Revision:
    """A revision that restores ``old`` after ``current``. Its moves are counted against ``held``."""
    target = target_of(held.version.incarnation, old)

    def new_copies(names: Iterable[str]) -> list[int]:
        shares = ((target.share(name), held.share(name)) for name in names)
        return [share[item] for share, before in shares for item in share.keys() - before.keys()]

    sizes = new_copies(target.topology.nodes)
    moves = {pool.name: len(new_copies(disk.name for disk in pool.disks)) for pool in target.topology.pools}
    summary = replace(
        old.summary,
        proposal="",
        reason=f"rollback to {old.summary.version}",
        created=now,
        cost_before=current.summary.cost if old.demand == current.demand and not old.reactive else None,
        moves=len(sizes),
        move_bytes=sum(sizes),
        pools=tuple(replace(p, served_before=None, moves=moves[p.name]) for p in old.summary.pools),
    )
    return replace(old, summary=summary)


def unchanged_summary(summary: PlanSummary) -> PlanSummary:
    """The summary of keeping a plan as it is."""
    pools = tuple(replace(pool, served_before=pool.served, moves=0) for pool in summary.pools)
    return replace(summary, cost_before=summary.cost, moves=0, move_bytes=0, pools=pools)


def _node_shares(plan: StoredPlan | None, before: tuple[Revision, Target] | None) -> Mapping[str, Share]:
    if plan is None:
        return {}
    if before and (old := before[0].plan) and old == (plan.table, plan.changes[: len(old.changes)]):
        shares = {
            node: share for node, share in (before[1].shares or {}).items() if node not in before[1].disks
        }
        return table_encoding.changed_shares(shares, plan.changes[len(old.changes) :])
    return table_encoding.decode_shares(plan)


def target_of(incarnation: str, revision: Revision, before: tuple[Revision, Target] | None = None) -> Target:
    """If the plan continues that of a revision ``before``, only its changes are decoded."""
    assert revision.summary.version is not None
    topology = decode_topology(revision.topology)
    pools = {name: tables.plan for name, tables in table_encoding.decode_pools(revision.pools).items()}
    on_disks: dict[str, dict[str, int]] = defaultdict(dict)
    for plan in pools.values():
        for disk, name, _ in plan:
            on_disks[disk][name] = 0  # A pool's demand gives no sizes.
    on_nodes = _node_shares(revision.plan, before)

    def routing(pool: Pool) -> Routing:
        usable = [disk for disk in pool.disks if disk.name not in revision.drained | revision.lost]
        return routing_of(pools.get(pool.name, PoolPlan.from_rows([])), usable)

    return Target(
        Version(incarnation, revision.summary.version),
        topology,
        None if revision.plan is None and not pools else {**on_nodes, **on_disks},
        revision.drained,
        revision.lost,
        pools,
        {pool.name: routing(pool) for pool in topology.pools},
        _unplanned(revision, topology),
    )


def _unplanned(revision: Revision, topology: Topology) -> frozenset[str]:
    planned = {pool.name for pool in revision.summary.pools}
    disks = [disk.name for pool in topology.pools if pool.name not in planned for disk in pool.disks]
    return frozenset([*disks, *(topology.nodes if revision.plan is None else ())])


def _drained(base: Revision, change: Change, topology: Topology) -> frozenset[str]:
    known = frozenset(members(topology))
    for name in sorted((change.drain | change.undrain) - known):
        topology.vertex(name)  # Raises, with a hint.
    if both := change.drain & change.undrain:
        raise InputError(f"{quoted(min(both))} is to be both drained and undrained", "ask for one")
    return ((base.drained | change.drain) - change.undrain) & known


def _reason(
    base: Revision, change: Change, lost: frozenset[str], limits: Limits, resized: frozenset[str]
) -> str:
    def listed(verb: str, nodes: frozenset[str]) -> str:
        others = f" and {len(nodes) - 1} more" if len(nodes) > 1 else ""
        return f"{verb} {min(nodes)}{others}" if nodes else ""

    is_new_topology = change.topology not in (None, base.topology)
    if is_new_topology or change.plan_uploads:  # These change limits where no room has changed.
        resized = frozenset()
    shrunk = frozenset(n for n in resized if limits.get(n, math.inf) < base.limits.get(n, math.inf))
    parts = (
        "new topology" if is_new_topology else "",
        "new demand" if change.uploads is not None else "",
        "given plan" if change.plan_uploads else "",
        "new pool demand" if change.pool_uploads else "",
        listed("drain", change.drain),
        listed("undrain", change.undrain),
        listed("lost", lost - base.lost),
        listed("regained", base.lost - lost - change.drain),
        listed("less room on", shrunk),
        listed("more room on", resized - shrunk),
    )
    return ", ".join(filter(None, parts)) or "replan"
