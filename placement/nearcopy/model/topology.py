"""The hierarchy of cache nodes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple
from unicodedata import normalize

import numpy as np

from nearcopy.arrays import Flags, Floats, Ids, Ints, frozen
from nearcopy.errors import InputError, quoted
from nearcopy.model import checks
from nearcopy.model.mirrors import Mirror, check_mirrors
from nearcopy.model.pools import Pool
from nearcopy.model.rules import Exclude, Pin, Rule


@dataclass(frozen=True)
class Node:
    """A cache. ``site`` names the Ray machines that should do its share of the planning.

    ``uplink`` weighs its share of the egress against other nodes', in any unit. None counts as 1.
    """

    name: str
    capacity: int
    site: str | None = None
    uplink: float | None = None

    def __post_init__(self) -> None:
        checks.check_name(self.name, "a node")
        checks.check_number(
            self.capacity, f"the capacity of {quoted(self.name)}", checks.MAX_CAPACITY, whole=True
        )
        object.__setattr__(self, "capacity", int(self.capacity))
        _check_site(self)
        if self.uplink is not None:
            checks.check_uplink(self.uplink, self.name)


@dataclass(frozen=True)
class Group:
    """``latency`` applies between two nodes whose lowest common group this is.

    ``site`` is the default for every node below.
    """

    name: str
    latency: float
    children: tuple[Group | Node, ...]
    site: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "children", tuple(self.children))
        checks.check_name(self.name, "a group")
        checks.check_number(self.latency, f"the latency of {quoted(self.name)}", checks.MAX_LATENCY)
        _check_site(self)
        if not self.children:
            raise InputError(f"the group {quoted(self.name)} has no children", "add one, or remove the group")
        for child in self.children:
            check_descent(child, self.latency, self.name)


def _check_site(entry: Group | Node) -> None:
    if entry.site is not None:
        checks.check_name(entry.site, f"the site of {quoted(entry.name)}")


def check_descent(child: Group | Node, above: float, group: str | None) -> None:
    """``above`` is the latency of the child's ``group``, or of the origin if it has none."""
    if isinstance(child, Group) and child.latency > above:
        owner = "the origin" if group is None else f"its group {quoted(group)}"
        raise InputError(
            f"the latency of {quoted(child.name)} ({child.latency:g}) is above that of {owner} ({above:g})",
            "latency must not rise going down",
        )


def _loosely(name: object) -> str:
    """A name without its case, accents and punctuation."""
    return "".join(filter(str.isalnum, normalize("NFKD", str(name)).casefold()))


class Tree(NamedTuple):
    """A topology as arrays over its vertices, groups and nodes alike.

    Vertices are numbered in preorder with siblings in name order, so the root is 0, and
    the vertices under ``v`` are ``v`` to ``end[v] - 1``.
    """

    parent: Ids  # -1 for the root
    end: Ids
    depth: Ids
    is_node: Flags
    latency: Floats  # 0 for a node
    miss: Floats  # the least that a request pays once it leaves the vertex
    capacity: Ints  # a group's is the sum of its nodes'


class _Visit(NamedTuple):
    entry: Group | Node
    parent: int
    depth: int
    site: str | None


