"""The operator's commands against a running fleet."""

import asyncio
import sqlite3
from contextlib import closing

import pytest

from nearcopy import InputError
from nearcopy.fleet.addresses import Address
from nearcopy.formats import read_plan, read_topology, write_demand, write_topology
from nearcopy.model import Group, Node, Plan, Topology
from nearcopy_coordinator.planning.process_handle import PlannerSettings
from nearcopy_coordinator.storage.sqlite_file import FILE_NAME
from tests.system.harness import ANY_PORT, content, flat, sha256, until, wants


@pytest.fixture
def run(rig, cli):
    return lambda *arguments: asyncio.to_thread(cli, *arguments, "--coordinator", rig.address)


@pytest.mark.usefixtures("on_both_stores")
async def test_propose_apply_and_rollback(rig, run):
    await rig.start(flat("ab", 1), wants(a="x", b="y"))
    write_demand(path := rig.folder / "demand.csv", wants({"z": 1000}, a="z", b="y"))
    preview = (await run("propose", "--demand", path, "--json")).json
    assert [preview[key] for key in ("cost_before", "cost", "moves", "move_bytes")] == [1000, 0, 1, 1000]
    assert (await run("apply", preview["proposal"], "--json")).json["version"] == 2
    status = (await run("status", "--wait", 30, "--json")).json
    assert (status["version"], status["converged"]) == (2, True)
    assert {"name": "a", "planned": 1, "present": 1, "failed": 0}.items() <= status["nodes"][0].items()
    found = (await run("where", "z", "x", "--from", "b", "--json")).json["objects"]
    assert [entry["holders"] for entry in found] == [
        [{"node": "a", "url": rig.agents["a"].url, "latency": 10}],
        [],
    ]

    assert "rollback to 1" in (await run("rollback")).out
    await until(lambda: rig.holds("a", "x"))
    assert [plan["version"] for plan in (await run("history", "--json")).json["versions"]] == [3, 2, 1, 0]
    for arguments in (
        ("rollback", 9),
        ("rollback", 0),
        ("apply", "nothing"),
        ("drain", "c"),
        ("where", "x", "--from", "c"),
    ):
        refused = await run(*arguments)
        assert refused.code == 2 and refused.err.count("\n") == 1


async def test_a_plan_made_elsewhere_is_rolled_out_as_it_is(rig, run, cli):
    await rig.start(flat("ab", 1), wants(a="x", b="y"))
    write_topology(topology := rig.folder / "topology.yaml", flat("ab", 1))
    write_demand(swapped := rig.folder / "swapped.csv", wants(a="z", b="x"))
    write_demand(demand := rig.folder / "demand.csv", wants({"z": 1000}, a="x", b="z"))
    shards = rig.folder / "plan"
    assert (await asyncio.to_thread(cli, "plan", topology, swapped, "--output-shards", shards)).code == 0
    judged = (await asyncio.to_thread(cli, "evaluate", topology, demand, shards, "--json")).json
    summary = (await run("upload", demand, "--plan", shards, "--json")).json
    assert (summary["cost"], summary["lower_bound"]) == (judged["cost"], 0) and judged["cost"] > 0
    assert [summary[key] for key in ("reason", "moves", "move_bytes")] == ["new demand, given plan", 2, 1000]
    await until(lambda: rig.holds("a", "z") and rig.holds("b", "x"))

    preview = await run("propose", "--demand", demand, "--plan", shards, "--drain", "a", "--json")
    assert (preview.json["copies"], preview.json["moves"]) == (1, 0)


async def test_a_plan_that_the_fleet_cannot_hold_is_refused(rig):
    await rig.start(flat("ab", 1), wants(a="x", b="y"))
    in_bytes = Topology(Group("all", 10, (Node("a", 50), Node("b", 50))), 200, unit="bytes")
    for cause, copies, change in (
        ("without its demand", ["ax"], {"demand": None}),
        ("puts 2 objects on 'a'", ["ax", "ay"], {}),
        ("'c'", ["cx"], {}),
        ("size of 'y' is not known", ["ay"], {"topology": in_bytes}),
    ):
        change = {"demand": wants({"x": 9}, a="x"), "plan": Plan.from_rows(map(tuple, copies)), **change}
        with pytest.raises(InputError, match=cause):
            await rig.admin.propose(**change, apply=True)
    assert (await rig.client.status()).version == 1


