"""How much of each member a plan may use, where its drives hold less than its capacity, and when to replan.

A member's *room* is what its agent reports. Its *limit* is what a plan was made with, and is stored with
that plan. A member with no limit is planned to its capacity. Both are in the unit of the capacity.
"""

from collections.abc import Mapping

from nearcopy.fleet.protocol.pool_messages import capacities
from nearcopy.fleet.protocol.sync_messages import Room
from nearcopy.model import Topology
from nearcopy_coordinator.rollout.node_records import NodeRecord
from nearcopy_coordinator.rollout.waves import Target

# A room that has crept under its limit will creep on, so the next limit stays this far below it.
_HEADROOM = 0.04
# A limit rises only by this much. It is over twice the headroom, so that no wobble can go both ways.
_USEFUL_GROWTH = 0.1

Limits = Mapping[str, int]
# By member. None is from an agent that does not measure. A member that has not reported yet is absent.
Rooms = Mapping[str, Room | None]


def reported_rooms(nodes: Mapping[str, NodeRecord]) -> Rooms:
    return {name: node.room for name, node in nodes.items() if node.has_reported}


def amount(room: Room | None, *, counts_bytes: bool) -> int | None:
    """None if it is not known."""
    if room is None:
        return None
    return room.bytes if counts_bytes or not room.bytes else room.objects


def next_limit(capacity: int, limit: int, room: int | None) -> int:
    """For a plan made now, after one that was made with ``limit``."""
    if room is None:
        return capacity
    if room >= limit:
        return min(room, capacity) if room > limit * (1 + _USEFUL_GROWTH) else limit
    has_crept = room > limit * (1 - _HEADROOM)
    return room - int(room * _HEADROOM) if has_crept else room


def next_limits(topology: Topology, before: Limits, rooms: Rooms) -> dict[str, int]:
    """For a plan made now. A member that has not reported, as after a restart, keeps its limit."""
    limits = {}
    for name, (capacity, counts_bytes) in capacities(topology).items():
        limit = min(before.get(name, capacity), capacity)
        if name in rooms:
            limit = next_limit(capacity, limit, amount(rooms[name], counts_bytes=counts_bytes))
        if limit < capacity:
            limits[name] = limit
    return limits


class RoomWatch:
    """Finds the members whose room has called for another plan for a whole ``grace`` period."""

    def __init__(self, grace: float) -> None:
        self._grace = grace
        self._since: dict[tuple[str, bool], float] = {}  # by member, and whether its room has grown

    def due(
        self, target: Target, limits: Limits, nodes: Mapping[str, NodeRecord], now: float
    ) -> frozenset[str]:
        """``limits`` are those of ``target``'s plan."""
        left_out = target.drained | target.lost | target.unplanned
        since = {}
        for name, node in nodes.items():
            if not node.live or name in left_out:
                continue
            capacity, counts_bytes = target.capacity(name)
            limit, room = limits.get(name, capacity), amount(node.room, counts_bytes=counts_bytes)
            is_short = room is not None and room < limit and room < target.planned_room(name)
            has_grown = next_limit(capacity, limit, room) > limit
            if is_short or has_grown:
                since[name, has_grown] = self._since.get((name, has_grown), now)
        self._since = since
        return frozenset(name for (name, _), began in since.items() if now - began >= self._grace)
