"""Naive twins, written from the paper's definitions. They share no code with the planner."""

import itertools
import math
from collections import Counter

from nearcopy.model import Exclude, Group, Node, Pin


def nodes_under(entry):
    return [entry] if isinstance(entry, Node) else [n for child in entry.children for n in nodes_under(child)]


def paths(topology):
    """For each group and node, the entries from the root down to it. In preorder, siblings by name."""
    found = {}

    def visit(path):
        found[path[-1].name] = path
        for child in sorted(getattr(path[-1], "children", ()), key=lambda entry: entry.name):
            visit((*path, child))

    visit((topology.root,))
    return found


def true_cost(topology, demand, copies):
    """Section 2.2: each request pays the diameter of the lowest hierarchy around it that has a copy."""
    where, total = paths(topology), 0
    covered = {(entry.name, name) for home, name in copies for entry in where[home]}
    for node, name, count in demand:
        around = [entry for entry in where[node] if (entry.name, name) in covered]
        total += count * (getattr(around[-1], "latency", 0) if around else topology.origin_latency)
    return total


def true_egress(topology, demand, copies):
    """What each node sends: a request that its own node cannot serve is split among the nearest holders."""
    where, sent = paths(topology), dict.fromkeys(topology.nodes, 0.0)
    for node, name, count in demand:
        holders = [home for home, held in copies if held == name]
        if holders and node not in holders:
            far = {h: [e for e in where[node] if e in where[h]][-1].latency for h in holders}
            nearest = [holder for holder in holders if far[holder] == min(far.values())]
            for holder in nearest:
                sent[holder] += count / len(nearest)
    return sent


def true_ratio(topology, demand, copies):
    sent = true_egress(topology, demand, list(copies))
    uplinks = {node.name: node.uplink or 1 for node in nodes_under(topology.root)}
    per_uplink = sum(sent.values()) / sum(uplinks.values())
    return max(sent[node] / uplinks[node] for node in sent) / per_uplink if per_uplink else 0


def in_bytes(demand):
    """The demand with each byte as a request."""
    sizes = dict(zip(demand.objects, demand.sizes.tolist(), strict=True))
    return type(demand).from_rows([(node, name, count * sizes[name]) for node, name, count in demand], sizes)


def is_valid(topology, demand, copies):
    where, sizes = paths(topology), dict(zip(demand.objects, demand.sizes.tolist(), strict=True))
    load = Counter()
    for node, name in copies:
        load[node] += max(1, sizes.get(name, 0)) if topology.unit == "bytes" else 1
    if any(load[node] > where[node][-1].capacity for node in load):
        return False
    for rule in topology.rules:
        for name in [rule.object] if rule.object else filter(rule.covers, demand.objects):
            holders = [[entry.name for entry in where[node]] for node, held in copies if held == name]
            if isinstance(rule, Pin):
                kept = any(path[-1] == rule.node for path in holders)
            elif isinstance(rule, Exclude):
                kept = not any(rule.group in path for path in holders)
            else:
                depth = math.inf if rule.depth is None else rule.depth
                kept = len({path[min(depth, len(path) - 1)] for path in holders}) >= rule.copies
            if not kept:
                return False
    return True


def valid_plans(topology, demand):
    def contents(node):
        most = min(node.capacity, len(demand.objects))
        return [
            [(node.name, name) for name in names]
            for count in range(most + 1)
            for names in itertools.combinations(demand.objects, count)
            if is_valid(unruled, demand, [(node.name, name) for name in names])
        ]

    unruled = type(topology)(topology.root, topology.origin_latency, topology.unit)
    for parts in itertools.product(*map(contents, nodes_under(topology.root))):
        copies = [copy for part in parts for copy in part]
        if not topology.rules or is_valid(topology, demand, copies):
            yield copies


def brute_force(topology, demand):
    """The least cost, or None if no plan is valid."""
    return min(
        (true_cost(topology, demand, copies) for copies in valid_plans(topology, demand)), default=None
    )


class Paper:
    """Figures 1 to 3, one swap at a time. A copy is (home, object), and the object None is a dummy.

    The paper leaves ties open; here they go by name, as the planner's do.
    """

    def __init__(self, topology, demand, amortize):
        self.where, self.amortize, self.origin = paths(topology), amortize, topology.origin_latency
        self.order = {name: index for index, name in enumerate(self.where)}
        self.objects, self.frequency = demand.objects, Counter()
        for node, name, count in demand:
            for entry in self.where[node]:
                self.frequency[entry.name, name] += int(count)
        copies, _ = self.place(topology.root)
        self.copies = sorted(copy for copy in copies if copy[1] is not None)

    def step(self, hierarchy):
        path = self.where[hierarchy]
        return (path[-2].latency if len(path) > 1 else self.origin) - getattr(path[-1], "latency", 0)

    def value(self, hierarchy, name):
        return self.frequency[hierarchy, name] * self.step(hierarchy)

    def benefits(self, top, copies):
        """Greedy elimination: a copy's benefit is what its removal costs when its turn comes."""
        depth, benefit, primaries = len(self.where[top]) - 1, {}, set()
        for name in {name for _, name in copies if name is not None}:
            left = [copy for copy in copies if copy[1] == name]

            def loss(copy, left=left, name=name):
                others = {entry.name for other in left if other != copy for entry in self.where[other[0]]}
                alone = [entry.name for entry in self.where[copy[0]][depth:] if entry.name not in others]
                return sum(self.value(hierarchy, name) for hierarchy in alone)

            while left:
                victim = min(left, key=lambda copy: (loss(copy), -self.order[copy[0]]))
                benefit[victim] = loss(victim)
                left.remove(victim)
            primaries.add(victim)
        return benefit, primaries

    def place(self, entry):
        here, copies, potential = entry.name, [], 0
        if isinstance(entry, Group):
            for child in entry.children:
                below, spare = self.place(child)
                copies, potential = copies + below, potential + spare
        else:
            copies = [(here, None)] * entry.capacity
        # A hierarchy as slow as its parent is only a part of that parent.
        if self.step(here) == 0:
            return copies, potential
        delta = sum(self.value(here, name) for name in self.missing(copies))
        while copies:
            benefit, primaries = self.benefits(here, copies)

            def last_to_keep(copy, benefit=benefit, primaries=primaries):
                if copy[1] is None:
                    return (0,)
                return benefit[copy], copy in primaries, -self.objects.index(copy[1]), -self.order[copy[0]]

            victim = min(copies, key=last_to_keep)
            secondary = min(benefit.keys() - primaries, key=last_to_keep, default=None)
            candidate = max(self.missing(copies), key=lambda name: self.value(here, name), default=None)
            x, y, z = benefit.get(secondary, math.inf), benefit.get(victim, 0), self.value(here, candidate)
            if self.amortize and x - potential <= min(y, z):
                victim, delta, potential = secondary, delta - z, max(0, potential - x)
            elif y < z:
                delta += y - z
            else:
                break
            copies.remove(victim)
            copies.append((here, candidate if z else None))
        return copies, potential + delta

    def missing(self, copies):
        held = {name for _, name in copies}
        return [name for name in self.objects if name not in held]
