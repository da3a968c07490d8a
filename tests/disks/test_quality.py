"""Improvement, the bound, the integer program and the approximation scheme, against each other."""

import random

import numpy as np
import pytest

from nearcopy import InputError
from nearcopy.disks import bounds, packing, piece_annealing, piece_prices, place, scheme
from nearcopy.disks.problem import PoolProblem
from nearcopy.experiments.zipf_study import zipf_clients
from tests.disks.pools import brute_force, check, mixed_pool, pool, shared_out, uniform_pool

TRAP = pool([(4, 6000)] * 3, [1000] * 6 + [1999] * 6)


@pytest.mark.parametrize(
    ("theta", "storage", "plain", "optimum"),
    [
        (0, 1, 428, 428),
        (0, 2, 445, 463),
        (0, 3, 455, 483),
        (0, 4, 472, 493),
        (0.5, 1, 435, 435),
        (0.5, 2, 447, 466),
        (0.5, 3, 466, 481),
        (0.5, 4, 463, 489),
    ],
)
def test_zipf_pools_with_known_optima(theta, storage, plain, optimum):
    disks, demand = pool([(storage, 100)] * 5, zipf_clients(5 * storage, theta, 500).tolist())
    assert check(disks, demand, place(disks, demand, improve=False)) == plain
    result = place(disks, demand)
    assert 0.99 * optimum <= check(disks, demand, result) <= optimum <= result.upper_bound


def test_improvement_escapes_sliding_windows_trap():
    assert (place(*TRAP, improve=False).served, place(*TRAP).served) == (16_000, 17_994)


def test_exact_and_the_bound_agree_with_brute_force():
    beaten = 0
    for seed in range(120):
        disks, demand = mixed_pool(seed, disks=3, storage=2)
        best, plain = brute_force(disks, demand), place(disks, demand, improve=False)
        result = place(disks, demand, algorithm="exact", improve=False)
        assert check(disks, demand, result) == result.upper_bound == best <= plain.upper_bound, seed
        beaten += plain.served < best
    assert beaten >= 3


def test_the_default_is_within_one_percent_of_exact_and_never_below_sliding_window():
    for seed in range(80):
        disks, demand = mixed_pool(seed, disks=7, load=200)
        best = place(disks, demand, algorithm="exact", improve=False)
        served = check(disks, demand, place(disks, demand))
        assert max(0.99 * best.served, place(disks, demand, improve=False).served) <= served <= best.served
        assert best.served == best.upper_bound


def test_improvement_works_on_a_pool_of_many_corners():
    disks, demand = pool([(10, 400)] * 16, zipf_clients(160, 0.5, 6400).tolist())
    plain = place(disks, demand, improve=False)
    assert check(disks, demand, place(disks, demand)) > (plain.served + plain.upper_bound) / 2


@pytest.mark.parametrize("scale", [1, 997], ids=["each size a class", "classes of many sizes"])
def test_the_bound_from_piece_prices_is_tighter_and_never_below_the_optimum(scale):
    tighter = 0
    for seed in range(40):
        disks, demand = (mixed_pool if seed % 2 else uniform_pool)(seed, disks=3, storage=2)
        rng, shapes = random.Random(seed), [(disk.storage, disk.load * scale) for disk in disks]
        clients = [count * scale + rng.randrange(scale) for count in demand.values()]
        problem = PoolProblem(*np.array(shapes).T.copy(), np.array(clients))
        optimum = brute_force(*pool(shapes, clients))
        plain = bounds.upper_bound(problem)
        bound = piece_prices.tightened(problem, plain, 0)
        assert optimum <= bound <= plain, seed
        tighter += bound < plain
    assert tighter >= 2


@pytest.mark.parametrize("mixed", [False, True])
def test_a_pool_short_of_slots_is_proven_within_half_a_percent(mixed):
    rng = random.Random(0)
    shapes = [(rng.randint(5, 15), rng.randint(100, 300)) if mixed else (10, 200) for _ in range(60)]
    slots, load = np.sum(shapes, axis=0)
    disks, demand = pool(shapes, zipf_clients(slots, 0.4, load).tolist())
    result, plain = place(disks, demand), place(disks, demand, improve=False)
    assert check(disks, demand, result) >= 0.995 * result.upper_bound > plain.served


