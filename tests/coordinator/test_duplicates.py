"""A second agent under one name is refused, and `status` names it while it keeps trying."""

import asyncio

import grpc
import pytest

from nearcopy.fleet.protocol.sync_messages import Version
from nearcopy_coordinator.errors import ConflictError
from nearcopy_coordinator.rollout.decisions import Fleet, RolloutPolicy
from nearcopy_coordinator.rollout.waves import Target
from tests.system.harness import flat, until

SECOND = "http://second.invalid:7610"


async def test_status_names_a_second_agent_until_it_takes_over(rig, scripted, cli):
    await rig.start_coordinator(flat("ab", 1))
    first = await scripted("a")
    await rig.status_when(lambda status: status.nodes[0].live)
    second = await scripted("a", url=SECOND)
    assert await until(lambda: second.refusal) == grpc.StatusCode.ALREADY_EXISTS

    nodes = (await asyncio.to_thread(cli, "status", "--coordinator", rig.address, "--json")).json["nodes"]
    assert [(node["url"], node["duplicates"]) for node in nodes] == [("http://a.invalid", [SECOND]), ("", [])]
    table = (await asyncio.to_thread(cli, "status", "--coordinator", rig.address)).out
    assert [line.split()[:3] for line in table.splitlines() if SECOND in line] == [["a", "second", "agent"]]

    await first.stop()
    status = await rig.status_when(lambda status: status.nodes[0].url == SECOND)
    assert status.nodes[0].duplicates == ()


def test_a_second_agent_is_forgotten_only_once_it_stops_trying():
    fleet = Fleet(Target(Version("store", 0), flat("a", 1), None), {}, RolloutPolicy(silence=15), 0)
    session, named = fleet.connect("a", "http://first", None, 0), []
    for now in range(100):
        session.heard = now
        if now <= 50 and now % 10 == 0:
            with pytest.raises(ConflictError):
                fleet.connect("a", SECOND, None, now)
        fleet.step(now)
        named += [now] if SECOND in fleet.nodes["a"].duplicates else []
    assert named == [*range(66)]
