"""What the peer token opens, and how it is replaced."""

import asyncio
from dataclasses import replace
from functools import partial
from itertools import pairwise, product

import pytest

from nearcopy.client import Credentials
from nearcopy.errors import NearcopyError
from nearcopy.fleet.security.access import Gate
from nearcopy.v1.sync_pb2 import SyncResponse
from nearcopy_agent.decisions.herds import Owners
from nearcopy_agent.fetching.peer_protocol import PEER, RELAY
from nearcopy_coordinator.changes import peer_token_rotation
from nearcopy_coordinator.changes.peer_token_rotation import PeerTokenRotation, RotationState, Stage
from nearcopy_coordinator.rollout.decisions import RolloutPolicy
from nearcopy_coordinator.rollout.outbox import Outbox
from nearcopy_coordinator.storage import backups
from tests.system.harness import flat, until, wants

TOPOLOGY = flat("abc", 1)


def token(who):
    return f"the-test-token-of-{who}"


def test_agents_one_stage_apart_read_from_each_other():
    states = [RotationState("old", holders=frozenset("ab"))]
    for _ in Stage:
        states.append(states[-1].following(frozenset("a"), "new"))
    assert (
        states[-1] == RotationState("new", holders=frozenset("a")) == states[-1].following(frozenset("a"), "")
    )
    for pair in pairwise(states):
        for asker, asked in product(pair, repeat=2):
            assert asked.tokens.accepts(asker.tokens.presented[0]) and asked.tokens.accepts(
                asker.single_token
            )
            assert asked.single_token in asker.tokens.presented
    assert not states[-1].tokens.accepts("old")


@pytest.mark.parametrize("stages_before", range(1, 4))
def test_a_node_struck_in_mid_rotation_causes_another(stages_before):
    """It may have been given the new token, even if it joined only meanwhile."""
    state, fresh = RotationState("old", holders=frozenset("ab")), iter(map(str, range(99)))
    state = state.following(frozenset("a"), "known to c")
    for listed in ["ac"] * stages_before + ["a"] * 8:
        state = state.following(frozenset(listed), next(fresh))
    assert state.stage is Stage.STEADY and state.token not in ("old", "known to c")


class Guarded:
    def __init__(self, rig):
        self.rig, self._path = rig, rig.folder / "tokens.yaml"

    def list(self, nodes):
        entries = [f"{{role: agent, node: {node}, token: {token(node)}}}" for node in nodes]
        self._path.write_text(f"tokens: [{{role: admin, token: {token('admin')}}}, {', '.join(entries)}]")

    async def start_coordinator(self):
        await self.rig.start_coordinator(
            TOPOLOGY, None, Credentials(token=token("admin")), gate=Gate(None, self._path)
        )

    async def start_agent(self, node):
        await self.rig.start_agent(node, gate=Gate(Credentials(token=token(node)), self._path))

    @property
    def state(self):
        return self.rig.running.coordinator.peer_token.state

    async def status(self, node, path, peer_token, method="GET", **headers):
        headers = {PEER: "g", "Authorization": f"Bearer {peer_token}", **headers}
        return (await self.rig.request(node, path, method, {k: v for k, v in headers.items() if v})).status

    async def until_only(self, new, old):
        async def statuses():
            asked = (("a", "/objects/x"), ("b", "/objects/y"))
            return [await self.status(*each, offered) for each in asked for offered in (new, old)] == [
                200,
                401,
            ] * 2

        await until(statuses)


@pytest.fixture
async def fleet(rig, quick_renewal, monkeypatch):
    monkeypatch.setattr(peer_token_rotation, "STAGE_SECONDS", 0.05)
    (fleet := Guarded(rig)).list("abc")
    await fleet.start_coordinator()
    for node in "abc":
        await fleet.start_agent(node)
    await rig.roll_out(wants(a="x", b="y"))
    await until(lambda: fleet.state.holders)
    return fleet


