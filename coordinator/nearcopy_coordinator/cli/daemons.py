"""`up`, `coordinator` and `restore`."""

import sys
from collections.abc import Callable, Mapping
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from nearcopy.adaptive.goal import FleetGoal
from nearcopy.cli.arguments import ObjectiveName
from nearcopy.cli.durations import seconds
from nearcopy.cli.output import JsonFlag, print_json, print_rows
from nearcopy.errors import InputError
from nearcopy.fleet.addresses import DEFAULT_COORDINATOR, Address
from nearcopy.fleet.runtime.shared_flags import (
    ConfigFile,
    LogLevel,
    LogLevelOption,
    MirrorSecretsOption,
    OriginOption,
    RedirectOption,
    composed,
    gate_options,
    number_setting,
    setting,
)
from nearcopy_coordinator.cli.common import pool_demand_option
from nearcopy_coordinator.cli.volumes import volume_options

if TYPE_CHECKING:
    from nearcopy.fleet.protocol.status_messages import Status
    from nearcopy.fleet.security.access import Gate
    from nearcopy.model import Demand, Topology
    from nearcopy.model.pools import PoolDemand
    from nearcopy_coordinator.changes.traffic_loop import Learning
    from nearcopy_coordinator.daemon import RunningCoordinator
    from nearcopy_coordinator.planning.process_handle import PlannerSettings
    from nearcopy_coordinator.rollout.decisions import RolloutPolicy
    from nearcopy_coordinator.storage.postgres_link import DatabaseUrl
    from nearcopy_coordinator.storage.volume_ledger import Allocating


class EngineChoice(StrEnum):
    LOCAL = "local"
    RAY = "ray"


_State = Annotated[Path, setting("state", "The folder for durable state.")]
_OptionalState = Annotated[
    Path | None, setting("state", "The store's folder; with --store, one for scratch files.")
]
_Store = Annotated[str | None, setting("store", "A postgresql:// URL, for a store that coordinators share.")]
_Listen = Annotated[str, setting("listen", "HOST:PORT for gRPC. Port 0 picks a free one.")]
_Http = Annotated[str | None, setting("http", "HOST:PORT for the status page, /metrics and /healthz.")]
_Engine = Annotated[EngineChoice, setting("engine", "Plan in a worker process, or on Ray.")]
_Actors = Annotated[
    int | None, setting("actors", "How many Ray actors plan; else one a machine, and at least 2.", min=1)
]
_MoveCost = Annotated[float, number_setting("move-cost", "What a new copy costs, in count × latency.")]
_Objective = Annotated[
    ObjectiveName, setting("objective", "Plan for count × latency, or count × size × latency.")
]
_MaxEgress = Annotated[
    float | None,
    number_setting("max-egress", "No node sends its peers more than this times the mean.", 1, 1e9),
]
_PlanTimeout = Annotated[float, number_setting("plan-timeout", "Seconds that a plan may take.", 0.001, 1e6)]


def _policy(
    grace: Annotated[float, number_setting("grace", "Seconds before an absent node is planned around.")] = 60,
    wave: Annotated[float, number_setting("wave", "Percent of the nodes in a wave.", 0.001, 100)] = 25,
    wave_timeout: Annotated[float, number_setting("wave-timeout", "Seconds to wait for a wave.")] = 300,
) -> "RolloutPolicy":
    from nearcopy_coordinator.rollout.decisions import RolloutPolicy

    return RolloutPolicy(grace=grace, wave_fraction=wave / 100, wave_timeout=wave_timeout)


def _learning(
    replan: Annotated[
        Literal["auto", "manual", "off"],
        setting("replan", "Apply the plans that traffic calls for, only propose them, or ignore traffic."),
    ] = "auto",
    interval: Annotated[
        str, setting("interval", "How often to learn from traffic, as in 90s or 15m.")
    ] = "1m",
) -> "Learning | None":
    from nearcopy_coordinator.changes.traffic_loop import Learning

    if not 0.1 <= (period := seconds(interval, "--interval")) <= 30 * 86400:
        raise InputError(f"--interval is {period:g} s", "use 0.1s to 30d")
    return None if replan == "off" else Learning(period, manual=replan == "manual")