@dataclass(frozen=True)
class Topology:
    """Cache nodes in a tree of groups. A request that no node can serve costs ``origin_latency``.

    >>> fleet = Topology(Group("eu", 10, (Node("ams", 2), Node("fra", 2))), origin_latency=200)
    >>> fleet.nodes, fleet.latency("ams", "fra")
    (('ams', 'fra'), 10.0)
    """

    root: Group | Node
    origin_latency: float
    unit: Literal["objects", "bytes"] = "objects"
    pools: tuple[Pool, ...] = ()
    rules: tuple[Rule, ...] = ()
    mirrors: tuple[Mirror, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "pools", tuple(self.pools))
        object.__setattr__(self, "rules", tuple(self.rules))
        object.__setattr__(self, "mirrors", tuple(self.mirrors))
        check_mirrors(self.mirrors)
        checks.check_number(self.origin_latency, "origin_latency", checks.MAX_LATENCY)
        check_descent(self.root, self.origin_latency, None)
        if self.unit not in ("objects", "bytes"):
            raise InputError(f"the unit {quoted(self.unit)} is unknown", "use 'objects' or 'bytes'")
        disks = [disk.name for pool in self.pools for disk in pool.disks]
        checks.check_unique([*self.names, *disks], "group, node and disk")
        checks.check_unique((pool.name for pool in self.pools), "pool")
        checks.check_unique((rule.name for rule in self.rules), "rule")
        total = sum(visit.entry.capacity for visit in self._visits if isinstance(visit.entry, Node))
        checks.check_number(total, "the total capacity", checks.MAX_CAPACITY)
        for rule in self.rules:
            self.check_target(rule)

    def check_target(self, rule: Rule) -> None:
        """Refuse a rule that names a node or group that this topology lacks."""
        if isinstance(rule, Pin) and not self.has_node(rule.node):
            target = f"{quoted(rule.node)}, which is not a node"
        elif isinstance(rule, Exclude) and rule.group not in self.vertices:
            target = f"{quoted(rule.group)}, which is not a group or node"
        else:
            return
        raise InputError(f"the rule {quoted(rule.name)} names {target} of the topology", "correct the name")

    @cached_property
    def _visits(self) -> tuple[_Visit, ...]:
        visits: list[_Visit] = []
        stack = [_Visit(self.root, -1, 0, self.root.site)]
        while stack:
            visit = stack.pop()
            if visit.depth > checks.MAX_DEPTH or len(visits) >= checks.MAX_VERTICES:
                raise checks.too_large()
            if isinstance(visit.entry, Group):
                for child in sorted(visit.entry.children, key=lambda entry: entry.name, reverse=True):
                    stack.append(_Visit(child, len(visits), visit.depth + 1, child.site or visit.site))
            visits.append(visit)
        return tuple(visits)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The name of each vertex of ``tree``."""
        return tuple(visit.entry.name for visit in self._visits)

    @cached_property
    def sites(self) -> tuple[str | None, ...]:
        """The site of each vertex of ``tree``: its own, or that of the nearest group that has one."""
        return tuple(visit.site for visit in self._visits)

    @cached_property
    def vertices(self) -> Mapping[str, int]:
        """The vertex of each group and node."""
        return {name: vertex for vertex, name in enumerate(self.names)}

    @cached_property
    def nodes(self) -> tuple[str, ...]:
        """The names of the nodes, with those of one group next to each other."""
        return tuple(visit.entry.name for visit in self._visits if isinstance(visit.entry, Node))

    @cached_property
    def egress_shares(self) -> Floats:
        """Each of ``nodes``' even share of all that they send each other, by uplink. They add up to 1."""
        uplinks = np.array([v.entry.uplink or 1 for v in self._visits if isinstance(v.entry, Node)], float)
        uplinks /= uplinks.sum()
        return frozen(uplinks)

    @cached_property
    def tree(self) -> Tree:
        entries = [visit.entry for visit in self._visits]
        parent = np.array([visit.parent for visit in self._visits], np.int32)
        depth = np.array([visit.depth for visit in self._visits], np.int32)
        is_node = np.array([isinstance(entry, Node) for entry in entries])
        latency = np.array([entry.latency if isinstance(entry, Group) else 0 for entry in entries], float)
        capacity = np.array([entry.capacity if isinstance(entry, Node) else 0 for entry in entries], np.int64)
        end = np.arange(1, len(entries) + 1, dtype=np.int32)
        for vertex in range(len(entries) - 1, 0, -1):
            capacity[parent[vertex]] += capacity[vertex]
            end[parent[vertex]] = max(end[parent[vertex]], end[vertex])
        miss = np.where(parent < 0, float(self.origin_latency), latency[parent])
        tree = Tree(parent, end, depth, is_node, latency, miss, capacity)
        for array in tree:
            frozen(array)
        return tree

    def has_node(self, name: str) -> bool:
        return name in self.vertices and isinstance(self._visits[self.vertices[name]].entry, Node)

    def vertex(self, node: str) -> int:
        if not self.has_node(node):
            alike = [name for name in self.nodes if _loosely(name) == _loosely(node)]
            remedy = f"did you mean {alike[0]!a}?" if alike else "correct the name, or add the node"
            raise InputError(f"{quoted(node)} is not a node of the topology", remedy)
        return self.vertices[node]

    def capacity(self, node: str) -> int:
        return int(self.tree.capacity[self.vertex(node)])

    def ancestry(self, node: str) -> Iterator[int]:
        """The vertices from ``node`` up to the root."""
        vertex = self.vertex(node)
        while vertex >= 0:
            yield vertex
            vertex = self._visits[vertex].parent

    def latency(self, source: str, target: str) -> float:
        """What a request at the node ``source`` pays for a copy on the node ``target``."""
        tree, far = self.tree, self.vertex(target)
        return float(tree.latency[next(v for v in self.ancestry(source) if v <= far < tree.end[v])])

    def latencies(self, source: str) -> Floats:
        """The latency from the node ``source`` to each of ``nodes``."""
        tree, latencies = self.tree, np.empty(len(self.names))
        for vertex in reversed(list(self.ancestry(source))):
            latencies[vertex : tree.end[vertex]] = tree.latency[vertex]
        return latencies[tree.is_node]

    def with_capacities(self, capacities: Mapping[str, int]) -> Topology:
        """The same fleet with some nodes resized. A capacity of 0 drains a node."""
        for node in capacities:
            self.vertex(node)

        def resized(entry: Group | Node) -> Group | Node:
            if isinstance(entry, Node):
                return replace(entry, capacity=capacities.get(entry.name, entry.capacity))
            return replace(entry, children=tuple(map(resized, entry.children)))

        return replace(self, root=resized(self.root))
