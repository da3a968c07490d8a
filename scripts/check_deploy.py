"""Validates deploy/ with each format's own tool, and against nearcopy's commands: `make check-deploy`.

It starts no daemon and calls no cluster. Each check takes the folder and yields its complaints.
"""

import os
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory

import yaml

from nearcopy.errors import InputError
from nearcopy.fleet.security.credentials_folder import write_credentials
from nearcopy.formats import read_topology
from scripts import check_deploy_launches as launches
from scripts.check_deploy_launches import Document
from scripts.check_deploy_settings import check_launch, check_mentions

ROOT = Path(__file__).resolve().parent.parent
_PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
_DEBIAN = {"promtool": "prometheus", "systemd-analyze": "systemd"}
_PYPI = ("hadolint", "kubectl", "kubernetes-validate")
# On the scale of `systemd-analyze security`, where an unconfined service has about 96.
_MOST_EXPOSURE = 25


class MissingToolError(Exception):
    pass


class RejectedError(Exception):
    pass


def tool(name: str) -> str:
    if path := shutil.which(name, path=str(Path(sys.executable).parent) if name in _PYPI else _PATH):
        return path
    remedy = 'pip install ".[deploy]"' if name in _PYPI else f"apt-get install {_DEBIAN.get(name, name)}"
    raise MissingToolError(f"{name} is missing; get it with `{remedy}`")


def _run(*command: str | Path, silent: bool = False) -> str:
    """``silent`` is for tools that warn of mistakes and still exit 0."""
    variables = os.environ | {"PATH": _PATH, "KUBECONFIG": os.devnull, "DATABASE_PASSWORD": launches.LATER}
    done = subprocess.run(command, capture_output=True, text=True, env=variables, timeout=120)
    if done.returncode or (silent and (done.stdout or done.stderr)):
        raise RejectedError(f"{Path(command[0]).name}: {done.stdout}{done.stderr}".strip())
    return done.stdout


def _credentials(folder: Path, topology: Path) -> Path:
    agents = dict.fromkeys(read_topology(topology).nodes, ())
    write_credentials(folder / "credentials", [], agents, datetime.now(UTC), 1)
    return folder / "credentials"


def _relocated(source: Path, target: Path, changes: dict[str, str]) -> Path:
    text = source.read_text()
    for old, new in changes.items():
        text = text.replace(old, new)
    target.write_text(text)
    return target


def _image(deploy: Path) -> launches.Launch:
    return launches.image_launch(deploy / "image/Dockerfile")


def check_image(deploy: Path, scratch: Path) -> Iterator[str]:
    _run(tool("hadolint"), "--no-color", deploy / "image/Dockerfile")
    _run(tool("shellcheck"), *deploy.glob("*/*.sh"))
    lines = launches.logical_lines((deploy / "image/Dockerfile").read_text())
    if [line for line in lines if line.startswith("USER ")][-1:] != ["USER 10001:10001"]:
        yield "Dockerfile: the manifests expect USER 10001:10001"
    for word in " ".join(lines).split():
        if word.startswith("deploy/") and not (deploy / word.removeprefix("deploy/")).exists():
            yield f"Dockerfile: there is no {word}"


def check_compose(deploy: Path, scratch: Path) -> Iterator[str]:
    _run(tool("docker-compose"), "--file", deploy / "compose/compose.yaml", "config", "--quiet")
    compose = yaml.safe_load((deploy / "compose/compose.yaml").read_text())
    _credentials(scratch, ROOT / "examples/topology.yaml")
    for secret in compose["secrets"].values():
        if not (scratch / secret["file"]).exists():
            yield f"compose.yaml: `nearcopy credentials` makes no {secret['file']}"
    files = (f"--file={deploy / 'compose' / name}" for name in ("compose.yaml", "standby.yaml"))
    with_standby = yaml.safe_load(_run(tool("docker-compose"), *files, "config"))
    for each in (compose, with_standby):
        for name, service in each["services"].items():
            if not service.get("read_only"):
                yield f"compose.yaml: {name} can write to its root"
        for launch in launches.compose_launches(each, _image(deploy)):
            yield from check_launch(launch)


