"""`nearcopy topology`: a topology file from a latency matrix or a flat table of nodes."""

from __future__ import annotations

import sys
from contextlib import redirect_stdout
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nearcopy.cli.output import JsonFlag, print_json, print_rows
from nearcopy.errors import InputError, located, quoted
from nearcopy.figures import figure

if TYPE_CHECKING:
    from nearcopy.model import LatencyMatrix, Topology
    from nearcopy.survey import Distortion, NodeTable


def register(app: typer.Typer) -> None:
    app.command()(topology)


def topology(
    table: Annotated[
        Path, typer.Argument(help="Latencies, a table with `node` and `capacity`, or Kubernetes' nodes.")
    ],
    origin_latency: Annotated[float, typer.Option(help="What a fetch from the origin costs.")],
    output: Annotated[Path | None, typer.Option("--output", "-o", help="The topology to write.")] = None,
    capacity: Annotated[
        str | None, typer.Option(help="The capacity of each node that has none, as 500 or 500GB.")
    ] = None,
    latency: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN=X", help="With a table: the latency within a level, or within `world`."),
    ] = None,
    matrix: Annotated[Path | None, typer.Option(help="With a table: measured latencies.")] = None,
    levels: Annotated[
        str | None, typer.Option(help="With --matrix: the table's levels, widest first, as region,zone.")
    ] = None,
    tolerance: Annotated[
        float, typer.Option(min=0, help="When clustering: merge levels within this many percent.")
    ] = 30,
    as_json: JsonFlag = False,
) -> None:
    """Build a topology from measured latencies or from a flat table of nodes."""
    from nearcopy import survey
    from nearcopy.formats import read_latency_matrix, write_topology
    from nearcopy.formats.topology import topology_yaml
    from nearcopy.model.document import topology_to_dict

    if (latency and matrix) or not (capacity or latency or matrix) or (levels and not matrix):
        raise InputError(
            "the options do not say what to build from",
            "give a latency matrix with --capacity, or a table of nodes with either --latency or --matrix",
        )
    measured = None
    if latency is not None:
        given = _latencies(latency)
        columns = sorted(given.keys() - {"world"}, key=lambda level: (-given[level], [*given].index(level)))
        nodes = survey.read_node_table(table, columns, capacity=capacity)
        fleet = survey.topology_from_table(nodes, given, origin_latency)
    else:
        measured = read_latency_matrix(matrix or table, among_nodes=True)
        nodes = (
            _alike(measured, capacity)
            if matrix is None
            else survey.read_node_table(table, levels.split(",") if levels else (), capacity=capacity)
        )
        with located(matrix or table):
            fleet = (
                survey.topology_from_table(nodes, measured, origin_latency)
                if levels
                else survey.topology_from_matrix(
                    measured, nodes.capacities, origin_latency, unit=nodes.unit, tolerance=tolerance / 100
                )
            )
    fit = survey.distortion(fleet, measured) if measured else None
    if output is not None:
        write_topology(output, fleet)
    if as_json:
        print_json({**_shape(fleet), "distortion": fit and asdict(fit), "topology": topology_to_dict(fleet)})
        return
    if output is None:
        typer.echo(topology_yaml(fleet).encode(), nl=False)  # as bytes: it is UTF-8 in any locale
    with redirect_stdout(sys.stdout if output else sys.stderr):
        print_rows([*_shape(fleet).items(), *(_fit_rows(fit) if fit else [])])


def _alike(matrix: LatencyMatrix, capacity: str | None) -> NodeTable:
    from nearcopy.model.document import Capacities
    from nearcopy.survey import NodeTable

    reader = Capacities()
    capacities = {node: reader.read(node, capacity) for node in (*matrix.sources, *matrix.targets)}
    return NodeTable((), dict.fromkeys(capacities, ()), capacities, reader.unit)


def _latencies(pairs: list[str]) -> dict[str, float]:
    latencies = {}
    for pair in pairs:
        level, _, value = pair.rpartition("=")
        try:
            latencies[level.strip().casefold() or "world"] = float(value)
        except ValueError:
            raise InputError(f"--latency is {quoted(pair)}", "write it like region=30") from None
    return latencies


def _shape(fleet: Topology) -> dict[str, int]:
    nodes = len(fleet.nodes)
    return {"nodes": nodes, "groups": len(fleet.names) - nodes, "depth": int(fleet.tree.depth.max())}


def _fit_rows(fit: Distortion) -> list[tuple[str, str]]:
    errors = f"mean {fit.mean_error:.1%}, median {fit.median_error:.1%}, 95th percentile {fit.p95_error:.1%}"
    worst = {"most overstated": fit.most_overstated, "most understated": fit.most_understated}
    return [("distortion", errors)] + [
        (label, f"{p.source} to {p.target}: {figure(p.tree)} in the tree, {figure(p.measured)} measured")
        for label, p in worst.items()
    ]
