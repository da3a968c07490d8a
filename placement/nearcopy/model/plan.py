"""Which node holds which object."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nearcopy.arrays import Ids, frozen, pair_keys, run_starts
from nearcopy.errors import InputError
from nearcopy.model.names import among, canonical, encode


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """A set of copies, sorted by node and then object. Build it with ``from_rows`` or ``from_ids``.

    >>> plan = Plan.from_rows([("fra", "a"), ("ams", "b"), ("ams", "a")])
    >>> plan.contents("ams"), plan.holders("a")
    (('a', 'b'), ('ams', 'fra'))
    """

    nodes: tuple[str, ...]  # only those that hold a copy
    objects: tuple[str, ...]
    node_ids: Ids
    object_ids: Ids

    @classmethod
    def from_rows(cls, rows: Iterable[tuple[str, str]]) -> Plan:
        """From (node, object) rows. A repeated row is one copy."""
        listed = list(rows)
        nodes, node_ids = encode([row[0] for row in listed])
        objects, object_ids = encode([row[1] for row in listed])
        return cls.from_ids(nodes, objects, node_ids, object_ids)

    @classmethod
    def from_ids(
        cls, nodes: Sequence[str], objects: Sequence[str], node_ids: ArrayLike, object_ids: ArrayLike
    ) -> Plan:
        """From columns with one entry per copy, whose ids index ``nodes`` and ``objects``."""
        nodes, node_ids = canonical(nodes, node_ids, "a node")
        objects, object_ids = canonical(objects, object_ids, "an object")
        if len(node_ids) != len(object_ids):
            raise InputError("the columns of the plan differ in length")
        keys = np.sort(pair_keys(node_ids, object_ids))
        keys = keys[run_starts(keys)]
        return cls(nodes, objects, frozen((keys >> 32).astype(np.int32)), frozen(keys.astype(np.int32)))

    def contents(self, node: str) -> tuple[str, ...]:
        """The objects on ``node``, sorted."""
        index = _find(self.nodes, node)
        start, stop = np.searchsorted(self.node_ids, np.array([index, index + 1], np.int32))
        return tuple(self.objects[i] for i in self.object_ids[start:stop].tolist())

    def holders(self, name: str) -> tuple[str, ...]:
        """The nodes that hold the object ``name``, sorted. This scans the whole plan."""
        return tuple(self.nodes[i] for i in self.node_ids[self.object_ids == _find(self.objects, name)])

    def __len__(self) -> int:
        return len(self.node_ids)

    def __iter__(self) -> Iterator[tuple[str, str]]:
        rows = zip(self.node_ids.tolist(), self.object_ids.tolist(), strict=True)
        return ((self.nodes[node], self.objects[item]) for node, item in rows)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Plan)
            and (self.nodes, self.objects) == (other.nodes, other.objects)
            and np.array_equal(self.node_ids, other.node_ids)
            and np.array_equal(self.object_ids, other.object_ids)
        )

    def __repr__(self) -> str:
        return f"<Plan: {len(self):,} copies of {len(self.objects):,} objects on {len(self.nodes):,} nodes>"


def copies_on(plan: Plan, nodes: Iterable[str]) -> Plan:
    kept = among(plan.nodes, nodes)[plan.node_ids]
    return Plan.from_ids(plan.nodes, plan.objects, plan.node_ids[kept], plan.object_ids[kept])


def _find(names: tuple[str, ...], name: str) -> int:
    index = bisect_left(names, name)
    return index if names[index : index + 1] == (name,) else -1
