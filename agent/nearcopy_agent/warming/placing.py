"""Has one node of each group keep each payload."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from xxhash import xxh3_64_intdigest

from nearcopy.errors import InputError, quoted
from nearcopy.fleet.protocol.status_messages import NodeStatus, Status
from nearcopy.model import Topology
from nearcopy_agent.warming.agents import AgentClient, WarmingError
from nearcopy_agent.warming.contents import Read

_AT_ONCE = 8
_NODES_TRIED = 8  # for each payload, while they are full


@dataclass
class Warmed:
    """One payload in one group."""

    path: str
    group: str
    node: str = ""
    object: str = ""
    size: int = 0
    bytes: int = 0  # of it that the node has
    present: bool = False
    error: str = ""


def nodes_of(group: str, topology: Topology, status: Status) -> list[NodeStatus]:
    """Those that can take a copy now. A group may be a single node."""
    if (vertex := topology.vertices.get(group)) is None:
        raise InputError(f"{quoted(group)} is not a group or node of the topology", "correct the name")
    inside = {*topology.names[vertex : topology.tree.end[vertex]]}
    nodes = [
        n for n in status.nodes if n.name in inside and n.live and not n.drained and topology.capacity(n.name)
    ]
    if not nodes:
        raise WarmingError(f"{quoted(group)} has no live node with room")
    return nodes


async def warm(
    client: AgentClient,
    groups: Mapping[str, Sequence[NodeStatus]],
    find: Callable[[Read], Awaitable[list[str]]],
    show: Callable[[Sequence[Warmed]], None],
) -> list[Warmed]:
    """``find`` runs through a node of each group, which so gets the pages too."""
    items: list[Warmed] = []
    for group, nodes in groups.items():
        paths = await find(partial(client.read, nodes[0].url))
        items += [Warmed(path, group) for path in dict.fromkeys(paths)]
    turns = asyncio.Semaphore(_AT_ONCE)

    async def place(item: Warmed) -> None:
        def note(line: dict[str, Any]) -> None:
            vars(item).update(
                (key, line[key]) for key in ("object", "size", "bytes", "present") if key in line
            )
            show(items)

        # The order is the same each time, so warming again finds the copy.
        ranked = sorted(
            groups[item.group], key=lambda node: xxh3_64_intdigest(f"{node.name} {item.path}".encode())
        )
        for node in ranked[:_NODES_TRIED]:
            item.node, line = node.name, await client.keep(node.url, item.path, note)
            item.error = "" if item.present else line.get("error", "the agent's answer ended early")
            if not line.get("full"):
                break
        show(items)

    async def place_everywhere(path: str) -> None:
        async with turns:  # One group after another, so that the later ones read from the first.
            for item in by_path[path]:
                await place(item)

    by_path: dict[str, list[Warmed]] = {}
    for item in items:
        by_path.setdefault(item.path, []).append(item)
    await asyncio.gather(*map(place_everywhere, by_path))
    return items
