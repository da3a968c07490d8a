"""`nearcopy experiment`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from nearcopy.cli.commands.plan import EngineName, RayAddress
from nearcopy.cli.disk_experiment import disks_experiment
from nearcopy.cli.fleet_experiment import fleet_experiment
from nearcopy.cli.output import JsonFlag, print_json, print_rows, progress
from nearcopy.cli.sweeps import make_directory, numbers, values_option, write_rows
from nearcopy.errors import InputError


def experiment(
    context: typer.Context,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="Write the tables and charts here.")
    ] = Path("experiment"),
    nodes: Annotated[str, values_option("Nodes in the fleet.")] = "16,64,256,1024",
    objects: Annotated[str, values_option("Objects that may be requested.")] = "10000,100000,1000000",
    depth: Annotated[str, values_option("Levels of groups.")] = "2,3,6",
    skew: Annotated[str, values_option("Exponents of Zipf's law.")] = "0.4,0.8,1.2",
    actors: Annotated[str, values_option("Actors, or threads of the local engine.")] = "1,2,4,8",
    engine: Annotated[EngineName, typer.Option(help="Where to plan.")] = EngineName.ray,
    ray_address: RayAddress = None,
    gap: Annotated[float, typer.Option(metavar="PERCENT", help="The gap at which each plan stops.")] = 0.5,
    seed: Annotated[int, typer.Option(min=0, help="Picks the generated demand.")] = 0,
    json: JsonFlag = False,
) -> None:
    """Measure how the cache planner scales, and count the paper's claims. Takes a few minutes.

    Each sweep varies one quantity, and keeps the others at their middle values.
    """
    if context.invoked_subcommand:
        return
    if engine == EngineName.local and ray_address is not None:
        raise InputError("--ray-address is for the Ray engine", "use --engine ray")
    values = {
        "nodes": numbers("nodes", nodes, int),
        "objects": numbers("objects", objects, int),
        "depth": numbers("depth", depth, int),
        "skew": numbers("skew", skew, float),
        "actors": numbers("actors", actors, int),
    }
    with progress("Starting") as show:
        from nearcopy.experiments import charts, claims, scaling

        points = scaling.points_of(values)
        make_directory(output)
        rows: list[scaling.Row] = []
        for row in scaling.sweep(points, gap / 100, seed, engine == EngineName.ray, ray_address):
            rows.append(row)
            write_rows(output / "scaling.csv", rows)  # An interrupted run keeps what it has measured.
            show(f"Measured {len(rows)} of {len(points)} points")
        charts.draw_scaling(rows, output / "scaling.png")
        show("Counting the paper's claims")
        tables = {
            "rounds": list(claims.selection_rounds(claims.group_sizes(max(values["nodes"])), seed)),
            "managers": list(claims.manager_balance(seed=seed)),
            "worst_case": list(claims.worst_case()),
        }
        for name, table in tables.items():
            write_rows(output / f"{name}.csv", table)
        charts.draw_claims(tables, output / "claims.png")
    if json:
        print_json({"scaling": rows, **tables})
    else:
        _print_scaling(rows)
        print()
        print_rows([*_verdicts(tables), ("tables and charts", output)])


def _print_scaling(rows: Sequence[Mapping[str, Any]]) -> None:
    header = ("sweep", "value", "rows", "seconds", "rounds", "messages", "MB moved", "MB per actor", "gap")
    lines = [
        (
            row["sweep"],
            *(f"{row[key]:,}" for key in (row["sweep"], "rows")),
            f"{row['seconds']:.2f}",
            *(f"{row[key]:,}" for key in ("rounds", "messages")),
            f"{row['bytes'] / 1e6:,.1f}",
            "-" if row["peak_memory"] is None else f"{row['peak_memory'] / 1e6:,.0f}",
            "-" if row["gap"] is None else f"{100 * row['gap']:.2f} %",
        )
        for row in rows
    ]
    print_rows([header, *lines])


def _verdicts(tables: Mapping[str, Sequence[Mapping[str, Any]]]) -> list[tuple[str, str]]:
    rounds, longest = (max(row[key] for row in tables["rounds"]) for key in ("rounds", "longest_list"))
    load = max(row["managed"] / row["fair_share"] for row in tables["managers"])
    worst = tables["worst_case"][-1]
    return [
        ("selection", f"at most {rounds} rounds, on lists of up to {longest:,}"),
        ("managers", f"at most {load:.2f} times a node's fair share"),
        (
            f"worst case on {worst['nodes']} nodes",
            f"greedy costs {worst['greedy']:.2f} times the optimum, amortizing {worst['amortizing']:.2f}",
        ),
    ]


def register(app: typer.Typer) -> None:
    group = typer.Typer()
    group.callback(invoke_without_command=True)(experiment)
    group.command("disks")(disks_experiment)
    group.command("fleet")(fleet_experiment)
    app.add_typer(group, name="experiment")
