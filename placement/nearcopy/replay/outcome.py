"""What a policy's requests cost after the warm-up."""

from dataclasses import dataclass

import numpy as np

from nearcopy.adaptive.routing import ORIGIN
from nearcopy.replay.workload import Answers, ReplayWorkload

_STRETCHES = 40  # points on a timeline


@dataclass(frozen=True)
class Outcome:
    """Shares are of the requests after the warm-up. Figures in bytes are None if no size is known."""

    requests: int
    mean_latency: float
    p95_latency: float
    p99_latency: float
    local_share: float
    peer_share: float
    origin_share: float
    fill_share: float  # prefetches per request
    origin_load: float  # fetches from the origin per request, prefetches included
    reactive_share: float  # of all capacity, at the end
    timeline: tuple[float, ...]  # the mean latency of equal stretches of the whole trace
    mean_byte_latency: float | None = None  # with each request weighed by the bytes that it read
    origin_byte_load: float | None = None  # bytes from the origin per byte requested, prefetches included
    peer_load: float = 0.0  # fetches from other nodes per request, prefetches included
    peer_byte_load: float | None = None  # the same in bytes
    busiest_node: str | None = None  # the one that sends its peers the most for its uplink
    busiest_egress: float = 0.0  # what it sends, per unit requested of the fleet, in the objective's unit
    egress_ratio: float = 0.0  # that as a multiple of its even share
    setting: str = ""  # of a rival that was tried with several: the best


def cost_of(workload: ReplayWorkload, served: Answers) -> float:
    """What the objective counts, after the warm-up."""
    measured = slice(workload.warm, None)
    return float((served.latency[measured] * workload.weights(measured)).sum())


def outcome_of(workload: ReplayWorkload, served: Answers) -> Outcome:
    warm, fills, topology = workload.warm, served.fills, workload.topology
    latency, server, asked = served.latency[warm:], served.server[warm:], workload.objects[warm:]
    is_remote, is_late, requests = server != workload.nodes[warm:], fills.row >= warm, len(asked)
    # Every fetch from elsewhere, for a client or for a plan.
    sources = np.concatenate([server[is_remote], fills.server[is_late]])
    sizes, read = workload.sizes.astype(np.float64), workload.read(slice(warm, None)).astype(np.float64)
    moved = np.where(served.whole[warm:], sizes[asked], read)
    fetched = np.concatenate([moved[is_remote], sizes[fills.object[is_late]]])  # in bytes
    from_peer, asked_bytes = sources != ORIGIN, read.sum()

    def per_byte(amount: float) -> float | None:
        return float(amount / asked_bytes) if asked_bytes else None

    weights = fetched[from_peer] if workload.weighs_bytes else None
    egress = np.bincount(sources[from_peer], weights, len(topology.nodes))
    busiest, sent = int((egress / topology.egress_shares).argmax()), egress.sum()
    p95, p99 = np.quantile(latency, [0.95, 0.99], method="inverted_cdf").tolist()
    stretches = np.array_split(served.latency, min(_STRETCHES, len(workload)))
    return Outcome(
        requests=requests,
        mean_latency=float(latency.mean()),
        p95_latency=p95,
        p99_latency=p99,
        local_share=float(np.mean(~is_remote)),
        peer_share=float(np.mean(is_remote & (server != ORIGIN))),
        origin_share=float(np.mean(server == ORIGIN)),
        fill_share=int(is_late.sum()) / requests,
        origin_load=int(np.sum(~from_peer)) / requests,
        reactive_share=served.reactive_share,
        timeline=tuple(float(part.mean()) for part in stretches),
        mean_byte_latency=per_byte((latency * read).sum()),
        origin_byte_load=per_byte(fetched[~from_peer].sum()),
        peer_load=int(from_peer.sum()) / requests,
        peer_byte_load=per_byte(fetched[from_peer].sum()),
        busiest_node=topology.nodes[busiest] if sent else None,
        busiest_egress=float(egress[busiest] / (asked_bytes if workload.weighs_bytes else requests)),
        egress_ratio=float(egress[busiest] / topology.egress_shares[busiest] / (sent or 1)),
        setting=served.setting,
    )
