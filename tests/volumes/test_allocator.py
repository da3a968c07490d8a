import random
from collections import Counter

import pytest

from nearcopy import InputError
from nearcopy.volumes import Allocation, Allocator, LatencyMatrix, NoRoomError
from tests.volumes.fleets import workload

LATENCY = LatencyMatrix(("ams", "nyc"), ("eu", "us"), [[5, 90], [90, 5]])


@pytest.mark.parametrize("policy", ["priced", "nearest", "uniform", "proportional"])
def test_any_script_of_calls_and_restarts_keeps_the_books(policy):
    for seed in range(10):
        rng, (sites, latency, _) = random.Random(seed), workload(seed)
        allocator, stored, refusals = Allocator(sites, latency, policy=policy), {}, 0
        room = dict(sites)
        for turn in range(300):
            if rng.random() < 0.05:
                rows = rng.sample(list(stored.values()), len(stored))
                allocator = Allocator(sites, latency, policy=policy, allocations=rows)
            if stored and rng.random() < 0.3:
                name = rng.choice(list(stored))
                assert (allocator.release(name), allocator.release(name)) == (stored.pop(name), None)
            else:
                terms, split = (
                    (f"r{turn}", rng.choice(latency.sources), rng.randint(0, 120)),
                    rng.random() < 0.5,
                )
                if terms[2] > (sum if split else max)(room.values()):
                    refusals += 1
                    with pytest.raises(NoRoomError):
                        allocator.allocate(*terms, split=split)
                else:
                    stored[terms[0]] = allocation = allocator.allocate(*terms, split=split)
                    assert allocation.size == terms[2] and (split or len(allocation.parts) <= 1)
                    assert allocator.allocate(*terms, split=split) == allocation
            used = sum((Counter(dict(held.parts)) for held in stored.values()), Counter())
            room = {site: sites[site] - used[site] for site in sites}
            assert min(room.values()) >= 0 and Counter(allocator.used) == used
            assert allocator.allocations == stored
        assert refusals


def test_a_name_cannot_be_reused_on_other_terms():
    allocator = Allocator({"eu": 10, "us": 100}, LATENCY)
    held = allocator.allocate("vm", "ams", 12)
    for source, size, split in [("nyc", 12, True), ("ams", 13, True), ("ams", 12, False)]:
        with pytest.raises(InputError, match="other terms"):
            allocator.allocate("vm", source, size, split=split)
    assert dict(allocator.allocations) == {"vm": held}


def test_a_site_that_has_shrunk_keeps_its_volumes_and_takes_no_more():
    allocator = Allocator({"eu": 4, "us": 6}, LATENCY, allocations=[Allocation("old", "ams", (("eu", 9),))])
    assert allocator.allocate("a", "ams", 6).parts == (("us", 6),)
    with pytest.raises(NoRoomError):
        allocator.allocate("b", "ams", 1)
    allocator.release("old")
    assert allocator.allocate("b", "ams", 4).parts == (("eu", 4),)


def test_a_rebuilt_allocator_has_learnt_the_same_lesson():
    """Only `lon` has no good second choice, so what is left of `eu` is saved for it."""
    latency = LatencyMatrix(("ams", "lon"), ("eu", "us"), [[5, 10], [5, 200]])
    sites, past = {"eu": 120, "us": 1000}, [Allocation("past", "lon", (("eu", 100),))]
    for policy, site in [("priced", "us"), ("nearest", "eu")]:
        allocator = Allocator(sites, latency, policy=policy, allocations=past)
        assert allocator.allocate("a", "ams", 1).parts == ((site, 1),)
        assert allocator.allocate("b", "lon", 1).parts == (("eu", 1),)


@pytest.mark.parametrize(
    "terms",
    [
        ("", "ams", 1),
        ("a", "mars", 1),
        *(("a", "ams", size) for size in (-1, 0.5, True, float("nan"), 2**64)),
    ],
)
def test_a_bad_request_changes_nothing(terms):
    allocator = Allocator({"eu": 10}, LATENCY)
    with pytest.raises(InputError):
        allocator.allocate(*terms)
    assert (allocator.used, dict(allocator.allocations)) == ({"eu": 0}, {})


def test_stored_volumes_on_an_unknown_site_are_not_dropped():
    with pytest.raises(InputError, match="no site 'us'"):
        Allocator({"eu": 1}, LATENCY, allocations=[Allocation("a", "ams", (("us", 1),))])