def check_kubernetes(deploy: Path, scratch: Path) -> Iterator[str]:
    """The files with their standby are validated, and those without it only for what they start."""
    folder = shutil.copytree(deploy / "kubernetes", scratch / "kubernetes")
    alone = list(yaml.safe_load_all(_run(tool("kubectl"), "kustomize", folder)))
    _relocated(folder / "kustomization.yaml", folder / "kustomization.yaml", {"#components": "components"})
    documents = list(yaml.safe_load_all(_run(tool("kubectl"), "kustomize", folder)))
    credentials = _credentials(scratch, folder / "topology.yaml")
    (credentials / "store.url").write_text("postgresql://database.example/nearcopy")
    secrets = list(yaml.safe_load_all(_run(folder / "secrets.sh", credentials)))
    pods = list(launches.pods(documents))
    # KubeRay's schema comes only with its operator, so of a RayCluster the pods are validated.
    standard = [document for document in documents if document["kind"] != "RayCluster"] + [
        {"apiVersion": "v1", "kind": "PodTemplate", "metadata": {"name": pod.name}, "template": pod.template}
        for pod in pods
        if pod.ray_flags is not None
    ]
    (scratch / "all.yaml").write_text(yaml.safe_dump_all(standard + secrets))
    _run(tool("kubernetes-validate"), "--strict", "--quiet", scratch / "all.yaml", silent=True)
    keys = {secret["metadata"]["name"]: set(secret["data"]) for secret in secrets}
    node = read_topology(folder / "topology.yaml").nodes[0]
    for pod in pods:
        for container in pod.template["spec"]["containers"]:
            for complaint in _check_container(container, pod.template["spec"], keys, node):
                yield f"kubernetes: {pod.name}/{container['name']}: {complaint}"
    for each in (alone, documents):
        for launch in launches.kubernetes_launches(each, _image(deploy)):
            yield from check_launch(launch)


def _check_container(
    container: Document, pod: Document, keys: dict[str, set[str]], node: str
) -> Iterator[str]:
    for needed in ("readinessProbe", "livenessProbe"):
        if needed not in container:
            yield f"has no {needed}"
    if "memory" not in container.get("resources", {}).get("limits", {}):
        yield "has no memory limit"
    security = pod.get("securityContext", {}) | container.get("securityContext", {})
    for needed in ("runAsNonRoot", "readOnlyRootFilesystem"):
        if not security.get(needed):
            yield f"lacks {needed}"

    references = (entry.get("valueFrom", {}).get("secretKeyRef") for entry in container.get("env", ()))
    wanted = [(each["name"], each["key"]) for each in references if each and not each.get("optional")]
    secrets = {v["name"]: v["secret"]["secretName"] for v in pod.get("volumes", ()) if "secret" in v}
    values = [word.partition("=")[2] for word in container.get("args", ())]
    for mount in container.get("volumeMounts", ()):
        if secret := secrets.get(mount["name"]):
            part = mount.get("subPath") or mount.get("subPathExpr", "").replace("$(NODE)", node)
            files = [part] if part else [Path(v).name for v in values if v.startswith(mount["mountPath"])]
            wanted += [(secret, file) for file in files]
    for secret, key in wanted:
        if key not in keys.get(secret, ()):
            yield f"secrets.sh puts no {key} in {secret}"


