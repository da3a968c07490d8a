"""Reading a directory is a program like any other, so threads can run it. `test_engine` has it on actors."""

import pickle
import random
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from nearcopy import formats
from nearcopy.cluster import Shards, plan_to_shards, reading
from nearcopy.errors import InputError
from nearcopy.hierarchy import plan, worker_program
from nearcopy.hierarchy.workers.engines import LocalEngine
from nearcopy.model import Demand, Group, Node, Pin, Topology
from tests.hierarchy.instances import instance

FLEET = Topology(Group("eu", 10, (Node("ams", 1), Node("fra", 2))), 200)


def test_any_division_of_the_rows_gives_the_plan_of_their_sum(tmp_path):
    for seed in range(20):
        rng, folder = random.Random(seed), tmp_path / str(seed)
        topology, demand = instance(seed, sizes=(1, 2, 3) if seed % 2 else None)
        shards = [["node,object,count,size"] for _ in range(rng.randint(1, 6))]
        for node, item, count in demand:
            size, part = demand.sizes[demand.objects.index(item)], rng.randint(0, int(count))
            rng.choice(shards).append(f"{node},{item},{part},{size if size >= 0 else ''}")
            rng.choice(shards).append(f"{node},{item},{int(count) - part},")
        folder.mkdir()
        for number, lines in enumerate(shards):
            (folder / f"{number}.csv").write_text("\n".join(lines) + "\n")
        options = {"objective": "bytes", "max_egress": 1.5} if seed % 4 == 1 else {}
        stored, whole = (
            plan(topology, Shards(folder), engine=LocalEngine(rng.randint(1, 5)), **options),
            plan(topology, demand, **options),
        )
        assert (stored.plan, stored.cost, stored.lower_bound) == (whole.plan, whole.cost, whole.lower_bound)


def test_workers_write_the_plan_and_send_the_caller_no_name(tmp_path):
    class Watched(LocalEngine):
        def _run(self, program, arguments):
            results = super()._run(program, arguments)
            assert b"object-" not in pickle.dumps(results)
            return results

    for seed in range(16):
        topology, demand = instance(seed, sizes=(0, 1, 2, 3) if seed % 2 else None)
        options = {"objective": "bytes", "max_egress": 1.5} if seed % 4 == 1 else {}
        demand = replace(demand, objects=tuple(f"object-{name}" for name in demand.objects))
        formats.write_demand(table := tmp_path / "demand.csv", demand)
        engine, folder = Watched(1 + seed % 5), tmp_path / "plan"
        stored, whole = (
            plan_to_shards(topology, Shards(table), folder, engine=engine, **options),
            plan(topology, demand, **options),
        )
        assert formats.read_plan(folder, topology) == whole.plan, seed
        assert len(list(folder.iterdir())) == 1 + seed % 5
        assert (stored.copies, stored.objects) == (len(whole.plan), len(whole.plan.objects))
        for field in ("cost", "lower_bound", "egress", "moves", "move_bytes", "stages"):
            assert getattr(stored, field) == getattr(whole, field), (seed, field)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["demand.csv", "plan"]


def test_no_worker_learns_every_size_and_the_plan_is_that_of_one_that_does(tmp_path, monkeypatch):
    rng, known, solve = np.random.default_rng(0), [], worker_program.refine
    nodes = [Node(f"n{i}", int(rng.integers(20_000, 60_000))) for i in range(12)]
    groups = tuple(Group(f"g{i}", 5, tuple(nodes[i : i + 4])) for i in (0, 4, 8))
    topology = Topology(Group("all", 50, groups), 200, unit="bytes")
    names, sizes = [f"o{i}" for i in range(30_000)], 2 * rng.integers(1, 20, 30_000)
    objects = np.append(np.arange(30_000), rng.integers(0, 500, 6_000))
    askers, counts = rng.integers(0, 12, len(objects)), rng.integers(1, 50, len(objects))
    demand = Demand.from_ids(topology.nodes, names, askers, objects, counts, sizes[objects])
    formats.write_demand(table := tmp_path / "demand.csv", demand)
    options = {"objective": "bytes", "gap": 0.02}
    whole = plan(topology, demand, **options)

    def watched(team, tree, *arguments):
        known.append(len(tree.sizes))
        return solve(team, tree, *arguments)

    monkeypatch.setattr(worker_program, "refine", watched)
    stored = plan_to_shards(topology, Shards(table), tmp_path / "plan", engine=LocalEngine(7), **options)
    assert len(known) == 7 and max(known) < len(names) / 2
    assert formats.read_plan(tmp_path / "plan", topology) == whole.plan
    assert (stored.stages, stored.lower_bound) == (whole.stages, whole.lower_bound)


def test_a_directory_is_replaced_only_by_a_whole_plan_and_only_if_it_is_one(tmp_path):
    table, folder = tmp_path / "demand.csv", tmp_path / "plan"
    table.write_text("node,object\nams,a\n")
    plan_to_shards(FLEET, Shards(table), folder, engine=LocalEngine(2))
    table.write_text("node,object\nlhr,b\n")
    with pytest.raises(InputError, match="'lhr' is not a node"):
        plan_to_shards(FLEET, Shards(table), folder, engine=LocalEngine(2))
    assert list(formats.read_plan(folder)) == [("ams", "a")]
    for place, words in ((tmp_path, "no shard of a plan"), (table, "cannot write the directory")):
        with pytest.raises(InputError, match=words):
            plan_to_shards(FLEET, Shards(table), place, engine=LocalEngine(2))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["demand.csv", "plan"]


