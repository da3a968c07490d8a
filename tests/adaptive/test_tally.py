import tracemalloc

from nearcopy.adaptive.tally import Tally


def test_counts_add_up_until_they_are_taken():
    tally = Tally(1 << 20)
    for name, requests, size in [("a", 1, 5), ("b", 2, 7), ("a", 3, 4)]:
        tally.add(name, requests, size)
    assert tally.take() == {"a": (4, 5, 0), "b": (2, 7, 0)}
    assert tally.take() == {}


def test_a_crawl_neither_outgrows_the_budget_nor_displaces_what_is_popular():
    tally = Tally(budget := 1 << 20)
    tracemalloc.start()
    for i in range(30_000):
        tally.add(f"popular{i % 100}", 1, 1)
        tally.add(f"{i:0300}", 1, 1000 + i)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    counts = tally.take()
    assert peak < 1.25 * budget
    assert all(counts[f"popular{i}"].requests == 300 for i in range(100))
