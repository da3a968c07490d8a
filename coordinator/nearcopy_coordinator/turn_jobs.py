"""One turn of the live loop, in the planning process."""

import pickle

from nearcopy.adaptive.replanning import Replanner
from nearcopy.errors import InputError
from nearcopy.fleet.wire import decode_topology
from nearcopy.hierarchy.engine import Engine
from nearcopy.model import Demand, Plan
from nearcopy_coordinator import blobs
from nearcopy_coordinator.jobs import outcome_of
from nearcopy_coordinator.turns import Better, Turn, Verdict


def take_turn(turn: Turn, engine: Engine | None) -> Verdict:
    # The memory never leaves the coordinator's own two processes, and is never stored.
    replanner = Replanner(turn.reactive) if turn.memory is None else pickle.loads(turn.memory)
    replanner.observe(_period(turn), turn.margins)
    memory = pickle.dumps(replanner, pickle.HIGHEST_PROTOCOL)
    try:
        return Verdict(memory, None if turn.observe_only else _better(turn, replanner, engine))
    except InputError as error:
        return Verdict(memory, error=str(error))


def _period(turn: Turn) -> Demand:
    return Demand.sum(
        [
            Demand.from_ids(
                [node], [*asked], [0] * len(asked), range(len(asked)), *zip(*asked.values(), strict=True)
            )
            for node, asked in turn.asked.items()
            if asked
        ]
    )


def _better(turn: Turn, replanner: Replanner, engine: Engine | None) -> Better | None:
    topology = decode_topology(turn.topology).with_capacities(dict.fromkeys(turn.closed, 0))
    current = Plan.from_rows([]) if turn.plan is None else blobs.decode_plan(turn.plan)
    present = Plan.from_rows((node, name) for node, names in turn.present.items() for name in names)
    proposal = replanner.propose(topology, current, present, sizes=turn.ruled_sizes, engine=engine)
    # A plan for uploaded demand leaves no reactive share, but that alone is no reason to replace it.
    uploaded = turn.plan is not None and not turn.reactive
    if not proposal.worthwhile or (uploaded and not proposal.pays):
        return None
    cost_before = float(proposal.result.cost + proposal.gain)
    outcome = outcome_of(
        topology, proposal.demand, proposal.result, cost_before=cost_before, moves=proposal.fills
    )
    return Better(outcome, {node: replanner.share(node) for node in topology.nodes})
