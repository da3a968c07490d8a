"""Sections 2 and 3 of Golubchik et al., in order."""

import math
import random
from fractions import Fraction

import pytest

from nearcopy.disks import PoolPlan, place, reassign
from tests.disks.pools import check, copies, least_cut, mixed_pool, naive_sliding_window, pool, uniform_pool


@pytest.mark.parametrize("make", [uniform_pool, mixed_pool])
def test_sliding_window_agrees_with_its_naive_twin(make):
    for seed in range(1000):
        disks, demand = make(seed, disks=12)
        result = place(disks, demand, improve=False)
        check(disks, demand, result)
        assert sorted(result.plan) == naive_sliding_window(disks, demand), seed


def test_counts_beyond_32_bits_take_the_same_steps():
    for seed in range(50):
        disks, demand = mixed_pool(seed, load=10**13)
        assert sorted(place(disks, demand, improve=False).plan) == naive_sliding_window(disks, demand)


def test_theorem_3_5_the_guarantee_holds_for_a_uniform_ratio():
    short = 0
    for seed in range(1000):
        disks, demand = uniform_pool(seed)
        result = place(disks, demand, improve=False)
        share = 1 - 1 / (1 + math.sqrt(min(disk.storage for disk in disks))) ** 2
        assert result.guarantee == pytest.approx(share)
        assert result.served >= share * sum(demand.values()) - 1e-9, seed
        short += result.served < result.demand
    assert short > 100


@pytest.mark.parametrize(
    ("shapes", "clients"),
    [([(2, 10), (2, 11)], [5, 5]), ([(2, 10), (2, 10)], [20, 1]), ([(2, 10), (2, 10)], [1] * 5)],
    ids=["two ratios", "too many clients", "too many objects"],
)
def test_no_guarantee_is_claimed_outside_the_theorem(shapes, clients):
    assert place(*pool(shapes, clients)).guarantee is None


def test_corollary_3_4_one_spare_slot_for_each_further_disk_serves_everyone():
    for seed in range(1000):
        disks, demand = uniform_pool(seed, spare_slots=True)
        assert place(disks, demand, improve=False).served == sum(demand.values()), seed


@pytest.mark.parametrize("root", [1, 2, 3, 4, 10])
def test_section_3_1_the_guarantee_is_tight_for_a_square_storage(root):
    k = root * root
    disks, demand = pool([(k, k + root)] * (1 + root), [2 + root] * root + [1] * ((k - 1) * (1 + root) + 1))
    for options in [{"improve": False}] + [{}, {"algorithm": "exact"}] * (root <= 2):
        result = place(disks, demand, **options)
        assert Fraction(result.served, result.demand) == 1 - Fraction(1, (1 + root) ** 2)


@pytest.mark.parametrize(("k", "p", "q"), [(2, 3, 5), (3, 5, 8), (5, 9, 13)])
def test_section_3_1_and_nearly_tight_for_any_other(k, p, q):
    large = k * q - k * p
    disks, demand = pool(
        [(k, k * q)] * (large + p), [large + 2 * p] * large + [p] * (large * (k - 1) + p * k)
    )
    result = place(disks, demand, improve=False)
    assert result.served == k * q * large + k * p * p
    assert result.served / result.demand == pytest.approx(result.guarantee, abs=1e-3)


@pytest.mark.parametrize("root", [2, 3, 4])
def test_section_3_3_sliding_window_can_lose_its_whole_ratio(root):
    k, x, count = root * root, 100_000, root + 1
    disks, demand = pool([(k, (k + root) * x)] * count, [x] * (k - root) * count + [2 * x - 1] * root * count)
    result = place(disks, demand, improve=False)
    assert result.served == root * (k + root) * x + k * x
    assert result.served / result.demand == pytest.approx(1 - 1 / (1 + root) ** 2, abs=1e-4)
    assert place(disks, demand).served == result.demand


def test_section_3_4_reassignment_is_a_maximum_flow():
    for seed in range(500):
        rng, (disks, demand) = random.Random(seed), mixed_pool(seed, disks=6, storage=5)
        rows = [
            (disk.name, name, rng.choice([0, rng.randrange(80)]))
            for disk in disks
            for name in rng.sample(sorted(demand), min(disk.storage, len(demand)))
        ]
        plan = PoolPlan.from_rows(rows)
        result = reassign(disks, demand, plan)
        assert check(disks, demand, result) == least_cut(disks, demand, copies(plan)), seed
        assert (copies(result.plan), result.moves) == (copies(plan), 0)


def test_theorem_3_11_no_assignment_beats_sliding_windows_own():
    for seed in range(300):
        disks, demand = uniform_pool(seed, disks=6)
        result = place(disks, demand, improve=False)
        assert result.served == least_cut(disks, demand, copies(result.plan)), seed
