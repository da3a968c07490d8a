"""The table of entries and each agent's coverage, against plain sets."""

from collections import Counter
from itertools import count
from random import Random

import numpy as np
import pytest

from nearcopy.fleet.protocol.directory import Directory
from nearcopy.fleet.protocol.resuming import difference
from nearcopy.fleet.protocol.sync_messages import DirectoryUpdate, Holdings, Member
from nearcopy.holders.coverage import MAX_REACH, Coverage, EntryPicker, reach_for
from nearcopy.holders.entries import (
    MEMBER_MASK,
    EntryChanges,
    EntryTable,
    combined,
    digests_of,
    distinct,
    key_of,
    keys_of,
)
from nearcopy.model import Topology
from tests.system.harness import flat, regions
from tests.system.test_directory import ragged


def array(entries):
    return np.array([*entries], np.int64)


def spread(objects, members):
    """Each object on one member, in turn."""
    return distinct(keys_of([f"o{i}" for i in range(objects)]) | np.arange(objects) % members)


def test_a_table_and_its_combined_changes_agree_with_a_set():
    rng, keys = Random(0), [key_of(f"o{i}") for i in range(300)]
    table, model, steps = EntryTable(), set(), []
    for _ in range(300):
        entries = {rng.choice(keys) | rng.choice([0, 1, 7, MEMBER_MASK]) for _ in range(rng.randrange(60))}
        added = {entry for entry in entries if rng.random() < 0.6}
        steps.append(EntryChanges(array(added), array(entries - added)))
        table.apply(steps[-1])
        model = (model - entries) | added
        asked = rng.choices(keys, k=5)
        rows = sorted(zip(*table.holders_of_all(array(asked)), strict=True))
        for index, key in enumerate(asked):
            holders = sorted(entry - key for entry in model if entry | MEMBER_MASK == key | MEMBER_MASK)
            assert sorted(table.holders(key)) == holders == [member for i, member in rows if i == index]
    assert table.entries().tolist() == sorted(model) == combined(steps).added.tolist()


def test_a_resumption_restores_every_entry_and_sends_little_besides_what_changed():
    entries = spread(50_000, 9)
    table, wanted = EntryTable(entries[entries % 500 != 3]), entries[entries % 500 != 4]
    changed = len(np.setxor1d(table.entries(), wanted))
    kept, lacking = difference(wanted, digests_of(table.entries()))
    table.keep_buckets(kept)
    table.apply(EntryChanges(lacking))
    assert np.array_equal(table.entries(), wanted) and 0 < len(lacking) < 17 * changed < len(wanted) / 5
    assert not len(difference(wanted, digests_of(wanted))[1])


def test_on_any_tree_an_agent_is_sent_what_it_knows_and_its_homes_know_the_rest():
    keys = [key_of(f"o{i}") for i in range(12)] + [0, (1 << 63) - 1 - MEMBER_MASK]
    for seed in range(120):
        rng = Random(seed)
        topology = Topology(ragged(rng, 1000, count()), 2000)
        everyone, coverage = range(len(topology.nodes)), Coverage(topology, rng.choice([2, 3, 4, 8]))
        picker = EntryPicker(coverage, distinct(array(key | m for key in keys for m in everyone)))
        for member in everyone:
            known = [key | other for key in keys for other in coverage.known(member, key)]
            assert sorted(picker.of(member)) == sorted(known), seed
            for key in keys:
                covered = coverage.known(member, key)
                for tier in coverage.tiers_to_ask(member, key):
                    assert {*covered} < {*(covered := tier.scope)}, seed
                    assert all({*covered} <= {*coverage.known(home, key)} for home in tier.homes_of(key)), (
                        seed
                    )
                assert covered == everyone, seed


def test_what_an_agent_knows_is_bounded_whatever_the_size_of_the_fleet():
    for topology in (
        regions(4, 25, 1),
        regions(40, 25, 1),
        regions(200, 25, 1),
        flat(map(str, range(999)), 1),
    ):
        nodes = len(topology.nodes)
        picker = EntryPicker(Coverage(topology, MAX_REACH), spread(40 * nodes, nodes))
        assert max(len(picker.of(member)) for member in range(0, nodes, 7)) <= 40 * MAX_REACH


def test_the_reach_shrinks_for_full_nodes_and_does_not_flap():
    assert reach_for(0) == reach_for(2000) == MAX_REACH
    reach = reach_for(500_000)
    assert reach * 500_000 <= 6_000_000 and reach_for(480_000, reach) == reach_for(520_000, reach) == reach
    assert reach_for(10**9, reach) == 2 and reach_for(2000, reach) == MAX_REACH


def test_lookups_share_evenly_between_equally_near_holders_and_batches_agree():
    topology, directory, names = regions(2, 6, 1), Directory(), [f"o{i}" for i in range(1500)]
    members = {node: Member(f"http://{node}", True) for node in topology.nodes}
    holdings = [Holdings(node, names) for node in ("r0n1", "r0n2", "r0n3", "r1n0")]
    directory.apply(DirectoryUpdate(True, topology, members, holdings))
    _, indexes, holders = directory.nearest_of_all("r0n0", names, 4)
    answers = [directory.nearest("r0n0", name, 4) for name in names]
    assert [holders[index] for index in indexes] == [holder for answer in answers for holder in answer]
    in_turn = [directory.nearest("r0n0", "o0", 1, turn) for turn in range(1500)]
    for found in (answers, in_turn):
        firsts = Counter(answer[0].node for answer in found)
        assert firsts == pytest.approx(dict.fromkeys(("r0n1", "r0n2", "r0n3"), 500), abs=50)
    assert directory.nearest("r0n2", "o0")[0].node == "r0n2"
