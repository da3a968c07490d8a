"""Which processes the deployment files start, with which arguments and variables."""

import re
import shlex
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import yaml

Document = dict[str, Any]
# Stands for what is known only when a process starts.
LATER = "known-later"


class Launch(NamedTuple):
    where: str
    command: list[str]
    variables: dict[str, str]
    prepared: tuple[str, ...] = ()  # the shell commands that have run before
    mounts: tuple[str, ...] = ()

    @property
    def program(self) -> str:
        return Path(self.command[0]).name


def logical_lines(text: str) -> list[str]:
    """Without comments and continuations, which units and Dockerfiles write alike."""
    kept = "\n".join(line for line in text.splitlines() if not line.lstrip().startswith("#"))
    return [line.strip() for line in kept.replace("\\\n", " ").splitlines() if line.strip()]


def assignments(words: Iterable[str]) -> dict[str, str]:
    return {name: value for name, _, value in (word.partition("=") for word in words)}


def read_unit(folder: Path, name: str, *drop_ins: str) -> dict[str, list[str]]:
    """Each key's values, from the unit, the drop-ins for its name and its prefixes, and ``drop_ins``."""
    prefixes = [*(name[: dash.end()] for dash in re.finditer("-", name)), name.removesuffix(".service")]
    shared = [path for prefix in prefixes for path in sorted(folder.glob(f"{prefix}.service.d/*.conf"))]
    unit = defaultdict(list)
    for path in (folder / name, *shared, *(folder / drop_in for drop_in in drop_ins)):
        for line in logical_lines(path.read_text()):
            key, _, value = line.partition("=")
            unit[key].append(value)
    return unit


def unit_variables(unit: Mapping[str, list[str]]) -> dict[str, str]:
    return assignments(word for line in unit["Environment"] for word in shlex.split(line))


def unit_command(line: str, variables: Mapping[str, str]) -> list[str]:
    """As systemd reads it: ${NAME} is part of a word, and $NAME is any number of words."""
    words = []
    for word in shlex.split(line):
        if re.fullmatch(r"\$\w+", word):
            words += variables.get(word[1:], "").split()
        else:
            words.append(re.sub(r"\$\{(\w+)\}", lambda match: variables[match[1]], word))
    return words


def unit_launches(folder: Path) -> Iterator[Launch]:
    text = (folder / "nearcopy.env").read_text()
    plain, with_ray = (assignments(re.findall(rf"^{mark}(\w+=.*)", text, re.M)) for mark in ("", "#?"))
    units = [(path.name,) for path in sorted(folder.glob("*.service"))]
    for names in (*units, ("nearcopy-coordinator.service", "plan-on-ray.conf")):
        unit, where = read_unit(folder, *names), " with ".join(names)
        variables = unit_variables(unit) | (with_ray if "ray" in where else plain)
        for line in unit["ExecStart"]:
            prepared = (unit_command(before, variables)[-1] for before in unit["ExecStartPre"])
            yield Launch(where, unit_command(line, variables), variables, tuple(prepared))


def image_launch(dockerfile: Path) -> Launch:
    """The image's entry point, from its last stage."""
    steps = defaultdict(list)
    for line in logical_lines(dockerfile.read_text().rpartition("\nFROM ")[2]):
        instruction, _, rest = line.partition(" ")
        steps[instruction].append(rest)
    variables = assignments(word for line in steps["ENV"] for word in shlex.split(line))
    prepared = tuple(part.strip() for line in steps["RUN"] for part in line.split("&&"))
    return Launch("Dockerfile", yaml.safe_load(steps["ENTRYPOINT"][-1]), variables, prepared)


def _is_ours(image: str) -> bool:
    return image.rpartition("/")[2].partition(":")[0] == "nearcopy"


def _in_image(
    image: Launch, where: str, command: list[str], variables: dict[str, str], mounts: Iterable[str]
) -> Launch:
    command = command[1:] if command[0] == "nearcopy-entrypoint" else command
    return Launch(where, command, image.variables | variables, image.prepared, tuple(mounts))


def _mount_point(volume: str | Document) -> str:
    return volume.split(":")[1] if isinstance(volume, str) else volume["target"]


def compose_launches(compose: Document, image: Launch) -> Iterator[Launch]:
    for name, service in compose["services"].items():
        if _is_ours(service["image"]):
            command = [*service.get("entrypoint", image.command), *service["command"]]
            mounts = [*service.get("tmpfs", ()), *map(_mount_point, service.get("volumes", ()))]
            yield _in_image(image, f"compose.yaml: {name}", command, service.get("environment", {}), mounts)


class Pod(NamedTuple):
    name: str
    template: Document
    ray_flags: list[str] | None = None  # what KubeRay gives `ray start` in the first container


def pods(documents: Iterable[Document]) -> Iterator[Pod]:
    for document in documents:
        name, spec = document["metadata"]["name"], document.get("spec", {})
        if "template" in spec:
            yield Pod(name, spec["template"])
        elif document["kind"] == "RayCluster":
            for group in (spec["headGroupSpec"], *spec["workerGroupSpecs"]):
                flags = [f"--{flag}={value}" for flag, value in group["rayStartParams"].items()]
                yield Pod(f"{name}-{group.get('groupName', 'head')}", group["template"], flags)


def kubernetes_launches(documents: list[Document], image: Launch) -> Iterator[Launch]:
    maps = {d["metadata"]["name"]: d["data"] for d in documents if d["kind"] == "ConfigMap"}
    for pod in pods(documents):
        for container in pod.template["spec"]["containers"]:
            variables = {}
            for source in container.get("envFrom", ()):
                variables |= maps[source["configMapRef"]["name"]]
            variables |= {entry["name"]: entry.get("value", LATER) for entry in container.get("env", ())}
            command = [*container.get("command", image.command), *container.get("args", ())]
            if pod.ray_flags is not None:
                command = ["ray", "start", *pod.ray_flags]
            base = image if _is_ours(container["image"]) else Launch("", [], {})
            mounts = (mount["mountPath"] for mount in container.get("volumeMounts", ()))
            yield _in_image(base, f"kubernetes: {pod.name}/{container['name']}", command, variables, mounts)