async def test_a_drained_node_hands_its_copies_over_without_the_origin(rig, run):
    await rig.start(flat("ab", 2), wants(a="x", b="y"))
    assert (await run("drain", "a")).code == 0
    await rig.converged()
    await until(lambda: rig.holds("a", "") and rig.holds("b", "xy"))
    assert "drained" in (await run("status")).out
    assert (await run("undrain", "a")).code == 0
    await rig.converged()
    assert "x" in await rig.client.contents("a") and rig.origin.hits == {"x": 1, "y": 1}


async def test_the_topology_changes_while_running(rig, run):
    await rig.start(flat("ab", 2), wants(a="xy", b="p"))
    await rig.start_agent("c")
    write_topology(path := rig.folder / "topology.yaml", flat("ac", 1))
    assert (await run("upload", "--topology", path)).code == 0
    status = await rig.status_when(lambda status: status.converged)
    assert [(node.name, node.present) for node in status.nodes] == [("a", 1), ("c", 1)]
    assert await rig.client.lookup("p") == [] and await rig.client.topology() == flat("ac", 1)
    assert (await rig.get("b", "x")).body == content("x")
    saved, plan = rig.folder / "saved.yaml", rig.folder / "plan.csv"
    assert (await run("download", "--topology", saved, "--plan", plan)).code == 0
    assert read_topology(saved) == flat("ac", 1) and read_plan(plan) == await rig.client.plan()


@pytest.mark.usefixtures("on_both_stores")
async def test_a_purge_replaces_every_copy_even_on_an_agent_that_was_away(rig, run):
    await rig.start(flat("abc", 1), wants(a="x", b="x", c="x"))
    await rig.stop("c")
    rig.origin.objects["x"] = b"new"
    assert (await run("purge", "x", "--sha256", sha256(b"new"))).code == 0
    await rig.start_agent("c")
    await rig.converged()
    assert [(await rig.get(node, "x")).body for node in "abc"] == [b"new"] * 3


async def test_digests_come_from_a_table(rig, run):
    await rig.start(flat("a", 2), wants(a="xy"))
    (table := rig.folder / "digests.csv").write_text(
        f"object,sha256\nx,{sha256(content('x')).upper()}\ny,{'0' * 64}\n"
    )
    assert (await run("digests", table, "--json")).json == {"objects": 2}
    await rig.status_when(lambda status: status.nodes[0].failed == 1)
    assert rig.origin.hits["x"] == 1 and await rig.client.contents("a") == ["x"]
    table.write_text(f"object,sha256\nx,{'0' * 64}\ny,abc\n")
    assert "digests.csv:3: the SHA-256 of 'y' is malformed" in (await run("digests", table)).err


async def test_a_backup_restores_under_a_new_incarnation(rig, run, cli):
    await rig.start(flat("a", 1), wants(a="x"))
    backup, state = rig.folder / "backup.db", rig.folder / "restored"
    assert (await run("backup", backup)).code == 0
    await rig.roll_out(wants(a="y"))
    before = await rig.client.status()
    await rig.stop()
    assert "already has a store" in cli("restore", backup, "--state", rig.settings.state).err
    assert cli("restore", backup, "--state", state, "--json").json == {"version": 1}

    await rig.start_coordinator(state=state)
    await rig.upload(wants(a="z"))  # Version 2 again, which the agent must not take for the old one.
    after = await rig.converged()
    assert after.version == before.version and after.incarnation != before.incarnation
    await until(lambda: rig.holds("a", "z"))

    for number, damaged in enumerate((b"", b"not a store" * 100, backup.read_bytes()[:9000])):
        backup.write_bytes(damaged)
        refused = cli("restore", backup, "--state", empty := rig.folder / f"empty{number}")
        assert refused.code == 2 and "backup.db" in refused.err and not [*empty.glob("*.db*")]


