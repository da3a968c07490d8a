"""What the planning process has yet to be told: the agents' counts, and the copies that came and went."""

import sys
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import msgpack

from nearcopy.adaptive.cache import Margins
from nearcopy.adaptive.tally import Asked, AskedColumns, Tally
from nearcopy.fleet.protocol.directory import Directory
from nearcopy.fleet.protocol.sync_messages import Traffic
from nearcopy.holders.entries import EntryChanges

# Each node has a budget of its own, so that a crawler at one cannot crowd out the counts of the others.
FLEET_BYTES, _NODE_BYTES = 256 << 20, 2 << 20
_MOST_CHANGES, _MOST_STEPS = 4_000_000, 20_000  # beyond which the whole table is sent instead


class PeriodCounts(NamedTuple):
    """Reports stay packed: only the planning process pays for their names."""

    packed: dict[str, bytearray]  # by node, for ``unpack``
    margins: dict[str, Margins]
    requests: int

    @property
    def size(self) -> int:
        return sum(map(len, self.packed.values()))


def unpack(packed: bytearray) -> Iterator[AskedColumns]:
    """An object may be in several of the parts."""
    unpacker = msgpack.Unpacker(max_buffer_size=len(packed))
    unpacker.feed(packed)
    return (AskedColumns(*columns) for columns in unpacker)


def _pack(asked: AskedColumns) -> bytes:
    return bytes(msgpack.packb((asked.names, asked.requests, asked.sizes, asked.unread)))


class Period:
    def __init__(self) -> None:
        self._packed: dict[str, bytearray] = {}
        self._margins: dict[str, Margins] = {}
        self._requests: dict[str, int] = {}

    @property
    def has_requests(self) -> bool:
        return bool(self._requests)

    def add(self, node: str, traffic: Traffic, fleet_size: int) -> None:
        planned, reactive = self._margins.get(node, Margins())
        self._margins[node] = Margins(planned + traffic.margins.planned, reactive + traffic.margins.reactive)
        if not (asked := AskedColumns.of(traffic.asked)):
            return
        self._requests[node] = self._requests.get(node, 0) + sum(asked.requests)
        packed, budget = (
            self._packed.setdefault(node, bytearray()),
            min(FLEET_BYTES // fleet_size, _NODE_BYTES),
        )
        packed += _pack(asked)
        if len(packed) > budget:
            self._packed[node] = _condensed(packed, budget // 2)

    def take(self, nodes: Iterable[str]) -> PeriodCounts:
        """What ``nodes`` have reported. The next period begins."""
        margins = {node: self._margins.get(node, Margins()) for node in nodes}
        packed = {node: counts for node, counts in self._packed.items() if node in margins}
        requests = sum(self._requests[node] for node in packed)
        self._packed, self._margins, self._requests = {}, {}, {}
        return PeriodCounts(packed, margins, requests)


def tallied(packed: bytearray) -> dict[str, Asked]:
    """One count for each object."""
    tally = Tally(sys.maxsize)
    for part in unpack(packed):
        for row in part.rows():
            tally.add(*row)
    return tally.take()


def _condensed(packed: bytearray, budget: int) -> bytearray:
    """The least requested objects are forgotten until the rest fit."""
    ranked = sorted(tallied(packed).items(), key=lambda entry: entry[1].requests)
    while len(result := _pack(AskedColumns.of(dict(ranked)))) > budget and ranked:
        ranked = ranked[len(ranked) // 4 + 1 :]
    return bytearray(result)


class CopyChanges(NamedTuple):
    from_nothing: bool  # whether to forget all copies first
    steps: list[EntryChanges]


class CopyLog:
    """Keeps nothing until it is first taken from."""

    def __init__(self, directory: Directory) -> None:
        self._directory = directory
        self._steps: list[EntryChanges] | None = None
        self._size = 0

    def note(self, changes: EntryChanges, *, renumbered: bool) -> None:
        self._size += changes.size
        if self._steps is None or renumbered or self._size > _MOST_CHANGES or len(self._steps) > _MOST_STEPS:
            self._steps = None
        elif changes.size:
            self._steps.append(changes)

    def take(self, *, from_nothing: bool) -> CopyChanges:
        """The changes since the last call, or else all copies."""
        steps, self._steps, self._size = self._steps, [], 0
        if steps is None or from_nothing:
            return CopyChanges(True, [EntryChanges(self._directory.table.entries())])
        return CopyChanges(False, steps)