def test_objects_with_no_size_are_left_out_or_refused_as_in_one_table(tmp_path, caplog):
    topology, table, engine = Topology(FLEET.root, 200, unit="bytes"), tmp_path / "demand.csv", LocalEngine(3)
    table.write_text("node,object,size\nams,a,1\nams,b,\nfra,c,\nfra,c,2\nams,d,\nams,e,\nfra,f,\n")
    plan_to_shards(topology, Shards(table, drop_unsized=True), tmp_path / "plan", engine=engine)
    assert "left out 4 objects that have no size, such as 'b'" in caplog.text
    assert list(formats.read_plan(tmp_path / "plan")) == [("ams", "a"), ("fra", "c")]
    with pytest.raises(InputError, match="'b' is not known, nor that of 3 more"):
        plan_to_shards(topology, Shards(table), tmp_path / "plan", engine=engine)
    table.write_text("node,object\nams,a\nfra,b\n")
    with pytest.raises(InputError, match="'a' is not known, nor that of 1 more"):
        plan(topology, Shards(table, drop_unsized=True), engine=engine)


def test_fractional_counts_give_the_same_stages_under_a_cap(tmp_path):
    (table := tmp_path / "demand.csv").write_text("node,object,count\nams,a,2.5\nfra,b,1.5\n")
    stored = plan(FLEET, Shards(table), engine=LocalEngine(2), max_moves=1)
    assert stored.stages == plan(FLEET, formats.read_demand(table), max_moves=1).stages
    assert stored.stages["refined"] < stored.cost


def test_a_plan_with_a_missing_or_foreign_shard_is_refused(tmp_path):
    (table := tmp_path / "demand.csv").write_text("node,object\nams,a\nfra,b\n")
    for name in ("plan", "other"):
        plan_to_shards(FLEET, Shards(table), tmp_path / name, engine=LocalEngine(2))
    with pytest.raises(InputError, match="not of that plan"):  # A plan does not pass for more demand.
        formats.read_demand(tmp_path)
    own, foreign = (max((tmp_path / name).iterdir()) for name in ("plan", "other"))
    assert len(formats.read_plan(own)) < len(formats.read_plan(own.parent))
    own.unlink()
    with pytest.raises(InputError, match="lacks 1 of its 2 shards, such as 'plan-00001-of-00002"):
        formats.read_plan(own.parent)
    foreign.rename(own.with_name(foreign.name))
    with pytest.raises(InputError, match="not of that plan"):
        formats.read_plan(own.parent)


def test_a_directory_keeps_its_mode_and_outlasts_a_failed_swap(tmp_path, monkeypatch):
    demand, folder, rename = Demand.from_rows([("ams", "a", 1)]), tmp_path / "plan", Path.rename
    folder.mkdir(0o700)
    plan_to_shards(FLEET, demand, folder)
    assert folder.stat().st_mode & 0o777 == 0o700
    before = list(folder.iterdir())
    for name, fake, words in (
        ("os.access", lambda *_: False, "not writable"),
        ("os.path.ismount", lambda _: True, "mount point"),
        ("pathlib.Path.rename", lambda a, b: rename(a, b / "x" if a.suffix == ".tmp" else b), "cannot write"),
    ):
        with monkeypatch.context() as patch, pytest.raises(InputError, match=words):
            patch.setattr(name, fake)
            plan_to_shards(FLEET, demand, folder)
        assert list(folder.iterdir()) == before and list(tmp_path.iterdir()) == [folder]


def test_partitions_odd_names_and_objects_that_only_a_rule_names(tmp_path):
    for node, rows in (("ams", "007,5\né,4\n\U0001f600,1"), ("fra", "z,3\n\uffff,2")):
        (tmp_path / f"node={node}").mkdir()
        (tmp_path / f"node={node}" / "part.csv").write_text(f"object,count\n{rows}\n")
    ruled = Topology(FLEET.root, 200, rules=(Pin(name="pin", object="a", node="fra"),))
    result = plan(ruled, Shards(tmp_path), engine=LocalEngine(3))
    assert list(result.plan) == [("ams", "007"), ("fra", "a"), ("fra", "é")]
    assert result.cost == plan(ruled, formats.read_demand(tmp_path)).cost


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ([], "holds no tables"),
        (["node,object\n"] * 2, "no rows"),
        (["node,object,count\nams,a,1\n", "node,object,count\nams,a,-1\n"], r"1\.csv:2"),
        ([f"node,object,count\nams,a,{2**52 + 1}\n"] * 2, "add up to more than"),
    ],
)
def test_bad_directories_are_refused(tables, words, tmp_path):
    for number, text in enumerate(tables):
        (tmp_path / f"{number}.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        plan(FLEET, Shards(tmp_path), engine=LocalEngine(2))


def test_a_replacement_refuses_a_shard_that_has_changed(tmp_path):
    class Forgetful(LocalEngine):
        def _run(self, program, arguments):
            results = super()._run(program, arguments)
            reading._KEPT.clear()
            (tmp_path / "part.csv").write_text("node,object\nams,b\n")
            return results

    (tmp_path / "part.csv").write_text("node,object\nams,a\n")
    with pytest.raises(InputError, match="changed while"):
        plan(FLEET, Shards(tmp_path), engine=Forgetful(2))


def test_shards_are_dealt_by_size(tmp_path):
    for size in (1, 2, 3, 4, 10):
        (tmp_path / str(size)).write_bytes(b"x" * size)
    shares = reading.deal(sorted(tmp_path.iterdir()), 2)
    assert [[shard.name for shard in share] for share in shares] == [["10"], ["4", "3", "2", "1"]]
