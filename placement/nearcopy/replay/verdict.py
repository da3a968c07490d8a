"""Whether nearcopy wins a replay by the objective, and every other figure on which it loses."""

from collections.abc import Mapping
from typing import NamedTuple

from nearcopy.adaptive.goal import FleetGoal
from nearcopy.figures import figure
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


def verdict_on(outcomes: Mapping[str, Outcome], goal: FleetGoal) -> Verdict:
    """A rival that sends nothing between nodes is not compared on that: it would always win."""
    ours, rivals = outcomes["nearcopy"], {name: o for name, o in outcomes.items() if name != "nearcopy"}
    key = "mean_byte_latency" if goal.weighs_bytes and ours.mean_byte_latency is not None else "mean_latency"
    best = min(rivals, key=lambda name: getattr(rivals[name], key))
    own, theirs, label = getattr(ours, key), getattr(rivals[best], key), _LATENCIES[key]
    if own < theirs:
        sentences = [f"nearcopy wins: its {label} is {1 - own / theirs:.1%} below that of {best}."]
    elif own == theirs:
        sentences = [f"nearcopy does not win: {best} has the same {label}."]
    else:
        sentences = [f"nearcopy does not win: the {label} of {best} is {1 - theirs / own:.1%} lower."]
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
                ahead = f"{shown(getattr(ours, field))} against {shown(values[rival])} for {rival}"
                sentences.append(f"It loses on {label}: {ahead}.")
    if goal.max_egress is not None and ours.egress_ratio > goal.max_egress:
        sentences.append(
            f"Its busiest node sends {ours.egress_ratio:.2f} times its share, "
            f"which is above the ceiling of {goal.max_egress:g}."
        )
    return Verdict("nearcopy" if own < theirs else best, sentences, losses)
