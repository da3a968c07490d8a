"""`nearcopy report`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nearcopy.cli.arguments import MaxEgress, ObjectiveName, ObjectiveOption, TopologyFile
from nearcopy.cli.output import JsonFlag, print_json, print_rows, progress
from nearcopy.errors import InputError, located

if TYPE_CHECKING:
    from nearcopy.model import Topology
    from nearcopy.page.view import View


def register(app: typer.Typer) -> None:
    app.command()(report)


def report(
    topology_file: TopologyFile,
    demand_file: Annotated[
        Path, typer.Argument(metavar="DEMAND", help="A table of demand; with --replay, a trace.")
    ],
    plan_file: Annotated[
        Path | None, typer.Argument(metavar="[PLAN]", help="A table of node,object; else a plan is made.")
    ] = None,
    output: Annotated[Path, typer.Option("--output", "-o", help="Write the page here.")] = Path(
        "report.html"
    ),
    replay: Annotated[bool, typer.Option("--replay", help="Replay a trace, and show how it ends.")] = False,
    replans: Annotated[
        int | None, typer.Option(help="How many times a replay replans.", show_default="40")
    ] = None,
    disk_plan: Annotated[Path | None, typer.Option(help="A plan for the topology's pools.")] = None,
    as_json: JsonFlag = False,
    objective: ObjectiveOption = ObjectiveName.requests,
    max_egress: MaxEgress = None,
) -> None:
    """Write the status page of a plan or of a replay, as one HTML file."""
    if replay and plan_file is not None:
        raise InputError("a replay makes its own plans", "leave out PLAN or --replay")
    if replans is not None and not replay:
        raise InputError("--replans has no effect on a single plan", "add --replay")
    with progress("Reading") as show:
        from nearcopy import formats
        from nearcopy.files import replacing
        from nearcopy.formats.disks import read_pool_plan
        from nearcopy.model.pools import PoolPlan
        from nearcopy.page.html import render
        from nearcopy.page.offline import pool_views

        topology = formats.read_topology(topology_file)
        with located(disk_plan or topology_file):
            pools = pool_views(topology, read_pool_plan(disk_plan) if disk_plan else PoolPlan.from_rows([]))
        if replay:
            from nearcopy.adaptive.goal import FleetGoal
            from nearcopy.page.replayed import replay_view

            view = replay_view(
                demand_file.name,
                topology,
                formats.read_trace(demand_file, topology, drop_unsized=True),
                FleetGoal(objective.value, max_egress),
                replans=40 if replans is None else replans,
                progress=lambda policy, done: show(f"Replaying {policy}: {done:.0%}"),
            )
        else:
            show("Planning" if plan_file is None else "Finding a lower bound")
            view = _planned(topology, demand_file, plan_file, objective, max_egress)
        page = render(replace(view, pools=pools))
        with replacing(output) as file:
            file.write(page)
    if as_json:
        print_json({"report": str(output), "bytes": len(page)})
    else:
        print_rows([("report", f"{output} ({len(page):,} bytes)")])


def _planned(
    topology: "Topology",
    demand_file: Path,
    plan_file: Path | None,
    objective: ObjectiveName,
    max_egress: float | None,
) -> "View":
    from nearcopy import formats, hierarchy
    from nearcopy.page.offline import plan_view

    demand = formats.read_demand(demand_file, topology, drop_unsized=True)
    if plan_file is None:
        result = hierarchy.plan(topology, demand, objective=objective.value, max_egress=max_egress)
        return plan_view(demand_file.name, topology, demand, result.plan, result, objective.value, max_egress)
    plan = formats.read_plan(plan_file, topology)
    with located(plan_file):
        hierarchy.check(topology, demand, plan)
    evaluation = hierarchy.evaluate(topology, demand, plan, objective=objective.value)
    return plan_view(plan_file.name, topology, demand, plan, evaluation, objective.value, max_egress)
