"""Coordinators that share a store, with their agents and clients, inside one event loop."""

import asyncio
import json
import logging
from contextlib import AsyncExitStack
from dataclasses import replace

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from nearcopy.adaptive.goal import DEFAULT_GOAL
from nearcopy.adaptive.tally import Asked
from nearcopy.client import Admin, AsyncClient, CoordinatorError, Credentials, Volumes, WatchingClient
from nearcopy.fleet.protocol.sync_messages import Traffic
from nearcopy.fleet.runtime import grpc_channels
from nearcopy.model import LatencyMatrix
from nearcopy.v1 import query_pb2, query_pb2_grpc
from nearcopy_coordinator import daemon
from nearcopy_coordinator.changes import leadership
from nearcopy_coordinator.changes.traffic_loop import Learning
from nearcopy_coordinator.planning.stored_forecast import decode_forecast
from nearcopy_coordinator.rollout.decisions import RolloutPolicy
from nearcopy_coordinator.storage import backups
from nearcopy_coordinator.storage.postgres_link import DatabaseUrl
from nearcopy_coordinator.storage.volume_ledger import Allocating
from tests.faults.parties import Proxy, silence
from tests.system.harness import ANY_PORT, Daemon, Threaded, content, flat, until, wants
from tests.system.processes import free_port

VOLUMES = Allocating({"eu": 100}, LatencyMatrix(("ams",), ("eu",), [[5]]), "nearest")


class Pair:
    """Each coordinator reaches the database through a proxy of its own, and the rig follows the leader."""

    def __init__(self, rig, postgres, stack):
        self.rig, self._postgres, self._stack, self.url = rig, postgres, stack, postgres.new_database()
        self.running, self.daemons, self.paths = {}, {}, {}

    async def start(self, name, demand=None, **settings):
        path = self.paths[name] = await self._stack.enter_async_context(Proxy(self._postgres.port).serving())
        url = self.url.replace(f"127.0.0.1:{path.behind}", path.url.removeprefix("http://"))
        settings = {"lease": 60, "volumes": VOLUMES, "http": ANY_PORT, "state": None} | settings
        settings = replace(
            self.rig.settings, database=DatabaseUrl(f"{url}?sslmode=disable"), name=name, **settings
        )
        self.daemons[name] = Daemon()
        self.running[name] = await self.daemons[name].start(daemon.serving(settings, flat("xy", 1), demand))
        self._stack.push_async_callback(self.daemons[name].stop)
        return self.running[name]

    async def start_fleet(self, *leases):
        for name, lease in zip("ab", leases, strict=False):
            await self.start(name, lease=lease)
        rig, addresses = self.rig, [str(running.address) for running in reversed(self.running.values())]
        rig.running, rig.address = self.running["a"], ",".join(addresses)
        rig.client = await self._stack.enter_async_context(AsyncClient(addresses, timeout=60))
        rig.admin = Threaded(self._stack.enter_context(Admin(rig.address, timeout=60)))
        self.volumes = Threaded(self._stack.enter_context(Volumes(addresses, timeout=60)))
        for node in "xy":
            await rig.start_agent(node)
        await rig.roll_out(wants(x=["p"], y=["q"]))

    async def led_by(self, name):
        """Wait until it leads, and every agent and the rig's client follow it."""
        self.rig.running = self.running[name]
        await self.rig.status_when(lambda s: f"{name} leads" in map(str, s.coordinators) and s.converged)

    async def get(self, name, path):
        async with self.rig.http.get(self.running[name].http_url + path) as response:
            return response.status, await response.text()

    async def health(self, name):
        async with grpc_channels.open_async_channel(
            str(self.running[name].address), Credentials()
        ) as channel:
            check = health_pb2_grpc.HealthStub(channel).Check
            answer = await check(health_pb2.HealthCheckRequest(), wait_for_ready=True, timeout=30)
        return health_pb2.HealthCheckResponse.ServingStatus.Name(answer.status)


@pytest.fixture
async def pair(rig, postgres, monkeypatch):
    monkeypatch.setattr(daemon.RunningCoordinator, "_warm_up", lambda *_: None)  # They share a warm planner.
    async with AsyncExitStack() as stack:
        yield Pair(rig, postgres, stack)


async def test_a_standby_goes_on_from_the_leaders_forecast(pair):
    async def expected_after(running, name):
        await until(lambda: running.leadership.leads and not running.coordinator.starting)
        coordinator = running.coordinator
        coordinator.hub.period.add("x", Traffic(asked={name: Asked(100, 1)}), 1)
        await running.learner.end_period()
        stored = await coordinator.stored(lambda: coordinator.store.value("forecast"))
        return set(decode_forecast(stored, DEFAULT_GOAL).objects.names)

    first, second = [await pair.start(name, lease=8, learning=Learning(1e6)) for name in "ab"]
    assert await expected_after(first, "old") == {"old"}
    await pair.daemons["a"].stop()
    assert await expected_after(second, "new") == {"old", "new"}


