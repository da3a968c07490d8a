"""How workers start, share the connections and end, in an agent that is a real process."""

import asyncio
import signal
import ssl
from collections import Counter
from datetime import UTC, datetime

import psutil
import pytest

from nearcopy.fleet.security.credentials_folder import write_credentials
from tests.faults.agents import group
from tests.faults.parties import MIB, Stored, noise
from tests.system.harness import until
from tests.system.processes import Processes, is_alive
from tests.workers.links import workers_of

pytestmark = pytest.mark.system

BIG = noise(1, 24 * MIB)


def logged(daemon, text):
    return [event for event in daemon.events() if event["event"] == text]


async def start(agents, *flags, workers=2):
    agents.origin.default = agents.origin.objects["held"] = Stored(BIG)
    await agents.start(group(a=30), "--workers", workers, *flags)
    await agents.hold(a=["held"])
    await until(lambda: len(logged(agents.daemons["a"], "a worker is serving")) == workers - 1)
    return agents.urls["a"], agents.process("a")


async def test_one_worker_is_one_process(agents):
    _, owner = await start(agents, workers=1)
    assert owner.children() == []


async def test_connections_are_dealt_evenly_and_workers_die_with_the_owner(agents, links):
    url, owner = await start(agents, workers=3)
    dealt = Counter([(await links.to_any(url, owner)).process for _ in range(12)])
    assert len(dealt) == 3 and max(dealt.values()) - min(dealt.values()) <= 2
    workers = workers_of(owner)
    workers[0].suspend()
    agents.daemons["a"].kill()
    await until(lambda: not any(map(is_alive, workers)))


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
async def test_a_worker_that_dies_or_freezes_is_passed_over_and_replaced(agents, links, number):
    url, owner = await start(agents)
    link = await links.to_worker(url, owner)
    await link.begin("/objects/held")
    link.process.send_signal(number)
    await asyncio.sleep(2)
    for other in [await links.to_any(url, owner) for _ in range(4)]:
        assert await other.get("held", Range="bytes=0-9") == (206, "local", BIG[:10])
    await until(lambda: not is_alive(link.process))
    assert await link.finish() is None
    await agents.metric_when("a", "open_requests", 0)
    assert await (await links.to_worker(url, owner)).get("held") == (200, "local", BIG)


@pytest.mark.parametrize(("grace", "finished"), [(100, True), (0.5, False)])
async def test_workers_get_the_grace_period_and_no_more(agents, links, grace, finished):
    url, owner = await start(agents, "--shutdown-grace", grace)
    downloads = [await links.to_worker(url, owner) for _ in range(2)]
    for link, name in zip(downloads, ("held", "miss"), strict=True):
        await link.begin(f"/objects/{name}")
    for process in (owner, downloads[0].process):  # as a service manager may
        process.terminate()
    popen = agents.daemons["a"].popen
    await asyncio.sleep(3)
    await until(lambda: (popen.poll() is None) == finished)
    assert [await link.finish() == BIG for link in downloads] == [finished] * 2
    await until(lambda: popen.poll() == 0)
    assert not is_alive(downloads[0].process)


async def test_a_worker_checks_certificates_and_tokens_and_follows_their_renewal(tmp_path, links):
    keys = tmp_path / "keys"
    (origin := tmp_path / "origin").mkdir()
    (origin / "x").write_bytes(b"secret")

    def issue(folder):
        write_credentials(folder, [], {"a": []}, datetime.now(UTC), 1)
        tls = ssl.create_default_context(cafile=folder / "ca.crt")
        tls.load_cert_chain(folder / "agents/a.crt", folder / "agents/a.key")
        return tls, {"Authorization": f"Bearer {(folder / 'reader.token').read_text().strip()}"}

    tls, token = issue(keys)
    files = {
        "tls-ca": "ca.crt",
        "tls-cert": "agents/a.crt",
        "tls-key": "agents/a.key",
        "tokens": "tokens.yaml",
    }
    flags = [f"--{flag}={keys / name}" for flag, name in files.items()]
    with Processes(tmp_path) as processes:
        daemon = processes.agent("a", origin, "--workers=2", "--mutual-tls", *flags)
        await asyncio.to_thread(daemon.wait_until_listening)
        url, owner = processes.urls["a"], psutil.Process(daemon.popen.pid)
        link = await links.to_worker(url, owner, tls=tls)
        assert await link.get("x", **token) == (200, "origin", b"secret")
        assert (await link.get("x"))[0] == 401
        with pytest.raises(OSError):
            without_certificate = ssl.create_default_context(cafile=keys / "ca.crt")
            await (await links.to_worker(url, owner, tls=without_certificate)).get("x", **token)

        new_tls, new_token = issue(tmp_path / "new")
        for name in files.values():
            (tmp_path / "new" / name).replace(keys / name)
        await until(lambda: len(logged(daemon, "credentials renewed")) == 4)
        renewed = await links.to_worker(url, owner, tls=new_tls)
        assert (await renewed.get("x", **new_token))[2] == b"secret"
        assert (await renewed.get("x", **token))[0] == 401
        with pytest.raises(OSError):
            await link.get("x", **new_token)
