"""`nearcopy plan` and `nearcopy evaluate`."""

from collections.abc import Iterator
from contextlib import ExitStack
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nearcopy.cli.arguments import (
    DemandFile,
    MaxEgress,
    ObjectiveName,
    ObjectiveOption,
    PlanFile,
    TopologyFile,
)
from nearcopy.cli.output import JsonFlag, print_json, print_rows, progress, warn
from nearcopy.errors import InputError, located
from nearcopy.figures import figure

if TYPE_CHECKING:
    from nearcopy.cluster import ShardedPlanResult
    from nearcopy.hierarchy import Evaluation, PlanResult
    from nearcopy.model import Topology

_GIGABYTE = 10**9
_LARGE_FILE_BYTES = 10**7


class Algorithm(StrEnum):
    amortizing = "amortizing"
    greedy = "greedy"
    exact = "exact"


class EngineName(StrEnum):
    local = "local"
    ray = "ray"


RayAddress = Annotated[
    str | None,
    typer.Option(
        metavar="A",
        help="A Ray head's HOST:PORT. Its token goes in RAY_AUTH_TOKEN.",
        show_default="embedded Ray",
    ),
]


def plan(
    topology_file: TopologyFile,
    demand_file: DemandFile,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="PLAN", help="Write the plan here.")
    ] = None,
    algorithm: Annotated[Algorithm, typer.Option(help="What gives the first plan.")] = Algorithm.amortizing,
    improve: Annotated[bool, typer.Option(help="Look for cheaper plans after the first.")] = True,
    gap: Annotated[
        float, typer.Option(metavar="PERCENT", help="Stop once the plan is proven this near to optimal.")
    ] = 0.1,
    time_limit: Annotated[
        float | None, typer.Option(metavar="S", help="Stop improving after this many seconds.")
    ] = None,
    engine: Annotated[
        EngineName | None,
        typer.Option(help="Where to plan.", show_default="local; ray with --actors or --ray-address"),
    ] = None,
    actors: Annotated[
        int | None, typer.Option(metavar="N", help="Ray actors.", show_default="one per machine, at least 2")
    ] = None,
    ray_address: RayAddress = None,
    previous: Annotated[
        Path | None,
        typer.Option(metavar="PLAN", help="The plan in force. Its copies are not moved for nothing."),
    ] = None,
    move_cost: Annotated[
        float,
        typer.Option(metavar="X", help="What a new copy costs: as much as a request for it at latency X."),
    ] = 0.0,
    max_moves: Annotated[int | None, typer.Option(metavar="N", help="The most new copies.")] = None,
    max_move_bytes: Annotated[
        str | None, typer.Option(metavar="SIZE", help="The most bytes in new copies, such as 200GB.")
    ] = None,
    json: JsonFlag = False,
    objective: ObjectiveOption = ObjectiveName.requests,
    max_egress: MaxEgress = None,
    output_shards: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write the plan as a directory, by the actors if they can."),
    ] = None,
) -> None:
    """Decide which node holds which object, and prove how near to optimal that is."""
    from nearcopy import formats, hierarchy
    from nearcopy.cluster import RayEngine, Shards, plan_to_shards
    from nearcopy.hierarchy.preloading import loading_kernels
    from nearcopy.model.document import parse_bytes

    wants_ray = actors is not None or ray_address is not None
    if engine == EngineName.local and wants_ray:
        raise InputError("--actors and --ray-address are for the Ray engine", "use --engine ray")
    if output is not None and output_shards is not None:
        raise InputError("--output and --output-shards both name a place for the plan", "give one of them")
    on_ray = wants_ray or engine == EngineName.ray
    byte_cap = None if max_move_bytes is None else parse_bytes(max_move_bytes)
    with progress("Reading") as show, ExitStack() as stack:
        if not on_ray and _is_large(demand_file):
            stack.enter_context(loading_kernels())
        topology = formats.read_topology(topology_file)
        sharded = on_ray and demand_file.is_dir()
        demand = (
            Shards(demand_file, drop_unsized=True)
            if sharded
            else formats.read_demand(demand_file, topology, drop_unsized=True)
        )
        before = None if previous is None else formats.read_plan(previous)
        ray_engine = None
        if on_ray:
            show("Starting Ray")
            ray_engine = stack.enter_context(RayEngine(actors, ray_address))
        show(
            "Reading shards and planning" if isinstance(demand, Shards) else f"Planning {len(demand):,} rows"
        )
        options: dict[str, Any] = {
            "algorithm": algorithm.value,
            "improve": improve,
            "gap": gap / 100,
            "time_limit": time_limit,
            "previous": before,
            "move_cost": move_cost,
            "max_moves": max_moves,
            "max_move_bytes": byte_cap,
            "engine": ray_engine,
            "objective": objective.value,
            "max_egress": max_egress,
        }
        result: PlanResult | ShardedPlanResult
        if output_shards is None:
            result = hierarchy.plan(topology, demand, **options)
            copies, objects = len(result.plan), len(result.plan.objects)
            if output is not None:
                formats.write_plan(output, result.plan)
        else:
            result = plan_to_shards(topology, demand, output_shards, **options)
            copies, objects = result.copies, result.objects
    if not result.keeps(max_egress):
        warn(f"found no plan that keeps --max-egress {max_egress:g}; this one has {result.egress_ratio:.3f}")
    if json:
        details = ("moves", "move_bytes", "solve_seconds", "stages", "guarantee")
        report = _report(topology, result, objective, max_egress) | {
            key: getattr(result, key) for key in details
        }
        return print_json(report | {"copies": copies})
    moves = [("moves", f"{result.moves:,}")] if previous else []
    return print_rows(
        [
            ("copies", f"{copies:,} of {objects:,} objects"),
            *moves,
            *_summary(topology, result, objective, max_egress),
            ("solved in", f"{result.solve_seconds:.2f} s"),
            ("plan", output or output_shards or "not written; give -o PLAN"),
        ]
    )


