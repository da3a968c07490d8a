"""The agent's Prometheus metrics."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from nearcopy_agent.decisions.node_state import NodeState


@dataclass
class Counts:
    """They only rise, and nothing decides by them."""

    requests: Counter[str] = field(default_factory=lambda: Counter(local=0, peer=0, origin=0, none=0, busy=0))
    peer_requests: Counter[str] = field(
        default_factory=lambda: Counter(local=0, peer=0, origin=0, none=0, busy=0)
    )
    fills: Counter[str] = field(default_factory=lambda: Counter(peer=0, origin=0, none=0))
    fetched_bytes: Counter[str] = field(default_factory=lambda: Counter(peer=0, origin=0))
    admissions: Counter[str] = field(default_factory=lambda: Counter(peer=0, origin=0, none=0))
    damaged: int = 0


class CoordinatorLink:
    """How the agent stands with the coordinator."""

    def __init__(self) -> None:
        self.is_connected = False
        self.refusal = ""  # if another agent speaks for its node, until this one is let in
        self.on_refusal: Callable[[], None] = lambda: None  # after it is set or lifted

    def set_refusal(self, refusal: str) -> None:
        self.refusal = refusal
        self.on_refusal()


class AgentCollector(Collector):
    """``drives`` says of each drive's folder whether it is sound."""

    def __init__(
        self,
        node: NodeState,
        counts: Counts,
        link: CoordinatorLink,
        under_way: Callable[[], int],
        drives: Callable[[], Mapping[str, bool]],
    ) -> None:
        self._node = node
        self._directory = node.directory
        self._health = node.health
        self._counts = counts
        self._link = link
        self._under_way = under_way
        self._drives = drives

    def collect(self) -> Iterator[Metric]:
        counts, usage = self._counts, self._node.usage()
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
        live_agents = sum(member.live for member in self._directory.members.values())
        for name, text, value in (
            ("connected", "Whether the stream to the coordinator is open.", self._link.is_connected),
            ("planned_objects", "Objects in the accepted share.", usage.planned_objects),
            ("held_objects", "Copies on the drives.", usage.held_objects),
            (
                "reactive_objects",
                "Copies that the cache policy keeps beyond the plan.",
                usage.reactive_objects,
            ),
            ("failed_objects", "Planned objects whose last fetch failed.", usage.failed_objects),
            ("used_bytes", "Bytes of copies, drafts and loose pieces.", usage.used_bytes),
            ("loose_bytes", "Bytes of objects that are kept only where they were read.", usage.loose_bytes),
            ("room_bytes", "Bytes that the drives can hold in all, up to --max-bytes.", usage.room_bytes),
            ("open_requests", "Answers that are under way.", self._under_way()),
            ("live_agents", "The fleet's live agents, as last heard.", live_agents),
            ("avoided_peers", "Peers that are not read from now.", len(self._health.avoided)),
        ):
            yield GaugeMetricFamily(f"nearcopy_agent_{name}", text, value)
        drives = GaugeMetricFamily("nearcopy_agent_drive_up", "Whether a drive works.", labels=["drive"])
        for path, is_sound in self._drives().items():
            drives.add_metric([path], is_sound)
        yield drives
