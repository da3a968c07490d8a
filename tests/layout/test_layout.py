import random

import numpy as np
import pytest

from nearcopy import InputError
from nearcopy.layout import copying, lay_out, spans
from nearcopy.layout.line import EMPTY, copies_before, spread_out
from nearcopy.layout.planner import Named
from nearcopy.layout.spans import stretches
from tests.layout.groupings import grid, naive_spans, random_groups


def check(groups, order, redundancy, **options):
    layout = lay_out(groups, order=order, redundancy=redundancy, **options)
    assert set(layout.order) == set(order)
    assert len(layout.order) <= layout.budget <= redundancy * len(set(order)) + 1e-9
    assert layout.span_before == sum(naive_spans(groups, order).values())
    assert layout.span == sum(naive_spans(groups, layout.order).values())
    assert sum(len(set(units)) for units in groups.values()) == layout.span_floor <= layout.span
    assert layout.span <= layout.span_before
    return layout


def test_spans_match_an_independent_count():
    for seed in range(500):
        groups, order = random_groups(seed)
        order = order + random.Random(seed).choices(order, k=seed % 60)
        assert spans(groups, order) == naive_spans(groups, order), seed


@pytest.mark.parametrize("reorder", [True, False])
def test_a_layout_loses_no_unit_keeps_its_budget_and_never_raises_the_span(reorder):
    for seed in range(400):
        groups, order = random_groups(seed)
        least = len(order) / len(set(order)) + 1e-12
        check(groups, order, least + (0, 0.1, 0.5, 2)[seed % 4], reorder=reorder)


def test_incremental_updates_agree_with_a_recount():
    copies_made = 0
    for seed in range(300):
        named = Named(*random_groups(seed, groups=25))
        line = spread_out(named.groups, named.order, stretches(named.groups, named.order).slots)

        def recount(line=line):
            cells = np.split(line.bound, line.groups.starts[1:-1])
            covered = np.array([[c.min() <= i <= c.max() for i in range(len(line.units))] for c in cells])
            full = line.units != EMPTY
            assert np.array_equal(line.units[line.bound], line.groups.items)
            assert np.array_equal(line.overlaps, covered.sum(axis=0))
            assert [copies_before(line.counts, i + 1) for i in range(len(full))] == full.cumsum().tolist()
            return covered[:, full].sum(), full.sum()

        span, slots = recount()
        gain = copying._take_steps(line, 4, 10**9)
        span_after, slots_after = recount()
        assert span - span_after == gain and slots_after <= slots + 4, seed
        copies_made += slots_after - slots
    assert copies_made > 100


def test_a_move_is_free_and_a_shared_unit_is_copied():
    left, right = ["a", "b", "shared"], ["y", "z", "shared"]
    groups = {"1": left, "2": left, "3": right, "4": right, "5": list("lmno"), "6": list("lmno")}
    order = ["a", "shared", "b", *"lmno", "y", "z"]
    assert check({"1": ["a", "z"]}, order, 1, reorder=False).span == 2
    copied = check(groups, order, 1.2, reorder=False)
    assert (copied.span, copied.order.count("shared")) == (copied.span_floor, 2)


def test_the_grid_beats_overlapping_strips():
    layout = check(*grid(), 2)
    assert layout.span_before == 261 * 3600 and layout.span <= 37 * 3600


def test_the_grid_is_found_again_when_everything_is_shuffled():
    rng, (groups, order) = random.Random(0), grid()
    groups = {name: rng.sample(groups[name], 25) for name in rng.sample(list(groups), len(groups))}
    assert check(groups, rng.sample(order, len(order)), 2).span <= 60 * 3600


def test_ample_room_gives_every_group_its_floor():
    for seed in range(50):
        layout = check(*random_groups(seed), 1e15)
        assert layout.span == layout.span_floor


def test_the_budget_is_read_as_a_decimal():
    assert lay_out({"g": map(str, range(100))}, redundancy=1.15).budget == 115
    assert lay_out({}).order == () and lay_out({}, order=["a"]).order == ("a",)


@pytest.mark.parametrize(
    ("groups", "options", "cause"),
    [
        ({"g": ["a"]}, {"redundancy": 0.9}, "redundancy is 0.9"),
        ({"g": ["a"]}, {"redundancy": float("nan")}, "redundancy is nan"),
        ({"g": ["a", "b"]}, {"order": ["a"]}, "lacks the unit 'b'"),
        ({"g": ["a", "b"]}, {"order": ["a", "b", "a"]}, "raise it to 1.5"),
        ({"g": []}, {}, "lists no units"),
        ({"g": "ab"}, {}, "lists no units"),
        ({"g": [7]}, {}, "a unit has the name 7"),
    ],
)
def test_bad_input_is_refused(groups, options, cause):
    with pytest.raises(InputError, match=cause):
        lay_out(groups, **options)


def test_the_command_writes_a_layout_that_it_can_start_from(cli, tmp_path):
    groups, out = tmp_path / "groups.csv", tmp_path / "layout.csv"
    groups.write_text("group,unit\nx,007\ny,007\nz,007\nx,b\ny,c\nz,d\n")
    report = cli("layout", groups, "--redundancy", 1.5, "-o", out, "--json").json
    assert (report["span_before"], report["span"]) == (9, 6)
    assert set(out.read_text().split()) == {"unit", "007", "b", "c", "d"}
    assert cli("layout", groups, "--redundancy", 1.5, "--order", out, "--json").json["span_before"] == 6
    assert "2 a group" in cli("layout", groups, "--redundancy", 2).out
