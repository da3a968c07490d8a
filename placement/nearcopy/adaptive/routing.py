"""Which copy serves a request, and what that copy is worth to it."""

from nearcopy.model import Topology

ORIGIN = -1
GOLDEN_RATIO = 0.6180339887498949  # Its multiples, modulo 1, spread evenly even if only every n-th is used.


def mask_of(members: range) -> int:
    """A set of nodes is an integer with one bit for each, in the topology's order."""
    return (1 << members.stop) - (1 << members.start)


class Router:
    """Routes the requests that arrive at one node."""

    def __init__(self, topology: Topology, node: str) -> None:
        tree, self._origin = topology.tree, float(topology.origin_latency)
        self._rings: list[tuple[int, float]] = []  # the node itself, then those at each latency from it
        inner = 0
        for vertex in topology.ancestry(node):
            first, stop = (int(tree.is_node[:bound].sum()) for bound in (vertex, tree.end[vertex]))
            group, latency = mask_of(range(first, stop)), float(tree.latency[vertex])
            if len(self._rings) > 1 and self._rings[-1][1] == latency:
                inner &= ~self._rings.pop()[0]
            if group != inner:
                self._rings.append((group & ~inner, latency))
            inner = group

    def route(self, holders: int, turn: int = 0) -> tuple[int, float, float]:
        """The nearest of ``holders`` or ``ORIGIN``, its latency, and how much more the next would cost.

        The node prefers its own copy. Other equally near holders take even shares of successive ``turn``s.
        """
        server, nearest = ORIGIN, self._origin
        for ring, latency in self._rings if holders else ():
            if found := holders & ring:
                if server != ORIGIN:
                    return server, nearest, latency - nearest
                if found & (found - 1):
                    for _ in range(int(turn * GOLDEN_RATIO % 1 * found.bit_count())):
                        found &= found - 1
                    return (found & -found).bit_length() - 1, latency, 0.0
                server, nearest = found.bit_length() - 1, latency
        return server, nearest, self._origin - nearest
