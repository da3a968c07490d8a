"""Real actors on one embedded Ray, which stays up for the whole module."""

import random
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from functools import cache

import psutil
import pytest

from nearcopy import formats
from nearcopy.cluster import RayEngine, Shards
from nearcopy.cluster import engine as engine_module
from nearcopy.errors import InputError, NearcopyError
from nearcopy.hierarchy import cost, plan
from nearcopy.model import Exclude, Pin, Spread
from tests.cluster.faults import process_ids, run_with, signalling
from tests.cluster.hosts import eventually
from tests.hierarchy.instances import instance, zipf


@pytest.fixture(scope="module")
def engines():
    with ExitStack() as stack:
        yield cache(lambda actors: stack.enter_context(RayEngine(actors)))


def facts(result):
    return result.plan, result.cost, result.lower_bound, result.stages, result.moves


@pytest.mark.parametrize("actors", [1, 2, 5])
def test_the_plan_file_depends_on_neither_actors_nor_row_order(actors, engines, files, cli, tmp_path):
    topology, demand = files
    header, *rows = demand.read_text().splitlines(keepends=True)
    random.Random(actors).shuffle(rows)
    (shuffled := tmp_path / "shuffled.csv").write_text(header + "".join(rows))
    engines(2)  # Keeps Ray up between the commands.
    plans = []
    for table, where in ((demand, []), (shuffled, []), (shuffled, ["--actors", actors])):
        assert cli("plan", topology, table, "--no-improve", "-o", tmp_path / "plan.csv", *where).code == 0
        plans.append((tmp_path / "plan.csv").read_bytes())
        (tmp_path / "plan.csv").unlink()
    assert plans[0] == plans[1] == plans[2] and plans[0].count(b"\n") > 5000


@pytest.mark.parametrize("sizes", [False, True], ids=["objects", "bytes"])
@pytest.mark.parametrize("actors", [2, 5])
def test_improvement_rules_and_move_costs_give_the_plan_made_in_process(actors, sizes, engines):
    topology, demand = zipf(1, sizes=sizes)
    rules = (
        Pin(name="pin", object="o1900", node="v000"),
        Exclude(name="ban", prefix="o2", group="v1"),
        Spread(name="spread", prefix="o77", copies=2, depth=1),
    )
    topology, previous = replace(topology, rules=rules), plan(*zipf(2, sizes=sizes)).plan
    for options in ({}, {"previous": previous, "move_cost": 20}, {"objective": "bytes", "max_egress": 1.5}):
        there = plan(topology, demand, gap=0.01, engine=engines(actors), **options)
        assert facts(there) == facts(plan(topology, demand, gap=0.01, **options))
        assert all(stats.messages["improvement"] for stats in there._meters)
        assert max(stats.peak_rows for stats in there._meters) < len(demand)


def test_more_actors_than_nodes(engines):
    for seed in range(12):
        topology, demand = instance(seed, nodes=4)
        assert facts(plan(topology, demand, engine=engines(5))) == facts(plan(topology, demand))


def test_actors_stay_warm_and_serve_threads_in_turn(engines, problem):
    before = process_ids(engines(2), 2)
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda _: plan(*problem, improve=False, engine=engines(2)), range(2)))
    assert facts(results[0]) == facts(results[1])
    assert process_ids(engines(2), 2) == before


def test_actors_read_their_own_shards(engines, problem, files, shard):
    folder = shard(files[1], [f"part-{i}.{kind}" for i in range(5) for kind in ("csv", "parquet")])
    result = plan(problem[0], shards := Shards(folder), engine=engines(5))
    assert facts(result) == facts(plan(*problem))
    assert result.cost == cost(*problem, result.plan) and shards.total == problem[1].total
    assert max(stats.peak_rows for stats in result._meters) < 0.45 * len(problem[1])


def test_a_bad_shard_is_named_by_line_and_the_actors_go_on(engines, problem, files, shard):
    folder = shard(files[1], ["a.csv", "b.csv"])
    (folder / "c.csv").write_text("node,object\nn00000,x\nnowhere,x\n")
    with pytest.raises(InputError, match=r"c\.csv:3: 'nowhere' is not a node"):
        plan(problem[0], Shards(folder), engine=engines(2))
    (folder / "c.csv").unlink()
    assert plan(problem[0], Shards(folder), engine=engines(2)).plan == plan(*problem).plan