async def test_it_opens_copies_and_an_owners_fetch_and_nothing_else(fleet):
    offered, hits = fleet.state.token, fleet.rig.origin.hits
    assert await fleet.status("a", "/objects/x", offered) == 200
    assert await fleet.status("a", "/objects/x", offered, **{PEER: ""}) == 401
    for path in ("/metrics", "/metrics?/objects/", "/"):
        assert await fleet.status("a", path, offered) == 401
    assert await fleet.status("a", "/.pages/1/key", offered) == 200
    assert await fleet.status("a", "/.pages/1/key", offered, "POST") == 405

    owner, _, last = sorted("abc", key=lambda node: len([*Owners(TOPOLOGY, node).above("cold")]))
    for asked, asker in ((owner, ""), (owner, "stranger"), (owner, owner), (last, owner)):
        assert await fleet.status(asked, "/objects/cold", offered, **{RELAY: asker}) == 404
    assert not hits["cold"]
    assert await fleet.status(owner, "/objects/cold", offered, **{RELAY: last}) == 200


async def test_a_struck_node_loses_its_stream_and_never_learns_the_new_token(fleet, monkeypatch):
    old, rig = fleet.state.token, fleet.rig
    save, failures = PeerTokenRotation._save, [NearcopyError("the store is out of reach")] * 2

    def save_after_failures(rotation, state):
        if failures:
            raise failures.pop()
        save(rotation, state)

    monkeypatch.setattr(PeerTokenRotation, "_save", save_after_failures)
    fleet.list("ab")
    await rig.status_when(lambda status: [node.live for node in status.nodes] == [True, True, False])
    await until(lambda: fleet.state.token != old)
    await fleet.until_only(new := fleet.state.token, old)
    assert await fleet.status("c", "/objects/x", new) == 401

    await rig.stop()
    await rig.stop("a")
    await fleet.start_agent("a")
    await fleet.until_only(new, old)


async def test_a_command_rotates_it_and_a_restore_does_not_bring_the_old_one_back(fleet, cli, monkeypatch):
    old, rig = fleet.state.token, fleet.rig
    await rig.admin.backup(rig.folder / "backup")
    command = partial(asyncio.to_thread, cli, "rotate-peer-token", "--coordinator", rig.address)
    monkeypatch.setenv("NEARCOPY_TOKEN", token("a"))
    assert "needs the role admin" in (await command()).err
    monkeypatch.setenv("NEARCOPY_TOKEN", token("admin"))
    assert (await command()).code == 0 and fleet.state.stage is Stage.STEADY
    await fleet.until_only(fleet.state.token, old)

    await rig.stop()
    backups.restore(rig.folder / "backup", rig.folder / "restored")
    rig.settings = replace(rig.settings, state=rig.folder / "restored")
    await fleet.start_coordinator()
    await until(lambda: fleet.state.token != old)
    await fleet.until_only(fleet.state.token, old)


async def test_a_stage_waits_for_an_agent_that_is_slow_to_hear(fleet, monkeypatch):
    old, write, heard = fleet.state.token, Outbox._write, asyncio.Event()

    async def late(outbox, to_stream, message, turns):
        if SyncResponse.FromString(message).HasField("peer_tokens"):
            await heard.wait()
        await write(outbox, to_stream, message, turns)

    monkeypatch.setattr(Outbox, "_write", late)
    await fleet.rig.stop("a")
    await fleet.rig.status_when(lambda status: not status.nodes[0].live)
    await fleet.start_agent("a")
    await fleet.rig.status_when(lambda status: all(node.live for node in status.nodes))
    fleet.list("ab")
    await until(lambda: fleet.state.stage is Stage.ACCEPTED)
    await asyncio.sleep(10 * peer_token_rotation.STAGE_SECONDS)
    assert fleet.state.stage is Stage.ACCEPTED
    heard.set()
    await fleet.until_only(fleet.state.next_token, old)


async def test_a_strike_while_no_coordinator_runs_is_rotated_through_a_restart_at_every_stage(
    fleet, monkeypatch
):
    old, rig, save, allowed = fleet.state.token, fleet.rig, PeerTokenRotation._save, []

    def save_once(rotation, state):
        if not allowed:
            raise NearcopyError("one stage for each start")
        save(rotation, state)
        allowed.clear()

    monkeypatch.setattr(PeerTokenRotation, "_save", save_once)
    announced, rig.settings = set(), replace(rig.settings, policy=RolloutPolicy(inventory_wait=0))
    for stage in (Stage.ACCEPTED, Stage.PRESENTED, Stage.EVERYWHERE, Stage.STEADY):
        await rig.stop()
        fleet.list("ab")
        allowed.append(True)
        await fleet.start_coordinator()
        await until(lambda stage=stage: fleet.state.stage is stage)
        announced.add(fleet.state.next_token or fleet.state.token)
    (new,) = announced
    await fleet.until_only(new, old)
