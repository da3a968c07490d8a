"""`up`, `coordinator` and `restore`."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nearcopy.cli.output import JsonFlag, print_json, print_rows
from nearcopy.errors import InputError
from nearcopy.fleet.addresses import DEFAULT_COORDINATOR, Address
from nearcopy.fleet.options import (
    ConfigFile,
    LogLevel,
    LogLevelOption,
    OriginOption,
    composed,
    gate_options,
    number_setting,
    setting,
)

if TYPE_CHECKING:
    from nearcopy.fleet.security import Gate
    from nearcopy.fleet.status import Status
    from nearcopy.model import Demand, Topology
    from nearcopy_coordinator.fleet import Policy
    from nearcopy_coordinator.planner import PlannerSettings
    from nearcopy_coordinator.server import Running


class Engine(StrEnum):
    LOCAL = "local"
    RAY = "ray"


_State = Annotated[Path, setting("state", "The folder for durable state.")]
_Listen = Annotated[str, setting("listen", "HOST:PORT for gRPC. Port 0 picks a free one.")]
_Http = Annotated[str | None, setting("http", "HOST:PORT for /metrics and /healthz.")]
_Engine = Annotated[Engine, setting("engine", "Plan in a worker process, or on Ray.")]
_Actors = Annotated[
    int | None, setting("actors", "How many Ray actors plan; else one a machine, and at least 2.", min=1)
]
_MoveCost = Annotated[float, number_setting("move-cost", "What a new copy costs, in count × latency.")]
_PlanTimeout = Annotated[float, number_setting("plan-timeout", "Seconds that a plan may take.", 0.001, 1e6)]


def _policy(
    grace: Annotated[float, number_setting("grace", "Seconds before an absent node is planned around.")] = 60,
    wave: Annotated[float, number_setting("wave", "Percent of the nodes in a wave.", 0.001, 100)] = 25,
    wave_timeout: Annotated[float, number_setting("wave-timeout", "Seconds to wait for a wave.")] = 300,
) -> "Policy":
    from nearcopy_coordinator.fleet import Policy

    return Policy(grace=grace, wave_fraction=wave / 100, wave_timeout=wave_timeout)


def _planner(
    engine: _Engine = Engine.LOCAL,
    actors: _Actors = None,
    ray_address: Annotated[str | None, setting("ray-address", "A Ray cluster; else one is embedded.")] = None,
    move_cost: _MoveCost = 0,
    plan_timeout: _PlanTimeout = 1800,
) -> "PlannerSettings":
    from nearcopy_coordinator.planner import PlannerSettings

    if ray_address and engine is not Engine.RAY:
        raise InputError("--ray-address has no effect on the local engine", "add --engine ray")
    return PlannerSettings(engine.value, actors, ray_address, move_cost, plan_timeout)


def _embedded_planner(
    engine: _Engine = Engine.RAY,
    actors: _Actors = None,
    move_cost: _MoveCost = 0,
    plan_timeout: _PlanTimeout = 1800,
) -> "PlannerSettings":
    return _planner(engine, actors, None, move_cost, plan_timeout)


def _inputs(topology: Path | None, demand: Path | None) -> tuple["Topology | None", "Demand | None"]:
    if topology is None and demand is None:
        return None, None
    from nearcopy.formats import read_demand, read_topology

    fleet = None if topology is None else read_topology(topology)
    return fleet, None if demand is None else read_demand(demand, fleet)


@composed(policy=_policy, planner=_planner, gate=gate_options)
def coordinator(
    policy: "Policy",
    planner: "PlannerSettings",
    gate: "Gate",
    state: _State,
    topology: Annotated[Path | None, setting("topology", "A topology file; a new store needs one.")] = None,
    demand: Annotated[Path | None, setting("demand", "A demand table to plan for.")] = None,
    listen: _Listen = DEFAULT_COORDINATOR,
    http: _Http = None,
    retain: Annotated[int, setting("retain", "How many versions to keep.", min=2, max=1000)] = 20,
    log_level: LogLevelOption = LogLevel.INFO,
    config: ConfigFile = None,
) -> None:
    """Run the coordinator: it plans, stores plans, answers lookups and tells agents what to hold."""
    from nearcopy.fleet.daemon import log_as_json, run_until_signalled
    from nearcopy_coordinator.server import Settings, serve

    settings = Settings(
        state=state,
        listen=Address.parse(listen),
        http=Address.parse(http) if http else None,
        gate=gate,
        policy=policy,
        planner=planner,
        retain=retain,
    )
    log_as_json(log_level)
    run_until_signalled(serve(settings, *_inputs(topology, demand)))


@composed(policy=_policy, planner=_embedded_planner)
def up(
    policy: "Policy",
    planner: "PlannerSettings",
    topology: Annotated[Path, typer.Argument(help="The topology file.")],
    origin: OriginOption,
    state: _State,
    demand: Annotated[Path | None, typer.Argument(help="The demand table; or upload it later.")] = None,
    listen: _Listen = DEFAULT_COORDINATOR,
    http: _Http = None,
    log_level: LogLevelOption = LogLevel.WARNING,
    json: JsonFlag = False,
) -> None:
    """Run a whole fleet on loopback until interrupted: Ray, a coordinator and an agent for each node."""
    from nearcopy.fleet.addresses import parse_origin
    from nearcopy.fleet.daemon import log_as_json, run_until_signalled
    from nearcopy_coordinator.server import Settings
    from nearcopy_coordinator.up import run_fleet

    def announce(running: "Running", status: "Status") -> None:
        if json:
            nodes = [{"name": node.name, "url": node.url} for node in status.nodes]
            report = {
                "coordinator": str(running.address),
                "http": running.http_url,
                "version": status.version,
            }
            print_json({**report, "nodes": nodes})
        else:
            print_rows([("coordinator", running.address), *((node.name, node.url) for node in status.nodes)])
            print(f"Follow it with `nearcopy status --coordinator {running.address}`. Ctrl-C stops it.")
        sys.stdout.flush()

    parse_origin(origin)
    settings = Settings(
        state=state / "coordinator",
        listen=Address.parse(listen),
        http=Address.parse(http) if http else None,
        policy=policy,
        planner=planner,
    )
    fleet, table = _inputs(topology, demand)
    assert fleet is not None
    log_as_json(log_level)
    run_until_signalled(
        run_fleet(settings, fleet, table, state=state, origin=origin, log_level=log_level, on_ready=announce)
    )


def restore(
    backup: Annotated[Path, typer.Argument(help="A file from `nearcopy backup`.")],
    state: _State,
    json: JsonFlag = False,
) -> None:
    """Make a new state folder from a backup."""
    from nearcopy_coordinator import store

    version = store.restore(backup, state).version
    if json:
        print_json({"version": version})
    else:
        print(f"Restored version {version}. Start the coordinator on this folder.")


def register(app: typer.Typer) -> None:
    for command in (up, coordinator, restore):
        app.command(rich_help_panel="Run a fleet")(command)
