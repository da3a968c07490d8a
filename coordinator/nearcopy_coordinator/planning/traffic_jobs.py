"""Updates the forecast with one period of traffic, and plans for it."""

import pickle

from nearcopy.adaptive.replanning import Replanner
from nearcopy.errors import InputError
from nearcopy.fleet.protocol.wire import decode_topology
from nearcopy.hierarchy.workers.engines import Engine
from nearcopy.model import Demand, Plan
from nearcopy_coordinator.planning.cache_jobs import outcome_of
from nearcopy_coordinator.planning.messages import TrafficJob, TrafficOutcome, WorthwhilePlan
from nearcopy_coordinator.storage import table_encoding


def plan_for_traffic(job: TrafficJob, engine: Engine | None) -> TrafficOutcome:
    # The memory never leaves the coordinator's own two processes, and is never stored.
    replanner = Replanner(job.reactive) if job.memory is None else pickle.loads(job.memory)
    replanner.observe(_period(job), job.margins)
    memory = pickle.dumps(replanner, pickle.HIGHEST_PROTOCOL)
    try:
        return TrafficOutcome(memory, None if job.observe_only else _worthwhile_plan(job, replanner, engine))
    except InputError as error:
        return TrafficOutcome(memory, error=str(error))


def _period(job: TrafficJob) -> Demand:
    return Demand.sum(
        [
            Demand.from_ids(
                [node], [*asked], [0] * len(asked), range(len(asked)), *zip(*asked.values(), strict=True)
            )
            for node, asked in job.asked.items()
            if asked
        ]
    )


def _worthwhile_plan(job: TrafficJob, replanner: Replanner, engine: Engine | None) -> WorthwhilePlan | None:
    topology = decode_topology(job.topology).with_capacities(dict.fromkeys(job.closed, 0))
    current = Plan.from_rows([]) if job.plan is None else table_encoding.decode_plan(job.plan)
    present = Plan.from_rows((node, name) for node, names in job.present.items() for name in names)
    proposal = replanner.propose(topology, current, present, sizes=job.ruled_sizes, engine=engine)
    # A plan for uploaded demand leaves no reactive share, but that alone is no reason to replace it.
    uploaded = job.plan is not None and not job.reactive
    if not proposal.worthwhile or (uploaded and not proposal.pays):
        return None
    cost_before = float(proposal.result.cost + proposal.gain)
    outcome = outcome_of(
        topology, proposal.demand, proposal.result, cost_before=cost_before, moves=proposal.fills
    )
    return WorthwhilePlan(outcome, {node: replanner.share(node) for node in topology.nodes})
