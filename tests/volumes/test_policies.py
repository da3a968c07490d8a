import numpy as np
import pytest

from nearcopy import InputError
from nearcopy.volumes import LatencyMatrix, NoRoomError, optimum, place
from tests.volumes.fleets import between, check, workload

POLICIES = ["priced", "nearest", "uniform", "proportional"]


def test_both_methods_agree_and_prove_their_cost():
    for seed in range(150):
        work = sites, latency, requests = workload(
            seed, 1 + seed % 9, 1 + seed % 7, fill=(0.5, 0.9, 1)[seed % 3]
        )
        costs = []
        for method in ("primal-dual", "lp"):
            best = optimum(*work, method=method)
            costs.append(check(*work, best))
            values, prices = best.source_values, best.site_prices
            assert min(prices.values()) >= 0
            assert all(values[s] <= between(latency, s, t) + prices[t] + 1e-9 for s in values for t in prices)
            dual = sum(values[s] * size for _, s, size in requests) - sum(prices[t] * sites[t] for t in sites)
            assert dual == pytest.approx(best.cost, abs=1e-6), seed
        assert costs[0] == pytest.approx(costs[1]), seed


@pytest.mark.parametrize("policy", POLICIES)
def test_a_policy_is_valid_to_the_last_unit_and_cannot_see_ahead(policy):
    for seed in range(30):
        sites, latency, requests = work = workload(seed, fill=1)
        whole = place(*work, policy=policy, seed=seed)
        assert check(*work, whole) >= optimum(*work).cost - 1e-6
        early = place(dict(reversed(sites.items())), latency, requests[:25], policy=policy, seed=seed).parts
        assert whole.parts[: len(early)] == early


def test_nearest_agrees_with_its_naive_twin():
    for seed in range(30):
        sites, latency, requests = workload(seed)
        room, parts = dict(sites), []
        for name, source, size in requests:
            for _, site in sorted((between(latency, source, site), site) for site in sites):
                if amount := min(size, room[site]):
                    parts.append((name, site, amount))
                    size, room[site] = size - amount, room[site] - amount
        assert list(place(sites, latency, requests, policy="nearest").parts) == parts


@pytest.mark.parametrize(
    ("policy", "capacity"), [("uniform", [500, 500, 500, 500]), ("proportional", [400, 800, 1600, 7200])]
)
def test_random_policies_cost_what_the_paper_says(policy, capacity):
    """Per unit, mean(latency × capacity) / mean(capacity): with equal capacities, the mean latency."""
    random = np.random.default_rng(0)
    latency = LatencyMatrix(tuple("abc"), tuple("wxyz"), random.uniform(0, 50, (3, 4)) * [1, 2, 3, 4])
    sites, sizes = dict(zip("wxyz", capacity, strict=True)), random.integers(1, 18, 200).tolist()
    assert sum(sizes) > 1700  # Equal sites fill up, so their requests are also split.
    means = []
    for seed in range(200):
        requests = list(
            zip(map(str, range(200)), random.choice(list("abc"), 200).tolist(), sizes, strict=True)
        )
        means.append(place(sites, latency, requests, policy=policy, seed=seed).cost / sum(sizes))
    error = np.std(means) / np.sqrt(len(means))
    assert (
        abs(np.mean(means) - (latency.values * capacity).mean() / np.mean(capacity))
        < 3 * error
        < 0.03 * np.mean(means)
    )


def test_priced_beats_nearest_and_does_better_still_if_told_the_fill():
    ratios = []
    for seed in range(0, 20, 2):
        work = workload(seed, 20, 20, 2000)
        costs = [
            place(*work, **options).cost for options in ({"expected_fill": 0.9}, {}, {"policy": "nearest"})
        ]
        ratios.append(np.array(costs) / optimum(*work).cost)
    told, priced, nearest = np.mean(ratios, axis=0)
    assert told < priced < min(nearest, 1.08)


def test_decimal_sizes_fit_exactly():
    latency = LatencyMatrix(("s",), ("near", "far"), [[1, 2]])
    work = (
        {"near": 0.3, "far": 0.25},
        latency,
        [("a", "s", 0.1), ("b", "s", 0.2), ("c", "s", 0.25), ("d", "s", 0)],
    )
    expected = (("a", "near", 0.1), ("b", "near", 0.2), ("c", "far", 0.25))
    assert place(*work, policy="nearest").parts == optimum(*work).parts == expected


@pytest.mark.parametrize("planner", [place, optimum])
@pytest.mark.parametrize(
    ("capacity", "size"), [(1e18, 0.25), (1e15, 1e-7), (1e15, 1 / 3), (2.0**60, 2.0**52)]
)
def test_a_vast_site_does_not_blur_small_sizes(planner, capacity, size):
    placed = planner({"t": capacity}, LatencyMatrix(("s",), ("t",), [[2]]), [("a", "s", size)])
    assert placed.parts == (("a", "t", pytest.approx(size, rel=1e-9, abs=0)),)


@pytest.mark.parametrize("planner", [place, optimum])
def test_no_requests_cost_nothing_and_bad_ones_are_named(planner):
    sites, latency = {"t": 5}, LatencyMatrix(("s",), ("t",), [[1]])
    assert planner(sites, latency, []).cost == 0
    with pytest.raises(NoRoomError, match=r"'b' needs 3, .* have 2 free"):
        planner(sites, latency, [("a", "s", 3), ("b", "s", 3)])
    for request, cause in [
        (("a", "s", 1), "twice"),
        (("b", "x", 1), "no source 'x'"),
        (("b", "s", -1), "size"),
    ]:
        with pytest.raises(InputError, match=cause):
            planner(sites, latency, [("a", "s", 1), request])
