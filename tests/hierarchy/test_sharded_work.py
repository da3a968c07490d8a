"""What keeps large plans from resting on one worker must not change them, or break a limit."""

import numpy as np
import pytest

from nearcopy import InputError
from nearcopy.hierarchy import plan
from nearcopy.hierarchy.first_plan import bottom_up
from nearcopy.hierarchy.improvement import auction
from nearcopy.hierarchy.improvement.bidder import Bidder
from nearcopy.hierarchy.improvement.priced_problem import PricedProblem
from nearcopy.hierarchy.workers.engines import LocalEngine
from tests.hierarchy.instances import instance, with_rules, zipf
from tests.hierarchy.twins import is_valid, true_cost


@pytest.fixture
def by_cells(monkeypatch, by_prices):
    monkeypatch.setattr(auction, "_FEW_BIDS", -1)
    monkeypatch.setattr(auction, "_FEW_PER_VERTEX", 0)


def test_bids_that_stay_with_their_bidders_close_the_gap_on_any_number_of_them(by_cells, monkeypatch):
    monkeypatch.delattr(Bidder, "bids")
    topology, demand = zipf(0)
    one, *others = (plan(topology, demand, engine=LocalEngine(workers)) for workers in (1, 2, 7))
    assert others == [one, one]
    assert one.gap <= 0.001
    assert one.cost == true_cost(topology, demand, one.plan)


def test_grants_keep_capacities_and_rules_on_ragged_trees(by_cells):
    for seed in range(30):
        topology, demand = instance(seed, sizes=(1, 2, 3) if seed % 2 else None)
        topology = with_rules(seed, topology, demand) if seed % 3 == 0 else topology
        try:
            one, three = (plan(topology, demand, gap=0.05, engine=LocalEngine(n)) for n in (1, 3))
        except InputError:
            continue
        assert one == three, seed
        assert is_valid(topology, demand, list(one.plan)), seed


def test_batches_do_not_change_the_first_plan(monkeypatch):
    problems = [instance(seed, nodes=16, objects=30) for seed in range(30)]
    whole = [plan(*problem, improve=False) for problem in problems]
    monkeypatch.setattr(bottom_up, "_BATCH_ROWS", 20)
    assert [plan(*problem, improve=False, engine=LocalEngine(2)) for problem in problems] == whole


def test_the_quick_pass_counts_what_the_full_one_does(by_prices, monkeypatch):
    quick, errors = PricedProblem.overrun, []

    def compared(priced, multipliers, noise):
        found, expected = quick(priced, multipliers, noise), priced.excess(multipliers, noise)[0]
        errors.append(np.abs(found - expected)[:-2].max())
        return found

    monkeypatch.setattr(PricedProblem, "overrun", compared)
    plan(*zipf(0), previous=plan(*zipf(1)).plan, move_cost=30)
    assert len(errors) > 50
    assert np.mean(errors) < 0.5  # Two chains with equal noise may tie, and rounding may then differ.


@pytest.mark.parametrize("workers", [1, 2, 4, 5, 14])
def test_collectives_reach_everyone_through_a_tree(workers):
    def program(team):
        root = workers // 2
        own = team.scatter([f"for {place}" for place in range(workers)], root)
        return own, team.gather(team.rank, root), team.total(np.array([team.rank, 1])), team.stats

    results = LocalEngine(workers)._run(program, [()] * workers)
    for rank, (own, gathered, total, stats) in enumerate(results):
        place = (rank - workers // 2) % workers
        assert own == f"for {place}"
        assert gathered == ([] if place else [(rank + i) % workers for i in range(workers)])
        assert total.tolist() == [sum(range(workers)), workers]
        assert stats.messages.total() <= 8
