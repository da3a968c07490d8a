import numpy as np
import pytest

from nearcopy.hierarchy.problem.tables import take
from nearcopy.hierarchy.workers.engines import LocalEngine
from nearcopy.hierarchy.workers.splitter_selection import Items, select


def selected(items, budget, workers, rng):
    """Scatter the items over the workers, and select. Returns what was taken, and the most rounds."""
    holder = rng.integers(workers, size=len(items.vertex))
    leader = rng.integers(workers, size=len(budget)).astype(np.int32)

    def program(team, own):
        return select(team, own, budget, leader).taken, team.stats

    outcomes = LocalEngine(workers)._run(program, [(take(items, holder == rank),) for rank in range(workers)])
    taken = np.zeros(len(holder), bool)
    for rank, (own, _) in enumerate(outcomes):
        taken[holder == rank] = own
    return taken, max((rounds for _, stats in outcomes for _, rounds in stats.selections), default=0)


@pytest.mark.parametrize("workers", [1, 2, 5])
def test_selection_takes_the_prefix_that_sorting_would(workers):
    for seed in range(25):
        rng = np.random.default_rng(seed)
        count = int(rng.choice([0, 1, 30, 5000]))
        vertex = rng.integers(4, size=count).astype(np.int32)
        major = rng.integers(rng.choice([1, 5, 10**9]), size=count)
        items = Items(vertex, major, rng.permutation(count), rng.integers(4, size=count))
        budget = rng.integers(count // 2 + 1, size=4)
        taken, _ = selected(items, budget, workers, rng)
        for v in range(4):
            order = [i for i in np.lexsort((items.minor, major)) if vertex[i] == v]
            assert taken[order].tolist() == (np.cumsum(items.weight[order]) <= budget[v]).tolist(), seed


def test_a_million_equal_benefits_take_few_rounds():
    count, rng = 1_000_000, np.random.default_rng(0)
    items = Items(
        np.zeros(count, np.int32), np.full(count, 7), rng.permutation(count), np.ones(count, np.int64)
    )
    taken, rounds = selected(items, np.array([123_456]), 8, rng)
    assert np.array_equal(taken, items.minor < 123_456)
    assert 2 <= rounds <= 6
