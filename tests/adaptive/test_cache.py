import math
import random
import subprocess
import sys
from collections import Counter

import pytest

from nearcopy.adaptive import scores as scoring
from nearcopy.adaptive.cache import Margins, NodeCache
from nearcopy.adaptive.ranking import Ranking
from nearcopy.adaptive.routing import ORIGIN, Router
from nearcopy.model import Exclude, Group, Node, Topology

FLEET = Topology(
    Group("all", 80, (Group("eu", 10, (Node("a", 1), Node("b", 1), Node("c", 1))), Node("d", 1))), 200
)


def cache_of(capacity, unit="objects", rules=()):
    return NodeCache(Topology(Group("g", 1, (Node("n", capacity),)), 200, unit, rules=rules), "n")


@pytest.mark.parametrize(
    ("holders", "route"),
    [
        ("", (ORIGIN, 200, 0)),
        ("d", (0, 80, 120)),
        ("db", (2, 10, 70)),
        ("cdb", (2, 10, 0)),
        ("dca", (1, 0, 10)),
    ],
)
def test_a_copy_saves_the_way_to_the_next_nearest(holders, route):
    assert Router(FLEET, "a").route(sum(1 << FLEET.nodes.index(holder) for holder in holders)) == route


def test_a_node_prefers_its_own_copy_to_one_as_near():
    assert Router(Topology(Group("g", 0, (Node("a", 1), Node("b", 1))), 5), "b").route(0b11) == (1, 0, 0)


@pytest.mark.parametrize("stride", [1, 2, 3, 12])
def test_equally_near_holders_share_evenly_even_across_groups(stride):
    inner = Group("inner", 10, (Node("a", 1), Node("b", 1)))
    router = Router(Topology(Group("outer", 10, (inner, Node("x", 1), Node("y", 1))), 50), "a")
    servers = Counter(router.route(0b1110, turn * stride)[0] for turn in range(300))
    assert servers == pytest.approx({1: 100, 2: 100, 3: 100}, abs=4)


def test_an_only_copy_outlasts_a_duplicate_until_it_fades():
    cache = cache_of(22)
    cache.assign({f"planned{i}": 1 for i in range(20)})
    cache.miss("only", 1, 200)
    cache.miss("duplicate", 1, 10)
    assert cache.miss("new", 1, 200) == ["duplicate"]
    assert cache.miss("duplicate", 1, 10) is None
    for _ in range(15):
        cache.miss("duplicate", 1, 10)
    assert "duplicate" in cache


def test_a_large_object_must_outscore_all_that_it_displaces():
    cache = cache_of(150, "bytes")
    cache.assign({f"planned{i}": 1 for i in range(50)})
    for name in "abcd":
        cache.miss(name, 25, 10)
    assert cache.miss("huge", 101, 1e9) == cache.miss("large", 60, 10) is None
    assert cache.miss("large", 60, 200) == ["a", "b", "c"]


def test_planned_copies_stay_and_former_ones_compete():
    cache = cache_of(2)
    cache.miss("seen", 1, 200)
    assert cache.assign({"planned": 1}) == []
    assert cache.miss("new", 1, 1e6) == ["seen"]
    assert cache.assign({}) == []
    assert set(cache.reactive) == {"planned", "new"}
    assert cache.assign({"other": 1}) == ["planned"]


def test_margins_count_only_the_weakest_copies():
    cache = cache_of(4)
    for name, latency in (("p", 10), ("q", 1000), ("weak", 10), ("strong", 1000)):
        cache.miss(name, 1, latency)
    cache.assign({"p": 1, "q": 1})
    for name, saving in (("weak", 7), ("p", 5), ("strong", 200), ("q", 50)):
        cache.hit(name, saving)
    assert (cache.take_margins(), cache.take_margins()) == (Margins(5, 7), Margins())


@pytest.mark.parametrize("seed", range(5))
def test_the_ranking_yields_the_weakest_copy_as_a_scan_does(seed, monkeypatch):
    monkeypatch.setattr(scoring, "_LARGEST_SCALE", 2.0**30)
    rng, fading, scores = random.Random(seed), scoring.Fading(), {}
    ranking = Ranking(fading, scores)
    for _ in range(3000):
        name, luck = f"o{int(40 ** rng.random())}", rng.random()
        fading.advance(rng.random() / 8)
        if fading.near_overflow:
            values = {name: fading.value(score) for name, score in scores.items()}
            fading.rescale([*scores.values()])
            ranking.rebuild()
            assert {name: fading.value(score) for name, score in scores.items()} == pytest.approx(values)
        values = {name: fading.value(score) for name, score in scores.items()}
        if luck < 0.2 and scores:
            weakest = min(values, key=values.get)
            assert ranking.take_weakest(values[weakest]) is None
            assert ranking.take_weakest(math.inf) == weakest
            del scores[weakest]
        elif name not in scores:
            fading.credit(scores.setdefault(name, scoring.Score()), rng.random())
            ranking.add(name)
        elif luck < 0.3:
            ranking.remove(name)
            del scores[name]
        else:
            fading.credit(scores[name], rng.random())