async def test_the_store_keeps_only_recent_versions_and_refuses_a_newer_schema(rig):
    await rig.start_coordinator(flat("a", 1), retain=3)
    for name in "pqrst":
        await rig.admin.propose(demand=wants(a=name * 2 + "z"))
        await rig.upload(wants(a=name))
    assert [plan.version for plan in await rig.client.history()] == [5, 4, 3]
    await rig.stop()
    with closing(sqlite3.connect(rig.settings.state / FILE_NAME)) as db:
        assert db.execute("SELECT count(*) FROM chunks").fetchone()[0] <= 1 + 2 * 6
        db.execute("PRAGMA user_version = 99")
    with pytest.raises(InputError, match="schema version 99"):
        await rig.start_coordinator()


@pytest.mark.usefixtures("on_both_stores")
async def test_a_restart_applies_its_files_only_if_they_have_changed(rig):
    async def restarted_with(demand):
        await rig.stop()
        await rig.start_coordinator(flat("a", 1), demand)
        await until(lambda: not rig.running.coordinator.starting)
        return (await rig.client.plan()).objects

    await rig.start_coordinator(flat("a", 1))
    assert await restarted_with(wants(a="x")) == ("x",)
    await rig.upload(wants(a="y"))
    assert await restarted_with(wants(a="x")) == ("y",)
    assert await restarted_with(wants(a="z")) == ("z",)


async def test_a_second_coordinator_on_the_same_store_or_port_refuses_to_start(rig):
    await rig.start_coordinator(flat("a", 1))
    first, client = rig.settings, rig.client
    with pytest.raises(InputError, match="another coordinator"):
        await rig.start_coordinator(flat("a", 1), listen=ANY_PORT)
    with pytest.raises(InputError, match=r"cannot listen .*in use"):
        await rig.start_coordinator(flat("a", 1), listen=first.listen, state=rig.folder / "other")
    assert (await client.status()).version == 0


async def test_a_planner_that_overruns_is_ended_and_status_says_so(rig):
    await rig.start_coordinator(flat("a", 1), wants(a="x"), planner=PlannerSettings(timeout=0.01))
    status = await rig.status_when(lambda status: status.planning_error)
    assert "took more than 0.01 s" in status.planning_error and status.version == 0


async def test_metrics_show_the_status_and_count_calls(rig):
    await rig.start_coordinator(flat(['a"\n'], 1), http=Address("127.0.0.1", 0))
    await rig.upload(wants(**{'a"\n': "x"}))
    async with rig.http.get(f"{rig.running.http_url}/metrics") as response:
        text = await response.text()
    assert 'nearcopy_node_planned{node="a\\"\\n"} 1.0' in text and "nearcopy_converged 0.0" in text
    assert 'nearcopy_calls_total{code="OK",method="Propose"} 1.0' in text


def test_settings_come_from_flags_then_variables_then_a_file(cli, tmp_path, monkeypatch):
    (config := tmp_path / "agent.yaml").write_text(
        f"node: a\norigin: {tmp_path}\ncache: c\nlisten: from-file\n"
    )
    assert "'from-file' is not an address" in cli("agent", "--config", config).err
    monkeypatch.setenv("NEARCOPY_LISTEN", "from-variable")
    assert "'from-variable'" in cli("agent", "--config", config).err
    assert "'from-flag'" in cli("agent", "--config", config, "--listen", "from-flag").err
    config.write_text("colour: red\n")
    refused = cli("coordinator", "--config", config)
    assert refused.code == 2 and "agent.yaml: the setting 'colour' is unknown" in refused.err
    assert cli("coordinator", "--state", tmp_path, "--grace", "nan").code == 2
