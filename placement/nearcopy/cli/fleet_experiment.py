"""`nearcopy experiment fleet`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any

import typer

from nearcopy.cli.durations import seconds
from nearcopy.cli.output import JsonFlag, print_json, print_rows, progress
from nearcopy.cli.sweeps import make_directory, numbers, values_option, write_rows
from nearcopy.errors import InputError

_SHOWN = (
    ("nodes", "nodes", ",.0f"),
    ("objects", "objects", ",.0f"),
    ("lookup p99 ms", "all_lookup_p99_ms", ",.0f"),
    ("join s", "join_seconds", ".1f"),
    ("version s", "version_worst_seconds", ".1f"),
    ("converge s", "converge_seconds", ".1f"),
    ("kB/s an agent", "steady_kb_per_second", ".1f"),
    ("cores", "traffic_cpu", ".2f"),
    ("coordinator MB", "coordinator_mb", ",.0f"),
    ("agent MB", "agent_mb", ",.0f"),
)


def fleet_experiment(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="Write the table and the chart here.")
    ] = Path("experiment"),
    nodes: Annotated[str, values_option("Nodes, in regions of 25.")] = "100,250,1000",
    objects: Annotated[str, values_option("Distinct objects on 20 nodes.")] = "100000,1000000",
    slots: Annotated[int, typer.Option(min=2, max=100_000, help="Of each node, where nodes vary.")] = 2000,
    periods: Annotated[int, typer.Option(min=0, max=1000, help="Periods of traffic at each point.")] = 4,
    interval: Annotated[str, typer.Option(help="The length of a period.")] = "10s",
    seed: Annotated[int, typer.Option(min=0, help="Picks the requests.")] = 0,
    json: JsonFlag = False,
) -> None:
    """Measure a real coordinator under a simulated fleet on loopback. Takes about ten minutes.

    An empty --nodes or --objects skips that sweep.
    """
    if not 0.1 <= (period := seconds(interval, "--interval")) <= 600:
        raise InputError(f"--interval is {period:g} s", "use 0.1s to 10m")
    counts = [
        numbers(flag, text, int) if text else [] for flag, text in (("nodes", nodes), ("objects", objects))
    ]
    with progress("Starting") as show:
        import asyncio

        from nearcopy.experiments.fleet import chart, measurement, workload

        points = workload.points_of(
            counts[0], counts[1], slots=slots, interval=period, periods=periods, seed=seed
        )
        make_directory(output)
        rows: list[measurement.Row] = []
        for sweep, point in points:
            with TemporaryDirectory(prefix="nearcopy-fleet-") as folder:
                measuring = measurement.measure(
                    point,
                    Path(folder),
                    lambda phase: show(f"Point {len(rows) + 1} of {len(points)}: {phase}"),
                )
                rows.append({"sweep": sweep, **asyncio.run(measuring)})
            write_rows(output / "fleet.csv", rows)  # An interrupted run keeps what it has measured.
        chart.draw(rows, output / "fleet.png")
    if json:
        print_json({"fleet": rows})
    else:
        _print(rows)
        print(f"\nThe whole table and the chart are in {output}.")


def _print(rows: Sequence[Mapping[str, Any]]) -> None:
    lines = [
        ["-" if row.get(key) is None else format(row[key], spec) for _, key, spec in _SHOWN] for row in rows
    ]
    print_rows([[title for title, _, _ in _SHOWN], *lines])
