"""TLS, tokens and roles, on both daemons."""

import asyncio
import datetime
import ipaddress

import aiohttp
import pytest
import yaml
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from nearcopy import InputError
from nearcopy.client import Admin, Client, CoordinatorError, Credentials, WatchingClient
from nearcopy.fleet.addresses import Address
from nearcopy.fleet.security.access import Gate, client_tls, read_tokens
from nearcopy_agent.fetching.peer_protocol import PEER
from tests.system.harness import ANY_PORT, content, flat, sha256, until, wants
from tests.system.processes import free_port

TOKENS = {who: f"{who}-0123456789abcdef" for who in ("admin", "reader", "a", "b")}


class Authority:
    def __init__(self, folder, name="authority"):
        self._folder, self._name, self._key = folder, name, ec.generate_private_key(ec.SECP256R1())
        self.path = self._sign(name, self._key, x509.BasicConstraints(True, None))

    def _sign(self, name, key, *extensions):
        subject, issuer = (
            x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, n)]) for n in (name, self._name)
        )
        now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(1)
        builder = x509.CertificateBuilder(
            issuer, subject, key.public_key(), x509.random_serial_number(), now - day, now + day
        )
        signing = x509.KeyUsage(True, False, False, False, False, name == self._name, False, False, False)
        for extension in (*extensions, signing):
            builder = builder.add_extension(extension, critical=True)
        builder = builder.add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
        builder = builder.add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()), False
        )
        path = self._folder / f"{self._name}-{name}.crt"
        path.write_bytes(builder.sign(self._key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM))
        return path

    def issue(self, name, **details):
        key = ec.generate_private_key(ec.SECP256R1())
        path = self._sign(
            name, key, x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
        )
        form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        path.with_suffix(".key").write_bytes(key.private_bytes(*form))
        return Credentials(
            **{"tls_ca": self.path, "tls_cert": path, "tls_key": path.with_suffix(".key")} | details
        )


def tokens_in(folder):
    entries = [{"role": "admin", "token": TOKENS["admin"]}, {"role": "reader", "token": TOKENS["reader"]}]
    entries += [{"role": "agent", "node": node, "sha256": sha256(TOKENS[node].encode())} for node in "ab"]
    (path := folder / "tokens.yaml").write_text(yaml.safe_dump({"version": 1, "tokens": entries}))
    return read_tokens(path)


async def outcomes(address, credentials):
    """How a query and a change each end."""

    def attempt(call):
        try:
            with Admin(address, credentials, retries=0) as admin:
                call(admin)
        except CoordinatorError as error:
            return error.code
        return "OK"

    return [
        await asyncio.to_thread(attempt, call) for call in (Admin.status, lambda admin: admin.purge("other"))
    ]


async def refused_as_agent(rig, caplog, gate):
    caplog.clear()
    await rig.start_agent("b", gate=gate)
    await until(lambda: any("PERMISSION_DENIED" in str(getattr(r, "fields", "")) for r in caplog.records))
    assert not (await rig.client.status()).nodes[1].url
    await rig.stop("b")


async def test_tokens_over_tls(rig, caplog):
    authority, tokens = Authority(rig.folder), tokens_in(rig.folder)

    def holder(who):
        return Credentials(token=TOKENS.get(who, who), tls_ca=authority.path)

    def gate(who):
        return Gate(authority.issue(who, token=TOKENS.get(who)), tokens)

    await rig.start_coordinator(
        flat("ab", 1), credentials=holder("admin"), gate=gate("server"), http=ANY_PORT
    )
    for who in ("a", "reader", "admin"):
        await refused_as_agent(rig, caplog, gate(who))
    for node in "ab":
        await rig.start_agent(node, gate=gate(node))
    await rig.roll_out(wants(a="x", b="y"))

    for credentials, expected in [
        (holder("admin"), ["OK", "OK"]),
        (holder("reader"), ["OK", "PERMISSION_DENIED"]),
        (holder("a"), ["OK", "PERMISSION_DENIED"]),
        (holder(None), ["UNAUTHENTICATED"] * 2),
        (holder(sha256(TOKENS["a"].encode())), ["UNAUTHENTICATED"] * 2),
        (holder(rig.running.coordinator.store.peer_token), ["UNAUTHENTICATED"] * 2),
        (Credentials(token=TOKENS["admin"]), ["UNAVAILABLE"] * 2),
        (Credentials(token=TOKENS["admin"], tls_ca=Authority(rig.folder, "other").path), ["UNAVAILABLE"] * 2),
    ]:
        assert await outcomes(rig.address, credentials) == expected
    with pytest.raises(CoordinatorError, match="token"):
        await asyncio.to_thread(WatchingClient, rig.address, holder(None))

    tls, reader = client_tls(holder(None)), {"Authorization": f"Bearer {TOKENS['reader']}"}
    answer = await rig.get("a", "y", headers=reader, ssl=tls)
    assert (answer.body, answer.headers["Nearcopy-Source"]) == (content("y"), "peer")
    for headers in ({}, {"Authorization": "Bearer wrong"}, {PEER: "g"}):
        assert (await rig.get("a", "x", headers=headers, ssl=tls)).status == 401
    for url in (rig.running.http_url, rig.agents["a"].url):
        for path, headers, status in (
            ("/metrics", {}, 401),
            ("/metrics", reader, 200),
            ("/healthz", {}, 200),
        ):
            async with rig.http.get(url + path, headers=headers, ssl=tls) as response:
                assert response.status == status
    assert not any("Authorization" in request.headers for request in rig.origin.requests)


