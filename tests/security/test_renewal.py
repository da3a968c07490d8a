"""Files of credentials that change under a running daemon or client."""

import asyncio
import copy
import os
import pickle
import ssl
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import aiohttp
import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

from nearcopy import InputError
from nearcopy.client import AsyncClient, Client, Credentials, WatchingClient
from nearcopy.fleet.security import renewal
from nearcopy.fleet.security.access import Gate, client_tls, current_tls, current_token
from nearcopy.fleet.security.certificates import issue, new_authority
from tests.security.files import Issuer
from tests.system.harness import ANY_PORT, flat, until, wants

OLD, NEW = "the-old-token-0123456789", "the-new-token-0123456789"


@pytest.fixture
def clock(monkeypatch):
    """The files' times lie in its future, so only what it measures counts."""
    state = SimpleNamespace(now=0.0)
    monkeypatch.setattr(renewal, "time", SimpleNamespace(monotonic=lambda: state.now, time=lambda: 0.0))

    def after(seconds, look):
        look()
        for _ in range(round(seconds / renewal.LOOK_SECONDS)):
            state.now += renewal.LOOK_SECONDS
            value = look()
        return value

    return after


def test_half_of_a_token_is_never_presented(tmp_path, clock):
    (path := tmp_path / "token").write_text(OLD)
    credentials = Credentials(token_file=path)
    for length in (0, 16, 20):
        path.write_text(NEW[:length])
        assert clock(1, lambda: current_token(credentials)) == OLD
    path.write_text(NEW)
    assert clock(1.5, lambda: current_token(credentials)) == NEW


def test_a_client_that_seldom_calls_takes_a_settled_file_at_once(tmp_path, monkeypatch):
    (path := tmp_path / "token").write_text(OLD)
    credentials = Credentials(token_file=path)
    path.write_text(NEW + "\n")
    later = SimpleNamespace(monotonic=lambda: 1e12, time=lambda: path.stat().st_ctime + 2)
    monkeypatch.setattr(renewal, "time", later)
    assert current_token(credentials) == NEW


def test_a_moved_link_is_followed_from_any_directory(tmp_path, clock, monkeypatch):
    """Kubernetes renews a Secret so."""
    for token in (OLD, NEW):
        (tmp_path / token).mkdir()
        (tmp_path / token / "token").write_text(token)
    monkeypatch.chdir(tmp_path)
    (link := tmp_path / "data").symlink_to(OLD)
    credentials = Credentials(token_file="data/token")
    monkeypatch.chdir(tmp_path / OLD)
    link.unlink()
    link.symlink_to(NEW)
    assert clock(1.5, lambda: current_token(credentials)) == NEW


def test_a_token_from_a_pipe_is_read_once(clock, caplog):
    reading, writing = os.pipe()
    os.write(writing, OLD.encode())
    os.close(writing)
    credentials = Credentials(token_file=f"/dev/fd/{reading}")
    os.close(reading)
    assert clock(9, lambda: current_token(credentials)) == OLD and not caplog.records


def cut(path):
    path.write_bytes(path.read_bytes()[:-40])


def out_of_date(credentials, days):
    start = datetime.now(UTC) + timedelta(days)
    pair = issue(new_authority(start), "server", ["localhost"], start, start + timedelta(1))
    for path, pem in zip((credentials.tls_cert, credentials.tls_key), pair.pems(), strict=True):
        path.write_bytes(pem)


def other_key(credentials):
    credentials.tls_key.write_bytes(new_authority(datetime.now(UTC)).pems()[1])


def second_authority_cut(credentials):
    credentials.tls_ca.write_bytes(credentials.tls_ca.read_bytes() * 2)
    cut(credentials.tls_ca)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda files: cut(files.tls_cert),
        lambda files: cut(files.tls_key),
        lambda files: files.tls_ca.write_bytes(b""),
        lambda files: files.tls_cert.unlink(),
        lambda files: out_of_date(files, -9),
        lambda files: out_of_date(files, 9),
        other_key,
        second_authority_cut,
    ],
)
def test_bad_files_keep_the_old_certificates_and_say_so_once(tmp_path, clock, caplog, spoil):
    credentials = (issuer := Issuer(tmp_path)).issue("server")
    gate, before = Gate(credentials), current_tls(credentials)
    spoil(credentials)
    assert clock(12, lambda: current_tls(credentials)) is before and gate.has_unusable_files
    (warning,) = caplog.records
    assert "keeping the credentials in use" in warning.msg and str(tmp_path) in warning.fields["reason"]

    issuer.trust(issuer)
    issuer.issue("server")
    assert clock(1.5, lambda: current_tls(credentials)).certificate == credentials.tls_cert.read_bytes()
    assert not gate.has_unusable_files


