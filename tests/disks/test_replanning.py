import random

import pytest

from nearcopy import InputError
from nearcopy.disks import Disk, Pool, PoolDemand, PoolPlan, place, reassign
from nearcopy.experiments.zipf_study import zipf_clients
from tests.disks.pools import check, copies, mixed_pool, pool, uniform_pool


@pytest.mark.parametrize("algorithm", ["sliding-window", "exact"])
def test_unchanged_demand_moves_nothing_whatever_the_row_order(algorithm):
    for seed in range(20):
        disks, demand = mixed_pool(seed)
        first = place(disks, demand, algorithm=algorithm)
        shuffled = Pool("p", disks[::-1]), dict(reversed(demand.items()))
        assert place(*shuffled, algorithm=algorithm).plan == first.plan
        again = place(*shuffled, algorithm=algorithm, previous=first.plan)
        assert (again.plan, again.moves) == (first.plan, 0)


@pytest.mark.parametrize("make", [mixed_pool, uniform_pool])
@pytest.mark.parametrize("improve", [True, False])
def test_copies_move_only_to_serve_more(make, improve):
    for seed in range(30):
        rng, (disks, demand) = random.Random(seed), make(seed, disks=5, storage=4)
        before = place(disks, demand, improve=False).plan
        disks = [Disk(d.name, max(0, d.storage - (rng.random() < 0.2)), d.load) for d in disks[seed % 2 :]]
        demand = {name: round(n * rng.uniform(0.4, 1.5)) for name, n in list(demand.items())[1:]} | {"new": 9}
        standing = check(disks, demand, reassign(disks, demand, before))
        result = place(disks, demand, previous=before, improve=improve)
        assert result.moves == len(copies(result.plan) - copies(before))
        assert check(disks, demand, result) >= standing + (result.moves > 0), seed
        fresh = place(disks, demand, improve=improve)
        assert result.served >= fresh.served - 0.5 * len(fresh.plan)


def test_a_lost_disk_is_met_by_reassignment_and_then_by_few_moves():
    disks, demand = pool([(12, 200)] * 20, zipf_clients(180, 0.3, 3000).tolist())
    before = place(disks, demand).plan
    lost = len(before.contents(disks[0].name))
    standing = reassign(disks[1:], demand, before)
    assert standing.moves == 0 and check(disks[1:], demand, standing) < 3000
    result = place(disks[1:], demand, previous=standing.plan)
    assert check(disks[1:], demand, result) == 3000 and result.moves <= lost + 2


def test_the_move_cost_decides_whether_a_small_gain_is_taken():
    disks, before = [Disk("d", 1, 100)], PoolPlan.from_rows([("d", "old", 50)])
    demand = {"old": 50, "new": 53}
    assert list(place(disks, demand, previous=before).plan) == [("d", "new", 53)]
    assert place(disks, demand, previous=before, move_cost=5).plan == before
    assert place(disks, demand, previous=before, move_cost=5, algorithm="exact").served == 53


def test_the_guarantee_outranks_the_move_cost():
    result = place(
        [Disk("d", 1, 9)], {"new": 9}, previous=PoolPlan.from_rows([("d", "old", 9)]), move_cost=99
    )
    assert list(result.plan) == [("d", "new", 9)]


def test_an_unwanted_copy_stays_until_its_slot_is_needed():
    disks, before = [Disk("d", 2, 10)], PoolPlan.from_rows([("d", "old", 5)])
    assert place(disks, {"a": 1}, previous=before).plan.contents("d") == ("a", "old")
    assert place(disks, {"a": 1, "b": 1}, previous=before).plan.contents("d") == ("a", "b")


def test_shares_follow_clients_and_idle_copies_share_equally():
    plan = PoolPlan.from_rows([("y", "a", 1), ("x", "a", 3), ("x", "b", 0), ("y", "b", 0)])
    assert (plan.shares("a"), plan.shares("b")) == ({"x": 0.75, "y": 0.25}, {"x": 0.5, "y": 0.5})
    assert (plan.shares("c"), plan.contents("z")) == ({}, ())


@pytest.mark.parametrize("algorithm", ["sliding-window", "ptas", "exact"])
@pytest.mark.parametrize(
    ("shapes", "clients", "served"),
    [
        ([], [3], 0),
        ([(2, 5)], [], 0),
        ([(0, 5), (5, 0)], [3], 0),
        ([(2**53 - 1, 2**53 - 1)] * 2000, [7, 0], 7),
    ],
)
def test_empty_and_boundless_pools(algorithm, shapes, clients, served):
    disks, demand = pool(shapes, clients)
    for previous in (None, PoolPlan.from_rows([("gone", "o0000", 1)])):
        assert check(disks, demand, place(disks, demand, algorithm=algorithm, previous=previous)) == served


@pytest.mark.parametrize("clients", [-1, 0.5, float("nan"), float("inf"), 2**53, "many", None])
def test_impossible_demand_is_refused(clients):
    with pytest.raises(InputError, match="clients"):
        PoolDemand.from_rows([("a", clients)])