async def test_a_clean_stop_hands_over_at_once_and_everyone_follows(pair, rig, cli):
    await pair.start_fleet(3600, 8)  # Nobody could wait for the leader's lease to run out.
    before = await rig.status_when(lambda status: len(status.coordinators) == 2)
    shown = await asyncio.to_thread(cli, "status", "--coordinator", rig.address)
    assert "a leads, b stands by" in shown.out and "a leads, b stands by" in (await pair.get("a", "/"))[1]
    assert "stands by, and a leads" in (await pair.get("b", "/"))[1]
    assert [await pair.health(name) for name in "ab"] == ["SERVING", "NOT_SERVING"]
    assert [(await pair.get(name, "/leader"))[0] for name in "ab"] == [200, 503]
    assert {"nearcopy_leader 0.0", "nearcopy_standbys 1.0"} < {
        *(await pair.get("b", "/metrics"))[1].split("\n")
    }
    async with AsyncClient(str(pair.running["b"].address), retries=0) as direct:
        with pytest.raises(CoordinatorError, match=r"^the coordinator stands by, and a leads"):
            await direct.lookup("p")
    held, proposal = await pair.volumes.allocate("v", "ams", 60), await rig.admin.propose(drain=["x"])
    rig.origin.hits.clear()

    # A stock client, which knows only gRPC's own balancing and health checks.
    config = {"loadBalancingConfig": [{"round_robin": {}}], "healthCheckConfig": {"serviceName": ""}}
    options = [("grpc.service_config", json.dumps(config)), ("grpc.enable_http_proxy", 0)]
    async with grpc.aio.insecure_channel(f"ipv4:{rig.address}", options) as stock:

        async def stock_leader():
            ask = query_pb2_grpc.QueryServiceStub(stock).GetStatus
            return (
                (await ask(query_pb2.GetStatusRequest(), wait_for_ready=True, timeout=30))
                .coordinators[0]
                .name
            )

        assert [await stock_leader() for _ in range(4)] == ["a"] * 4
        with await asyncio.to_thread(WatchingClient, rig.address, timeout=60) as watching:
            await pair.daemons["a"].stop()
            await pair.led_by("b")
            assert await stock_leader() == "b" and not rig.origin.hits
            assert (await rig.client.status()).incarnation == before.incarnation
            assert await pair.volumes.allocation("v") == held
            assert (await rig.admin.apply(proposal.proposal)).version == before.version + 1
            await rig.roll_out(wants(y=["r"]))
            await until(lambda: [holder.node for holder in watching.lookup("r")] == ["y"])


async def test_after_a_handover_lookups_do_not_wait_for_an_agent_that_is_down(pair, rig):
    rig.settings = replace(rig.settings, policy=RolloutPolicy(inventory_wait=3600))
    await pair.start_fleet(3600, 8)
    await rig.stop("x")
    await pair.daemons["a"].stop()
    assert [holder.node for holder in await rig.client.lookup("q")] == ["y"]
    assert not pair.running["b"].coordinator.hub.fleet.directory_ready  # Agents keep what they know of it.

    await pair.daemons["b"].stop()  # After a time with no leader, agents come back one by one.
    assert not (await pair.start("c")).leadership.election.was_handed_over


async def test_a_leader_that_loses_only_the_database_is_replaced_and_told_so(pair, rig):
    await pair.start_fleet(4, 8)
    pair.paths["a"].tamper = silence
    await pair.led_by("b")
    await until(lambda: not pair.running["a"].leadership.leads)
    await rig.roll_out(wants(x=["r"], y=["q"]))
    assert await pair.health("a") == "NOT_SERVING"
    pair.paths["a"].tamper = None
    await rig.status_when(lambda status: [*map(str, status.coordinators)] == ["b leads", "a stands by"])
    await pair.daemons["b"].stop()
    await pair.led_by("a")
    assert (await rig.client.plan()).objects == ("q", "r")


async def test_a_leader_that_no_agent_reaches_makes_way(pair, rig, monkeypatch):
    first, second = await pair.start("a"), await pair.start("b")
    monkeypatch.setattr(leadership, "_SILENT_SECONDS", 0.5)
    rig.address = f"127.0.0.1:{free_port()},{second.address}"
    await rig.start_agent("x")
    await until(lambda: rig.agents["x"].link.is_connected and second.leadership.leads)
    assert not first.leadership.leads