async def test_mutual_tls_takes_roles_from_certificates(rig, caplog):
    authority = Authority(rig.folder)

    def gate(name):
        return Gate(authority.issue(name), mutual_tls=True)

    await rig.start_coordinator(flat("ab", 1), credentials=authority.issue("admin"), gate=gate("server"))
    await refused_as_agent(rig, caplog, gate("agent:a"))
    for node in "ab":
        await rig.start_agent(node, gate=gate(f"agent:{node}"))
    await rig.roll_out(wants(a="x", b="y"))

    assert await outcomes(rig.address, authority.issue("anyone")) == ["OK", "PERMISSION_DENIED"]
    assert (await rig.get("a", "y", ssl=client_tls(authority.issue("anyone")))).headers[
        "Nearcopy-Source"
    ] == "peer"
    for stranger in (
        Credentials(tls_ca=authority.path),
        Authority(rig.folder, "other").issue("admin", tls_ca=authority.path),
    ):
        assert await outcomes(rig.address, stranger) == ["UNAVAILABLE"] * 2
        with pytest.raises(aiohttp.ClientError):
            await rig.get("a", "x", ssl=client_tls(stranger))


def test_any_address_but_loopback_needs_credentials_or_insecure(tmp_path):
    """Only the check runs here; nothing is bound or dialled."""
    certified, tokens = Authority(tmp_path).issue("server"), tokens_in(tmp_path)
    for text in ("127.0.0.1:1", "127.9.9.9:1", "[::1]:1", "localhost:1"):
        Gate().check_exposure(Address.parse(text))
    for address in map(Address.parse, ("0.0.0.0:1", "[::]:1", "cache.invalid:1")):
        for gate in (Gate(), Gate(certified), Gate(tokens=tokens)):
            with pytest.raises(InputError, match="--insecure"):
                gate.check_exposure(address)
        for gate in (Gate(Credentials(insecure=True)), Gate(certified, tokens), Gate(certified, None, True)):
            gate.check_exposure(address)


def test_the_daemons_and_clients_apply_that_check(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(Address, "is_loopback", False)
    with pytest.raises(InputError, match="without TLS"):
        Client(f"127.0.0.1:{free_port()}")
    for command in (("coordinator", "--state"), ("agent", "--node", "a", "--origin", tmp_path, "--cache")):
        refused = cli(*command, tmp_path / "folder", "--listen", "127.0.0.1:0")
        assert refused.code == 2 and "--insecure" in refused.err and not (tmp_path / "folder").exists()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no list `tokens`"),
        ("tokens: [{role: admin, token: SECRET-0123456789abcdef", "not valid YAML"),
        ("tokens: [{role: root, token: SECRET-0123456789abcdef}]", "no known `role`"),
        ("tokens: [{role: agent, token: SECRET-0123456789abcdef}]", "give it node and role"),
        ("tokens: [{role: admin, token: SECRET}]", "16 to 512"),
        ("tokens: [{role: admin, sha256: SECRET}]", "64 hexadecimal"),
        ("tokens: [&a {role: admin, token: SECRET-0123456789abcdef}, *a]", "listed twice"),
        ("{version: 2, tokens: []}", "format version"),
    ],
)
def test_a_bad_tokens_file_is_named_but_not_quoted(tmp_path, text, cause):
    (path := tmp_path / "tokens.yaml").write_text(text)
    with pytest.raises(InputError, match=cause) as refusal:
        read_tokens(path)
    assert "tokens.yaml" in str(refusal.value) and "SECRET" not in str(refusal.value)
