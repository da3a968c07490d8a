"""Runs a trace against each policy, request by request, and measures what follows the warm-up."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from nearcopy.errors import InputError, quoted
from nearcopy.model import Topology, Trace
from nearcopy.model.checks import MAX_CAPACITY, check_number
from nearcopy.model.demand import UNKNOWN_SIZE
from nearcopy.replay.policies import POLICIES, ReplayPolicy

MAX_REPLANS = 10_000
WARM_UP = 0.25
_STRETCHES = 40  # points on a timeline
_BATCH = 1 << 16


@dataclass(frozen=True)
class Outcome:
    """Shares are of the requests after the warm-up."""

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


def replay(
    topology: Topology,
    trace: Trace,
    *,
    policies: Sequence[str] = tuple(POLICIES),
    replans: int = 40,
    interval: float | None = None,
    warm_up: float = WARM_UP,
    progress: Callable[[str, float], None] = lambda policy, done: None,
) -> dict[str, Outcome]:
    """Run each policy from empty caches, and measure it after the first ``warm_up`` of the requests.

    nearcopy replans ``replans`` times at equal numbers of requests, or else every ``interval`` seconds.
    """
    for name in policies:
        if name not in POLICIES:
            raise InputError(f"the policy {quoted(name)} is unknown", f"use one of {', '.join(POLICIES)}")
    chosen = {name: POLICIES[name] for name in policies}
    return run_policies(topology, trace, chosen, replans, interval, warm_up, progress)


def run_policies(
    topology: Topology,
    trace: Trace,
    policies: Mapping[str, Callable[[Topology, Mapping[str, int]], ReplayPolicy]],
    replans: int,
    interval: float | None,
    warm_up: float,
    progress: Callable[[str, float], None],
) -> dict[str, Outcome]:
    """``replay``, for a caller that makes the policies itself."""
    if not 0 <= warm_up < 1:
        raise InputError(f"the warm-up is {warm_up:g} of the trace", "use at least 0 and less than 1")
    if not len(trace):
        raise InputError("the trace has no requests")
    for node in trace.nodes:
        topology.vertex(node)
    sizes, ends = _sizes(topology, trace), _period_ends(trace, replans, interval)
    # An operator knows the size of an object that a rule names, before anyone asks for it.
    ruled = {rule.object for rule in topology.rules} if topology.unit == "bytes" else set()
    known = {name: size for name, size in zip(trace.objects, sizes, strict=True) if name in ruled}
    return {
        name: _run(
            policies[name](topology, known),
            trace,
            sizes,
            ends,
            int(len(trace) * warm_up),
            partial(progress, name),
        )
        for name in policies
    }


def scaled(topology: Topology, factor: float) -> Topology:
    """The same fleet with every capacity multiplied."""
    check_number(factor, "the factor for capacities", MAX_CAPACITY)
    return topology.with_capacities({n: round(topology.capacity(n) * factor) for n in topology.nodes})


def _sizes(topology: Topology, trace: Trace) -> list[int]:
    if topology.unit == "objects":
        return [1] * len(trace.objects)
    if len(unknown := np.flatnonzero(trace.sizes == UNKNOWN_SIZE)):
        raise InputError(
            f"capacities count bytes, but {quoted(trace.objects[unknown[0]])} has no size",
            "give each object a size in at least one row",
        )
    return list(np.maximum(trace.sizes, 1).tolist())


def _period_ends(trace: Trace, replans: int, interval: float | None) -> set[int]:
    """The requests before which a period ends."""
    if interval is None:
        check_number(replans, "the number of replans", MAX_REPLANS, whole=True)
        return {len(trace) * turn // (replans + 1) for turn in range(1, replans + 1)} - {0}
    if trace.times is None:
        raise InputError("an interval needs a trace with a `time` column", "give a number of replans instead")
    if not 1e-6 <= interval < np.inf:
        raise InputError(f"the interval is {interval:g} seconds", "use a microsecond or more")
    ends = np.flatnonzero(np.diff((trace.times - trace.times[0]) // interval)) + 1
    if len(ends) > MAX_REPLANS:
        raise InputError(f"the interval makes {len(ends):,} replans", f"the limit is {MAX_REPLANS:,}")
    return set(ends.tolist())


def _run(
    policy: ReplayPolicy,
    trace: Trace,
    sizes: list[int],
    ends: set[int],
    warm: int,
    progress: Callable[[float], None],
) -> Outcome:
    latencies = np.empty(len(trace))
    counts: Counter[str] = Counter()
    for start, stop in pairwise(sorted({*range(0, len(trace), _BATCH), *ends, warm, len(trace)})):
        progress(start / len(trace))
        if start == warm:
            counts.clear()
        if start in ends:
            fills = policy.end_period()
            counts.update(fills=fills.copies, origin_fills=fills.from_origin)
        for row, (node, name, size) in enumerate(_requests(trace, sizes, start, stop), start):
            server, latencies[row], _ = policy.serve(node, name, size)
            counts["origin" if server is None else "local" if server == node else "peer"] += 1
    measured = latencies[warm:]
    p95, p99 = np.quantile(measured, [0.95, 0.99], method="inverted_cdf").tolist()
    return Outcome(
        requests=len(measured),
        mean_latency=float(measured.mean()),
        p95_latency=p95,
        p99_latency=p99,
        local_share=counts["local"] / len(measured),
        peer_share=counts["peer"] / len(measured),
        origin_share=counts["origin"] / len(measured),
        fill_share=counts["fills"] / len(measured),
        origin_load=(counts["origin"] + counts["origin_fills"]) / len(measured),
        reactive_share=policy.reactive_share(),
        timeline=tuple(float(part.mean()) for part in np.array_split(latencies, min(_STRETCHES, len(trace)))),
    )


def _requests(trace: Trace, sizes: list[int], start: int, stop: int) -> Iterator[tuple[str, str, int]]:
    rows = zip(trace.node_ids[start:stop].tolist(), trace.object_ids[start:stop].tolist(), strict=True)
    return ((trace.nodes[node], trace.objects[item], sizes[item]) for node, item in rows)