def check_systemd(deploy: Path, scratch: Path) -> Iterator[str]:
    units = shutil.copytree(deploy / "systemd", scratch / "units")
    for unit in units.glob("*.service"):
        _relocated(unit, unit, {"/opt/nearcopy/bin": str(Path(sys.executable).parent)})
    (units / "nearcopy-coordinator.service.d").mkdir()
    shutil.copy(units / "plan-on-ray.conf", units / "nearcopy-coordinator.service.d")
    paths = [str(unit).replace("@.", "@ams-1.") for unit in sorted(units.glob("*.service"))]
    analyze = tool("systemd-analyze")
    _run(analyze, "verify", "--recursive-errors=no", *paths, silent=True)
    _run(analyze, "security", "--offline=true", f"--threshold={_MOST_EXPOSURE}", *paths)
    for launch in launches.unit_launches(deploy / "systemd"):
        yield from check_launch(launch)


def nginx_command(deploy: Path, folder: Path, port: int, agent_port: int) -> list[str]:
    """Runs the front end on loopback, with ``folder`` for /etc/nearcopy."""
    changes = {
        "/etc/nearcopy": str(folder),
        "listen 443": f"listen 127.0.0.1:{port}",
        "127.0.0.1:7610": f"127.0.0.1:{agent_port}",
    }
    site = _relocated(deploy / "nginx/nearcopy.conf", folder / "site.conf", changes)
    for suffix in ("crt", "key"):
        shutil.copy(folder / f"credentials/coordinator.{suffix}", folder / f"site.{suffix}")
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    temporary = " ".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)
    http = f"access_log off; {temporary} include {site};"
    (folder / "nginx.conf").write_text(f"daemon off; pid {folder}/nginx.pid; events {{}} http {{ {http} }}")
    return [tool("nginx"), "-e", "stderr", "-c", str(folder / "nginx.conf")]


def check_nginx(deploy: Path, scratch: Path) -> Iterator[str]:
    _credentials(scratch, ROOT / "examples/topology.yaml")
    _run(*nginx_command(deploy, scratch, 17443, 7610), "-t")
    yield from ()


def check_prometheus(deploy: Path, scratch: Path) -> Iterator[str]:
    folder = shutil.copytree(deploy / "prometheus", scratch / "prometheus")
    _credentials(scratch, ROOT / "examples/topology.yaml")
    config = _relocated(folder / "prometheus.yml", folder / "prometheus.yml", {"/etc/nearcopy": str(scratch)})
    _run(tool("promtool"), "check", "config", config)
    _run(tool("promtool"), "test", "rules", folder / "alerts_test.yml")
    groups = yaml.safe_load((folder / "alerts.yml").read_text())["groups"]
    tests = yaml.safe_load((folder / "alerts_test.yml").read_text())["tests"]
    fired = {case["alertname"] for test in tests for case in test["alert_rule_test"] if "exp_alerts" in case}
    for alert in sorted({rule["alert"] for group in groups for rule in group["rules"]} - fired):
        yield f"alerts_test.yml: {alert} never fires"


def check_variables(deploy: Path, scratch: Path) -> Iterator[str]:
    files = [
        *deploy.glob("*/*"),
        *deploy.glob("*/*.d/*"),
        *deploy.glob("*/standby/*"),
        ROOT / "docs/deployment.md",
    ]
    return check_mentions(path for path in files if path.is_file())


CHECKS: dict[str, Callable[[Path, Path], Iterator[str]]] = {
    "image": check_image,
    "compose": check_compose,
    "kubernetes": check_kubernetes,
    "systemd": check_systemd,
    "nginx": check_nginx,
    "prometheus": check_prometheus,
    "variables": check_variables,
}


def complaints(check: str, deploy: Path) -> list[str]:
    with TemporaryDirectory() as scratch:
        try:
            return list(dict.fromkeys(CHECKS[check](deploy, Path(scratch))))
        except (RejectedError, InputError) as error:
            return [str(error)]


def main(deploy: Path = ROOT / "deploy") -> int:
    failed = False
    for check in CHECKS:
        try:
            found = complaints(check, deploy)
        except MissingToolError as error:
            found = [str(error)]
        print(f"{check:<12}{'FAILED' if found else 'ok'}", *found, sep="\n  ")
        failed |= bool(found)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
