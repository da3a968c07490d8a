"""`nearcopy explain`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nearcopy.cli.arguments import DemandFile, MaxEgress, ObjectiveName, ObjectiveOption, TopologyFile
from nearcopy.cli.output import JsonFlag, print_json, print_rows, printable, progress
from nearcopy.errors import located
from nearcopy.figures import figure

if TYPE_CHECKING:
    from nearcopy.hierarchy.inspection.explanation import Place

_COPIES_SHOWN, _OTHERS_SHOWN = 20, 5


def explain(
    name: Annotated[str, typer.Argument(metavar="OBJECT", help="The object's name.")],
    topology_file: TopologyFile,
    demand_file: DemandFile,
    plan_file: Annotated[
        Path | None, typer.Argument(metavar="[PLAN]", help="The plan to explain; by default, a new one.")
    ] = None,
    json: JsonFlag = False,
    objective: ObjectiveOption = ObjectiveName.requests,
    max_egress: MaxEgress = None,
) -> None:
    """Say why an object's copies are where they are, or why it has none."""
    from nearcopy import formats, hierarchy
    from nearcopy.hierarchy.inspection import explanation

    with progress("Reading") as show:
        topology = formats.read_topology(topology_file)
        demand = formats.read_demand(demand_file, topology, drop_unsized=True)
        show("Finding prices")
        if plan_file is None:
            result = hierarchy.plan(topology, demand, objective=objective.value, max_egress=max_egress)
            plan, prices = result.plan, result.prices
        else:
            plan = formats.read_plan(plan_file, topology)
            with located(plan_file):
                hierarchy.check(topology, demand, plan)
            prices = hierarchy.evaluate(topology, demand, plan, objective=objective.value).prices
        found = explanation.explain(
            topology,
            demand,
            plan,
            prices,
            name,
            objective=objective.value,
            has_ceiling=max_egress is not None,
        )
    if json:
        print_json(asdict(found))
        return
    copies = {0: "no copy", 1: "1 copy"}.get(len(found.copies), f"{len(found.copies):,} copies")
    if found.requests:
        latency = figure(found.mean_latency)
        print(
            f"{printable(name)}: {copies}; {figure(found.requests)} requests at a mean latency of {latency}"
        )
    else:
        # An object with no size was left out on reading, whatever its requests.
        or_size = ", or no size" * (topology.unit == "bytes" and name not in demand.objects)
        print(f"{printable(name)}: {copies}; the demand has no request for it{or_size}")
    _print_places("held on", "saves", found.copies, _COPIES_SHOWN)
    _print_places("not on", "would save", found.others if found.requests else (), _OTHERS_SHOWN)


def _print_places(title: str, verb: str, places: "tuple[Place, ...]", most: int) -> None:
    if not places:
        return
    rows = [
        (
            p.node,
            figure(p.requests),
            figure(p.saving),
            figure(p.price),
            f"{p.reason}: {p.rule}" if p.rule else p.reason,
        )
        for p in places[:most]
    ]
    print()
    print_rows([(title, "requests", verb, "price", "why"), *rows])
    if len(places) > most:
        print(f"and {len(places) - most:,} more; --json lists all")


def register(app: typer.Typer) -> None:
    app.command()(explain)
