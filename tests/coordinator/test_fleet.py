"""The coordinator's decisions, as scripts on a fake clock."""

from dataclasses import replace

import pytest

from nearcopy.fleet.protocol.sync_messages import Mode, ObjectInfo, Report, Version
from nearcopy_coordinator.errors import ConflictError, NotFoundError
from nearcopy_coordinator.rollout.decisions import Fleet, RolloutPolicy
from nearcopy_coordinator.rollout.waves import Target
from tests.system.harness import flat, regions


class Script:
    """A fleet whose agents are all connected and hold version 1."""

    def __init__(self, topology, shares, **policy):
        self.topology, self.sequence = topology, 0
        self.fleet = Fleet(self.target(shares), {}, RolloutPolicy(silence=1e9, answer=1e9, **policy), 0)
        self.sessions = {node: self.fleet.connect(node, node, None, 0) for node in topology.nodes}
        for node in topology.nodes:
            self.report(node, shares.get(node, ""))
        assert self.step().keys() == set(topology.nodes)
        for node in topology.nodes:
            self.report(node)
        assert self.fleet.converged()

    def target(self, shares):
        self.sequence += 1
        shares = {node: dict.fromkeys(names, 1) for node, names in shares.items()}
        return Target(Version("s", self.sequence), self.topology, shares)

    def publish(self, shares):
        self.fleet.publish(self.target(shares), 0)

    def report(self, node, present="", **details):
        session = self.sessions[node]
        report = Report(session.reports + 1, session.offers, present=dict.fromkeys(present, ""), **details)
        self.fleet.report(session, report, 0)

    def step(self, now=0):
        self.fleet.step(now)
        return {push.session.node: push.assignment for push in self.fleet.pushes(now)}


def test_a_change_travels_as_a_delta_with_one_in_flight_and_the_newest_wins():
    script = Script(flat("a", 2), {"a": "xy"})
    script.publish({"a": "xz"})
    delta = script.step()["a"]
    assert (delta.base.sequence, [*delta.added], delta.removed) == (1, ["z"], ["y"])
    script.publish({"a": "xq"})
    script.publish({"a": "xr"})
    assert script.step() == {}
    script.report("a")
    delta = script.step()["a"]
    assert (delta.base.sequence, delta.version.sequence, [*delta.added], delta.removed) == (
        2,
        4,
        ["r"],
        ["z"],
    )


@pytest.mark.parametrize(("copies", "seconds"), [(1, 60), (250_000, 120)])
def test_an_agent_has_longer_to_answer_for_a_larger_share(copies, seconds):
    target = Target(Version("s", 1), flat("a", copies), {"a": dict.fromkeys(map(str, range(copies)), 1)})
    fleet = Fleet(target, {}, RolloutPolicy(silence=1e9), 0)
    session = fleet.connect("a", "a", None, 0)
    fleet.report(session, Report(1, 0), 0)
    fleet.step(0)
    assert len([*fleet.pushes(0)]) == 1
    assert not fleet.step(seconds - 1).hang_ups
    assert [hung for hung, _ in fleet.step(seconds + 1).hang_ups] == [session]


def test_waves_spread_over_the_groups_and_wait_for_fills_failures_or_the_timeout():
    topology = regions(2, 4, 1)
    script = Script(topology, {}, wave_timeout=100)
    script.publish({node: [node] for node in topology.nodes})
    first = [*script.step()]
    assert [node[:2] for node in first] == ["r0", "r1"]
    script.report(first[0], [first[0]])
    script.report(first[1])
    assert script.step() == {}
    script.report(first[1], failed={first[1]: "no"})
    assert len(script.step()) == 2 and script.step(99) == {} and len(script.step(100)) == 2


def test_frequent_plans_starve_no_wave():
    script, reached = Script(flat("abcd", 1), {}), set()
    for turn in range(4):
        script.publish({node: [f"{node}{turn}"] for node in "abcd"})
        reached |= script.step().keys()
    assert reached == set("abcd")


def test_an_old_copy_is_kept_until_the_new_one_is_present():
    script = Script(flat("ab", 2), {"a": "xy"}, wave_fraction=1)
    script.publish({"b": "x"})
    assert script.step()["a"].keep == ["x"]
    script.report("a", absent="y")
    script.report("b", failed={"x": "not yet"})
    assert script.step() == {} and not script.fleet.converged()
    script.report("b", "x")
    assert script.step()["a"].keep == []
    script.report("a", absent="x")
    assert script.fleet.converged()


def test_a_node_is_lost_after_the_grace_period_unless_all_are_away():
    script = Script(flat("ab", 1), {}, grace=10)
    script.step(5)
    script.fleet.disconnect(script.sessions["a"])
    script.step(14)
    assert (script.fleet.lost(14), script.fleet.lost(15)) == (set(), {"a"})
    script.fleet.disconnect(script.sessions["b"])
    script.step(1000)
    assert script.fleet.lost(1000) == set()


def test_a_copy_from_before_a_purge_never_counts_as_present():
    script = Script(flat("a", 1), {"a": "x"})
    script.fleet.catalogue({"x": ObjectInfo("new")})
    assert not script.fleet.converged()
    script.report("a", "x")
    assert not script.fleet.converged()


def test_one_agent_speaks_for_a_node():
    script = Script(flat("a", 1), {})
    with pytest.raises(ConflictError):
        script.fleet.connect("a", "elsewhere", None, 0)
    with pytest.raises(NotFoundError):
        script.fleet.connect("all", "a group", None, 0)
    script.fleet.connect("a", "a", None, 0)
    script.report("a", "x")
    assert [hang_up.session for hang_up in script.fleet.step(0).hang_ups] == [script.sessions["a"]]
    assert not script.fleet.nodes["a"].present


def test_a_mode_goes_to_a_new_stream_and_again_only_when_a_version_changes_it():
    target = Target(Version("s", 1), flat("ab", 1), None)
    fleet = Fleet(target, {}, RolloutPolicy(), 0, adaptive=True)
    a, b = (fleet.connect(node, node, None, 0) for node in "ab")
    assert fleet.step(0).modes == [(a, Mode(True, True)), (b, Mode(True, True))]
    assert fleet.step(0).modes == []
    fleet.publish(replace(target, version=Version("s", 2), drained=frozenset("b")), 0)
    assert fleet.step(0).modes == [(b, Mode(reactive=False, counting=True))]
    fleet.disconnect(fleet.connect("a", "a", None, 0))
    assert fleet.step(0).modes == []
