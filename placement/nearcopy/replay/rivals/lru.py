"""LRU: alone, with peers, and with one owner for each object."""

import numpy as np

from nearcopy.adaptive.routing import ORIGIN
from nearcopy.arrays import Flags, Floats, Ids
from nearcopy.holders.entries import keys_of
from nearcopy.jit import kernel
from nearcopy.replay.rivals.slots import (
    NO_SLOT,
    Queues,
    Slots,
    append,
    nearest,
    node_of,
    queues_of,
    slots_of,
    take_oldest,
    unlink,
)
from nearcopy.replay.workload import Answers, ReplayWorkload


def lone_lru(slots: Slots) -> Answers:
    """Each node keeps what it was last asked for, and goes to the origin for the rest."""
    return Answers(*_serve(slots, queues_of(slots, 1), False, False, 0.0))


def cooperative_lru(slots: Slots) -> Answers:
    """A miss goes to the nearest holder. A peer's read does not refresh the copy."""
    return Answers(*_serve(slots, queues_of(slots, 1), True, False, 0.0))


def distant_lru(slots: Slots, least_latency: float) -> Answers:
    """A node keeps only what came from at least so far away. A peer's read refreshes the copy."""
    return Answers(*_serve(slots, queues_of(slots, 1), True, True, float(least_latency)))


def consistent_hash(workload: ReplayWorkload) -> Answers:
    """The nodes of each lowest group share out the objects by rendezvous hashing, weighted by capacity."""
    topology, tree = workload.topology, workload.topology.tree
    groups, capacity = tree.parent[tree.is_node], tree.capacity[tree.is_node]
    node_keys, object_keys = keys_of(topology.nodes), keys_of(workload.names)
    owners, asking = workload.nodes.copy(), groups[workload.nodes]
    for group in np.unique(groups[capacity > 0]):
        rows = np.flatnonzero(asking == group)
        objects, index = np.unique(workload.objects[rows], return_inverse=True)
        keys, least, chosen = object_keys[objects], np.full(len(objects), np.inf), np.zeros_like(objects)
        for node in np.flatnonzero((groups == group) & (capacity > 0)):
            draws = -np.log(_uniform(keys ^ node_keys[node])) / capacity[node]
            chosen[draws < least], least = node, np.minimum(least, draws)
        owners[rows] = chosen[index]
    served = lone_lru(slots_of(workload, owners))
    hop = np.where(owners == workload.nodes, 0.0, tree.latency[asking])
    # A miss costs the origin's latency alone. Leaving out the hop to the owner favours this policy.
    return served._replace(latency=np.where(served.server == ORIGIN, float(topology.origin_latency), hop))


def _uniform(keys: np.ndarray) -> Floats:
    """A number between 0 and 1 that depends on all of each key's bits."""
    bits = keys.view(np.uint64)
    for _ in range(2):
        bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return ((bits >> np.uint64(16)).astype(np.float64) + 0.5) / 2**48


@kernel
def _serve(
    slots: Slots, queues: Queues, asks_peers: bool, peers_refresh: bool, least_latency: float
) -> tuple[Ids, Floats, Flags]:
    servers, latencies = np.empty(len(slots.asked), np.int32), np.empty(len(slots.asked))
    held, kept = np.zeros(len(slots.node), np.bool_), np.zeros(len(slots.asked), np.bool_)
    for row, own in enumerate(slots.asked):
        server, latency = (own, 0.0) if held[own] else (NO_SLOT, slots.origin_latency)
        if asks_peers and server == NO_SLOT:
            server, latency, _ = nearest(slots, held, row)
        servers[row], latencies[row] = node_of(slots, server), latency
        if server == own or (peers_refresh and server != NO_SLOT):
            unlink(queues, slots.node[server], server, 0)
            append(queues, slots.node[server], server, 0)
        node, space = slots.node[own], slots.space[own]
        if server != own and latency >= least_latency and space <= slots.capacity[node]:
            while queues.used[node] + space > slots.capacity[node]:
                held[take_oldest(slots, queues, node)] = False
            append(queues, node, own, space)
            held[own] = kept[row] = True
    return servers, latencies, kept
