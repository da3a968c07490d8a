"""Allocate and Release, over real gRPC and SQLite."""

import asyncio
import random
import sqlite3
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress

import pytest

from nearcopy import InputError
from nearcopy.client import CoordinatorError, Credentials, Volumes
from nearcopy.fleet.security.access import Gate, Identity, token_digest
from nearcopy.model import LatencyMatrix
from nearcopy.v1 import volumes_pb2 as pb
from nearcopy.volumes import Allocator
from nearcopy_coordinator.storage import backups
from nearcopy_coordinator.storage.sqlite_file import FILE_NAME
from nearcopy_coordinator.storage.volume_ledger import Allocating
from tests.system.harness import Threaded, flat
from tests.system.processes import Processes, wait_until

LATENCY = LatencyMatrix(("ams", "nyc"), ("eu", "us"), [[5, 90], [90, 5]])
SITES = {"eu": 100, "us": 60}


@pytest.fixture
def start(rig):
    with ExitStack() as clients:

        async def start(sites=SITES, token=None, **settings):
            await rig.start_coordinator(
                flat("a", 1), volumes=sites and Allocating(sites, LATENCY), **settings
            )
            return Threaded(clients.enter_context(Volumes(rig.address, Credentials(token=token))))

        yield start


async def code_of(call):
    with pytest.raises(CoordinatorError) as caught:
        await call
    return caught.value.code


async def used(volumes):
    return {site.name: site.used for site in await volumes.sites()}


def totals(allocations):
    return Counter(site for held in allocations for site, size in held.parts for _ in range(size))


@pytest.mark.usefixtures("on_both_stores")
async def test_calls_are_idempotent_and_refusals_change_nothing(start):
    volumes = await start()
    assert await code_of(volumes.allocate("big", "ams", 161)) == "RESOURCE_EXHAUSTED"
    assert await code_of(volumes.allocate("big", "ams", 101, split=False)) == "RESOURCE_EXHAUSTED"
    first = await volumes.allocate("big", "ams", 120)
    assert first.parts == (("eu", 100), ("us", 20))
    assert await volumes.allocate("big", "ams", 120) == first == await volumes.allocation("big")
    assert await code_of(volumes.allocate("big", "ams", 121)) == "ALREADY_EXISTS"
    assert await code_of(volumes.allocate("big", "ams", 120, split=False)) == "ALREADY_EXISTS"
    assert await code_of(volumes.allocate("other", "mars", 1)) == "INVALID_ARGUMENT"
    assert await volumes.sites() == [("eu", 100, 100), ("us", 60, 20)]
    assert [await volumes.release("big"), await volumes.release("big")] == [first, None]
    assert await code_of(volumes.allocation("big")) == "NOT_FOUND"
    assert (await volumes.allocate("whole", "nyc", 70, split=False)).parts == (("eu", 70),)


async def test_the_server_checks_what_the_python_client_would_have(start):
    volumes = await start()
    stub = volumes._client._volumes
    for request, size in (("", 1), ("x" * 4097, 1), ("x", 2**64 - 1)):
        message = pb.AllocateRequest(request=request, source="ams", size=size)
        assert await code_of(volumes._call(stub.Allocate, message)) == "INVALID_ARGUMENT"
    assert await code_of(volumes._call(stub.Release, pb.ReleaseRequest())) == "INVALID_ARGUMENT"
    for size in (-1, 1.5, float("nan")):
        with pytest.raises(InputError, match="the size"):
            await volumes.allocate("x", "ams", size)


@pytest.mark.usefixtures("on_both_stores")
async def test_concurrent_calls_fill_the_sites_and_no_more(start):
    volumes = await start()
    names = [f"'; -- \0 é{n}" for n in range(60)] * 2
    random.Random(1).shuffle(names)
    calls = (volumes.allocate(name, "ams", 7) for name in names)
    answers = await asyncio.gather(*calls, return_exceptions=True)
    granted = [answer for answer in answers if not isinstance(answer, Exception)]
    assert {answer.code for answer in answers if isinstance(answer, Exception)} == {"RESOURCE_EXHAUSTED"}
    assert len(set(granted)) == 160 // 7 == len(granted) / 2
    assert totals(set(granted)) == await used(volumes)
    assert all(site.used <= site.capacity for site in await volumes.sites())


async def test_a_slow_allocation_holds_up_no_lookup_and_outlives_its_caller(rig, start, monkeypatch):
    volumes, entered, go_on, allocate = (
        await start(),
        threading.Event(),
        threading.Event(),
        Allocator.allocate,
    )

    def slowly(*arguments, **options):
        entered.set()
        assert go_on.wait(20)
        return allocate(*arguments, **options)

    monkeypatch.setattr(Allocator, "allocate", slowly)
    with Volumes(rig.address, timeout=0.5) as hasty:
        assert await code_of(Threaded(hasty).allocate("v", "ams", 5)) == "DEADLINE_EXCEEDED"
    assert entered.is_set() and await rig.client.lookup("x") == []
    go_on.set()
    assert (await volumes.allocate("v", "ams", 5)).size == 5
    assert await used(volumes) == {"eu": 5, "us": 0}


