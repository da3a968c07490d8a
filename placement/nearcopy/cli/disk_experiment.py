"""`nearcopy experiment disks`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from nearcopy.cli.output import JsonFlag, print_json, print_rows, progress
from nearcopy.errors import InputError


def disks_experiment(
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The chart to draw: a .png, .svg or .pdf file.")
    ] = Path("disks-zipf.png"),
    max_storage: Annotated[int, typer.Option(min=1, max=20, help="The most objects a disk holds.")] = 10,
    as_json: JsonFlag = False,
) -> None:
    """Compare Sliding-Window with its guarantee and the optimum, on five disks under Zipf demand."""
    if output.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError("cannot draw a chart in this format", "end its name in .png, .svg or .pdf", output)
    points = []
    with progress("Solving") as show:
        from nearcopy.experiments.zipf_study import draw, study

        for point in study(max_storage):
            points.append(point)
            show(f"Solved θ = {point.theta:g}, storage {point.storage}")
        draw(points, output)
    if as_json:
        print_json({"points": [asdict(point) for point in points]})
        return
    rows = [("theta", "storage", "guarantee", "sliding-window", "improved", "optimum")]
    for point in points:
        optimum = f"{point.optimum}" + (
            f" to {point.upper_bound}" if point.upper_bound > point.optimum else ""
        )
        served = (f"{point.guarantee:.1f}", f"{point.sliding_window}", f"{point.improved}", optimum)
        rows.append((f"{point.theta:g}", f"{point.storage}", *served))
    print_rows(rows)
    print_rows([("chart", output)])
