"""The agent's Prometheus metrics."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from nearcopy_agent.decisions.node_state import NodeState


@dataclass
class Counts:
    requests: Counter[str] = field(default_factory=lambda: Counter(local=0, peer=0, origin=0, none=0, busy=0))
    peer_requests: Counter[str] = field(
        default_factory=lambda: Counter(local=0, peer=0, origin=0, none=0, busy=0)
    )
    fills: Counter[str] = field(default_factory=lambda: Counter(peer=0, origin=0, none=0))
    fetched_bytes: Counter[str] = field(default_factory=lambda: Counter(peer=0, origin=0))
    admissions: Counter[str] = field(default_factory=lambda: Counter(peer=0, origin=0, none=0))
    damaged: int = 0
    connected: bool = False
    under_way: int = 0


class AgentCollector(Collector):
    def __init__(self, node: NodeState, counts: Counts) -> None:
        self._node, self._counts = node, counts

    def collect(self) -> Iterator[Metric]:
        node, counts = self._node, self._counts
        for name, text, by_source in (
            ("requests", "Clients' requests, by what answered them.", counts.requests),
            ("peer_requests", "Other agents' requests, by what answered them.", counts.peer_requests),
            ("fills", "Attempts to get a planned object, by what supplied it.", counts.fills),
            ("admissions", "Attempts to keep a reactive copy, by what supplied it.", counts.admissions),
            ("fetched_bytes", "Bytes fetched for fills and misses.", counts.fetched_bytes),
        ):
            family = CounterMetricFamily(f"nearcopy_agent_{name}", text, labels=["source"])
            for source, count in by_source.items():
                family.add_metric([source], count)
            yield family
        yield CounterMetricFamily(
            "nearcopy_agent_damaged", "Copies and pieces found deleted or altered.", counts.damaged
        )
        live_agents = sum(member.live for member in node.directory.members.values())
        for name, text, value in (
            ("connected", "Whether the stream to the coordinator is open.", counts.connected),
            ("planned_objects", "Objects in the accepted share.", len(node.planned)),
            ("held_objects", "Copies on the disk.", len(node.space.held)),
            (
                "reactive_objects",
                "Copies that the cache policy keeps beyond the plan.",
                len(node.space.reactive),
            ),
            ("failed_objects", "Planned objects whose last fetch failed.", len(node.failures)),
            ("used_bytes", "Bytes of copies, drafts and loose pieces.", node.space.bytes),
            (
                "loose_bytes",
                "Bytes of objects that are kept only where they were read.",
                node.space.loose_bytes,
            ),
            ("open_requests", "Answers that are under way.", counts.under_way),
            ("live_agents", "The fleet's live agents, as last heard.", live_agents),
            ("avoided_peers", "Peers that are not read from now.", len(node.health.avoided)),
        ):
            yield GaugeMetricFamily(f"nearcopy_agent_{name}", text, value)