def _is_large(table: Path) -> bool:
    """Whether reading it leaves time for other work. If it cannot be read, the reader will say why."""
    try:
        return table.stat().st_size > _LARGE_FILE_BYTES
    except OSError:
        return False


def evaluate(
    topology_file: TopologyFile,
    demand_file: DemandFile,
    plan_file: PlanFile,
    json: JsonFlag = False,
    objective: ObjectiveOption = ObjectiveName.requests,
    max_egress: MaxEgress = None,
) -> None:
    """Check a plan, and give its cost and egress beside a lower bound for all plans."""
    from nearcopy import formats, hierarchy

    with progress("Reading") as show:
        topology = formats.read_topology(topology_file)
        demand, given = (
            formats.read_demand(demand_file, topology, drop_unsized=True),
            formats.read_plan(plan_file, topology),
        )
        with located(plan_file):
            hierarchy.check(topology, demand, given)
        show("Finding a lower bound")
        evaluation = hierarchy.evaluate(topology, demand, given, objective=objective.value)
    if json:
        print_json(_report(topology, evaluation, objective, max_egress))
    else:
        print_rows(_summary(topology, evaluation, objective, max_egress))


def _prices(topology: "Topology", evaluation: "Evaluation") -> tuple[str, dict[str, float]]:
    unit, scale = ("gigabyte", _GIGABYTE) if topology.unit == "bytes" else ("slot", 1)
    return unit, {node: price * scale for node, price in evaluation.prices.items()}


def _report(
    topology: "Topology", evaluation: "Evaluation", objective: ObjectiveName, max_egress: float | None
) -> dict[str, object]:
    unit, prices = _prices(topology, evaluation)
    return {
        "cost": evaluation.cost,
        "lower_bound": evaluation.lower_bound,
        "gap": evaluation.gap,
        "mean_latency": evaluation.mean_latency,
        "price_unit": unit,
        "prices": prices,
        "objective": objective.value,
        "egress": evaluation.egress,
        "egress_ratio": evaluation.egress_ratio,
        "egress_kept": evaluation.keeps(max_egress),
    }


def _summary(
    topology: "Topology", evaluation: "Evaluation", objective: ObjectiveName, max_egress: float | None
) -> Iterator[tuple[str, str]]:
    yield "cost", figure(evaluation.cost)
    yield "mean latency", figure(evaluation.mean_latency) + " per byte" * (objective == ObjectiveName.bytes)
    yield "lower bound", figure(evaluation.lower_bound)
    yield (
        "gap",
        "unknown" if evaluation.gap is None else f"at most {100 * evaluation.gap:.3f} % above optimal",
    )
    if evaluation.egress_ratio or max_egress:
        yield "busiest node", _busiest(topology, evaluation, max_egress)
    unit, prices = _prices(topology, evaluation)
    dearest = sorted((node for node in prices if prices[node] > 0), key=lambda node: -prices[node])[:3]
    if dearest:
        yield f"one more {unit} saves", ", ".join(f"{figure(prices[node])} on {node}" for node in dearest)


def _busiest(topology: "Topology", evaluation: "Evaluation", max_egress: float | None) -> str:
    shares = dict(zip(topology.nodes, topology.egress_shares.tolist(), strict=True))
    node = max(shares, key=lambda node: evaluation.egress[node] / shares[node])
    mean = "the mean" if len(set(shares.values())) == 1 else "its uplink's share"
    text = f"{node} sends {evaluation.egress_ratio:.2f} × {mean}" if evaluation.egress_ratio else "none sends"
    if max_egress is None:
        return text
    return f"{text}, {'within' if evaluation.keeps(max_egress) else 'above'} the ceiling of {max_egress:g}"


def register(app: typer.Typer) -> None:
    app.command()(plan)
    app.command()(evaluate)
