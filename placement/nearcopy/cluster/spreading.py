"""Which actor hosts which node, and which machine runs which actor."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nearcopy.arrays import Ids
from nearcopy.errors import NearcopyError, quoted
from nearcopy.fleet.addresses import Address
from nearcopy.hierarchy.workers.managers_and_leaders import divide
from nearcopy.model import Topology

SITE_LABEL = "nearcopy/site"

Site = str | None


class Machine(NamedTuple):
    """What Ray calls a node. Here a node is always a cache."""

    id: str
    address: Address
    cpus: float
    site: Site
    alive: bool


def divide_by_site(topology: Topology, actors: int) -> tuple[list[Site], Ids]:
    """Each rank's site, and each node's rank. Sites share the actors by capacity, one each at least."""
    tree = topology.tree
    capacity = tree.capacity[tree.is_node]
    nodes: dict[Site, list[int]] = {}
    for node, vertex in enumerate(np.flatnonzero(tree.is_node).tolist()):
        nodes.setdefault(topology.sites[vertex], []).append(node)
    weight = {site: int(capacity[own].sum()) or 1 for site, own in nodes.items()}
    share = dict.fromkeys(nodes, 1)
    for _ in range(actors - len(nodes)):
        share[max(nodes, key=lambda site: (share[site] < len(nodes[site]), weight[site] / share[site]))] += 1
    sites: list[Site] = []
    hosts = np.empty(len(capacity), np.int32)
    for site, own in nodes.items():
        hosts[own] = len(sites) + divide(capacity[own], share[site])
        sites += [site] * share[site]
    return sites, hosts


def spread(sites: Sequence[Site], machines: Sequence[Machine]) -> list[Machine]:
    """A machine for each rank: at its site, and in proportion to CPUs. Equal input gives equal output.

    If all machines of a site have died, others stand in. A site that the cluster never had is a mistake.
    """
    usable = sorted(machine for machine in machines if machine.alive and machine.cpus > 0)
    if not usable:
        raise NearcopyError("cannot schedule actors: no machine of the Ray cluster offers CPUs; add a worker")
    known = {machine.site for machine in machines if machine.cpus > 0}
    load: Counter[Machine] = Counter()
    chosen: dict[Site, list[Machine]] = {}
    for site in sorted(sites, key=lambda site: site is None):
        if site is not None and site not in known:
            raise NearcopyError(
                f"cannot schedule actors at the site {quoted(site)}: no Ray machine with CPUs has that "
                f"{SITE_LABEL} label; start one, or take the site out of the topology"
            )
        options = [machine for machine in usable if site is not None and machine.site == site] or usable
        machine = min(options, key=lambda machine: (load[machine] / machine.cpus, -machine.cpus))
        load[machine] += 1
        chosen.setdefault(site, []).append(machine)
    # Neighbouring ranks talk most, so they go to one machine.
    queues = {site: iter(sorted(own)) for site, own in chosen.items()}
    return [next(queues[site]) for site in sites]
