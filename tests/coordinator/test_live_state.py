"""What the live loop keeps: periods' counts, and versions that store only their changes."""

import asyncio
import sqlite3
import time
from contextlib import closing
from dataclasses import replace
from random import Random

import pytest

from nearcopy.adaptive.goal import FleetGoal
from nearcopy.adaptive.plan_columns import ShareChange
from nearcopy.adaptive.tally import Asked
from nearcopy.fleet.protocol.status_messages import PlanSummary
from nearcopy.fleet.protocol.sync_messages import Traffic
from nearcopy.fleet.protocol.wire import encode_topology
from nearcopy.model import Demand, Plan
from nearcopy_coordinator.changes.traffic_loop import Learning
from nearcopy_coordinator.planning.cache_jobs import solve
from nearcopy_coordinator.planning.messages import Job, TrafficJob
from nearcopy_coordinator.planning.process_handle import PlannerSettings
from nearcopy_coordinator.rollout.observations import FLEET_BYTES, Period, tallied
from nearcopy_coordinator.storage import table_encoding
from nearcopy_coordinator.storage.database import Revision, Store
from nearcopy_coordinator.storage.sqlite_file import FILE_NAME, SqliteFile
from tests.system.harness import flat, until

FLEET = flat("ab", 400)


def test_a_period_stays_within_its_budget_and_keeps_the_most_requested():
    period, budget = Period(), 4096
    for turn in range(200):
        asked = {"hot": Asked(3, 1)} | {f"crawled/{turn}/{i}": Asked(1, 1) for i in range(20)}
        period.add("a", Traffic(asked=asked), FLEET_BYTES // budget)
    taken = period.take("a")
    assert (
        taken.size <= budget
        and taken.requests == 200 * 23
        and tallied(taken.packed["a"])["hot"] == (600, 1, 0)
    )


def test_every_retained_version_opens_though_those_it_builds_on_are_gone(tmp_path):
    plan, wanted = table_encoding.encode_plan(Plan.from_rows([("a", "o0")]), Demand.from_rows([])), []
    with closing(Store(SqliteFile(tmp_path / FILE_NAME), 3)) as store:
        for turn in range(1, 9):
            change = {"a": ShareChange([f"o{turn}"], [turn], [f"o{turn - 1}"])}
            plan = plan.then(table_encoding.encode_change(change))
            store.commit(Revision(PlanSummary(reason="", created=0), b"{}", plan=plan))
            wanted.append({"a": {f"o{turn}": turn}})
        assert [table_encoding.decode_shares(store.version(number).plan) for number in (5, 6, 7)] == wanted[
            5:
        ]
        whole = table_encoding.encode_plan(Plan.from_rows([]), Demand.from_rows([]))
        for _ in range(3):
            store.commit(Revision(PlanSummary(reason="", created=0), b"{}", plan=whole))
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as db:
        assert [
            db.execute(f"SELECT count(*) FROM {t}").fetchone()[0] for t in ("chunks", "plan_changes")
        ] == [
            2,
            0,
        ]


def report(rig, names, requests=50):
    for node in "ab":
        asked = {f"{node}/{name}": Asked(requests, 1) for name in names}
        rig.running.coordinator.hub.period.add(node, Traffic(asked=asked), 2)


async def period(rig, names, requests=50):
    await until(lambda: not rig.running.coordinator.starting)
    report(rig, names, requests)
    await rig.running.learner.end_period()
    assert not (await rig.client.status()).planning_error
    return await rig.client.plan()


async def test_versions_store_their_changes_and_outlast_a_restart_a_drain_and_a_rollback(rig):
    await rig.start_coordinator(FLEET, learning=Learning(1e6))
    plans, rng = [await period(rig, range(200))], Random(0)
    for turn in range(3):
        report(rig, range(200))
        plans.append(await period(rig, [f"new{turn}/{i}" for i in range(rng.randint(1, 5))], 5000))
    stored = rig.running.coordinator.current.plan
    assert len(stored.changes) == 3 and 10 * max(map(len, stored.changes)) < len(stored.table)

    await rig.admin.propose(drain=["b"], apply=True)  # by the forecast, of which the stored demand is older
    assert "b/new2/0" in (await rig.client.plan()).contents("a")
    await rig.stop()
    await rig.start_coordinator()
    for version in (4, 2):
        await rig.admin.rollback(version)
        assert await rig.client.plan() == plans[version - 1]
    report(rig, range(200))
    assert await period(rig, ["last"], 5000) == plans[1]


async def test_a_planning_process_that_dies_gets_the_stored_forecast_and_is_told_everything_again(rig):
    await rig.start_coordinator(FLEET, learning=Learning(1e6))
    before = await period(rig, range(200))
    rig.running.coordinator.planner._worker[0].kill()
    report(rig, range(100))
    after = await period(rig, ["new"], 5000)
    assert "a/new" in after.objects and len(set(after.objects) & set(before.objects)) > 300


async def test_periods_end_by_the_clock_while_a_turn_is_slow(rig, monkeypatch):
    await rig.start_coordinator(FLEET, learning=Learning(0.1))
    planner, jobs = rig.running.coordinator.planner, []

    def slow(job, run=planner.run):
        if isinstance(job, TrafficJob):
            jobs.append(job)
            time.sleep(1)
        return run(job)

    async def traffic():
        report(rig, "x")
        await asyncio.sleep(0.02)
        return len(jobs) > 1

    monkeypatch.setattr(planner, "run", slow)
    await until(traffic, 120)
    assert len(jobs[1].periods) > 2


@pytest.mark.parametrize("reactive", [{}, dict.fromkeys("abcd", 0.5)])
def test_a_version_tells_its_objective_and_whether_it_keeps_the_ceiling(reactive):
    rows = [(node, f"o{i}", 100 ** (3 - i // 2)) for node in "abcd" for i in range(8)]
    demand = Demand.from_rows(rows, {f"o{i}": 1000 for i in range(8)})
    job = Job(
        encode_topology(flat("abcd", 4)),
        table_encoding.encode_demand(demand),
        None,
        None,
        frozenset(),
        reactive=reactive,
    )
    kept, broken = (
        solve(
            replace(job, closed=frozenset(closed)), PlannerSettings(goal=FleetGoal("bytes", 1.5)), None, None
        ).summary
        for closed in ("", "bcd")
    )
    assert (kept.objective, kept.max_egress, kept.egress_kept) == ("bytes", 1.5, True)
    assert (broken.egress_ratio, broken.egress_kept) == (4, False)