async def test_without_the_database_lookups_go_on_and_changes_are_refused(pair, rig, postgres):
    await pair.start_fleet(3)
    term = rig.running.coordinator.term
    with Admin(rig.address, retries=0) as admin, Volumes(rig.address, retries=0) as volumes:
        for outage in (postgres.stopped, postgres.frozen):
            with outage():
                for change in (
                    lambda: volumes.allocate("v", "ams", 100),
                    lambda: admin.purge("p"),
                    lambda: admin.propose(drain=["x"], apply=True),
                ):
                    with pytest.raises(CoordinatorError, match=r"^the database is out of reach") as refusal:
                        await asyncio.to_thread(change)
                    assert refusal.value.code == "UNAVAILABLE"
                status = await rig.status_when(lambda status: status.store_error)
                assert status.converged and len(await rig.client.history()) == 2
                assert [holder.node for holder in await rig.client.lookup("q")] == ["y"]
                assert (await rig.get("x", "q")).body == content("q") and await pair.health("a") == "SERVING"
                page = (await pair.get("a", "/"))[1]
                assert "nearcopy_store_reachable 0.0" in (await pair.get("a", "/metrics"))[1]
                assert "hunter2" not in f"{status}{page}"
            await rig.status_when(lambda status: not status.store_error)
    assert (await pair.volumes.allocate("w", "ams", 100)).size == 100
    assert rig.running.coordinator.term == term


async def test_a_commit_whose_answer_is_lost_is_read_back_before_any_other(pair):
    first = (await pair.start("a", lease=8)).coordinator.term

    async def lose_the_answer(data):
        if b"COMMIT" in data:
            pair.paths["a"].tamper = None
            raise OSError
        return data

    await until(lambda: not pair.running["a"].coordinator.starting)
    pair.paths["a"].tamper = lose_the_answer
    unknown = pytest.raises(CoordinatorError, match="may or may not have been made")
    with Volumes(str(pair.running["a"].address), retries=0) as client, unknown:
        await Threaded(client).allocate("v", "ams", 60)
    with Volumes(str(pair.running["a"].address), timeout=60, retries=60) as client:
        with pytest.raises(CoordinatorError) as refusal:
            await Threaded(client).allocate("w", "ams", 60)
        assert (
            refusal.value.code == "RESOURCE_EXHAUSTED" and (await Threaded(client).allocation("v")).size == 60
        )
    assert pair.running["a"].coordinator.term > first


async def test_a_standby_does_not_bring_back_the_files_that_it_was_started_with(pair):
    async def planned_by(name):
        leadership = pair.running[name].leadership
        await until(lambda: leadership.leads and not leadership.coordinator.starting)
        return {*leadership.coordinator.hub.fleet.target.share("x")}

    await pair.start("a", wants(x=["old"]))
    assert await planned_by("a") == {"old"}
    await pair.start("b", wants(x=["new"]))
    await pair.daemons["a"].stop()
    await until(pair.running["b"].leadership.election.has_won)
    await pair.start("c", wants(x=["new"]))
    assert await planned_by("b") == {"new"}
    with Admin(str(pair.running["b"].address)) as admin:
        await Threaded(admin).propose(demand=wants(x=["uploaded"]), apply=True)
    await pair.daemons["b"].stop()
    assert await planned_by("c") == {"uploaded"}


async def test_agents_refuse_a_coordinator_whose_store_was_replaced(rig, caplog):
    def refusals():
        return sum("refused a stale coordinator" in str(getattr(r, "fields", "")) for r in caplog.records)

    caplog.set_level(logging.WARNING)
    await rig.start(flat("a", 1), wants(a="x"))
    await rig.admin.backup(rig.folder / "backup")
    await rig.stop()
    backups.restore(rig.folder / "backup", rig.folder / "restored")
    await rig.start_coordinator(state=rig.folder / "restored")
    await rig.roll_out(wants(a="y"))
    await rig.stop()

    await rig.start_coordinator(state=rig.folder / "state")
    await until(refusals)
    await rig.stop("a")
    caplog.clear()
    await rig.start_agent("a")
    await until(refusals)
    assert rig.holds("a", "y") and not (await rig.client.status()).nodes[0].live
    await rig.stop()

    await rig.start_coordinator(flat("a", 1), state=rig.folder / "new")
    await rig.roll_out(wants(a="z"))


async def test_a_watching_client_notices_a_frozen_coordinator(rig, monkeypatch):
    options = dict(grpc_channels._CHANNEL_OPTIONS)
    timers = ("grpc.keepalive_time_ms", "grpc.http2.ping_timeout_ms")
    assert sum(map(options.get, timers)) < 20_000
    monkeypatch.setattr(grpc_channels, "_CHANNEL_OPTIONS", [*(options | dict.fromkeys(timers, 1000)).items()])
    await rig.start_coordinator(flat("a", 1))
    async with Proxy(rig.running.address.port).serving() as path:
        with await asyncio.to_thread(WatchingClient, path.url.removeprefix("http://")) as watching:
            path.tamper = silence
            await until(lambda: not watching.connected)


def test_with_no_leader_a_command_names_each_address_and_its_reason(cli):
    addresses = [f"127.0.0.1:{free_port()}" for _ in range(2)]
    refused = cli("drain", "x", "--coordinator", ", ".join(addresses), "--timeout", 0.3)
    assert refused.code == 1 and "no coordinator leads" in refused.err
    assert all(address in refused.err for address in addresses)
    assert "'' is not an address" in cli("status", "--coordinator", f"{addresses[0]},").err
