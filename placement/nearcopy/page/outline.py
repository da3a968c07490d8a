"""The hierarchy as the page lays it out, with each group's totals."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from nearcopy.model import Topology
from nearcopy.page.view import Usage, tone

_OPEN_ROWS = 60  # Levels unfold for as long as no more rows than this show.


@dataclass(frozen=True)
class OutlineEntry:
    """A node, or with ``children`` a group."""

    name: str
    depth: int
    latency: float
    capacity: int
    usage: Usage
    state: str
    tones: Counter[str]  # how many of the nodes at or below it have each
    children: tuple["OutlineEntry", ...]
    open: bool


def outline(topology: Topology, usage: Mapping[str, Usage], states: Mapping[str, str]) -> OutlineEntry:
    tree = topology.tree
    depths: list[int] = tree.depth.tolist()
    per_level, open_levels = Counter(depths), 1
    while (
        open_levels < len(per_level) and sum(map(per_level.__getitem__, range(open_levels + 2))) <= _OPEN_ROWS
    ):
        open_levels += 1
    below: dict[int, list[OutlineEntry]] = {}  # each group's children, last first
    for vertex, name in reversed([*enumerate(topology.names)]):
        children, state = tuple(reversed(below.pop(vertex, []))), states.get(name, "")
        if children:
            total = Usage(*map(sum, zip(*(child.usage for child in children), strict=True)))
            tones: Counter[str] = Counter()
            for child in children:
                tones.update(child.tones)
        else:
            total, tones = usage.get(name, Usage()), Counter([tone(state)])
        depth, latency, capacity = depths[vertex], float(tree.latency[vertex]), int(tree.capacity[vertex])
        entry = OutlineEntry(
            name, depth, latency, capacity, total, state, tones, children, depth < open_levels
        )
        below.setdefault(int(tree.parent[vertex]), []).append(entry)
    return below[-1][0]
