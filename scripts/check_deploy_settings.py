"""Holds what the deployment files start against the real commands. Each check yields its complaints."""

import os
import re
import subprocess
import sys
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import typer

from nearcopy.cli.main import build_app
from nearcopy.cluster.startup import private_environment
from scripts.check_deploy_launches import Launch

# These have no flag.
_BARE_VARIABLES = {"NEARCOPY_TOKEN", "NEARCOPY_ENCODING", "NEARCOPY_MIRROR_SECRETS"}
_CREDENTIALS = {
    "coordinator": ("tls_cert", "tls_key", "tokens"),
    "agent": ("tls_cert", "tls_key", "tokens", "tls_ca", "token_file"),
}
_LIST_RAY_FLAGS = "from ray.scripts.scripts import start; print(*(f for p in start.params for f in p.opts))"


@cache
def _commands() -> dict[str, Any]:
    return vars(typer.main.get_command(build_app()))["commands"]


def _variables_of(commands: Iterable[Any]) -> set[str]:
    return {option.envvar for command in commands for option in command.params} | _BARE_VARIABLES


def check_mentions(paths: Iterable[Path]) -> Iterator[str]:
    """Also in comments, which people copy from."""
    known = _variables_of(_commands().values())
    for path in paths:
        for name in sorted(set(re.findall(r"NEARCOPY_\w+", path.read_text())) - known):
            yield f"{path.name}: no command reads {name}"


def check_launch(launch: Launch) -> Iterator[str]:
    checks = {"nearcopy": _check_daemon, "ray": _check_ray}
    complaints = checks[launch.program](launch) if launch.program in checks else ["is not nearcopy or Ray"]
    return (f"{launch.where}: {complaint}" for complaint in complaints)


def _check_daemon(launch: Launch) -> Iterator[str]:
    name, *arguments = launch.command[1:]
    if name not in _CREDENTIALS:
        yield f"`nearcopy {name}` is not a daemon"
        return
    command = _commands()[name]
    # A machine's units share one file of variables.
    known = _variables_of(_commands().values() if ".service" in launch.where else [command])
    for variable in launch.variables:
        if variable.startswith("NEARCOPY_") and variable not in known:
            yield f"`nearcopy {name}` does not read {variable}"
    try:
        with patch.dict(os.environ, launch.variables, clear=True):
            settings = command.make_context(name, arguments).params
    except typer.TyperException as error:
        yield error.format_message()
        return
    for setting in _CREDENTIALS[name]:
        if not settings[setting]:
            yield f"credentials are off without --{setting.replace('_', '-')}"
    if name == "coordinator" and not (settings["state"] or settings["store"]):
        yield "has neither --state nor --store"
    if settings["insecure"]:
        yield "credentials are off with --insecure"
    if settings.get("ray_address"):
        yield from _check_ray_token(launch)


def _check_ray_token(launch: Launch) -> Iterator[str]:
    if not (launch.variables.get("RAY_AUTH_TOKEN") or launch.variables.get("RAY_AUTH_TOKEN_PATH")):
        yield "has no token for Ray"


@cache
def _ray() -> tuple[dict[str, str], list[str]]:
    """The variables of the start-up recipe, and the flags of `ray start`. No Ray process is started."""
    with TemporaryDirectory() as home:
        recipe = private_environment(Path(home))
        flags = subprocess.check_output(
            [sys.executable, "-c", _LIST_RAY_FLAGS], env=os.environ | recipe, text=True
        )
    return {name: value for name, value in recipe.items() if name.startswith("RAY_")}, flags.split()


def _check_ray(launch: Launch) -> Iterator[str]:
    recipe, flags = _ray()
    for word in launch.command[2:]:
        if (flag := word.partition("=")[0]) not in flags:
            yield f"`ray start` has no flag {flag}"
    for name, value in recipe.items():
        if launch.variables.get(name) != value:
            yield f"the start-up recipe needs {name}={value}"
    yield from _check_ray_token(launch)
    marker = Path(launch.variables.get("HOME", "~"), "ray_bootstrap_config.yaml")
    written = f"echo {{}} > {marker}" in (step.replace("'", "") for step in launch.prepared)
    if not written or any(marker.is_relative_to(mount) for mount in launch.mounts):
        yield f"the start-up recipe needs {marker}"
