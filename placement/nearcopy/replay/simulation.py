"""Runs a trace against each policy, and measures what follows the warm-up."""

from collections.abc import Callable, Sequence
from functools import partial

from nearcopy.adaptive.goal import FleetGoal
from nearcopy.errors import InputError, quoted
from nearcopy.hierarchy.problem.objective import Objective
from nearcopy.model import Topology, Trace
from nearcopy.model.checks import MAX_CAPACITY, check_number
from nearcopy.replay.outcome import Outcome, outcome_of
from nearcopy.replay.policies import POLICIES, Policies
from nearcopy.replay.workload import WARM_UP, ReplayWorkload, workload_of


def replay(
    topology: Topology,
    trace: Trace,
    *,
    policies: Sequence[str] = ("lru", "cooperative-lru", "consistent-hash", "nearcopy"),
    replans: int = 40,
    interval: float | None = None,
    warm_up: float = WARM_UP,
    progress: Callable[[str, float], None] = lambda policy, done: None,
    objective: Objective = "requests",
    max_egress: float | None = None,
) -> dict[str, Outcome]:
    """Run each policy from empty caches, and measure it after the first ``warm_up`` of the requests.

    The other policies are ``distant-lru``, ``cooperative-s3fifo`` and ``valued``.
    nearcopy replans ``replans`` times at equal numbers of requests, or else every ``interval`` seconds.
    ``objective`` and ``max_egress`` are as in ``hierarchy.plan``.
    """
    for name in policies:
        if name not in POLICIES:
            raise InputError(f"the policy {quoted(name)} is unknown", f"use one of {', '.join(POLICIES)}")
    goal = FleetGoal(objective, max_egress)
    workload = workload_of(topology, trace, goal, replans=replans, interval=interval, warm_up=warm_up)
    return run_policies(workload, policies, progress)


def run_policies(
    workload: ReplayWorkload, names: Sequence[str], progress: Callable[[str, float], None]
) -> dict[str, Outcome]:
    policies, outcomes = Policies(workload), {}
    for name in names:
        progress(name, 0.0)
        outcomes[name] = outcome_of(workload, POLICIES[name](policies, partial(progress, name)))
    return outcomes


def scaled(topology: Topology, factor: float) -> Topology:
    """The same fleet with every capacity multiplied."""
    check_number(factor, "the factor for capacities", MAX_CAPACITY)
    return topology.with_capacities({n: round(topology.capacity(n) * factor) for n in topology.nodes})
