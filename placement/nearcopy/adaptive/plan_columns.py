"""A plan as integer columns, what changes from one to the next, and the planner's view of them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from nearcopy.adaptive.name_table import NameTable
from nearcopy.arrays import Flags, Ids, Ints, pair_keys, run_starts
from nearcopy.holders.entries import NO_ENTRIES, find
from nearcopy.model import Plan


class ShareChange(NamedTuple):
    """How one node's share of a plan changes. A copy whose size has changed is added again."""

    added: Sequence[str]
    sizes: Sequence[int]  # of those added; 0 where it is not known
    removed: Sequence[str] = ()

    def applied_to(self, share: Mapping[str, int]) -> dict[str, int]:
        changed = dict(share)
        for name in self.removed:
            del changed[name]
        changed.update(zip(self.added, self.sizes, strict=True))
        return changed


class PlanColumns(NamedTuple):
    """One row per copy. Ids are those of two name tables, one of nodes and one of objects."""

    pairs: Ints = NO_ENTRIES  # of object and node, ascending
    sizes: Ints = NO_ENTRIES

    @classmethod
    def of(cls, nodes: Ids, objects: Ids, sizes: Ints) -> "PlanColumns":
        order = (pairs := pair_keys(objects, nodes)).argsort()
        return cls(pairs[order], sizes[order].clip(0))

    @property
    def nodes(self) -> Ids:
        return self.pairs.astype(np.int32)

    @property
    def objects(self) -> Ids:
        return (self.pairs >> 32).astype(np.int32)

    def where(self, rows: Flags) -> "PlanColumns":
        return PlanColumns(self.pairs[rows], self.sizes[rows])

    def named(self, nodes: NameTable, objects: NameTable) -> Plan:
        return Plan.from_ids(nodes.names.tolist(), objects.names.tolist(), self.nodes, self.objects)

    def changes_to(self, new: "PlanColumns", nodes: NameTable, objects: NameTable) -> dict[str, ShareChange]:
        """By node, for those whose share changes."""
        places, same = find(self.pairs, new.pairs)
        removed = np.ones(len(self.pairs), np.bool_)
        removed[places[same]] = False
        same[same] = self.sizes[places[same]] == new.sizes[same]
        changes = {
            nodes.names[node]: ShareChange(objects.names_of(part.objects), part.sizes.tolist())
            for node, part in new.where(~same).by_node()
        }
        for node, part in self.where(removed).by_node():
            change = changes.get(name := nodes.names[node], ShareChange((), ()))
            changes[name] = change._replace(removed=objects.names_of(part.objects))
        return changes

    def by_node(self) -> Iterator[tuple[int, "PlanColumns"]]:
        order = self.nodes.argsort(kind="stable")
        nodes = self.nodes[order]
        starts = run_starts(nodes)
        for node, rows in zip(nodes[starts].tolist(), np.split(order, starts)[1:], strict=True):
            yield node, PlanColumns(self.pairs[rows], self.sizes[rows])
