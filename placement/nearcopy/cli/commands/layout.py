"""`nearcopy layout`."""

from pathlib import Path
from typing import Annotated

import typer

from nearcopy.cli.output import JsonFlag, print_json, print_rows, progress
from nearcopy.figures import figure


def register(app: typer.Typer) -> None:
    app.command()(layout)


def layout(
    groups: Annotated[Path, typer.Argument(help="A table of the units that are read together: group,unit.")],
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Write the layout: unit.")] = None,
    redundancy: Annotated[float, typer.Option(help="Slots allowed for each unit: 1 makes no copies.")] = 1.0,
    order: Annotated[
        Path | None, typer.Option(help="The layout to start from. Default: as GROUPS first names the units.")
    ] = None,
    reorder: Annotated[bool, typer.Option(help="Try new orders before single copies and moves.")] = True,
    as_json: JsonFlag = False,
) -> None:
    """Order units, with a budget of extra copies, so that each group lies in one short stretch."""
    with progress("Reading") as show:
        from nearcopy.formats.layout import read_groups, read_order, write_order
        from nearcopy.layout import lay_out

        members, start = read_groups(groups), None if order is None else read_order(order)
        show(f"Laying out {len(members):,} groups")
        result = lay_out(members, redundancy=redundancy, order=start, reorder=reorder)
        if output is not None:
            write_order(output, result.order)
    if as_json:
        keys = ("span_before", "span", "span_floor", "units", "budget")
        print_json(
            {key: getattr(result, key) for key in keys} | {"slots": len(result.order), "groups": len(members)}
        )
        return
    totals = {"span before": result.span_before, "span": result.span, "floor": result.span_floor}
    rows = [(label, f"{total:,} ({figure(total / len(members))} a group)") for label, total in totals.items()]
    print_rows([*rows, ("slots", f"{len(result.order):,} of {result.budget:,}, for {result.units:,} units")])
