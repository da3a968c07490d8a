"""Planning within the room that nodes really have. Rules come first, so one bad drive blocks no plan."""

from collections.abc import Callable, Mapping
from typing import TypeVar

from nearcopy.errors import InputError
from nearcopy.model import Exclude, Pin, Topology

_Plan = TypeVar("_Plan")


def plan_within(
    limits: Mapping[str, int],
    topology: Topology,
    sizes: Callable[[], Mapping[str, int]],
    plan: Callable[[Topology], _Plan],
) -> _Plan:
    """Call ``plan`` with the capacities cut to ``limits``. ``sizes`` gives the objects to be planned.

    A node keeps the capacity for its pins. If other rules cannot be met, the limits are ignored.
    """
    if not limits:
        return plan(topology)
    pins = [rule for rule in topology.rules if isinstance(rule, Pin) and rule.node in limits]
    pinned = _pinned_room(topology, pins, sizes()) if pins else {}
    rooms = {
        node: min(max(limit, pinned.get(node, 0)), topology.capacity(node)) for node, limit in limits.items()
    }
    try:
        return plan(topology.with_capacities(rooms))
    except InputError:
        if not topology.rules:
            raise
    return plan(topology)


def _pinned_room(topology: Topology, pins: list[Pin], sizes: Mapping[str, int]) -> dict[str, int]:
    required = [rule.object for rule in topology.rules if rule.object and not isinstance(rule, Exclude)]
    pinned: dict[str, set[str]] = {pin.node: set() for pin in pins}
    for pin in pins:
        pinned[pin.node].update([pin.object] if pin.object else filter(pin.covers, [*sizes, *required]))
    if topology.unit == "objects":
        return {node: len(names) for node, names in pinned.items()}
    return {node: sum(max(sizes.get(name, 0), 1) for name in names) for node, names in pinned.items()}