async def test_a_write_that_fails_changes_nothing(rig, start):
    volumes = await start()
    kept = await volumes.allocate("kept", "ams", 10)
    with closing(sqlite3.connect(rig.settings.state / FILE_NAME)) as db:
        for event in ("INSERT", "DELETE"):
            db.execute(
                f"CREATE TRIGGER no_{event} BEFORE {event} ON volumes BEGIN SELECT RAISE(FAIL, 'full'); END"
            )
    assert await code_of(volumes.allocate("new", "ams", 10)) == "INTERNAL"
    assert await code_of(volumes.release("kept")) == "INTERNAL"
    assert await volumes.allocation("kept") == kept
    assert await used(volumes) == {"eu": 10, "us": 0}


async def test_only_an_admin_allocates(rig, start):
    tokens = {role: f"{role}-0123456789abcdef" for role in ("admin", "reader", "agent")}
    gate = Gate(tokens={token_digest(token): Identity(role) for role, token in tokens.items()})
    held = await (await start(token=tokens["admin"], gate=gate)).allocate("v", "ams", 1)
    for token in (tokens["reader"], tokens["agent"], None):
        with Volumes(rig.address, Credentials(token=token)) as client:
            other, code = Threaded(client), "PERMISSION_DENIED" if token else "UNAUTHENTICATED"
            assert await code_of(other.allocate("w", "ams", 1)) == await code_of(other.release("v")) == code
            if token:
                assert await other.allocation("v") == held
            else:
                assert await code_of(other.allocation("v")) == await code_of(other.sites()) == code


async def test_volumes_outlast_a_restore_and_any_change_of_sites(rig, start, tmp_path):
    held = await (await start()).allocate("v", "ams", 120)
    await rig.admin.backup(tmp_path / "backup")
    await rig.stop()
    backups.restore(tmp_path / "backup", tmp_path / "restored")
    volumes = await start(None, state=tmp_path / "restored")
    assert await code_of(volumes.release("v")) == "FAILED_PRECONDITION"
    await rig.stop()
    with pytest.raises(InputError, match="no site 'us'; list it, with capacity 0"):
        await start({"eu": 100})
    volumes = await start({"eu": 101, "us": 0})
    assert await volumes.allocation("v") == held
    assert await code_of(volumes.allocate("w", "nyc", 2)) == "RESOURCE_EXHAUSTED"
    assert (await volumes.allocate("w", "nyc", 1)).parts == (("eu", 1),)


def site_flags(folder, sites):
    (folder / "sites.csv").write_text(f"site,capacity\n{sites}")
    (folder / "latency.csv").write_text("source,eu,us\nams,5,90\nnyc,90,5\n")
    return "--sites", folder / "sites.csv", "--site-latency", folder / "latency.csv"


@pytest.mark.parametrize(
    ("sites", "flags", "message"),
    [
        ("eu,1\n", 2, "--site-latency"),
        ("eu,1.5\n", 4, "sites.csv: the capacity"),
        ("asia,1\n", 4, "sites.csv:2"),
    ],
)
def test_bad_sites_are_refused_before_the_start(cli, tmp_path, sites, flags, message):
    outcome = cli("coordinator", "--state", tmp_path / "state", *site_flags(tmp_path, sites)[:flags])
    assert outcome.code == 2 and message in outcome.err


def test_what_was_acknowledged_survives_a_sigkill(tmp_path):
    held, released, unsure = {}, set(), set()

    def churn(caller):
        with suppress(CoordinatorError):
            for turn in range(2000):
                unsure.add(name := f"{caller}-{turn}")
                allocation = client.allocate(name, ("ams", "nyc")[turn % 2], 1 + turn % 9)
                if turn % 3:
                    held[name] = allocation
                else:
                    client.release(name)
                    released.add(name)
                unsure.remove(name)

    with Processes(tmp_path) as fleet:
        coordinator = fleet.coordinator(flat("a", 1), *site_flags(tmp_path, "eu,100\nus,100000\n"))
        coordinator.wait_until_listening()
        with Volumes(fleet.address, retries=0) as client, ThreadPoolExecutor(4) as callers:
            running = callers.map(churn, range(4))
            wait_until(lambda: len(held) >= 100)
            coordinator.kill()
            list(running)
        assert len(unsure) == 4  # Every caller was cut off in a call.
        coordinator.start()
        coordinator.wait_until_listening()
        with Volumes(fleet.address) as client:
            assert {name: client.allocation(name) for name in held} == held
            assert released and not any(map(client.release, released))
            for name in unsure:
                client.release(name)
            assert {site.name: site.used for site in client.sites() if site.used} == totals(held.values())
