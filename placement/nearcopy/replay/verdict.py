"""Whether nearcopy wins a replay by the objective, and every other figure on which it loses."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from nearcopy.adaptive.goal import FleetGoal
from nearcopy.figures import figure
from nearcopy.hierarchy.problem.objective import within_ceiling
from nearcopy.replay.outcome import Outcome

_LATENCIES = {
    "mean_latency": "mean latency",
    "mean_byte_latency": "mean latency of a byte",
    "p95_latency": "p95 latency",
    "p99_latency": "p99 latency",
}
_LOADS = {
    "origin_load": "fetches from the origin",
    "origin_byte_load": "bytes from the origin",
    "peer_load": "fetches between nodes",
    "peer_byte_load": "bytes between nodes",
    "busiest_egress": "the busiest node's egress",
}


class Verdict(NamedTuple):
    winner: str
    sentences: list[str]
    losses: dict[str, str]  # for each figure of an outcome on which nearcopy loses: the best rival by it


def deciding_latency(outcomes: Mapping[str, Outcome], goal: FleetGoal) -> tuple[str, str]:
    """The field of an outcome by which the policies are ranked, and its name for people."""
    by_bytes = goal.weighs_bytes and outcomes["nearcopy"].mean_byte_latency is not None
    key = "mean_byte_latency" if by_bytes else "mean_latency"
    return key, _LATENCIES[key]


def verdict_on(outcomes: Mapping[str, Outcome], goal: FleetGoal) -> Verdict:
    """A rival that sends nothing between nodes is not compared on that: it would always win."""
    ours, rivals = outcomes["nearcopy"], {name: o for name, o in outcomes.items() if name != "nearcopy"}
    key, label = deciding_latency(outcomes, goal)
    best = min(rivals, key=lambda name: getattr(rivals[name], key))
    own, theirs = getattr(ours, key), getattr(rivals[best], key)
    if own < theirs:
        sentences = [f"nearcopy wins: its {label} is {_margin(own, theirs)} below that of {best}."]
    elif own == theirs:
        sentences = [f"nearcopy does not win: {best} has the same {label}."]
    else:
        sentences = [f"nearcopy does not win: the {label} of {best} is {_margin(theirs, own)} lower."]
    losses = {}
    for field, label in (_LATENCIES | _LOADS).items():
        is_between_nodes = field.startswith(("peer", "busiest"))
        values = {
            name: value
            for name, rival in rivals.items()
            if (value := getattr(rival, field)) is not None and (rival.peer_load or not is_between_nodes)
        }
        if values and min(values.values()) < getattr(ours, field):
            rival = losses[field] = min(values, key=values.__getitem__)
            shown = figure if field in _LATENCIES else "{:.1%}".format
            if field != key:
                sentences.append(_loss(label, getattr(ours, field), values[rival], rival, shown))
    return Verdict("nearcopy" if own < theirs else best, sentences + broken_ceiling(ours, goal), losses)


def broken_ceiling(outcome: Outcome, goal: FleetGoal) -> list[str]:
    """A sentence if the busiest node is above the ceiling, and else none."""
    if goal.max_egress is None or within_ceiling(outcome.egress_ratio, goal.max_egress):
        return []
    ratio = f"{outcome.egress_ratio:.2f}"
    above = "above" if float(ratio) > goal.max_egress else "just above"
    return [
        f"Its busiest node sends {ratio} times its share, "
        f"which is {above} the ceiling of {goal.max_egress:g}."
    ]


def _margin(lower: float, higher: float) -> str:
    margin = f"{1 - lower / higher:.1%}"
    return "less than 0.1%" if margin == "0.0%" else margin


def _loss(label: str, own: float, theirs: float, rival: str, shown: Callable[[float], str]) -> str:
    if shown(own) == shown(theirs):
        return f"It loses on {label} to {rival}, by too little to show: both round to {shown(own)}."
    return f"It loses on {label}: {shown(own)} against {shown(theirs)} for {rival}."