@pytest.mark.parametrize(("rank", "phase"), [(1, "load"), (0, "bottom_up"), (1, "improvement")])
def test_an_actor_that_dies_costs_only_time(
    rank, phase, engines, problem, files, shard, tmp_path, monkeypatch
):
    folder, before = shard(files[1], ["a.csv", "b.csv"]), process_ids(engines(2), 2)
    monkeypatch.setattr(RayEngine, "_run", run_with(signalling(), rank, phase, tmp_path / "struck"))
    assert facts(plan(problem[0], Shards(folder), engine=engines(2))) == facts(plan(*problem))
    assert set(process_ids(engines(2), 2)) & set(before) == {before[1 - rank]}


def test_an_actor_that_freezes_is_replaced(engines, problem, tmp_path, monkeypatch):
    frozen = process_ids(engines(2), 2)[1]
    monkeypatch.setattr(engine_module, "_PATIENCE_SECONDS", 4)
    monkeypatch.setattr(
        RayEngine, "_run", run_with(signalling(signal.SIGSTOP), 1, "forest", tmp_path / "struck")
    )
    assert facts(plan(*problem, engine=engines(2))) == facts(plan(*problem))
    assert frozen not in process_ids(engines(2), 2)
    eventually(lambda: not psutil.pid_exists(frozen), "the frozen actor to be ended", 30)


def test_a_fault_that_repeats_ends_in_an_error_and_the_engine_goes_on(engines, problem, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(engine_module, "_ATTEMPTS", 2)
        patch.setattr(RayEngine, "_run", run_with(signalling(), 1, "bottom_up"))
        with pytest.raises(NearcopyError, match=r"failed 2 times; the last time, .* was lost"):
            plan(*problem, engine=engines(2))
    assert plan(*problem, engine=engines(2)).plan == plan(*problem).plan


def test_rays_notices_stay_out_of_a_commands_output(engines, capsys):
    engines(2)
    from ray._private.worker import print_to_stdstream

    print_to_stdstream({"lines": ["A worker died"], "pid": "raylet", "is_err": False}, ignore_prefix=False)
    assert not capsys.readouterr().out


def test_a_fault_in_the_program_is_raised_and_not_retried(engines, problem, monkeypatch):
    before = process_ids(engines(2), 2)
    monkeypatch.setattr(RayEngine, "_run", run_with(lambda: 1 / 0, 1, "bottom_up"))
    with pytest.raises(ZeroDivisionError):
        plan(*problem, engine=engines(2))
    assert process_ids(engines(2), 2) == before


def test_closing_ends_the_actors(engines, problem):
    engines(2)
    with RayEngine(1) as engine:
        (pid,) = process_ids(engine, 1)
    eventually(lambda: not psutil.pid_exists(pid), "the actor to end")
    with pytest.raises(NearcopyError, match="closed"):
        plan(*problem, engine=engine)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"VERSION": "0.0.0"}, "but this is 0.0.0; install the same"),
        ({"_READY_SECONDS": 0, "_DOUBT_SECONDS": 0}, "was not ready within"),
    ],
)
def test_an_actor_that_is_unfit_or_late_is_an_error(engines, monkeypatch, changes, message):
    engines(2)
    for name, value in changes.items():
        monkeypatch.setattr(f"nearcopy.cluster.roster.{name}", value)
    with pytest.raises(NearcopyError, match=message):
        RayEngine(1)


def test_actors_write_shards_that_the_commands_read(engines, files, shard, cli, tmp_path):
    engines(2)  # Keeps Ray up between the commands.
    demand, folder = shard(files[1], ["a.csv", "b.parquet", "c.csv"]), tmp_path / "plan"
    report = cli("plan", files[0], demand, "--actors", 2, "--output-shards", folder, "--json").json
    assert sorted(path.name[:19] for path in folder.iterdir()) == [
        "plan-00000-of-00002",
        "plan-00001-of-00002",
    ]
    assert cli("evaluate", *files, folder, "--json").json["cost"] == report["cost"]
    again = cli("plan", *files, "--previous", folder, "--output-shards", folder, "--json").json
    assert (again["moves"], again["copies"]) == (0, report["copies"])
    assert len(formats.read_plan(folder)) == report["copies"]
