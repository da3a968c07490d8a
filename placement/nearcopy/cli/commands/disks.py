"""`nearcopy disks`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from nearcopy.cli.output import JsonFlag, print_json, print_rows, progress
from nearcopy.errors import InputError


def register(app: typer.Typer) -> None:
    app.command()(disks)


def disks(
    disks: Annotated[Path, typer.Argument(help="A table: disk,storage,load.")],
    demand: Annotated[Path, typer.Argument(help="A table: object,demand.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write the plan: disk,object,clients.")
    ] = None,
    algorithm: Annotated[
        Literal["sliding-window", "ptas", "exact"], typer.Option(help="How the first plan is made.")
    ] = "sliding-window",
    improve: Annotated[bool, typer.Option(help="Search for a plan that serves more.")] = True,
    epsilon: Annotated[float, typer.Option(help="The share of the optimum that ptas may lose.")] = 0.1,
    time_limit: Annotated[float, typer.Option(help="Seconds after which exact settles for a bound.")] = 60,
    previous: Annotated[
        Path | None, typer.Option(help="The plan in force, whose copies should stay.")
    ] = None,
    move_cost: Annotated[float, typer.Option(help="Clients that each new copy must gain.")] = 0.5,
    reassign_only: Annotated[
        bool, typer.Option("--reassign", help="Move no data: share clients over the copies of --previous.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Place objects on disks of limited storage and load, so as to serve the most clients."""
    if reassign_only and previous is None:
        raise InputError("--reassign needs a plan", "name it with --previous")
    with progress("Reading") as show:
        from nearcopy.disks import place, reassign
        from nearcopy.formats.disks import read_disks, read_pool_demand, read_pool_plan, write_pool_plan

        pool, wanted = read_disks(disks), read_pool_demand(demand)
        before = None if previous is None else read_pool_plan(previous)
        show(f"Placing {len(wanted):,} objects on {len(pool):,} disks")
        if reassign_only and before is not None:
            result = reassign(pool, wanted, before)
        else:
            result = place(
                pool,
                wanted,
                algorithm=algorithm,
                improve=improve,
                epsilon=epsilon,
                time_limit=time_limit,
                previous=before,
                move_cost=move_cost,
            )
        if output is not None:
            write_pool_plan(output, result.plan)
    if as_json:
        keys = ("served", "demand", "upper_bound", "guarantee", "moves")
        print_json({key: getattr(result, key) for key in keys} | {"copies": len(result.plan)})
        return
    optimal = " (this plan is optimal)" if result.served == result.upper_bound else ""
    print_rows(
        [
            ("served", f"{result.served:,} of {result.demand:,} clients"),
            ("upper bound", f"{result.upper_bound:,}{optimal}"),
            (
                "guarantee",
                "none applies" if result.guarantee is None else f"{result.guarantee:.1%} of demand",
            ),
            ("copies", f"{len(result.plan):,}" + ("" if before is None else f", {result.moves:,} new")),
        ]
    )
