"""The fleet's state as operators see it: per-node status, and Prometheus metrics."""

from collections.abc import Iterator
from itertools import islice

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from nearcopy.fleet.protocol.chunking import CHUNK_BYTES, text_bytes
from nearcopy.fleet.protocol.status_messages import Failure, NodeStatus, Status
from nearcopy.fleet.protocol.sync_messages import MIRROR_COUNTERS
from nearcopy_coordinator.rollout.decisions import Fleet
from nearcopy_coordinator.rollout.rooms import amount

_FAILURES_PER_NODE, _AVOIDED_PER_NODE = 100, 10
_NODE_GAUGES = {
    "live": "Whether the node's agent is connected.",
    "planned": "Objects that the plan gives the node.",
    "present": "Planned objects that are present.",
    "failed": "Planned objects whose last fetch failed.",
    "extra": "Copies beyond the plan that are yet to go.",
    "reactive": "The room that reactive copies take, in the topology's unit.",
    "room": "What the node's drives can hold, in the unit of its capacity, if that is less.",
    "troubles": "Drives that hang or fail.",
    "duplicates": "Other agents that keep trying to connect under the node's name.",
}


def node_statuses(fleet: Fleet) -> Iterator[NodeStatus]:
    target, bytes_left = fleet.target, CHUNK_BYTES
    live = {name for name, node in fleet.nodes.items() if node.live}
    for name, node in [*fleet.nodes.items()]:  # A new version may come between two of them.
        failed = [item for item in node.failed if item in node.share]
        troubles, failures = [], []
        for trouble in node.room.troubles if node.room else ():
            bytes_left -= text_bytes(trouble)
            if bytes_left > 0:
                troubles.append(trouble)
        for item in islice(failed, _FAILURES_PER_NODE):
            bytes_left -= text_bytes(item + node.failed[item])
            if bytes_left > 0:
                failures.append(Failure(object=item, reason=node.failed[item]))
        accepted, session = node.accepted, node.session
        ours = accepted is not None and accepted.incarnation == target.version.incarnation
        avoids = [peer for peer in (session.avoids if session else ()) if peer in live]
        capacity, counts_bytes = target.capacity(name)
        room = amount(node.room, counts_bytes=counts_bytes)
        yield NodeStatus(
            name=name,
            url=node.url,
            live=node.live,
            lost=name in target.lost,
            drained=name in target.drained,
            accepted=accepted.sequence if accepted and ours else None,
            rejection=session.rejection if session and session.rejected == target.version else "",
            planned=len(node.share),
            present=len(node.share) - len(node.missing),
            failed=len(failed),
            extra=len(node.extra),
            failures=tuple(failures),
            reactive=node.reactive,
            hit_rate=node.hit_rate,
            peer_rate=node.peer_rate,
            avoids=tuple(avoids[:_AVOIDED_PER_NODE]),
            room=room if room is not None and room < capacity else None,
            troubles=tuple(troubles),
            duplicates=tuple(sorted(node.duplicates)),
        )


class StatusCollector(Collector):
    """Reads the gauges off a status when they are scraped, so that no decision has to update them."""

    def __init__(self) -> None:
        self._shown: tuple[Status, int] | None = None

    def show(self, status: Status, sent_bytes: int) -> None:
        self._shown = status, sent_bytes

    def clear(self) -> None:
        self._shown = None

    def collect(self) -> Iterator[Metric]:
        if self._shown is None:
            return
        status, sent_bytes = self._shown
        yield CounterMetricFamily("nearcopy_sync_sent_bytes", "Bytes sent to agents.", sent_bytes)
        for name, text, value in (
            ("version", "The sequence of the current version.", status.version),
            ("converged", "Whether the fleet holds the current plan.", status.converged),
            ("planning", "Whether a plan is being computed.", status.planning),
            ("planning_failing", "Whether the last attempt to plan failed.", bool(status.planning_error)),
            ("plan_cost", "The current plan's sum of count times latency.", status.plan.cost),
            ("plan_gap", "The current plan's cost over its lower bound, minus 1.", status.plan.gap),
        ):
            if value is not None:
                yield GaugeMetricFamily(f"nearcopy_{name}", text, value)
        for name, text in MIRROR_COUNTERS.items():
            counter = CounterMetricFamily(f"nearcopy_mirror_{name}", text, labels=["mirror"])
            for mirror in status.mirrors:
                counter.add_metric([mirror.path], getattr(mirror, name))
            yield counter
        for name, text in _NODE_GAUGES.items():
            family = GaugeMetricFamily(f"nearcopy_node_{name}", text, labels=["node"])
            for node in status.nodes:
                value = getattr(node, name)
                if value is not None:
                    family.add_metric([node.name], len(value) if isinstance(value, tuple) else value)
            yield family