def test_credentials_can_be_copied_and_take_one_token(tmp_path):
    (path := tmp_path / "token").write_text(OLD)
    credentials = Issuer(tmp_path).issue("server", token_file=path)
    for twin in (pickle.loads(pickle.dumps(credentials)), copy.deepcopy(credentials)):
        assert twin == credentials and (current_token(twin), bool(client_tls(twin))) == (OLD, True)
    with pytest.raises(InputError, match="not both"):
        Credentials(token=OLD, token_file=path)


async def gauges(rig, url, credentials):
    async with rig.http.get(f"{url}/metrics", ssl=client_tls(credentials)) as response:
        families = text_string_to_metric_families(await response.text())
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


async def test_a_new_authority_takes_over_under_mutual_tls(rig, quick_renewal):
    old, new = Issuer(rig.folder), Issuer(rig.folder, trusted=False)
    gates = {name: Gate(old.issue(name), mutual_tls=True) for name in ("server", "agent:a", "agent:b")}
    admin, left_behind = old.issue("admin"), old.issue("anyone")
    await rig.start_coordinator(flat("ab", 1), credentials=admin, gate=gates["server"], http=ANY_PORT)
    for node in "ab":
        await rig.start_agent(node, gate=gates[f"agent:{node}"])
    await rig.roll_out(wants(a="x", b="y"))
    urls = (rig.running.http_url, rig.agents["a"].url)

    async def in_use():
        def has_its_files(credentials, tls):
            on_disk = (path.read_bytes() for path in (credentials.tls_ca, credentials.tls_cert))
            return (tls.authorities, tls.certificate) == tuple(on_disk)

        await until(lambda: all(has_its_files(gate.credentials, gate.tls) for gate in gates.values()))
        await until(lambda: all(has_its_files(each, current_tls(each)) for each in (admin, left_behind)))

    async def is_served(url, tls):
        try:
            async with rig.http.get(f"{url}/metrics", ssl=tls) as response:
                return await response.read() and response.status == 200
        except (aiohttp.ClientError, ssl.SSLError):
            return False

    old.trust(old, new)
    await in_use()
    # These stay connected with a certificate of the old authority, and trust both to the end.
    (both := rig.folder / "both.crt").write_bytes(old.bundle.read_bytes())
    stranger = Credentials(tls_ca=both, tls_cert=left_behind.tls_cert, tls_key=left_behind.tls_key)
    with (
        await asyncio.to_thread(WatchingClient, rig.address, stranger) as strange_watcher,
        await asyncio.to_thread(WatchingClient, rig.address, admin) as watcher,
    ):
        for name in (*gates, "admin"):
            new.issue(name, days=30)
        await in_use()
        for url in urls:
            assert await is_served(url, client_tls(stranger))
            found = await gauges(rig, url, admin)
            for kind, days in (("certificate", 30), ("authority", 3650)):
                expiry = datetime.fromtimestamp(
                    found["nearcopy_certificate_expiry_timestamp_seconds", kind], UTC
                )
                assert abs(expiry - new.now - timedelta(days)) < timedelta(seconds=1)

        old.trust(new)
        await in_use()
        await until(lambda: not strange_watcher.connected)
        assert [await is_served(url, client_tls(stranger)) for url in urls] == [False, False]
        assert [await is_served(url, client_tls(admin)) for url in urls] == [True, True]
        await rig.roll_out(wants(a="x", b="z"))
        await until(lambda: watcher.lookup("z"))
    assert (await rig.get("a", "z", ssl=client_tls(admin))).headers["Nearcopy-Source"] == "peer"

    cut(old.bundle)
    for url in urls:

        async def says_so(url=url):
            return (await gauges(rig, url, admin))["nearcopy_credentials_unusable",]

        await until(says_so)


async def test_a_client_keeps_one_channel_however_often_it_is_renewed(rig, quick_renewal):
    credentials = (issuer := Issuer(rig.folder)).issue("admin")
    gate = Gate(issuer.issue("server"), mutual_tls=True)
    await rig.start_coordinator(flat("a", 1), credentials=credentials, gate=gate)
    with Client(rig.address, credentials, retries=0) as client:
        async with AsyncClient(rig.address, credentials, retries=0) as async_client:
            for _ in range(3):
                await asyncio.to_thread(client.contents, "a")
                await async_client.contents("a")
                pem = issuer.issue("admin").tls_cert.read_bytes()
                await until(lambda pem=pem: current_tls(credentials).certificate == pem)

            async def old_ones_are_closed():
                await asyncio.to_thread(client.status)
                await async_client.status()
                ports = [c.raddr.port for c in psutil.Process().net_connections() if c.raddr]
                return ports.count(rig.running.address.port) == 2

            await until(old_ones_are_closed)
