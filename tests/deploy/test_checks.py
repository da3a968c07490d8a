"""`make check-deploy` shows that the files pass. These show that it can fail."""

import shutil

import pytest

from scripts import check_deploy
from scripts.check_deploy import ROOT, complaints


@pytest.fixture
def deploy(tmp_path):
    return shutil.copytree(ROOT / "deploy", tmp_path / "deploy", ignore=shutil.ignore_patterns("credentials"))


def spoil(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


@pytest.mark.parametrize(
    ("file", "old", "new", "complaint"),
    [
        ("image/Dockerfile", "python:3.11-slim-bookworm", "python:latest", "DL3007"),
        ("image/entrypoint.sh", '"$@"', "$@", "SC2068"),
        ("compose/compose.yaml", "read_only:", "readonly:", "readonly"),
        ("kubernetes/ray.yaml", "readinessProbe", "readyProbe", "readyProbe"),
        ("systemd/nearcopy-agent@.service", "CacheDirectoryMode", "CacheMode", "CacheMode"),
        ("nginx/nearcopy.conf", "proxy_ssl_verify", "proxy_tls_verify", "unknown directive"),
        ("prometheus/prometheus.yml", "scheme:", "schema:", "schema"),
        ("prometheus/alerts.yml", "gap > 0.05", "gap > 5", "NearcopyPlanFarFromBound"),
    ],
)
def test_each_tool_rejects_a_mistake(deploy, file, old, new, complaint):
    spoil(deploy / file, old, new)
    assert complaint in "\n".join(complaints(file.partition("/")[0], deploy))


MISTAKES = {
    "image": [
        ("image/Dockerfile", "USER 10001:10001", "USER 1:1", "expect USER"),
        ("image/Dockerfile", "healthy.py", "well.py", "there is no deploy/image/well.py"),
    ],
    "compose": [
        ("compose/compose.yaml", "--node=ams-1", "--name=ams-1", "ams-1: No such option: --name"),
        ("compose/compose.yaml", "NEARCOPY_LISTEN", "NEARCOPY_HTTP", "does not read NEARCOPY_HTTP"),
        ("compose/compose.yaml", "--node=fra-1", "--node=fra-1, --insecure", "off with --insecure"),
        ("compose/compose.yaml", "--node=nyc-1, ", "", "nyc-1: Missing option '--node'"),
        ("compose/compose.yaml", "agents/sfo-1.key", "sfo-1.key", "makes no ./credentials/sfo-1.key"),
        ("compose/standby.yaml", "NEARCOPY_TOKENS", "TOKENS", "coordinator-2: credentials are off"),
        ("compose/compose.yaml", "read_only: true", "read_only: false", "can write to its root"),
    ],
    "kubernetes": [
        ("kubernetes/coordinator.yaml", "--engine=ray", "--engine=spark", "'spark' is not one of"),
        ("kubernetes/coordinator.yaml", "/coordinator.key", "/tls.key", "puts no tls.key"),
        ("kubernetes/standby/kustomization.yaml", "key: url", "key: uri", "puts no uri"),
        ("kubernetes/agents.yaml", "- --tokens=", "# ", "credentials are off without --tokens"),
        ("kubernetes/agents.yaml", "livenessProbe", "# ", "agent/agent: has no livenessProbe"),
        ("kubernetes/ray.yaml", "num-cpus", "cpus", "`ray start` has no flag --cpus"),
        ("kubernetes/ray.yaml", "mountPath: /tmp", "mountPath: /home", "needs /home/nearcopy/ray_bootstrap"),
        ("kubernetes/ray.yaml", "name: RAY_AUTH_TOKEN", "name: TOKEN", "ray-worker: has no token for Ray"),
        ("image/Dockerfile", "STATS_ENABLED=0", "STATS_ENABLED=1", "needs RAY_USAGE_STATS_ENABLED=0"),
    ],
    "systemd": [
        ("systemd/nearcopy-agent@.service", "--node", "--folder", "No such option: --folder"),
        ("systemd/nearcopy-ray-.service.d/recipe.conf", "ExecStartPre", "#", "nearcopy-ray/ray_bootstrap"),
        ("systemd/nearcopy-ray-.service.d/recipe.conf", "MODE=token", "MODE=disabled", "RAY_AUTH_MODE=token"),
        ("systemd/plan-on-ray.conf", "RAY_AUTH_TOKEN_PATH", "TOKEN", "plan-on-ray.conf: has no token"),
    ],
    "variables": [("systemd/nearcopy.env", "#NEARCOPY_RAY_ADDRESS", "#NEARCOPY_RAY", "reads NEARCOPY_RAY")],
}


@pytest.mark.parametrize("check", MISTAKES)
def test_what_the_tools_cannot_know_is_checked_against_the_commands(deploy, check):
    for file, old, new, _ in MISTAKES[check]:
        spoil(deploy / file, old, new)
    found = "\n".join(complaints(check, deploy))
    assert [complaint for *_, complaint in MISTAKES[check] if complaint not in found] == [], found


def test_a_complaint_or_a_missing_tool_fails_the_run(deploy, monkeypatch, capsys):
    monkeypatch.setattr(check_deploy, "CHECKS", {"variables": check_deploy.check_variables})
    assert check_deploy.main(deploy) == 0
    spoil(deploy / "systemd/nearcopy.env", "NEARCOPY_ORIGIN", "NEARCOPY_SOURCE")
    assert check_deploy.main(deploy) == 1
    monkeypatch.setattr(check_deploy, "CHECKS", {"nginx": check_deploy.check_nginx})
    monkeypatch.setattr(check_deploy, "_PATH", str(deploy))
    assert check_deploy.main(deploy) == 1
    assert "apt-get install nginx" in capsys.readouterr().out