def _planner(
    engine: _Engine = EngineChoice.LOCAL,
    actors: _Actors = None,
    ray_address: Annotated[str | None, setting("ray-address", "A Ray cluster; else one is embedded.")] = None,
    move_cost: _MoveCost = 0,
    plan_timeout: _PlanTimeout = 1800,
    objective: _Objective = ObjectiveName.requests,
    max_egress: _MaxEgress = None,
) -> "PlannerSettings":
    from nearcopy_coordinator.planning.process_handle import PlannerSettings

    if ray_address and engine is not EngineChoice.RAY:
        raise InputError("--ray-address has no effect on the local engine", "add --engine ray")
    return PlannerSettings(
        engine.value, actors, ray_address, move_cost, plan_timeout, FleetGoal(objective.value, max_egress)
    )


def _embedded_planner(
    engine: _Engine = EngineChoice.RAY,
    actors: _Actors = None,
    move_cost: _MoveCost = 0,
    plan_timeout: _PlanTimeout = 1800,
    objective: _Objective = ObjectiveName.requests,
    max_egress: _MaxEgress = None,
) -> "PlannerSettings":
    return _planner(engine, actors, None, move_cost, plan_timeout, objective, max_egress)


def _inputs(topology: Path | None, demand: Path | None) -> tuple["Topology | None", "Demand | None"]:
    if topology is None and demand is None:
        return None, None
    from nearcopy import formats

    fleet = None if topology is None else formats.read_topology(topology)
    return fleet, None if demand is None else formats.read_demand(demand, fleet, drop_unsized=True)


def _database(store: str | None, state: Path | None) -> "DatabaseUrl | None":
    if not store:
        if state is None:
            raise InputError("there is no place for the store", "give --state, or --store")
        return None
    from nearcopy_coordinator.storage.postgres_link import DatabaseUrl

    return DatabaseUrl(store.strip())


_SHARED: dict[str, Callable[..., object]] = {
    "policy": _policy,
    "learning": _learning,
    "pools": pool_demand_option,
    "volumes": volume_options,
}


@composed(**_SHARED, planner=_planner, gate=gate_options)
def coordinator(
    policy: "RolloutPolicy",
    learning: "Learning | None",
    pools: "Mapping[str, PoolDemand]",
    volumes: "Allocating | None",
    planner: "PlannerSettings",
    gate: "Gate",
    state: _OptionalState = None,
    store: _Store = None,
    lease: Annotated[
        float, number_setting("lease", "Seconds before a standby replaces a silent leader.", 1, 3600)
    ] = 8,
    name: Annotated[str | None, setting("name", "What statuses call it; else its HOST:PORT.")] = None,
    topology: Annotated[Path | None, setting("topology", "A topology file; a new store needs one.")] = None,
    demand: Annotated[Path | None, setting("demand", "A demand table to plan for.")] = None,
    listen: _Listen = DEFAULT_COORDINATOR,
    http: _Http = None,
    retain: Annotated[int, setting("retain", "How many versions to keep.", min=2, max=1000)] = 20,
    log_level: LogLevelOption = LogLevel.INFO,
    config: ConfigFile = None,
) -> None:
    """Run the coordinator: it plans, stores plans, answers lookups and tells agents what to hold."""
    import uvloop

    from nearcopy.fleet.runtime.daemon import log_as_json, run_until_signalled
    from nearcopy_coordinator.daemon import CoordinatorSettings, serve

    settings = CoordinatorSettings(
        state=state,
        database=_database(store, state),
        lease=lease,
        name=name,
        listen=Address.parse(listen),
        http=Address.parse(http) if http else None,
        gate=gate,
        policy=policy,
        planner=planner,
        retain=retain,
        pool_demand=pools,
        learning=learning,
        volumes=volumes,
    )
    log_as_json(log_level)
    run_until_signalled(serve(settings, *_inputs(topology, demand)), uvloop.new_event_loop)