def test_scores_fade_slowly_under_steady_traffic_and_quickly_under_bursts():
    def requests_to_displace_a_favourite(names):
        cache = cache_of(20)
        for name in [*names, *["favourite"] * 5]:
            cache.miss(name, 1, 100)
        return next(turn for turn in range(5000) if "favourite" in (cache.miss(f"new{turn}", 1, 100) or ()))

    rng = random.Random(0)
    steady = requests_to_displace_a_favourite(f"o{rng.randrange(100)}" for _ in range(5000))
    assert steady > 2 * requests_to_displace_a_favourite(f"o{turn // 3}" for turn in range(5000))


@pytest.mark.parametrize(("read", "kept"), [(10, "new"), (1000, "old")])
def test_for_bytes_a_hit_counts_by_what_was_read(read, kept):
    cache = NodeCache(Topology(Group("g", 1, (Node("n", 1000),)), 200, "bytes"), "n", weighs_bytes=True)
    cache.restore("old", 1000)
    cache.hit("old", 5000, 1, read)
    cache.miss("new", 1000, 200)
    assert [*cache] == [kept]


def test_an_excluded_object_is_neither_admitted_nor_kept():
    cache = cache_of(5, rules=(Exclude(name="r", prefix="secret/", group="g"),))
    cache.restore("secret/old", 1)
    assert (cache.miss("secret/a", 1, 200), cache.assign({})) == (None, ["secret/old"])


def test_a_drained_node_gives_up_everything():
    cache = NodeCache(FLEET, "a")
    cache.miss("x", 0, 200)
    assert cache.assign({}, FLEET.with_capacities({"a": 0})) == ["x"]
    assert cache.miss("x", 0, 200) is None


@pytest.mark.parametrize("seed", range(20))
def test_a_disk_that_follows_the_instructions_matches_the_cache_and_never_overfills(seed):
    rng = random.Random(seed)
    sizes = {f"o{i}": rng.randrange(30) for i in range(60)}
    cache, disk, planned = cache_of(100, "bytes"), set(), set()
    for _ in range(500):
        name, latency = rng.choice(list(sizes)), rng.choice([0, 10, 200])
        if rng.random() < 0.05:
            planned = set(rng.sample(list(sizes), 3))
            disk = disk - set(cache.assign({name: sizes[name] for name in planned})) | planned
        elif name in disk:
            cache.hit(name, latency)
        else:
            evicted = cache.miss(name, sizes[name], latency)
            disk = disk if evicted is None else disk - set(evicted) | {name}
        assert planned <= disk == set(cache)
        assert sum(max(sizes[name], 1) for name in disk) == cache.used <= 100


def test_a_node_loads_nothing_heavy():
    code = "import sys, nearcopy.adaptive.cache, nearcopy.adaptive.routing; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"numba", "polars", "ray", "scipy"} & set(loaded.split())


def test_restored_copies_go_before_those_that_have_saved_anything_and_the_last_found_first():
    cache = NodeCache(Topology(Node("a", 4), 100), "a")
    for name in "wxyz":
        cache.restore(name, 1)
    cache.hit("z", 100)
    cache.plan("y", 1)
    assert (cache.weakest("wz"), cache.weakest("z"), cache.weakest("xw")) == ("w", "z", "x")
    cache.hit("w", 100)
    cache.unplan("y")
    assert [cache.miss(name, 1, 1) for name in "pq"] == [["y"], ["x"]]
    assert (sorted(cache), sorted(cache.reactive), cache.used) == ([*"pqwz"], [*"pqwz"], 4)


def test_a_large_share_has_about_the_margin_that_a_walk_of_all_would_give(monkeypatch):
    def margin():
        cache, names = NodeCache(Topology(Node("a", 5000), 100), "a"), [*map(str, range(5000))]
        cache.assign(dict.fromkeys(names, 1))
        for _ in range(4):
            cache.take_margins()
            for name in names:
                cache.hit(name, 100 + int(name) % 97)
        return cache.take_margins().planned

    walked = margin()
    monkeypatch.setattr("nearcopy.adaptive.cache._MOST_WALKED", 1000)
    monkeypatch.setattr("nearcopy.adaptive.split_dict._MOST_IN_ONE", 1000)
    assert margin() == pytest.approx(walked, rel=0.3)
