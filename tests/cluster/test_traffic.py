"""Who talks to whom. Threads count messages exactly as actors do."""

from nearcopy.experiments.workloads import Workload, balanced_fleet, zipf_demand
from nearcopy.hierarchy import plan
from nearcopy.hierarchy.workers.engines import LocalEngine


def first_plan(problem, workers):
    return plan(*problem, improve=False, time_limit=0, engine=LocalEngine(workers))


def test_selections_do_not_make_every_worker_talk_to_every_other():
    worker_stats = first_plan(Workload(64, 5000, 3, 0.8).generate(), 16)._meters
    messages, rounds = (
        sum(getattr(m, count)["bottom_up"] for m in worker_stats) for count in ("messages", "collectives")
    )
    assert 0 < messages < 3 * rounds  # It would be 15 a round.


def test_a_group_with_too_many_children_for_one_leader_gets_the_same_plan():
    topology = balanced_fleet([5] * 100, depth=1)
    problem = topology, zipf_demand(topology, 2000, 0.8)
    assert first_plan(problem, 7).plan == first_plan(problem, 1).plan