@composed(**_SHARED, planner=_embedded_planner)
def up(
    policy: "RolloutPolicy",
    learning: "Learning | None",
    pools: "Mapping[str, PoolDemand]",
    volumes: "Allocating | None",
    planner: "PlannerSettings",
    topology: Annotated[Path, typer.Argument(help="The topology file.")],
    state: _State,
    demand: Annotated[
        Path | None, typer.Argument(help="The demand table; else it is learned from traffic.")
    ] = None,
    listen: _Listen = DEFAULT_COORDINATOR,
    http: _Http = None,
    origin: OriginOption = None,
    redirect_to: RedirectOption = None,
    mirror_secrets_file: MirrorSecretsOption = None,
    log_level: LogLevelOption = LogLevel.WARNING,
    json: JsonFlag = False,
) -> None:
    """Run a whole fleet on loopback until interrupted: Ray, a coordinator and an agent per node or disk."""
    from nearcopy.fleet.addresses import parse_hosts, parse_origin
    from nearcopy.fleet.runtime.daemon import log_as_json, run_until_signalled
    from nearcopy_coordinator.daemon import CoordinatorSettings
    from nearcopy_coordinator.local_fleet import run_fleet

    def announce(running: "RunningCoordinator", status: "Status") -> None:
        if json:
            nodes = [{"name": node.name, "url": node.url} for node in status.nodes]
            report = {
                "coordinator": str(running.address),
                "http": running.http_url,
                "version": status.version,
            }
            print_json({**report, "nodes": nodes})
        else:
            page = [("status page", running.http_url)] if running.http_url else []
            print_rows([("coordinator", running.address), *page, *((n.name, n.url) for n in status.nodes)])
            print(f"Follow it with `nearcopy status --coordinator {running.address}`. Ctrl-C stops it.")
        sys.stdout.flush()

    if origin is not None:
        parse_origin(origin)
    parse_hosts(redirect_to or ())
    given = {"origin": origin, "mirror-secrets-file": mirror_secrets_file, "log-level": log_level}
    flags = [f"--{name}={value}" for name, value in given.items() if value is not None]
    flags += [f"--redirect-to={host}" for host in redirect_to or ()]
    settings = CoordinatorSettings(
        state=state / "coordinator",
        listen=Address.parse(listen),
        http=Address.parse(http) if http else None,
        policy=policy,
        planner=planner,
        pool_demand=pools,
        learning=learning,
        volumes=volumes,
    )
    fleet, table = _inputs(topology, demand)
    assert fleet is not None
    if origin is None and not fleet.mirrors:
        raise InputError("the fleet has nothing to serve", "give --origin, or add `mirrors` to the topology")
    log_as_json(log_level)
    run_until_signalled(run_fleet(settings, fleet, table, state=state, agent_flags=flags, on_ready=announce))


def restore(
    context: typer.Context,
    backup: Annotated[Path, typer.Argument(help="A file from `nearcopy backup`.")],
    state: _OptionalState = None,
    store: _Store = None,
    json: JsonFlag = False,
) -> None:
    """Make a new store from a backup of either kind: in a folder, or with --store in a database."""
    from nearcopy_coordinator.storage import backups

    sources = {name: getattr(context.get_parameter_source(name), "name", "") for name in ("state", "store")}
    if sources == {"state": "COMMANDLINE", "store": "ENVIRONMENT"}:  # A flag wins over a variable.
        store = None
    if url := _database(store, state):
        version = backups.restore_to_database(backup, url).version
    else:
        assert state is not None
        version = backups.restore(backup, state).version
    if json:
        print_json({"version": version})
    else:
        print(f"Restored version {version}. Start the coordinator on this {'database' if url else 'folder'}.")


def register(app: typer.Typer) -> None:
    for command in (up, coordinator, restore):
        app.command(rich_help_panel="Run a fleet")(command)
