"""Mirrors on real processes, started as the manual says."""

import asyncio
import json
import ssl
import sys
from subprocess import PIPE

import pytest

from nearcopy.formats import write_topology
from nearcopy.model import Group, Mirror, Node, Topology
from tests.mirrors import clients
from tests.mirrors.upstreams import PythonIndex, Server
from tests.system.harness import until
from tests.system.processes import Processes, free_port

SECRET = "the-secret-for-the-index"


@pytest.fixture
async def index(fleet, tmp_path, monkeypatch):
    """One that needs a token, with a topology and the secrets for it in the working folder."""
    index = await fleet.upstream(PythonIndex(await fleet.upstream(Server())))
    index.publish("app", "1.0")
    index.authorization = f"Bearer {SECRET}"
    monkeypatch.chdir(tmp_path)
    topology = Topology(
        Group("all", 5, [Node("a", 1 << 20)]), 100, "bytes", mirrors=[Mirror(**index.mirror())]
    )
    write_topology(tmp_path / "topology.yaml", topology)
    secrets = {"mirrors": [{"path": "/pypi", "url": index.url, "token": SECRET}]}
    (tmp_path / "secrets.yaml").write_text(json.dumps(secrets))
    return index


async def test_up_needs_no_origin_and_hands_the_secrets_to_its_agents(fleet, index):
    flags = "--engine=local --state=state --listen=127.0.0.1:0 --mirror-secrets-file=secrets.yaml --json"
    command = [sys.executable, "-m", "nearcopy", "up", "topology.yaml", *flags.split()]
    up = await asyncio.create_subprocess_exec(*command, stdout=PIPE)
    try:
        (node,) = json.loads(await asyncio.wait_for(up.stdout.readline(), 120))["nodes"]
        assert await clients.uv(fleet, node["url"], "app") == {"app": "1.0"}
    finally:
        up.terminate()
        await up.wait()


async def test_tls_tokens_and_secrets(fleet, index, tmp_path):
    await fleet.run(
        tmp_path, "nearcopy", "credentials", "topology.yaml", "-oc", "--coordinator-host=localhost"
    )
    token, agent = (tmp_path / "c/reader.token").read_text().strip(), f"127.0.0.1:{free_port()}"
    trust, both = ssl.create_default_context(cafile="c/ca.crt"), "--tokens=c/tokens.yaml --log-level=debug"
    with Processes(tmp_path) as processes:
        commands = [
            f"coordinator {both} --state=state --topology=topology.yaml --listen={processes.address} "
            "--tls-cert=c/coordinator.crt --tls-key=c/coordinator.key",
            f"agent {both} --node=a --cache=cache --coordinator={processes.address} --listen={agent} "
            "--tls-ca=c/ca.crt --tls-cert=c/agents/a.crt --tls-key=c/agents/a.key "
            "--token-file=c/agents/a.token --mirror-secrets-file=secrets.yaml",
        ]
        for command in commands:
            await asyncio.to_thread(processes.run(*command.split()).wait_until_listening)
        await until((tmp_path / "cache/nearcopy-pages.db").exists)  # It has learned of the mirror.

        async with fleet.rig.http.get(f"https://{agent}/pypi/simple/app/", ssl=trust) as refusal:
            assert (refusal.status, index.requests) == (401, [])
        base, authority = f"https://any:{token}@{agent}", str(tmp_path / "c/ca.crt")
        assert await clients.uv(fleet, base, "app", SSL_CERT_FILE=authority) == {"app": "1.0"}

    assert {request.headers["Authorization"] for request in index.requests} == {index.authorization}
    assert {request.headers.get("Authorization") for request in index.store.requests} == {None}
    for path in [*tmp_path.glob("*.log"), *tmp_path.glob("cache/*.db*"), *tmp_path.glob("state/*.db*")]:
        assert not any(text.encode() in path.read_bytes() for text in (SECRET, token)), path
