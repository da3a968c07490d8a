import os
import shutil
import subprocess
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from pathlib import Path

import pytest
import yaml
from cryptography import x509
from cryptography.x509.verification import PolicyBuilder, Store, VerificationError

from nearcopy import InputError, formats
from nearcopy.fleet.security.access import Gate, Identity, read_tokens
from nearcopy.fleet.security.credentials_folder import write_credentials
from nearcopy.model import Disk, Group, Node, Pool, Topology
from scripts.check_deploy import ROOT


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "credentials"


@pytest.fixture
def make(cli, tmp_path, folder):
    def run(nodes, *flags, pools=()):
        topology = Topology(Group("all", 1, tuple(Node(node, 1) for node in nodes)), 9, pools=pools)
        formats.write_topology(path := tmp_path / "topology.yaml", topology)
        return cli("credentials", path, "-o", folder, "--coordinator-host", "hub.example", *flags, "--json")

    return run


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def serves_as(folder, stem, host, days=0):
    authority, leaf = (x509.load_pem_x509_certificate(contents(folder)[f"{s}.crt"]) for s in ("ca", stem))
    policy = PolicyBuilder().store(Store([authority])).time(datetime.now(UTC) + timedelta(days))
    subject = x509.IPAddress(ip_address(host)) if host[0].isdigit() else x509.DNSName(host)
    try:
        return bool(policy.build_server_verifier(subject).verify(leaf, []))
    except VerificationError:
        return False


def holder(folder, token):
    return Gate(tokens=read_tokens(folder / "tokens.yaml")).identify(f"Bearer {token.decode()}")


def test_a_certificate_serves_its_own_hosts_for_its_own_days(make, folder):
    report = make(["a", "b"], "--domain", "example", "--host", "b=192.0.2.7", "--days", 30).json
    assert report["agents"] == {"a": ["a.example"], "b": ["192.0.2.7"]}
    for stem, host in (("coordinator", "hub.example"), ("agents/a", "a.example"), ("agents/b", "192.0.2.7")):
        assert serves_as(folder, stem, host, 29) and serves_as(folder, stem, "localhost")
        assert not serves_as(folder, stem, host, 31)
    assert not serves_as(folder, "agents/a", "hub.example")


def test_tokens_have_their_roles_and_only_their_owner_reads_them(make, folder):
    make(["007"], pools=(Pool("pool", (Disk("disk", 1, 1),)),))
    files = contents(folder)
    assert {name: holder(folder, token) for name, token in files.items() if name.endswith(".token")} == {
        "admin.token": Identity("admin"),
        "reader.token": Identity("reader"),
        "agents/007.token": Identity("agent", "007"),
        "agents/disk.token": Identity("agent", "disk"),
        "ray.token": None,
    }
    assert files["admin.token"] not in files["tokens.yaml"]
    shared = {path.name for path in (folder, *folder.rglob("*")) if path.stat().st_mode & 0o077}
    assert shared == {"ca.crt", "tokens.yaml"}


def test_a_second_run_renews_adds_and_revokes_but_keeps_the_rest(make, folder):
    make(["a", "gone"])
    before = contents(folder)
    (folder / "reader.token").unlink()
    assert make(["a", "new"]).json["new_tokens"] == ["reader.token", "agents/new.token"]
    after = contents(folder)
    for kept in ("ca.crt", "ca.key", "admin.token", "ray.token", "agents/a.token"):
        assert after[kept] == before[kept]
    assert after["agents/a.crt"] != before["agents/a.crt"] and serves_as(folder, "agents/a", "a")
    assert [holder(folder, before[name]) for name in ("reader.token", "agents/gone.token")] == [None, None]


def test_a_name_chooses_no_path(make, folder):
    assert make(["../ü=1"], "--host", "../ü=1=a.example").code == 0
    assert holder(folder, contents(folder)["agents/..%2F%C3%BC%3D1.token"]) == Identity("agent", "../ü=1")


@pytest.mark.parametrize(
    ("node", "flags", "cause"),
    [
        ("a b", (), "--host NODE=HOST"),
        ("a", ("--host", "b=b.example"), "names no node"),
        ("a", ("--host", "a="), "not a host name"),
        ("a", ("--coordinator-host", "hub:7600"), "without scheme or port"),
        ("a" * 60, (), "64 bytes"),
    ],
)
def test_bad_input_writes_nothing(make, folder, node, flags, cause):
    outcome = make([node], *flags)
    assert outcome.code == 2 and cause in outcome.err and not folder.exists()


@pytest.mark.parametrize(
    ("file", "replacement", "cause"),
    [
        ("ca.key", "coordinator.key", "do not match"),
        ("ca.crt", "tokens.yaml", "damaged"),
        ("ca.key", None, "cannot read"),
        ("ca.crt", None, "no authority"),
        ("admin.token", "ca.crt", "malformed"),
        ("admin.token", "reader.token", "the same token"),
    ],
)
def test_a_damaged_folder_is_left_alone(make, folder, file, replacement, cause):
    make(["a"])
    (folder / file).unlink()
    if replacement:
        (folder / file).write_bytes(contents(folder)[replacement])
    before, outcome = contents(folder), make(["a"])
    assert outcome.code == 2 and cause in outcome.err and contents(folder) == before


def test_no_certificate_outlasts_the_authority(folder):
    start = datetime(2030, 1, 1, tzinfo=UTC)
    end = write_credentials(folder, [], {}, start, 3650).expires
    assert write_credentials(folder, [], {}, end - timedelta(1), 365).expires == end
    with pytest.raises(InputError, match="expired"):
        write_credentials(folder, [], {}, end, 365)


@pytest.mark.system
def test_the_sidecar_in_kubernetes_gives_an_agent_its_own_files_as_they_are_renewed(make, folder, tmp_path):
    pod = yaml.safe_load((ROOT / "deploy/kubernetes/agents.yaml").read_text())["spec"]["template"]["spec"]
    (sidecar,) = (each for each in pod["initContainers"] if each["name"] == "own-credentials")
    one_round = [word.replace("sleep 2", "exit") for word in sidecar["command"]]
    (own := tmp_path / "own").mkdir()
    sources = {"tls.crt": "agents/a.crt", "tls.key": "agents/a.key", "token": "agents/a.token"}
    sources |= {"ca.crt": "ca.crt", "tokens.yaml": "tokens.yaml"}
    for _ in range(2):
        make(["a", "b"])
        for source in (folder, folder / "agents"):  # A Secret is flat.
            shutil.copytree(source, tmp_path / "all", dirs_exist_ok=True)
        subprocess.run(one_round, cwd=tmp_path, env=os.environ | {"NODE": "a"}, check=True)
        assert contents(own) == {name: contents(folder)[source] for name, source in sources.items()}
    assert {Path(word).name for word in pod["containers"][0]["args"] if "/run/credentials/" in word} == {
        *sources
    }