def test_packing_and_annealing_keep_every_limit():
    for seed in range(100):
        disks, demand = mixed_pool(seed, disks=12, storage=6, load=200)
        storage, load = np.array([(disk.storage, disk.load) for disk in disks]).T.copy()
        problem = PoolProblem(storage, load, np.array(list(demand.values())))
        packed = packing.pack(problem).joined()
        for copies in (packed, piece_annealing.anneal_pieces(problem, packed)):
            assert all((left >= 0).all() for left in copies.left_over(problem)), seed
            assert (copies.clients >= 0).all() and copies.served >= packed.served, seed


def test_exact_reports_a_gap_when_time_runs_out():
    disks, demand = pool([(4, 100)] * 5, zipf_clients(20, 0.5, 500).tolist())
    result = place(disks, demand, algorithm="exact", improve=False, time_limit=0)
    assert 463 <= check(disks, demand, result) < result.upper_bound
    assert result.upper_bound >= 489


def test_exact_refuses_a_large_pool():
    with pytest.raises(InputError, match="100,000 pairs"):
        place(*pool([(10, 100)] * 100, [9] * 1000), algorithm="exact")


def tight_pool(seed):
    rng = random.Random(seed)
    sizes, ratio = rng.choice([[2, 2, 2], [3, 3], [2, 2, 3], [1, 2, 3], [3, 3, 3]]), rng.choice([20, 50_000])
    return pool([(k, k * ratio) for k in sizes], shared_out(rng, ratio * sum(sizes), sum(sizes)))


def test_the_scheme_meets_its_ratio_even_where_sliding_window_does_not():
    missed = {0.02: 0, 0.06: 0}
    for disks, demand in [TRAP, *map(tight_pool, range(30))]:
        optimum = place(disks, demand, algorithm="exact", improve=False).served
        for epsilon in missed:
            result = place(disks, demand, algorithm="ptas", epsilon=epsilon, improve=False)
            assert check(disks, demand, result) >= (1 - epsilon) * optimum
            missed[epsilon] += place(disks, demand, improve=False).served < (1 - epsilon) * optimum
    assert min(missed.values()) >= 2


@pytest.mark.parametrize("epsilon", [0.03, 0.2, 0.6])
def test_the_dynamic_program_meets_the_ratio_unaided(epsilon):
    """Small objects, light disks, cut objects and overload, with no Sliding-Window plan to fall back on."""
    for seed in range(60):
        rng = random.Random(seed)
        sizes = [rng.randint(1, 2) for _ in range(3)]
        clients = [int(10 ** rng.uniform(0, 4.7)) for _ in range(rng.randint(1, 5))]
        disks, demand = pool([(k, 1000 * k) for k in sizes], clients)
        problem = PoolProblem(np.array(sizes), 1000 * np.array(sizes), np.array(clients))
        instance = scheme._bounded(problem, epsilon)
        found = scheme.assign(problem, instance.copies(scheme._best_steps(instance, 0, "")))
        assert all((left >= 0).all() for left in found.left_over(problem))
        assert found.served >= (1 - epsilon) * brute_force(disks, demand), seed


def test_the_scheme_cuts_a_large_disk_into_bounded_ones():
    problem = PoolProblem(np.array([1, 50]), np.array([10, 500]), np.array([400, 95, 9, 6]))
    pieces = [shape for shape, disk in scheme._bounded(problem, 0.24).disks if disk == 1]
    assert len(pieces) > 1 and np.sum(pieces, axis=0).tolist() == [50, 500]
    assert all(load == 10 * storage for storage, load in pieces)


def test_a_loose_epsilon_needs_only_sliding_window_even_under_overload():
    for seed in range(60):
        disks, demand = uniform_pool(seed, disks=3, storage=3)
        demand |= {f"extra{i}": random.Random(seed + i).randint(1, 40) for i in range(seed % 5)}
        served = check(disks, demand, place(disks, demand, algorithm="ptas", epsilon=0.25, improve=False))
        assert served >= 0.75 * place(disks, demand, algorithm="exact").served


@pytest.mark.parametrize(
    ("shapes", "cause"),
    [
        ([(6, 1000)] * 30, "would take 10"),
        ([(6, 1000)] * 500, "3,000 slots"),
        ([(2, 9), (2, 10)], "one ratio"),
    ],
)
def test_the_scheme_refuses_what_it_cannot_do(shapes, cause):
    slots, load = np.sum(shapes, axis=0)
    with pytest.raises(InputError, match=cause):
        place(*pool(shapes, zipf_clients(slots, 0.5, load).tolist()), algorithm="ptas", epsilon=0.01)
